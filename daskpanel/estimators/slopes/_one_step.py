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
from daskpanel.estimators._linear import Floats, diagonals, solve_replicates
from daskpanel.estimators.slopes._feedback import feedback_notes, measure_feedback
from daskpanel.estimators.slopes._finish import finish
from daskpanel.estimators.slopes._least_squares import (
    effective_units,
    score_maps,
    solve_one_step,
    statistic_count,
    unit_statistics,
)
from daskpanel.estimators.slopes._model import Model, Pass, specify
from daskpanel.estimators.slopes._result import SlopeResult
from daskpanel.estimators.slopes._scores import weigher
from daskpanel.estimators.slopes._shocks import clustered
from daskpanel.estimators.slopes._status import identification
from daskpanel.estimators.slopes._unit_coefficients import check_room, fit_unit_coefficients
from daskpanel.results._inference import basic_ranks
from daskpanel.terms._language import Terms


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
    cluster: Terms = "unit",
    lags: int | None = None,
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
    summary says when the data show this; `recursive_iv` is not affected. A warning says when units share
    shocks, or close after bad returns.

    Args:
        panel: A panel, in memory or loaded from a store.
        y: The outcome, such as "ret - rf".
        x: Terms with a slope common to all units. Write any lag yourself: "lag(log(tna))".
        factors: Terms on which each unit has its own loadings.
        window: Calendar periods in each rolling window; None fits the whole sample.
        step: Periods from one window to the next, counted from the first whole window.
        min_periods: Usable rows that a unit needs in a window. By default the number of factors plus two,
            the fewest that say anything about a slope.
        cluster: "unit"; a variable such as the fund family; "time"; or one of the first two with "time", for
            shocks that units share. Other than by unit, errors come from their formula and intervals from
            Student's t, and the draws are clustered alike.
        lags: With errors by time, the periods over which a shared shock may persist.
        reps: Bootstrap replicates. None gives the errors clustered by unit, which the bootstrap approaches.
        interval: "normal" is the estimate plus and minus z bootstrap errors; "basic" is the estimate less
            the upper and the lower quantile of the replicates' deviations.
        unit_coefficients: Also estimate each alpha_i and beta_i, for `SlopeResult.unit_coefficients`.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        level: The coverage of the intervals.
        seed: Fixes the bootstrap weights.
        checkpoint: A folder or URL that keeps finished work, so that the same call resumes after a crash.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=200, months=60, slope=-0.5, feedback=0)
        >>> dp.one_step(panel, "ret", "lag(log(tna))", factors=["mktrf", "smb", "hml", "umd"])
    """
    one_of("interval", interval, ("normal", "basic"))
    model = specify(panel, y, x, factors, window, step, min_periods, reps, level, seed, where, cluster, lags)
    if interval == "basic":
        if model.reps is None:
            raise PanelError("interval='basic' needs bootstrap replicates; give reps")
        basic_ranks(model.reps, model.level)
    if unit_coefficients:
        check_room(model)
    fit = model.in_passes(partial(_fit, model), statistic_count(model.whole.k), net=True)

    draws, covariance, errors = fit["draws"], fit["covariance"], None
    if draws is not None and model.whole.clustering.plain:
        covariance = np.einsum("wab,wcb->wac", draws, draws) / draws.shape[-1]
        errors = "random-weight bootstrap by unit"
    notes = feedback_notes(model, fit, "one-step")
    return finish(
        model,
        fit,
        method="one-step",
        covariance=covariance,
        errors=errors,
        interval=interval,
        extras={
            "clustered_error": np.sqrt(diagonals(fit["covariance"])),
            "feedback_correlation": fit["correlation"],
        },
        notes=notes,
        evidence={"feedback": bool(notes)},
        units=fit_unit_coefficients(model, fit) if unit_coefficients else None,
    )


def _deviations(k: int, totals: dict[str, Any], sums: Floats) -> Floats:
    inverse, slopes = solve_one_step(totals, k)
    return solve_replicates(sums.copy(), inverse.kept) - slopes[:, :, None]


def _fit(model: Model, work: Pass) -> dict[str, Any]:
    k = work.k
    totals, draws = bootstrap_blocks(
        "one-step",
        model.blocks,
        partial(unit_statistics, work),
        weigh=weigher(model),
        finish=partial(_deviations, k),
        reps=model.reps,
    )
    inverse, slopes = solve_one_step(totals, k)
    maps = inverse.matrix @ score_maps(slopes)
    influence = maps @ totals["root"].rows.swapaxes(1, 2)
    feedback = measure_feedback(totals, inverse, slopes)
    errors = clustered(
        model,
        work,
        by_unit=influence @ influence.swapaxes(1, 2),
        by_cluster=maps @ totals["by_cluster"],
        by_period=totals["by_period"],
        maps=maps,
        counts=totals["counts"],
        draws=draws,
        spent=work.factors + 1,
        bias=feedback["bias"],
    )
    return {
        "slopes": slopes,
        "status": identification(totals["counts"], inverse, inverse.varies),
        "counts": totals["counts"],
        "effective_units": effective_units(totals, k),
        "audit": totals["audit"],
        **errors,
        **feedback,
    }
