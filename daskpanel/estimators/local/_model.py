"""A local polynomial model: its bandwidths, and what is computed from them on demand."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, warn
from daskpanel._options import one_of, whole_number
from daskpanel._public._limits import MOST_LOCAL_COEFFICIENTS, check_size
from daskpanel.engine._shared import Shared
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._cells import Cells, Codes
from daskpanel.estimators.local._data import Data, Variables
from daskpanel.estimators.local._index import Index
from daskpanel.estimators.local._row_fits import RowFits, fill
from daskpanel.estimators.local._rows import LongRows, Rows
from daskpanel.estimators.local._search import Criterion, bound_notice, coefficient_count, default_smoothings
from daskpanel.estimators.local._settle import settled_search
from daskpanel.estimators.local._smoother import Kernel, Smoother, as_queries
from daskpanel.estimators.local._wild import Draws, World, estimates_alone, wild_draws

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
    cv_rows: int | str | None
    max_neighbors: int
    seed: int

    def __post_init__(self) -> None:
        if self.degree > 2:
            raise PanelError(f"degree must be 0, 1 or 2, not {self.degree}")
        one_of("holdout", self.holdout, ("unit", "row"))
        if isinstance(self.cv_rows, str) and self.cv_rows != "auto":
            raise PanelError(f"cv_rows is a number of rows, 'auto', or None for all, not {self.cv_rows!r}")

    def data(self, rows: LongRows, variables: Variables) -> Data:
        return Data.of(rows, variables, self.holdout, self.components, self.standardize, self.degree)


@dataclass(frozen=True)
class LocalModel:
    data: Data
    options: Options
    smoother: Smoother
    surface: xr.Dataset | None
    notes: tuple[str, ...]
    residuals_from: "LocalModel | None" = None  # a cheaper model of the same rows, for the bootstrap
    _row_fits: dict[tuple[int, bool], RowFits] = field(default_factory=dict)

    @property
    def kernel(self) -> Kernel:
        return self.smoother.kernel

    def row_fits(self, wanted: NDArray[np.bool_], *kinds: tuple[int, bool]) -> list[RowFits]:
        """The fits at the `wanted` positions of the index, for each count of neighbours and choice of holding out.

        Only the last kind may hold out. No fit is made twice.
        """
        if kinds[-1][1]:
            _require_rows(self.data, kinds[-1][0], self.options.holdout)
        for kind in kinds:
            if kind not in self._row_fits:
                self._row_fits[kind] = RowFits.unknown(len(wanted))
        fill(self.smoother, {kind: self._row_fits[kind] for kind in kinds}, wanted)
        return [self._row_fits[kind] for kind in kinds]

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
        """`wild_draws` at (combination, point, variable) values; `targets` weigh the fit and its derivatives in x."""
        data, neighbors = self.data, self.pilot_neighbors(pilot)
        points = data.space.coordinates(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:2], -1)
        targets = np.column_stack([targets[:, 0], targets[:, 1:] @ data.space.matrix])
        if reps is None:
            return estimates_alone(self.smoother, points, codes, signs, targets)
        check_size("the draws", estimates=len(points) * len(targets), reps=reps)
        near = self.smoother.neighbours(
            points.reshape(-1, points.shape[2]), np.repeat(codes, x.shape[1], axis=0)
        )
        world = Shared(self._world(near, neighbors, by))
        wider = None if neighbors is None else self.smoother.with_options(neighbors=neighbors)
        return wild_draws(self.smoother, wider, world, points, codes, signs, targets, reps=reps, seed=seed)

    def _world(self, near: NDArray[np.bool_], neighbors: int | None, by: str) -> World:
        """By unit, residuals come from fits that held out the row's group. Ordinary ones are too small, because
        a unit's own rows are its nearest neighbours and absorb part of its effect."""
        source = self.residuals_from or self
        pilots, own = (
            [] if neighbors is None else [(neighbors, False)],
            (source.kernel.neighbors, by == "unit"),
        )
        if source is self:
            *pilot, fits = self.row_fits(near, *pilots, own)
        else:
            pilot, (fits,) = self.row_fits(near, *pilots) if pilots else [], source.row_fits(near, own)
        return World(
            np.where(near, pilot[0].values, np.nan) if pilot else None,
            np.where(near, fits.values, np.nan),
            self.data.rows.periods if by == "unit" else None,
            self.data.index.facts[0]["order"],
        )

    def without_own_unit(self, rows: Rows) -> Floats:
        """The fit at each row from other units' rows, whatever cross-validation holds out."""
        data, span = self.data, self.data.rows.periods
        neighbors = min(self.kernel.neighbors, len(data.rows) - int(data.rows.units["rows"].max()))
        if neighbors < 1:
            return np.full(len(rows), np.nan)
        queries = as_queries(data.space.coordinates(data.variables.x(rows)), rows.keys // span)
        kernel, codes = replace(self.kernel, neighbors=neighbors), data.cells.encode(rows.categories)
        return data.index.ask("local-fit", partial(_fit_by_unit, kernel, span, queries, codes))

    def with_neighbors(self, neighbors: int) -> "LocalModel":
        return replace(self, smoother=self.smoother.with_options(neighbors=neighbors), _row_fits={})


def _fit_by_unit(kernel: Kernel, span: int, queries: Floats, codes: Codes, index: Index) -> Floats:
    return kernel.run(index.grouped(span), queries, codes).coefficients[:, 0]


def fit_model(data: Data, options: Options, scored: Rows | None = None) -> LocalModel:
    """Take the bandwidths that are given, and cross-validate the others, on the `scored` rows if any."""
    coefficients, rows = coefficient_count(data.space.matrix.shape[1], options.degree), len(data.rows)
    if coefficients > MOST_LOCAL_COEFFICIENTS:
        raise PanelError(
            f"each local fit would have {coefficients:,} coefficients; give components, or a lower degree"
        )
    smoothings = _smoothings(options.smoothing, data.cells)
    counts = None if options.neighbors is None else _counts(options.neighbors, coefficients, rows)
    if (
        counts is not None
        and np.isscalar(options.neighbors)
        and len(smoothings) == 1
        and (options.smoothing is None or np.isscalar(options.smoothing))
    ):
        kernel = Kernel(data.cells, options.degree, counts[0], float(smoothings[0]))
        return LocalModel(data, options, Smoother(data.index, rows, kernel), None, ())

    least = 2 * coefficients + 1
    _require_rows(data, least if counts is None else max(counts), options.holdout)
    most = max(min(data.others, options.max_neighbors), least)
    criterion = Criterion(
        data, options.degree, smoothings, None if scored is None else data.positions(scored)
    )
    if options.cv_rows == "auto":
        surface, rows = settled_search(criterion, least, most, counts, options.seed)
    else:
        if options.cv_rows is not None and int(options.cv_rows) < rows:
            criterion = replace(criterion, positions=data.sample(options.seed, 0, int(options.cv_rows)))
        guess, rows = None, len(criterion)
        if counts is None and rows > 4 * _SCOUTED_ROWS:
            # A sample only says where to look. The choice is made on the exact criterion.
            scout = replace(criterion, positions=data.sample(0, 0, _SCOUTED_ROWS))
            guess = scout.best(scout.search(least, most))[0]
        surface = criterion.search(least, most, guess) if counts is None else criterion.on(counts)
    kernel = Kernel(data.cells, options.degree, *criterion.best(surface))
    notice = bound_notice(surface, kernel.neighbors, at_limit=int(surface["neighbors"][-1]) == most)
    if notice and counts is None:
        warn(notice)
    surface.attrs = {"holdout": options.holdout, "rows": rows}
    smoother = Smoother(data.index, len(data.rows), kernel)
    return LocalModel(data, options, smoother, surface, (notice,) if notice else ())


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
