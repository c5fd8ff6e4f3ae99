"""Least-squares cross-validation of both bandwidths."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import comb

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskpanel.engine._random import uniforms
from daskpanel.engine._shared import map_tasks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._cells import Cells
from daskpanel.estimators.local._data import Data
from daskpanel.estimators.local._index import Index
from daskpanel.estimators.local._smoother import task_ranges
from daskpanel.kernels._lanes import STRIP
from daskpanel.kernels._local_grid import grid_errors

_GRID_POINTS = 12
_FIRST_REACH = 2048
GROWTH = 3
FINE_ENOUGH = 1.12  # between neighbouring counts
_FLAT = 1.005
_WORTH_A_PASS = 1.001


def coefficient_count(dimensions: int, degree: int) -> int:
    return comb(dimensions + degree, degree)


def first_top(least: int, most: int) -> int:
    """Where the first grid ends."""
    return min(most, max(_FIRST_REACH, GROWTH * least))


def default_smoothings(cells: Cells) -> Floats:
    """From ignoring the covariates to fitting cells apart, with a mismatch's weight falling geometrically."""
    if cells.least_smoothing == 1:
        return np.ones(1)
    ratios = np.append(np.geomspace(1, 0.002, 2 * STRIP - 1), 0)
    return 1 / (1 + ratios * (1 / cells.least_smoothing - 1))


@dataclass(frozen=True)
class Criterion:
    """The mean squared error of predicting the rows at `positions`, each without its own group."""

    data: Data
    degree: int
    smoothings: Floats
    positions: NDArray[np.int64] | None  # None for all

    def __len__(self) -> int:
        return len(self.data.rows if self.positions is None else self.positions)

    def on(self, neighbors: Sequence[int] | NDArray[np.int64]) -> xr.Dataset:
        """The criterion, and the share of fits that fell back, over `neighbors` and `smoothing`."""
        ranks = np.unique(np.asarray(neighbors, np.int64))
        return self.surface(ranks, self.sums(ranks, 1)[0] / len(self))

    def sums(self, ranks: NDArray[np.int64], batches: int) -> Floats:
        """The squared errors and the fallbacks, by (random batch of rows, rank, those two, smoothing)."""
        parts = task_ranges(len(self), int(ranks[-1]) * (2 if self.degree < 2 else 8))
        items = parts if self.positions is None else [self.positions[part] for part in parts]
        step = partial(_errors, self.data.cells, self.degree, ranks, self.smoothings, batches)
        return np.asarray(sum(map_tasks("cross-validation", step, items, self.data.index)))

    def surface(self, ranks: NDArray[np.int64], means: Floats) -> xr.Dataset:
        grid = ("neighbors", "smoothing")
        return xr.Dataset(
            {"criterion": (grid, means[:, 0]), "fallback_share": (grid, means[:, 1])},
            {"neighbors": ranks, "smoothing": self.smoothings},
        )

    def best(self, surface: xr.Dataset) -> tuple[int, float]:
        """The bandwidths at the minimum. Among values that differ only by rounding, the smoothest."""
        values = surface["criterion"].to_numpy()
        rounding = 1e-20 * self.data.index.facts[0]["variance"]
        rows, columns = np.nonzero(values <= values.min() * (1 + 1e-11) + rounding)
        return int(surface["neighbors"][rows[-1]]), float(surface["smoothing"][columns[rows == rows[-1]][0]])

    def search(self, least: int, most: int, guess: int | None = None) -> xr.Dataset:
        """Widen the grid until the minimum lies well inside it or `most` is reached, then look closer.

        A pass costs in proportion to its largest count, however many smaller ones it has. With a `guess`, the
        first grid is fine around it and ends a little above it, which usually makes it the only one.
        """
        top = first_top(least, most) if guess is None else min(most, round(1.5 * guess))
        bottom = max(top // GROWTH, least)
        surface = self.on(
            _geometric(least, top)
            if guess is None
            else np.append(_geometric(least, bottom), _geometric(bottom, top))
        )
        while top < most and (
            self.best(surface)[0] * 1.5 > top if guess is None else _still_falling(surface)
        ):
            bottom, top = top, min(most, GROWTH * top)
            surface = self._extended(surface, _geometric(bottom, top))
        counts = surface["neighbors"].to_numpy()
        at = int(np.searchsorted(counts, self.best(surface)[0]))
        below, above = counts[max(at - 1, 0)], counts[min(at + 1, len(counts) - 1)]
        if max(counts[at] / below, above / counts[at]) > FINE_ENOUGH:
            surface = self._extended(surface, _geometric(below, above))
        return surface

    def _extended(self, surface: xr.Dataset, counts: NDArray[np.int64]) -> xr.Dataset:
        new = np.setdiff1d(counts, surface["neighbors"])
        return xr.concat([surface, self.on(new)], "neighbors").sortby("neighbors") if len(new) else surface


def _still_falling(surface: xr.Dataset) -> bool:
    """Whether the last third of the counts gains enough to be worth another pass over a large panel."""
    curve = surface["criterion"].min("smoothing")
    earlier = curve.sel(neighbors=slice(int(curve["neighbors"][-1]) / 1.5)).min()
    return bool(curve[-1] == curve.min() and earlier > _WORTH_A_PASS * curve[-1])


def bound_notice(surface: xr.Dataset, neighbors: int, at_limit: bool) -> str | None:
    """Say so if the minimum is at an end of the counts tried, or no better than the largest possible."""
    curve = surface["criterion"].min("smoothing").to_numpy()
    counts = surface["neighbors"].to_numpy()
    if len(counts) == 1:
        return None
    if neighbors == counts[-1] and not at_limit:
        return f"Cross-validation is at the largest count tried, {neighbors:,} neighbours; see how flat its curve is."
    if neighbors == counts[-1] or (at_limit and curve[-1] <= _FLAT * curve.min()):
        return (
            f"Cross-validation is at, or no better than, its upper bound of {counts[-1]:,} neighbours: "
            "a global polynomial may fit as well."
        )
    if neighbors == counts[0]:
        return (
            f"Cross-validation is at its lower bound of {counts[0]:,} neighbours: "
            "there may be little noise, or repeated rows."
        )
    return None


def _geometric(low: int, high: int) -> NDArray[np.int64]:
    return np.unique(np.rint(np.geomspace(low, high, _GRID_POINTS)).astype(np.int64))


def _errors(
    cells: Cells,
    degree: int,
    ranks: NDArray[np.int64],
    smoothings: Floats,
    batches: int,
    part: slice | NDArray[np.int64],
    index: Index,
) -> Floats:
    positions = np.arange(part.start, part.stop) if isinstance(part, slice) else part
    width = 1 if len(smoothings) == 1 else STRIP
    padded = np.resize(smoothings, -(-len(smoothings) // width) * width)
    rows, classes, weights = cells.classes(cells.codes[index.cells[positions]], padded)
    lanes = len(ranks) * len(padded)
    errors = np.zeros((batches, -(-lanes // STRIP), 2, STRIP))
    grid_errors(
        index.arrays,
        index.cells,
        index.queries(positions, hold_out=True),
        index.y[positions],
        (batches * uniforms(0, index.keys[positions], range(1, 2))[:, 0]).astype(np.int64),
        rows,
        classes,
        np.ascontiguousarray(weights.reshape(len(weights), -1, width).swapaxes(0, 1)),
        ranks,
        degree,
        errors,
    )
    found = errors.swapaxes(1, 2).reshape(batches, 2, -1)[..., :lanes].reshape(batches, 2, len(ranks), -1)
    return found.swapaxes(1, 2)[..., : len(smoothings)]
