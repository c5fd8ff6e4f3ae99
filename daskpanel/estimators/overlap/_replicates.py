"""The random-weight bootstrap of a block's units, and its first-order limit.

Each gives the moments of (outcomes, Delta) around their sample values. Delta is each auxiliary series' mean
score over the periods that it shares with the unit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._random import uniforms
from daskpanel.engine._resources import cut
from daskpanel.estimators._linear import Flags, Floats
from daskpanel.estimators.overlap._moment_refits import CrossProducts, features, mean_scores, refit
from daskpanel.estimators.overlap._outcomes import Outcomes
from daskpanel.estimators.overlap._regression import Ints, Regression
from daskpanel.kernels._lanes import LANES
from daskpanel.kernels._tiles import aligned_lanes

# Numbers in the sums of one round of replicates, and in the arrays that are solved at once, in the cache.
_ROUND, _SOLVED_AT_ONCE = 2_000_000, 100_000


def period_weights(seed: int, keys: NDArray[np.int64], replicates: range) -> Floats:
    """Standard exponential, by (period, replicate). A period's key is its number in the calendar."""
    draws = uniforms(seed, keys, replicates)
    return np.negative(np.log(draws, out=draws), out=draws)


@dataclass(frozen=True)
class Group:
    """The fitted units of a block. `overlaps[j][unit]` are the rows of auxiliary j that the unit shares, and
    none where j cannot help.

    `sample` is (outcome and Delta, unit).
    """

    fits: Sequence[Regression]
    auxiliaries: Sequence[Regression]
    overlaps: Sequence[Sequence[Ints]]
    outcomes: Outcomes
    sample: Floats

    def limit(self, periods: int) -> Floats:
        """Sums of products of the derivatives in each period's weight, by (unit, statistic, statistic).

        Outside a unit's periods they come only through the auxiliaries' fits, whose products are summed once.
        """
        count, size = len(self.outcomes.names), len(self.sample)
        edges = np.cumsum([0, *(len(other.parameters) for other in self.auxiliaries)])
        theirs = np.zeros((edges[-1], periods))
        for other, low in zip(self.auxiliaries, edges, strict=False):
            theirs[low : low + len(other.parameters), other.periods] = other.influence
        everywhere, moments = theirs @ theirs.T, np.empty((len(self.fits), size, size))
        for unit, fit in enumerate(self.fits):
            influence, through = np.zeros((size, len(fit.periods))), np.zeros((size, len(theirs)))
            reporting, at = fit.curve.reporting, count
            influence[:count] = self.outcomes.influence(
                reporting @ fit.parameters[: fit.size], reporting @ fit.influence[: fit.size]
            )
            for other, overlaps, low in zip(self.auxiliaries, self.overlaps, edges, strict=False):
                rows, part = overlaps[unit], slice(at, at + other.size)
                if len(rows):
                    direct = other.sample_scores[: other.size, rows] - self.sample[part, unit, None]
                    influence[part, np.searchsorted(fit.periods, other.periods[rows])] = direct / len(rows)
                    curvature = other.curvature[: other.size].take(rows, axis=2)
                    through[part, low : low + len(other.parameters)] = -curvature.mean(axis=2)
                at += other.size
            inside = theirs[:, fit.periods]
            influence += through @ inside
            moments[unit] = influence @ influence.T + through @ (everywhere - inside @ inside.T) @ through.T
        return moments

    def products(self, units: slice, draws: Floats) -> Floats:
        """From (statistic, unit, replicate) draws, the deviations' products, with a last row and column for the
        constant 1. A replicate whose refit failed adds nothing."""
        deviations = np.ones((draws.shape[1], len(draws) + 1, draws.shape[2]))
        np.subtract(draws.swapaxes(0, 1), self.sample.T[units, :, None], out=deviations[:, :-1])
        found = deviations @ deviations.swapaxes(1, 2)
        if np.isfinite(found).all():
            return found
        # A transform that is undefined spoils only its own entries.
        judged = np.delete(deviations, slice(len(self.outcomes.parameters), len(self.outcomes.names)), axis=1)
        deviations = np.where(np.isfinite(judged).all(axis=1, keepdims=True), deviations, 0.0)
        return deviations @ deviations.swapaxes(1, 2)


@dataclass(frozen=True)
class RowRefits:
    """Any model, refitted on its rows."""

    group: Group

    def sums(self, seed: int, keys: NDArray[np.int64], replicates: range) -> Floats:
        rounds = cut(replicates, -(-len(replicates) * len(keys) // _SOLVED_AT_ONCE))
        return np.sum([list(self._round(period_weights(seed, keys, part).T)) for part in rounds], axis=0)

    def _round(self, weights: Floats) -> Iterator[Floats]:
        group, weighted = self.group, []
        for other in group.auxiliaries:
            own = weights[:, other.periods]
            weighted.append((own, other.scores(other.refit(own))[:, : other.size] * own[:, None]))
        for unit, fit in enumerate(group.fits):
            draws = [group.outcomes(fit.curve.reporting @ fit.refit(weights[:, fit.periods]).T[: fit.size])]
            for (own, scores), overlaps in zip(weighted, group.overlaps, strict=True):
                rows = overlaps[unit]
                draws.append(
                    scores[..., rows].sum(axis=2).T / (own[:, rows].sum(axis=1) if len(rows) else 1.0)
                )
            yield group.products(slice(unit, unit + 1), np.concatenate(draws)[:, None])[0]


class MomentRefits:
    """Linear models, refitted from cross-products. `series` has x by period, NaN where a term spans units."""

    def __init__(self, group: Group, series: Floats, shared: Flags) -> None:
        fits, periods = group.fits, series.shape[1]
        self._reporting = np.stack([fit.curve.reporting for fit in fits])
        self._parameters = np.stack([fit.parameters for fit in fits], axis=1)[..., None]
        columns = np.vstack([np.ones(periods), series + self._reporting[0, 0, 1:, None], np.zeros(periods)])
        self._sums = [
            CrossProducts.of(
                columns,
                np.array([True, *shared, False]),
                len(fits[0].lagged) - 1,
                [fit.periods for fit in fits],
                fits,
            )
        ]
        for other, overlaps in zip(group.auxiliaries, group.overlaps, strict=True):
            columns = np.full((other.size + 1, periods), np.nan)
            columns[:, other.periods - np.arange(len(other.lagged))[:, None]] = features(other)[
                :, other.lagged
            ]
            sets = [*(other.periods[rows] for rows in overlaps), other.periods]
            self._sums.append(
                CrossProducts.of(columns, np.ones(len(columns), bool), len(other.lagged) - 1, sets)
            )
        self._group = Group((), group.auxiliaries, (), group.outcomes, group.sample)

    def sums(self, seed: int, keys: NDArray[np.int64], replicates: range) -> Floats:
        size, units = self._group.sample.shape
        tiles = max(1, _ROUND // sum(each.room(1).size for each in self._sums))
        total, weights = np.zeros((units, size + 1, size + 1)), aligned_lanes(len(keys))
        for first in range(0, len(replicates), tiles * LANES):
            part = replicates[first : first + tiles * LANES]
            rooms = [each.room(-(-len(part) // LANES)) for each in self._sums]
            for number, start in enumerate(part[::LANES]):
                weights[:] = period_weights(seed, keys, range(start, start + LANES))
                for each, room in zip(self._sums, rooms, strict=True):
                    each.add(weights, number, room)
            with np.errstate(all="ignore"):
                self._add(total, [room.reshape(*room.shape[:2], -1)[..., : len(part)] for room in rooms])
        return total

    def _add(self, total: Floats, sums: list[Floats]) -> None:
        group, size = self._group, self._reporting.shape[1]
        others = [
            (each.index, found, refit(found[:, -1:][each.index], other.parameters[other.size :, None, None]))
            for each, found, other in zip(self._sums[1:], sums[1:], group.auxiliaries, strict=True)
        ]
        step = max(1, _SOLVED_AT_ONCE // (self._sums[0].index.size * sums[0].shape[2]))
        for first in range(0, len(total), step):
            units = slice(first, min(first + step, len(total)))
            change, _ = refit(sums[0][:, units][self._sums[0].index], self._parameters[size:, units])
            change += self._parameters[:size, units]
            change[0] += np.einsum("uj,jur->ur", self._reporting[units, 0, 1:], change[1:])
            deltas = [mean_scores(found[:, units][index], *refitted) for index, found, refitted in others]
            total[units] += group.products(units, np.concatenate([group.outcomes(change), *deltas]))
