"""The covariance of estimates, of each kind, with its small-sample correction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from daskpanel._errors import PanelError
from daskpanel._options import check_lags, one_of
from daskpanel.estimators._corrections import cluster_factors, without_negative_part
from daskpanel.estimators._linear import Floats, long_run_products
from daskpanel.estimators.effects._levels import Factor, Keys
from daskpanel.estimators.effects._sample import Sample
from daskpanel.estimators.effects._scores import Scores
from daskpanel.estimators.effects._within import Within
from daskpanel.estimators.feols._algebra import Block, Part
from daskpanel.estimators.resampling._jackknife import jackknife_changes
from daskpanel.estimators.resampling._leverage import adjusted_products

_KINDS = ("iid", "HC0", "HC1", "HC2", "HC3", "CRV1", "CRV3", "driscoll-kraay", "newey-west")
_SPELLINGS = {kind.lower(): kind for kind in _KINDS} | {
    "hetero": "HC1",
    "cluster": "CRV1",
    "jackknife": "CRV3",
    "dk": "driscoll-kraay",
    "nw": "newey-west",
}
OVER_TIME = {"driscoll-kraay": "Driscoll-Kraay", "newey-west": "panel Newey-West"}
_FEW_CLUSTERS = 10


def kind_and_clusters(vcov: str | Mapping[str, str] | None, cluster: list[str]) -> tuple[str, list[str]]:
    if isinstance(vcov, Mapping):
        if len(vcov) != 1 or cluster:
            raise PanelError(
                "vcov as a dictionary has one entry, as in {'CRV1': 'a + b'}, and takes no cluster="
            )
        cluster, vcov = list(vcov.values()), next(iter(vcov))
    default = "CRV1" if cluster else "iid"
    kind = default if vcov is None else one_of("vcov", _SPELLINGS.get(str(vcov).lower(), vcov), _KINDS)
    if kind.startswith("CRV") != bool(cluster):
        raise PanelError(f"vcov={kind!r} {'takes no' if cluster else 'needs'} cluster=")
    return kind, cluster


@dataclass(frozen=True)
class Errors:
    """`groups` are the clusters by name; or the time, and for Newey-West then the unit.

    With `net`, effects outside the clusters count in K only for what they add to a first effect that is nested.
    """

    kind: str
    groups: dict[str, Factor]
    correction: str
    lags: int | None
    net: bool = False


@dataclass(frozen=True)
class Covariance:
    """`raw` is the matrix before its repair, if it needed one."""

    matrix: Floats
    freedom: float
    parts: Sequence[Part] = ()
    raw: Floats | None = None


@dataclass(frozen=True)
class Inference:
    """For one sample and its effects. `periods` are the time levels' places in the calendar."""

    errors: Errors
    sample: Sample
    within: Within
    periods: Keys | None

    @cached_property
    def _clusters(self) -> dict[str, Factor]:
        """Those that the corrections count."""
        return dict(list(self.errors.groups.items())[: 1 if self.errors.kind in OVER_TIME else None])

    @cached_property
    def _counts(self) -> dict[str, int]:
        counts = {name: len(self.sample.levels[factor]) for name, factor in self._clusters.items()}
        for name in (name for name, count in counts.items() if count < 2):
            what = "level" if self.errors.kind in OVER_TIME else "cluster"
            raise PanelError(f"there is only one {what} of {name!r}; these errors need at least two")
        return counts

    @cached_property
    def _lags(self) -> int:
        assert self.periods is not None
        lags = int(4 * (len(self.periods) / 100) ** (2 / 9)) if self.errors.lags is None else self.errors.lags
        check_lags(lags, int(np.ptp(self.periods)) + 1)
        return lags

    @cached_property
    def _counted_effects(self) -> int:
        """The parameters of the effects that lie within no cluster, or else the one of their constant."""
        effects, ranks = list(self.within.effects), self.within.ranks
        clusters = sorted(self._clusters.values(), key=len) if self.errors.kind != "newey-west" else []
        # The names may settle it, without a look at the rows.
        loose = [each for each in effects if not any(set(own) <= set(each.factor) for own in clusters)]
        loose = [each for each in loose if not any(ranks.is_nested(each, own) for own in clusters)]
        if len(loose) == len(effects):
            return self.within.rank
        if self.errors.net and loose and effects[0] not in loose:
            return self.within.rank - ranks.by_pairs(effects[:1]) + effects[0].constant
        constant = any(each.constant for each in effects) and not any(each.constant for each in loose)
        return min(ranks.by_pairs(loose) + constant, self.within.rank)

    @property
    def description(self) -> str:
        kind = self.errors.kind
        if kind.startswith("CRV"):
            ways = " and ".join(f"{name} ({count:,})" for name, count in self._counts.items())
            return "jackknife (CRV3), " * (kind == "CRV3") + f"clustered by {ways}"
        if kind in OVER_TIME:
            return f"{OVER_TIME[kind]}, {self._lags} lags"
        return kind if kind == "iid" else f"heteroskedasticity-robust ({kind})"

    def cautions(self, instrumented: bool) -> list[str]:
        advice = "" if instrumented else "; a wild bootstrap does better"
        return [
            f"There are only {count} clusters of {name}, so these errors are unreliable{advice}."
            for name, count in self._counts.items()
            if count < _FEW_CLUSTERS and self.errors.kind != "newey-west"
        ]

    def freedom(self, slopes: int) -> int:
        """Of the residuals."""
        left = self.sample.rows - slopes - self.within.rank
        if left < 1:
            raise PanelError(
                f"the model has as many parameters as its {self.sample.rows:,} usable rows; "
                "nothing is left to estimate errors"
            )
        return left

    def covariances(self, blocks: Sequence[Block]) -> list[Covariance]:
        """The blocks share their passes over the rows."""
        kind = self.errors.kind
        if kind == "iid":
            return [self._classical(block) for block in blocks]
        if kind in ("HC2", "HC3"):
            found = adjusted_products(self.within, blocks, 1 if kind == "HC2" else 2)
            return list(map(Covariance, found, map(self._freedom_of, blocks)))
        if kind != "CRV3":
            return self._sandwiches(blocks)
        fitted, moments = ([each for each in blocks if bool(each.regression) == own] for own in (True, False))
        jackknives, others = (
            iter(self._jackknives(fitted)),
            iter(self._sandwiches(moments) if moments else ()),
        )
        return [next(jackknives if block.regression else others) for block in blocks]

    def _freedom_of(self, block: Block) -> int:
        return self.freedom(block.regression.rank) if block.regression else self.sample.rows

    def _classical(self, block: Block) -> Covariance:
        root, freedom = self.within.root, self._freedom_of(block)
        influence, residuals = block.influence @ root.T, (block.residuals @ root.T)[block.owners]
        return Covariance((influence @ influence.T) * (residuals @ residuals.T) / freedom, freedom)

    def _jackknives(self, blocks: Sequence[Block]) -> list[Covariance]:
        (by,), (count,) = self._clusters.values(), self._counts.values()
        factor, freedom = (1.0, np.inf) if self.errors.correction == "none" else (1 - 1 / count, count - 1)
        found = jackknife_changes(self.within, by, self.sample.levels[by].counts, blocks)
        return [Covariance(factor * changes.T @ changes, freedom) for changes in found]

    def _sandwiches(self, blocks: Sequence[Block]) -> list[Covariance]:
        terms = self._terms(Scores(self.within, [each for block in blocks for each in block.equations]))
        found, first, rows = [], 0, self.sample.rows
        for block in blocks:
            own = slice(first, first := first + len(block.owners))
            if self._counts:
                factors, freedom = cluster_factors(
                    self.errors.correction if block.regression else "none",
                    rows,
                    (block.regression.rank if block.regression else 0) + self._counted_effects,
                    [term.count for term in terms],
                )
            else:
                freedom = self._freedom_of(block)
                factors = [rows / freedom if self.errors.kind == "HC1" else 1.0]
            parts = [
                Part(term.factors, term.count, term.weight * factor, term.meat[own, own])
                for term, factor in zip(terms, factors, strict=True)
            ]
            weights, meats = np.array([part.weight for part in parts]), [part.meat for part in parts]
            raw, gross = np.tensordot([weights, np.abs(weights)], meats, 1)
            repaired = without_negative_part(raw, gross) if len(parts) > 1 else None
            found.append(
                Covariance(raw, freedom, parts)
                if repaired is None
                else Covariance(repaired, freedom, parts, raw)
            )
        return found

    def _terms(self, scores: Scores) -> list[Part]:
        """Their weights are their signs."""
        factors, rows = tuple(self.errors.groups.values()), self.sample.rows
        if not self._counts:
            return [Part((), rows, 1, scores.products([()])[0][0])]
        if self.periods is not None:
            return [Part(factors, len(self.periods), 1, self._over_time(scores, factors, self.periods))]
        ways = [each for count in range(1, len(factors) + 1) for each in combinations(factors, count)]
        found = scores.products(
            [() if any(pair <= set(each) for pair in self.sample.keyed) else each for each in ways]
        )
        return [
            Part(each, count, 1 if len(each) % 2 else -1, meat)
            for each, (meat, count) in zip(ways, found, strict=True)
        ]

    def _over_time(self, scores: Scores, factors: Sequence[Factor], periods: Keys) -> Floats:
        if self.errors.kind == "newey-west":
            return scores.within_units(factors[1], factors[0], periods, self._lags)
        sums = scores.sums(tuple(factors)).T
        series = np.zeros((periods.max() + 1, sums.shape[1]))
        np.add.at(series, periods, sums)
        return long_run_products(series, self._lags)
