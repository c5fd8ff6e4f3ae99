"""Series that a long file repeats for every unit."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.terms._language import parse_term


def collapsed(panel: xr.Dataset, terms: Sequence[str]) -> xr.Dataset:
    """The panel, with each of the terms' variables over time alone if no two units differ on it."""
    known = [str(name) for name in panel.data_vars]
    names = {name for term in terms for name in parse_term(term, known).names}
    wide = {
        name: panel[name].transpose("unit", ...).data
        for name in sorted(names)
        if panel[name].ndim == 2 and panel[name].dtype.kind == "f"
    }
    if not wide:
        return panel
    found = reduce_blocks("repeated", Blocks(wide, np.arange(panel.sizes["unit"])), _extremes)
    ends = {name: _extremes_of(np.concatenate(parts)) for name, parts in found.items()}
    return panel.assign({name: ("time", low) for name, (low, high) in ends.items() if not (low < high).any()})


def _extremes_of(values: np.ndarray) -> np.ndarray:
    return np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])


def _extremes(block: Block) -> dict[str, list[np.ndarray]]:
    return {name: [_extremes_of(values)] for name, values in block.variables.items()}
