"""The estimates and draws of `coef_quantiles`, as published or debiased, once the units are fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskpanel.engine._across import Arrays, across_blocks
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._shared import Shared, map_tasks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.quantiles._cautions import Spread, autocorrelated, denoising_cautions
from daskpanel.estimators.quantiles._debias import Debiased
from daskpanel.estimators.quantiles._deconvolution import Denoised, denoise
from daskpanel.estimators.quantiles._first_steps import Ints, LeastSquares, Resampling, same_names
from daskpanel.estimators.quantiles._noise import Noise, Probe
from daskpanel.estimators.quantiles._refits import Across, UnitWork
from daskpanel.estimators.quantiles._second_steps import SecondStep


@dataclass(frozen=True)
class Drawn:
    """`singular` counts the resamples that were drawn again, and those that kept the unit's estimate."""

    estimates: Floats
    draws: Floats
    singular: list[int]
    cautions: list[str]


@dataclass(frozen=True)
class Bootstrap:
    """`order` sorts the used units by key. The methods take what `UnitWork.estimate` found."""

    blocks: Blocks
    work: UnitWork
    plan: Resampling
    second: SecondStep
    order: Ints
    designs: tuple[str, ...]
    reps: int

    def _run(
        self, step: Callable[[range, Block], Arrays], finish: Any, context: Any, floats: int
    ) -> list[Any]:
        """`floats` are those that a replicate needs for each unit."""
        size = 8 * floats * len(self.order)
        return across_blocks(
            "refits", self.blocks, step, finish, Shared(context), reps=self.reps, replicate_bytes=size
        )

    def published(self, found: Mapping[str, Any], centered: bool) -> Drawn:
        names, coefficients = same_names(found["names"]), np.concatenate(found["estimates"]).T
        estimates = self.second(coefficients[None, :, self.order])[0]
        across = Across(self.second, self.order, estimates, self.designs, self.plan.seed)
        run = partial(self._run, partial(self.work.refit, self.plan, len(names)), floats=len(names))
        if centered:
            shares = sum(run(Across.count_below, across)) / (self.reps * len(self.order))
            across = replace(across, second=replace(self.second, levels=np.clip(shares, 1e-9, 1 - 1e-9)))
        parts, singular = zip(*run(Across.draws, across), strict=True)
        draws = np.concatenate(parts, axis=-1)
        cautions = self._cautions(names, coefficients, found, draws) if found["errors"] else []
        return Drawn(estimates, draws, np.sum(singular, axis=0).tolist(), cautions)

    def _cautions(
        self, names: list[str], coefficients: Floats, found: Mapping[str, Any], draws: Floats
    ) -> list[str]:
        errors = np.nan_to_num(np.concatenate(found["errors"]).T)
        spread = Spread.of(names, coefficients[:, self.order], errors[:, self.order], self.second, draws)
        cautions = spread.biased(
            "Give debias=True, which takes the noise out."
            if isinstance(self.work.first, LeastSquares)
            else "Raise min_periods, or give debias=True with the least-squares first step."
        )
        if self.plan.block is None:
            probe = Probe.of(coefficients, errors, np.concatenate(found["by_unit"]["codes"]) == 0)
            sums = reduce_blocks("probes", self.blocks, partial(self.work.probed, self.plan), Shared(probe))
            cautions += spread.dependent(probe.excess(sums))
        return cautions

    def debiased(self, found: Mapping[str, Any]) -> Drawn:
        coefficients = np.concatenate(found["estimates"]).T[:, self.order]
        noise = Noise.of(found, self.order, self.plan.block or 1)
        terms = list(zip(coefficients, noise.own_variances, strict=True))
        fits = map_tasks("denoise", partial(_denoised, self.second.characteristics), terms)
        debiased = Debiased.of(fits, noise, self.second, self.order, self.designs, self.plan.seed)
        parts = self._run(partial(self.work.errors, self.plan), Debiased.draws, debiased, 6 * len(fits))
        cautions = [
            *denoising_cautions(same_names(found["names"]), fits),
            *autocorrelated(found["lagged"], self.plan.block, "so that debias=True misjudges the noise"),
        ]
        return Drawn(debiased.estimates, np.concatenate(parts, axis=-1), [0, 0], cautions)


def _denoised(characteristics: Floats, term: tuple[Floats, Floats]) -> Denoised:
    return denoise(*term, characteristics)
