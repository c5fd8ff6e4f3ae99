"""CRSP's tables beside the monthly one, and how their dated entries are laid over the months."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing
from daskpanel.engine._blocks import Block
from daskpanel.engine._packed import Packed, coded
from daskpanel.engine._storage import PathLike
from daskpanel.funds._histories import Histories
from daskpanel.funds._variables import is_set
from daskpanel.panel._dates import parse_times
from daskpanel.readers._files import Files
from daskpanel.readers._options import ReadOptions
from daskpanel.readers._sources import find_sources

Paths = PathLike | Sequence[PathLike]

ID = "crsp_fundno"
MONTHLY = {"mret": "ret", "mtna": "tna", "mnav": "nav"}
DESCRIPTIONS = {
    "fund_name": "name",
    "mgmt_name": "family",
    "et_flag": "etf",
    "index_fund_flag": "index_fund",
}
_DATES = ("begdt", "enddt", "first_offer_dt", "chgdt", "caldt")
_WHEN = ("begdt", "enddt", "chgdt", "caldt", "fiscal_yearend")
_OPEN_ENDED = r"[BE]|9999.*|.*[^0-9]9999"


def class_ids(labels: Any, table: str) -> NDArray[np.int64]:
    """Some exports pad the numbers with zeros, and others do not."""
    numbers = np.asarray(pd.to_numeric(labels, errors="coerce"), dtype=float)
    if (odd := ~(numbers % 1 == 0)).any():
        raise PanelError(
            f"{ID} in the {table} file must be whole numbers, "
            f"not {listing(map(repr, np.asarray(labels)[odd]))}"
        )
    return numbers.astype(np.int64)


@dataclass(frozen=True)
class Tables:
    panel: xr.Dataset
    date_format: str | None
    options: ReadOptions

    @property
    def units(self) -> pd.Index:
        return self.panel.get_index("unit")

    def read(
        self, path: Paths, name: str, text: tuple[str, ...], numbers: tuple[str, ...], dated: bool = False
    ) -> pd.DataFrame:
        options = replace(
            self.options, unit=None, time=ID, columns=text + numbers, text=text, numbers=numbers, dated=False
        )
        table = Files(find_sources(path), options).table().rename(columns=str.casefold)
        values = [column for column in text + numbers if column not in _WHEN]
        if lacking := [column for column in ("begdt", "enddt") * dated if column not in table] or (
            [] if set(values) & set(table) else values
        ):
            raise PanelError(f"the {name} file lacks {listing(map(repr, lacking))}")
        table["key"] = class_ids(table["key"], name)
        table = table[table["key"].isin(self.units)]
        if table.empty:
            raise PanelError(f"no {ID} of the {name} file is in the monthly file")
        return table.assign(**self._dates(table[[column for column in _DATES if column in table]]))

    def _dates(self, columns: pd.DataFrame) -> dict[str, Any]:
        """Day and month order is decided on all of a table's dates together."""
        labels = pd.Index(pd.unique(columns.to_numpy(dtype=object).ravel())).dropna().astype(str)
        labels = labels[~np.asarray(labels.str.fullmatch(_OPEN_ENDED), dtype=bool)]
        days = np.empty(0, "datetime64[D]")
        if len(labels):
            days = parse_times(labels, ", ".join(columns), "daily", self.date_format).values
        return {
            name: np.append(days, np.datetime64("NaT"))[labels.get_indexer(columns[name])] for name in columns
        }

    def descriptions(self, table: pd.DataFrame) -> Mapping[str, Any]:
        dated = next((column for column in ("chgdt", "caldt") if column in table), None)
        history = dated if table["key"].duplicated().any() else None
        found: dict[str, Any] = {}
        for column in (column for column in DESCRIPTIONS if column in table):
            name, entries = DESCRIPTIONS[column], table.dropna(subset=column)
            if column.endswith("flag"):
                found[name] = (
                    "unit",
                    self.units.isin(table["key"][is_set(table[column].to_numpy(), column)]),
                )
            elif history:
                entries = entries.sort_values(history, kind="stable", na_position="first")
                begins = entries[history].where(entries["key"].duplicated())
                found[name] = self.by_month(
                    entries.assign(begdt=begins, enddt=begins.mask(begins.notna())),
                    entries[column].to_numpy(dtype=object),
                )
            else:
                values = entries.groupby("key")[column]
                if len(several := values.nunique().loc[lambda counts: counts > 1]):
                    raise PanelError(
                        f"the header file gives several {column!r} for {ID} {listing(several.index)}; "
                        "export 'chgdt' too, to date them"
                    )
                found[name] = ("unit", values.last().reindex(self.units).to_numpy(dtype=object))
        if "first_offer_dt" in table:
            offered = table.groupby("key")["first_offer_dt"].min().reindex(self.units)
            found["first_offer"] = ("unit", offered.to_numpy(dtype="datetime64[us]"))
        return found

    def turnover(self, table: pd.DataFrame, begins: pd.Series, fiscal: bool) -> xr.DataArray:
        """Over the entries' own intervals; or over the years that end at `fiscal_yearend`, or else at `begins`."""
        ends = table.get("fiscal_yearend", pd.Series(np.nan, table.index, object))
        known = table["turn_ratio"].notna()
        counts = {
            "entries": int(known.sum()),
            "entries_with_fiscal_yearend": int((known & ends.notna()).sum()),
        }
        if fiscal:
            if "fiscal_yearend" not in table:
                raise PanelError(
                    "turnover_dates='fiscal' needs 'fiscal_yearend' beside 'turn_ratio'; export it too"
                )
            last = self._dates(ends.to_frame())["fiscal_yearend"]
            last = np.where(np.isnat(last), begins.to_numpy("datetime64[D]"), last).astype("datetime64[M]")
            table = table.assign(begdt=last - 11, enddt=last + np.timedelta64(27, "D"))[
                known & ~np.isnat(last)
            ]
        return self.by_month(table, table["turn_ratio"].to_numpy(float)).assign_attrs(
            units="percent", **counts
        )

    def by_month(self, table: pd.DataFrame, values: NDArray[Any]) -> xr.DataArray:
        middles = self.panel["time"].to_numpy() + np.timedelta64(14, "D")
        begins, ends = (
            table["begdt"].fillna(np.datetime64("1700-01-01")).to_numpy(),
            table["enddt"].fillna(middles[-1]).to_numpy(),
        )
        units, order = self.units.get_indexer(table["key"]), np.lexsort((ends, begins))
        order = order[np.argsort(units[order], kind="stable")]
        spans = np.column_stack(
            [units, np.searchsorted(middles, begins), np.searchsorted(middles, ends, side="right")]
        )
        rows = {name: self.panel[name] for name in MONTHLY.values() if name in self.panel}
        entries, labels = coded(values[order]) if values.dtype == object else (values[order], None)
        fill = _Intervals(spans[order].astype(np.int32), entries, labels)
        return xr.DataArray(Histories(rows).mapped("intervals", fill, len(middles), values.dtype))


@dataclass(frozen=True)
class _Intervals:
    """Gives each span's value to the months in it in which the class has any of a block's variables.

    `spans` are (unit, first month, month after the last), by unit and then by their start.
    """

    spans: NDArray[np.int32]
    values: NDArray[Any]
    labels: NDArray[Any] | None

    def __call__(self, block: Block) -> Packed:
        alive = reduce(operator.or_, (each.cells.where(each.known) for each in block.variables.values()))
        own = slice(*np.searchsorted(self.spans[:, 0], [block.start, block.start + len(block.keys)]))
        spans, periods = self.spans[own].astype(np.int64), alive.shape[1]
        bounds = np.searchsorted(
            alive.unit * periods + alive.time, (spans[:, :1] - block.start) * periods + spans[:, 1:]
        )
        found = np.full(len(alive), np.nan if self.labels is None else -1, self.values.dtype)
        for (start, stop), value in zip(bounds.tolist(), self.values[own].tolist(), strict=True):
            found[start:stop] = value
        return Packed(alive, found, self.labels)
