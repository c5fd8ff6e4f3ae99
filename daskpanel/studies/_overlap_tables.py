"""Tables 1 and 2 of Peng and Einmahl, and the intervals' coverage there and in harder models."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from daskpanel.estimators.overlap._overlap_ols import overlap_ols
from daskpanel.simulate._garch import ALPHA, BETA, garch_panel
from daskpanel.simulate._monte_carlo import monte_carlo
from daskpanel.studies._comparison import Measured, Study, averages, beside, mean

# By rho and then p, for alpha and then beta: the two means, the variance ratio, and the estimated improved
# variance over the simulated one. Table 1's lost minus sign is restored.
_PUBLISHED = {
    1: (
        (-0.0189, -0.0188, 0.9187, 0.9764, 0.8067, 0.8067, 0.9439, 0.9414),
        (-0.0192, -0.0193, 0.9275, 0.9915, 0.8063, 0.8063, 0.9382, 0.9666),
        (-0.0191, -0.0191, 0.9553, 1.0051, 0.8063, 0.8063, 0.9357, 0.9778),
        (-0.0192, -0.0193, 0.9701, 1.0200, 0.8061, 0.8061, 0.9568, 0.9811),
        (-0.0189, -0.0188, 0.8529, 0.9822, 0.8066, 0.8066, 0.8772, 0.9457),
        (-0.0193, -0.0193, 0.8690, 0.9920, 0.8063, 0.8063, 0.8794, 0.9694),
        (-0.0191, -0.0191, 0.9126, 1.0070, 0.8063, 0.8063, 0.8857, 0.9806),
        (-0.0192, -0.0193, 0.9401, 1.0245, 0.8061, 0.8061, 0.9215, 0.9813),
        (-0.0190, -0.0188, 0.7704, 0.9837, 0.8066, 0.8066, 0.7940, 0.9494),
        (-0.0192, -0.0192, 0.7963, 0.9866, 0.8061, 0.8062, 0.7991, 0.9798),
        (-0.0191, -0.0191, 0.8553, 1.0086, 0.8063, 0.8063, 0.8212, 0.9839),
        (-0.0192, -0.0192, 0.8961, 1.0414, 0.8061, 0.8061, 0.8736, 0.9924),
    ),
    2: (
        (-0.0195, -0.0195, 0.9472, 1.0257, 0.8062, 0.8062, 0.9526, 0.9522),
        (-0.0195, -0.0195, 0.9648, 0.9935, 0.8060, 0.8061, 0.9673, 0.9933),
        (-0.0190, -0.0190, 0.9796, 1.0056, 0.8062, 0.8062, 0.9881, 0.9665),
        (-0.0195, -0.0195, 0.9041, 1.0263, 0.8062, 0.8062, 0.9093, 0.9510),
        (-0.0195, -0.0195, 0.9349, 0.9930, 0.8060, 0.8061, 0.9365, 0.9907),
        (-0.0190, -0.0190, 0.9628, 1.0072, 0.8062, 0.8062, 0.9723, 0.9660),
        (-0.0195, -0.0195, 0.8506, 1.0239, 0.8062, 0.8062, 0.8565, 0.9441),
        (-0.0195, -0.0195, 0.8959, 0.9930, 0.8060, 0.8061, 0.8966, 0.9874),
        (-0.0190, -0.0190, 0.9414, 1.0086, 0.8062, 0.8061, 0.9515, 0.9655),
    ),
}
_CELLS = {
    1: list(product((0.3, 0.4, 0.5), (0.05, 0.1, 0.3, 0.5))),
    2: list(product((0.3, 0.4, 0.5), (0.25, 0.5, 0.75))),
}
_TRUTH = {"intercept": ALPHA, "market": BETA}
_REPS, _PUBLISHED_SAMPLES = 1000, 10_000


def _experiment(table: int, random: np.random.Generator) -> pd.DataFrame:
    """Each cell is one fund, and all share the auxiliary series."""
    rho, p = np.array(_CELLS[table]).T
    spans: Any = (
        {"days": np.rint(5000 * p), "start": 0} if table == 1 else {"days": 1000, "start": np.rint(-1000 * p)}
    )
    panel = garch_panel(funds=len(rho), correlation=rho, **spans, seed=random)
    fit = overlap_ols(
        panel, "ret", "market", auxiliary="long_lived", reps=_REPS, seed=int(random.integers(2**63))
    )
    return fit.tidy()[["unit", "term", "ols_estimate", "estimate", "std_error", "conf_low", "conf_high"]]


def _ratio(above: pd.Series, below: pd.Series) -> Measured:
    value = above.mean() / below.mean()
    return value, mean(above - value * below)[1] / below.mean()


def _table(table: int, reps: int, seed: int) -> pd.DataFrame:
    rows = []
    for (unit, term), draws in monte_carlo(partial(_experiment, table), reps=reps, seed=seed).groupby(
        ["unit", "term"]
    ):
        plain, improved = ((draws[name] - draws[name].mean()) ** 2 for name in ("ols_estimate", "estimate"))
        measured = {
            "mean, least squares": mean(draws["ols_estimate"]),
            "mean, improved": mean(draws["estimate"]),
            "variance ratio": _ratio(improved, plain),
            "estimated over simulated variance": _ratio(draws["std_error"] ** 2, improved),
        }
        published = _PUBLISHED[table][unit - 1][4 * (term == "market") :]
        cell = dict(zip(("rho", "p", "term"), (*_CELLS[table][unit - 1], term), strict=True))
        for (name, value), theirs in zip(measured.items(), published, strict=False):
            rows.append(
                cell
                | {"statistic": name}
                | beside(value, theirs, reps=reps, published_reps=_PUBLISHED_SAMPLES, decimals=4)
            )
        covers = mean((draws["conf_low"] <= _TRUTH[term]) & (_TRUTH[term] <= draws["conf_high"]))
        rows.append(cell | {"statistic": "coverage, 95%", "ours": covers[0], "mc_error": covers[1]})
    return pd.DataFrame(rows)


def _curve(x: Any, a: Any, b: Any, c: Any) -> Any:
    return a + b * np.tanh(c * x)


def _coverage_experiment(random: np.random.Generator) -> list[dict[str, Any]]:
    seed = int(random.integers(2**63))
    run = partial(overlap_ols, y="ret", x="market", auxiliary="long_lived", seed=seed)
    panel = garch_panel(funds=1, days=500, auxiliary_days=2500, ar=(0.3, 0.2), seed=random)
    curved = garch_panel(funds=1, days=500, auxiliary_days=2500, seed=random)
    curved["ret"] += _curve(curved["market"], 0, 2, 0.8) - BETA * curved["market"]
    nonlinear: dict[str, Any] = {
        "function": _curve,
        "start": {"a": 0, "b": 1.5, "c": 1},
        "auxiliary_function": "linear",
    }
    fits = {
        "AR(2) errors, bootstrap": (run(panel, ar=2, reps=500), (ALPHA, BETA)),
        "AR(2) errors, closed form": (run(panel, ar=2, reps=None), (ALPHA, BETA)),
        "AR(2) errors, ignored": (run(panel, reps=None), (ALPHA, BETA)),
        "a + b tanh(c x), bootstrap": (run(curved, reps=100, **nonlinear), (ALPHA, 2, 0.8)),
        "a + b tanh(c x), closed form": (run(curved, reps=None, **nonlinear), (ALPHA, 2, 0.8)),
    }
    return [
        {"model": name, "term": row.term, "coverage, 95%": row.conf_low <= truth <= row.conf_high}
        for name, (fit, truths) in fits.items()
        for row, truth in zip(fit.tidy().itertuples(), truths, strict=True)
    ]


def _drift_experiment(random: np.random.Generator) -> list[dict[str, Any]]:
    """The auxiliary's beta follows a random walk, scaled to a given deviation over its 5,000 days."""
    panel, walk, rows = garch_panel(funds=1, days=500, seed=random), random.normal(size=5000).cumsum(), []
    for drift in (0.0, 0.05, 0.1):
        drifting = panel["long_lived"] + drift * (walk - walk.mean()) / walk.std() * panel["market"]
        fit = overlap_ols(
            panel.assign(long_lived=drifting), "ret", "market", auxiliary="long_lived", reps=None
        )
        low, high = fit.tidy()[["conf_low", "conf_high"]].iloc[1]
        warned = any("change over time" in note for note in fit._about["notes"])
        rows.append({"drift": drift, "coverage of beta, 95%": low <= BETA <= high, "warned": warned})
    return rows


_NOTES = ("With 1,000 replicates, where the paper has 10,000. Its ratios are improved over least squares.",)
STUDIES = {
    "overlap-table1": Study("A fund inside the auxiliary series", partial(_table, 1), 2000, _NOTES),
    "overlap-table2": Study(
        "A fund that starts before the auxiliary series", partial(_table, 2), 2000, _NOTES
    ),
    "overlap-drift": Study(
        "An auxiliary series whose beta drifts", partial(averages, _drift_experiment, ("drift",)), 500
    ),
    "overlap-coverage": Study(
        "Autoregressive errors and a nonlinear model: 500 days within 2,500",
        partial(averages, _coverage_experiment, ("model", "term")),
        2000,
    ),
}
