"""Each unit's coefficients, in the sample and on resamples of its rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import PanelError, calling
from daskpanel.engine._random import row_picks, tally, uniforms, wild_weights
from daskpanel.estimators._linear import Flags, Floats
from daskpanel.estimators._quantile_regression import quantile_regression
from daskpanel.estimators.units._model import UnitModel
from daskpanel.kernels._lanes import LANES
from daskpanel.kernels._resampling import ATTEMPTS, resampled_fits
from daskpanel.kernels._unit_fits import COLLINEAR, EXACT, NO_ROWS, OK, SHORT
from daskpanel.terms._sample import Sample

Ints = NDArray[np.int64]
Function = Callable[[Floats, Floats], Any]

# Units' keys are not negative, so these streams are apart from theirs.
_PERIOD_STREAMS = -(1 << 40)


def _in_lanes(draw: Callable[[range], Floats], replicates: range) -> Floats:
    """From draws by (replicate, period) to (replicates / LANES, period, lane), with the last lanes filled up."""
    found = draw(range(replicates.start, replicates.start + -(-len(replicates) // LANES) * LANES))
    # A lane that straddles two cache lines takes twice as long to load.
    room = np.empty(found.size + LANES)
    lanes = room[-room.ctypes.data // 8 % LANES :][: found.size].reshape(-1, found.shape[1], LANES)
    lanes[:] = found.reshape(-1, LANES, found.shape[1]).swapaxes(1, 2)
    return lanes


@dataclass(frozen=True)
class Resampling:
    """How rows are drawn: by each unit alone, or in circular blocks of the periods in `span`, for all units."""

    seed: int
    block: int | None
    span: range

    @classmethod
    def over(cls, rows_by_period: NDArray[Any], seed: int, block: int | None) -> "Resampling":
        first, last = np.flatnonzero(rows_by_period)[[0, -1]].tolist()
        if block is not None and 2 * block > last + 1 - first:
            raise PanelError(
                f"block={block} is more than half of the {last + 1 - first} periods that have rows"
            )
        return cls(seed, block, range(first, last + 1))

    def period_counts(self, periods: int, replicates: range) -> Floats:
        """How often each period is drawn, by (replicates / LANES, period, lane)."""
        return _in_lanes(lambda padded: tally(self.period_picks(padded), periods), replicates)

    def signs(self, periods: range, replicates: range) -> Floats:
        """A random sign for each run of `block` periods, by (period, replicate)."""
        runs = (np.array(periods) - self.span.start) // (self.block or 1)
        return wild_weights("rademacher", self.seed, runs, replicates)

    def period_signs(self, periods: int, replicates: range) -> Floats:
        """The signs of all periods, by (replicates / LANES, period, lane)."""
        return _in_lanes(lambda padded: self.signs(range(periods), padded).T, replicates)

    def period_picks(self, replicates: range) -> Ints:
        """The periods drawn, by (replicate, draw)."""
        length, block = len(self.span), self.block or 1
        draws = uniforms(self.seed, _PERIOD_STREAMS - np.array(replicates), range(-(-length // block)))
        picks = ((draws * length).astype(np.intp)[..., None] + np.arange(block)) % length
        return self.span.start + picks.reshape(len(replicates), -1)[:, :length]


@dataclass(frozen=True)
class Fits:
    """By unit: (unit, coefficient) estimates, and the status code."""

    names: list[str]
    estimates: Floats
    codes: Ints
    errors: Floats | None = None  # of least squares


def _histories(model: UnitModel, sample: Sample, chosen: Flags) -> Iterator[tuple[int, Floats, Floats]]:
    for unit, (_, columns) in enumerate(sample.histories(model.labels)):
        if chosen[unit]:
            rows = columns.T.copy()
            yield unit, rows[:, :-1], rows[:, -1]


@dataclass(frozen=True)
class LeastSquares:
    model: UnitModel

    def fits(self, sample: Sample) -> Fits:
        found = self.model.whole_fit(sample)
        codes = np.where(found["status_code"] >= EXACT, OK, found["status_code"]).astype(np.int64)
        return Fits(self.model.names, found["estimate"], codes, found["std_error"])

    def refits(self, sample: Sample, fits: Fits, plan: Resampling, replicates: range) -> tuple[Floats, Ints]:
        """The (replicate, coefficient, used unit) refits, NaN where singular, and the redraws by replicate."""
        used, cells, periods = np.flatnonzero(fits.codes == OK), sample.cells, sample.cells.shape[1]
        out = np.empty((len(replicates), len(fits.names), len(used)))
        redrawn = np.zeros(len(replicates), np.int64)
        shared = plan.period_counts(periods, replicates) if plan.block else np.empty((0, periods, LANES))
        rows = sample.matrix(self.model.labels), cells.time, cells.bounds[used], cells.by_unit[used]
        resampled_fits(
            *rows, sample.block.keys[used], np.uint64(plan.seed), replicates.start, shared, out, redrawn
        )
        return out, redrawn


@dataclass(frozen=True)
class _UnitByUnit:
    model: UnitModel

    def _fit(self, x: Floats, y: Floats, picks: Ints, estimate: Floats) -> Floats:
        """A fit for each replicate's picks of rows. A pick of -1 is a period that the unit lacks."""
        raise NotImplementedError

    def refits(self, sample: Sample, fits: Fits, plan: Resampling, replicates: range) -> tuple[Floats, Ints]:
        """As for least squares, and on the same resamples."""
        used, numbers, cells = fits.codes == OK, np.array(replicates), sample.cells
        out = np.empty((len(replicates), fits.estimates.shape[1], int(used.sum())))
        redrawn = np.zeros(len(replicates), np.int64)
        shared = plan.period_picks(replicates) if plan.block else None
        for place, (unit, x, y) in enumerate(_histories(self.model, sample, used)):
            pending = np.arange(len(replicates))
            for attempt in range(ATTEMPTS if shared is None else 1):
                if shared is None:
                    picks = row_picks(plan.seed, sample.block.keys[unit], len(y), numbers[pending], attempt)
                else:
                    rows = np.full(cells.shape[1], -1)
                    rows[cells.time[cells.bounds[unit] : cells.bounds[unit + 1]]] = np.arange(len(y))
                    picks = rows[shared]
                redrawn[pending] += attempt == 1
                out[pending, :, place] = found = self._fit(x, y, picks, fits.estimates[unit])
                pending = pending[np.isnan(found).any(axis=1)]
                if len(pending) == 0:
                    break
        return out, redrawn


@dataclass(frozen=True)
class Quantile(_UnitByUnit):
    level: float

    def fits(self, sample: Sample) -> Fits:
        fits = LeastSquares(self.model).fits(sample)
        for unit, x, y in _histories(self.model, sample, fits.codes == OK):
            fits.estimates[unit] = self._fit(x, y, np.arange(len(y))[None], fits.estimates[unit])[0]
            fits.codes[unit] = COLLINEAR if np.isnan(fits.estimates[unit]).any() else OK
        return fits

    def _fit(self, x: Floats, y: Floats, picks: Ints, estimate: Floats) -> Floats:
        return quantile_regression(x, y[None], tally(picks, len(y)), self.level, estimate)


@dataclass(frozen=True)
class Custom(_UnitByUnit):
    function: Function

    def fits(self, sample: Sample) -> Fits:
        rows = sample.cells.by_unit
        codes = np.select([rows == 0, rows < self.model.min_periods], [NO_ROWS, SHORT], OK)
        fits = {unit: self._call(x, y) for unit, x, y in _histories(self.model, sample, codes == OK)}
        names = same_names([list(fit) for fit in fits.values()])
        estimates = np.full((len(codes), len(names)), np.nan)
        for unit, fit in fits.items():
            codes[unit] = OK if fit else COLLINEAR
            estimates[unit] = list(fit.values()) or np.nan
        return Fits(names, estimates, codes)

    def _call(self, x: Floats, y: Floats) -> dict[str, float]:
        """Empty if the function finds the rows singular, or gives something that is not finite."""
        try:
            with calling("first_step is called with a unit's y and x"):
                found = self.function(y, x)
        except np.linalg.LinAlgError:
            return {}
        named = isinstance(found, Mapping | pd.Series)
        try:
            values = np.array(list(dict(found).values()) if named else found, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or len(values) == 0 or found is None:
            raise PanelError(
                f"first_step must return a number, a vector or a dictionary of numbers, not {found!r}"
            )
        names = list(map(str, dict(found))) if named else self.model.names
        if len(names) != len(values):
            names = [f"value_{position}" for position in range(1, len(values) + 1)]
        return dict(zip(names, values.tolist(), strict=True)) if np.isfinite(values).all() else {}

    def _fit(self, x: Floats, y: Floats, picks: Ints, estimate: Floats) -> Floats:
        fits = np.full((len(picks), len(estimate)), np.nan)
        for fit, drawn in zip(fits, picks, strict=True):
            rows = drawn[drawn >= 0]
            found = self._call(x[rows], y[rows]) if len(rows) >= len(self.model.terms) else {}
            if len(found) not in (0, len(estimate)):
                raise PanelError(
                    f"first_step gave {len(estimate)} values for a sample and {len(found)} for a resample"
                )
            fit[:] = list(found.values()) or np.nan
        return fits


def same_names(lists: Sequence[list[str]]) -> list[str]:
    """The one list of coefficients among those that are not empty."""
    distinct = list(dict.fromkeys(tuple(names) for names in lists if names))
    if len(distinct) > 1:
        raise PanelError(
            f"first_step gave {list(distinct[0])} for one unit and {list(distinct[1])} for another"
        )
    return list(distinct[0]) if distinct else []


FirstStep = LeastSquares | Quantile | Custom
