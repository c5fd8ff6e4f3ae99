"""The demo's chapters on fixed effects and clustered errors."""

from pathlib import Path

import numpy as np
import pandas as pd

from daskpanel.estimators.feols._feols import feols
from daskpanel.estimators.ols._ols import ols
from daskpanel.results._comparison import plot_event_study
from daskpanel.results._points import plot_points
from daskpanel.simulate._clustered import clustered_panel
from daskpanel.simulate._funds import fund_panel
from daskpanel.studies.demo._chapter import ESTIMATE, Chapter, excludes_zero, stored, with_interval

_GAIN = 0.3


def event(_: Path, seed: int) -> Chapter:
    panel = fund_panel(funds=2000, slope=0, unbalanced=True, seed=seed)
    panel["cut"] = ("unit", np.arange(panel.sizes["unit"]) % 2)
    panel["since"] = ("time", np.arange(panel.sizes["time"]) // 6 - 5)
    panel["net"] = panel["ret"] + _GAIN * panel["cut"] * (panel["since"] >= 0)
    overall, by_period = (
        feols(f"net ~ {regressor} | unit + time", panel, cluster="unit")
        for regressor in ("I(cut * (since >= 0))", "i(since, cut, ref=-1)")
    )
    row = overall.tidy().iloc[0]
    labels = {"net": "Monthly return (%)", "since": "Half-years since the cut"}
    return Chapter(
        "Did a cut in costs raise returns?",
        f"{'Yes' if excludes_zero(row) else 'These data cannot tell'}. Half of the funds cut their costs in the "
        f"same month. Against the other half, their return in percent a month then changed by {with_interval(row)}. "
        f"The truth is {_GAIN}.",
        (
            plot_event_study(by_period, labels=labels),
            "The gap between the two halves in each half-year, less the gap just before the cut, with 95% intervals.",
        ),
        overall.tidy().assign(effect="after the cut", truth=_GAIN)[["effect", "truth", *ESTIMATE]],
        "2,000 simulated funds over 60 months; each fund and each month has an effect of its own",
        "feols, plot_event_study",
        [overall.summary(), by_period.summary()],
    )


def clustering(folder: Path, seed: int) -> Chapter:
    panel = stored(clustered_panel(seed=seed), folder / "clustered.zarr")
    both = ols(panel, "ret", "market", cluster=["unit", "time"])
    fits = {
        "independent rows": ols(panel, "ret", "market", vcov="HC1"),
        "clustered by fund and month": both,
        "wild bootstrap": both.bootstrap(null={"market": 1.0}, seed=seed),
    }
    slopes = {name: fit.tidy().iloc[1:].assign(status="ok") for name, fit in fits.items()}
    table = pd.concat(slopes, names=["errors"]).assign(truth=1.0)
    narrow, wide, _ = table["conf_high"] - table["conf_low"]
    figure = plot_points(list(slopes.items()), "95% interval")
    figure.axes[0].axvline(1, color="black", linestyle=":")
    figure.axes[0].set(xlabel="Beta", xlim=(table["conf_low"].min() - wide, table["conf_high"].max() + wide))
    return Chapter(
        "How precise is a market beta?",
        f"Less precise than it looks. The funds' beta, the slope of their return on the market's, is "
        f"{with_interval(table.iloc[1])}, and the truth is 1. All funds share each month's shock, so an interval "
        f"that takes the rows as independent is {wide / narrow:.1f} times too narrow.",
        (figure, "One estimate with three 95% intervals. The dotted line is the truth."),
        table[["truth", "estimate", "conf_low", "conf_high"]].reset_index("errors"),
        f"{panel.sizes['unit']} simulated funds over {panel.sizes['time']} months",
        "ols, and its bootstrap",
        [fit.summary() for fit in fits.values()],
    )
