"""What a part of the demo is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.results._report import Section
from daskpanel.results._summary import Summary, Table
from daskpanel.store._load import load
from daskpanel.store._save import save

TITLE = "daskpanel demo on simulated data"
ESTIMATE = ["estimate", "std_error", "conf_low", "conf_high"]


@dataclass(frozen=True)
class Chapter:
    """`figure` is a picture with its caption, and `output` what the estimators themselves print."""

    question: str
    answer: str
    figure: tuple[Any, str]
    table: pd.DataFrame
    data: str
    calls: str
    output: Sequence[Summary]

    @property
    def _tables(self) -> list[Table]:
        rounded = self.table.select_dtypes("float").drop(columns="p_value", errors="ignore")
        return [Table(self.table.assign(**(rounded.round(3) + 0.0)))]

    def headline(self) -> Summary:
        return Summary(self.question, {"Answer": self.answer, "Data": self.data}, self._tables)

    def section(self) -> Section:
        section = Section(self.question)
        section.text(self.answer)
        section.figure(*self.figure)
        section.summary(Summary("", {}, self._tables))
        section.summary(Summary("", {"Data": self.data, "Calls": self.calls}, []))
        section.folded("The full output", self.output)
        return section


def stored(panel: xr.Dataset, path: Path) -> xr.Dataset:
    if path.exists():
        attributes = load(path).attrs
        vouched = attributes.get("source") == "simulated" and (path.parent / "report.html").exists()
        if not (vouched or attributes.get("title") == TITLE):
            raise PanelError(f"{path} is not a demo's store, so it is never replaced; choose another folder")
    save(panel.assign_attrs(title=TITLE), path, overwrite=True)
    return load(path)


def with_interval(row: pd.Series) -> str:
    return f"{row['estimate']:.2f} (95% interval {row['conf_low']:.2f} to {row['conf_high']:.2f})"


def excludes_zero(row: pd.Series) -> bool:
    return bool(row["conf_low"] > 0 or row["conf_high"] < 0)


def with_truth(figure: Any, truth: float, label: str) -> Any:
    """Mark the true value in a plot of intervals, and say what the axis measures."""
    axis = figure.axes[0]
    axis.axvline(truth, color="black", linestyle=":")
    axis.set_xlabel(label)
    return figure
