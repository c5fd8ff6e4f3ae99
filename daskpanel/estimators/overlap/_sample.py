"""A block's least-squares fits, and their overlap with the auxiliary series."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.overlap._curves import Curve, Linear
from daskpanel.estimators.overlap._outcomes import Outcomes
from daskpanel.estimators.overlap._regression import Ints, Regression
from daskpanel.estimators.overlap._replicates import Group, MomentRefits, RowRefits
from daskpanel.estimators.units._model import UnitModel
from daskpanel.terms._sample import Sample

NO_GAIN = (
    "least squares: no overlap",
    "least squares: the overlap is too short",
    "least squares: too little outside the overlap",
    "least squares: nothing outside the overlap",
)


@dataclass(frozen=True)
class Work:
    """`keys` are the periods' keys to the random streams."""

    model: UnitModel
    curve: Curve
    order: int
    least: int
    auxiliaries: Sequence[Regression]
    outcomes: Outcomes
    keys: NDArray[np.int64]
    seed: int
    bootstrap: bool

    def _fit(self, periods: Ints, values: Floats) -> tuple[Regression, str]:
        fit = Regression.of(self.curve, periods, values, self.order)
        if len(fit.periods) < self.least:
            return fit, "too few periods" if len(fit.y) else "no rows"
        return fit.fitted()

    def __call__(self, block: Block) -> tuple[dict[str, Any], MomentRefits | RowRefits | None]:
        sample = self.model.sample(block)
        fits, statuses = zip(*starmap(self._fit, sample.histories(self.model.labels)), strict=True)
        status = np.array(statuses, dtype=object)
        sound, overlaps = status == "ok", []
        for other in self.auxiliaries:
            places = np.full(len(self.keys), -1)
            places[other.periods] = np.arange(len(other.periods))
            overlaps.append([rows[rows >= 0] for rows in (places[fit.periods] for fit in fits)])
        inside = np.column_stack([[len(rows) for rows in each] for each in overlaps])
        outside = np.array([len(other.periods) for other in self.auxiliaries]) - inside
        # With no more rows than scores on either side, h would fit noise exactly.
        few = sum(other.size for other in self.auxiliaries) + 1
        reasons = np.select([inside == 0, outside == 0, inside <= few, outside <= few], [0, 3, 1, 2], -1)
        idle = sound & (reasons >= 0).all(axis=1)
        status[idle] = np.array(NO_GAIN, dtype=object)[reasons[idle].max(axis=1)]
        by_unit = {
            "status": status,
            "sound": sound,
            "n_rows": np.array([len(fit.periods) for fit in fits]),
            "overlap": inside,
            "outside": outside,
            "helps": (reasons < 0) & sound[:, None],
        }
        fitted: dict[str, Floats] = {}
        refits = None
        if sound.any():
            overlaps = [
                [each[unit] if reasons[unit, j] < 0 else each[unit][:0] for unit in np.flatnonzero(sound)]
                for j, each in enumerate(overlaps)
            ]
            fitted, refits = self._prepare([fits[unit] for unit in np.flatnonzero(sound)], overlaps, sample)
        totals = {
            "by_unit": {name: [values] for name, values in by_unit.items()},
            "fitted": [fitted] if fitted else [],
            "audit": self.model.audit(sample),
        }
        return totals, refits

    def _prepare(
        self, fits: list[Regression], overlaps: list[list[Ints]], rows: Sample
    ) -> tuple[dict[str, Floats], MomentRefits | RowRefits | None]:
        sample = [
            self.outcomes(np.column_stack([fit.curve.reporting @ fit.parameters[: fit.size] for fit in fits]))
        ]
        gross = []
        for other, inside in zip(self.auxiliaries, overlaps, strict=True):
            scores, counts = (
                other.sample_scores[: other.size],
                np.array([max(len(each), 1) for each in inside]),
            )
            both = np.vstack([scores, scores**2])
            sums = np.column_stack([both.take(each, axis=1).sum(axis=1) for each in inside])
            sample.append(sums[: other.size] / counts)
            gross.append(sums[other.size :] / counts**2)
        group = Group(fits, self.auxiliaries, overlaps, self.outcomes, np.concatenate(sample))
        fitted = {
            "sample": group.sample.T,
            "gross": np.concatenate(gross).T,
            "phi": np.stack([fit.parameters[fit.size :] for fit in fits]),
        }
        if not self.bootstrap:
            return fitted | {"moments": group.limit(len(self.keys))}, None
        if isinstance(self.curve, Linear) and all(
            isinstance(other.curve, Linear) for other in self.auxiliaries
        ):
            shared, series = (
                ~np.isnan(self.curve.centre),
                np.full((len(self.curve.centre), len(self.keys)), np.nan),
            )
            for j in np.flatnonzero(shared):
                series[j] = rows.evaluator.narrow(self.model.terms[j], rows.block)
            return fitted, MomentRefits(group, series, shared)
        return fitted, RowRefits(group)

    def weigh(self, refits: MomentRefits | RowRefits | None, _: NDArray[np.int64], replicates: range) -> Any:
        return [] if refits is None else [refits.sums(self.seed, self.keys, replicates)]


def joined(_: Any, sums: Any) -> Floats:
    """One batch's sums for all fitted units, with the batch on the last axis."""
    return np.concatenate(sums)[..., None] if sums else np.empty((0, 1))
