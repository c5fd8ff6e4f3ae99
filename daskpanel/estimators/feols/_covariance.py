"""The covariance of estimates, of each kind, with its small-sample correction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel._options import check_lags, one_of
from daskpanel.estimators._corrections import cluster_factors, without_negative_part
from daskpanel.estimators._linear import Floats, long_run_products
from daskpanel.estimators.effects._levels import Factor, Keys
from daskpanel.estimators.effects._sample import Sample
from daskpanel.estimators.effects._scores import Equation, Scores
from daskpanel.estimators.effects._within import Within

_KINDS = ("iid", "HC0", "HC1", "HC2", "HC3", "CRV1", "driscoll-kraay", "newey-west")
_SPELLINGS = {kind.lower(): kind for kind in _KINDS} | {
    "hetero": "HC1",
    "cluster": "CRV1",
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
    if str(vcov).lower() in ("crv3", "jackknife"):
        raise PanelError("feols has no cluster jackknife (CRV3); ols has it, for unit and period effects")
    default = "CRV1" if cluster else "iid"
    kind = default if vcov is None else one_of("vcov", _SPELLINGS.get(str(vcov).lower(), vcov), _KINDS)
    if (kind == "CRV1") != bool(cluster):
        raise PanelError(f"vcov={kind!r} {'takes no' if cluster else 'needs'} cluster=")
    return kind, cluster


@dataclass(frozen=True)
class Errors:
    """`groups` are the clusters by name; or the time, and for Newey-West then the unit."""

    kind: str
    groups: dict[str, Factor]
    correction: str
    lags: int | None


@dataclass(frozen=True)
class Block:
    """Equations whose estimates need a joint covariance. `slopes` is the rank of their regressors.

    Without it, no small-sample correction is made.
    """

    equations: Sequence[Equation]
    slopes: int | None


@dataclass(frozen=True)
class Covariance:
    matrix: Floats
    freedom: float
    repaired: bool = False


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
            raise PanelError(f"there is only one level of {name!r}; these errors need at least two")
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
        constant = any(each.constant for each in effects) and not any(each.constant for each in loose)
        return min(ranks.by_pairs(loose) + constant, self.within.rank)

    @property
    def description(self) -> str:
        kind = self.errors.kind
        if kind == "CRV1":
            return "clustered by " + " and ".join(
                f"{name} ({count:,})" for name, count in self._counts.items()
            )
        if kind in OVER_TIME:
            return f"{OVER_TIME[kind]}, {self._lags} lags"
        return kind if kind == "iid" else f"heteroskedasticity-robust ({kind})"

    @property
    def cautions(self) -> list[str]:
        return [
            f"There are only {count} clusters of {name}, so these errors are unreliable."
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

    def covariances(self, blocks: Sequence[Block], hat: Floats) -> list[Covariance]:
        """From one pass over the rows. `hat` is the first block's basis, for leverage."""
        kind, rows = self.errors.kind, self.sample.rows
        if kind == "iid":
            return [self._classical(block) for block in blocks]
        power = {"HC2": 1, "HC3": 2}.get(kind, 0)
        if power and (self.within.layout.others or len(blocks) > 1):
            raise PanelError(f"vcov={kind!r} needs a model without instruments, and with at most one effect")
        scores = Scores(self.within, [each for block in blocks for each in block.equations], power, hat)
        terms, found, first = self._terms(scores), [], 0
        for block in blocks:
            own = slice(first, first := first + sum(len(each.influence) for each in block.equations))
            meats = [meat[own, own] for meat, _, _ in terms]
            if kind.startswith("HC"):
                freedom = rows if block.slopes is None else self.freedom(block.slopes)
                matrix = meats[0] * (rows / freedom if kind == "HC1" else 1)
                # A row that is fitted exactly says nothing of its own variance.
                whole = np.square(self.within.root @ block.equations[0].influence.T).sum(axis=0)
                matrix[np.flatnonzero(power and scores.unchecked > 1e-9 * whole)] = np.nan
                found.append(Covariance(matrix, freedom))
                continue
            factors, degrees = cluster_factors(
                "none" if block.slopes is None else self.errors.correction,
                rows,
                (block.slopes or 0) + self._counted_effects,
                [count for _, count, _ in terms],
            )
            parts = [factor * meat for factor, meat in zip(factors, meats, strict=True)]
            matrix = np.tensordot([sign for _, _, sign in terms], parts, 1)
            repaired = without_negative_part(matrix, np.sum(parts, axis=0)) if len(parts) > 1 else None
            found.append(Covariance(matrix if repaired is None else repaired, degrees, repaired is not None))
        return found

    def _classical(self, block: Block) -> Covariance:
        root, freedom = (
            self.within.root,
            self.sample.rows if block.slopes is None else self.freedom(block.slopes),
        )
        influence = np.concatenate([each.influence for each in block.equations]) @ root.T
        residuals = np.concatenate(
            [np.tile(root @ each.residual, (len(each.influence), 1)) for each in block.equations]
        )
        return Covariance((influence @ influence.T) * (residuals @ residuals.T) / freedom, freedom)

    def _terms(self, scores: Scores) -> list[tuple[Floats, int, int]]:
        """Each term's products of scores, its number of clusters, and its sign."""
        kind, factors, rows = self.errors.kind, list(self.errors.groups.values()), self.sample.rows
        if not self._counts:
            return [(scores.by_row(), rows, 1)]
        if self.periods is not None:
            if kind == "newey-west":
                return [
                    (
                        scores.within_units(factors[1], factors[0], self.periods, self._lags),
                        len(self.periods),
                        1,
                    )
                ]
            sums = scores.totals(factors)["sums"].T
            series = np.zeros((self.periods.max() + 1, sums.shape[1]))
            np.add.at(series, self.periods, sums)
            return [(long_run_products(series, self._lags), len(self.periods), 1)]
        found: list[Any] = []
        for ways in range(1, len(factors) + 1):
            for chosen in combinations(factors, ways):
                single = any(pair <= set(chosen) for pair in self.sample.keyed)
                found.append(
                    (
                        *((scores.by_row(), rows) if single else scores.by_cluster(chosen)),
                        1 if ways % 2 else -1,
                    )
                )
        return found
