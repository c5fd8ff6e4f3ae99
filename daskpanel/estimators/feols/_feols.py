"""The public entry to regressions from formulas."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from daskpanel._errors import PanelError, listing, warn
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel._public._limits import MOST_MODELS
from daskpanel.engine._run import _serial_blas
from daskpanel.estimators._corrections import CORRECTIONS
from daskpanel.estimators.effects._sample import NoRows
from daskpanel.estimators.effects._source import Source
from daskpanel.estimators.feols._covariance import OVER_TIME, kind_and_clusters
from daskpanel.estimators.feols._design import spelt
from daskpanel.estimators.feols._fit import fit_models
from daskpanel.estimators.feols._model import Model, error_groups
from daskpanel.estimators.feols._report import feols_result
from daskpanel.estimators.feols._result import FeolsResult
from daskpanel.terms._formula import Variable, parse_formula, words
from daskpanel.terms._language import Terms, parse_term, term_list


@public
def feols(
    formula: str,
    data: str | Any,
    *,
    weights: str | None = None,
    cluster: Terms | None = None,
    vcov: str | Mapping[str, str] | None = None,
    where: str | None = None,
    split: str | None = None,
    unit: str | None = None,
    time: str | None = None,
    correction: str = "fixest",
    lags: int | None = None,
    level: float = 0.95,
) -> Any:
    """Least squares or two-stage least squares from a formula, with any fixed effects, on any table.

    Rows that are alone in a level of an effect are removed, repeatedly, and counted.

    Args:
        formula: As in fixest: `"y ~ x * small + i(year, ref=2010) | fund + style^month | d ~ z"`. After the first
            bar come the effects, where `a^b` is an interaction and `a[x]` adds slopes; after the last, instruments.
        data: A panel or its store; a pandas, Polars, Arrow or Dask frame; or files. A table may have any number of
            rows for a unit and period.
        weights: Analytic weights. Rows with weight zero are left out.
        cluster: Up to four ways of grouping rows, such as `["fund", "style^month"]`.
        vcov: "iid", "HC0" to "HC3", "hetero" (HC1), "CRV1", `{"CRV1": "a + b"}`, "CRV3" (the cluster jackknife),
            "driscoll-kraay" ("DK") or "newey-west" ("NW"). By default "CRV1" with clusters, and "iid" without.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        split: Fit each level of this variable apart.
        unit: A table's column of ids, which lags and Newey-West errors need. For a panel, another name for "unit".
        time: Likewise, the column of dates or periods. Driscoll-Kraay errors need it too.
        correction: "fixest", "per-term" or "none", as in `ols`.
        lags: For Driscoll-Kraay and Newey-West errors; by default floor(4 (T/100)^(2/9)).
        level: The coverage of the intervals.

    Returns:
        A `FeolsResult`. With several outcomes, `sw`, `csw` or `split`, a dictionary of them by name.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=200, months=60, slope=-0.5, feedback=0)
        >>> dp.feols("ret ~ lag(log(tna)) | unit + time", panel, cluster="unit")
    """
    kind, clusters = kind_and_clusters(vcov, [] if cluster is None else term_list("cluster", cluster))
    if lags is not None and kind not in OVER_TIME:
        raise PanelError("lags applies to vcov='driscoll-kraay' and vcov='newey-west'")
    one_of("correction", correction, CORRECTIONS)
    texts = [formula, *clusters, *filter(None, (weights, where, split))]
    source = Source(data, set().union(*map(words, texts)), unit, time)
    formulas, several = parse_formula(formula, source.names)
    groups = error_groups(source, kind, clusters)
    weight, condition, splitter = (
        Variable(text, parse_term(text, source.names)) if text else None for text in (weights, where, split)
    )
    base = Model(data, (unit, time), formulas[0], weight, condition, groups, kind, correction, lags, level)
    read = base.read(source, formulas, [(splitter,)] if splitter else [])

    parts = {"": base}
    if splitter:
        levels = read.labels[splitter.term]
        if len(levels) * len(formulas) > MOST_MODELS:
            raise PanelError(f"split={split!r} makes more than {MOST_MODELS:,} models, which is the limit")
        parts = {f"{split} = {spelt(label)}": replace(base, only=(splitter, label)) for label in levels}
    results: dict[str, FeolsResult] = {}
    empty = []
    for part, model in parts.items():
        try:
            with _serial_blas:  # the algebra here is small, and its threads would only spin
                fits = fit_models(model, formulas, source, read, (), last=not splitter)
                fitted = {fit.model.formula: feols_result(fit) for fit in fits}
        except PanelError as error:
            if not splitter:
                raise PanelError(str(error)) from None
            if not isinstance(error, NoRows):
                raise PanelError(f"where {part}: {error}") from None
            empty.append(part)
            continue
        results |= {
            ", ".join(filter(None, [each.name * (several or not part), part])): fitted[each]
            for each in formulas
        }
    if not results:
        raise PanelError(f"no level of {split!r} has usable rows")
    if empty:
        warn(f"There are no usable rows, and so no results, where {listing(empty)}.")
    for name, result in results.items():
        for caution in result._about["notes"]:
            warn(f"{name}: {caution}" if several or splitter else caution)
    return results if several or splitter else results[formulas[0].name]
