"""Funds' histories in blocks, and what the tools do along their rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel.engine._arrays import lazy_blocks
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._cells import Cells, Ints
from daskpanel.engine._packed import BRIDGED, Packed, coded
from daskpanel.engine._scratch import Outcome, kept
from daskpanel.engine._shuffle import compact
from daskpanel.engine._sizing import Sizing
from daskpanel.estimators._linear import Flags
from daskpanel.panel._checks import DIMENSIONS
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term

# The tools make a dozen arrays or more by row, however few variables they read.
SIZING = Sizing(row_bytes=64)


def any_lazy(variables: Mapping[Any, xr.DataArray]) -> bool:
    return any(each.ndim > 1 and each.chunks for each in variables.values())


class Histories:
    """Variables in blocks. A block has those over periods as `Packed`, and the others by unit.

    Without `units`, series over time alone are one unit's history, and so are the results.
    """

    def __init__(
        self,
        variables: Mapping[str, xr.DataArray],
        units: int | None = None,
        shared: Mapping[str, Any] | None = None,
    ) -> None:
        units = next((each.sizes["unit"] for each in variables.values() if "unit" in each.dims), units)
        self._series, self.lazy, count = units is None, any_lazy(variables), units or 1
        wide = {
            name: each if "unit" in each.dims else np.broadcast_to(each.to_numpy(), (count, *each.shape))
            for name, each in variables.items()
        }
        self.blocks = Blocks(wide, np.arange(count), shared).sized(SIZING)

    def kept(self, name: str, step: Callable[[Block], Outcome]) -> tuple[dict[str, Any], Any]:
        """For a step that is not worth repeating whenever its variables are read."""
        return kept(name, partial(self.blocks.tasks, name, step), self.lazy)

    def mapped(self, name: str, step: Callable[[Block], Packed], periods: int, dtype: Any) -> xr.Variable:
        """The variable that holds `step(block)`. It is in memory if the histories are."""
        if self.lazy:
            return xr.Variable(DIMENSIONS, lazy_blocks(name, self.blocks, step, periods, dtype))
        found = xr.Variable(DIMENSIONS, self.kept(name, partial(_alone, step))[0]["values"])
        return xr.Variable("time", found.to_numpy()[0]) if self._series else found


def _alone(step: Callable[[Block], Packed], block: Block) -> Outcome:
    return {"values": step(block)}, 0


def distinct(variable: xr.DataArray) -> pd.Index:
    """The values that a variable takes, but for missing ones."""
    if variable.ndim < 2:
        return pd.Index(coded(variable.to_numpy())[1])
    found = reduce_blocks("labels", Histories({"values": variable}).blocks, _distinct)
    return pd.Index(pd.unique(np.concatenate(found)))


def _distinct(block: Block) -> list[Any]:
    return [labelled(whole(block.variables["values"]))[1]]


def whole(variable: Packed) -> Packed:
    """With a row wherever it has a value, which for integers and flags is everywhere."""
    return variable.on(variable.support)


def floating(dtype: Any) -> np.dtype[Any]:
    """The type in which xarray would hold such numbers beside missing ones."""
    dtype = getattr(dtype, "numpy_dtype", dtype)  # pandas' own types
    return dtype if dtype.kind == "f" else np.result_type(dtype, np.float32)


def numbers(variable: Packed) -> Packed:
    variable = whole(variable)
    values = variable.decoded(variable.values)
    return Packed(
        variable.cells,
        values.astype(floating(values.dtype) if variable.labels is None else float, copy=False),
    )


def labelled(variable: Packed) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """By row, positions in the list of the values that occur; -1 where missing."""
    variable = compact(variable)
    return coded(variable.values) if variable.labels is None else (variable.values, variable.labels)


def on_rows(variable: Any, cells: Cells) -> Packed:
    """A block's variable with all its rows. One that is by unit is repeated over the cells."""
    if isinstance(variable, Packed):
        return whole(variable)
    values, labels = coded(variable) if variable.dtype.kind in "OUT" else (variable, None)
    return Packed(cells, values.repeat(cells.by_unit), labels)


def trimmed(variable: Packed) -> Packed:
    """Without its stretches of missing values."""
    return variable.on(variable.cells.where(variable.known, BRIDGED))


def only(variable: Packed, flags: Flags) -> Packed:
    return replace(variable, cells=variable.cells.where(flags), values=variable.values[flags])


def usable(evaluator: Evaluator, terms: Sequence[Term], block: Block) -> Packed:
    """The first term, where all of them are finite and any `where` holds."""
    cells = evaluator.frame(block, terms)
    values = [evaluator.at(term, block, cells) for term in terms]
    if evaluator.where:
        flags = evaluator.at(evaluator.where.term, block, cells)
        values.append(np.where(flags != 0, flags, np.nan))
    return only(Packed(cells, values[0]), np.logical_and.reduce([np.isfinite(each) for each in values]))


def lifetime(seen: Cells) -> Cells:
    """From each unit's first cell to its last."""
    bounds = np.unique(seen.stretch_bounds)
    starts = seen.starts[bounds[:-1]]
    return Cells(seen.shape, starts, (seen.starts + seen.lengths)[bounds[1:] - 1] - starts)


def grouped(shape: tuple[int, int], targets: Ints) -> tuple[Cells, Ints]:
    """From the cell that each row goes to, in rising order: those cells, and the first row of each."""
    starts = np.flatnonzero(np.diff(targets, prepend=-1))
    return Cells.listed(shape, targets[starts]), starts


def latest(cells: Cells, values: NDArray[Any], known: Flags, missing: Any = np.nan) -> NDArray[Any]:
    """By row, the unit's last known value up to it."""
    rows = np.maximum.accumulate(np.where(known, np.arange(len(cells)), -1))
    return np.where(rows >= cells.bounds[:-1].repeat(cells.by_unit), values[rows], missing)


def first(cells: Cells, values: NDArray[Any], known: Flags, missing: Any = np.nan) -> NDArray[Any]:
    """By unit, its first known value."""
    rows = cells.reduced(np.minimum, np.where(known, np.arange(len(cells)), len(cells)), len(cells))
    return np.append(values, np.array(missing, values.dtype))[rows]


def nearest(cells: Cells, values: NDArray[Any]) -> NDArray[Any]:
    """By row, the unit's last value that is not NaN, or before any its first."""
    known = ~np.isnan(values)
    return latest(cells, values, known, first(cells, values, known).repeat(cells.by_unit))
