"""Noticing returns in decimals beside factors in percent, or the reverse. Nothing is ever rescaled."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._cells import Cells

FACTOR_NAME = re.compile(r"mkt[-_]?(?:rf)?|market|smb|hml|rmw|cma|umd|mom|liq_traded", re.IGNORECASE)
# Percent is 100 times decimal. Real returns and factors in one unit differ by far less than this.
_SUSPECT_RATIO = 20.0
_PERIODS_SAMPLED = 60


def log_magnitude(values: NDArray[np.float64], cells: Cells | None = None) -> NDArray[np.float64]:
    """The sum of log |value| and its count, over a sample of periods. These add over blocks.

    The values are by row of `cells`, or have periods on their last axis.
    """
    step = -(-(values.shape[-1] if cells is None else cells.shape[1]) // _PERIODS_SAMPLED)
    sample = values[..., ::step] if cells is None else values[cells.every(step)]
    sizes = np.abs(sample[np.isfinite(sample) & (sample != 0)])
    return np.array([np.log(sizes).sum(), len(sizes)])


def unit_mismatch(
    name: str,
    returns: NDArray[np.float64],
    factors: Mapping[str, NDArray[np.float64]],
    bounds: tuple[float, float] = (1 / _SUSPECT_RATIO, _SUSPECT_RATIO),
) -> str | None:
    """A warning's text, if the returns are far smaller, or far larger, than every factor."""
    typical = {factor: np.exp(total / count) for factor, (total, count) in factors.items() if count > 0}
    if returns[1] == 0 or not typical:
        return None
    size = np.exp(returns[0] / returns[1])
    nearest = min(typical, key=lambda factor: abs(np.log(typical[factor] / size)))
    if bounds[0] < typical[nearest] / size < bounds[1]:
        return None
    return (
        f"{name!r} is typically {size:.2g} in size but {nearest!r} is {typical[nearest]:.2g}: one may be in "
        "percent and the other in decimals. Nothing was rescaled; if so, multiply the decimal one by 100"
    )
