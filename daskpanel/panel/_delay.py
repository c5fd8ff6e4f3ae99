"""Carrying reports of longer periods into a panel, from when they are known."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.engine._blocks import Block, Blocks
from daskpanel.engine._cells import Ints
from daskpanel.engine._packed import Packed
from daskpanel.engine._scratch import Outcome, kept
from daskpanel.panel._calendar import FREQUENCIES, period_numbers, period_starts
from daskpanel.panel._checks import DIMENSIONS
from daskpanel.panel._dates import parse_times
from daskpanel.panel._exact import with_room
from daskpanel.panel._rows import ROWS, rows_variable


def _dated(time: xr.DataArray, other: xr.DataArray) -> tuple[Any, str]:
    """Whole numbers beside dates are years."""
    if time.attrs["freq"] == "integer" != other.attrs["freq"]:
        return parse_times(pd.Index(time.to_numpy()), "time", "yearly").values, "yearly"
    return time.to_numpy(), time.attrs["freq"]


def latest_reports(time: xr.DataArray, reported: xr.DataArray, delay: int) -> Ints:
    """For each period, the place of the last reported one that had ended `delay` periods before it ends, or -1."""
    (ours, freq), (stamps, theirs) = _dated(time, reported), _dated(reported, time)
    if FREQUENCIES.index(theirs) > FREQUENCIES.index(freq) or theirs == "daily":
        raise PanelError(
            f"delay carries reports of longer periods into a panel, but the panel is {freq} and the other side "
            f"{theirs}; "
            + (
                "join without delay, and use lag()"
                if freq == theirs
                else "bring it to the panel's frequency first"
            )
        )
    following = period_numbers(ours, freq) - delay + 1
    if freq != theirs:
        earliest = period_numbers(stamps[:1], freq)[0] - 1  # a long delay must not leave the range of dates
        following = period_numbers(period_starts(np.maximum(following, earliest), freq), theirs)
    return pd.Index(period_numbers(stamps, theirs)).get_indexer(following - 1)


def carried(panel: xr.Dataset, other: xr.Dataset, sources: Ints) -> xr.Dataset:
    """`other` on the panel's calendar, with the period `sources[t]` at t. Its units are the panel's already.

    Reports by unit go only into the panel's rows, so that no fund lives on in them.
    """
    timed = {str(name): with_room(each) for name, each in other.data_vars.items() if "time" in each.dims}
    wide = {name: each.variable for name, each in timed.items() if each.ndim == 2}
    found = {
        name: each.variable[sources].where(xr.Variable("time", sources >= 0))
        for name, each in timed.items()
        if name not in wide
    }
    if wide:
        variables = wide | {ROWS: rows_variable(panel)}
        blocks = Blocks(variables, np.arange(panel.sizes["unit"]))
        lazy = any(each.chunks for each in variables.values())
        data = kept("carry", partial(blocks.tasks, "carry", partial(_in_rows, sources)), lazy)[0]
        found |= {name: xr.Variable(DIMENSIONS, data[name], each.attrs) for name, each in wide.items()}
    return xr.Dataset({name: found.get(str(name), each.variable) for name, each in other.data_vars.items()})


def _in_rows(sources: Ints, block: Block) -> Outcome:
    rows = block.variables[ROWS]
    cells, found = rows.cells.where(rows.known & rows.cells.spread(sources >= 0)), {}
    for name, report in block.variables.items():
        if name == ROWS:
            continue
        held, wanted = report.cells, cells.unit * report.shape[1] + cells.spread(sources)
        stretch = np.searchsorted(held.starts + held.lengths, wanted, "right")
        within = wanted - np.append(held.starts, np.iinfo(np.int64).max)[stretch]
        values = report.values[(held.offsets[stretch] + within)[within >= 0]]
        found[name] = Packed(cells.where(within >= 0), values, report.labels)
    return found, 0
