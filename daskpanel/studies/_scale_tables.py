"""Tables 2 to 4 of Liao, Li, Jiang and Peng, "Quantifying Diseconomies of Scale for Mutual Funds"."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from daskpanel.estimators.slopes._one_step import one_step
from daskpanel.estimators.slopes._two_step import two_step
from daskpanel.simulate._funds import FACTORS, exogenous_size_panel
from daskpanel.simulate._monte_carlo import monte_carlo
from daskpanel.studies._comparison import Study, beside, mean, root_mean_square, standard_deviation

_SLOPES = (-0.4, -0.3, -0.2, -0.1, 0.0)
_BOOTSTRAP_REPS = 10_000
_PUBLISHED_REPS = 1000

# Bias, SD, RMSE, estimated SD, and coverage at 90% and 95%. The first row is the one-step estimator's, which
# is the same at every slope; the others are the two-step estimator's at each slope.
_PUBLISHED = {
    2: (
        (-0.000007, 0.000187, 0.000187, 0.000183, 0.895, 0.937),
        (0.009317, 0.000293, 0.009322, 0.000202, 0, 0),
        (0.006986, 0.000250, 0.006991, 0.000192, 0, 0),
        (0.004655, 0.000215, 0.004660, 0.000184, 0, 0),
        (0.002324, 0.000191, 0.002332, 0.000180, 0, 0),
        (-0.000007, 0.000183, 0.000183, 0.000178, 0.895, 0.937),
    ),
    3: (
        (-0.000006, 0.000321, 0.000321, 0.000321, 0.903, 0.945),
        (0.027202, 0.000880, 0.027216, 0.000398, 0, 0),
        (0.020400, 0.000688, 0.020412, 0.000358, 0, 0),
        (0.013598, 0.000510, 0.013608, 0.000325, 0, 0),
        (0.006796, 0.000363, 0.006806, 0.000304, 0, 0),
        (-0.000006, 0.000299, 0.000299, 0.000297, 0.900, 0.942),
    ),
    4: (
        (-0.000010, 0.000974, 0.000974, 0.001026, 0.878, 0.933),
        (0.027196, 0.001623, 0.027245, 0.001275, 0, 0),
        (0.020395, 0.001355, 0.020440, 0.001145, 0, 0),
        (0.013593, 0.001126, 0.013640, 0.001042, 0, 0),
        (0.006792, 0.000965, 0.006860, 0.000975, 0, 0),
        (-0.000009, 0.000908, 0.000908, 0.000952, 0.911, 0.961),
    ),
}


def fund_lengths(funds: int = 3073, average: float = 175.0) -> list[int]:
    """Months per fund, from 24 to 467: evenly spaced quantiles of a beta distribution with this average."""
    share = (average - 24) / (467 - 24)
    quantiles = betaincinv(1.2, 1.2 * (1 - share) / share, (np.arange(funds) + 0.5) / funds)
    return np.rint(24 + (467 - 24) * quantiles).astype(int).tolist()


def _experiment(funds: int, months: int | Sequence[int], random: np.random.Generator) -> list[dict[str, Any]]:
    """One sample serves all slopes, as in the paper. The one-step error does not depend on the slope."""
    panel = exogenous_size_panel(funds=funds, months=months, slope=0, seed=random)
    fits = [
        one_step(
            panel,
            "ret",
            "lagged_size",
            factors=FACTORS,
            reps=_BOOTSTRAP_REPS,
            seed=int(random.integers(2**63)),
        )
    ]
    fits += [
        two_step(panel, f"ret + {slope} * lagged_size", "lagged_size", factors=FACTORS) for slope in _SLOPES
    ]
    rows = [fit.tidy().iloc[0] for fit in fits]
    return [
        {"row": i, "miss": row["estimate"] - slope, "error": row["std_error"]}
        for i, (row, slope) in enumerate(zip(rows, (0.0, *_SLOPES), strict=True))
    ]


def _table(number: int, reps: int, seed: int) -> pd.DataFrame:
    funds = 300 if number == 4 else 3073
    months = fund_lengths() if number == 2 else [60]
    draws = monte_carlo(partial(_experiment, funds, months), reps=reps, seed=seed)
    rows = []
    for i, group in draws.groupby("row"):
        miss, error = group["miss"], group["error"]
        measured = {
            "bias": mean(miss),
            "SD": standard_deviation(miss),
            "RMSE": root_mean_square(miss),
            "estimated SD": mean(error),
        } | {
            f"coverage {level:.0%}": mean(miss.abs() <= ndtri((1 + level) / 2) * error)
            for level in (0.9, 0.95)
        }
        labels = (
            {"estimator": "two-step", "slope": f"{_SLOPES[i - 1]:g}"}
            if i
            else {"estimator": "one-step", "slope": "any"}
        )
        for (name, value), published in zip(measured.items(), _PUBLISHED[number][i], strict=True):
            decimals = 3 if name.startswith("coverage") else 6
            comparison = beside(
                value, published, reps=reps, published_reps=_PUBLISHED_REPS, decimals=decimals
            )
            rows.append(labels | {"statistic": name} | comparison)
    return pd.DataFrame(rows)


_BIAS = (
    "Bias is the published mean less the true slope. "
    "The published two-step errors are smaller than Stock and "
    "Watson's formula gives by about sqrt(T / (T - 1)), as if one of its two such factors were left out."
)
_LENGTHS = (
    "The paper's fund lengths are not published. Ours run from 24 to 467 months, with a mean chosen to match "
    "its two-step bias, so that bias is calibrated rather than replicated."
)
STUDIES = {
    "scale-table2": Study(
        "Table 2: 3,073 funds of unequal length", partial(_table, 2), 1000, (_BIAS, _LENGTHS)
    ),
    "scale-table3": Study("Table 3: 3,073 funds, 60 months", partial(_table, 3), 1000, (_BIAS,)),
    "scale-table4": Study("Table 4: 300 funds, 60 months", partial(_table, 4), 1000, (_BIAS,)),
}
