"""Evidence that y feeds back into the regressors, or into the very row of a regressor that explains it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from daskpanel.estimators._linear import Floats, Inverse, diagonals
from daskpanel.estimators.slopes._model import Model
from daskpanel.estimators.slopes._shocks import pooled_over_windows
from daskpanel.kernels._slopes import FREEDOM, ROWS, UNITS
from daskpanel.terms._tree import latest

# Feedback is reported where its correlation is this many standard errors from zero, and where the bias
# that it could cause is at least this share of the slope's standard error.
_FEEDBACK_Z = 4.0
_FEEDBACK_BIAS = 0.25
# The least correlation with which a regressor's change counts as moving with the same row's residual.
_SAME_PERIOD = 0.02


def measure_feedback(totals: dict[str, Any], inverse: Inverse, slopes: Floats) -> dict[str, Floats]:
    """The correlation of the residual with each regressor's next change, which is zero without feedback.

    If a shock stays in x for good, with covariance c between the two, a unit with T rows adds
    -c (T - 1) / 2 to the expected score. A shock that fades adds less, so `bias` is a rough bound.
    """
    k = slopes.shape[1]
    products, counts = totals["residual"], totals["counts"]
    covariation = products[:, k, k + 1 :] - np.einsum("wa,wab->wb", slopes, products[:, :k, k + 1 :])
    squares = products[:, k, k] - np.einsum("wa,wa->w", slopes, products[:, :k, k])
    noise = 1e-12 * products[:, k, k]
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths = np.sqrt(np.where(squares > noise, squares, np.nan))[:, None] * np.sqrt(
            diagonals(products)[:, k + 1 :]
        )
        score = -covariation * ((counts[:, ROWS] - counts[:, UNITS]) / (2 * counts[:, FREEDOM]))[:, None]
        return {"correlation": covariation / lengths, "bias": diagonals(inverse.matrix) * score}


def _inflation(model: Model, fit: Mapping[str, Any]) -> Floats:
    """Shared shocks widen the error of a regressor's correlations about as much as that of its slope."""
    return np.sqrt(np.fmax(pooled_over_windows(model, fit, "period_ratio")[0], 1))


def feedback_notes(model: Model, fit: Mapping[str, Any], estimator: str) -> list[str]:
    correlation, bias = fit["correlation"], fit["bias"]
    clear = np.abs(correlation) * np.sqrt(fit["counts"][:, FREEDOM, None]) > _FEEDBACK_Z * _inflation(
        model, fit
    )
    likely = clear & (np.abs(bias) > _FEEDBACK_BIAS * np.sqrt(diagonals(fit["covariance"])))
    notes = []
    for j, label in enumerate(model.whole.regressors):
        flagged = likely[:, j]
        if flagged.any():
            where = f" in {flagged.sum():,} of {len(flagged):,} windows" if model.window else ""
            typical = np.median(correlation[flagged, j])
            notes.append(
                f"Feedback bias is likely{where}: "
                f"the residual predicts the next change in {label} (correlation "
                f"{typical:.2f}), which pushes the {estimator} slope {'down' if typical > 0 else 'up'}. "
                "recursive_iv (daskpanel recursive-iv) is robust to it."
            )
    return notes


def timing_cautions(model: Model, fit: Mapping[str, Any]) -> list[str]:
    """For the IV estimator, whose residual no change in a regressor before the row's shock can predict."""
    work, apart = model.whole, model.whole.apart
    squares, into, changes = np.nansum(fit["timing"][apart], axis=0).T
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = into / np.sqrt(squares) / np.sqrt(changes)
    least = _FEEDBACK_Z * _inflation(model, fit) / np.sqrt(max(fit["counts"][apart, ROWS].sum(), 1))
    flagged = np.abs(correlation) > np.maximum(least, _SAME_PERIOD)
    flagged &= np.array([latest(term) >= 0 for term in work.terms[work.factors : -1]])
    return [
        f"{label} moves with the same period's residual (correlation {correlation[j]:.2f}), so it is not known "
        f"before {work.labels[-1]} and its slope is biased. Lag it: 'lag({label})'."
        for j, label in enumerate(work.regressors)
        if flagged[j] and (fit["status"][apart, j] == "ok").any()
    ]
