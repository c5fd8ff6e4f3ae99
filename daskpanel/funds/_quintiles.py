"""Fund characteristics by size group."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._options import check_lags
from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._shuffle import by_period
from daskpanel.estimators._linear import Floats, long_run_products
from daskpanel.funds._histories import SIZING, any_lazy, usable
from daskpanel.terms._evaluate import bind
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term, Terms, term_list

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
    where: str | None = None,
) -> pd.DataFrame:
    """Sort the funds with a return by last period's assets, and average each group's means over time.

    Funds of one size share a group. Periods in which a group is empty are left out.

    Args:
        terms: By default the returns, the assets, and those of age, family_tna, turnover, flow and expense
            that exist.
        lags: For the Newey-West `t` of the smallest group less the largest. With 0, as published, it takes
            the periods as independent, which overstates it for a persistent characteristic.
        where: A condition that selects the rows to be sorted, once all terms are evaluated.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36)
        >>> dp.funds.size_quintiles(panel)
    """
    known = {name: f"`{name}`" if name in panel else name for name in (returns, assets)}
    labels = (
        [returns, assets, *(name for name in _USUAL if name in panel)]
        if terms is None
        else term_list("terms", terms)
    )
    sorting = [f"lag({known[assets]})", known[returns]]
    bound = bind(panel, sorting, where=where)
    cross_sections = by_period(
        "size-groups",
        bound.blocks.sized(SIZING),
        partial(usable, bound.evaluator, bound.terms),
        partial(_groups, groups),
        bound.evaluator.periods,
        any_lazy(bound.panel.data_vars),
    )
    floors, members = (np.column_stack(each) for each in zip(*cross_sections, strict=True))
    periods = np.flatnonzero(members.all(axis=0))
    if len(periods) == 0:
        raise PanelError(
            f"no period has enough funds with a return and lagged assets for {groups} groups"
            + f" where {where}" * (where is not None)
        )
    check_lags(lags, len(periods))
    bound = bind(panel, [*sorting, *(known.get(label, label) for label in labels)], where=where)
    step = partial(_group_sums, bound.evaluator, bound.terms, floors)
    found = reduce_blocks("size-means", bound.blocks.sized(SIZING), step)[..., periods]
    members = members[:, periods]
    rows = {"funds": [members.sum(axis=0).mean(), *members.mean(axis=1), np.nan, np.nan]}
    for label, by_group in zip(labels, found, strict=True):
        sums, counts = np.concatenate([by_group.sum(axis=1, keepdims=True), by_group], axis=1)
        means = pd.DataFrame((sums / np.where(counts > 0, counts, np.nan)).T, periods)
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


def _groups(groups: int, sizes: Floats) -> tuple[Floats, Floats]:
    """For one period: the size from which on each group but the first starts, and the funds in each group."""
    sizes, counts = np.unique(sizes, return_counts=True)
    smaller = counts.cumsum() - (counts + 1) / 2  # funds of one size share the mean of their ranks
    member = np.floor(groups * smaller / counts.sum()).astype(np.int64)
    floors = np.append(sizes, np.inf)[np.searchsorted(member, np.arange(1, groups))]
    return floors, np.bincount(member, counts, groups).astype(float)


def _group_sums(evaluator: Evaluator, terms: Sequence[Term], floors: Floats, block: Block) -> Floats:
    """By (term after the two that sort, sum or count, group, period)."""
    size = usable(evaluator, terms[:2], block)
    cells, found = size.cells, np.zeros((len(terms) - 2, 2, len(floors) + 1, evaluator.periods))
    slots = cells.time + evaluator.periods * sum(size.values >= cells.spread(floor) for floor in floors)
    for term, (sums, counts) in zip(terms[2:], found, strict=True):
        values = evaluator.at(term, block, cells)
        known = np.isfinite(values)
        sums.flat = np.bincount(slots, np.where(known, values, 0.0), sums.size)
        counts.flat = np.bincount(slots, known, counts.size)
    return found
