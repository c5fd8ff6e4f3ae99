"""Exports of the CRSP mutual fund database and of MFLINKS, as a panel of share classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, listing, warn
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel.engine._blocks import Block
from daskpanel.engine._grids import chunked_alike, first_values
from daskpanel.engine._packed import Packed
from daskpanel.funds._crsp_tables import DESCRIPTIONS, ID, MONTHLY, Paths, Tables, class_ids
from daskpanel.funds._histories import Histories, numbers, only
from daskpanel.panel._checks import DIMENSIONS, checked
from daskpanel.panel._exact import extended
from daskpanel.readers._build import Layout
from daskpanel.readers._files import Files
from daskpanel.readers._options import ONLY_IN_READ, ReadOptions, as_tuple
from daskpanel.readers._sources import find_sources

_CODES = (-99, "R", ".R", "T", ".T")
_RATIOS = {"exp_ratio": "expense", "turn_ratio": "turnover"}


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
    turnover_dates: str = "reported",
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
        turnover_dates: "reported" dates turnover as the expense ratio. "fiscal" gives it to the twelve months that
            it measures, which end at `fiscal_yearend`, or without one at `begdt` or `caldt`. It is then not yet
            known in those months. The variable's `attrs` count the entries, and those with a fiscal year.

    Example:
        >>> files = dp.simulate.crsp_exports("exports", funds=30, months=72)
        >>> classes = dp.funds.read_crsp(**files)
        >>> dp.to_frame(classes, ["ret", "tna", "expense"]).head(3)
    """
    one_of("several_links", several_links, ("drop", "lowest"))
    fiscal = one_of("turnover_dates", turnover_dates, ("reported", "fiscal")) == "fiscal"
    options = ReadOptions(
        ID,
        "caldt",
        tuple(MONTHLY),
        (),
        tuple(MONTHLY),
        (*_CODES, *as_tuple(missing)),
        invalid,
        encoding,
        lenient=True,
        unoffered=ONLY_IN_READ,
    )
    panel = _monthly(
        Files(find_sources(monthly), options), Layout(ID, "caldt", "monthly", date_format, duplicates)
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

    tables = Tables(panel, date_format, options)
    if summary is not None:
        panel = panel.assign(_summary(tables, summary, several_links, fiscal))
    if fees is not None:
        table = _in_percent(
            tables.read(fees, "fees", ("begdt", "enddt", "fiscal_yearend"), tuple(_RATIOS), dated=True)
        )
        if "exp_ratio" in table:
            panel["expense"] = tables.by_month(table, table["exp_ratio"].to_numpy()).assign_attrs(
                units="percent"
            )
        if "turn_ratio" in table:
            panel["turnover"] = tables.turnover(table, table["begdt"], fiscal)
    if styles is not None:
        table = tables.read(styles, "styles", ("begdt", "enddt", "crsp_obj_cd"), (), dated=True)
        panel["objective"] = tables.by_month(table, table["crsp_obj_cd"].to_numpy(dtype=object))
    if header is not None:
        panel = panel.assign(
            tables.descriptions(
                tables.read(header, "header", (*DESCRIPTIONS, "first_offer_dt", "chgdt", "caldt"), ())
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
    parts = [checked(part.assign_coords(unit=class_ids(part.get_index("unit"), "monthly"))) for part in parts]
    for dimension in DIMENSIONS if parts[1:] else ():
        labels = np.unique(np.concatenate([part[dimension].to_numpy() for part in parts]))
        parts = [extended(part, dimension, labels) for part in parts]
    raw = (
        checked(xr.merge(parts, join="exact", compat="override", combine_attrs="drop_conflicts"))
        if parts[1:]
        else parts[0]
    )
    raw = raw.rename({name: MONTHLY[str(name).casefold()] for name in raw.data_vars})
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


def _summary(tables: Tables, path: Paths, several_links: str, fiscal: bool) -> dict[str, Any]:
    numbers = _RATIOS | {"per_com": "equity_share", "crsp_cl_grp": "crsp_cl_grp"}
    texts = {"crsp_obj_cd": "objective", "fund_name": "name", "mgmt_name": "family"}
    fixed = ("et_flag", "index_fund_flag", "first_offer_dt")
    table = _in_percent(
        tables.read(path, "summary", ("caldt", "fiscal_yearend", *texts, *fixed), tuple(numbers))
    )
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
            if column == "turn_ratio":
                found[name] = tables.turnover(known, known["caldt"], fiscal)
                continue
            found[name] = tables.by_month(
                known, known[column].to_numpy(dtype=float if column in numbers else object)
            )
            found[name].attrs = {"units": "percent"} if column in ("exp_ratio", "per_com") else {}
    return found
