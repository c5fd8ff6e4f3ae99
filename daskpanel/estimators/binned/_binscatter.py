"""An outcome's mean in bins of one regressor, with controls and effects held fixed."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError, warn
from daskpanel._public import public
from daskpanel.engine._pieces import Piece
from daskpanel.engine._quantiles import searched_quantiles
from daskpanel.engine._run import _serial_blas, merge
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.binned._result import BinscatterResult
from daskpanel.estimators.effects._sample import select
from daskpanel.estimators.effects._source import Read, Source
from daskpanel.estimators.feols._covariance import kind_and_clusters
from daskpanel.estimators.feols._design import is_categorical
from daskpanel.estimators.feols._fit import fit_models
from daskpanel.estimators.feols._model import Model, error_groups
from daskpanel.estimators.feols._report import feols_result
from daskpanel.estimators.feols._result import FeolsResult
from daskpanel.results._inference import student_inference
from daskpanel.terms._formula import Variable, parse_formula, words
from daskpanel.terms._language import Term, Terms, parse_term, term_list

_BIN = Variable("@bin", Term("name", value="@bin"), "C")


@public
def binscatter(
    formula: str,
    data: str | Any,
    *,
    bins: int = 20,
    weights: str | None = None,
    cluster: Terms | None = None,
    where: str | None = None,
    unit: str | None = None,
    time: str | None = None,
    level: float = 0.95,
) -> BinscatterResult:
    """The outcome's mean in bins of the first regressor, after removing the effects and the other regressors.

    The outcome is regressed on a dummy for each bin, together with the rest of the formula, as Cattaneo, Crump,
    Farrell and Feng (2024) advise. Binning residuals instead would distort any relation that is not linear.

    Args:
        formula: As in `feols`, such as "flow ~ lag(ret) + log(tna) | style^time". The other arguments are
            `feols`'s too. Without clusters the errors are robust to heteroskedasticity (HC1).
        bins: They are cut at the quantiles of the rows used. Ties stay together, so there may be fewer.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=200, months=60, slope=-0.5, feedback=0)
        >>> dp.binscatter("ret ~ lag(log(tna)) | unit + time", panel, bins=10, cluster="unit").plot()
    """
    clusters = [] if cluster is None else term_list("cluster", cluster)
    kind, clusters = kind_and_clusters(None if clusters else "HC1", clusters)
    texts = [formula, *clusters, *filter(None, (weights, where))]
    source = Source(data, set().union(*map(words, texts)), unit, time)
    (line, *_), several = parse_formula(formula, source.names)
    first = line.x[0] if line.x else ()
    if several or line.endogenous or not line.has_constant:
        raise PanelError("the formula must be one model, with a constant or effects, and without instruments")
    if len(first) != 1 or is_categorical(x := first[0], source.text):
        raise PanelError("the formula's first regressor is the one to bin, so it must be one term of numbers")
    weight, condition = (
        Variable(text, parse_term(text, source.names)) if text else None for text in (weights, where)
    )
    groups = error_groups(source, kind, clusters)
    model = Model(data, (unit, time), line, weight, condition, groups, kind, "fixest", None, level)
    read = model.read(source, [line], [])
    edges, sums = _bins(model, source, read, x, bins)
    if (count := int(np.count_nonzero(sums[0]))) < 2:
        raise PanelError(f"nearly all rows have the same {x.name!r}, so that there is only one of the bins")
    linear = _fitted(model, source, read, last=False)
    stepped = replace(model, formula=replace(line, x=((_BIN,), *line.x[1:])))
    steps = _fitted(stepped, source, _with_bins(read, x, edges), last=True)
    dummies = [term for term in steps.coef().index if term.startswith(f"{_BIN.name}::")]
    if steps.coef()[dummies].isna().any():
        raise PanelError(f"the bins of {x.name!r} are collinear with the effects or the other regressors")
    rows, weight_sums, x_sums, y_sums = sums[:, sums[0] > 0]
    shares, mean = weight_sums / weight_sums.sum(), y_sums.sum() / weight_sums.sum()
    contrasts = (np.eye(count) - shares)[:, 1:]
    variances = np.einsum("ij,jk,ik->i", contrasts, steps.vcov().loc[dummies, dummies].to_numpy(), contrasts)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan))
    estimates = mean + contrasts @ steps.coef()[dummies].to_numpy()
    inference = student_inference(estimates, errors, level, steps._about["freedom"])
    table = pd.DataFrame(
        {"bin": np.arange(1, count + 1), "rows": rows.astype(int), "x": x_sums / weight_sums}
    )
    table = table.assign(
        **{name: inference[name] for name in ("estimate", "std_error", "conf_low", "conf_high")}
    )
    shared = ("y", "absorbed", "errors", "weights", "where", "level", "rows_used", "rows_left_out")
    about = {name: linear._about[name] for name in shared} | {
        "x": x.name,
        "model": line.name,
        "x_mean": float(x_sums.sum() / weight_sums.sum()),
        "y_mean": float(mean),
        "slope": float(linear.coef()[x.name]),
        "slope_error": float(linear.se()[x.name]),
        "notes": steps._about["notes"],
    }
    for note in steps._about["notes"]:
        warn(note)
    return BinscatterResult(table, ("bin",), about)


def _fitted(model: Model, source: Source, read: Read, last: bool) -> FeolsResult:
    with _serial_blas:
        return feols_result(next(fit_models(model, [model.formula], source, read, (), last)))


def _bins(model: Model, source: Source, read: Read, x: Variable, bins: int) -> tuple[Floats, Floats]:
    """The inner edges; and by bin the rows that the model uses, their weights, and the weighted sums of x and y."""
    pieces = select(read, model.request(source, read, [model.formula], ())).pieces

    def over_pieces(step: Any) -> Any:
        return merge(*pieces.each("bins", step))

    edges = np.unique(searched_quantiles(over_pieces, partial(_column, x), np.arange(1, bins) / bins))
    sums = over_pieces(partial(_sums, x, model.formula.y, model.weights, edges))
    pieces.release()
    return edges, sums


def _column(variable: Variable, piece: Piece) -> Floats:
    return piece["numbers"].column(variable.term)


def _sums(x: Variable, y: Variable, weights: Variable | None, edges: Floats, piece: Piece) -> Floats:
    codes = edges.searchsorted(values := _column(x, piece))
    weight = np.ones(len(codes)) if weights is None else _column(weights, piece)
    columns = (None, weight, weight * values, weight * _column(y, piece))
    return np.array([np.bincount(codes, each, len(edges) + 1) for each in columns], float)


def _with_bins(read: Read, x: Variable, edges: Floats) -> Read:
    pieces = read.pieces.advance("bins", partial(_binned, x, edges))[0]
    codes = np.append(np.arange(len(edges) + 1), -1).astype(np.int32)
    return replace(
        read,
        pieces=pieces,
        labels=read.labels | {_BIN.term: pd.Index(codes[:-1])},
        maps=[each | {_BIN.term: codes} for each in read.maps],
        gaps=read.gaps | {("label", _BIN.term)},
    )


def _binned(x: Variable, edges: Floats, piece: Piece) -> tuple[Piece, None]:
    values = _column(x, piece)
    codes = np.where(np.isfinite(values), edges.searchsorted(values), -1).astype(np.int32)
    return piece | {("label", _BIN.term): codes}, None
