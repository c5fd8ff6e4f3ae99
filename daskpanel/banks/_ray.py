"""Ray scale economies: average cost as the median bank's outputs grow in proportion."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from daskpanel.banks._design import Design, Periods
from daskpanel.banks._elasticity import ELASTICITIES, words_fact
from daskpanel.banks._inference import (
    Bootstrap,
    bootstrap_facts,
    cost_ratios,
    measure_about,
    measure_notes,
    medians_in_words,
)
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._model import LocalModel
from daskpanel.results._base import TableResult
from daskpanel.results._summary import Summary, Table, cell, with_period_labels
from daskpanel.results._windows import simultaneous_band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PUBLISHED_THETAS = np.concatenate([np.arange(1, 20) / 20, np.arange(1, 30), np.arange(30, 121, 2)])
_SHOWN_THETAS = (0.1, 0.5, 2, 10, 100)


def cell_labels(model: LocalModel) -> np.ndarray:
    """Each cell as text, such as "holding_company=1, form=041"."""
    table = model.data.cells.table(np.arange(len(model.data.cells.codes)))
    labels = [", ".join(f"{name}={cell(table[name][i])}" for name in table) or "all" for i in table.index]
    return np.array(labels, dtype=object)


def ray_scale(
    design: Design,
    model: LocalModel,
    bootstrap: Bootstrap,
    time: Periods,
    theta: Sequence[float] | None,
    scale_fixed: bool,
) -> "RayScale":
    thetas = _PUBLISHED_THETAS if theta is None else np.unique(np.atleast_1d(theta))
    data = model.data
    rays = []
    chosen = design.rows_in(time)
    for period in np.unique(chosen.time):
        rows = chosen.where("time", period)
        medians, size = np.median(design.levels(rows), axis=0), np.median(design.size(rows))
        counts = np.bincount(data.cells.numbers(rows.categories))
        rays += [(period, number, counts[number], size, medians) for number in np.flatnonzero(counts)]
    periods, cells, banks, sizes, levels = (
        np.repeat(column, len(thetas), axis=0) for column in zip(*rays, strict=True)
    )
    factors = np.tile(thetas.astype(float), len(rays))
    columns, errors, x = cost_ratios(
        design, model, bootstrap, levels, periods, data.cells.codes[cells], (factors, 1.0), scale_fixed
    )
    table = pd.DataFrame(
        {"time": design.times[periods], "cell": cell_labels(model)[cells], "theta": factors} | columns
    )
    table[["band_low", "band_high"]] = np.concatenate(
        [
            _band(columns["estimate"][ray], errors[ray], bootstrap)
            for ray in np.split(np.arange(len(table)), len(rays))
        ]
    )
    table["size"], table["banks"], table["outside"] = sizes * factors, banks, data.extent.outside(x[:, 0])
    words = {"in_words": medians_in_words(design, model, int(periods[-1]))}
    about = measure_about(design, model, bootstrap, scale_fixed) | words
    return RayScale(table, ("time", "cell", "theta"), about)


def _band(estimate: Floats, errors: Floats, bootstrap: Bootstrap) -> Floats:
    """Limits that hold at all theta of a ray at once. They are formed in logs, net of the bias."""
    if bootstrap.reps is None:
        return np.full((len(estimate), 2), np.nan)
    bias = errors.mean(axis=1)
    band = simultaneous_band(np.log(estimate) - bias, errors - bias[:, None], bootstrap.level)
    limits = np.exp(np.column_stack([band["conf_low"], band["conf_high"]]))
    return np.where(band["std_error"][:, None] == 0, estimate[:, None], limits)


@dataclass(frozen=True, eq=False, repr=False)
class RayScale(TableResult):
    """A row per period, cell and `theta`. A falling curve means increasing returns. `conf_low` and `conf_high`
    are pointwise; `band_low` and `band_high` hold along the whole ray. `elasticity` is that of cost in output,
    on average between the median bank and `theta` times it."""

    def summary(self) -> Summary:
        """The measure at a few multiples of the median outputs."""
        about, table = self._about, self._table
        thetas = table["theta"].unique()
        nearest = thetas[np.abs(np.log(thetas[:, None] / _SHOWN_THETAS)).argmin(axis=0)]
        limits = ["conf_low", "conf_high", "band_low", "band_high", *ELASTICITIES]
        shown = table[table["theta"].isin(nearest)].filter(
            ["time", "cell", "theta", "estimate", *limits, "outside"]
        )
        shown = with_period_labels(shown, about["freq"]).round(dict.fromkeys(["estimate", *limits], 3))
        facts = (
            words_fact(about) | {"Ray": "theta times the period's median outputs"} | bootstrap_facts(about)
        )
        notes = measure_notes(about, int(table["outside"].sum()), len(table), "points")
        return Summary(
            "Ray scale economies (average cost relative to the median bank's)", facts, [Table(shown)], notes
        )

    def plot(self) -> "Figure":
        """Plot each ray on log scales, with its pointwise and simultaneous bands."""
        from daskpanel.banks._plots import plot_rays

        return plot_rays(with_period_labels(self._table, self._about["freq"]), self._about["level"])
