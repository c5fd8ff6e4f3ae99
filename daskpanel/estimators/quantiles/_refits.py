"""The tasks of `coef_quantiles`: the first step on a block, and the second on a batch of replicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskpanel.engine._across import Arrays
from daskpanel.engine._blocks import Block
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.quantiles._first_steps import FirstStep, Fits, Ints, Resampling
from daskpanel.estimators.quantiles._noise import Probe, UnitNoise
from daskpanel.estimators.quantiles._second_steps import SecondStep, unit_picks
from daskpanel.kernels._unit_fits import OK
from daskpanel.terms._language import Term
from daskpanel.terms._sample import Sample

STATUSES = ("ok", "no rows", "too few periods", "not identified", "a characteristic is missing")


@dataclass(frozen=True)
class UnitWork:
    first: FirstStep
    characteristics: tuple[Term, ...]
    reach: int | None = None  # of the variances that debiasing needs

    def _fits(self, sample: Sample) -> tuple[Fits, Floats]:
        """A characteristic that varies over time is averaged over the unit's rows."""
        fits, cells = self.first.fits(sample), sample.cells
        means = np.full((cells.shape[0], len(self.characteristics)), np.nan)
        for j, term in enumerate(self.characteristics):
            values = sample.evaluator.at(term, sample.block, cells)
            known = np.isfinite(values)
            sums, counts = cells.reduced(np.add, np.stack([np.where(known, values, 0), known]))
            np.divide(sums, counts, out=means[:, j], where=counts > 0)
        fits.codes[(fits.codes == OK) & np.isnan(means).any(axis=1)] = len(STATUSES) - 1
        return fits, means

    def estimate(self, block: Block) -> dict[str, Any]:
        sample = self.first.model.sample(block)
        fits, means = self._fits(sample)
        used = fits.codes == OK
        by_unit = {"codes": fits.codes, "rows": sample.cells.by_unit, "keys": block.keys, "means": means}
        found = {
            "names": [fits.names],
            "estimates": [fits.estimates[used]] if used.any() else [],
            "errors": [] if fits.errors is None else [fits.errors[used]],
            "by_unit": {name: [values] for name, values in by_unit.items()},
            "by_period": sample.cells.of_units(used).by_period,
            "audit": self.first.model.audit(sample),
        }
        if self.reach is not None:
            found |= UnitNoise.of(self.first.model, sample, used).measures(self.reach)
        return found

    def _noise(self, block: Block) -> UnitNoise:
        sample = self.first.model.sample(block)
        return UnitNoise.of(self.first.model, sample, self._fits(sample)[0].codes == OK)

    def errors(self, plan: Resampling, replicates: range, block: Block) -> Arrays:
        """Draws of the errors of least squares, under signs that all units share."""
        return (self._noise(block).errors(plan, replicates),)

    def probed(self, plan: Resampling, probe: Probe, block: Block) -> dict[str, Floats]:
        return probe.sums(self._noise(block), plan, block)

    def refit(self, plan: Resampling, size: int, replicates: range, block: Block) -> Arrays:
        """The refits, and for each replicate how many were redrawn and how many kept the sample's estimate."""
        sample = self.first.model.sample(block)
        fits, _ = self._fits(sample)
        if not (fits.codes == OK).any():
            return np.empty((len(replicates), size, 0)), np.zeros((len(replicates), 2, 0), np.int64)
        refits, redrawn = self.first.refits(sample, fits, plan, replicates)
        singular = np.isnan(refits[:, :1])
        if singular.any():
            np.copyto(refits, fits.estimates[fits.codes == OK].T, where=singular)
        return refits, np.column_stack([redrawn, singular.sum(axis=(1, 2))])[..., None]


@dataclass(frozen=True)
class Across:
    """`order` sorts the used units by key, so that labels of another type draw the same units."""

    second: SecondStep
    order: Ints
    estimates: Floats
    designs: tuple[str, ...]
    seed: int

    def _ordered(self, refits: Floats) -> Floats:
        return refits if (np.diff(self.order) == 1).all() else refits[..., self.order]

    def draws(self, replicates: range, arrays: Arrays) -> tuple[Floats, Ints]:
        """By (design, tau, term, characteristic, replicate), with the counts of singular resamples."""
        refits = self._ordered(arrays[0])
        found = [
            self.second(
                refits,
                unit_picks(self.seed, len(self.order), replicates) if design == "stochastic" else None,
                self.estimates,
            )
            for design in self.designs
        ]
        return np.stack(found).transpose(0, 3, 2, 4, 1), arrays[1].sum(axis=(0, 2))

    def count_below(self, _: range, arrays: Arrays) -> Ints:
        """The refits at or below the estimate, by (term, tau)."""
        refits, fitted = self._ordered(arrays[0]), self.second.fitted(self.estimates)
        return np.array(
            [
                [np.count_nonzero(refits[:, term] <= limit) for limit in limits]
                for term, limits in enumerate(fitted)
            ]
        )
