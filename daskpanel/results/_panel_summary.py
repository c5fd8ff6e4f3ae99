"""What a panel holds: its size, its calendar, and each variable's range."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import listing
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.panel._calendar import period_labels
from daskpanel.results._summary import Summary, Table


def summarise_panel(panel: xr.Dataset, title: str) -> Summary:
    """Reads every chunk of a stored panel, and so verifies it."""
    wide = {str(name): variable.data for name, variable in panel.data_vars.items() if variable.ndim == 2}
    found: dict[str, Any] = {"rows": 0, "variables": {}}
    if wide:
        found = reduce_blocks("describe", Blocks(wide, np.arange(panel.sizes["unit"])), _describe_block)
    rows = []
    for name, variable in panel.data_vars.items():
        counts, sums, lows, highs = np.array(
            found["variables"].get(name) or [_describe(variable.to_numpy())]
        ).T
        count = int(counts.sum())
        rows.append(
            {
                "variable": name,
                "over": ", ".join(map(str, variable.dims)),
                "type": {"O": "text", "M": "date"}.get(variable.dtype.kind, "number"),
                "values": count,
                "missing": (found["rows"] if name in wide else variable.size) - count,
                "mean": sum(sums.tolist()) / count if count else np.nan,
                "min": np.fmin.reduce(lows),
                "max": np.fmax.reduce(highs),
            }
        )
    facts = {}
    if "unit" in panel.dims:
        facts["Units"] = (
            f"{panel.sizes['unit']:,} ({listing(map(repr, panel['unit'].to_numpy()[:4].tolist()), 3)})"
        )
    if "time" in panel.dims:
        freq = panel["time"].attrs["freq"]
        first, last = period_labels(panel["time"].to_numpy()[[0, -1]], freq)
        facts["Periods"] = f"{panel.sizes['time']:,}, {freq}, {first} to {last}"
    if wide:
        facts["Rows"] = (
            f"{found['rows']:,}, "
            f"{found['rows'] / (panel.sizes['unit'] * panel.sizes['time']):.0%} of units x periods"
        )
    facts |= {str(name).replace("_", " ").capitalize(): str(value) for name, value in panel.attrs.items()}
    return Summary(title, facts, [Table(pd.DataFrame(rows))] if rows else [])


def _describe_block(block: Block) -> dict[str, Any]:
    present = np.any([pd.notna(values) for values in block.variables.values()], axis=0)
    return {
        "rows": int(present.sum()),
        "variables": {name: [_describe(values)] for name, values in block.variables.items()},
    }


def _describe(values: np.ndarray) -> tuple[float, float, float, float]:
    """Count, sum, least and greatest."""
    present = values[pd.notna(values)]
    if values.dtype.kind not in "biuf":
        return len(present), np.nan, np.nan, np.nan
    if len(present) == 0:
        return 0, 0.0, np.nan, np.nan
    with np.errstate(invalid="ignore"):
        return len(present), present.sum(dtype=np.float64), present.min(), present.max()
