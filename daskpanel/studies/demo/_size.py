"""The demo's chapters on fund size."""

from pathlib import Path

import pandas as pd

from daskpanel.estimators.slopes._one_step import one_step
from daskpanel.estimators.slopes._recursive_iv import recursive_iv
from daskpanel.estimators.slopes._two_step import two_step
from daskpanel.funds._size_study import size_study
from daskpanel.results._points import plot_points
from daskpanel.simulate._funds import FACTORS, fund_panel
from daskpanel.studies.demo._chapter import (
    ESTIMATE,
    Chapter,
    excludes_zero,
    stored,
    with_interval,
    with_truth,
)

_SLOPE, _SIZE = -0.5, "lag(log(tna))"
_AXIS = "Slope of the monthly return (%) on log assets"


def fund_size(folder: Path, seed: int) -> Chapter:
    fits = {}
    for label, feedback, name in (("no", 0.0, "funds.zarr"), ("yes", 1.3, "funds-feedback.zarr")):
        panel = fund_panel(funds=10_000, slope=_SLOPE, feedback=feedback, unbalanced=True, seed=seed)
        panel = stored(panel, folder / name)
        for estimator in (one_step, two_step, recursive_iv):
            fits[label, estimator.__name__] = estimator(
                panel, "ret", _SIZE, factors=FACTORS, min_periods=12, reps=999, seed=seed
            )
    rows = pd.concat({key: fit.tidy() for key, fit in fits.items()}, names=["feedback", "estimator"])
    plain, biased, robust = (
        fits[key].tidy().iloc[0] for key in (("no", "one_step"), ("yes", "one_step"), ("yes", "recursive_iv"))
    )
    series = [
        (name + ", with feedback" * (label == "yes"), fit.tidy()) for (label, name), fit in fits.items()
    ]
    return Chapter(
        "Does a fund's size lower its returns?",
        f"{'Yes' if excludes_zero(plain) else 'These data cannot tell'}. The slope of a fund's monthly return on "
        f"its log assets is {with_interval(plain)}, and the truth is {_SLOPE}. But real funds also grow after good "
        f"returns, which is called feedback. With feedback the same estimator finds {biased['estimate']:.2f}, and "
        f"recursive_iv, which allows for it, finds {with_interval(robust)}.",
        (
            with_truth(plot_points(series, "95% interval"), _SLOPE, _AXIS),
            "Three estimators with their 95% intervals, without and with feedback. The dotted line is the truth.",
        ),
        rows.assign(truth=_SLOPE)[["truth", *ESTIMATE]].reset_index(["feedback", "estimator"]),
        "10,000 simulated funds that open and close within 60 months, with four factors",
        "one_step, two_step, recursive_iv",
        [fit.summary() for fit in fits.values()],
    )


def real_funds(_: Path, seed: int) -> Chapter:
    panel = fund_panel(funds=2000, slope=0, omitted_factor=0.3, closures="strong", seed=seed)
    study = size_study(panel, "ret", _SIZE, factors=FACTORS, reps=999, seed=seed)
    return Chapter(
        "Which estimate holds when funds share shocks and close?",
        f"Here size has no true effect. The study adds one correction at a time, and concludes: {study.verdict()}",
        (with_truth(study.plot(), 0, _AXIS), "Each step keeps the corrections above it. The truth is zero."),
        study.tidy()[["step", *ESTIMATE, "believed"]],
        "2,000 simulated funds over 60 months, which share an omitted factor and close after bad returns",
        "funds.size_study",
        [study.summary()],
    )
