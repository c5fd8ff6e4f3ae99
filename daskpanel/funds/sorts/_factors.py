"""The factors that a sort's panel holds, for the alphas that are asked for later."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.results._kept import plain
from daskpanel.terms._evaluate import evaluate
from daskpanel.terms._language import parse_term
from daskpanel.terms._repeated import collapsed


@dataclass(frozen=True)
class _Rows:
    """Keeps a panel out of a saved result."""

    panel: xr.Dataset


@plain
@dataclass(frozen=True)
class Factors:
    """`series` are the panel's variables over time alone, which are saved with the result."""

    series: xr.Dataset
    names: list[str]
    rows: _Rows

    @classmethod
    def of(cls, panel: xr.Dataset) -> "Factors":
        names = [str(name) for name in panel.data_vars]
        shared = [
            name for name in names if panel[name].dims == ("time",) and panel[name].dtype.kind in "biuf"
        ]
        series = xr.Dataset({name: panel[name].variable for name in shared}, {"time": panel["time"].variable})
        return cls(series.compute().copy(deep=True), names, _Rows(panel.copy()))

    def at(self, texts: Sequence[str], times: pd.Index) -> pd.DataFrame:
        """A column for each term, with NaN where it is missing or not finite."""
        columns = {}
        for text in texts:
            if all(name in self.series.variables for name in parse_term(text, self.names).names):
                found = evaluate(self.series.assign_coords(unit=[0]), text).isel(unit=0)
            else:  # a long file repeats a factor for every fund
                found = collapsed(evaluate(self.rows.panel, text).to_dataset(name="term"), ["term"])["term"]
            if "unit" in found.dims:
                raise PanelError(f"factors and risk_free must be the same for all funds, but {text!r} is not")
            columns[text] = pd.Series(found.to_numpy(), found.get_index("time")).reindex(times)
        return pd.DataFrame(columns, times, dtype=np.float64)
