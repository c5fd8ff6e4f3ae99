"""Inference on a ratio of fitted costs, and the options of its wild bootstrap."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel._options import one_of, whole_number
from daskpanel.banks._design import Design
from daskpanel.banks._elasticity import TENTH_MORE, elasticity_columns, in_words
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._cells import Codes
from daskpanel.estimators.local._model import LocalModel
from daskpanel.estimators.local._smoother import statuses
from daskpanel.estimators.local._wild import Draws
from daskpanel.panel._calendar import period_labels
from daskpanel.results._inference import (
    basic_interval,
    basic_ranks,
    bias_corrected_interval,
    normal_inference,
)

DEFAULT_PILOT = 4.0
ROUNDING = 1e-11


@dataclass(frozen=True)
class Bootstrap:
    reps: int | None
    by: str
    pilot: float | None
    interval: str
    level: float
    seed: int

    def __post_init__(self) -> None:
        one_of("by", self.by, ("unit", "row"))
        one_of("interval", self.interval, ("basic", "bias-corrected"))
        if self.reps is not None:
            basic_ranks(whole_number("reps", self.reps, 2), self.level)

    def run(self, model: LocalModel, x: Floats, codes: Codes, signs: Floats, targets: Floats) -> Draws:
        return model.bootstrap(
            x, codes, signs, targets, by=self.by, pilot=self.pilot, reps=self.reps, seed=self.seed
        )

    def about(self, model: LocalModel) -> dict[str, Any]:
        fit = {
            "neighbors": model.kernel.neighbors,
            "components": model.options.components,
            "freq": model.data.rows.freq,
        }
        return asdict(self) | fit | {"pilot_neighbors": model.pilot_neighbors(self.pilot)}

    def inference(
        self, estimate: Floats, errors: Floats, null: float, status: NDArray[np.object_]
    ) -> dict[str, Any]:
        """The standard columns and `bias`, from each estimate's bootstrap errors. The statistic is net of the bias."""
        if self.reps is None:
            return normal_inference(estimate, np.full(len(estimate), np.nan), self.level) | {
                "bias": np.nan,
                "status": status,
            }
        bias = errors.mean(axis=1)
        spread = errors.std(axis=1)
        table = normal_inference(
            estimate - bias - null, spread * (spread > ROUNDING * np.abs(estimate)), self.level
        )
        if self.interval == "basic":
            low, high = basic_interval(estimate, errors, self.level)
        else:
            low, high = bias_corrected_interval(estimate, estimate[:, None] + errors, self.level)
            status = np.where(
                (status == "ok") & np.isnan(low) & (table["std_error"] > 0),
                "no interval: all draws on one side",
                status,
            )
        return table | {
            "estimate": estimate,
            "conf_low": low,
            "conf_high": high,
            "bias": bias,
            "status": status,
        }


_ESTIMATES = Bootstrap(None, "unit", None, "basic", 0.95, 0)


def bootstrap_facts(about: Any) -> dict[str, str]:
    space = "" if about["components"] is None else f", {about['components']} components"
    facts = {"Fit": f"{about['neighbors']:,} neighbours{space}"}
    if about["reps"] is None:
        return facts
    pilot = about["pilot_neighbors"]
    bias = (
        "no pilot, so no allowance for smoothing bias" if pilot is None else f"pilot of {pilot:,} neighbours"
    )
    return facts | {
        "Bootstrap": f"wild, Mammen weights by {about['by']}, {about['reps']:,} replicates, "
        f"seed {about['seed']}; {bias}",
        "Intervals": f"{100 * about['level']:g}%, {about['interval']}",
    }


def cost_ratios(
    design: Design,
    model: LocalModel,
    bootstrap: Bootstrap,
    levels: Floats,
    periods: NDArray[np.integer],
    codes: Codes,
    factors: tuple[Floats | float, Floats | float],
    scale_fixed: bool,
) -> tuple[dict[str, Any], Floats, Floats]:
    """C(high y) / (C(low y) high / low), for `factors` (high, low): the change in average cost as outputs grow.

    Returns the table's columns, the bootstrap errors of the ratio's log, and the (row, end, variable) points.
    """
    x = np.stack(
        [design.regressors(design.scaled(levels, factor, scale_fixed), periods) for factor in factors], axis=1
    )
    draws = bootstrap.run(model, x, codes, np.array([1.0, -1.0]), np.eye(1, 1 + x.shape[2]))
    estimate = np.exp(draws.estimates[:, 0]) * factors[1] / factors[0]
    errors = draws.errors[:, 0]
    errors[(x[:, 0] == x[:, 1]).all(axis=1)] = 0  # a point against itself, but for rounding
    status = statuses(draws.degrees, model.kernel.degree)
    with np.errstate(over="ignore", invalid="ignore"):
        columns = bootstrap.inference(estimate, estimate[:, None] * np.expm1(errors), 1.0, status)
    return columns | elasticity_columns(columns, np.divide(*factors)), errors, x


def growth_in_words(
    design: Design,
    model: LocalModel,
    subject: str,
    points: tuple[Floats, NDArray[np.integer], Codes],
    factors: tuple[float, float],
    known: dict[bool, Floats],
) -> str:
    """From the median elasticity at these levels, periods and cells. `known` has any, by `scale_fixed`."""

    def median(grow: bool) -> float:
        if grow not in known:
            known[grow] = cost_ratios(design, model, _ESTIMATES, *points, factors, grow)[0]["elasticity"]
        return float(np.median(known[grow]))

    return in_words(subject, median(False), median(bool(design.fixed)), design.fixed)


def medians_in_words(design: Design, model: LocalModel, period: int) -> str:
    """For a bank with the period's median levels, in its most common cell."""
    rows, cells = design.rows_in(design.times[period]), model.data.cells
    levels = np.median(design.levels(rows), axis=0, keepdims=True)
    codes = cells.codes[[np.bincount(cells.numbers(rows.categories)).argmax()]]
    subject = f"a bank at the medians of {period_labels(design.times[[period]], design.rows.freq)[0]}"
    return growth_in_words(design, model, subject, (levels, np.array([period]), codes), (TENTH_MORE, 1.0), {})


def measure_notes(about: Any, outside: int, count: int, noun: str) -> list[str]:
    """What a reader of either scale measure must know."""
    notes = list(about.get("caveats", ()))
    if about["fixed"] and not about["scale_fixed"]:
        notes.append(
            f"This is the short-run measure: outputs grow with {' and '.join(about['fixed'])} held fixed, "
            "which favours increasing returns. scale_fixed lets the fixed inputs grow too."
        )
    if about["dropped_components"]:
        notes.append(
            f"{about['dropped_components']} principal components were dropped, "
            "and growth along them has no effect "
            "on fitted cost. That can make constant returns look increasing, "
            "and the intervals do not allow for it; "
            "compare with all components."
        )
    if outside:
        notes.append(
            f"{outside:,} of {count:,} {noun} are far outside the data (column 'outside'), "
            "where the fit extrapolates."
        )
    return notes


def measure_about(
    design: Design, model: LocalModel, bootstrap: Bootstrap, scale_fixed: bool
) -> dict[str, Any]:
    variables, kept = model.data.space.matrix.shape
    options = {
        "scale_fixed": bool(scale_fixed),
        "fixed": list(design.fixed),
        "size": design.size_label,
        "caveats": design.caveats,
    }
    return bootstrap.about(model) | options | {"dropped_components": variables - kept, "null": "measure = 1"}
