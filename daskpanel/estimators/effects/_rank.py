"""How many parameters the effects have, and which of them lie within clusters."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np

from daskpanel.engine._pieces import Piece, Pieces
from daskpanel.estimators.effects._connected import roots_of
from daskpanel.estimators.effects._layout import Absorbed
from daskpanel.estimators.effects._levels import Codes, Factor
from daskpanel.estimators.effects._system import System
from daskpanel.kernels._codes import link

# Probes beyond the redundancies that are known; how many are always affordable; and else the most, times rows.
_SPARE, _FEW, _MOST_PROBES, _PROBED_ROWS = 4, 32, 512, 500_000


class Ranks:
    """`own` is each effect's number of parameters, were it alone."""

    def __init__(self, pieces: Pieces, sizes: dict[Factor, int], own: dict[Absorbed, int]) -> None:
        self._pieces, self._sizes, self._own = pieces, sizes, own
        self.exact = True
        self._roots: dict[tuple[Factor, Factor], Codes] = {}

    def roots(self, first: Factor, second: Factor) -> Codes:
        """For the levels of both in turn, the least level that rows connect each with."""
        if (first, second) not in self._roots:
            shift = self._sizes[first]
            parents = roots_of(
                self._pieces, shift + self._sizes[second], partial(_link, first, second, shift)
            )
            self._roots[first, second] = parents
        return self._roots[first, second]

    def _components(self, first: Factor, second: Factor) -> int:
        roots = self.roots(first, second)
        return int(np.count_nonzero(roots == np.arange(len(roots))))

    def is_nested(self, effect: Absorbed, cluster: Factor) -> bool:
        if set(cluster) <= set(effect.factor):
            return True
        clusters = self._sizes[cluster]
        return self._sizes[effect.factor] >= clusters and self._components(effect.factor, cluster) == clusters

    def by_pairs(self, effects: Sequence[Absorbed]) -> int:
        """An upper bound, which is exact for two effects without slopes.

        Two effects with constants share a parameter for each connected group of their levels. That can be taken off
        along any tree of the effects, and the tree with the most is found by Kruskal's rule.
        """
        constants = [effect for effect in effects if effect.constant]
        pairs = [(self._components(a.factor, b.factor), a, b) for a, b in combinations(constants, 2)]
        trees, rank = {effect: {effect} for effect in constants}, sum(self._own[effect] for effect in effects)
        for shared, a, b in sorted(pairs, key=lambda pair: -pair[0]):
            if b not in trees[a]:
                rank, joined = rank - shared, trees[a] | trees[b]
                trees |= dict.fromkeys(joined, joined)
        return rank

    def total(self, system: System | None, rows: int) -> int:
        """It is `exact`, unless three effects or slopes leave more redundancies than can be probed."""
        effects = list(self._own)
        bound, most = self.by_pairs(effects), max(_FEW, min(_MOST_PROBES, _PROBED_ROWS // rows))
        if system is None or (len(effects) < 3 and all(effect.terms == (None,) for effect in effects)):
            return bound
        apart = sum(self._own.values())
        found = apart - bound
        probes = found + _SPARE + 1
        self.exact = False
        while probes <= most:
            probes = -(-probes // 4) * 4
            found = _redundancies(system, probes)
            if found <= probes - _SPARE:
                self.exact = True
                break
            probes = 2 * probes if probes >= most else min(2 * probes, most)
        return min(bound, apart - found)


def _redundancies(system: System, probes: int) -> int:
    """Of random effects x, a solve recovers all but the part that changes no row. Those parts span the null space."""
    scale = np.sqrt(np.where(system.kept, system.diagonal, 1))
    x = np.random.default_rng(0).standard_normal((probes, system.size)) * system.kept
    lost = x - scale * system.solve(system.solver.apply(x / scale), np.full(probes, float(system.size)))
    return int((np.linalg.eigvalsh(lost @ lost.T) > 1e-5).sum())


def _link(first: Factor, second: Factor, shift: int, piece: Piece, parents: Codes) -> None:
    link(piece["level", first], piece["level", second], shift, parents)
