"""From a fit's arrays to its result: what is identified, what to warn of, and the account of the sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, warn
from daskpanel.estimators._linear import Floats, diagonals
from daskpanel.estimators.slopes._closures import closure_caution, closure_evidence
from daskpanel.estimators.slopes._model import Model
from daskpanel.estimators.slopes._result import SlopeResult
from daskpanel.estimators.slopes._shocks import shared_shocks
from daskpanel.estimators.slopes._status import (
    ABSORBED,
    COLLINEAR,
    NO_UNITS,
    NO_VARIANCE,
    NOT_IDENTIFIED,
    OK,
    ONE_UNIT,
)
from daskpanel.kernels._slopes import ROWS, SHORT_UNITS, UNITS
from daskpanel.panel._calendar import period_labels
from daskpanel.results._inference import basic_interval, student_inference
from daskpanel.terms._returns import return_mismatches

FEW_UNITS = 10
_CORRECTION = "for the number of clusters, with Student's t"
_EXPLANATIONS = {
    ABSORBED: "{term} is not identified{where}: it has no variation beyond the intercepts and factors.",
    COLLINEAR: "{term} is not identified{where}: it is collinear with other regressors.",
    ONE_UNIT: "{term} has no standard error{where}: it varies in one unit only.",
    NO_VARIANCE: "{term} has no standard error{where}: its estimated variance is not positive.",
}


def window_coordinates(model: Model) -> NDArray[Any]:
    """Each window's last period."""
    return model.panel["time"].to_numpy()[model.whole.windows.ends]


def finish(
    model: Model,
    fit: Mapping[str, Any],
    *,
    method: str,
    covariance: Floats,
    errors: str | None = None,
    correction: str | None = None,
    interval: str = "normal",
    extras: Mapping[str, Floats] | None = None,
    notes: Sequence[str] = (),
    cautions: Sequence[str] = (),
    units: pd.DataFrame | None = None,
    attrition: Mapping[str, Any] | None = None,
    evidence: Mapping[str, Any] | None = None,
) -> SlopeResult:
    """`errors` and `correction` describe a covariance other than the clustered one. `cautions` are also warned of."""
    work, counts, audit, draws = model.whole, fit["counts"], fit["audit"], fit["draws"]
    terms, clustering, freedom = work.regressors, work.clustering, fit["freedom"][:, None]
    left_out = {reason: count for reason, count in audit["left_out"].items() if count}
    _refuse_unusable(model, audit["units"], left_out)

    status = fit["status"].copy()
    estimate = np.where(np.isin(status, NOT_IDENTIFIED), np.nan, fit["slopes"])
    # An exact fit leaves a variance of rounding error, which would give a p-value of zero.
    status[(status == OK) & ~(diagonals(covariance) > (1e-13 * estimate) ** 2)] = NO_VARIANCE
    sound = status == OK
    covariance = np.where(sound[:, :, None] & sound[:, None, :], covariance, np.nan)
    table = student_inference(estimate, np.sqrt(diagonals(covariance)), model.level, freedom)
    beside = {} if clustering.plain else {"df": freedom, "unit_error": np.sqrt(diagonals(fit["by_unit"]))}
    extras = {**beside, **(extras or {})}
    if draws is not None:
        draws[~sound] = np.nan
        if interval == "basic":
            table["conf_low"], table["conf_high"] = basic_interval(estimate, draws, model.level)

    few = np.isin(status, (OK, NO_VARIANCE)) & (fit["effective_units"] < FEW_UNITS)
    shocks, on_shocks = shared_shocks(model, {**fit, "status": status})
    closures = closure_evidence(audit["closures"], work.freq)
    on_closures = [closure_caution(closures)] if closures["selective"] and attrition is None else []
    cautions = [*_cautions(model, terms, few, audit["magnitudes"]), *cautions, *on_shocks, *on_closures]
    for caution in cautions:
        warn(caution)
    grid = ("time", "term")
    data = xr.Dataset(
        {name: (grid, values) for name, values in table.items()}
        | {"status": (grid, status)}
        | {
            name: ("time", counts[:, j].astype(np.int64))
            for name, j in (("n_units", UNITS), ("n_rows", ROWS))
        }
        | {name: (grid, np.where(sound, values, np.nan)) for name, values in extras.items()}
        | {
            "n_short_units": ("time", counts[:, SHORT_UNITS].astype(np.int64)),
            "covariance": ((*grid, "other_term"), covariance),
        },
        {"time": window_coordinates(model)}
        | {name: np.array(terms, dtype=object) for name in ("term", "other_term")},
    )
    freq, periods = work.freq, int(np.count_nonzero(audit["closures"]["lives"]["rows"]))
    data.attrs = {
        "method": method,
        "y": work.labels[-1],
        "where": work.evaluator.where and work.evaluator.where.text,
        "factors": list(work.labels[: work.factors]),
        "freq": freq,
        "periods": period_labels(model.panel["time"].to_numpy()[[0, -1]], freq),
        "window": model.window,
        "step": model.step,
        "min_periods": work.min_periods,
        "errors": errors or clustering.describe(audit["units"], periods),
        "correction": correction or ("none" if clustering.plain else _CORRECTION),
        "cluster": [name for name in (clustering.across, "time" * clustering.time) if name],
        "lags": clustering.lags,
        "interval": interval,
        "level": model.level,
        "reps": None if draws is None else draws.shape[-1],
        "seed": model.seed,
        "rows_used": audit["rows"],
        "rows_left_out": left_out,
        "units_used": audit["units"],
        "units_left_out": model.panel.sizes["unit"] - audit["units"],
        "evidence": {"shocks": shocks, "closures": closures, "cautions": cautions, **(evidence or {})},
        "attrition": attrition,
        "notes": [*_status_notes(model, terms, status), *cautions, *notes],
    }
    return SlopeResult(data, draws, units)


def _refuse_unusable(model: Model, units: int, left_out: Mapping[str, int]) -> None:
    if units == 0:
        reasons = (
            "; ".join(f"{count:,} where {reason}" for reason, count in left_out.items())
            or "all values are missing"
        )
        raise PanelError(
            f"the model has no usable rows on this {model.panel['time'].attrs['freq']} calendar: {reasons}"
        )
    if units == 1:
        raise PanelError("only one unit has enough usable rows; inference across units needs at least two")


def _where(model: Model, flagged: NDArray[np.bool_]) -> str:
    return f" in {flagged.sum():,} of {len(flagged):,} windows" if model.window else ""


def _status_notes(model: Model, terms: Sequence[str], status: NDArray[np.object_]) -> list[str]:
    empty = status[:, 0] == NO_UNITS
    notes = (
        [f"No unit has {model.whole.min_periods} usable periods{_where(model, empty)}."]
        if empty.any()
        else []
    )
    for j, term in enumerate(terms):
        for reason, text in _EXPLANATIONS.items():
            if (flagged := status[:, j] == reason).any():
                notes.append(text.format(term=term, where=_where(model, flagged)))
    return notes


def _cautions(
    model: Model, terms: Sequence[str], few: NDArray[np.bool_], magnitudes: Mapping[str, Any]
) -> list[str]:
    cautions = [
        f"The slope of {term} rests on few units{_where(model, few[:, j])} (in effect fewer than "
        f"{FEW_UNITS}), "
        "so its standard error is unreliable."
        for j, term in enumerate(terms)
        if few[:, j].any()
    ]
    return cautions + [f"{mismatch}." for mismatch in return_mismatches(model.whole.labels[-1], magnitudes)]
