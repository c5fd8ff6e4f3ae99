"""Exports of the CRSP mutual fund database and of MFLINKS, as a panel of share classes."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing, warn
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel.engine._blocks import Block
from daskpanel.engine._grids import chunked_alike, first_values
from daskpanel.engine._packed import Packed, coded
from daskpanel.engine._storage import PathLike
from daskpanel.funds._histories import Histories, numbers, only
from daskpanel.funds._variables import is_set
from daskpanel.panel._checks import DIMENSIONS, checked
from daskpanel.panel._dates import parse_times
from daskpanel.panel._exact import extended
from daskpanel.readers._build import Layout
from daskpanel.readers._files import Files
from daskpanel.readers._options import ONLY_IN_READ, ReadOptions, as_tuple
from daskpanel.readers._sources import find_sources

Paths = PathLike | Sequence[PathLike]

_ID, _CODES = "crsp_fundno", (-99, "R", ".R", "T", ".T")
_MONTHLY = {"mret": "ret", "mtna": "tna", "mnav": "nav"}
_RATIOS = {"exp_ratio": "expense", "turn_ratio": "turnover"}
_DESCRIPTIONS = {
    "fund_name": "name",
    "mgmt_name": "family",
    "et_flag": "etf",
    "index_fund_flag": "index_fund",
}
_DATES = ("begdt", "enddt", "first_offer_dt", "chgdt", "caldt")
_OPEN_ENDED = r"[BE]|9999.*|.*[^0-9]9999"


@public
def read_crsp(
    monthly: Paths,
    *,
    fees: Paths | None = None,
    styles: Paths | None = None,
    header: Paths | None = None,
    holdings: Paths | None = None,
    links: Paths | None = None,
    summary: Paths | None = None,
    several_links: str = "drop",
    date_format: str | None = None,
    duplicates: str = "error",
    missing: Sequence[str | float] = (),
    invalid: str = "error",
    encoding: str | None = None,
) -> xr.Dataset:
    """Make a monthly panel of share classes, by `crsp_fundno`, from files in any format that `read` takes.

    -99, "R", "T" and zero assets are missing. Only then are returns and ratios multiplied by 100, to match
    French's factors. A dated interval covers the months whose 15th it holds; of two, the one that began
    later. The options from `date_format` on are those of `read`.

    Args:
        monthly: `caldt`, `mret`, `mtna`, `mnav`, which become `ret`, `tna` (USD million) and `nav`. They
            may be in separate files.
        fees: `begdt`, `enddt`, `exp_ratio`, `turn_ratio`, which become `expense` and `turnover`.
        styles: `begdt`, `enddt`, `crsp_obj_cd`, which becomes `objective`.
        header: `fund_name`, `mgmt_name`, `first_offer_dt`, `et_flag`, `index_fund_flag`, which become `name`,
            `family`, `first_offer`, and the flags `etf` and `index_fund`. In a history, dated by `chgdt` or
            `caldt`, the name and family hold from their date on, the first also before it; a flag counts if it
            was ever set.
        holdings: `caldt`, `per_com`; each class's mean is its `equity_share`.
        links: MFLINKS' `wficn`.
        summary: The fund summary, with `caldt` and any columns of the four tables above, which take precedence.
            A value holds from the month of its `caldt` until the next one given, and never before it; flags and
            `first_offer` are as in `header`. `crsp_cl_grp` is kept, to combine classes by where MFLINKS is absent.
        several_links: For a class linked to several funds, or in several class groups: "drop" the link, or
            take the "lowest" number.

    Example:
        >>> files = dp.simulate.crsp_exports("exports", funds=30, months=72)
        >>> classes = dp.funds.read_crsp(**files)
        >>> dp.to_frame(classes, ["ret", "tna", "expense"]).head(3)
    """
    one_of("several_links", several_links, ("drop", "lowest"))
    options = ReadOptions(
        _ID,
        "caldt",
        tuple(_MONTHLY),
        (),
        tuple(_MONTHLY),
        (*_CODES, *as_tuple(missing)),
        invalid,
        encoding,
        lenient=True,
        unoffered=ONLY_IN_READ,
    )
    panel = _monthly(
        Files(find_sources(monthly), options), Layout(_ID, "caldt", "monthly", date_format, duplicates)
    )
    if "ret" in panel and _in_percent_already(panel["ret"]):
        raise PanelError(
            "'mret' looks like percent, but CRSP's returns are decimals; open such a file with read"
        )
    for name, each in list(panel.data_vars.items()):
        step = _percent if name == "ret" else _positive
        found = Histories({"values": each}).mapped("crsp", step, each.shape[1], float)
        found.attrs = each.attrs | ({"units": "percent"} if name == "ret" else {})
        panel[name] = found

    tables = _Tables(panel, date_format, options)
    if summary is not None:
        panel = panel.assign(_summary(tables, summary, several_links))
    if fees is not None:
        table = _in_percent(tables.read(fees, "fees", ("begdt", "enddt"), tuple(_RATIOS), dated=True))
        for column, name in _RATIOS.items():
            if column in table:
                panel[name] = tables.by_month(table, table[column].to_numpy()).assign_attrs(units="percent")
    if styles is not None:
        table = tables.read(styles, "styles", ("begdt", "enddt", "crsp_obj_cd"), (), dated=True)
        panel["objective"] = tables.by_month(table, table["crsp_obj_cd"].to_numpy(dtype=object))
    if header is not None:
        panel = panel.assign(
            tables.descriptions(
                tables.read(header, "header", (*_DESCRIPTIONS, "first_offer_dt", "chgdt", "caldt"), ())
            )
        )
    if holdings is not None:
        shares = tables.read(holdings, "holdings", (), ("per_com",)).groupby("key")["per_com"].mean()
        panel["equity_share"] = ("unit", shares.reindex(tables.units).to_numpy(), {"units": "percent"})
    if links is not None:
        table = tables.read(links, "links", (), ("wficn",))
        panel["wficn"] = (
            "unit",
            _one_fund(table, "wficn", "MFLINKS", several_links).reindex(tables.units).to_numpy(),
        )
    return chunked_alike(panel)


def _in_percent_already(returns: xr.DataArray) -> bool:
    return returns.attrs.get("units") == "percent" or pd.Series(first_values(returns, 500)).abs().mean() > 0.5


def _percent(block: Block) -> Packed:
    returns = numbers(block.variables["values"])
    return Packed(returns.cells, 100 * returns.values)


def _positive(block: Block) -> Packed:
    amounts = numbers(block.variables["values"])
    return only(amounts, amounts.values > 0)


def _monthly(files: Files, layout: Layout) -> xr.Dataset:
    parts = [each.panel(layout) for each in files.by_variables()]
    parts = [checked(part.assign_coords(unit=_ids(part.get_index("unit"), "monthly"))) for part in parts]
    for dimension in DIMENSIONS if parts[1:] else ():
        labels = np.unique(np.concatenate([part[dimension].to_numpy() for part in parts]))
        parts = [extended(part, dimension, labels) for part in parts]
    raw = (
        checked(xr.merge(parts, join="exact", compat="override", combine_attrs="drop_conflicts"))
        if parts[1:]
        else parts[0]
    )
    raw = raw.rename({name: _MONTHLY[str(name).casefold()] for name in raw.data_vars})
    if not {"ret", "tna"} & set(raw.data_vars):
        raise PanelError("the monthly file has neither 'mret' nor 'mtna'")
    return raw


def _in_percent(table: pd.DataFrame) -> pd.DataFrame:
    if "exp_ratio" in table and table["exp_ratio"].median() > 0.1:
        raise PanelError("'exp_ratio' looks like percent, but CRSP's ratios are decimals")
    return table.assign(
        **{column: 100 * table[column].astype(float) for column in _RATIOS if column in table}
    )


def _one_fund(table: pd.DataFrame, column: str, source: str, several_links: str) -> pd.Series:
    """Each class's fund."""
    funds = table.groupby("key")[column]
    several = (funds.nunique() > 1) & (several_links == "drop")
    if several.any():
        warn(
            f"share classes that {source} gives several funds are left unlinked: {several.sum():,} "
            f"({listing(several.index[several])}); several_links='lowest' takes the lowest number"
        )
    return funds.min().mask(several)


def _summary(tables: "_Tables", path: Paths, several_links: str) -> dict[str, Any]:
    numbers = _RATIOS | {"per_com": "equity_share", "crsp_cl_grp": "crsp_cl_grp"}
    texts = {"crsp_obj_cd": "objective", "fund_name": "name", "mgmt_name": "family"}
    fixed = ("et_flag", "index_fund_flag", "first_offer_dt")
    table = _in_percent(tables.read(path, "summary", ("caldt", *texts, *fixed), tuple(numbers)))
    if "caldt" not in table or table["caldt"].isna().any():
        raise PanelError("the summary file needs a 'caldt' in every row")
    if "crsp_cl_grp" in table:
        groups = table["key"].map(_one_fund(table, "crsp_cl_grp", "'crsp_cl_grp'", several_links))
        table["crsp_cl_grp"] = groups.where(table["crsp_cl_grp"].notna())
    table = table.sort_values("caldt", kind="stable")
    table = table.assign(
        begdt=table["caldt"].to_numpy().astype("datetime64[M]"), enddt=table["caldt"].shift(len(table))
    )
    found = dict(tables.descriptions(table[["key", *(column for column in fixed if column in table)]]))
    for column, name in (numbers | texts).items():
        if column in table:
            known = table.dropna(subset=column)
            found[name] = tables.by_month(
                known, known[column].to_numpy(dtype=float if column in numbers else object)
            )
            found[name].attrs = {"units": "percent"} if column in (*_RATIOS, "per_com") else {}
    return found


def _ids(labels: Any, table: str) -> NDArray[np.int64]:
    """Some exports pad the numbers with zeros, and others do not."""
    numbers = np.asarray(pd.to_numeric(labels, errors="coerce"), dtype=float)
    if (odd := ~(numbers % 1 == 0)).any():
        raise PanelError(
            f"{_ID} in the {table} file must be whole numbers, "
            f"not {listing(map(repr, np.asarray(labels)[odd]))}"
        )
    return numbers.astype(np.int64)


@dataclass(frozen=True)
class _Tables:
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
            self.options, unit=None, time=_ID, columns=text + numbers, text=text, numbers=numbers, dated=False
        )
        table = Files(find_sources(path), options).table().rename(columns=str.casefold)
        values = [column for column in text + numbers if column not in ("begdt", "enddt", "chgdt", "caldt")]
        if lacking := [column for column in ("begdt", "enddt") * dated if column not in table] or (
            [] if set(values) & set(table) else values
        ):
            raise PanelError(f"the {name} file lacks {listing(map(repr, lacking))}")
        table["key"] = _ids(table["key"], name)
        table = table[table["key"].isin(self.units)]
        if table.empty:
            raise PanelError(f"no {_ID} of the {name} file is in the monthly file")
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
        for column in (column for column in _DESCRIPTIONS if column in table):
            name, entries = _DESCRIPTIONS[column], table.dropna(subset=column)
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
                        f"the header file gives several {column!r} for {_ID} {listing(several.index)}; "
                        "export 'chgdt' too, to date them"
                    )
                found[name] = ("unit", values.last().reindex(self.units).to_numpy(dtype=object))
        if "first_offer_dt" in table:
            offered = table.groupby("key")["first_offer_dt"].min().reindex(self.units)
            found["first_offer"] = ("unit", offered.to_numpy(dtype="datetime64[us]"))
        return found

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
        rows = {name: self.panel[name] for name in _MONTHLY.values() if name in self.panel}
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
