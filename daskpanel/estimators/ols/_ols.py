"""The public entry to least squares, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, silenced, warn
from daskpanel._options import one_of, whole_number
from daskpanel._public import public
from daskpanel.engine._resumable import panel_contents, resumable
from daskpanel.engine._storage import PathLike
from daskpanel.estimators._corrections import CORRECTIONS
from daskpanel.estimators.ols import _diagnostics
from daskpanel.estimators.ols._bootstrap import Plan, bootstrap
from daskpanel.estimators.ols._bootstrap_result import BootstrapResult, compare
from daskpanel.estimators.ols._covariance import KINDS, covariance
from daskpanel.estimators.ols._fit import Fit, fit_model
from daskpanel.estimators.ols._imprint import Imprint
from daskpanel.estimators.ols._survey import Model, overall_moments
from daskpanel.panel._checks import DIMENSIONS, require_dataset
from daskpanel.results._coefficients import RegressionResult, coefficient_table
from daskpanel.terms._language import Terms, refuse_repeats, regressor_list, term_list
from daskpanel.terms._returns import return_mismatches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPELLINGS = {kind.lower(): kind for kind in KINDS} | {
    "cluster": "CRV1",
    "jackknife": "CRV3",
    "dk": "driscoll-kraay",
}
_FOUR_COVARIANCES = {"White": (), "by unit": ("unit",), "by time": ("time",), "by both": DIMENSIONS}


@public
def ols(
    panel: xr.Dataset,
    y: str,
    x: Terms,
    *,
    absorb: Terms = (),
    factors: Terms = (),
    weights: str | None = None,
    cluster: Terms | None = None,
    vcov: str | None = None,
    correction: str = "fixest",
    lags: int | None = None,
    where: str | None = None,
    level: float = 0.95,
) -> "OlsResult":
    """Least squares of y on x, pooled with an intercept or with absorbed effects. No dummies are formed.

    Rows that are alone in an absorbed unit or period are removed, repeatedly, and counted.

    Args:
        panel: A panel, in memory or loaded from a store.
        y: The outcome.
        x: The regressors; none gives the mean.
        absorb: "unit", "time" or both.
        factors: Terms on which each unit has its own loadings.
        weights: Analytic weights. Rows with weight zero are left out.
        cluster: One or two of "unit", "time" and any variables. Two give V_a + V_b - V_ab.
        vcov: "iid", "HC0" to "HC3", "CRV1", "CRV3" (the cluster jackknife) or "driscoll-kraay". By default
            "CRV1" with clusters, and "iid" without.
        correction: For clustered and Driscoll-Kraay errors. "fixest" multiplies by (N - 1)/(N - K) G/(G - 1)
            with the smaller G, and uses t(G - 1); "per-term" gives each term its own G; "none" applies
            nothing, and uses the normal distribution.
        lags: For Driscoll-Kraay; by default floor(4 (T/100)^(2/9)).
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        level: The coverage of the intervals.
    """
    regressors, loaded = regressor_list("x", x), regressor_list("factors", factors)
    effects = tuple(dict.fromkeys(one_of("absorb", name, DIMENSIONS) for name in term_list("absorb", absorb)))
    refuse_repeats([y, *regressors, *loaded, *["intercept"] * (not effects)])
    if effects and not regressors:
        raise PanelError("x needs at least one term, because the absorbed effects take the intercept")
    clusters = _clusters(cluster)
    kind = (
        ("CRV1" if clusters else "iid")
        if vcov is None
        else one_of("vcov", _SPELLINGS.get(str(vcov).lower(), vcov), KINDS)
    )
    if kind.startswith("CRV") != bool(clusters) or (kind == "CRV3" and len(clusters) > 1):
        wanted = {"CRV1": "needs cluster=", "CRV3": "needs exactly one dimension in cluster="}.get(
            kind, "takes no cluster="
        )
        raise PanelError(f"vcov={kind!r} {wanted}")
    if lags is not None and kind != "driscoll-kraay":
        raise PanelError("lags applies to vcov='driscoll-kraay'")
    one_of("correction", correction, CORRECTIONS)
    model = Model(
        require_dataset(panel),
        y,
        tuple(regressors),
        effects,
        tuple(loaded),
        weights,
        clusters,
        kind,
        correction,
        lags,
        where,
    )
    return _result(model, level)


def _clusters(cluster: Terms | None) -> tuple[str, ...]:
    names = () if cluster is None else tuple(term_list("cluster", cluster))
    if len(names) > 2 or len(set(names)) < len(names):
        raise PanelError(f"cluster takes one dimension, or two different ones, not {cluster!r}")
    return names


def _result(model: Model, level: float) -> "OlsResult":
    fit = fit_model(model)
    solution, errors, sizes = fit.solution, covariance(fit), fit.sizes
    absorbed = solution.products.diagonal()[:-1] <= solution.floors[:-1]
    status = np.select(
        [solution.identified, absorbed], ["ok", "not identified: absorbed"], "not identified: collinear"
    )
    matrix = errors.matrix * (not fit.exact)
    cautions = errors.cautions + [
        f"{text}." for text in return_mismatches(model.y, fit.surveyed["magnitudes"])
    ]
    for caution in cautions:
        warn(caution)
    clustered = bool(fit.groupings[0])
    about = _fit_statistics(fit) | {
        "title": "Least squares",
        "y": model.y,
        "where": model.where,
        "absorbed": [f"{name} effects" for name in model.absorb]
        + [f"unit loadings on {name}" for name in model.factors],
        "weights": model.weights,
        "errors": errors.description,
        "correction": model.correction if clustered else None,
        "freedom": float(errors.freedom),
        "level": level,
        "rows_used": sizes.rows,
        "rows_left_out": {reason: count for reason, count in fit.surveyed["left_out"].items() if count},
        "units_used": fit.surveyed["units"],
        "units_left_out": fit.model.panel.sizes["unit"] - fit.surveyed["units"],
        "notes": cautions,
    }
    table, matrix = coefficient_table(fit.labels, solution.estimates, matrix, status, errors.freedom, level)
    return OlsResult(table, ("term",), about, matrix, model, Imprint.of(fit))


def _fit_statistics(fit: Fit) -> dict[str, Any]:
    solution, sizes = fit.solution, fit.sizes
    residual, total = solution.products[-1, -1], overall_moments(fit.surveyed)[1]
    within = residual + solution.slopes @ solution.products[:-1, :-1] @ solution.slopes
    unexplained = residual / total if total > 0 else np.nan
    return {
        "r_squared": float(1 - unexplained),
        "adjusted_r_squared": float(1 - unexplained * (sizes.rows - 1) / sizes.freedom),
        "within_r_squared": float(1 - residual / within)
        if not solution.problem.intercept and within > 0
        else None,
    }


@dataclass(frozen=True, eq=False, repr=False)
class OlsResult(RegressionResult):
    """A least-squares fit. It keeps a reference to its panel, which the methods below read again.

    They refuse a panel whose values have been changed since the fit.
    """

    _model: Model
    _imprint: Imprint

    def _recipe(self) -> tuple[Any, ...]:
        return panel_contents(self._model.panel), vars(self._model) | {"panel": None}

    @public
    @resumable
    def bootstrap(
        self,
        *,
        kind: str = "wild",
        weights: str = "rademacher",
        impose_null: bool = True,
        by: str | None = None,
        reps: int = 9999,
        null: float | Mapping[str, float] = 0.0,
        terms: Terms | None = None,
        cluster: Terms | None = None,
        level: float | None = None,
        seed: int = 0,
        checkpoint: PathLike | None = None,
    ) -> BootstrapResult:
        """Bootstrap each coefficient's t ratio, for a p-value and the interval that inverts the test.

        Args:
            kind: "wild" multiplies each cluster's residuals by a random weight; "pairs" redraws whole
                clusters.
            weights: "rademacher", "mammen", "webb" or "normal". If `reps` allows every pattern of Rademacher
                or Webb weights, each is used once.
            impose_null: Draw wild replicates from the fit under the null, which is far more accurate.
            by: The clusters that are drawn. By default the fit's, or of two the one with fewer clusters.
            null: The value tested, for all terms or by term.
            terms: The terms to test; by default all.
            cluster: How t ratios are studentised; by default as in the fit. () gives White's errors.
            level: By default the fit's.
            checkpoint: A folder or URL that keeps finished work, so that the same call resumes after a crash.
        """
        if self._model.vcov == "driscoll-kraay" and cluster is None:
            raise PanelError(
                "these bootstraps do not keep the correlation between periods that Driscoll-Kraay allows; "
                "give cluster="
            )
        model = self._model if cluster is None else replace(self._model, cluster=_clusters(cluster))
        chosen = None if terms is None else term_list("terms", terms)
        plan = Plan(
            kind,
            weights,
            bool(impose_null),
            by,
            reps,
            null,
            chosen,
            self._about["level"] if level is None else level,
            seed,
        )
        return bootstrap(model, plan, self._imprint)

    def compare_errors(self) -> pd.DataFrame:
        """Each term's estimate, and its t ratio under White's errors and clustered by unit, by time and by both."""
        with silenced():
            fits = {
                name: _result(
                    replace(self._model, cluster=cluster, vcov="CRV1" if cluster else "HC1"),
                    self._about["level"],
                )
                for name, cluster in _FOUR_COVARIANCES.items()
            }
        for fit in fits.values():
            self._imprint.require(fit._imprint)
        return self._table[["term", "estimate"]].assign(
            **{name: fit.tidy()["statistic"] for name, fit in fits.items()}
        )

    @public
    def compare_bootstraps(
        self,
        *,
        by: str = "unit",
        weights: str = "mammen",
        reps: int = 1000,
        significance: float = 0.05,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The published bootstrap, without the null, under each of the four covariances of `compare_errors`.

        Each row has the mean estimate over the mean error (`t_ratio`), six critical values, and rejection
        rates. The rates are those of a second set of replicates, against the first set's critical values
        (`wild`, `pairs`) or the normal ones (`normal`). They describe the bootstrap, not the test's size in
        real data.
        """
        tables = {}
        with silenced():
            for name, cluster in _FOUR_COVARIANCES.items():
                options: dict[str, Any] = {
                    "weights": weights,
                    "impose_null": False,
                    "by": by,
                    "reps": 2 * whole_number("reps", reps, 2),
                }
                runs = [
                    self.bootstrap(kind=kind, cluster=cluster, seed=seed, **options)
                    for kind in ("wild", "pairs")
                ]
                tables[name] = compare(runs[0], runs[1], significance)
        return pd.concat(tables, names=["errors"]).reset_index()

    def residuals(self) -> xr.DataArray:
        """Lazily, over units and periods."""
        # They are computed later, so they need their own copy of whatever is in memory.
        named = replace(self._model, cluster=()).bound()[0].panel
        return _diagnostics.residuals(self._refit(named.copy(deep=True)))

    @public
    def correlations(self, lags: int = 12) -> pd.DataFrame:
        """The correlation of the residuals, and of each regressor net of the absorbed terms, at each lag.

        Within a "unit" the lag is in periods. Within a period ("time") it is in places along the sorted
        units.
        """
        return _diagnostics.correlations(self._refit(self._model.panel), whole_number("lags", lags, 1))

    @public
    def plot_correlations(self, lags: int = 12) -> "Figure":
        """Plot `correlations`. Clustering matters where both the residual and a regressor are correlated."""
        from daskpanel.estimators.ols._plots import plot_correlations

        return plot_correlations(self.correlations(lags))

    def _refit(self, panel: xr.Dataset) -> Fit:
        fit = fit_model(replace(self._model, panel=panel, cluster=(), vcov="iid"))
        self._imprint.require(Imprint.of(fit))
        return fit
