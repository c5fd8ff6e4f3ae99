"""Peng and Einmahl's improvement of a short regression by longer, overlapping ones."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel._options import whole_number
from daskpanel._public import public
from daskpanel.engine._bootstrap import bootstrap_blocks
from daskpanel.engine._resumable import resumable
from daskpanel.engine._sizing import Sizing
from daskpanel.engine._storage import PathLike
from daskpanel.estimators._linear import Floats, diagonals, invert
from daskpanel.estimators.overlap._auxiliary import (
    auxiliary_regressors,
    fit_auxiliary,
    linear_curve,
)
from daskpanel.estimators.overlap._curves import Curve, Nonlinear, Start
from daskpanel.estimators.overlap._outcomes import Outcomes, Transform
from daskpanel.estimators.overlap._regression import Regression
from daskpanel.estimators.overlap._result import OverlapResult
from daskpanel.estimators.overlap._sample import Work, joined
from daskpanel.estimators.overlap._stability import stability
from daskpanel.estimators.units._model import short_histories, specify
from daskpanel.kernels._moments import RANK_TOLERANCE
from daskpanel.panel._calendar import period_numbers
from daskpanel.panel._checks import require_dataset
from daskpanel.results._inference import normal_inference
from daskpanel.terms._evaluate import time_series
from daskpanel.terms._language import Terms, refuse_repeats, regressor_list, term_list

# Estimating h from m periods raises the variance, and lowers its estimate, each by about (scores)/m.
_ROWS_PER_SCORE = 25
# Periods outside the overlap carry the whole gain. With fewer, chance in their scores outweighs it.
_OUTSIDE_PER_SCORE = 10
_MOST_FAILED = 0.05
_FALSE_ALARMS = 0.02  # of the tests of stability, together
_FIT_BYTES, _ROWS_WORTH_A_TASK = 2000, 10_000


@public
@resumable
def overlap_ols(
    panel: xr.Dataset,
    y: str,
    x: Terms = (),
    *,
    auxiliary: Terms,
    ar: int | Sequence[int] = 0,
    reps: int | None = 10000,
    auxiliary_x: Terms | Mapping[str, Terms] | None = None,
    function: Callable[..., Any] | None = None,
    start: Start | None = None,
    auxiliary_function: Callable[..., Any] | str | None = None,
    auxiliary_start: Start | None = None,
    transform: Transform = (),
    min_periods: int | None = None,
    where: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> OverlapResult:
    """Regress each unit's y on an intercept and x, and sharpen the estimates with longer series.

    The improved estimate is the least-squares one plus h'Delta. Delta is the auxiliary regression's mean
    score over the periods that it shares with the unit, and each coefficient has the h that minimises its
    variance. The moments come from refits under one standard exponential weight per period, the same for all
    series.

    Args:
        auxiliary: One or more series over time alone, whose errors are correlated with the units'.
        ar: The order of the autoregressive errors; or the unit's order and then the auxiliaries', or each
            one's.
        reps: Replicates. None gives their first-order limit in closed form, which needs no seed.
        auxiliary_x: The auxiliaries' regressors, or a dictionary of each one's; by default x.
        function: A nonlinear `function(x, *parameters)`, as for SciPy's `curve_fit`: x is a vector for one
            term and (term, row) for several. It is far faster if it broadcasts over parameters.
        start: The parameters' names and first guesses.
        auxiliary_function: The auxiliaries' own function, with `auxiliary_start`, or "linear"; by default the
            unit's.
        transform: Functions of the parameters to estimate too: terms such as "intercept / mktrf", a function
            of a dictionary of the parameters, or a dictionary that names several.
        min_periods: The rows that a unit needs; by default one more than its parameters.
        where: A condition that selects the units' rows. The auxiliary series keep all their periods.
        checkpoint: A folder or URL that keeps finished work, so that the same call resumes after a crash.

    Example:
        >>> panel = dp.simulate.garch_panel(funds=3, days=300, auxiliary_days=1500, correlation=0.8)
        >>> dp.overlap_ols(panel, "ret", "market", auxiliary="long_lived", reps=None)
    """
    regressors, names = regressor_list("x", x), term_list("auxiliary", auxiliary)
    if not names:
        raise PanelError("auxiliary needs at least one series")
    refuse_repeats([y, *names])
    reps = None if reps is None else whole_number("reps", reps, 2)
    order, *orders = _orders(ar, len(names))
    if function is None and start is not None:
        raise PanelError("start gives the first guesses of a nonlinear function; give function too")
    require_dataset(panel)
    for name in names:
        averaged = panel[name].attrs.get("mean_of", y) if name in panel else y
        if str(averaged).replace(" ", "").casefold() != str(y).replace(" ", "").casefold():
            warn(
                f"{name!r} is a mean of {averaged!r}, but y is {y!r}; any drift between the two passes for luck"
            )
    own = None if function is None else Nonlinear.of(function, start, "")
    curve: Curve = own or linear_curve(regressors, time_series(panel, regressors))
    theirs = own if auxiliary_function is None else None
    if auxiliary_function not in (None, "linear"):
        theirs = Nonlinear.of(
            auxiliary_function, start if auxiliary_start is None else auxiliary_start, "auxiliary_"
        )
    elif auxiliary_start is not None:
        if theirs is None:
            raise PanelError("auxiliary_start needs a nonlinear function")
        theirs = Nonlinear.of(function, auxiliary_start, "auxiliary_")
    designs = auxiliary_regressors(names, auxiliary_x, regressors)
    others = [
        fit_auxiliary(panel, name, designs[name], theirs, lags)
        for name, lags in zip(names, orders, strict=True)
    ]
    scores = sum(other.size for other in others)
    if reps is not None and reps < 5 * scores:
        raise PanelError(
            f"h has {scores} entries, so reps must be at least {5 * scores}; the paper takes 10,000"
        )

    size = len(curve.names) + order
    least = max(size + 1, min_periods or 0)
    model, bound = specify(panel, y, regressors, least, where=where)
    # Replicates are shared out as tasks of their own, so a bootstrap needs no more blocks than memory asks for.
    sizing = Sizing(4 * size * (order + 1), _FIT_BYTES, least=_ROWS_WORTH_A_TASK if reps is None else 2**62)
    time = bound.panel["time"]
    outcomes, keys = Outcomes.of(curve.names, transform), period_numbers(time.to_numpy(), time.attrs["freq"])
    work = Work(model, curve, order, least, others, outcomes, keys, seed, reps is not None)
    totals, sums = bootstrap_blocks(
        "overlap", bound.blocks.sized(sizing), work, weigh=work.weigh, finish=joined, reps=reps
    )

    about = model.about(totals["audit"])
    by_unit = {name: np.concatenate(parts) for name, parts in totals["by_unit"].items()}
    if not totals["fitted"]:
        raise PanelError(f"no unit can be fitted: {listing(dict.fromkeys(by_unit['status']))}")
    fitted = {name: np.concatenate([part[name] for part in totals["fitted"]]) for name in totals["fitted"][0]}
    failed = np.zeros(len(fitted["sample"]), np.int64)
    if sums is not None and reps is not None:
        sums = sums.sum(axis=-1)
        failed = reps - sums[:, -1, -1].round().astype(np.int64)
        fitted["moments"] = (
            sums[:, :-1, :-1] / np.where(failed > _MOST_FAILED * reps, np.nan, reps - failed)[:, None, None]
        )
    coordinates = {"unit": bound.panel["unit"].to_numpy(), "term": np.array(outcomes.names, dtype=object)}
    data = _dataset(by_unit, fitted, level).assign_coords(
        coordinates | {"auxiliary": np.array(names, dtype=object), "lag": np.arange(1, order + 1)}
    )
    about |= {
        "x": regressors,
        "auxiliary": names,
        "auxiliary_rows": [len(other.periods) for other in others],
        "ar": [order, *orders],
        "linear": function is None,
        "errors": "closed form" if reps is None else f"random weights, {reps:,} replicates, seed {seed}",
        "reps": reps,
        "seed": None if reps is None else seed,
        "failed_refits": int(failed.sum()),
        "level": level,
        "units_used": int(by_unit["sound"].sum()),
    }
    _finish_account(about, by_unit, coordinates["unit"], scores)
    _test_stability(about, others)
    sound = by_unit["sound"]
    about["notes"] += short_histories(by_unit["n_rows"][sound], coordinates["unit"][sound], size)
    return OverlapResult(data if order else data.drop_dims("lag"), about)


def _orders(ar: Any, auxiliaries: int) -> list[int]:
    orders = np.ravel(ar).tolist()
    if len(orders) not in (1, 2, 1 + auxiliaries):
        raise PanelError(
            "ar takes one order, or the unit's and then the auxiliaries', or the unit's and each one's"
        )
    return (orders + orders[-1:] * auxiliaries)[: 1 + auxiliaries]


def _dataset(by_unit: Mapping[str, Any], fitted: Mapping[str, Floats], level: float) -> xr.Dataset:
    sound, moments, count = (
        by_unit["sound"],
        fitted["moments"],
        fitted["sample"].shape[1] - fitted["gross"].shape[1],
    )
    # A score that the overlap determines leaves only rounding in Delta, so rank is judged against its gross
    # size.
    own = moments[:, count:, count:]
    inverse = invert(own, RANK_TOLERANCE * np.fmax(fitted["gross"], diagonals(own))).matrix
    h = -moments[:, :count, count:] @ inverse
    plain, variance = fitted["sample"][:, :count], diagonals(moments)[:, :count]
    reduced = variance + (h * moments[:, :count, count:]).sum(axis=2)
    reduced = np.where(reduced > RANK_TOLERANCE * variance, reduced, np.nan)
    improved = plain + (h @ fitted["sample"][:, count:, None])[..., 0]
    columns = normal_inference(improved, np.sqrt(reduced), level)
    columns |= {
        f"ols_{name}": values for name, values in normal_inference(plain, np.sqrt(variance), level).items()
    }
    columns["variance_ratio"] = reduced / variance

    def padded(values: Floats) -> Floats:
        whole = np.full((len(sound), values.shape[1]), np.nan)
        whole[sound] = values
        return whole

    status = by_unit["status"][:, None].repeat(count, axis=1)
    for lacking, reason in (
        (reduced, "no standard error: variance not positive"),
        (variance, "no standard error: refits failed"),
        (plain, "the transform is not defined"),
    ):
        status[sound[:, None] & np.isnan(padded(lacking))] = reason
    return xr.Dataset(
        {name: (("unit", "term"), padded(values)) for name, values in columns.items()}
        | {
            "n_rows": ("unit", by_unit["n_rows"]),
            "n_overlap": ("unit", by_unit["overlap"].max(axis=1)),
            "status": (("unit", "term"), status),
            "overlap": (("unit", "auxiliary"), by_unit["overlap"]),
            "ar_coefficient": (("unit", "lag"), padded(fitted["phi"])),
        }
    )


def _test_stability(about: dict[str, Any], others: Sequence[Regression]) -> None:
    tests = [stability(other.sample_scores[: other.size]) for other in others]
    about["stability_statistics"], about["stability_p_values"] = map(list, zip(*tests, strict=True))
    for name, (statistic, p_value) in zip(about["auxiliary"], tests, strict=True):
        if p_value < _FALSE_ALARMS / len(others):
            caution = (
                f"The coefficients of auxiliary {name!r} change over time (Nyblom's statistic is {statistic:.2f}, "
                f"p = {p_value:.1g}). That passes for luck, so the improved intervals cover too little. Take another "
                "auxiliary=, add what it lacks to auxiliary_x=, or rely on the ols_ columns."
            )
            warn(caution)
            about["notes"].append(caution)


def _finish_account(about: dict[str, Any], by_unit: Mapping[str, Any], units: Any, scores: int) -> None:
    used = int(by_unit["n_rows"][by_unit["sound"]].sum())
    if about["rows_used"] > used:
        about["rows_left_out"]["a lag is missing, or the unit cannot be fitted"] = about["rows_used"] - used
    about["rows_used"] = used
    for count, least, what in (
        ("overlap", _ROWS_PER_SCORE * scores, "The overlap"),
        ("outside", _OUTSIDE_PER_SCORE * scores, "The auxiliary's history outside the overlap"),
    ):
        short = units[(by_unit["helps"] & (by_unit[count] < least)).any(axis=1)]
        if len(short):
            caution = (
                f"{what} is below {least} periods for {counted(len(short), 'unit')} ({listing(short)}). "
                "That is too short to estimate h well: the gain is overstated, and the intervals are too narrow."
            )
            warn(caution)
            about["notes"].append(caution)
