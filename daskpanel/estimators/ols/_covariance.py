"""The covariance of the coefficients, of each kind."""

from dataclasses import dataclass

import numpy as np

from daskpanel._options import check_lags
from daskpanel.estimators._linear import Floats, long_run_products
from daskpanel.estimators.ols._fit import Fit
from daskpanel.estimators.ols._jackknife import jackknife_changes

KINDS = ("iid", "HC0", "HC1", "HC2", "HC3", "CRV1", "CRV3", "driscoll-kraay")
_FEW_CLUSTERS = 10


@dataclass(frozen=True)
class Covariance:
    matrix: Floats
    freedom: float
    description: str
    cautions: list[str]


def covariance(fit: Fit) -> Covariance:
    model, solution, scores = fit.model, fit.solution, fit.scores
    bread, (weights, freedom) = solution.bread, fit.term_weights()
    if model.vcov == "iid":
        variance = solution.products[-1, -1] / freedom
        return Covariance(variance * bread @ solution.reported.T, freedom, "iid", [])
    parts = [weight * bread @ meat @ bread.T for weight, meat in zip(weights, scores.meats, strict=True)]
    if model.vcov.startswith("HC"):
        # A row that is fitted exactly says nothing of its own variance, so a term that rests on it has no
        # error.
        unknown = (bread @ scores.unchecked @ bread.T).diagonal() > 1e-9 * (
            bread @ solution.reported.T
        ).diagonal()
        parts[0][unknown] = np.nan
        return Covariance(parts[0], freedom, f"heteroskedasticity-robust ({model.vcov})", [])

    counts = {
        grouping[0].name: count for grouping, count in zip(fit.groupings[:2], scores.counts, strict=False)
    }
    description = "clustered by " + " and ".join(f"{name} ({count:,})" for name, count in counts.items())
    cautions = [
        f"There are only {count} clusters of {name}, so these errors are unreliable; "
        "a wild bootstrap does better."
        for name, count in counts.items()
        if count < _FEW_CLUSTERS
    ]
    matrix = sum(parts[1:], parts[0])
    if model.vcov == "driscoll-kraay":
        lags = int(4 * (counts["time"] / 100) ** (2 / 9)) if model.lags is None else model.lags
        check_lags(lags, model.panel.sizes["time"])
        series = np.zeros((model.panel.sizes["time"], len(bread)))
        series[scores.sums[0].keys] = scores.sums[0].values @ bread.T
        matrix, description = weights[0] * long_run_products(series, lags), f"Driscoll-Kraay, {lags} lags"
    elif model.vcov == "CRV3":
        changes = jackknife_changes(fit)
        matrix = (1 if model.correction == "none" else 1 - 1 / len(changes)) * changes.T @ changes
        description = f"jackknife (CRV3), {description}"
    elif len(parts) > 1:
        matrix, repaired = _without_negative_part(matrix, parts[0] + parts[1] - parts[2], solution.identified)
        if repaired:
            cautions.append("The two-way covariance had a negative eigenvalue, which was set to zero.")
    return Covariance(matrix, freedom, description, cautions)


def _without_negative_part(matrix: Floats, gross: Floats, identified: np.ndarray) -> tuple[Floats, bool]:
    """Cameron, Gelbach and Miller's repair, on the scale of the terms' `gross` sum, so that units do not matter."""
    live = identified & (gross.diagonal() > 0)
    scale = np.sqrt(gross.diagonal()[live])
    values, vectors = np.linalg.eigh(matrix[np.ix_(live, live)] / scale / scale[:, None])
    if (values > 1e-12).all():
        return matrix, False
    repaired = matrix.copy()
    repaired[np.ix_(live, live)] = (
        (vectors * np.where(values > 1e-12, values, 0)) @ vectors.T * scale * scale[:, None]
    )
    return repaired, bool(values[0] < -1e-12)
