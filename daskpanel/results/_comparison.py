"""Plots of several models' coefficients: term by term, or along the levels of a variable."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskpanel._errors import PanelError, listing
from daskpanel._public import public
from daskpanel.results._base import Shown
from daskpanel.results._figures import GUIDE, date_axis, legend, named_ticks, one_panel, series_style
from daskpanel.results._labels import Labels, Names
from daskpanel.results.tables._entries import Entry, column_name, entries

Results = Sequence[Any] | Mapping[str, Any]
_MARKERS = "os^Dv"
_CHARACTERS = 75  # of tick labels that fit along an axis


class _Models:
    """Each result's name, attributes and estimates."""

    def __init__(self, results: Any, labels: Mapping[str, str] | None) -> None:
        given = list(results.items()) if isinstance(results, Mapping) else [(None, each) for each in results]
        if not given or not all(isinstance(each, Shown) for _, each in given):
            raise PanelError("results must be a result, or a list or dictionary of them")
        self.abouts = [each.to_xarray().attrs for _, each in given]
        self.labels = Labels(labels, self.abouts)
        self.entries = [entries(each, about) for (_, each), about in zip(given, self.abouts, strict=True)]
        if not all("conf_low" in entry.row for own in self.entries for entry in own.values()):
            raise PanelError("only results with confidence intervals can be plotted this way")
        self.names = [
            column_name(None if name is None else str(name), about, self.labels) or f"({number})"
            for number, ((name, _), about) in enumerate(zip(given, self.abouts, strict=True), 1)
        ]

    @property
    def axis_label(self) -> str:
        outcomes = {self.labels.name(about.get("y") or "") for about in self.abouts}
        levels = ", ".join(
            dict.fromkeys(f"{100 * each['level']:g}%" for each in self.abouts if "level" in each)
        )
        subject = f"{min(outcomes)}: estimate" if len(outcomes) == 1 and min(outcomes) else "Estimate"
        return f"{subject}, with {levels} interval".replace("  ", " ")


def _points(ax: Axes, index: int, places: Any, chosen: Sequence[Entry], upright: bool) -> Any:
    """Estimates with their intervals. One that is not identified is a cross at zero."""
    values, low, high = (
        np.array([each[name] for each in chosen]) for name in ("estimate", "conf_low", "conf_high")
    )
    colour, turn = series_style(index)["color"], slice(None, None, 1 if upright else -1)
    (ax.vlines if upright else ax.hlines)(places, low, high, color=colour, linewidth=1.1)
    size = 4 if len(chosen) < 60 else 2
    (line,) = ax.plot(*(places, values)[turn], _MARKERS[index % len(_MARKERS)], color=colour, markersize=size)
    if (lost := np.isnan(values)).any():
        ax.plot(*(places[lost], np.zeros(lost.sum()))[turn], "x", color=colour, gid="unknown")
    return line


def _finish(ax: Axes, named: list[tuple[Any, str]], marks: Mapping[str, str]) -> None:
    listed = named * (len(named) > 1)
    for gid, meaning in marks.items():
        listed += [(line, meaning) for line in ax.lines if line.get_gid() == gid][:1]
    if listed:
        columns = max(1, _CHARACTERS // (8 + max(len(name) for _, name in listed)))
        legend(ax, listed, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns)


def _shift(index: int, count: int) -> float:
    """So that the series' points at one place stand apart, as a share of the distance between places."""
    return (index - (count - 1) / 2) * min(0.2, 0.7 / count)


@public
def plot_coefficients(
    results: Results,
    *,
    labels: Mapping[str, str] | None = None,
    keep: Names | None = None,
    drop: Names = (),
    order: Names = (),
    ax: Any = None,
) -> Figure:
    """Plot the coefficients of one or several models on one axis, each with its interval.

    Args:
        results: A result, a list of them, or a dictionary by name.
        labels: Renames terms and outcomes, as in `table`.
        keep: Show only these terms, as in `table`, and likewise `drop` and `order`. The intercept is shown only
            if it is kept, or is alone.
        ax: The matplotlib axes to draw on; by default those of a new figure.

    Example:
        >>> panel = dp.simulate.clustered_panel()
        >>> fits = {by: dp.ols(panel, "ret", "market", cluster=by) for by in ("unit", "time")}
        >>> dp.plot_coefficients(fits)
    """
    models = _Models(results, labels)
    every = {key: entry for own in models.entries for key, entry in own.items()}
    terms = {key: entry.keys.get("term", key) for key, entry in every.items()}
    chosen = models.labels.chosen(list(dict.fromkeys(terms.values())), keep, drop, order)
    chosen = [term for term in chosen if term != "intercept" or keep is not None] or chosen
    keys = [key for term in chosen for key in terms if terms[key] == term]
    count = len(models.names)
    with one_panel(ax, min(1.0 + len(keys) * (0.2 + 0.08 * count), 20)) as (figure, ax):
        named = []
        for index, (name, own) in enumerate(zip(models.names, models.entries, strict=True)):
            places = np.flatnonzero([key in own for key in keys])
            line = _points(ax, index, places + _shift(index, count), [own[keys[i]] for i in places], False)
            named.append((line, name))
        ax.axvline(0, **GUIDE)
        named_ticks(ax.yaxis, range(len(keys)), [every[key].name(models.labels) for key in keys])
        ax.set(ylim=(len(keys) - 0.5, -0.5), xlabel=models.axis_label)
        _finish(ax, named, {"unknown": "Not identified"})
    return figure


@public
def plot_event_study(
    results: Results, variable: str | None = None, *, labels: Mapping[str, str] | None = None, ax: Any = None
) -> Figure:
    """Plot the coefficients of an `i(...)` term along its levels, with the reference level at zero.

    Each model, and each thing that the dummies are multiplied by, is a series of its own.

    Args:
        results: A result, a list of them, or a dictionary by name.
        variable: The variable inside `i(...)`; by default the one with the most levels.
        labels: Renames variables and outcomes, as in `table`.
        ax: The matplotlib axes to draw on; by default those of a new figure.

    Example:
        >>> panel = dp.simulate.clustered_panel(months=96)
        >>> panel["year"], panel["treated"] = panel["time"].dt.year, 1.0 * (panel["unit"] > 27)
        >>> panel["ret"] = panel["ret"] + 2 * panel["treated"] * (panel["year"] > 2001)
        >>> fit = dp.feols("ret ~ i(year, treated, ref=2001) | unit + time", panel, cluster="unit")
        >>> dp.plot_event_study(fit)
    """
    models = _Models(results, labels)
    categories: dict[str, dict[str, None]] = {}
    for about in models.abouts:
        for name, levels in (about.get("categories") or {}).items():
            categories.setdefault(name, {}).update(dict.fromkeys(levels))
    if not categories:
        raise PanelError("these results have no i(...) term, such as i(year, ref=2010), to plot")
    if variable is None:
        variable = max(categories, key=lambda name: len(categories[name]))
    elif not (found := [name for name in categories if name.replace(" ", "") == variable.replace(" ", "")]):
        raise PanelError(f"variable must be one of those in i(...): {listing(map(repr, categories))}")
    else:
        variable = found[0]
    series = _series(models, variable)
    with one_panel(ax, 3.2) as (figure, ax):
        places = _level_axis(ax, list(categories[variable]))
        step = np.diff(np.unique(list(places.values()))).min(initial=np.inf if len(places) > 1 else 1)
        named = []
        for index, (name, own, references) in enumerate(series):
            shift = step * _shift(index, len(series))
            line = _points(
                ax, index, np.array([places[each] for each in own]) + shift, list(own.values()), True
            )
            named.append((line, name))
            if references:
                at = np.array([places[each] for each in references]) + shift
                ax.plot(
                    at, 0 * at, "o", color=line.get_color(), markerfacecolor="white", markersize=4, gid="base"
                )
        bases = list(dict.fromkeys(each for *_, references in series for each in references))
        for base in bases[: 3 * (len(bases) <= 3)]:
            ax.axvline(places[base], **GUIDE, linestyle=":")
        ax.axhline(0, **GUIDE)
        ax.set(xlabel=models.labels.name(variable), ylabel=models.axis_label)
        _finish(ax, named, {"base": f"Reference: {listing(bases, 3)}", "unknown": "Not identified"})
    return figure


def _series(models: _Models, variable: str) -> list[tuple[str, dict[str, Entry], list[str]]]:
    """Each one's name, its estimates by level, and its reference levels."""
    found = []
    for model, about, own in zip(models.names, models.abouts, models.entries, strict=True):
        products: dict[tuple[Any, ...], dict[str, Entry]] = {}
        for term, entry in own.items():
            parts = models.labels.parts(term)
            for level in (level for name, level in parts if name == variable and level is not None):
                products.setdefault(tuple(part for part in parts if part != (variable, level)), {})[level] = (
                    entry
                )
        for others, levels in products.items():
            name = [model] * (len(models.names) > 1) + [models.labels.product(list(others))] * (
                len(products) > 1
            )
            omitted = (about.get("references") or {}).get(variable, ())
            references = [each for each in omitted if each not in levels]
            found.append((", ".join(filter(None, name)) or "Main effect", levels, references))
    if not found:
        raise PanelError(f"no regressor of these results is a dummy of the variable {variable!r}")
    if all(np.isnan(entry.value) for _, levels, _ in found for entry in levels.values()):
        raise PanelError(
            f"no dummy of {variable!r} is identified; if the effects absorb their sum, give i(...) a level as ref="
        )
    return found


def _level_axis(ax: Axes, levels: list[str]) -> dict[str, float]:
    """Each level's place. Numbers and dates stand at their values, and other levels in their order."""
    places = pd.to_numeric(pd.Series(levels), errors="coerce").to_numpy(float)
    if np.isfinite(places).all() and len(set(places)) == len(places):
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator(12, steps=[1, 2, 5, 10], integer=not (places % 1).any())
        )
    elif all(re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])(-\d\d)?", each) for each in levels):
        places = dates.date2num(np.array(levels, "datetime64[D]"))
        date_axis(ax)
    else:
        places = np.arange(len(levels), dtype=float)
        every = -(-len(levels) * (max(map(len, levels)) + 2) // _CHARACTERS)
        slanted = every > 1 and len(levels) <= 30
        shown = slice(None, None, 1 if slanted else every)
        named_ticks(ax.xaxis, places[shown].tolist(), levels[shown])
        for text in ax.get_xticklabels() if slanted else ():
            text.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
    return dict(zip(levels, places.tolist(), strict=True))
