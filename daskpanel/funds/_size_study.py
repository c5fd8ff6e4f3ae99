"""The effect of fund size: the published estimate, each correction in turn, and which to believe."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, counted, silenced, warn
from daskpanel._public import public
from daskpanel.engine._resumable import resumable
from daskpanel.engine._storage import PathLike
from daskpanel.estimators.slopes._one_step import one_step
from daskpanel.estimators.slopes._recursive_iv import recursive_iv
from daskpanel.estimators.slopes._result import SlopeResult
from daskpanel.estimators.slopes._shocks import FEW_CLUSTERS, suggested_lags
from daskpanel.estimators.slopes._summary import attrition_tables
from daskpanel.results._base import TableResult
from daskpanel.results._summary import Summary, Table, account
from daskpanel.terms._language import Terms, regressor_list, term_list

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PUBLISHED, SHOCKS, FEEDBACK, CLOSURES = "published", "shared shocks", "feedback", "closures"
_COLUMNS = ["term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "status"]
_SHARED = ("y", "where", "factors", "freq", "periods", "min_periods", "level", "reps", "seed")
_COUNTS = ("rows_used", "rows_left_out", "units_used", "units_left_out")


@dataclass(frozen=True, eq=False, repr=False)
class SizeStudy(TableResult):
    """A row for each step and term. Each step keeps the corrections before it; `believed` marks the one to report."""

    def verdict(self) -> str:
        """Which estimate to believe and why, in plain words."""
        return self._about["verdict"]

    def summary(self) -> Summary:
        """The verdict, the evidence for each correction, the estimates, and the closure model."""
        about, table = self._about, self.tidy()
        facts = {
            "Outcome": about["y"],
            "Per unit": ", ".join(["intercept", *about["factors"]]),
            "Periods": f"{about['periods'][0]} to {about['periods'][1]}, {about['freq']}",
            "Units": f"{about['units_used']:,} used, {about['units_left_out']:,} left out",
            "Rows": account(about["rows_used"], about["rows_left_out"]),
            **{step.capitalize(): text for step, text in about["findings"].items()},
            "Verdict": about["verdict"],
        }
        hidden = ["statistic", "unit_error", "believed", *["status"] * bool((table["status"] == "ok").all())]
        estimates = Table(
            table.drop(columns=hidden), f"Each step adds a correction; {100 * about['level']:g}% intervals"
        )
        tables = [estimates, *attrition_tables(about["attrition"])]
        return Summary("Size and performance", facts, tables, about["notes"])

    def plot(self) -> "Figure":
        """Plot each step's estimate with its interval."""
        from daskpanel.results._points import plot_points

        series = [
            (f"{step}{' (believed)' * bool(rows['believed'].any())}", rows)
            for step, rows in self._table.groupby("step", sort=False)
        ]
        return plot_points(series, f"{100 * self._about['level']:g}% interval")


@public
@resumable
def size_study(
    panel: xr.Dataset,
    y: str,
    x: Terms,
    *,
    factors: Terms = (),
    min_periods: int | None = None,
    cluster: Terms = "unit",
    lags: int | None = None,
    attrition: bool | Terms = True,
    reps: int | None = 5000,
    where: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> SizeStudy:
    """The slopes of `one_step`'s model in four steps, with the evidence for each, and a verdict.

    The steps are `one_step` as published; errors that are also clustered by time; `recursive_iv`; and its survival
    weights. The verdict takes the last correction of the estimate that the data call for, and the errors by time
    whenever there are periods enough, since they cost little where no shocks are shared.

    The other arguments are those of `one_step`. `reps` and `seed` serve only the published step.

    Args:
        cluster: "unit", or a variable such as the fund family. The study adds time itself.
        lags: The periods over which a shared shock may persist. By default none, unless the data show some.
        attrition: True for the default closure model, or its terms, as in `recursive_iv`.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=600, months=60, slope=-0.5)
        >>> dp.funds.size_study(panel, "ret", "lag(log(tna))", factors=["mktrf", "smb", "hml", "umd"])
    """
    across = [name for name in term_list("cluster", cluster) if name != "time"]
    if len(across) != 1:
        raise PanelError("cluster takes 'unit' or one variable; size_study adds time itself")
    if attrition is False:
        raise PanelError("size_study always tries survival weights; attrition takes True or a list of terms")
    x, factors = regressor_list("x", x), regressor_list("factors", factors)
    model: dict[str, Any] = {"factors": factors, "min_periods": min_periods, "where": where, "level": level}
    with silenced():
        published = one_step(panel, y, x, **model, reps=reps, seed=seed)
        periods = 1 + max(each["freedom"] or 0 for each in _evidence(published)["shocks"].values())
        by_time = periods > FEW_CLUSTERS or bool(lags)
        model |= {"cluster": [*across, *["time"] * by_time], "reps": None}
        instrumented = partial(recursive_iv, panel, y, x, **model)
        robust = instrumented(lags=lags)
        persistent = any(each["persistent"] for each in _evidence(robust)["shocks"].values())
        if lags is None and by_time and persistent:
            lags = suggested_lags(int(periods))
            robust = instrumented(lags=lags)
        fits = {
            PUBLISHED: published,
            SHOCKS: one_step(panel, y, x, **model, lags=lags),
            FEEDBACK: robust,
            CLOSURES: instrumented(lags=lags, attrition=attrition),
        }

    step = _needed_step(fits)
    doubt = _doubt(fits, step)
    table = pd.concat({name: _rows(fit) for name, fit in fits.items()}, names=["step"]).reset_index("step")
    table = table.assign(believed=(table["step"] == step) & (not doubt)).reset_index(drop=True)
    notes = _evidence(fits[FEEDBACK if _evidence(robust)["unlagged"] else step])["cautions"]
    for note in notes:
        warn(note)
    first, last = published.to_xarray().attrs, fits[CLOSURES].to_xarray().attrs
    about = {name: first.get(name) for name in (*_SHARED, *_COUNTS)} | {
        "method": "size study",
        "errors": last["errors"],
        "lags": lags or 0,
        "findings": {
            PUBLISHED: f"one_step, with errors {'from a ' * bool(reps)}{first['errors']}.",
            SHOCKS: _on_shocks(fits, by_time),
            FEEDBACK: _on_feedback(fits),
            CLOSURES: _on_closures(fits),
        },
        "verdict": doubt or _verdict(table, step, level),
        "attrition": dict(last["attrition"]),
        "notes": notes,
    }
    return SizeStudy(table, ("step", "term"), about)


def _evidence(fit: SlopeResult) -> Mapping[str, Any]:
    return fit.to_xarray().attrs["evidence"]


def _rows(fit: SlopeResult) -> pd.DataFrame:
    table = fit.tidy()
    by_unit = next(name for name in ("unit_error", "clustered_error", "std_error") if name in table)
    return table[_COLUMNS].assign(unit_error=table[by_unit])


def _needed_step(fits: Mapping[str, SlopeResult]) -> str:
    evidence = _evidence(fits[SHOCKS])
    return CLOSURES if evidence["closures"]["selective"] else FEEDBACK if evidence["feedback"] else SHOCKS


def _doubt(fits: Mapping[str, SlopeResult], step: str) -> str:
    """Why no step can be believed, if so."""
    if _evidence(fits[FEEDBACK])["unlagged"]:
        return (
            "Believe none of these. A regressor moves with the same period's return, so every step mistakes "
            "cause for effect. Lag it."
        )
    if (fits[step].tidy()["status"] != "ok").all():
        return f"Believe none of these. The data call for the step '{step}', which gives no interval here."
    if _evidence(fits[step]).get("weak"):
        return (
            f"Believe none of these. The data call for the step '{step}', but its instruments are too weak to "
            "tell the slope. It takes more funds or more periods."
        )
    return ""


def _on_shocks(fits: Mapping[str, SlopeResult], by_time: bool) -> str:
    if not by_time:
        return "There are too few periods for errors by time, so all steps assume that funds share no shocks."
    found = [
        (each["error_ratio"] or 0, each["shared"], term, name)
        for name, step in (("one_step", SHOCKS), ("recursive_iv", FEEDBACK))
        for term, each in _evidence(fits[step])["shocks"].items()
    ]
    ratio, shared, term, name = max(found, key=lambda each: (each[1], each[0]))
    about = fits[SHOCKS].to_xarray().attrs
    return (
        f"{'Found' if shared else 'Not found'}. For {term} in {name}, the error by period is {ratio:.1f} times that "
        f"by {about['cluster'][0]}. From this step on, errors are {about['errors']}."
    )


def _on_feedback(fits: Mapping[str, SlopeResult]) -> str:
    table, strength = fits[SHOCKS].tidy(), fits[FEEDBACK].tidy()["first_stage_f"].min()
    row = table.loc[table["feedback_correlation"].abs().fillna(0).idxmax()]
    return (
        f"{'Found' if _evidence(fits[SHOCKS])['feedback'] else 'Not found, or too small to matter'}. The residual "
        f"has correlation {row['feedback_correlation']:.2f} with the next change in {row['term']}. This step is "
        f"recursive_iv, with a first-stage F of {strength:,.0f}."
    )


def _on_closures(fits: Mapping[str, SlopeResult]) -> str:
    found, weighted = (
        _evidence(fits[SHOCKS])["closures"],
        fits[CLOSURES].to_xarray().attrs["attrition"]["terms"],
    )
    count = counted(found["count"], "closure")
    if not weighted:
        return (
            f"The sample has {count}, too few to learn from, so this step changes nothing. If closed funds were "
            "removed from the data, every step has a survivorship bias of unknown size."
        )
    if found["gap"] is None:
        return f"The {count} cannot be tested. This step weights by survival."
    return (
        f"{'Found' if found['selective'] else 'Not found'} to follow returns. Before the {count}, abnormal returns "
        f"are {abs(found['gap']):.2g} a period {'below' if found['gap'] < 0 else 'above'} the average fund's "
        f"(t = {found['statistic']:.1f}). This step weights by survival."
    )


_REASONS = {
    SHOCKS: "The data show neither feedback nor closures that follow returns, so the later steps only add noise.",
    FEEDBACK: "Returns feed back into size, which biases the steps before it; closures show no need for weights.",
    CLOSURES: "Funds close according to their returns, which biases all the steps before it.",
}


def _verdict(table: pd.DataFrame, step: str, level: float) -> str:
    sentences = [f"Believe the step '{step}'.", _REASONS[step]]
    before = table[table["step"] == PUBLISHED].to_dict("records")
    for old, new in zip(before, table[table["step"] == step].to_dict("records"), strict=True):
        if new["status"] != "ok":
            sentences.append(f"For {new['term']} the result is '{new['status']}'.")
            continue
        sentences.append(
            f"The slope of {new['term']} is {new['estimate']:.3g} ({100 * level:g}% interval {new['conf_low']:.3g} "
            f"to {new['conf_high']:.3g}), which {_sign(new)}."
        )
        if _sign(old) != _sign(new):
            sentences.append(f"The published method finds that it {_sign(old)}.")
    return " ".join(sentences)


def _sign(row: Mapping[Any, Any]) -> str:
    if row["conf_low"] > 0 or row["conf_high"] < 0:
        return "is positive" if row["estimate"] > 0 else "is negative"
    return "cannot be told from zero"
