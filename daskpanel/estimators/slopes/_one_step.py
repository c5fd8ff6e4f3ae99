"""The one-step estimator and its random-weight bootstrap (Liao, Li, Jiang and Peng)."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel.engine._bootstrap import bootstrap_blocks
from daskpanel.engine._resumable import resumable
from daskpanel.engine._storage import PathLike
from daskpanel.estimators._bands import Bands
from daskpanel.estimators._linear import Floats, Inverse, diagonals, solve_replicates
from daskpanel.estimators.slopes._finish import finish, identification
from daskpanel.estimators.slopes._least_squares import (
    effective_units,
    invert_residual_products,
    statistic_count,
    unit_statistics,
    unpack,
)
from daskpanel.estimators.slopes._model import Model, Pass, specify
from daskpanel.estimators.slopes._result import SlopeResult
from daskpanel.estimators.slopes._unit_coefficients import check_room, fit_unit_coefficients
from daskpanel.kernels._slopes import FREEDOM, ROWS, UNITS
from daskpanel.results._inference import basic_ranks
from daskpanel.terms._language import Terms

# Feedback is reported where its correlation is this many standard errors from zero, and where the bias
# that it could cause is at least this share of the slope's standard error.
_FEEDBACK_Z = 4.0
_FEEDBACK_BIAS = 0.25


@public
@resumable
def one_step(
    panel: xr.Dataset,
    y: str,
    x: Terms,
    *,
    factors: Terms = (),
    window: int | None = None,
    step: int = 1,
    min_periods: int | None = None,
    reps: int | None = 5000,
    interval: str = "normal",
    unit_coefficients: bool = False,
    where: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> SlopeResult:
    """Least squares for y_it = alpha_i + beta_i'F_t + gamma'x_it + u_it.

    With M_i removing unit i's intercept and factors, Q_i = X_i'M_i X_i and S_i = X_i'M_i y_i, the estimate
    is (sum Q_i)^-1 sum S_i. A bootstrap replicate is (sum d_i Q_i)^-1 sum d_i S_i, with standard
    exponential weights d_i that a unit keeps in every window.

    The estimate is biased in short windows if y feeds back into x, as returns do into fund size. The
    summary says when the data show this; `recursive_iv` is not affected.

    Args:
        panel: A panel, in memory or loaded from a store.
        y: The outcome, such as "ret - rf".
        x: Terms with a slope common to all units. Write any lag yourself: "lag(log(tna))".
        factors: Terms on which each unit has its own loadings.
        window: Calendar periods in each rolling window; None fits the whole sample.
        step: Periods from one window to the next, counted from the first whole window.
        min_periods: Usable rows that a unit needs in a window. By default the number of factors plus two,
            the fewest that say anything about a slope.
        reps: Bootstrap replicates. None gives the errors clustered by unit, which the bootstrap approaches.
        interval: "normal" is the estimate plus and minus z bootstrap errors; "basic" is the estimate less
            the upper and the lower quantile of the replicates' deviations.
        unit_coefficients: Also estimate each alpha_i and beta_i, for `SlopeResult.unit_coefficients`.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        level: The coverage of the intervals.
        seed: Fixes the bootstrap weights.
        checkpoint: A folder or URL that keeps finished work, so that the same call resumes after a crash.
    """
    one_of("interval", interval, ("normal", "basic"))
    model = specify(panel, y, x, factors, window, step, min_periods, reps, level, seed, where)
    if interval == "basic":
        if model.reps is None:
            raise PanelError("interval='basic' needs bootstrap replicates; give reps")
        basic_ranks(model.reps, model.level)
    if unit_coefficients:
        check_room(model)
    fit = model.in_passes(partial(_fit, model), statistic_count(model.whole.k))

    draws = fit["draws"]
    errors = "clustered by unit" if draws is None else "random-weight bootstrap by unit"
    clustered = fit["clustered"]
    return finish(
        model,
        fit,
        method="one-step",
        covariance=clustered if draws is None else np.einsum("wab,wcb->wac", draws, draws) / draws.shape[-1],
        errors=errors,
        interval=interval,
        extras={"clustered_error": np.sqrt(diagonals(clustered)), "feedback_correlation": fit["correlation"]},
        notes=_feedback_notes(model, fit),
        units=fit_unit_coefficients(model, fit) if unit_coefficients else None,
    )


def _solve(totals: dict[str, Any], k: int) -> tuple[Inverse, Floats]:
    inverse = invert_residual_products(totals, k)
    return inverse, np.einsum("wab,wb->wa", inverse.matrix, totals["residual"][:, :k, k])


def _deviations(k: int, totals: dict[str, Any], sums: Floats) -> Floats:
    inverse, slopes = _solve(totals, k)
    return solve_replicates(sums.copy(), inverse.kept) - slopes[:, :, None]


def _fit(model: Model, work: Pass) -> dict[str, Any]:
    k = work.k
    totals, draws = bootstrap_blocks(
        "one-step",
        model.blocks,
        partial(unit_statistics, work, changes=True),
        weigh=partial(Bands.exponential_sums, seed=model.seed),
        finish=partial(_deviations, k),
        reps=model.reps,
    )
    inverse, slopes = _solve(totals, k)
    q, s = unpack(totals["root"].rows, k)
    influence = (s - np.einsum("wiab,wb->wia", q, slopes)) @ inverse.matrix
    return {
        "slopes": slopes,
        "draws": draws,
        "clustered": influence.swapaxes(1, 2) @ influence,
        "status": identification(totals["counts"], inverse),
        "counts": totals["counts"],
        "effective_units": effective_units(totals, k),
        "audit": totals["audit"],
        **_feedback(totals, inverse, slopes),
    }


def _feedback(totals: dict[str, Any], inverse: Inverse, slopes: Floats) -> dict[str, Floats]:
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


def _feedback_notes(model: Model, fit: dict[str, Any]) -> list[str]:
    correlation, bias = fit["correlation"], fit["bias"]
    clear = np.abs(correlation) * np.sqrt(fit["counts"][:, FREEDOM, None]) > _FEEDBACK_Z
    likely = clear & (np.abs(bias) > _FEEDBACK_BIAS * np.sqrt(diagonals(fit["clustered"])))
    notes = []
    for j, label in enumerate(model.whole.labels[model.whole.factors : -1]):
        flagged = likely[:, j]
        if flagged.any():
            where = f" in {flagged.sum():,} of {len(flagged):,} windows" if model.window else ""
            typical = np.median(correlation[flagged, j])
            notes.append(
                f"Feedback bias is likely{where}: "
                f"the residual predicts the next change in {label} (correlation "
                f"{typical:.2f}), which pushes the one-step slope {'down' if typical > 0 else 'up'}. "
                "recursive_iv (daskpanel recursive-iv) is robust to it."
            )
    return notes
