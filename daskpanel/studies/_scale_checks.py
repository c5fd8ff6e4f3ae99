"""Evidence for the departures from the fund-size paper: feedback, and tests across overlapping windows."""

from typing import Any

import numpy as np
import pandas as pd

from daskpanel.estimators.slopes._one_step import one_step
from daskpanel.estimators.slopes._recursive_iv import recursive_iv
from daskpanel.estimators.slopes._two_step import two_step
from daskpanel.simulate._funds import FACTORS, fund_panel
from daskpanel.simulate._monte_carlo import monte_carlo
from daskpanel.studies._comparison import Study, mean, median

_SIZE = "lag(log(tna))"
# Usable months, whether the panel is unbalanced, the true slope, and the feedback.
_FEEDBACK_DESIGNS = (
    (36, False, 0.0, 1.3),
    (60, False, 0.0, 1.3),
    (36, True, 0.0, 1.3),
    (60, True, 0.0, 1.3),
    (60, True, -0.2, 1.3),
    (60, True, -0.2, 0.0),
)


def _feedback_experiment(random: np.random.Generator) -> list[dict[str, Any]]:
    rows = []
    for months, unbalanced, slope, feedback in _FEEDBACK_DESIGNS:
        panel = fund_panel(
            months=months + 1, slope=slope, feedback=feedback, unbalanced=unbalanced, seed=random
        )
        design = {
            "months": months,
            "panel": "unbalanced" if unbalanced else "balanced",
            "slope": slope,
            "feedback": feedback,
        }
        for estimator in (one_step, recursive_iv):
            fit = estimator(panel, "ret", _SIZE, factors=FACTORS, reps=999, seed=int(random.integers(2**63)))
            row = fit.tidy().iloc[0]
            flagged = any(note.startswith("Feedback") for note in fit.to_xarray().attrs["notes"])
            outcome = {
                "estimate": row["estimate"],
                "covers": row["conf_low"] <= slope <= row["conf_high"],
                "flagged": flagged,
            }
            rows.append(design | {"estimator": estimator.__name__} | outcome)
    return rows


def _feedback_table(reps: int, seed: int) -> pd.DataFrame:
    draws = monte_carlo(_feedback_experiment, reps=reps, seed=seed)
    keys = ["months", "panel", "slope", "feedback", "estimator"]
    rows = []
    for labels, group in draws.groupby(keys, sort=False):
        measured = {"median": median(group["estimate"]), "coverage 95%": mean(group["covers"])}
        if labels[-1] == "one_step":
            measured["feedback noted"] = mean(group["flagged"])
        for name, (value, error) in measured.items():
            rows.append(
                dict(zip(keys, labels, strict=True)) | {"statistic": name, "ours": value, "mc_error": error}
            )
    return pd.DataFrame(rows)


def _windows_experiment(random: np.random.Generator) -> list[dict[str, Any]]:
    rows = []
    # Each estimator gets a design in which its slope is the same in all windows.
    for estimator, slope, feedback in (
        (one_step, -0.2, 0.0),
        (two_step, 0.0, 0.0),
        (recursive_iv, -0.2, 1.3),
    ):
        panel = fund_panel(months=84, slope=slope, feedback=feedback, unbalanced=True, seed=random)
        fit = estimator(
            panel, "ret", _SIZE, factors=FACTORS, window=36, reps=999, seed=int(random.integers(2**63))
        )
        outcomes: dict[str, Any] = {}
        for method in ("joint", "independent"):
            p_values = fit.compare_windows(method=method)["p_value"].to_numpy()
            outcomes |= {
                f"{method} test rejects, {36 - back} months shared": p_values[-back] <= 0.05
                for back in (1, 18, 36)
            }
        bands = fit.bands()
        outcomes["any adjusted test rejects"] = (fit.compare_windows()["p_adjusted"] <= 0.05).any()
        outcomes["constancy test rejects"] = fit.constancy_test()["p_value"].iloc[0] <= 0.05
        outcomes["band misses a window"] = ((bands["conf_low"] > slope) | (bands["conf_high"] < slope)).any()
        rows += [
            {"estimator": estimator.__name__, "statistic": name, "happened": bool(value)}
            for name, value in outcomes.items()
        ]
    return rows


def _windows_table(reps: int, seed: int) -> pd.DataFrame:
    draws = monte_carlo(_windows_experiment, reps=reps, seed=seed)
    shares = draws.groupby(["estimator", "statistic"], sort=False)["happened"].apply(mean)
    return pd.DataFrame(shares.tolist(), shares.index, ["ours", "mc_error"]).reset_index()


_UNPUBLISHED = "The paper has no such table."
STUDIES = {
    "scale-feedback": Study(
        "Returns that feed back into size: 3,073 funds, four factors", _feedback_table, 1000, (_UNPUBLISHED,)
    ),
    "scale-windows": Study(
        "Tests across 49 windows of 36 months under a constant slope: 3,073 funds, unbalanced, nominal 5%",
        _windows_table,
        1000,
        (_UNPUBLISHED,),
    ),
}
