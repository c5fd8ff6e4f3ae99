"""Luck against skill: the spread of alphas' t ratios, beside that in a world where no fund has an alpha."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, warn
from daskpanel._options import one_of, whole_number
from daskpanel._public import public
from daskpanel._public._limits import check_size
from daskpanel.engine._across import across_blocks
from daskpanel.engine._blocks import reduce_blocks
from daskpanel.engine._resumable import resumable
from daskpanel.engine._shared import Shared
from daskpanel.engine._sizing import Sizing
from daskpanel.engine._storage import PathLike
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.quantiles._cautions import autocorrelated, few_blocks
from daskpanel.estimators.quantiles._first_steps import Resampling
from daskpanel.estimators.units._model import specify
from daskpanel.funds._luck_draws import METHODS, TIE, Across, estimate, lucky, ordered_quantiles
from daskpanel.funds._luck_result import LuckResult
from daskpanel.terms._language import Terms, regressor_list

_TAU = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
_STATUSES = ("ok", "no rows", "too few periods", "not identified", "the fit is exact")
_FEWEST_ROWS = 8
_MOST_SHIFT = 0.35  # deviations of the draws; it takes a test of size 5% to 10%
_DRAWS_WORTH_A_TASK = 40_000_000


@public
@resumable
def luck_test(
    panel: xr.Dataset,
    y: str,
    factors: Terms,
    *,
    method: str = "wild",
    tau: float | Sequence[float] = _TAU,
    reps: int = 10000,
    min_periods: int | None = None,
    block: int | None = None,
    where: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> LuckResult:
    """Test whether the best and the worst funds' alphas are further from zero than luck would put them.

    Each fund's y is regressed on an intercept, its alpha, and the factors. Quantiles of the alphas' classical t
    ratios are compared with the same quantiles in replicates where every true alpha is zero.

    Args:
        y: The excess return.
        method: "wild" gives each period one random sign, for all funds' residuals from a fit without alpha.
            "fama-french" subtracts each alpha and redraws periods for all funds together. "kosowski" redraws
            each fund's residuals alone, as if funds were independent.
        tau: The quantiles. One below 0.5 is tested for being too low, and one above for being too high.
        min_periods: The rows that a fund needs, in a "fama-french" replicate too; by default 8, or one more than
            its coefficients if that is more.
        block: Signs or draws go to runs of this many periods. Use it when residuals are autocorrelated.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        level: The share of the replicates' quantiles between `luck_low` and `luck_high`.
        checkpoint: A folder or URL that keeps finished work, so that the same call resumes after a crash.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=300, months=120, slope=0)
        >>> dp.funds.luck_test(panel, "ret", ["mktrf", "smb", "hml", "umd"], tau=[0.1, 0.9], reps=999)
    """
    loaded, method = regressor_list("factors", factors), one_of("method", method, METHODS)
    if np.size(tau) == 0:
        raise PanelError("give tau, the quantiles wanted, such as [0.1, 0.5, 0.9]")
    levels = np.unique([round(share, 14) for share in np.ravel(tau).tolist()])
    reps = whole_number("reps", reps, 2)
    check_size("the draws", estimates=len(levels), reps=reps)
    if block is not None and method == "kosowski":
        raise PanelError("method='kosowski' redraws each fund's own residuals, and takes no block")
    block = None if block is None else whole_number("block", block, 1)
    least = max(_FEWEST_ROWS if min_periods is None else min_periods, len(loaded) + 2)
    model, bound = specify(panel, y, loaded, least, where=where)
    sizing = Sizing(row_bytes=8 * (len(loaded) + 6), least=-(-_DRAWS_WORTH_A_TASK // reps))
    blocks = bound.blocks.sized(sizing)

    found = reduce_blocks("alphas", blocks, partial(estimate, model))
    funds = _fund_table(found["by_fund"], bound.panel["unit"].to_numpy())
    used = (funds["status"] == "ok").to_numpy()
    across = Across(funds["statistic"].to_numpy()[used], levels)
    plan = Resampling.over(found["by_period"], seed, block)
    batches = across_blocks(
        "luck",
        blocks,
        partial(lucky, model, method, plan),
        Across.finish,
        Shared(across),
        reps=reps,
        replicate_bytes=8 * len(across.ratios),
        joined=False,
    )
    draws = np.concatenate([quantiles for quantiles, _ in batches])
    beyond, lacking = np.sum([counts for _, counts in batches], axis=0)
    funds.loc[used, "p_value"] = (1 + beyond) / (1 + reps - lacking)
    if np.isnan(draws).all():
        raise PanelError("no fund has a t ratio in any replicate; the histories are too short")

    about: dict[str, Any] = model.about(found["audit"]) | {
        "factors": loaded,
        "method": method,
        "errors": "bootstrap",
        "block": block,
        "reps": reps,
        "seed": seed,
        "level": level,
        "units_used": int(used.sum()),
        "units_left_out": funds["status"][~used].value_counts().to_dict(),
        "refits_left_out": int(lacking.sum()),
    }
    rows = funds["n_rows"].to_numpy()[used]
    if lost := about["rows_used"] - int(rows.sum()):
        about["rows_used"] -= lost
        about["rows_left_out"]["the unit is left out"] = lost
    harm = "so that luck is misjudged" + ", and this method cannot allow for it" * (method == "kosowski")
    for caution in [
        *autocorrelated(found["lagged"], block, harm),
        *(_skewed(found["skewness"] / len(rows), draws) if method == "wild" else []),
        *few_blocks(block, rows, "fund", "which is too few to tell skill from luck"),
    ]:
        warn(caution)
        about["notes"].append(caution)
    actual = ordered_quantiles(np.sort(across.ratios)[None], levels)[0]
    return LuckResult(_table(levels, actual, draws, level), ("tau",), about, funds, draws)


def _skewed(by_period: Floats, draws: Floats) -> list[str]:
    """Skewness g over n rows moves a t ratio's quantile z by -g (2 z^2 + 1) / (6 sqrt(n)), which signs cannot show."""
    skewness, error = by_period.sum(), np.linalg.norm(by_period)
    shifts = abs(skewness) * (2 * np.nanmean(draws, axis=0) ** 2 + 1) / 6
    if abs(skewness) <= 3 * error or (shifts <= _MOST_SHIFT * np.nanstd(draws, axis=0)).all():
        return []
    side, found = ("left", "skill") if skewness < 0 else ("right", "a lack of skill")
    return [
        f"Residuals are skewed to the {side}, and random signs make them symmetric, so this test finds {found} too "
        'often. Compare method="fama-french", which keeps the skewness.'
    ]


def _fund_table(parts: Mapping[str, Any], units: Any) -> pd.DataFrame:
    found = {name: np.concatenate(each) for name, each in parts.items()}
    status = pd.Series(np.array(_STATUSES, dtype=object)[found["codes"]])
    if (status == "ok").sum() < 2:
        reasons = "; ".join(f"{count:,}: {name}" for name, count in status.value_counts().items())
        raise PanelError(f"fewer than two funds have an alpha with a t ratio ({reasons})")
    return pd.DataFrame(
        {
            "unit": units,
            "estimate": found["estimate"],
            "std_error": found["std_error"],
            "statistic": found["estimate"] / found["std_error"],
            "p_value": np.nan,
            "n_rows": found["rows"],
            "status": status,
        }
    )


def _table(levels: Floats, actual: Floats, draws: Floats, level: float) -> pd.DataFrame:
    draws = draws[~np.isnan(draws[:, 0])]
    below, above = (
        (1 + side.sum(axis=0)) / (1 + len(draws)) for side in (draws <= actual + TIE, draws >= actual - TIE)
    )
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    either = np.minimum(2 * np.minimum(below, above), 1.0)
    return pd.DataFrame(
        {
            "tau": levels,
            "estimate": actual,
            "expected": draws.mean(axis=0),
            "p_value": np.select([levels < 0.5, levels > 0.5], [below, above], either),
            "luck_low": low,
            "luck_high": high,
            "share_below": (draws < actual - TIE).mean(axis=0),
        }
    )
