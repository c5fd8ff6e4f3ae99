"""Fama-MacBeth regressions: a cross-section in each period, and the mean of their coefficients."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel._options import check_lags, whole_number
from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._cells import Cells
from daskpanel.engine._packed import Packed
from daskpanel.estimators._conditioning import Basis, Glimpse
from daskpanel.estimators._linear import WIDE, Floats, diagonals, invert, long_run_products, unpacked
from daskpanel.estimators._tiling import Tile, Tiling
from daskpanel.kernels._cross_sections import period_products
from daskpanel.kernels._moments import LEVEL_TOLERANCE, RANK_TOLERANCE
from daskpanel.kernels._slopes import unit_loadings
from daskpanel.results._coefficients import CoefficientResult, coefficient_table
from daskpanel.terms._evaluate import Binding, bind
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term, Terms, refuse_repeats, regressor_list
from daskpanel.terms._returns import measure_returns, return_mismatches
from daskpanel.terms._sample import Sample, Windows


@public
def fama_macbeth(
    panel: xr.Dataset,
    y: str,
    x: Terms,
    *,
    factors: Terms = (),
    lags: int = 3,
    min_periods: int | None = None,
    min_units: int | None = None,
    where: str | None = None,
    level: float = 0.95,
) -> "FamaMacBethResult":
    """Regress y on an intercept and x in each period, and average the coefficients.

    The errors are Newey and West's for that series, times sqrt(T/(T - 1)), with t(T - 1). Lags count
    calendar periods. A coefficient is averaged over the periods in which it is identified.

    Args:
        factors: Adjust y first: subtract beta_i'F, from each unit's regression on an intercept and the
            factors over its whole history. The errors ignore that step.
        lags: Of the Bartlett kernel; 0 gives the classical Fama-MacBeth errors.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        min_periods: The rows that a unit needs for its loadings; by default the number of factors plus two.
        min_units: Leave out periods with fewer rows. By default all count equally, and thin ones draw a warning.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=200, months=60, slope=-0.5, feedback=0)
        >>> dp.fama_macbeth(panel, "ret", ["lag(log(tna))", "lag(ret)"])
    """
    regressors, loaded = regressor_list("x", x), regressor_list("factors", factors)
    refuse_repeats([y, *regressors, *loaded, "intercept"])
    if min_periods is not None and not loaded:
        raise PanelError("min_periods applies to the regressions on factors; give factors too")
    least = (
        len(loaded) + 2 if min_periods is None else whole_number("min_periods", min_periods, len(loaded) + 1)
    )
    bound = bind(panel, [y, *regressors, *loaded], where=where)
    if bound.evaluator.spans(bound.terms[0]) != {"unit", "time"}:
        raise PanelError(f"y ({y!r}) must vary over both units and periods")
    terms = dict(zip([y, *regressors, *loaded], bound.terms, strict=True))
    found, series = _fit(bound, terms, len(regressors), least)
    counts = found["moments"].counts
    thin = counts < (min_units or 0)
    series[thin] = np.nan
    known = ~np.isnan(series)
    periods, used = known.sum(axis=0), known.any(axis=1)
    left_out = found["left_out"] | {
        f"its period has fewer than {min_units} units": int(counts[thin].sum()),
        "no coefficient is identified in its period": int(counts[~used & ~thin].sum()),
    }
    if used.sum() < 2:
        reasons = "; ".join(f"{count:,} rows where {reason}" for reason, count in left_out.items() if count)
        raise PanelError(
            f"fewer than two periods have a cross-section that can be fitted: {reasons or 'too few rows'}"
        )

    check_lags(lags, int(np.ptp(np.flatnonzero(used))) + 1)
    estimates = np.nansum(series, axis=0) / np.maximum(periods, 1)
    scale = np.where(periods > 1, 1 / np.sqrt(np.maximum(periods * (periods - 1), 1)), 0)
    matrix = long_run_products(np.where(known, series - estimates, 0) * scale, lags)
    moments = found["moments"]
    rough = diagonals(moments.products).sum(axis=0)
    outcome = rough[-1] + counts @ moments.means[:, -1] ** 2
    varies = (
        matrix.diagonal() * np.append(counts.sum(), rough[:-1]) > LEVEL_TOLERANCE * outcome
    )  # beyond rounding
    matrix *= varies * varies[:, None]
    labels = ["intercept", *regressors]
    status = np.where(periods > 0, "ok", "not identified: collinear")
    table, matrix = coefficient_table(labels, estimates, matrix, status, np.maximum(periods - 1, 1), level)
    cautions = [f"{text}." for text in return_mismatches(y, found["magnitudes"])]
    if min_units is None:
        cautions += _thin_periods(counts[used], bound.panel.get_index("time")[used], len(labels))
    for caution in cautions:
        warn(caution)
    about = {
        "title": "Fama-MacBeth regressions",
        "y": y,
        "where": where,
        "absorbed": [f"unit loadings on {name}, estimated first" for name in loaded],
        "errors": f"Newey-West, {lags} lags, over {int(used.sum()):,} periods",
        "correction": "T/(T - 1)",
        "freedom": float(max(periods[periods > 0].min() - 1, 1)),
        "level": level,
        "rows_used": int(counts[used].sum()),
        "rows_left_out": {reason: count for reason, count in left_out.items() if count},
        "units_used": found["units"],
        "units_left_out": bound.panel.sizes["unit"] - found["units"],
        "notes": cautions,
    }
    by_period = pd.DataFrame(series, bound.panel.get_index("time"), labels)
    return FamaMacBethResult(table.assign(n_periods=periods), ("term",), about, matrix, by_period[counts > 0])


def _thin_periods(counts: Floats, times: pd.Index, coefficients: int) -> list[str]:
    """A slope has no finite variance without two spare rows, and a tenth of the rows give it ten times the usual."""
    least = max(coefficients + 2, int(min(np.median(counts) / 10, 10 * coefficients)))
    if not (thin := counts < least).any():
        return []
    return [
        f"There are fewer than {least} units in {counted(int(thin.sum()), 'period')} "
        f"({listing(times[thin].astype(str))}). Their coefficients can be wild, and count as much as any other "
        f"period's; min_units={least} leaves them out."
    ]


@dataclass(frozen=True, eq=False, repr=False)
class FamaMacBethResult(CoefficientResult):
    """The mean coefficients of the cross-sections."""

    _by_period: pd.DataFrame

    def by_period(self) -> pd.DataFrame:
        """Each period's coefficients, a column per term."""
        return self._by_period.copy()


@dataclass(frozen=True)
class _Moments:
    """By period: the rows, and the means and centred cross-products of the regressors and then y."""

    counts: Floats
    means: Floats
    products: Floats

    def __add__(self, other: "_Moments") -> "_Moments":
        share, gap = other.counts / np.maximum(self.counts + other.counts, 1), other.means - self.means
        between = (self.counts * share)[:, None, None] * gap[:, :, None] * gap[:, None]
        return _Moments(
            self.counts + other.counts,
            self.means + share[:, None] * gap,
            self.products + other.products + between,
        )


def _fit(bound: Binding, terms: dict[str, Term], k: int, least: int) -> tuple[dict[str, Any], Floats]:
    """The totals of all blocks, and the coefficients by (period, term). `terms` are y, k regressors, the factors."""
    step, labels = partial(_step, bound.evaluator, terms, k, least), list(terms)[1:]
    found = reduce_blocks("fama-macbeth", bound.blocks, partial(step, None))
    basis = found["survey"].basis(labels, [range(k), range(k, len(labels))])
    if basis:
        found = reduce_blocks("fama-macbeth", bound.blocks, partial(step, basis))
    series = _cross_sections(found["moments"], found["noise"])
    if basis:
        own, slopes = basis.part(slice(k)), series[:, 1:]
        slopes[:] = np.where(own.unknown(np.isnan(slopes)), np.nan, np.nan_to_num(slopes) @ own.matrix.T)
    return found, series


def _step(
    evaluator: Evaluator, terms: dict[str, Term], k: int, least: int, basis: Basis | None, block: Block
) -> dict[str, Any]:
    sample, (y, *others) = Sample(evaluator, block, terms), terms
    factors = {label: terms[label] for label in others[k:]}
    glimpse = Glimpse.of(sample, others, [terms[label] for label in others])
    if basis:
        basis.apply(sample)
    if factors:
        histories = Sample(evaluator, block, factors | {y: terms[y]})
        if basis:
            basis.part(slice(k, None)).apply(histories)
        loadings = _loadings(histories, least)
        reason = f"the unit has fewer than {least} periods, or collinear factors"
        sample.keep(sample.cells.of_units(~np.isnan(loadings[:, 0])), reason)
    cells, columns = sample.cells, sample.matrix([*others[:k], y])
    for j, label in enumerate(factors):
        columns[-1] -= loadings[:, j].repeat(cells.by_unit) * sample.column(label)
    counts = cells.by_period.astype(np.float64)
    means = cells.period_sums(columns) / np.maximum(counts, 1)
    return {
        "moments": _Moments(counts, means.T, _period_products(cells, columns, means)),
        "survey": glimpse.survey(),
        "noise": np.outer(counts, glimpse.noise[:k] ** 2),
        "left_out": sample.left_out,
        "units": int(np.count_nonzero(cells.by_unit)),
        "magnitudes": measure_returns(evaluator, block, terms[y], factors),
    }


def _period_products(cells: Cells, columns: Floats, means: Floats) -> Floats:
    """By period, the cross-products of (column, row) values around their (column, period) means."""
    size, periods = means.shape
    if size < WIDE:
        triangles = np.zeros((size * (size + 1) // 2, periods))
        period_products(columns, cells.firsts, cells.offsets, means, triangles)
        return unpacked(triangles.T, size)
    products, order = np.zeros((periods, size, size)), np.argsort(cells.time, kind="stable")
    for period, rows in enumerate(np.split(order, np.cumsum(cells.by_period)[:-1])):
        centred = columns[:, rows] - means[:, period, None]
        products[period] = centred @ centred.T
    return products


def _loadings(sample: Sample, least: int) -> Floats:
    """By (unit, factor), from a sample of the factors and then y; NaN where they are not identified."""
    tiling, count = Tiling(sample, Windows.over(sample.evaluator.periods)), len(sample.values) - 1

    def fill(tile: Tile, number: int, out: Floats) -> None:
        unit_loadings(tile.values, number, tile.starts, tile.width, count, np.empty((1, 0)), out)

    _, loadings, rows, rank = tiling.by_spell(list(sample.values), (1, count, 1, 1), fill)
    return Packed(tiling.spells, np.where((rows < least) | (rank < count), np.nan, loadings)).dense()[:, 0]


def _cross_sections(moments: _Moments, noise: Floats) -> Floats:
    """By (period, term); NaN where not identified. `noise` is the regressors' squared rounding."""
    products, means = moments.products[:, :-1, :-1], moments.means[:, :-1]
    floors = RANK_TOLERANCE * diagonals(products) + LEVEL_TOLERANCE * moments.counts[:, None] * means**2
    inverse = invert(products, floors, np.sqrt(noise))
    slopes = np.einsum("tab,tb->ta", inverse.matrix, moments.products[:, :-1, -1])
    intercepts = moments.means[:, -1] - (means * slopes).sum(axis=1)
    # A dropped regressor leaves the intercept identified only if the others also explain its mean.
    null = (np.eye(means.shape[1]) - inverse.matrix @ products) * ~inverse.kept[:, None]
    sound = (np.abs(means[:, None] @ null) <= 1e-7 * np.abs(means[:, None]) @ np.abs(null)).all(axis=(1, 2))
    known = np.column_stack([sound & (moments.counts > 0), inverse.identified])
    return np.where(known, np.column_stack([intercepts, slopes]), np.nan)
