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
        name: panel[name].transpose("unit", ...)
        for name in sorted(names)
        if panel[name].ndim == 2 and panel[name].dtype.kind == "f"
    }
    if not wide:
        return panel
    found = reduce_blocks("repeated", Blocks(wide, np.arange(panel.sizes["unit"])), _extremes)
    ends = {
        name: (np.fmin.reduce(np.concatenate(parts)), np.fmax.reduce(np.concatenate(parts)))
        for name, parts in found.items()
    }
    return panel.assign({name: ("time", low) for name, (low, high) in ends.items() if not (low < high).any()})


def _extremes(block: Block) -> dict[str, list[np.ndarray]]:
    found = {}
    for name, variable in block.variables.items():
        found[name] = [np.full((2, variable.shape[1]), np.nan)]
        for extreme, out in zip((np.fmin, np.fmax), found[name][0], strict=True):
            extreme.at(out, variable.cells.time, variable.values)
    return found
