"""A local polynomial model: its rows, its space, its bandwidths, and what is computed from them on demand."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, warn
from daskpanel._options import one_of, whole_number
from daskpanel._public._limits import MOST_LOCAL_COEFFICIENTS, check_size
from daskpanel.engine._random import uniforms
from daskpanel.engine._shared import Shared
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._cells import Cells, Codes
from daskpanel.estimators.local._index import Index
from daskpanel.estimators.local._outside import Extent
from daskpanel.estimators.local._search import Criterion, bound_notice, coefficient_count, default_smoothings
from daskpanel.estimators.local._smoother import Fits, Kernel, Smoother
from daskpanel.estimators.local._space import Space, fit_space
from daskpanel.estimators.local._wild import Draws, World, estimates_alone, wild_draws
from daskpanel.terms._gather import LongRows

Neighbors = int | Sequence[int] | None
Smoothing = float | Sequence[float] | None

_SCOUTED_ROWS = 10_000


@dataclass(frozen=True)
class Options:
    """The options of `local_poly`."""

    degree: int
    neighbors: Neighbors
    smoothing: Smoothing
    components: int | None
    standardize: bool
    holdout: str
    cv_rows: int | None
    max_neighbors: int
    seed: int

    def __post_init__(self) -> None:
        if self.degree > 2:
            raise PanelError(f"degree must be 0, 1 or 2, not {self.degree}")
        one_of("holdout", self.holdout, ("unit", "row"))


@dataclass(frozen=True)
class Data:
    """The rows as the smoother sees them. A row's group is held out with it."""

    rows: LongRows
    x: Floats
    labels: tuple[str, ...]
    space: Space
    cells: Cells
    row_cells: Codes
    groups: NDArray[np.int64]
    index: Shared[Index]

    @classmethod
    def of(cls, rows: LongRows, y: Floats, x: Floats, labels: Sequence[str], options: Options) -> "Data":
        space = fit_space(x, labels, options.components, options.standardize, options.degree)
        cells, row_cells = Cells.of(rows.categories)
        groups = rows.unit if options.holdout == "unit" else np.arange(len(rows))
        index = Shared(Index.of(space.coordinates(x), y, row_cells, groups))
        return cls(rows, x, tuple(labels), space, cells, row_cells, groups, index)

    @property
    def order(self) -> NDArray[np.int64]:
        """The row at each position of the index."""
        return self.index.value.order

    @cached_property
    def others(self) -> int:
        """The fewest rows that remain when a group is held out."""
        return len(self.groups) - int(np.bincount(self.groups).max())

    @cached_property
    def extent(self) -> Extent:
        return Extent(self.x, self.groups if self.others else np.arange(len(self.groups)))


@dataclass(frozen=True)
class LocalModel:
    data: Data
    options: Options
    smoother: Smoother
    surface: xr.Dataset | None
    notes: tuple[str, ...]
    residuals_from: "LocalModel | None" = None  # a cheaper model of the same rows, for the bootstrap
    _row_fits: dict[tuple[int, bool], Fits] = field(default_factory=dict)
    _worlds: dict[tuple[int | None, str], Shared[World]] = field(default_factory=dict)

    @property
    def kernel(self) -> Kernel:
        return self.smoother.kernel

    def row_fits(self, *, hold_out: bool = False, neighbors: int | None = None) -> Fits:
        """The fits at the rows, in the index's order. Each pass is made once."""
        key = (neighbors or self.kernel.neighbors, hold_out)
        if hold_out:
            _require_rows(self.data, key[0], self.options.holdout)
        if key not in self._row_fits:
            self._row_fits[key] = self.smoother.with_options(neighbors=key[0]).at_rows(hold_out=hold_out)
        return self._row_fits[key]

    def pilot_neighbors(self, pilot: float | None) -> int | None:
        if pilot is None:
            return None
        if isinstance(pilot, bool) or not isinstance(pilot, Real) or not 1 <= pilot < np.inf:
            raise PanelError(
                f"pilot multiplies the number of neighbours, and must be at least 1, not {pilot!r}"
            )
        return min(round(pilot * self.kernel.neighbors), len(self.data.rows))

    def bootstrap(
        self,
        x: Floats,
        codes: Codes,
        signs: Floats,
        targets: Floats,
        *,
        by: str,
        pilot: float | None,
        reps: int | None,
        seed: int,
    ) -> Draws:
        """`wild_draws` at (combination, point, variable) values; `targets` weigh the fit and its derivatives in x.

        By unit, residuals come from fits that held out the row's group. Ordinary ones are too small, because
        a unit's own rows are its nearest neighbours and absorb part of its effect.
        """
        data, neighbors = self.data, self.pilot_neighbors(pilot)
        points = data.space.coordinates(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:2], -1)
        targets = np.column_stack([targets[:, 0], targets[:, 1:] @ data.space.matrix])
        if reps is None:
            return estimates_alone(self.smoother, points, codes, signs, targets)
        check_size("the draws", estimates=len(points) * len(targets), reps=reps)
        if (neighbors, by) not in self._worlds:
            residuals = (
                data.index.value.y
                - (self.residuals_from or self).row_fits(hold_out=by == "unit").coefficients[:, 0]
            )
            keys = data.rows.unit_keys if by == "unit" else data.rows.row_keys
            values = (
                np.zeros(len(keys))
                if neighbors is None
                else self.row_fits(neighbors=neighbors).coefficients[:, 0]
            )
            self._worlds[neighbors, by] = Shared(World.of(values, residuals, keys[data.order]))
        wider = None if neighbors is None else self.smoother.with_options(neighbors=neighbors)
        return wild_draws(
            self.smoother,
            wider,
            self._worlds[neighbors, by],
            points,
            codes,
            signs,
            targets,
            reps=reps,
            seed=seed,
        )

    def held_out(self, x: Floats, codes: Codes, units: NDArray[np.int64]) -> Floats:
        """The fit at each point without the rows of its unit, whatever cross-validation holds out."""
        data = self.data
        index = data.index
        if self.options.holdout != "unit":
            index = Shared(index.value.regrouped(data.rows.unit))
        neighbors = min(self.kernel.neighbors, len(data.rows) - int(np.bincount(data.rows.unit).max()))
        if neighbors < 1:
            return np.full(len(x), np.nan)
        smoother = Smoother(index, replace(self.kernel, neighbors=neighbors))
        return smoother.at(data.space.coordinates(x), codes, units).coefficients[:, 0]

    def with_neighbors(self, neighbors: int) -> "LocalModel":
        smoother = self.smoother.with_options(neighbors=neighbors)
        return replace(self, smoother=smoother, _row_fits={}, _worlds={})


def fit_model(data: Data, options: Options, scored: NDArray[np.int64] | None = None) -> LocalModel:
    """Take the bandwidths that are given, and cross-validate the others, on the `scored` rows if any."""
    coefficients = coefficient_count(data.space.matrix.shape[1], options.degree)
    if coefficients > MOST_LOCAL_COEFFICIENTS:
        raise PanelError(
            f"each local fit would have {coefficients:,} coefficients; give components, or a lower degree"
        )
    smoothings = _smoothings(options.smoothing, data.cells)
    counts = None if options.neighbors is None else _counts(options.neighbors, coefficients, len(data.rows))
    if (
        counts is not None
        and np.isscalar(options.neighbors)
        and len(smoothings) == 1
        and (options.smoothing is None or np.isscalar(options.smoothing))
    ):
        kernel = Kernel(data.cells, options.degree, counts[0], float(smoothings[0]))
        return LocalModel(data, options, Smoother(data.index, kernel), None, ())

    positions = (
        _sampled_positions(data, options.cv_rows, options.seed)
        if scored is None
        else np.flatnonzero(np.isin(data.order, scored))
    )
    criterion = Criterion(data.index, data.cells, options.degree, smoothings, positions)
    least = 2 * coefficients + 1
    _require_rows(data, least if counts is None else max(counts), options.holdout)
    most = max(min(data.others, options.max_neighbors), least)
    guess = None
    if counts is None and len(data.rows if positions is None else positions) > 4 * _SCOUTED_ROWS:
        # A sample only says where to look. The choice is made on the exact criterion.
        scout = replace(criterion, positions=_sampled_positions(data, _SCOUTED_ROWS, seed=0))
        guess = scout.best(scout.search(least, most))[0]
    surface = criterion.search(least, most, guess) if counts is None else criterion.on(counts)
    kernel = Kernel(data.cells, options.degree, *criterion.best(surface))
    notice = bound_notice(surface, kernel.neighbors, at_limit=int(surface["neighbors"][-1]) == most)
    if notice and counts is None:
        warn(notice)
    surface.attrs = {
        "holdout": options.holdout,
        "rows": len(data.rows if criterion.positions is None else criterion.positions),
    }
    return LocalModel(data, options, Smoother(data.index, kernel), surface, (notice,) if notice else ())


def _require_rows(data: Data, neighbors: int, holdout: str) -> None:
    if neighbors > data.others:
        remedy = "give fewer neighbors" + (
            ", or holdout='row' if the rows are independent" if holdout == "unit" else ""
        )
        raise PanelError(
            f"holding out a {holdout} can leave {data.others:,} rows, too few for {neighbors:,} neighbours; "
            f"{remedy}"
        )


def _counts(neighbors: Any, coefficients: int, rows: int) -> list[int]:
    # The k-th neighbour has weight zero, so k - 1 rows must carry the coefficients.
    counts = [
        whole_number("neighbors", count, coefficients + 1) for count in np.atleast_1d(neighbors).tolist()
    ]
    if not counts or max(counts) > rows:
        raise PanelError(
            f"neighbors must be from {coefficients + 1} to the {rows:,} usable rows, not {neighbors!r}"
        )
    return counts


def _smoothings(smoothing: Any, cells: Cells) -> Floats:
    if smoothing is None:
        return default_smoothings(cells)
    values = np.atleast_1d(smoothing)
    least = min(cells.least_smoothing, 0.5)
    if values.dtype.kind not in "iuf" or len(values) == 0 or not ((values >= least) & (values <= 1)).all():
        raise PanelError(
            f"smoothing must be from {least:.3g}, which pools the cells, to 1, which fits them apart, "
            f"not {smoothing!r}"
        )
    return np.unique(values.astype(float))


def _sampled_positions(data: Data, rows: int | None, seed: int) -> NDArray[np.int64] | None:
    if rows is None or rows >= len(data.rows):
        return None
    draws = uniforms(seed, data.rows.row_keys[data.order], range(1))[:, 0]
    return np.sort(np.argpartition(draws, rows)[:rows])
