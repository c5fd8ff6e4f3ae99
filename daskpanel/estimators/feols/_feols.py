"""The public entry to regressions from formulas."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from daskpanel._errors import PanelError, listing, warn
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel._public._limits import MOST_CLUSTER_WAYS, MOST_MODELS
from daskpanel.engine._run import _serial_blas
from daskpanel.estimators._corrections import CORRECTIONS
from daskpanel.estimators.effects._sample import NoRows, Request, select
from daskpanel.estimators.effects._source import Read, Source
from daskpanel.estimators.effects._within import remove_effects
from daskpanel.estimators.feols._covariance import OVER_TIME, Errors, Inference, kind_and_clusters
from daskpanel.estimators.feols._design import Design, absorbed, factor_of, needs, spelt
from daskpanel.estimators.feols._fit import Fitting
from daskpanel.estimators.feols._result import FeolsResult
from daskpanel.terms._formula import Formula, Product, Variable, joined, parse_formula, parse_groups, words
from daskpanel.terms._language import Condition, Terms, parse_term, term_list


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
        vcov: "iid", "HC0" to "HC3", "hetero" (HC1), "CRV1", `{"CRV1": "a + b"}`, "driscoll-kraay" ("DK") or
            "newey-west" ("NW"). By default "CRV1" with clusters, and "iid" without.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        split: Fit each level of this variable apart.
        unit: A table's column of ids, which lags and Newey-West errors need. For a panel, another name for "unit".
        time: Likewise, the column of dates or periods. Driscoll-Kraay errors need it too.
        correction: "fixest", "per-term" or "none", as in `ols`.
        lags: For Driscoll-Kraay and Newey-West errors; by default floor(4 (T/100)^(2/9)).
        level: The coverage of the intervals.

    Returns:
        A `FeolsResult`. With several outcomes, `sw`, `csw` or `split`, a dictionary of them by name.
    """
    kind, clusters = kind_and_clusters(vcov, [] if cluster is None else term_list("cluster", cluster))
    if lags is not None and kind not in OVER_TIME:
        raise PanelError("lags applies to vcov='driscoll-kraay' and vcov='newey-west'")
    one_of("correction", correction, CORRECTIONS)
    texts = [formula, *clusters, *filter(None, (weights, where, split))]
    source = Source(data, set().union(*map(words, texts)), unit, time)
    formulas, several = parse_formula(formula, source.names)
    groups = _groups(source, kind, clusters)
    weight, condition, splitter = (
        Variable(text, parse_term(text, source.names)) if text else None for text in (weights, where, split)
    )
    needed = [needs(each, source.text) for each in formulas]
    numbers = [*(each for own, _ in needed for each in own), *filter(None, [weight, condition])]
    labels = [each for factor in (*(f for _, own in needed for f in own), *groups) for each in factor]
    labels += filter(None, [splitter])
    read = source.read(
        factor_of(tuple(numbers)), factor_of(tuple(labels)), [each.y.term for each in formulas]
    )
    errors = Errors(kind, {joined(each): factor_of(each) for each in groups}, correction, lags)
    names = {each.term: each.name for each in (*labels, *numbers)}
    base = Request((), (), (), tuple(errors.groups.values()), weight.term if weight else None, None, names)
    base = replace(base, where=condition and Condition(condition.name, condition.term))

    parts = {"": base}
    if splitter:
        levels = read.labels[splitter.term]
        if len(levels) * len(formulas) > MOST_MODELS:
            raise PanelError(f"split={split!r} makes more than {MOST_MODELS:,} models, which is the limit")
        parts = {
            f"{split} = {spelt(label)}": replace(base, only=(splitter.term, i))
            for i, label in enumerate(levels)
        }
    results: dict[str, FeolsResult] = {}
    empty = []
    for part, request in parts.items():
        try:
            with _serial_blas:  # the algebra here is small, and its threads would only spin
                fitted = dict(_fitted(source, read, formulas, request, errors, level, part, not splitter))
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


def _groups(source: Source, kind: str, clusters: list[str]) -> list[Product]:
    if kind in OVER_TIME:
        ids = {"time": source.time} | ({"unit": source.unit} if kind == "newey-west" else {})
        if not all(ids.values()) or len(set(ids.values())) < len(ids):
            raise PanelError(
                f"vcov={kind!r} needs {' and '.join(f'{name}=' for name in ids)}, each naming its column"
            )
        clusters = [str(name) for name in ids.values()]
    groups = [group for text in clusters for group in parse_groups(text, source.names)]
    if len(groups) > MOST_CLUSTER_WAYS or len(set(map(frozenset, groups))) < len(groups):
        raise PanelError(
            f"cluster takes up to {MOST_CLUSTER_WAYS} different ways of grouping, not {clusters!r}"
        )
    return groups


def _fitted(
    source: Source,
    read: Read,
    formulas: list[Formula],
    base: Request,
    errors: Errors,
    level: float,
    part: str,
    last: bool,
) -> Iterator[tuple[Formula, FeolsResult]]:
    """Models with the same effects and the same rows share the work of removing the effects."""
    batches: dict[Any, list[Formula]] = {}
    for formula in formulas:
        numbers, factors = needs(formula, source.text)
        keys = {("number", each.term) for each in numbers} | {
            ("label", each.term) for own in factors for each in own
        }
        batches.setdefault((formula.effects, frozenset(keys & read.gaps)), []).append(formula)
    for number, batch in enumerate(batches.values(), 1):
        needed, effects = [needs(each, source.text) for each in batch], list(map(absorbed, batch[0].effects))
        terms = [each.term for own, _ in needed for each in own] + [base.weights] * (base.weights is not None)
        request = replace(
            base,
            numbers=tuple(dict.fromkeys(filter(None, terms))),
            factors=tuple(dict.fromkeys(factor_of(each) for _, own in needed for each in own)),
            absorbed=tuple(dict.fromkeys(effect.factor for effect in effects if effect.constant)),
        )
        sample = select(read, request)
        if last and number == len(batches):
            read.pieces.release()
        designs = [Design.of(each, source.text, sample.levels) for each in batch]
        columns = list(dict.fromkeys(column for design in designs for column in design.columns))
        outcomes = [columns.index(design.y) for design in designs]
        within = remove_effects(read, sample, effects, columns, outcomes, base.weights, base.groups)
        periods = (
            source.periods(read, sample.levels[base.groups[0]].index()) if errors.kind in OVER_TIME else None
        )
        facts = {"level": level, "weights": base.weights and base.names[base.weights], "sample": part or None}
        facts["where"] = base.where and base.where.text
        fitting = Fitting(Inference(errors, sample, within, periods), columns, source, read, facts)
        for formula, design in zip(batch, designs, strict=True):
            yield formula, fitting.result(formula, design)
