"""The usual screens of a sample of actively managed equity funds."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel.engine._blocks import Block
from daskpanel.engine._cells import Cells
from daskpanel.engine._grids import chunked_alike
from daskpanel.engine._packed import Packed
from daskpanel.engine._scratch import Outcome
from daskpanel.estimators._linear import Flags, Floats
from daskpanel.funds._histories import (
    Histories,
    distinct,
    first,
    labelled,
    nearest,
    numbers,
    on_rows,
    only,
    trimmed,
)
from daskpanel.funds._variables import is_set, variable
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.panel._exact import extended, in_order
from daskpanel.terms._language import term_list

PASSIVE_NAMES = (
    r"\b(?:index\w*|indx|idx|inde|ind|ix|etfs?|etns?|exchange[- ]traded|ishares|spdrs?|holdrs|s ?& ?p|russell \d+|"
    r"wilshire \d+|nasdaq|dow 30|dow jones|msci|(?:100|400|500|600|1000|1500|3000|5000))\b"
)
_NOT_LONG = ("EDYS", "EDYH")
Test = Callable[[Packed, Cells], Flags]  # from a variable, whether each row of the cells passes
Filter = tuple[str, str, Test]  # its label, and the variable that it needs


@public
def filter_sample(
    panel: xr.Dataset,
    *,
    returns: str = "ret",
    assets: str = "tna",
    objectives: str | Sequence[str] | None = "ED",
    excluded_objectives: str | Sequence[str] | None = None,
    excluded_ioc: Sequence[int | str] | None = (1, 5, 6, 7, 8),
    min_equity: float | None = 80.0,
    passive_flags: Sequence[str] | None = ("index_fund", "etf"),
    passive_names: str | Sequence[str] | None = PASSIVE_NAMES,
    incubation: float | str | None = 3.0,
    min_assets: float | None = 15.0,
    assets_rule: str = "lagged",
    min_periods: int | None = 24,
) -> tuple[xr.Dataset, pd.DataFrame]:
    """Apply the filters in the order of the arguments; None switches one off.

    A filter blanks the return alone, so lagged assets stay usable, and funds with no return left are
    dropped. A filter whose variable the panel lacks is skipped, with a warning.

    Args:
        objectives: Keep periods whose `objective` starts with one of these; "ED" is CRSP's domestic equity.
            A missing code is the fund's latest before, or else its first.
        excluded_objectives: Drop periods whose `objective` starts with one of these. By default none is, and a
            warning counts the returns left of CRSP's short and hedged funds, "EDYS" and "EDYH". [] keeps them quietly.
        excluded_ioc: Drop these Thomson Reuters codes, if the panel has an `ioc`: international, municipal
            bonds, bond and preferred, balanced, metals.
        min_equity: Drop funds whose mean `equity_share`, in percent, is known to be lower.
        passive_flags: Drop funds for which one of these variables is ever true.
        passive_names: Drop funds whose `name` matches this regular expression, in any letter case.
        incubation: Drop returns before this `age` in years; or before the date in this variable, such as
            that of the fund's ticker.
        min_assets: By `assets_rule`, the assets at the start of the period ("lagged"), at its end
            ("current", which selects on the return itself), or at any earlier time ("reached").
        min_periods: The returns that a fund must have left.

    Returns:
        The sample, and a table of the funds and returns that each filter removed and left.

    Example:
        >>> files = dp.simulate.crsp_exports("exports", funds=30, months=72)
        >>> classes = dp.funds.read_crsp(**files)
        >>> funds = dp.funds.combine_classes(classes, max_unreported=1)
        >>> sample, removed = dp.funds.filter_sample(funds)
        >>> removed
    """
    panel = checked(require_dataset(panel))
    one_of("assets_rule", assets_rule, ("lagged", "current", "reached"))
    earned = variable(panel, returns)
    assets = assets if assets == "tna" else str(variable(panel, assets).name)
    pattern = (
        passive_names if passive_names is None or isinstance(passive_names, str) else "|".join(passive_names)
    )
    filters = list(
        _filters(
            panel,
            assets,
            objectives,
            excluded_objectives,
            excluded_ioc,
            min_equity,
            passive_flags,
            pattern or None,
            incubation,
            min_assets,
            assets_rule,
        )
    )
    tests = [(needed, test) for _, needed, test in filters]
    skipped = [needed for needed, _ in tests if needed not in panel]
    variables = {str(earned.name): earned} | {
        needed: variable(panel, needed, numbers=False) for needed, _ in tests if needed in panel
    }
    for name in (name for name in ("equity_share", "age", assets) if name in variables):
        if variables[name].dtype.kind == "O" and distinct(variables[name]).inferred_type == "string":
            raise PanelError(
                f"variable {name!r} holds text, not numbers; convert it, or read it with numbers="
            )
    wanted = term_list("objectives", objectives) if objectives is not None and "objective" in panel else []
    watched = bool(wanted) and excluded_objectives is None and not set(wanted) & set(_NOT_LONG)
    found, notes = Histories(variables, panel.sizes["unit"]).kept(
        "filters", partial(_filtered, str(earned.name), tests, min_periods, watched)
    )
    steps = [
        ("all", ""),
        *((label, f"skipped: no {needed!r}" * (needed in skipped)) for label, needed, _ in filters),
        *[(f"at least {min_periods} returns", "")] * (min_periods is not None),
    ]
    rows = [
        (label, *counts, note) for (label, note), counts in zip(steps, notes["counts"].tolist(), strict=True)
    ]
    left = np.concatenate(notes["left"])
    table = pd.DataFrame(rows, columns=["filter", "funds", "returns", "note"])
    for position, name in enumerate(("funds", "returns"), 1):
        table.insert(position, f"{name}_removed", -table[name].diff().fillna(0).astype(np.int64))
    if not left.any():
        raise PanelError(
            f"no return is left after the filter {table['filter'][table['returns'] == 0].iloc[0]!r}"
        )
    if skipped:
        warn(
            f"filters were skipped, because the panel lacks {listing(map(repr, skipped), 10)}; "
            "set them to None if you mean that"
        )
    not_long_funds, not_long_returns = notes["not_long"].tolist()
    if not_long_returns:
        warn(
            f"the sample holds {counted(not_long_returns, 'return')} of "
            f"{counted(not_long_funds, 'short or hedged fund')}; "
            f"excluded_objectives={list(_NOT_LONG)} drops them, and an empty list keeps them"
        )
    by_age = incubation and not isinstance(incubation, str) and "age" in panel
    if by_age and (undated := panel["age"].attrs.get("funds_of_unknown_age")):
        warn(
            f"the age of {counted(undated, 'fund')} counts from the panel's first period, for want of a "
            "'first_offer', so the incubation filter drops their first years however old they are"
        )
    panel = panel.assign({earned.name: (DIMENSIONS, found["returns"], earned.attrs)})
    sample = in_order(extended(panel, "unit", panel["unit"].to_numpy()[left]), panel.variables)
    sample.encoding = panel.encoding
    return chunked_alike(sample), table


def _filtered(
    returns: str, tests: Sequence[tuple[str, Test]], least: int | None, watched: bool, block: Block
) -> Outcome:
    """The returns that pass, the funds that have any, and the funds and returns left by each filter.

    If `watched`, it counts those of short and hedged funds too.
    """
    earned = numbers(block.variables[returns])
    earned = only(earned, np.isfinite(earned.values))
    cells, kept = earned.cells, np.ones(len(earned.cells), bool)
    by_fund = [cells.by_unit]
    for needed, test in tests:
        if needed in block.variables:
            kept &= test(on_rows(block.variables[needed], cells.moved(-1, 0)), cells)
        by_fund.append(cells.where(kept).by_unit)
    if least is not None:
        kept &= (by_fund[-1] >= least).repeat(cells.by_unit)
        by_fund.append(cells.where(kept).by_unit)
    not_long = kept & watched
    if watched:
        codes = on_rows(block.variables["objective"], cells.moved(-1, 0))
        not_long &= _coded_as(_starting(_NOT_LONG), True, codes, cells)
    counts = np.array(
        [(np.count_nonzero(each), each.sum()) for each in (*by_fund, cells.where(not_long).by_unit)]
    )
    passed = trimmed(Packed(cells, np.where(kept, earned.values, np.nan)))
    return {"returns": passed}, {"counts": counts[:-1], "not_long": counts[-1], "left": [by_fund[-1] > 0]}


def _expression(pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern, re.IGNORECASE)
    except (re.error, RecursionError, OverflowError) as error:
        raise PanelError(f"{pattern[:200]!r} in passive_names is not a regular expression: {error}") from None


def _starting(prefixes: Sequence[str]) -> re.Pattern[str]:
    return _expression(f"^(?:{'|'.join(map(re.escape, prefixes))})")


def _matches(expression: re.Pattern[str], texts: Packed) -> Floats:
    """By row: 1, 0, or NaN where there is no text."""
    codes, labels = labelled(texts)
    return np.array([*(bool(expression.search(str(label))) for label in labels), np.nan])[codes]


def _coded_as(expression: re.Pattern[str], wanted: bool, codes: Packed, cells: Cells) -> Flags:
    both = codes.cells | cells
    found = nearest(both, Packed(codes.cells, _matches(expression, codes)).at(both))
    return (Packed(both, found).at(cells) == 1) == wanted


def _never(raised: Cells, cells: Cells) -> Flags:
    return (raised.by_unit == 0).repeat(cells.by_unit)


def _never_named(expression: re.Pattern[str], names: Packed, cells: Cells) -> Flags:
    return _never(names.cells.where(_matches(expression, names) == 1), cells)


def _raised(panel: xr.Dataset, flag: str) -> pd.Index:
    """The values that set a flag. What a letter means depends on which others the whole variable has."""
    if flag not in panel:
        return pd.Index([])
    labels = distinct(variable(panel, flag, numbers=False))
    return labels[is_set(labels.to_numpy(), flag)]


def _never_flagged(raised: pd.Index, flags: Packed, cells: Cells) -> Flags:
    codes, labels = labelled(flags)
    return _never(flags.cells.where(np.append(pd.Index(labels).isin(raised), False)[codes]), cells)


def _in_stocks(least: float, shares: Packed, cells: Cells) -> Flags:
    shares = numbers(shares)
    shares = only(shares, shares.known)
    total, lowest = (shares.cells.reduced(each, shares.values, np.nan) for each in (np.add, np.minimum))
    # Rounding must not take the mean of a share that stays at the bound below it.
    mean = np.maximum(total / np.maximum(shares.cells.by_unit, 1).astype(total.dtype), lowest)
    return ~(mean < least).repeat(cells.by_unit)


def _not_before(times: Any, dates: Packed, cells: Cells) -> Flags:
    return ~(cells.spread(times) < dates.at(cells))


def _at_least(least: float, values: Packed, cells: Cells) -> Flags:
    return numbers(values).at(cells) >= least


def _large(least: float, rule: str, size: Packed, cells: Cells) -> Flags:
    size = numbers(size)
    if rule == "reached":
        since = first(size.cells, size.cells.time, size.values >= least, cells.shape[1])
        return cells.time > since.repeat(cells.by_unit)
    return (size.lagged(1, cells) if rule == "lagged" else size.at(cells)) >= least


def _filters(
    panel: xr.Dataset,
    assets: str,
    objectives: str | Sequence[str] | None,
    excluded_objectives: str | Sequence[str] | None,
    excluded_ioc: Sequence[int | str] | None,
    min_equity: float | None,
    passive_flags: Sequence[str] | None,
    passive_names: str | None,
    incubation: float | str | None,
    min_assets: float | None,
    assets_rule: str,
) -> Iterator[Filter]:
    if objectives is not None:
        prefixes = list(map(str, term_list("objectives", objectives)))
        yield f"objective {', '.join(prefixes)}", "objective", partial(_coded_as, _starting(prefixes), True)
    if excluded_objectives is not None and (
        prefixes := term_list("excluded_objectives", excluded_objectives)
    ):
        if "" in prefixes:
            raise PanelError("excluded_objectives has an empty code, with which every objective starts")
        yield (
            f"objective not {', '.join(prefixes)}",
            "objective",
            partial(_coded_as, _starting(prefixes), False),
        )
    if excluded_ioc is not None and len(excluded_ioc) and "ioc" in panel:
        expression = _expression(rf"^(?:{'|'.join(map(str, np.ravel(excluded_ioc)))})(?:\.0)?$")
        yield "investment objective code", "ioc", partial(_coded_as, expression, False)
    if min_equity is not None:
        yield f"equity share at least {min_equity:g}%", "equity_share", partial(_in_stocks, min_equity)
    for flag in (
        [passive_flags]
        if isinstance(passive_flags, str)
        else (() if passive_flags is None else passive_flags)
    ):
        yield f"not flagged as {flag}", flag, partial(_never_flagged, _raised(panel, flag))
    if passive_names is not None:
        expression = _expression(passive_names if "name" in panel else "")
        yield "not passive by name", "name", partial(_never_named, expression)
    if isinstance(incubation, str):
        if variable(panel, incubation, numbers=False).dtype.kind != "M":
            raise PanelError(f"incubation={incubation!r} must be a variable of dates")
        yield f"after {incubation}", incubation, partial(_not_before, panel["time"].to_numpy())
    elif incubation is not None:
        yield f"at least {incubation:g} years old", "age", partial(_at_least, incubation - 0.005)
    if min_assets is not None:
        yield (
            f"{assets_rule} assets at least {min_assets:g}",
            assets,
            partial(_large, min_assets, assets_rule),
        )
