"""The public entry to least squares, and its result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, silenced, warn
from daskpanel._options import one_of, whole_number
from daskpanel._public import public
from daskpanel.engine._blocks import Block
from daskpanel.engine._run import merge
from daskpanel.estimators._corrections import CORRECTIONS
from daskpanel.estimators.effects._reading import Own
from daskpanel.estimators.effects._sample import SINGLETON
from daskpanel.estimators.effects._source import Source
from daskpanel.estimators.feols._covariance import OVER_TIME, kind_and_clusters
from daskpanel.estimators.feols._design import factor_of
from daskpanel.estimators.feols._fit import Fit, fit_model
from daskpanel.estimators.feols._model import Model, checked_groups, error_groups
from daskpanel.estimators.feols._model_result import ModelResult
from daskpanel.estimators.feols._report import facts, fields
from daskpanel.estimators.ols import _diagnostics
from daskpanel.estimators.ols._formula import UNIT, formula_of, groups_of, variable
from daskpanel.estimators.resampling._result import compare
from daskpanel.panel._checks import DIMENSIONS, require_dataset
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._formula import Product, Variable
from daskpanel.terms._language import Terms, regressor_list, term_list
from daskpanel.terms._returns import measure_returns, return_mismatches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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

    Rows that are alone in a level of an absorbed effect are removed, repeatedly, and counted.

    Args:
        panel: A panel, in memory or loaded from a store.
        y: The outcome.
        x: The regressors; none gives the mean. `"i(year, ref=2010)"` makes dummies, as in `feols`.
        absorb: The effects: "unit", "time", any variables, and interactions such as "style^time".
        factors: Terms on which each unit has its own loadings.
        weights: Analytic weights. Rows with weight zero are left out.
        cluster: Up to four of "unit", "time", any variables and their interactions. Two give V_a + V_b - V_ab.
        vcov: "iid", "HC0" to "HC3", "CRV1", "CRV3" (the cluster jackknife), "driscoll-kraay" or
            "newey-west". By default "CRV1" with clusters, and "iid" without.
        correction: For clustered and Driscoll-Kraay errors. "fixest" multiplies by (N - 1)/(N - K) G/(G - 1)
            with the smaller G, and uses t(G - 1); "per-term" gives each term its own G; "none" applies
            nothing, and uses the normal distribution.
        lags: For Driscoll-Kraay and Newey-West; by default floor(4 (T/100)^(2/9)).
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        level: The coverage of the intervals.

    Example:
        >>> panel = dp.simulate.clustered_panel()
        >>> dp.ols(panel, "ret", "market", cluster=["unit", "time"])
    """
    regressors, loaded = regressor_list("x", x), regressor_list("factors", factors)
    effects = list(dict.fromkeys(term_list("absorb", absorb)))
    kind, clusters = kind_and_clusters(vcov, [] if cluster is None else term_list("cluster", cluster))
    if lags is not None and kind not in OVER_TIME:
        raise PanelError("lags applies to vcov='driscoll-kraay' and vcov='newey-west'")
    one_of("correction", correction, CORRECTIONS)
    source = Source(panel := require_dataset(panel), (), None, None)
    formula = formula_of(y, regressors, effects, loaded, source.names)
    groups = checked_groups(groups_of(clusters, source.names), kind) or error_groups(source, kind, ())
    weight, condition = (None if text is None else variable(text, source.names) for text in (weights, where))
    model = Model(
        panel, (None, None), formula, weight, condition, groups, kind, correction, lags, level, as_ols=True
    )
    watch = partial(_magnitudes, formula.y, [variable(text, source.names) for text in loaded])
    fit = fit_model(model, None, [(UNIT,)], watch)
    about = _about(fit, effects, loaded)
    for caution in about["notes"]:
        warn(caution)
    return OlsResult(*fields(fit, about))


def _magnitudes(y: Variable, factors: list[Variable], evaluator: Evaluator, terms: Own, block: Block) -> Any:
    loaded = {each.name: terms["number", each.term] for each in factors}
    return measure_returns(evaluator, block, terms["number", y.term], loaded)


def _about(fit: Fit, effects: list[str], loaded: list[str]) -> dict[str, Any]:
    about, sample = facts(fit), fit.inference.sample
    units = len(sample.levels[factor_of((UNIT,))])
    alone = "it is alone in its unit or period, which is absorbed" if fit.model.errors.net else SINGLETON
    mismatches = return_mismatches(about["y"], merge(*fit.read.watched))
    about |= {
        "absorbed": [f"{name} effects" for name in effects] + [f"unit loadings on {name}" for name in loaded],
        "within_r_squared": about["within_r_squared"] if effects else None,
        "rows_left_out": {
            alone if reason == SINGLETON else reason: count for reason, count in sample.left_out.items()
        },
        "units_used": units,
        "units_left_out": fit.model.data.sizes["unit"] - units,
        "notes": about["notes"] + [f"{text}." for text in mismatches],
    }
    return {name: value for name, value in about.items() if name not in ("formula", "levels")}


@dataclass(frozen=True, eq=False, repr=False)
class OlsResult(ModelResult):
    """A least-squares fit. It keeps a reference to its panel, which the methods below read again.

    They refuse a panel whose values have been changed since the fit.
    """

    @staticmethod
    def _groups(source: Source, texts: Sequence[str]) -> list[Product]:
        return groups_of(texts, source.names)

    def compare_errors(self) -> pd.DataFrame:
        """Each term's estimate, and its t ratio under White's errors and clustered by unit, by time and by both."""
        table = self._table[["term", "estimate"]].copy()
        for name, cluster in _FOUR_COVARIANCES.items():
            groups = tuple(groups_of(cluster, DIMENSIONS))
            fit = self._refit(replace(self._model, groups=groups, kind="CRV1" if groups else "HC1"))
            table[name] = fields(fit, {})[0]["statistic"]
        return table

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
        model = replace(self._model, groups=(), kind="iid")
        named = {
            name
            for own in model.variables([model.formula], {}, ())
            for each in own
            for name in each.term.names
        }
        panel = model.data.drop_vars(set(model.data.data_vars) - named).copy(deep=True)
        return _diagnostics.residuals(self._refit(replace(model, data=panel)))

    @public
    def correlations(self, lags: int = 12) -> pd.DataFrame:
        """The correlation of the residuals, and of each regressor net of the absorbed terms, at each lag.

        Within a "unit" the lag is in periods. Within a period ("time") it is in places along the sorted
        units.
        """
        fit = self._refit(replace(self._model, groups=(), kind="iid"))
        return _diagnostics.correlations(fit, whole_number("lags", lags, 1))

    @public
    def plot_correlations(self, lags: int = 12) -> "Figure":
        """Plot `correlations`. Clustering matters where both the residual and a regressor are correlated."""
        from daskpanel.estimators.ols._plots import plot_correlations

        return plot_correlations(self.correlations(lags))
