"""Kostakis, Magdalinos and Stamatogiannis's (2015) test of persistent predictors, for each unit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._sizing import Sizing
from daskpanel.estimators._linear import Floats, diagonals, invert
from daskpanel.estimators.units._ivx_result import IvxResult
from daskpanel.estimators.units._model import UnitModel, short_histories, specify, with_units
from daskpanel.kernels._series import decayed_changes
from daskpanel.kernels._unit_fits import OK
from daskpanel.results._inference import normal_inference, student_inference
from daskpanel.results._units import STATUSES
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term, Terms, regressor_list

_EXPONENT = 0.95
# Units are fitted together, padded to the longest, while that stays in the cache and wastes little.
_GROUP_ROWS, _GROUP_SPREAD = 20_000, 1.25
_NO_INSTRUMENT = "the instruments are singular"


@public
def ivx(
    panel: xr.Dataset,
    y: str,
    x: Terms,
    *,
    factors: Terms = (),
    min_periods: int | None = None,
    where: str | None = None,
    level: float = 0.95,
) -> IvxResult:
    """For each unit, test whether last period's x predicts y, however persistent x is.

    In y_t = mu + b'x_t-1 + c'F_t + e_t, x is instrumented by z_t = (1 - n^-0.95) z_t-1 + x_t - x_t-1. The
    errors have the published finite-sample correction, and the least-squares test stands beside them. A
    unit's usable rows are taken as consecutive.

    Args:
        x: The predictors. They are lagged one period here, unless a term is already written with `lag`: "dp"
            and "lag(dp)" give the same test.
        factors: Stationary regressors of the same period as y. Centred, they are their own instruments.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        min_periods: The rows that a unit needs; by default one more than its coefficients.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=3, months=240)
        >>> dp.ivx(panel, "ret", "log(tna)", factors="mktrf").tidy()[["unit", "term", "estimate", "p_value"]]
    """
    predictors, loaded = regressor_list("x", x), regressor_list("factors", factors)
    if not predictors:
        raise PanelError("x needs at least one term")
    sizing = Sizing(row_bytes=16 * (2 * len(predictors) + len(loaded) + 1))
    model, bound = specify(with_units(panel), y, [*predictors, *loaded], min_periods, where=where)
    current = [_unlagged(term, model.evaluator) or term for term in model.terms[: len(predictors)]]
    for label, term in zip(predictors, model.terms, strict=False):
        if _unlagged(term, model.evaluator) is None and any(node.operation == "lag" for node in term.walk()):
            raise PanelError(
                f"only part of {label!r} is lagged; write the predictor as lag(...) of one whole term"
            )
    lagged = [Term("lag", (term,), 1) for term in current]
    model = replace(model, terms=(*lagged, *model.terms[len(predictors) :]))

    found = reduce_blocks("ivx", bound.blocks.sized(sizing), partial(_fit_block, model, current))
    fit = {name: np.concatenate(parts) for name, parts in found["arrays"].items()}
    freedom = (fit["n_rows"] - len(model.terms))[:, None]
    columns = normal_inference(fit["estimate"], np.sqrt(diagonals(fit["covariance"])), level)
    beside = student_inference(fit["ols_estimate"], fit["ols_std_error"], level, freedom)
    columns |= {f"ols_{name}": values for name, values in beside.items()}
    columns |= {name: fit[name] for name in ("persistence", "correlation")}
    terms = np.array(model.labels[:-1], dtype=object)
    data = xr.Dataset(
        {name: (("unit", "term"), values) for name, values in columns.items()}
        | {name: ("unit", fit[name]) for name in ("n_rows", "status")}
        | {"covariance": (("unit", "term", "other_term"), fit["covariance"])},
        {"unit": bound.panel["unit"].to_numpy(), "term": terms, "other_term": terms},
    )
    used = fit["status"] == "ok"
    about: dict[str, Any] = model.about(found["audit"]) | {
        "predictors": predictors,
        "errors": "IVX",
        "level": level,
        "units_used": int(used.sum()),
    }
    about["notes"] += short_histories(fit["n_rows"][used], data["unit"].to_numpy()[used], len(model.terms))
    return IvxResult(data, about)


def _unlagged(term: Term, evaluator: Evaluator) -> Term | None:
    """The term one period later, if all its series are lagged."""
    if term.operation == "lag" and term.value:
        return replace(term, value=float(term.value) - 1) if term.value != 1 else term.operands[0]
    if "time" not in evaluator.spans(term):
        return term
    operands = [_unlagged(operand, evaluator) for operand in term.operands]
    if not operands or None in operands or term in evaluator.made:
        return None
    later = replace(term, operands=tuple(filter(None, operands)))
    if term in evaluator.limits:
        evaluator.limits.setdefault(later, evaluator.limits[term])
    return later


def _fit_block(model: UnitModel, current: list[Term], block: Block) -> dict[str, Any]:
    sample, k = model.sample(block), len(model.terms) - 1
    ols, cells = model.whole_fit(sample), sample.cells
    status, sound = np.array(STATUSES, dtype=object)[ols["status_code"]], ols["status_code"] == OK
    arrays = {name: np.full((len(sound), k), np.nan) for name in ("estimate", "persistence", "correlation")}
    arrays["covariance"] = np.full((len(sound), k, k), np.nan)
    columns = [
        *map(sample.column, model.labels),
        *(model.evaluator.at(term, block, cells) for term in current),
    ]
    table, rows = np.column_stack(columns), cells.by_unit
    for units in _of_like_length(np.flatnonzero(sound), rows):
        steps = np.arange(rows[units[-1]])
        usable = steps < rows[units, None]
        values = table.take(cells.bounds[units, None] + steps, axis=0, mode="clip")
        values[~usable] = 0.0
        for name, found in _estimate(
            values, usable[..., None], ols["estimate"][units, 1:], len(current)
        ).items():
            arrays[name][units, : found.shape[1]] = found
    status[sound & ~(diagonals(arrays["covariance"]) > 0).all(axis=1)] = _NO_INSTRUMENT
    arrays["estimate"][status != "ok"] = arrays["covariance"][status != "ok"] = np.nan
    arrays |= {
        "ols_estimate": ols["estimate"][:, 1:],
        "ols_std_error": ols["std_error"][:, 1:],
        "n_rows": rows,
        "status": status,
    }
    return {
        "arrays": {name: [values] for name, values in arrays.items()},
        "audit": model.audit(sample),
    }


def _of_like_length(units: Any, rows: Any) -> Iterator[Any]:
    """Groups of these units, each with its longest last."""
    units = units[np.argsort(rows[units], kind="stable")]
    lengths, start = rows[units], 0
    while start < len(units):
        stop = int(np.searchsorted(lengths, _GROUP_SPREAD * lengths[start], "right"))
        stop = min(stop, start + 1 + _GROUP_ROWS // lengths[start])
        yield units[start:stop]
        start = stop


def _cross(left: Floats, right: Floats) -> Floats:
    return left.swapaxes(1, 2) @ right


def _estimate(values: Floats, usable: Any, slopes: Floats, count: int) -> dict[str, Floats]:
    """`values` are (unit, row, column): lagged predictors, factors, y, current predictors; usable rows first."""
    n, k = usable.sum(axis=1, keepdims=True), slopes.shape[1]
    centred = (values[..., : k + 1] - values[..., : k + 1].sum(axis=1, keepdims=True) / n) * usable
    x, y = centred[..., :k], centred[..., k:]
    residuals = y - x @ slopes[..., None]
    variance = _cross(residuals, residuals) / n

    z = x.copy()
    decayed_changes(z.copy(), 1 - n[:, 0, 0] ** -_EXPONENT, count, z)
    z *= usable

    known = np.isfinite(values[..., k + 1 :]).all(axis=2, keepdims=True)
    before, after = values[..., :count] * known, np.where(known, values[..., k + 1 :], 0.0)
    with np.errstate(invalid="ignore", divide="ignore"):
        persistence = (before * after).sum(axis=1) / (before * before).sum(axis=1)
        shocks = after - persistence[:, None] * before
        own, joint = _cross(shocks, shocks), _cross(shocks, residuals)
        correlation = joint[..., 0] / np.sqrt(diagonals(own) * (n * variance)[..., 0])
    lags = np.floor(np.cbrt(n) + 1e-9)
    for lag in range(1, int(lags.max()) + 1):
        weight = np.maximum(1 - lag / (lags + 1), 0)
        lagged = weight * _cross(shocks[:, lag:], shocks[:, :-lag])
        own += lagged + lagged.swapaxes(1, 2)
        joint += weight * _cross(shocks[:, lag:], residuals[:, :-lag])
    conditional = variance - _cross(joint, invert(own).matrix @ joint) / n

    scale = np.sqrt((x * x).sum(axis=1, keepdims=True))
    z, x = z / scale, x / scale
    products = _cross(z, x)
    regular = np.linalg.cond(products) < 1e11
    inverse = np.linalg.inv(np.where(regular[:, None, None], products, np.eye(k))) / scale.swapaxes(1, 2)
    inverse[~regular] = np.nan
    sums = z.sum(axis=1, keepdims=True)
    middle = variance * _cross(z, z) - _cross(sums, sums) / n * conditional
    return {
        "estimate": (inverse @ _cross(z, y))[..., 0],
        "covariance": inverse @ middle @ inverse.swapaxes(1, 2),
        "persistence": persistence,
        "correlation": correlation,
    }
