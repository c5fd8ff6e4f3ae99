"""The result of `local_poly`."""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, warn
from daskpanel._public import public
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._cells import Codes
from daskpanel.estimators.local._median import median_fit
from daskpanel.estimators.local._model import LocalModel
from daskpanel.estimators.local._row_fits import RowFits
from daskpanel.estimators.local._rows import LongRows
from daskpanel.estimators.local._settle import TOLERANCE
from daskpanel.estimators.local._smoother import Fits, statuses
from daskpanel.results._base import Shown, recorded
from daskpanel.results._kept import kept
from daskpanel.results._summary import Summary, Table, account
from daskpanel.terms._evaluate import evaluate_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class LocalResult(Shown):
    """What the results of local polynomial models share: the bandwidths and how they were chosen."""

    _model: LocalModel
    _outcome: str
    _level: float

    def _recipe(self) -> tuple[Any, ...]:
        return self._model.data.index, self._model.options, self._model.kernel

    @property
    def neighbors(self) -> int:
        """The bandwidth, as a number of nearest rows."""
        return self._about()["chosen_neighbors"]

    @property
    def smoothing(self) -> float | None:
        """The discrete bandwidth; None without discrete covariates."""
        return self._about()["chosen_smoothing"]

    def surface(self) -> pd.DataFrame:
        """The cross-validation criterion, a mean squared error, at each pair of bandwidths that was tried."""
        return self._surface().to_dataframe().reset_index()

    @kept
    def tidy(self) -> pd.DataFrame:
        """The fit (`intercept`) and its derivatives at the median of x, in the most common cell.

        Errors are clustered by the group that is held out, and leave out the smoothing bias.
        """
        return median_fit(self._model, self._level)

    def to_xarray(self) -> xr.Dataset:
        """`tidy` over `term`, and any criterion over `neighbors` and `smoothing`."""
        table = self.tidy()
        data = xr.Dataset(
            {name: ("term", table[name].to_numpy()) for name in table if name != "term"},
            {"term": table["term"].to_numpy()},
        )
        surface = self._criterion()
        return (data if surface is None else data.merge(surface.copy(deep=True))).assign_attrs(
            recorded(self._about())
        )

    @kept
    def summary(self) -> Summary:
        """The model, its rows, its bandwidths and how they were chosen, and the fit at the median."""
        model, about = self._model, self._about()
        data, options, surface = model.data, model.options, model.surface
        space = f"{'standardised' if options.standardize else 'raw'} variables"
        if options.components is not None:
            share = data.space.shares[options.components - 1]
            space = f"{options.components} principal components of the {space}, with {share:.1%} of their variance"
        chosen = "as given"
        if surface is not None:
            scored = (
                "all" if surface.attrs["rows"] == len(data.rows) else f"a sample (seed {options.seed}) of"
            )
            chosen = (
                f"by cross-validation on {scored} {surface.attrs['rows']:,} rows, "
                f"holding out the {options.holdout}; "
                f"mean squared error {float(surface['criterion'].min()):.6g}"
            )
            if options.cv_rows == "auto" and surface.attrs["rows"] < len(data.rows):
                chosen += f". That many rows settled the choice to within {TOLERANCE:.1%} of the best"
        facts = {
            "Outcome": self._outcome,
            "Continuous": ", ".join(data.labels),
            "Discrete": ", ".join(data.cells.levels)
            and f"{', '.join(data.cells.levels)} ({counted(len(data.cells.codes), 'cell')})",
            "Space": space,
            "Units": f"{about['units_used']:,} used, {about['units_left_out']:,} left out",
            "Rows": account(len(data.rows), data.rows.left_out),
            "Bandwidths": f"{self.neighbors:,} neighbours"
            + ("" if self.smoothing is None else f", smoothing {self.smoothing:.4g}"),
            "Chosen": chosen,
        }
        caption = (
            f"At the median, with errors clustered by {options.holdout}, no small-sample or bias correction"
        )
        table = self.tidy()
        shown = Table(table.drop(columns="status") if (table["status"] == "ok").all() else table, caption)
        title = f"Local {('constant', 'linear', 'quadratic')[options.degree]} regression"
        more, notes = self._remarks()
        shown_facts = {name: value for name, value in (facts | more).items() if value}
        return Summary(title, shown_facts, [shown], [*notes, *model.notes])

    def _remarks(self) -> tuple[dict[str, str], list[str]]:
        """Further facts and notes for the summary."""
        return {}, []

    def plot(self) -> "Figure":
        """Plot the cross-validation criterion; if the bandwidths were given, the fit along each variable."""
        from daskpanel.estimators.local import _plots

        if (surface := self._criterion()) is not None:
            smoothing = surface["smoothing"].to_numpy()[0] if self.smoothing is None else self.smoothing
            return _plots.plot_surface(surface, self.neighbors, smoothing)
        labels, grids, fits = self._profiles()
        return _plots.plot_profiles(labels, grids, fits, self._outcome)

    @kept
    def _criterion(self) -> xr.Dataset | None:
        return self._model.surface

    @kept
    def _profiles(self) -> tuple[tuple[str, ...], Floats, Floats]:
        """The variables, a grid along each, and the fit there with the others at their medians."""
        data = self._model.data
        grids = data.across(partial(np.quantile, q=np.linspace(0.02, 0.98, 41)))
        x = np.tile(data.medians, (*grids.shape, 1))
        x[np.arange(len(grids)), :, np.arange(len(grids))] = grids
        codes = np.repeat(data.usual_cell, grids.size, axis=0)
        fits = self._model.smoother.at(data.space.coordinates(x.reshape(grids.size, -1)), codes)
        return data.labels, grids, fits.coefficients[:, 0].reshape(grids.shape)

    def _surface(self) -> xr.Dataset:
        if (surface := self._criterion()) is None:
            raise PanelError(
                "nothing was cross-validated; leave a bandwidth None, or give a list of values to score"
            )
        return surface

    @kept
    def _about(self) -> dict[str, Any]:
        rows, options = self._model.data.rows, self._model.options
        units = len(rows.units)
        return {
            name: getattr(options, name)
            for name in ("degree", "components", "standardize", "holdout", "cv_rows", "seed")
        } | {
            "y": self._outcome,
            "where": rows.evaluator.where and rows.evaluator.where.text,
            "chosen_neighbors": self._model.kernel.neighbors,
            "chosen_smoothing": self._model.kernel.smoothing if self._model.data.cells.levels else None,
            "rows_used": len(rows),
            "rows_left_out": rows.left_out,
            "units_used": units,
            "units_left_out": rows.coordinates.sizes["unit"] - units,
        }

    def _fitted(self, hold_out: bool) -> xr.DataArray:
        model, rows = self._model, self._model.data.rows
        (fits,) = model.row_fits(np.ones(len(rows), bool), (self.neighbors, bool(hold_out)))
        keys = model.data.index.ask("keys", attrgetter("keys"))
        self._warn_of_fallbacks(fits)
        fallback = rows.on_grid(keys, fits.degrees < model.kernel.degree, "fallback", fill=False)
        return rows.on_grid(keys, fits.values, "fitted").assign_coords(fallback=fallback)

    def _warn_of_fallbacks(self, fits: Fits | RowFits) -> None:
        if count := int((fits.degrees < self._model.kernel.degree).sum()):
            warn(
                f"{count:,} of {len(fits.degrees):,} local fits were singular or tied, "
                "and fell back to a lower degree or a mean"
            )


@dataclass(frozen=True, eq=False, repr=False)
class LocalPolyResult(LocalResult):
    """A fitted local polynomial. A frame of points has a column for each term, or for the variables in it."""

    @public
    def predict(self, frame: pd.DataFrame) -> NDArray[np.float64]:
        """The fit at each row of `frame`; NaN where a term is missing."""
        _, usable, fits = self._at(frame)
        self._warn_of_fallbacks(fits)
        return expand(usable, fits.coefficients[:, 0])

    @public
    def derivatives(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The derivative in each term of x at each row of `frame`. Degree 2 gives them with less bias."""
        if self._model.kernel.degree == 0:
            raise PanelError("a fit of degree 0 has no derivatives; give degree=1 or 2")
        _, usable, fits = self._at(frame)
        self._warn_of_fallbacks(fits)
        data = self._model.data
        return pd.DataFrame(
            expand(usable, fits.coefficients[:, 1:] @ data.space.matrix.T), frame.index, list(data.labels)
        )

    @public
    def diagnose(self, frame: pd.DataFrame) -> pd.DataFrame:
        """At each row of `frame`: the `estimate`, its `status`, and whether it is far `outside` the data."""
        x, usable, fits = self._at(frame)
        columns = {
            "estimate": expand(usable, fits.coefficients[:, 0]),
            "status": expand(usable, statuses(fits.degrees, self._model.kernel.degree), "a term is missing"),
            "outside": expand(usable, self._model.data.extent.outside(x), False),
        }
        return pd.DataFrame(columns, frame.index)

    @public
    def fitted(self, *, hold_out: bool = False) -> xr.DataArray:
        """The fit at each usable row, over units and periods. The coordinate `fallback` flags singular fits.

        Args:
            hold_out: Leave each row's unit, or the row, out of its fit, as cross-validation does.
        """
        return self._fitted(hold_out)

    def _at(self, frame: pd.DataFrame) -> tuple[Floats, NDArray[np.bool_], Fits]:
        data = self._model.data
        x, codes, usable = frame_points(self._model, frame, data.labels)
        return x, usable, self._model.smoother.at(data.space.coordinates(x), codes)


def frame_points(
    model: LocalModel, frame: pd.DataFrame, labels: tuple[str, ...]
) -> tuple[Floats, Codes, NDArray[np.bool_]]:
    """The terms' values and the cells of a frame's usable rows, and which rows those are."""
    if not isinstance(frame, pd.DataFrame):
        raise PanelError(
            f"points are given as a DataFrame with a column for each term, not as a {type(frame).__name__}"
        )
    rows: LongRows = model.data.rows

    def column(label: str) -> NDArray[Any]:
        return evaluate_rows(rows.evaluator, label, rows.terms[label], frame)

    try:
        x = np.column_stack([pd.Series(column(label)).to_numpy(float, na_value=np.nan) for label in labels])
    except PanelError:
        raise
    except (TypeError, ValueError) as error:
        raise PanelError(f"the frame's continuous columns must be numbers: {error}") from None
    categories = pd.DataFrame(
        {label: column(label) for label in model.data.cells.levels}, index=range(len(frame))
    )
    usable = np.isfinite(x).all(axis=1) & categories.notna().all(axis=1).to_numpy()
    return x[usable], model.data.cells.encode(categories[usable]), usable


def expand(usable: NDArray[np.bool_], values: NDArray[Any], fill: object = np.nan) -> NDArray[Any]:
    full = np.full((len(usable), *values.shape[1:]), fill, values.dtype)
    full[usable] = values
    return full
