"""The tasks of `luck_test`: funds' t ratios on a block, and their quantiles in a batch of replicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskpanel.engine._across import Arrays
from daskpanel.engine._blocks import Block
from daskpanel.engine._cells import Ints
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.quantiles._bases import CACHED, Bases
from daskpanel.estimators.quantiles._first_steps import Resampling
from daskpanel.estimators.quantiles._second_steps import middle_ranks
from daskpanel.estimators.units._model import UnitModel
from daskpanel.kernels._luck import period_ratios, residual_ratios
from daskpanel.kernels._luck_signs import WORD, signed_ratios
from daskpanel.kernels._unit_fits import OK
from daskpanel.terms._sample import Sample

METHODS = ("wild", "fama-french", "kosowski")
_TABLED = 2500  # replicates whose sums stay in the cache
TIE = 1e-9  # t ratios this close are equal: with few periods, a replicate can be the sample itself


def _bases(model: UnitModel, sample: Sample) -> tuple[Ints, Bases]:
    """Each fund's status, and the bases of those that have a t ratio."""
    codes = model.whole_fit(sample)["status_code"].astype(np.int64)
    return codes, Bases.of(sample, [*model.labels[:-1], None, model.labels[-1]], codes == OK)


def estimate(model: UnitModel, block: Block) -> dict[str, Any]:
    sample = model.sample(block)
    audit, rows = model.audit(sample), sample.cells.by_unit
    codes, bases = _bases(model, sample)
    used, (length, lift) = codes == OK, bases.triangles[:, -2, -2:].T
    alphas, errors = np.full((2, len(used)), np.nan)
    alphas[used], errors[used] = (
        lift / length,
        np.sqrt(bases.squares / (rows[used] - len(model.labels))) / length,
    )
    by_fund = {"codes": codes, "rows": rows, "estimate": alphas, "std_error": errors}
    return {
        "by_fund": {name: [values] for name, values in by_fund.items()},
        "by_period": bases.cells.by_period,
        "lagged": bases.lagged_products(),
        "skewness": bases.skewness(),
        "audit": audit,
    }


def _sign_words(plan: Resampling, periods: int, replicates: range) -> Any:
    """By (word, replicate), with a bit set for each period whose sign is negative."""
    words = np.empty((-(-periods // WORD), len(replicates)), np.int32)
    for word, out in enumerate(words):
        signs = plan.signs(range(word * WORD, (word + 1) * WORD), replicates)
        out[:] = 2.0 ** np.arange(WORD) @ (signs < 0)
    return words


def lucky(model: UnitModel, method: str, plan: Resampling, replicates: range, block: Block) -> Arrays:
    """The t ratios without skill, by (replicate, fund)."""
    codes, bases = _bases(model, model.sample(block))
    out, periods = np.empty((len(replicates), len(bases.triangles))), model.evaluator.periods
    if method == "wild":
        lifts = bases.triangles[:, -2, -1].copy()
        for start in range(0, len(out), _TABLED):
            words = _sign_words(plan, periods, replicates[start : start + _TABLED])
            signed_ratios(bases.columns, lifts, *bases.rows, words, out[start : start + _TABLED])
        return (out,)
    for part, own in bases.cached_parts(replicates, out):
        if method == "fama-french":
            period_ratios(
                bases.columns, *bases.rows, plan.period_counts(periods, part), model.min_periods, own
            )
        else:
            keys = block.keys[codes == OK]
            residual_ratios(bases.columns, *bases.rows[1:], keys, np.uint64(plan.seed), part.start, own)
    return (out,)


def ordered_quantiles(ordered: Floats, levels: Floats) -> Floats:
    """By (replicate, level), from sorted (replicate, fund) values whose NaN come last."""
    counts = np.full(len(ordered), ordered.shape[1])
    if (short := np.isnan(ordered[:, -1])).any():
        counts[short] -= np.isnan(ordered[short]).sum(axis=1)
    ranks = middle_ranks(np.maximum(counts, 1)[:, None], levels)
    return np.mean([np.take_along_axis(ordered, each, axis=1) for each in ranks], axis=0)


@dataclass(frozen=True)
class Across:
    """`ratios` are the funds' actual t ratios."""

    ratios: Floats
    levels: Floats

    def finish(self, _: range, arrays: Arrays) -> tuple[Floats, Any]:
        """The quantiles; and for each fund the replicates that lie as far from zero, and those without a ratio."""
        quantiles, counts = [], np.zeros((2, len(self.ratios)), np.int32)
        step, reach = max(1, CACHED // (2 * len(self.ratios))), np.abs(self.ratios) - TIE
        for start in range(0, len(arrays[0]), step):
            part = np.concatenate([each[start : start + step] for each in arrays], axis=1)
            counts[0] += (np.abs(part) >= reach).sum(axis=0, dtype=np.int32)
            if np.isnan(part.min()):
                counts[1] += np.isnan(part).sum(axis=0, dtype=np.int32)
            part.sort(axis=1)
            quantiles.append(ordered_quantiles(part, self.levels))
        return np.concatenate(quantiles), counts
