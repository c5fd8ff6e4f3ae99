"""Each unit's intercept and loadings, given the common slopes."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.slopes._finish import NOT_IDENTIFIED, window_coordinates
from daskpanel.estimators.slopes._model import Model, Pass
from daskpanel.kernels._slopes import unit_loadings
from daskpanel.kernels._tiles import by_tile, by_unit

_MOST_BYTES = 2 << 30
_STATUSES = np.array(
    ["ok", "no rows", "too few periods", "collinear factors", "slopes not identified"], dtype=object
)


def check_room(model: Model) -> None:
    size = 8 * model.panel.sizes["unit"] * len(model.whole.all_starts) * (model.whole.factors + 3)
    if size > _MOST_BYTES:
        raise PanelError(
            f"the unit coefficients would take {size / 2**30:.1f} GiB of memory; give a larger step, "
            "or fewer periods"
        )


def fit_unit_coefficients(model: Model, fit: dict[str, Any]) -> xr.Dataset:
    work = model.whole
    factors = work.factors
    parts = reduce_blocks("unit-coefficients", model.blocks, partial(_block_loadings, work, fit["slopes"]))
    found = np.concatenate(parts, axis=2).transpose(2, 0, 1)
    rows, rank = found[..., factors + 1], found[..., factors + 2]
    # A regressor without a slope of its own would pass its effect to the intercepts or the loadings.
    unknown = np.isin(fit["status"], NOT_IDENTIFIED).any(axis=1).reshape(1, -1)
    short = rows < max(work.min_periods, factors + 1)
    faults: list[Any] = [rows == 0, short, rank < factors, unknown]
    codes = np.select(faults, np.arange(1, len(_STATUSES)))
    units = xr.Dataset(
        {
            "estimate": (
                ("unit", "time", "term"),
                np.where(codes[..., None] == 0, found[..., : factors + 1], np.nan),
            ),
            "status": (("unit", "time"), _STATUSES[codes]),
            "n_rows": (("unit", "time"), rows.astype(np.int64)),
        },
        {
            "unit": model.panel["unit"].to_numpy(),
            "time": window_coordinates(model),
            "term": np.array(["intercept", *work.labels[:factors]], dtype=object),
        },
    )
    return units if model.window else units.isel(time=0, drop=True)


def _block_loadings(work: Pass, slopes: Floats, block: Block) -> list[Floats]:
    out = by_tile(len(block.keys), len(slopes), work.factors + 3)
    for number, tile in work.tiles(work.columns(block)):
        unit_loadings(tile, number, work.starts, work.width, work.factors, slopes, out)
    return [by_unit(out, len(block.keys))]
