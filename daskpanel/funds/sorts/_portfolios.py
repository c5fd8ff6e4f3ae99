"""The public entry to portfolio sorts."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError, warn
from daskpanel._public import public
from daskpanel._public._limits import MOST_PORTFOLIO_RETURNS
from daskpanel.engine._blocks import reduce_blocks
from daskpanel.engine._shuffle import by_period
from daskpanel.estimators._linear import Floats
from daskpanel.funds._histories import SIZING, any_lazy
from daskpanel.funds.sorts._factors import Factors
from daskpanel.funds.sorts._result import Portfolios
from daskpanel.funds.sorts._steps import Sort
from daskpanel.terms._evaluate import Binding, bind
from daskpanel.terms._language import Condition, Term, Terms, refuse_repeats, term_list
from daskpanel.terms._tree import latest


@public
def portfolios(
    panel: xr.Dataset,
    returns: str,
    by: Terms,
    *,
    groups: int | Sequence[int] = 10,
    weights: str | None = None,
    breakpoints: str | None = None,
    rebalance: int = 1,
    hold: int | None = None,
    conditional: bool = False,
    where: str | None = None,
) -> Portfolios:
    """Sort funds into portfolios by what is known at the start of a period, and follow their returns.

    Terms are read in the first period that is held, so they need a lag. A fund is sorted whether or not it will
    have a return. It counts in the periods in which it has one, and the others share its weight once it closes.

    Args:
        returns: Each fund's return, such as "ret - rf".
        by: What to sort on, such as "lag(rolling_mean(ret, 12))", or two terms for a double sort.
        groups: Of equal size, cut at the period's quantiles; ties stay together. A double sort takes one
            number for both terms, or one for each.
        weights: Such as "lag(tna)", read in each period that is held. By default all funds weigh the same.
        breakpoints: A condition. The quantiles come from the funds that meet it, and all funds are sorted.
        rebalance: Periods from one sort to the next, counted from the first period with enough funds.
        hold: Periods for which a sort is held; by default `rebalance`. With a multiple of it several sorts are
            held at once, and a portfolio's return is their mean, as in Jegadeesh and Titman (1993).
        conditional: Take the second term's quantiles within each group of the first, not over all funds.
        where: A condition that a fund must meet when it is sorted, such as "lag(tna) >= 15".

    Example:
        >>> panel = dp.simulate.fund_panel(funds=200, months=60, slope=-0.5, feedback=0)
        >>> sorts = dp.funds.portfolios(panel, "ret", "lag(tna)", groups=5)
        >>> sorts.alphas(["mktrf", "smb", "hml", "umd"])
    """
    sorts, hold = term_list("by", by), hold or rebalance
    refuse_repeats(sorts)
    counts = (groups,) if isinstance(groups, int) else tuple(map(int, groups))
    if len(sorts) not in (1, 2) or len(counts) not in (1, len(sorts)):
        raise PanelError("by takes one term or two, and groups one number, or one for each term")
    if conditional and len(sorts) == 1:
        raise PanelError("conditional applies to a double sort; give two terms in by")
    if hold % rebalance:
        raise PanelError(f"hold must be a multiple of rebalance, which is {rebalance}")
    counts *= len(sorts) // len(counts)
    others = {"weights": weights, "breakpoints": breakpoints, "where": where}
    texts = [returns, *sorts, *filter(None, others.values())]
    bound = bind(panel, texts)
    terms, periods = dict(zip(texts, bound.terms, strict=True)), bound.evaluator.periods
    if len(bound.evaluator.spans(terms[returns])) < 2:
        raise PanelError(f"returns ({returns!r}) must vary over both units and periods")
    for text in (text for text in sorts if "unit" not in bound.evaluator.spans(terms[text])):
        raise PanelError(f"by ({text!r}) is the same for all funds, so it cannot sort them")
    if (size := periods * math.prod(counts) * (hold // rebalance)) > MOST_PORTFOLIO_RETURNS:
        raise PanelError(
            f"these groups, and hold / rebalance sorts at once, make {size:,} returns, over the limit of "
            f"{MOST_PORTFOLIO_RETURNS:,}; ask for fewer"
        )
    roles = [*(("by", text) for text in sorts), *others.items()]
    earned = min(0, latest(terms[returns]))  # a lagged return was earned before the period that shows it
    early = [(role, text) for role, text in roles if text and _last_read(bound, terms[text], role) >= earned]
    notes = [
        f"{text!r} in {role} is not yet known when the portfolios are formed, at the start of the period, so their "
        "returns could not have been earned. Use lag(), unless the variable is already lagged."
        for role, text in early
    ]
    sort = Sort(
        bound.evaluator,
        terms[returns],
        {text: terms[text] for text in sorts},
        terms[weights] if weights else None,
        terms[breakpoints] if breakpoints else None,
        Condition(where, terms[where]) if where else None,
        counts,
        conditional,
        rebalance,
        hold,
        any(_last_read(bound, terms[text], "by") >= 0 for text in sorts),
    )
    data, about = _followed(sort, bound)
    notes += about.pop("notes")
    for note in notes:
        warn(note)
    units = {panel[name].attrs.get("units") for name in terms[returns].names if name in panel.data_vars}
    plain = all(node.operation in ("name", "-", "+") for node in terms[returns].walk()) and len(units) == 1
    about |= others | {"y": returns, "by": sorts, "groups": list(counts), "conditional": conditional}
    about |= {"rebalance": rebalance, "hold": hold, "units": units.pop() if plain else None, "notes": notes}
    return Portfolios(data, about, Factors.of(panel))


def _last_read(bound: Binding, term: Term, role: str) -> float:
    """What never changes within a fund is taken as known, and so is a condition's choice of periods."""
    constant = [
        name
        for name, spans in bound.evaluator.dimensions.items()
        if "time" not in spans or ("unit" not in spans and role != "by")
    ]
    return latest(term, constant)


def _followed(sort: Sort, bound: Binding) -> tuple[xr.Dataset, dict[str, Any]]:
    """The portfolios over the periods that they are held, and the account of the funds."""
    blocks, periods, lazy = (
        bound.blocks.sized(SIZING),
        sort.evaluator.periods,
        any_lazy(bound.panel.data_vars),
    )
    cuts = by_period("breakpoints", blocks, sort.reference_values, sort.cuts, periods, lazy)
    first_cuts, second_cuts = map(np.array, zip(*cuts, strict=True))
    possible = ~np.isnan(first_cuts[:, 0])
    start = int(possible.argmax())
    due = np.zeros(periods, bool)
    due[start :: sort.rebalance] = True
    first_cuts[~due] = np.nan
    found = reduce_blocks("portfolios", blocks, partial(sort.sums, first_cuts, second_cuts))
    funds, weights, sums = np.moveaxis(found["held"], -1, 0)
    if not funds.any():
        raise PanelError(
            f"no period has enough funds for {' by '.join(map(str, sort.groups))} groups, and returns to follow; "
            "ask for fewer groups, or look at by, where, weights and breakpoints"
        )
    stop = np.flatnonzero(funds.any(axis=(1, 2)))[-1] + 1
    due[stop:] = False
    cohorts = (funds > 0).sum(axis=1)
    returns = _ratio(np.nansum(_ratio(sums, weights), axis=1), cohorts)
    members, *values, closed = np.moveaxis(found["formed"] * due[:, None, None], -1, 0)
    lost = {reason: int(each[due].sum()) for reason, each in found["lost"].items()}
    lost["too few funds for the breakpoints"] = int(found["candidates"][due].sum() - members.sum())
    both = ("time", "portfolio")
    data = xr.Dataset(
        {
            "returns": (both, returns),
            "funds": (both, _ratio(funds.sum(axis=1), np.maximum(cohorts, 1))),
            "sorted_mean": (("sort", *both), _ratio(np.array(values[: len(sort.by)]), members)),
        },
        {"time": bound.panel["time"].variable.copy(), "sort": np.array(list(sort.by), object)},
    ).isel(time=slice(start, stop))
    empty = int(np.isnan(returns[start:stop]).sum())
    note = (
        f"{empty:,} of the {data['returns'].size:,} portfolio returns are missing, because the portfolio was empty. "
        "Ties or few funds cause this; fewer groups may mend it."
    )
    return data, {
        "freq": bound.panel["time"].attrs["freq"],
        "sorts": int((due & possible).sum()),
        "funds_sorted": int(members.sum()),
        "funds_left_out": {reason: count for reason, count in lost.items() if count},
        "funds_leaving": int(closed.sum()),
        "empty": empty,
        "notes": [note] * bool(empty),
    }


def _ratio(sums: Floats, counts: Any) -> Floats:
    return sums / np.where(counts > 0, counts, np.nan)
