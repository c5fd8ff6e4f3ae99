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
from daskpanel.funds._variables import grid, is_set, variable
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.terms._language import term_list

PASSIVE_NAMES = (
    r"\b(?:index\w*|indx|idx|inde|ind|ix|etfs?|etns?|exchange[- ]traded|ishares|spdrs?|holdrs|s ?& ?p|russell \d+|"
    r"wilshire \d+|nasdaq|dow 30|dow jones|msci|(?:100|400|500|600|1000|1500|3000|5000))\b"
)
Filter = tuple[str, tuple[str, ...], Callable[..., Any]]


@public
def filter_sample(
    panel: xr.Dataset,
    *,
    returns: str = "ret",
    assets: str = "tna",
    objectives: str | Sequence[str] | None = "ED",
    excluded_ioc: Sequence[int | str] | None = (1, 5, 6, 7, 8),
    min_equity: float | None = 80.0,
    passive_flags: Sequence[str] | None = ("index_fund", "etf"),
    passive_names: str | Sequence[str] | None = PASSIVE_NAMES,
    incubation: float | str | None = 3.0,
    min_assets: float | None = 15.0,
    assets_rule: str = "lagged",
    min_periods: int | None = 24,
) -> tuple[xr.Dataset, pd.DataFrame]:
    """Apply the filters in the order of the arguments; None switches one off. It works in memory.

    A filter blanks the return alone, so lagged assets stay usable, and funds with no return left are
    dropped. A filter whose variable the panel lacks is skipped, with a warning.

    Args:
        objectives: Keep periods whose `objective` starts with one of these; "ED" is CRSP's domestic equity.
            A missing code is the fund's latest before, or else its first.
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
    """
    panel = checked(require_dataset(panel))
    one_of("assets_rule", assets_rule, ("lagged", "current", "reached"))
    kept = np.isfinite(grid(panel, returns))
    assets = assets if assets == "tna" else str(variable(panel, assets).name)
    pattern = (
        passive_names if passive_names is None or isinstance(passive_names, str) else "|".join(passive_names)
    )
    filters = _filters(
        panel,
        assets,
        objectives,
        excluded_ioc,
        min_equity,
        passive_flags,
        pattern or None,
        incubation,
        min_assets,
        assets_rule,
    )
    rows, skipped = [("all", *_counts(kept), "")], []
    for label, needs, passes in filters:
        lacking = [name for name in needs if name not in panel]
        skipped += lacking
        kept &= True if lacking else passes(*(grid(panel, name, numbers=False) for name in needs))
        rows.append((label, *_counts(kept), f"skipped: no {lacking[0]!r}" if lacking else ""))
    if min_periods is not None:
        kept &= kept.sum(axis=1, keepdims=True) >= min_periods
        rows.append((f"at least {min_periods} returns", *_counts(kept), ""))
    table = pd.DataFrame(rows, columns=["filter", "funds", "returns", "note"])
    for position, name in enumerate(("funds", "returns"), 1):
        table.insert(position, f"{name}_removed", -table[name].diff().fillna(0).astype(np.int64))
    if not kept.any():
        raise PanelError(
            f"no return is left after the filter {table['filter'][table['returns'] == 0].iloc[0]!r}"
        )
    if skipped:
        warn(
            f"filters were skipped, because the panel lacks {listing(map(repr, skipped), 10)}; "
            "set them to None if you mean that"
        )
    by_age = incubation and not isinstance(incubation, str) and "age" in panel
    if by_age and (undated := panel["age"].attrs.get("funds_of_unknown_age")):
        warn(
            f"the age of {counted(undated, 'fund')} counts from the panel's first period, for want of a "
            "'first_offer', so the incubation filter drops their first years however old they are"
        )
    earned = variable(panel, returns)
    return panel.assign({earned.name: earned.where(xr.DataArray(kept, dims=DIMENSIONS))}).isel(
        unit=kept.any(axis=1)
    ), table


def _counts(kept: Any) -> tuple[int, int]:
    return int(kept.any(axis=1).sum()), int(kept.sum())


def _matches(texts: Any, pattern: str, fill: bool = False) -> Any:
    try:
        expression = re.compile(pattern, re.IGNORECASE)
    except (re.error, RecursionError, OverflowError) as error:
        raise PanelError(f"{pattern[:200]!r} in passive_names is not a regular expression: {error}") from None
    texts = texts[:, :1] if texts.strides[1] == 0 else texts
    codes, labels = pd.factorize(texts.ravel())
    found = np.array([*(bool(expression.search(str(label))) for label in labels), np.nan])[codes].reshape(
        texts.shape
    )
    return (pd.DataFrame(found).ffill(axis=1).bfill(axis=1).to_numpy() if fill else found) == 1


def _never(name: str, flags: Any) -> Any:
    return ~is_set(flags[:, :1] if flags.strides[1] == 0 else flags, name).any(axis=1, keepdims=True)


def _large(size: Any, least: float, rule: str) -> Any:
    large = size >= least
    before = np.pad(large[:, :-1], ((0, 0), (1, 0)))
    return {"current": large, "lagged": before, "reached": np.logical_or.accumulate(before, axis=1)}[rule]


def _filters(
    panel: xr.Dataset,
    assets: str,
    objectives: str | Sequence[str] | None,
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
        pattern = f"^(?:{'|'.join(map(re.escape, prefixes))})"
        yield (
            f"objective {', '.join(prefixes)}",
            ("objective",),
            lambda codes: _matches(codes, pattern, fill=True),
        )
    if excluded_ioc is not None and len(excluded_ioc) and "ioc" in panel:
        yield (
            "investment objective code",
            ("ioc",),
            lambda codes: (
                ~_matches(codes, rf"^(?:{'|'.join(map(str, np.ravel(excluded_ioc)))})(?:\.0)?$", fill=True)
            ),
        )
    if min_equity is not None:
        yield (
            f"equity share at least {min_equity:g}%",
            ("equity_share",),
            lambda shares: ~(pd.DataFrame(shares).mean(axis=1).to_numpy()[:, None] < min_equity),
        )
    for flag in (
        [passive_flags]
        if isinstance(passive_flags, str)
        else (() if passive_flags is None else passive_flags)
    ):
        yield f"not flagged as {flag}", (flag,), partial(_never, flag)
    if passive_names is not None:
        yield "not passive by name", ("name",), lambda names: _never("name", _matches(names, passive_names))
    if isinstance(incubation, str):
        if variable(panel, incubation, numbers=False).dtype.kind != "M":
            raise PanelError(f"incubation={incubation!r} must be a variable of dates")
        yield f"after {incubation}", (incubation,), lambda dates: ~(panel["time"].to_numpy() < dates)
    elif incubation is not None:
        yield f"at least {incubation:g} years old", ("age",), lambda age: age >= incubation - 0.005
    if min_assets is not None:
        yield (
            f"{assets_rule} assets at least {min_assets:g}",
            (assets,),
            lambda size: _large(size, min_assets, assets_rule),
        )
