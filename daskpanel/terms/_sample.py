"""The account of which rows a model can use, and why it cannot use the others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block
from daskpanel.kernels._series import count_coverage


def present_rows(block: Block, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The cells where any of the block's variables over both dimensions holds something."""
    present = np.zeros(shape, bool)
    for values in block.variables.values():
        if values.ndim == 2:
            present |= pd.notna(values) if values.dtype == object else values == values
    return present


def audit_rows(
    block: Block, terms: Mapping[str, NDArray[np.float64]]
) -> tuple[NDArray[np.bool_], dict[str, int]]:
    """The cells where all terms are finite, and the number of other rows by their first reason.

    A row is a cell where the model's variables hold anything. Cells that merely pad the grid, before a
    unit's birth or after its death, are not rows, and are not counted.
    """
    shape = next(iter(terms.values())).shape
    remaining = present_rows(block, shape)
    usable = np.ones(shape, bool)
    left_out = {}
    for label, values in terms.items():
        values = values[:1] if values.strides[0] == 0 else values
        finite = np.isfinite(values)
        missing = unusable = 0
        if not finite.all():
            dropped = remaining & ~finite
            unusable = int(np.count_nonzero(dropped))
            missing = int(np.count_nonzero(dropped & np.isnan(values)))
            remaining &= finite
            usable &= finite
        left_out[f"{label} is missing"] = missing
        left_out[f"{label} is not finite"] = unusable - missing
    return usable, left_out


def audit_windows(
    block: Block,
    terms: Mapping[str, NDArray[np.float64]],
    starts: NDArray[np.int64],
    width: int,
    min_periods: int,
) -> dict[str, Any]:
    """The rows and units that enter some window, and the other rows by their reason."""
    usable, left_out = audit_rows(block, terms)
    inside, used, units = count_coverage(usable, starts, width, min_periods)
    left_out["in no window"] = int(np.count_nonzero(usable)) - inside
    left_out[f"the unit has fewer than {min_periods} usable periods"] = inside - used
    return {"left_out": left_out, "rows": used, "units": units}
