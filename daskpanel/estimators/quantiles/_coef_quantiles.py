"""Quantiles of unit coefficients, with the stochastic-design and deterministic-design bootstraps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError, warn
from daskpanel._options import one_of, whole_number
from daskpanel._public import public
from daskpanel._public._limits import check_size
from daskpanel.engine._blocks import reduce_blocks
from daskpanel.engine._resumable import resumable
from daskpanel.engine._sizing import Sizing
from daskpanel.engine._storage import PathLike
from daskpanel.estimators._linear import Floats, invert
from daskpanel.estimators.quantiles._bootstrap import Bootstrap
from daskpanel.estimators.quantiles._cautions import design_cautions
from daskpanel.estimators.quantiles._first_steps import (
    Custom,
    FirstStep,
    Function,
    LeastSquares,
    Quantile,
    Resampling,
    same_names,
)
from daskpanel.estimators.quantiles._refits import STATUSES, UnitWork
from daskpanel.estimators.quantiles._result import QuantileResult, check_interval
from daskpanel.estimators.quantiles._second_steps import SecondStep
from daskpanel.estimators.units._model import UnitModel, specify
from daskpanel.kernels._moments import LEVEL_TOLERANCE, RANK_TOLERANCE
from daskpanel.terms._language import Terms, refuse_repeats, regressor_list

DESIGNS = ("stochastic", "deterministic")
_DRAWS_WORTH_A_TASK = 4_000_000


@public
@resumable
def coef_quantiles(
    panel: xr.Dataset,
    y: str,
    x: Terms = (),
    *,
    tau: float | Sequence[float] | None = None,
    design: str | Sequence[str] = "stochastic",
    interval: str = "adjusted",
    reps: int = 999,
    centered: bool = False,
    debias: bool = False,
    first_step: str | Function = "ols",
    quantile: float | None = None,
    second_step: str = "quantile",
    characteristics: Terms = (),
    block: int | None = None,
    min_periods: int | None = None,
    where: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> QuantileResult:
    """Fit each unit alone, and take quantiles of each coefficient across units.

    A replicate redraws each unit's rows and refits it. One set of refits serves every coefficient, every
    `tau` and both designs. A singular resample is drawn again, up to 20 times; after that, or with `block`,
    the unit keeps its own estimate in that replicate. The summary counts both.

    Args:
        tau: One or more shares. Where units x tau is whole, the two neighbouring coefficients are averaged.
        design: "stochastic" if the units stand for a population, and are redrawn too; "deterministic" if
            they are the population; or "both".
        interval: "normal" is the estimate +- z s, with s the draws' deviation. "adjusted" takes
            sqrt(s^2 + (d/2)^2) for s, with d the draws' mean less the estimate. "basic" is the published
            interval, and "percentile" the draws' own quantiles.
        centered: Take each replicate's quantile at the share of all refits that lie at or below the
            estimate, in place of `tau`. It takes a second pass over the refits.
        debias: Take the noise of a least-squares first step out of the quantiles. Replicates then give each
            period, or each `block` of them, one random sign for all units' residuals, so shared shocks count.
        first_step: "ols", "mean" (without x), "quantile", or a function of a unit's (rows,) y and (rows,
            terms) x that returns a number, a vector or a dictionary. NaN or a `LinAlgError` marks singular
            rows. A resample's rows come in the order drawn, so one that depends on their order needs `block`.
        quantile: The level of the "quantile" first step; 0.5 by default.
        second_step: "quantile", or "mean", which takes no `tau`.
        characteristics: Terms on which the quantile, or the mean, depends linearly. One that varies over
            time is averaged over the unit's rows.
        block: Draw circular blocks of this many periods, the same for all units, in place of each unit's own
            rows. Use it when errors are correlated across units; 1 draws single periods.
        min_periods: The rows that a unit needs; by default one more than its coefficients.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        checkpoint: A folder or URL that keeps finished work, so that the same call resumes after a crash.

    Example:
        >>> panel = dp.simulate.random_slope_panel(units=100, periods=80, regressors=1)
        >>> dp.coef_quantiles(panel, "y", "x1", tau=[0.1, 0.5, 0.9], reps=199)
    """
    regressors, conditions = regressor_list("x", x), regressor_list("characteristics", characteristics)
    refuse_repeats([*conditions, "intercept"])
    levels, designs = _levels(tau, second_step, centered), _designs(design)
    if debias and (levels is None or centered or first_step not in ("ols", "mean")):
        raise PanelError(
            "debias=True is for quantiles of least-squares coefficients, and takes neither centered nor another "
            "first_step or second_step"
        )
    reps = whole_number("reps", reps, 2)
    check_interval(interval, reps, level)
    each = (1 if levels is None else len(levels)) * (len(conditions) + 1) * len(designs)
    check_size("the draws", terms=len(regressors) + 1, estimates=each, reps=reps)
    block = None if block is None else whole_number("block", block, 1)
    least = -(-_DRAWS_WORTH_A_TASK // reps) if first_step in ("ols", "mean") else 1
    sizing = Sizing(row_bytes=8 * (len(regressors) + 1), least=least, per_thread=2)
    model, bound = specify(panel, y, regressors, min_periods, others=conditions, where=where)
    blocks = bound.blocks.sized(sizing)
    reach = (block or 1) if debias else None
    work = UnitWork(_first_step(model, first_step, quantile), bound.terms[len(model.terms) :], reach)

    found = reduce_blocks("unit-fits", blocks, work.estimate)
    about = model.about(found["audit"])
    names, coefficients = same_names(found["names"]), _unit_table(found, bound.panel["unit"].to_numpy())
    by_unit = {name: np.concatenate(parts) for name, parts in found["by_unit"].items()}
    used = by_unit["codes"] == 0
    order = np.argsort(by_unit["keys"][used])
    second = SecondStep(
        _checked_characteristics(by_unit["means"][used][order], conditions),
        None if levels is None else np.tile(levels, (len(names), 1)),
    )
    plan = Resampling.over(found["by_period"], seed, block)
    bootstrap = Bootstrap(blocks, work, plan, second, order, designs, reps)
    drawn = bootstrap.debiased(found) if debias else bootstrap.published(found, centered)

    about |= {
        "first_step": _describe(work.first, first_step),
        "second_step": second_step,
        "errors": "bootstrap",
        "interval": interval,
        "centered": bool(centered),
        "debias": bool(debias),
        "block": block,
        "reps": reps,
        "seed": seed,
        "level": level,
        "units_used": len(order),
        "units_left_out": coefficients["status"][~used].to_series().value_counts().to_dict(),
    }
    about["resamples_redrawn"], about["resamples_singular"] = drawn.singular
    if lost := about["rows_used"] - int(by_unit["rows"][used].sum()):
        about["rows_used"] -= lost
        about["rows_left_out"]["the unit is left out"] = lost
    for caution in [*design_cautions(about, designs, by_unit["rows"][used]), *drawn.cautions]:
        warn(caution)
        about["notes"].append(caution)
    coordinates = {
        "design": np.array(designs, dtype=object),
        "tau": np.array([np.nan]) if levels is None else levels,
        "term": np.array(names, dtype=object),
        "characteristic": np.array(["intercept", *conditions], dtype=object),
    }
    data = xr.Dataset(
        {
            "estimate": (("term", "tau", "characteristic"), drawn.estimates),
            "draws": ((*coordinates, "replicate"), drawn.draws),
        },
        coordinates,
    )
    return QuantileResult(data, coefficients, about)


def _levels(tau: Any, second_step: str, centered: bool) -> Floats | None:
    if one_of("second_step", second_step, ("quantile", "mean")) == "mean":
        if tau is not None or centered:
            raise PanelError("second_step='mean' takes neither tau nor centered")
        return None
    if tau is None or np.size(tau) == 0:
        raise PanelError("give tau, the quantiles wanted, such as [0.1, 0.5, 0.9]")
    # Rounding lets a grid from `arange` be looked up by the values that the user meant.
    return np.unique([round(share, 14) for share in np.ravel(tau).tolist()])


def _designs(design: Any) -> tuple[str, ...]:
    listed = list(design) if isinstance(design, list | tuple) and design else [design]
    chosen = [one_of("design", each, (*DESIGNS, "both")) for each in listed]
    return DESIGNS if "both" in chosen else tuple(dict.fromkeys(chosen))


def _first_step(model: UnitModel, first_step: str | Function, quantile: float | None) -> FirstStep:
    if quantile is not None and first_step != "quantile":
        raise PanelError("quantile applies to first_step='quantile'; the quantiles across units are tau")
    if callable(first_step):
        return Custom(model, first_step)
    if one_of("first_step", first_step, ("ols", "mean", "quantile")) == "quantile":
        return Quantile(model, 0.5 if quantile is None else quantile)
    if first_step == "mean" and len(model.terms) > 1:
        raise PanelError("first_step='mean' takes no x")
    return LeastSquares(model)


def _describe(first: FirstStep, given: str | Function) -> str:
    if isinstance(first, Quantile):
        return f"quantile regression at {first.level:g}"
    return (
        str(getattr(given, "__name__", given))
        if isinstance(first, Custom)
        else "least squares"
        if len(first.model.terms) > 1
        else "mean"
    )


def _unit_table(found: Mapping[str, Any], units: Any) -> xr.Dataset:
    codes, names = np.concatenate(found["by_unit"]["codes"]), same_names(found["names"])
    status = np.array(STATUSES, dtype=object)[codes]
    if (codes == 0).sum() < 2:
        reasons = "; ".join(
            f"{count:,}: {name}" for name, count in zip(*np.unique(status, return_counts=True), strict=True)
        )
        raise PanelError(f"fewer than two units have coefficients ({reasons})")
    estimates = np.full((len(codes), len(names)), np.nan)
    estimates[codes == 0] = np.concatenate(found["estimates"])
    return xr.Dataset(
        {
            "estimate": (("unit", "term"), estimates),
            "n_rows": ("unit", np.concatenate(found["by_unit"]["rows"])),
            "status": ("unit", status),
        },
        {"unit": units, "term": np.array(names, dtype=object)},
    )


def _checked_characteristics(values: Floats, labels: Sequence[str]) -> Floats:
    centred = values - values.mean(axis=0)
    floors = RANK_TOLERANCE * (centred**2).sum(axis=0) + LEVEL_TOLERANCE * (values**2).sum(axis=0)
    for label, kept in zip(labels, invert((centred.T @ centred)[None], floors[None]).kept[0], strict=True):
        if not kept:
            raise PanelError(
                f"characteristic {label!r} is constant across units, or collinear with the others"
            )
    return values
