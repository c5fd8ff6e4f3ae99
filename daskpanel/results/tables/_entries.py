"""A result's estimates, each as the two cells that a table gives it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel.panel._calendar import period_labels
from daskpanel.results._labels import Labels
from daskpanel.results.tables._sheet import Cell, Numbers

_KEYS = ("unit", "time", "cell", "tau", "design", "theta", "term", "characteristic")
BELOW = {
    "std_error": "Standard errors are in parentheses.",
    "t": "t ratios are in parentheses.",
    "p_value": "p-values are in parentheses.",
    "interval": "Confidence intervals are in brackets.",
}


@dataclass(frozen=True)
class Entry:
    """A row of `tidy`. `keys` are the columns that tell it from the others, as text."""

    keys: dict[str, str]
    row: Mapping[str, Any]

    def __getitem__(self, column: str) -> float:
        return self.row.get(column, np.nan)

    @property
    def value(self) -> float:
        """The estimate, or a test's statistic."""
        return self["estimate" if "estimate" in self.row else "statistic"]

    def name(self, labels: Labels) -> str:
        parts = [labels.term(text) if kind == "term" else text for kind, text in self.keys.items()]
        return labels.name(", ".join(self.keys.values()), ", ".join(parts))

    def stars(self, levels: Sequence[float]) -> str:
        return "*" * sum(self["p_value"] <= level for level in levels)


def entries(result: Any, about: Mapping[str, Any]) -> dict[str, Entry]:
    """By their keys, joined."""
    tidy = result.tidy()
    if "statistic" not in tidy and "estimate" not in tidy:
        raise PanelError(f"a {type(result).__name__} has no estimates to set side by side")
    keys = [name for name in dict.fromkeys([*_KEYS, *getattr(result, "_keys", ())]) if name in tidy]
    if "time" in keys:
        tidy["time"] = period_labels(tidy["time"].to_numpy(), about["freq"])
    found = {}
    for row in tidy.to_dict("records"):
        texts = {key: f"{row[key]:g}" if isinstance(row[key], float) else str(row[key]) for key in keys}
        found[", ".join(texts.values())] = Entry(texts, row)
    if len(found) < len(tidy):
        raise PanelError(
            f"some rows of a {type(result).__name__} would share a name; give its tidy() to table"
        )
    return found


def column_name(name: str | None, about: Mapping[str, Any], labels: Labels) -> str | None:
    """The user's name for a column. Of the names that `feols` makes, only the sample is worth printing."""
    if name is None or labels.given(name) is not None:
        return name and labels.name(name)
    if name not in (
        about.get("formula"),
        about.get("sample"),
        f"{about.get('formula')}, {about.get('sample')}",
    ):
        return name
    variable, _, level = (about.get("sample") or "").partition(" = ")
    return labels.name(about["sample"], labels.product([(variable, level)])) if variable else None


@dataclass(frozen=True)
class Style:
    """How an estimate is shown: what stands `below` it, and the p-values up to which it gets each star."""

    numbers: Numbers
    below: str | None
    levels: tuple[float, ...]

    def cells(self, entry: Entry | None) -> tuple[Cell, Cell]:
        if entry is None:
            return Cell(), Cell()
        if np.isnan(entry.value):
            return Cell("n/a"), Cell()
        scale = entry["std_error"] if entry["std_error"] > 0 else entry.value
        return self.numbers.cell(entry.value, scale, entry.stars(self.levels)), self._below(entry, scale)

    def _below(self, entry: Entry, scale: float) -> Cell:
        if self.below == "std_error":
            return self.numbers.cell(entry["std_error"], scale, form="({})")
        if self.below == "t" and "std_error" in entry.row:
            return Numbers(2).cell(entry["statistic"], form="({})")
        if self.below == "p_value":
            return (
                Cell("(<0.001)")
                if entry["p_value"] < 0.001
                else Numbers(3).cell(entry["p_value"], form="({})")
            )
        if self.below == "interval" and not np.isnan(entry["conf_low"]):
            low, high = (self.numbers.text(entry[name], scale) for name in ("conf_low", "conf_high"))
            return Cell(f"[{low}, {high}]", numeric=True)
        return Cell()

    @property
    def note(self) -> str:
        marks = [
            f"{'*' * count} p \N{LESS-THAN OR EQUAL TO} {level:g}"
            for count, level in enumerate(self.levels, 1)
        ]
        return " ".join(filter(None, [BELOW.get(self.below or ""), ", ".join(marks) + "." * bool(marks)]))
