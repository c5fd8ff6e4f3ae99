"""Time-series regressions of portfolios' returns on factors, and the joint test of their alphas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from daskpanel._errors import PanelError
from daskpanel._options import check_lags
from daskpanel.estimators._linear import Floats, long_run_products
from daskpanel.kernels._moments import LEVEL_TOLERANCE, RANK_TOLERANCE
from daskpanel.results._coefficients import CoefficientResult, coefficient_table
from daskpanel.results._summary import Summary


def group_names(count: int) -> list[str]:
    """One sort's groups, and then the top less the bottom."""
    return [*map(str, range(1, count + 1)), f"{count} - 1"]


def with_spreads(returns: Floats, groups: Sequence[int]) -> tuple[list[str], Floats]:
    """The names and (period, series) returns of the portfolios, and of top less bottom along each sort."""
    grid = returns.reshape(len(returns), *groups)
    for axis in range(1, grid.ndim):
        grid = np.concatenate([grid, grid.take([-1], axis) - grid.take([0], axis)], axis)
    return [", ".join(names) for names in product(*map(group_names, groups))], grid.reshape(len(returns), -1)


def _standardised(columns: Floats) -> Floats | None:
    """Centred and of length one; None if they are collinear, or one is constant."""
    centred = columns - columns.mean(axis=0)
    squares = np.square(centred).sum(axis=0)
    if not (squares > LEVEL_TOLERANCE * np.square(columns).sum(axis=0)).all():
        return None
    centred /= np.sqrt(squares)
    return centred if (np.linalg.eigvalsh(centred.T @ centred) > RANK_TOLERANCE).all() else None


def _regression(y: Floats, factors: Floats) -> tuple[Floats, Floats, Floats] | None:
    """The alphas over the loadings, the residuals, and each period's weight in an alpha; None if not identified."""
    if len(y) < factors.shape[1] + 2 or _standardised(factors) is None:
        return None
    means, scale = factors.mean(axis=0), factors.std(axis=0)
    inverse = np.linalg.pinv((factors - means) / scale) / scale[:, None]
    weights = np.vstack([1 / len(y) - means @ inverse, inverse])
    coefficients = weights @ y
    return coefficients, y - coefficients[0] - factors @ coefficients[1:], weights[0]


def grs_test(returns: Floats, factors: Floats) -> dict[str, float]:
    """Gibbons, Ross and Shanken's F, on the periods in which all of the (period, column) values are known."""
    known = np.isfinite(returns).all(axis=1) & np.isfinite(factors).all(axis=1)
    periods, count = int(known.sum()), returns.shape[1]
    if (freedom := periods - count - factors.shape[1]) < 1:
        raise PanelError(
            f"the GRS test needs more periods than portfolios and factors together, {count + factors.shape[1]}, "
            f"but all of them have returns in only {periods}"
        )
    fit = _regression(returns[known], factors[known])
    if fit is None or _standardised(np.hstack([returns[known], factors[known]])) is None:
        raise PanelError("the GRS test is not defined, because the portfolios and the factors are collinear")
    coefficients, residuals, weights = fit
    statistic = freedom / count * coefficients[0] @ np.linalg.solve(residuals.T @ residuals, coefficients[0])
    statistic /= weights @ weights
    return {
        "statistic": statistic,
        "df": count,
        "df_denominator": freedom,
        "p_value": special.fdtrc(count, freedom, statistic),
        "n_periods": periods,
    }


def fitted_alphas(
    returns: pd.DataFrame, factors: pd.DataFrame, lags: int | None, about: Mapping[str, Any]
) -> "PortfolioAlphas":
    """Each series uses the periods in which it and the factors are known. Lags count calendar periods."""
    names, series = with_spreads(returns.to_numpy(), about["groups"])
    x = factors.to_numpy()
    known = np.isfinite(series) & np.isfinite(x).all(axis=1, keepdims=True)
    counts, periods = known.sum(axis=0), int(known.any(axis=1).sum())
    coefficients, scores = np.full((len(names), x.shape[1] + 2), np.nan), np.zeros(series.shape)
    for j, rows in enumerate(known.T):
        if (fit := _regression(y := series[rows, j], x[rows])) is not None:
            own, residuals, weights = fit
            squares, total = residuals @ residuals, len(y) * y.var()
            coefficients[j] = *own, 1 - squares / total if total > 0 else np.nan
            if squares > LEVEL_TOLERANCE * (y @ y):  # else they are rounding
                scores[rows, j] = weights * residuals * np.sqrt(len(y) / (len(y) - len(own)))
    fitted = ~np.isnan(coefficients[:, 0])
    if x.shape[1] and not fitted.any():
        raise PanelError(f"the factors are collinear, or too many, in the {periods} periods that have them")
    lags = int(4 * (periods / 100) ** (2 / 9)) if lags is None else lags
    check_lags(lags, max(len(series), 2))
    status = np.where(fitted, "ok", "not identified: too few periods")
    freedom = np.maximum(counts - x.shape[1] - 1, 1)
    table, covariance = coefficient_table(
        names, coefficients[:, 0], long_run_products(scores, lags), status, freedom, about["level"]
    )
    facts = {"factors": list(factors), "errors": f"Newey-West, {lags} lags", "periods_used": periods}
    facts |= {"freedom": float(freedom[fitted].min(initial=freedom.max()))}
    try:
        test = grs_test(returns.to_numpy(), x)
        facts |= {"grs": float(test["statistic"]), "grs_p_value": float(test["p_value"])}
    except PanelError:
        pass  # `grs` says why
    loadings = pd.DataFrame(coefficients[:, 1:], pd.Index(names, name="term"), [*factors, "r_squared"])
    return PortfolioAlphas(
        table.assign(n_periods=counts), ("term",), {**about, **facts}, covariance, loadings
    )


def double_grid(table: pd.DataFrame, about: Mapping[str, Any]) -> pd.DataFrame:
    """A double sort's estimates, with the first sort down the rows and the second across."""
    down, across = map(group_names, about["groups"])
    cells = np.array(table.to_dict("records"), object).reshape(len(down), len(across))
    grid = pd.DataFrame(cells, down, pd.MultiIndex.from_product([about["by"][1:], across]))
    grid.attrs["corner"] = about["by"][0]
    return grid


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioAlphas(CoefficientResult):
    """Each portfolio's alpha as a term: "1" is the lowest group, and "10 - 1" the top less the bottom."""

    _loadings: pd.DataFrame

    @property
    def nobs(self) -> int:
        """The number of periods used."""
        return self._about["periods_used"]

    def loadings(self) -> pd.DataFrame:
        """Each portfolio's loadings on the factors, and its R-squared."""
        return self._loadings.copy()

    @property
    def _name(self) -> str:
        return ", ".join(self._about["factors"]) or "mean"

    def _grid(self) -> pd.DataFrame | None:
        return double_grid(self._table, self._about) if len(self._about["groups"]) == 2 else None

    def summary(self) -> Summary:
        """The alphas, and the test that all of them are zero."""
        about = self._about
        facts = {
            "Returns": about["y"],
            "Sorted on": " and ".join(about["by"]),
            "Factors": ", ".join(about["factors"]) or "none, so these are mean returns",
            "Periods": f"{about['periods_used']:,}",
            "Errors": about["errors"],
        }
        if "grs" in about:
            p_value = "< 0.0001" if about["grs_p_value"] < 1e-4 else f"= {about['grs_p_value']:.4f}"
            facts["All zero"] = f"GRS F = {about['grs']:.4g}, p {p_value}"
        return Summary("Alphas of sorted portfolios", facts, [self._shown()], about["notes"])
