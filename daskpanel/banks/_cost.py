"""The nonparametric cost function."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing, silenced
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel.banks import _equity, _expansion, _profile, _ray, _robustness, _translog
from daskpanel.banks._design import CostVariables, Design, Periods, specify
from daskpanel.banks._inference import DEFAULT_PILOT, Bootstrap, medians_in_words
from daskpanel.engine._resumable import resumable
from daskpanel.engine._storage import PathLike
from daskpanel.estimators.local._model import LocalModel, Neighbors, Options, Smoothing, fit_model
from daskpanel.estimators.local._result import LocalResult, expand, frame_points
from daskpanel.estimators.local._rows import Rows
from daskpanel.estimators.local._space import fit_space
from daskpanel.panel._calendar import period_labels
from daskpanel.panel._checks import find_name
from daskpanel.terms._language import Terms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DERIVATIVE_WIDENING = 1.1
PUBLISHED_COMPONENTS = 6
_VARIABLES = ("cost", "outputs", "prices", "fixed", "discrete", "size", "offsets", "trend", "where")


@public
@resumable
def cost_function(
    panel: xr.Dataset,
    *,
    cost: str,
    outputs: Terms,
    prices: Terms,
    fixed: Terms = (),
    discrete: Terms = (),
    size: str | None = None,
    offsets: Mapping[str, float] | None = None,
    trend: str | None = "log",
    degree: int = 1,
    neighbors: Neighbors = None,
    smoothing: Smoothing = None,
    components: int | None = None,
    standardize: bool = True,
    holdout: str = "unit",
    cv_rows: int | str | None = None,
    max_neighbors: int = 65_536,
    where: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> "CostFunction":
    """Fit log(cost / w) on the logs of outputs, fixed inputs and relative prices, and on time, by `local_poly`.

    w is the last price. Rows with a negative quantity, or a cost or price that is not positive, are left out
    and counted. The arguments from `degree` on, and `discrete`, are those of `local_poly`.

    Args:
        cost: Variable cost.
        outputs: Output quantities.
        prices: Input prices; the last is the numeraire.
        fixed: Quasi-fixed inputs, such as premises and equity.
        size: What sorts banks into size classes; by default `assets`, or without it the sum of the outputs.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        offsets: What to add to an output or fixed input before its log. By default the variable's attribute
            `log_offset`, which `from_call_reports` sets as published; else 1 if it has zeros, and 0 if not.
        trend: Time enters as the "log" of the period's number, counted from 1, as "linear", or not at all
            (None).

    Example:
        >>> panel = dp.simulate.bank_panel(banks=300, quarters=4)
        >>> model = dp.banks.cost_function(panel, **dp.banks.CALL_REPORT_MODEL, neighbors=500)
        >>> model.expansion_path(reps=199)
    """
    arguments = {name: value for name, value in locals().items() if name not in ("panel", "checkpoint")}
    options = Options(
        degree, neighbors, smoothing, components, bool(standardize), holdout, cv_rows, max_neighbors, seed
    )
    design = specify(panel, *(arguments[name] for name in _VARIABLES))
    data = options.data(design.rows, design.variables)
    return CostFunction(
        fit_model(data, options), design.y_label, level, design, _Arguments(deepcopy(arguments))
    )


@dataclass(frozen=True)
class _Arguments:
    """What `cost_function` was given, for refits."""

    values: Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class CostFunction(LocalResult):
    """A fitted cost function. `time` is one period, such as "2019Q4", or a list; by default the last.

    The measures share these arguments:
        reps: Wild bootstrap replicates; None gives the estimates alone.
        by: One weight per "unit", which allows for persistent bank effects, or per "row", as published.
        pilot: The bootstrap's truth is a fit with this many times the neighbours. None leaves out the bias.
        interval: "basic", or "bias-corrected" percentiles.
        level, seed: By default the fit's.
        checkpoint: A folder or URL that keeps finished work, so that the same call resumes after a crash.
    """

    _design: Design
    _arguments: _Arguments | None = None
    _quadratics: dict[Any, LocalModel] = field(default_factory=dict)

    @public
    def fitted(self, *, hold_out: bool = False) -> xr.DataArray:
        """Fitted cost at each usable row: the numeraire times the exponential of the fit."""
        rows = self._design.rows
        parts = rows.pieces.map("numeraire", partial(_numeraire, self._design.variables))
        keys, prices = (np.concatenate(column) for column in zip(*parts, strict=True))
        return np.exp(self._fitted(hold_out)) * rows.on_grid(keys, prices, "fitted")  # type: ignore[return-value]

    @public
    def predict(self, frame: pd.DataFrame, time: Periods = None) -> NDArray[np.float64]:
        """Cost in one period, at each row's outputs, fixed inputs, prices and discrete covariates."""
        design, model = self._design, self._model
        periods = design.periods(time)
        if len(periods) > 1:
            raise PanelError("predict takes one period")
        levels, codes, present = frame_points(model, frame, design.names)
        x = design.regressors(levels, np.full(len(levels), periods[0]))
        usable = np.asarray(np.isfinite(x).all(axis=1) & (levels >= 0).all(axis=1))
        fits = model.smoother.at(model.data.space.coordinates(x[usable]), codes[usable])
        self._warn_of_fallbacks(fits)
        return expand(present, expand(usable, np.exp(fits.coefficients[:, 0]) * levels[usable, -1]))

    @public
    @resumable
    def ray_scale(
        self,
        time: Periods = None,
        *,
        theta: Sequence[float] | None = None,
        scale_fixed: bool = False,
        reps: int | None = 1000,
        by: str = "unit",
        pilot: float | None = DEFAULT_PILOT,
        interval: str = "basic",
        level: float | None = None,
        seed: int | None = None,
        checkpoint: PathLike | None = None,
    ) -> _ray.RayScale:
        """C(theta y) / (theta C(y)) at the period's medians, for each discrete cell that has banks then.

        Args:
            theta: The multiples of the median outputs; by default the published 94, from 0.05 to 120.
            scale_fixed: Let the fixed inputs grow with the outputs.
        """
        bootstrap = self._bootstrap(reps, by, pilot, interval, level, seed)
        return _ray.ray_scale(self._design, self._model, bootstrap, time, theta, scale_fixed)

    @public
    @resumable
    def expansion_path(
        self,
        time: Periods = None,
        *,
        scale_fixed: bool = False,
        step: float = 0.05,
        units: Sequence[Any] | None = None,
        reps: int | None = 1000,
        by: str = "unit",
        pilot: float | None = DEFAULT_PILOT,
        interval: str = "basic",
        level: float | None = None,
        seed: int | None = None,
        checkpoint: PathLike | None = None,
    ) -> _expansion.ExpansionPath:
        """For each bank, C((1 + step) y) / (theta C((1 - step) y)), with theta = (1 + step)/(1 - step).

        Args:
            scale_fixed: Let the fixed inputs grow with the outputs, which gives the long-run measure.
            units: Only these banks. Their size quartiles are still those among all.
        """
        bootstrap = self._bootstrap(reps, by, pilot, interval, level, seed)
        return _expansion.expansion_path(self._design, self._model, bootstrap, time, step, scale_fixed, units)

    @public
    @resumable
    def bank(
        self,
        bank: int | str,
        time: Periods = None,
        *,
        peers: int = 5,
        scale_fixed: bool = False,
        step: float = 0.05,
        reps: int | None = 1000,
        by: str = "unit",
        pilot: float | None = DEFAULT_PILOT,
        interval: str = "basic",
        level: float | None = None,
        seed: int | None = None,
        checkpoint: PathLike | None = None,
    ) -> _profile.BankProfile:
        """One bank's expansion path over time, its cost against the fitted cost, and its nearest peers.

        Args:
            bank: Its id; or a name that it has had in the panel's variable `name`, or some words of one.
            time: By default all its periods.
            peers: How many of the nearest banks to list, in the last period.
        """
        bootstrap = self._bootstrap(reps, by, pilot, interval, level, seed)
        return _profile.bank_profile(
            self._design, self._model, bootstrap, bank, time, step, scale_fixed, peers
        )

    @public
    @resumable
    def robustness(
        self,
        time: Periods = None,
        *,
        specifications: Mapping[str, Any] | None = None,
        step: float = 0.05,
        reps: int | None = 1000,
        by: str = "unit",
        pilot: float | None = DEFAULT_PILOT,
        interval: str = "basic",
        level: float | None = None,
        seed: int | None = None,
        checkpoint: PathLike | None = None,
    ) -> _robustness.Robustness:
        """Expansion paths under several specifications, each with the fixed inputs held and growing.

        The first is this fit. The second has its bandwidths and the other choice of components: all of them
        if it drops some, and else the published six.

        Args:
            specifications: Further ones, by name. Each is a dictionary of the arguments of `cost_function`
                that change, such as `{"outputs": ["loans", "securities"]}`, or a fitted `CostFunction`.
        """
        bootstrap = self._bootstrap(reps, by, pilot, interval, level, seed)
        times = list(self._design.times[self._design.periods(time)])
        paths = {}
        for name, each in self._alternatives(specifications or {}):
            design, model = each._design, each._model
            for fixed in ("held", "grow") if design.fixed else ("none",):
                paths[name, fixed] = _expansion.expansion_path(
                    design, model, bootstrap, times, step, fixed == "grow", None
                )
        return _robustness.side_by_side(paths)

    @public
    @resumable
    def equity_test(
        self,
        time: Periods = None,
        *,
        equity: str | None = None,
        price: Sequence[float] = (0.14, 0.18),
        neighbors: int | None = None,
        cv_rows: int | str | None = None,
        reps: int | None = 1000,
        by: str = "unit",
        pilot: float | None = None,
        interval: str = "basic",
        level: float | None = None,
        seed: int | None = None,
        checkpoint: PathLike | None = None,
    ) -> _equity.EquityTest:
        """Each bank's derivative of cost in equity, from a local quadratic, tested against the price of equity.

        Args:
            equity: One of the fixed inputs; by default `equity`, or else the last.
            price: The lowest and highest plausible price of equity, per period of `cost`.
            neighbors: For the local quadratic. By default 1.1 times its own cross-validated number.
            cv_rows: That search scores the banks that are tested. Give a number to score a random sample of
                that many rows of all periods in their place; at or above the number of rows it scores all.
            pilot: None by default, because a pilot for a local quadratic costs more than all the rest.
        """
        bootstrap = self._bootstrap(reps, by, pilot, interval, level, seed)
        rows, position = self._design.rows_in(time), _equity.equity_position(self._design, equity, price)
        return _equity.equity_test(
            self._design, self._quadratic(neighbors, cv_rows, rows), bootstrap, rows, position, price
        )

    @public
    def translog_test(self, time: Periods = None, *, vcov: str = "HC3") -> _translog.TranslogTest:
        """In each period and cell, test that a translog has the same coefficients below and above the median size.

        Args:
            time: By default all periods.
            vcov: "HC0" is White's, as published. It rejects a true translog far too often; "HC3" does not.
        """
        leverage = one_of("vcov", vcov, ("HC0", "HC3")) == "HC3"
        return _translog.translog_test(self._design, self._model, time, leverage)

    @public
    def describe(self, time: Periods = None) -> pd.DataFrame:
        """The least, quartiles and greatest of each variable, by period."""
        design, rows = self._design, self._design.rows_in(time)
        columns = {design.cost_name: design.cost(rows)} | dict(
            zip(design.names, design.levels(rows).T, strict=True)
        )
        table = pd.DataFrame(columns).join(rows.categories.select_dtypes(["number", "bool"]).astype(float))
        table[design.size_label] = design.size(rows)
        spread = {
            design.times[period]: table[rows.time == period].quantile([0, 0.25, 0.5, 0.75, 1]).T
            for period in design.periods(time)
        }
        return (
            pd.concat(spread, names=["time", "variable"])
            .set_axis(["min", "q1", "median", "q3", "max"], axis=1)
            .reset_index()
        )

    @public
    def cell_counts(self, time: Periods = None) -> pd.DataFrame:
        """The number of banks in each discrete cell, a column per period."""
        design, data = self._design, self._model.data
        periods, count = design.periods(time), len(data.cells.codes)
        rows = design.rows_in(time)
        cells = data.cells.numbers(rows.categories)
        counts = [np.bincount(cells[rows.time == period], minlength=count) for period in periods]
        return data.cells.table(np.arange(count)).assign(
            **dict(zip(self._labels(periods), counts, strict=True))
        )

    @public
    def plot_sizes(self, time: Periods = None) -> "Figure":
        """Plot the density of log size in each period."""
        from daskpanel.banks._plots import plot_sizes

        design, periods = self._design, self._design.periods(time)
        rows = design.rows_in(time)
        sizes = [design.size(rows)[rows.time == period] for period in periods]
        return plot_sizes(dict(zip(self._labels(periods), sizes, strict=True)), design.size_label)

    def _remarks(self) -> tuple[dict[str, str], list[str]]:
        words = medians_in_words(self._design, self._model, self._design.periods(None)[0])
        return {"In words": words}, self._design.caveats

    def _alternatives(self, specifications: Mapping[str, Any]) -> Iterator[tuple[str, "CostFunction"]]:
        """One at a time, since each holds its own rows."""
        space, arguments = self._model.data.space, self._arguments.values if self._arguments else {}
        variables, kept = space.matrix.shape
        counts = [kept]
        if kept < variables and space.shares[-2] < 1 - 1e-9:
            counts.append(variables)
        elif kept == variables > PUBLISHED_COMPONENTS:
            counts.append(PUBLISHED_COMPONENTS)
        names = [
            f"{count} of {variables} components" if count < variables else "all components"
            for count in counts
        ]
        for name, given in specifications.items():
            if name in names or not isinstance(given, CostFunction | Mapping):
                raise PanelError(
                    f"specifications takes, under names other than {listing(map(repr, names))}, dictionaries of "
                    f"arguments or fitted cost functions; {name!r} is not so"
                )
            for argument in () if isinstance(given, CostFunction) else given:
                find_name(str(argument), list(arguments), "argument of cost_function")
        model, design = self._model, self._design
        if any(isinstance(given, Mapping) for given in specifications.values()):
            again = specify(design.panel, *(arguments[name] for name in _VARIABLES))
            if again.rows.facts["digests"] != design.rows.facts["digests"]:
                raise PanelError("the panel has changed since this fit; fit the cost function again")
            del again
        yield names[0], self
        for name, count in zip(names[1:], counts[1:], strict=True):
            bandwidths: dict[str, Any] = {"neighbors": self.neighbors, "smoothing": model.kernel.smoothing}
            options = replace(model.options, components=count, **bandwidths)
            space = fit_space(model.data.moments, design.labels, count, options.standardize, options.degree)
            yield name, replace(self, _model=fit_model(model.data.in_space(space), options))
        for name, given in specifications.items():
            try:
                if not isinstance(given, CostFunction):
                    given = cost_function(self._design.panel, **{**arguments, **given})
            except PanelError as error:
                raise PanelError(f"in the specification {name!r}: {error}") from error
            yield name, given

    def _labels(self, periods: list[int]) -> list[str]:
        return period_labels(self._design.times[periods], self._design.rows.freq)

    def _bootstrap(
        self,
        reps: int | None,
        by: str,
        pilot: float | None,
        interval: str,
        level: float | None,
        seed: int | None,
    ) -> Bootstrap:
        level, seed = (
            self._level if level is None else level,
            self._model.options.seed if seed is None else seed,
        )
        return Bootstrap(reps, by, pilot, interval, level, seed)

    def _quadratic(self, neighbors: int | None, cv_rows: int | str | None, rows: Rows) -> LocalModel:
        model, key = self._model, (neighbors, cv_rows, rows.keys.tobytes())
        if key not in self._quadratics:
            # With the neighbours given, the fit's own discrete bandwidth is kept, so that nothing is
            # searched.
            smoothing = model.options.smoothing if neighbors is None else model.kernel.smoothing
            options = replace(
                model.options, degree=2, neighbors=neighbors, smoothing=smoothing, cv_rows=cv_rows
            )
            with silenced():  # a notice goes to the result's summary
                quadratic = fit_model(model.data, options, rows if cv_rows is None else None)
            if neighbors is None:
                widened = round(_DERIVATIVE_WIDENING * quadratic.kernel.neighbors)
                quadratic = quadratic.with_neighbors(min(widened, len(model.data.rows)))
            self._quadratics[key] = replace(quadratic, residuals_from=model)
        return self._quadratics[key]


def _numeraire(variables: CostVariables, rows: Rows) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    return rows.keys, variables.levels(rows)[:, -1].copy()
