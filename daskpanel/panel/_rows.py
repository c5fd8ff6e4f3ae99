"""Which cells of a panel are rows, and the variables that have been filled in beyond them."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import listing, warn
from daskpanel.engine._blocks import Block, Blocks
from daskpanel.engine._cells import Cells
from daskpanel.engine._chunks import Chunks
from daskpanel.engine._grids import contents, some_units
from daskpanel.engine._packed import Packed
from daskpanel.engine._scratch import Outcome, kept
from daskpanel.panel._checks import DIMENSIONS, checked
from daskpanel.panel._missing import is_missing

MADE = "@@"  # begins the name of a variable that is ours, not the user's
ROWS = f"{MADE}rows"  # the name of what `rows_variable` gives

_UNITS_SAMPLED, _WITNESSES = 200, 8


def grids(panel: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables over units and periods."""
    return {
        str(name): each.variable if each.dims == DIMENSIONS else each.variable.T
        for name, each in panel.data_vars.items()
        if set(each.dims) == set(DIMENSIONS) and not str(name).startswith(MADE)
    }


def _short_life(variable: xr.Variable) -> int | None:
    """A unit near which the variable lacks cells, if that can be told without reading it."""
    found = contents(variable)
    if isinstance(found, Chunks) and found.dtype.kind not in "biu":
        return int(np.diff(found.rows_before()).argmin()) if found.rows.sum() < variable.size else None
    lacking = (
        is_missing(found[:, [0, -1]]).any(axis=1) if isinstance(found, np.ndarray) else np.zeros(1, bool)
    )
    return int(lacking.argmax()) if lacking.any() else None


def any_ragged(panel: xr.Dataset, names: Collection[str]) -> bool:
    """Whether one of these variables is known to lack cells."""
    return any(_short_life(each) is not None for name, each in grids(panel).items() if name in names)


def padded(panel: xr.Dataset, names: Collection[str] | None = None) -> list[str]:
    """The variables that have values before units' births and after their deaths, as `panel.ret < 0` has.

    They are never missing, and in those cells they hold one value or are flags. A sample of units decides.
    """
    variables = grids(panel)
    numeric = [
        name for name in names or variables if name in variables and variables[name].dtype.kind in "biuf"
    ]
    suspects = [name for name in dict.fromkeys(numeric) if _short_life(variables[name]) is None]
    ragged = {
        name: _short_life(each) for name, each in variables.items() if suspects and each.dtype.kind == "f"
    }
    ragged = {name: unit for name, unit in ragged.items() if unit is not None}
    if not ragged:
        return []
    start = next(iter(ragged.values())) or 0
    sample = partial(some_units, start=start, stop=start + _UNITS_SAMPLED)
    rows = observed([sample(variables[name]) for name in list(ragged)[:_WITNESSES]])
    bounds, whole = np.unique(rows.stretch_bounds), Cells.full(*rows.shape)
    births, deaths = rows.starts[bounds[:-1]], (rows.starts + rows.lengths)[bounds[1:] - 1]
    lives = Cells(rows.shape, births, deaths - births)
    outside = Packed(lives, np.ones(len(lives), bool)).at(whole) == 0
    found = []
    for name in suspects if outside.sum() > 1 else ():
        own = sample(variables[name]).at(whole)
        if not is_missing(own).any() and (own.dtype.kind == "b" or own[outside].min() == own[outside].max()):
            found.append(name)
    return found


def warn_if_padded(panel: xr.Dataset, names: Collection[str] | None = None) -> list[str]:
    found = padded(panel, names) if names is None or names else []
    if found:
        warn(
            f"{listing(map(repr, found))} is never missing, even before a unit's first row and after its last, where "
            "the other variables all are. Those cells would pass for data. Write a condition as a term, "
            "such as 'lag(ret < 0)', or blank the variable with .where(panel['ret'].notnull())"
        )
    return found


def observed(variables: Collection[Packed]) -> Cells:
    """The cells where any of the variables holds something."""
    rows = Cells.full(0, 0)
    for i, variable in enumerate(variables):
        if not (i and (rows & variable.support).same(variable.support)):
            own = variable.support.where(variable.on(variable.support).known)
            rows = rows | own if i else own
    return rows


def row_sources(panel: xr.Dataset) -> Mapping[str, Any]:
    """The variables of a checked panel that say which cells are rows."""
    left_out = padded(panel)
    return {name: each for name, each in grids(panel).items() if name not in left_out}


def rows_variable(panel: xr.Dataset) -> xr.Variable:
    """1 in the panel's rows. Without any variable over both dimensions, all cells are rows."""
    panel = checked(panel.drop_vars([name for name in panel.data_vars if name not in grids(panel)]))
    sources, periods = row_sources(panel), panel.sizes["time"]
    blocks = Blocks(sources, np.arange(panel.sizes["unit"]), periods=0 if sources else periods)
    lazy = any(each.chunks for each in sources.values())
    return xr.Variable(
        DIMENSIONS, kept("rows", partial(blocks.tasks, "rows", partial(_ones, periods)), lazy)[0]["rows"]
    )


def _ones(periods: int, block: Block) -> Outcome:
    rows = observed(block.variables.values()) if block.variables else Cells.full(len(block.keys), periods)
    return {"rows": Packed(rows, np.ones(len(rows), np.float32))}, 0
