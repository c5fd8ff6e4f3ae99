"""Fund characteristics by size group."""

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._options import check_lags
from daskpanel._public import public
from daskpanel.estimators._linear import long_run_products
from daskpanel.terms._evaluate import evaluate
from daskpanel.terms._language import Terms, term_list

_USUAL = ("age", "family_tna", "turnover", "flow", "expense")


@public
def size_quintiles(
    panel: xr.Dataset,
    terms: Terms | None = None,
    *,
    returns: str = "ret",
    assets: str = "tna",
    groups: int = 5,
    lags: int = 0,
) -> pd.DataFrame:
    """Sort the funds with a return by last period's assets, and average each group's means over time.

    Funds of one size share a group. Periods in which a group is empty are left out. It works in memory.

    Args:
        terms: By default the returns, the assets, and those of age, family_tna, turnover, flow and expense
            that exist.
        lags: For the Newey-West `t` of the smallest group less the largest. With 0, as published, it takes
            the periods as independent, which overstates it for a persistent characteristic.
    """
    known = {name: f"`{name}`" if name in panel else name for name in (returns, assets)}
    labels = (
        [returns, assets, *(name for name in _USUAL if name in panel)]
        if terms is None
        else term_list("terms", terms)
    )
    size = pd.DataFrame(
        evaluate(panel, f"lag({known[assets]})").where(evaluate(panel, known[returns]).notnull()).to_numpy()
    )
    member = np.floor(groups * (size.rank() - 1) / size.count()).to_numpy()
    masks = np.stack([~np.isnan(member), *(member == group for group in range(groups))])
    periods = np.flatnonzero(masks.any(axis=1).all(axis=0))
    if len(periods) == 0:
        raise PanelError(f"no period has enough funds with a return and lagged assets for {groups} groups")
    check_lags(lags, len(periods))
    masks, rows = masks[..., periods], {}
    rows["funds"] = [*masks.sum(axis=1).mean(axis=1), np.nan, np.nan]
    for label in labels:
        values = evaluate(panel, known.get(label, label)).to_numpy()[:, periods]
        means = pd.DataFrame(
            [pd.DataFrame(np.where(mask, values, np.nan)).mean() for mask in masks]
        ).T.set_axis(periods)
        gaps = (means[1] - means[groups]).reindex(range(periods[0], periods[-1] + 1))
        count, spread = (
            gaps.count(),
            long_run_products((gaps - gaps.mean()).fillna(0).to_numpy()[:, None], lags)[0, 0],
        )
        rows[label] = [
            *means.mean(),
            gaps.mean(),
            gaps.mean() * np.sqrt(count * (count - 1) / spread) if spread > 0 else np.nan,
        ]
    columns = ["all", "small", *(f"group {number}" for number in range(2, groups)), "big", "small - big", "t"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
