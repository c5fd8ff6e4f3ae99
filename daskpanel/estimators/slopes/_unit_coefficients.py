"""Each unit's intercept and loadings, given the common slopes."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_COEFFICIENT_BYTES
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._cells import Cells
from daskpanel.engine._packed import Packed
from daskpanel.estimators._linear import Floats
from daskpanel.estimators._tiling import Tile
from daskpanel.estimators.slopes._finish import window_coordinates
from daskpanel.estimators.slopes._model import Model, Pass
from daskpanel.estimators.slopes._status import NOT_IDENTIFIED
from daskpanel.kernels._slopes import unit_loadings
from daskpanel.results._units import rows_table

_STATUSES = np.array(
    ["ok", "no rows", "too few periods", "collinear factors", "slopes not identified"], dtype=object
)


def check_room(model: Model) -> None:
    windows, blocks = model.whole.windows, model.blocks
    fits = (int(blocks.rows.sum()) + blocks.stretches * windows.width) // windows.step
    size = 8 * min(fits, model.panel.sizes["unit"] * windows.count) * (model.whole.factors + 3)
    if size > MOST_COEFFICIENT_BYTES:
        raise PanelError(
            f"the unit coefficients would take {size / 2**30:.1f} GiB of memory; give a larger step, "
            "or fewer periods"
        )


def fit_unit_coefficients(model: Model, fit: dict[str, Any]) -> pd.DataFrame:
    """For the whole sample every unit has rows in the table; for windows, those in which it has usable ones."""
    factors = model.whole.factors
    work = replace(model.whole, basis=fit["basis"] and fit["basis"].part(slice(factors)))
    packed = Packed.stacked(
        reduce_blocks("unit-coefficients", model.blocks, partial(_block_loadings, work, fit["slopes"]))
    )
    cells = packed.cells if model.window else Cells.full(*packed.cells.shape)
    found = packed.at(cells)
    if work.basis:
        found = found.copy()
        found[:, 1 : factors + 1] = found[:, 1 : factors + 1] @ work.basis.matrix.T
    rows, rank = np.nan_to_num(found[:, factors + 1]), found[:, factors + 2]
    # A regressor without a slope of its own would pass its effect to the intercepts or the loadings.
    unknown = np.isin(fit["status"], NOT_IDENTIFIED)[cells.time].any(axis=1)
    short = rows < max(work.min_periods, factors + 1)
    faults: list[Any] = [rows == 0, short, rank < factors, unknown]
    codes = np.select(faults, np.arange(1, len(_STATUSES)))
    labels = xr.Dataset(
        coords={
            "unit": model.panel["unit"].to_numpy(),
            "time": window_coordinates(model),
            "term": np.array(["intercept", *work.labels[:factors]], dtype=object),
        }
    )
    columns = {
        "estimate": np.where(codes[:, None] == 0, found[:, : factors + 1], np.nan),
        "status": _STATUSES[codes],
        "n_rows": rows.astype(np.int64),
    }
    return rows_table(labels, ("unit", "time", "term") if model.window else ("unit", "term"), cells, columns)


def _block_loadings(work: Pass, slopes: Floats, block: Block) -> list[Packed]:
    def fill(tile: Tile, number: int, out: Floats) -> None:
        unit_loadings(tile.values, number, tile.starts, tile.width, work.factors, slopes[tile.windows], out)

    tiling = work.tiling(work.sample(block))
    return [Packed(tiling.spells, tiling.by_spell(work.labels, [work.factors + 3], fill)[0])]
