"""The data arguments that the three estimators share, checked and tied to a panel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError, listing
from daskpanel._options import whole_number
from daskpanel._public._limits import check_size
from daskpanel.engine._blocks import Block, Blocks
from daskpanel.engine._resources import block_bytes, cut
from daskpanel.estimators._conditioning import Basis, Glimpse
from daskpanel.estimators._linear import Flags
from daskpanel.estimators._tiling import Tiling
from daskpanel.estimators.slopes._closures import survey_closures
from daskpanel.estimators.slopes._clusters import Clustering, choose_clusters
from daskpanel.estimators.slopes._status import COLLINEAR, NOT_IDENTIFIED
from daskpanel.terms._evaluate import bind
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term, Terms, regressor_list
from daskpanel.terms._returns import measure_returns
from daskpanel.terms._sample import Sample, Windows


@dataclass(frozen=True)
class Pass:
    """What a task needs to work through some of the windows. `terms` are the factors, the regressors, y."""

    evaluator: Evaluator
    labels: tuple[str, ...]
    terms: tuple[Term, ...]
    factors: int
    min_periods: int
    windows: Windows
    chosen: range
    freq: str
    clustering: Clustering
    closure_terms: tuple[tuple[str, Term], ...]
    basis: Basis | None = None

    @property
    def k(self) -> int:
        return len(self.terms) - self.factors - 1

    @property
    def regressors(self) -> tuple[str, ...]:
        return self.labels[self.factors : -1]

    @property
    def rolling(self) -> bool:
        return self.windows.width < self.evaluator.periods

    @property
    def apart(self) -> Flags:
        """Which of the chosen windows belong to a set that does not overlap. Assumptions are tested on these."""
        return np.array(self.chosen) % -(-self.windows.width // self.windows.step) == 0

    @property
    def by_period(self) -> Flags:
        """In which of the chosen windows scores are summed by period."""
        return self.apart | self.clustering.time

    def sample(self, block: Block) -> Sample:
        order = [-1, *range(self.factors, self.factors + self.k), *range(self.factors)]
        sample = Sample(self.evaluator, block, {self.labels[j]: self.terms[j] for j in order})
        if self.basis:
            self.basis.apply(sample)
        return sample

    def glimpse(self, sample: Sample) -> Glimpse:
        """Of the factors and the regressors."""
        return Glimpse.of(sample, self.labels[:-1], self.terms[:-1])

    def tiling(self, sample: Sample, *, calendar: bool = False) -> Tiling:
        """Gaps keep a slot, so that no change is taken across one."""
        return Tiling(sample, self.windows, self.chosen, calendar=calendar or self.rolling, gap=1)

    def audit(self, sample: Sample, glimpse: Glimpse) -> dict[str, Any]:
        """The block's share of the account of the sample. Only the first pass keeps it."""
        if self.chosen.start > 0:
            return {}
        factors = dict(zip(self.labels, self.terms[: self.factors], strict=False))
        sizes = measure_returns(self.evaluator, sample.block, self.terms[-1], factors)
        closures = survey_closures(sample, [*factors, self.labels[-1]], self.freq)
        found = {"magnitudes": sizes, "closures": closures, "survey": glimpse.survey()}
        return sample.account(self.windows, self.min_periods) | found


@dataclass(frozen=True)
class Model:
    """A panel cut into blocks, the windows to fit, and the checked options."""

    panel: xr.Dataset
    blocks: Blocks
    whole: Pass
    window: int | None
    step: int
    reps: int | None
    level: float
    seed: int

    @property
    def joint_reps(self) -> int | None:
        """For an estimator whose draws serve only the inference across windows."""
        return self.reps if self.whole.windows.count > 1 else None

    def in_passes(
        self, fit: Callable[[Pass], dict[str, Any]], statistics: int, least: int = 1, *, net: bool = False
    ) -> dict[str, Any]:
        """Fit the windows in as few passes as keep a task's arrays near the size of a block.

        `statistics` is how many numbers a task holds per window and unit, or per window and replicate,
        and at `least` this many times per window.
        `fit` returns arrays with windows on their first axis, lists, and the "audit".
        Columns that are nearly collinear are fitted in another "basis". With `net`, the slopes stay the same if
        factors are taken from the regressors.
        """
        windows, units, clustering = self.whole.windows, self.blocks.largest, self.whole.clustering
        least = max(least, max(clustering.count, 1) * (windows.width if clustering.time else 1))
        # Bands hold up to about twice the windows in which their units have rows.
        held = min(
            units * windows.count, 2 * (int(self.blocks.rows.max()) + units * windows.width) // windows.step
        )
        passes = -(
            -8 * statistics * max(held, windows.count * max(self.reps or 1, least)) // (4 * block_bytes())
        )
        works = [replace(self.whole, chosen=chosen) for chosen in cut(range(windows.count), passes)]
        first, labels, factors = fit(works[0]), self.whole.labels[:-1], self.whole.factors
        groups = [range(len(labels))] if net else [range(factors), range(factors, len(labels))]
        basis = first["audit"]["survey"].basis(labels, groups)
        if basis is None:
            parts = [first, *map(fit, works[1:])]
        else:
            slopes = basis.part(slice(factors, None))
            parts = [_turned_back(fit(replace(work, basis=basis)), slopes) for work in works]
        found = {key: _joined([part[key] for part in parts]) for key in first} if parts[1:] else parts[0]
        return found | {"basis": basis}


def _turned_back(fit: dict[str, Any], basis: Basis) -> dict[str, Any]:
    """The slopes and their errors, for the regressors as they were given."""
    matrix, found = basis.matrix, dict(fit)
    lost = np.isin(fit["status"], NOT_IDENTIFIED)
    found["status"] = np.where(basis.unknown(lost) & ~lost, COLLINEAR, fit["status"])
    found["slopes"] = fit["slopes"] @ matrix.T
    for key in fit.keys() & {"covariance", "by_unit", "stock_watson"}:
        found[key] = matrix @ fit[key] @ matrix.T
    if fit["draws"] is not None:
        found["draws"] = matrix @ fit["draws"]
    return found


def _joined(parts: list[Any]) -> Any:
    if isinstance(parts[0], list):
        return [item for part in parts for item in part]
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else parts[0]


def specify(
    panel: xr.Dataset,
    y: str,
    x: Terms,
    factors: Terms,
    window: int | None,
    step: int,
    min_periods: int | None,
    reps: int | None,
    level: float,
    seed: int,
    where: str | None,
    cluster: Terms,
    lags: int | None,
    closure_terms: Sequence[str] = (),
) -> Model:
    regressors, loaded = regressor_list("x", x), regressor_list("factors", factors)
    if not regressors:
        raise PanelError("x needs at least one term")
    reps = None if reps is None else whole_number("reps", reps, 2)
    needed = len(loaded) + 2
    min_periods = needed if min_periods is None else min_periods
    if window is None and step != 1:
        raise PanelError("step moves a rolling window; give window too")

    labels = (*loaded, *regressors, y)
    bound = bind(panel, (*labels, *closure_terms), where=where)
    terms = bound.terms[: len(labels)]
    repeated = [label for i, label in enumerate(labels) if terms[i] in terms[:i]]
    if repeated:
        raise PanelError(
            f"the model names {listing(map(repr, repeated))} more than once among y, x and factors"
        )
    if bound.evaluator.spans(terms[-1]) != {"unit", "time"}:
        raise PanelError(f"y ({y!r}) must vary over both units and periods")

    periods = bound.evaluator.periods
    width = periods if window is None else whole_number("window", window, 2)
    span = f"window={width}" if window else f"the panel's {periods} periods"
    if width > periods:
        raise PanelError(
            f"window={width} is longer than the panel's {periods} {bound.panel['time'].attrs['freq']} periods"
        )
    if width < needed:
        raise PanelError(
            f"an intercept, {len(loaded)} factors and a slope need {needed} periods, more than {span}"
        )
    if min_periods > width:
        raise PanelError(f"min_periods={min_periods} is more than {span}")
    windows = Windows.over(periods, width, step)
    check_size("the draws", windows=windows.count, terms=len(regressors), reps=reps or 0)
    clustering = choose_clusters(panel, cluster, lags, width)
    if clustering.time:
        check_size("two-way errors", clusters=clustering.count, periods=width, sums=len(regressors) + 1)
    # A single row says nothing about a slope, so no unit enters with fewer than two.
    whole = Pass(
        bound.evaluator,
        labels,
        terms,
        len(loaded),
        max(min_periods, 2),
        windows,
        range(windows.count),
        bound.panel["time"].attrs["freq"],
        clustering,
        tuple(zip(closure_terms, bound.terms[len(labels) :], strict=True)),
    )
    return Model(bound.panel, bound.blocks, whole, window and width, step, reps, level, seed)
