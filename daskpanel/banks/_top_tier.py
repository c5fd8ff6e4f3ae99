"""A sample of banking organisations: top-tier holding companies in place of the banks that they own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel._public import public
from daskpanel.panel._attributes import Record
from daskpanel.panel._calendar import period_labels
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset

Flags = NDArray[np.bool_]
Positions = NDArray[np.int64]


@public
def top_tier(panel: xr.Dataset, companies: xr.Dataset, ownership: pd.DataFrame) -> xr.Dataset:
    """One panel in which each bank is counted once: within its top-tier holding company, or else alone.

    In each quarter, a bank or a company is left out if any company above it has a usable row. So a company
    that does not file, or whose row was dropped, leaves its banks in the sample. A company that owns nothing
    according to the table is left out too, since its banks could not be told. `attrs["rows_dropped"]` adds
    these counts to those of the two panels, and the variable `is_company` is 1 for holding companies.

    Args:
        panel: Banks, from `from_call_reports`.
        companies: From `from_y9c`, with the same deflator and base period.
        ownership: A row for each link, with the ids `unit` and `parent`. The parent may be the direct one or
            the top one. A link holds always; or in the quarter of a column `time`; or at the quarter-ends from
            `start` to `end`, of which either may be blank.

    Example:
        >>> import pandas as pd
        >>> banks = dp.banks.from_call_reports(dp.read_ffiec("data/simulated_call_reports.txt"))
        >>> items = dp.read("data/simulated_y9c.csv", unit="RSSD9001", time="RSSD9999")
        >>> ownership = pd.DataFrame({"unit": [1, 2, 3], "parent": [10, 10, 20]})
        >>> dp.banks.top_tier(banks, dp.banks.from_y9c(items), ownership)["unit"].values
    """
    banks, companies = _filed(panel, "panel"), _filed(companies, "companies")
    if len({each.attrs.get("dollars", "nominal") for each in (banks, companies)}) > 1:
        raise PanelError(
            f"the banks' dollars are {banks.attrs.get('dollars', 'nominal')} and the companies' "
            f"{companies.attrs.get('dollars', 'nominal')}; give both the same deflator and base_period"
        )
    bank_ids, company_ids = (_ids(each["unit"].to_numpy()) for each in (banks, companies))
    if len(both := bank_ids.intersection(company_ids)):
        raise PanelError(f"{listing(both)} are ids of both a bank and a company; use RSSD ids in both panels")
    merged = _stacked(banks, companies)
    ids, times = bank_ids.append(company_ids), merged["time"].to_numpy()
    links, ids = _links(ownership, ids, times)
    if not (links.unit < len(bank_ids)).any():
        raise PanelError(f"no unit in ownership is one of the panel's banks, such as {listing(bank_ids, 3)}")

    usable = np.zeros((len(ids), len(times)), bool)
    usable[: merged.sizes["unit"]] = merged["cost"].notnull().to_numpy()
    is_company = (np.arange(len(ids)) >= len(bank_ids))[:, None]
    owning = _any_by(links.parent, links.holds, len(ids))
    childless = usable & is_company & ~owning
    filing = usable & is_company & owning
    above = links.closure(ids)
    covered = _any_by(above.unit, above.holds & filing[above.parent], len(ids))
    _refuse_shared_units(above, filing & ~covered, ids, times)
    if childless.any():
        warn(
            f"ownership gives no subsidiary in {counted(int(childless.sum()), 'quarter')} of the companies "
            f"{listing(ids[childless.any(axis=1)])}; they are left out, so that no bank is counted twice"
        )

    kept = (usable & ~covered & ~childless)[: merged.sizes["unit"]]
    dropped = {
        f"{kind}: {reason}": count
        for kind, each in (("bank", banks), ("company", companies))
        for reason, count in dict(each.attrs.get("rows_dropped", {})).items()
    } | {
        "bank: it is counted within its holding company": int((usable & covered & ~is_company).sum()),
        "company: it is counted within a higher one": int((filing & covered).sum()),
        "company: ownership gives it no subsidiary": int(childless.sum()),
    }
    merged["is_company"] = DIMENSIONS, np.broadcast_to(1.0 * is_company[: len(kept)], kept.shape)
    result = merged.where(xr.DataArray(kept, dims=DIMENSIONS)).isel(unit=kept.any(axis=1))
    result.attrs = {name: banks.attrs[name] for name in ("filing", "dollars") if name in banks.attrs} | {
        "rows_kept": int(kept.sum()),
        "rows_dropped": Record({reason: count for reason, count in dropped.items() if count}),
    }
    return result


def _filed(panel: xr.Dataset, argument: str) -> xr.Dataset:
    panel = checked(require_dataset(panel))
    if "cost" not in panel.data_vars or panel["time"].attrs["freq"] != "quarterly":
        maker = "from_y9c" if argument == "companies" else "from_call_reports"
        raise PanelError(
            f"{argument} must be a quarterly panel with the cost model's variables, from {maker}"
        )
    return panel


def _stacked(banks: xr.Dataset, companies: xr.Dataset) -> xr.Dataset:
    """The banks and then the companies, on one calendar. A description that one of them lacks is blank there."""
    if lacking := [
        name for name, each in banks.data_vars.items() if "log_offset" in each.attrs and name not in companies
    ]:
        raise PanelError(f"companies lacks {listing(lacking)}; the two panels must have the same model")
    known = np.concatenate([banks["time"], companies["time"]])
    times = pd.date_range(known.min(), known.max(), freq="QS").to_numpy().astype(known.dtype)
    parts = [each.reindex(time=times) for each in (banks, companies)]
    labels = [each["unit"].to_numpy() for each in parts]
    if len({each.dtype.kind in "iu" for each in labels}) > 1:
        labels = [_ids(each).to_numpy(object) for each in labels]

    def stacked(name: Any) -> Any:
        arrays = [
            each[name].broadcast_like(each["cost"]).transpose(*DIMENSIONS).to_numpy()
            if name in each
            else np.full(each["cost"].shape, np.nan)
            for each in parts
        ]
        if any(each.dtype.kind in "OUT" for each in arrays):
            arrays = [each.astype(object) for each in arrays]
        return DIMENSIONS, np.concatenate(arrays), (banks if name in banks else companies)[name].attrs

    return xr.Dataset(
        {name: stacked(name) for name in dict.fromkeys([*banks.data_vars, *companies.data_vars])},
        {"unit": np.concatenate(labels), "time": ("time", times, {"freq": "quarterly"})},
    )


def _ids(values: Any) -> pd.Index:
    """As text, so that 7, 7.0 and "007" are one id."""
    texts = pd.Index(values).astype(str).str.strip()
    return texts.str.replace(r"^0*(\d+?)(\.0*)?$", r"\1", regex=True)


@dataclass(frozen=True)
class _Links:
    """Distinct pairs of positions among the ids, and the quarters in which `parent` owns `unit`."""

    unit: Positions
    parent: Positions
    holds: Flags

    @classmethod
    def of(cls, unit: Positions, parent: Positions, holds: Flags) -> "_Links":
        ever = holds.any(axis=1)
        pairs, which = np.unique(np.column_stack([unit, parent])[ever], axis=0, return_inverse=True)
        return cls(pairs[:, 0], pairs[:, 1], _any_by(which.ravel(), holds[ever], len(pairs)))

    def closure(self, ids: pd.Index) -> "_Links":
        """Each unit with every company above it."""
        levels = [self]
        while len(levels[-1].unit):
            last = levels[-1]
            if (circular := last.unit == last.parent).any():
                raise PanelError(f"ownership runs in a circle through {listing(ids[last.unit[circular]])}")
            steps = (
                pd.DataFrame({"via": last.parent})
                .reset_index()
                .merge(pd.DataFrame({"via": self.unit}).reset_index(), on="via")
            )
            low, high = steps["index_x"].to_numpy(), steps["index_y"].to_numpy()
            levels.append(_Links.of(last.unit[low], self.parent[high], last.holds[low] & self.holds[high]))
        return _Links.of(*(np.concatenate([getattr(each, part) for each in levels]) for part in vars(self)))


def _any_by(keys: Positions, flags: Flags, count: int) -> Flags:
    found = np.zeros((count, flags.shape[1]), bool)
    rows, periods = np.nonzero(flags)
    found[keys[rows], periods] = True
    return found


def _links(ownership: pd.DataFrame, ids: pd.Index, times: NDArray[Any]) -> tuple[_Links, pd.Index]:
    """The links, and the ids with those added that only the table knows."""
    table = ownership.rename(columns=lambda name: str(name).strip().lower())
    if not {"unit", "parent"} <= set(table.columns) or table.columns.has_duplicates:
        raise PanelError(
            f"ownership needs one column unit and one column parent, and has {listing(ownership.columns, 8)}"
        )
    table = table.dropna(subset=["unit", "parent"])
    units, parents = _ids(table["unit"]), _ids(table["parent"])
    # Regulators' files write 0, or a unit's own id, where there is no parent.
    real = (units != parents) & ~parents.isin(["0", ""])
    table, units, parents = table[real], units[real], parents[real]
    quarters = pd.PeriodIndex(times, freq="Q")
    ends = quarters.end_time.normalize().to_numpy("datetime64[D]")
    holds = np.ones((len(table), len(times)), bool)
    if "time" in table:
        if table["time"].isna().any():
            raise PanelError("ownership has a row with no time")
        first, last = _days(table["time"], "time")
        holds &= (first[:, None] <= ends) & (last[:, None] >= quarters.start_time.to_numpy("datetime64[D]"))
    if "start" in table:
        holds &= ~(_days(table["start"], "start")[0][:, None] > ends)
    if "end" in table:
        holds &= ~(_days(table["end"], "end")[1][:, None] < ends)
    ids = ids.append([units, parents]).unique()
    return _Links.of(ids.get_indexer(units), ids.get_indexer(parents), holds), ids


def _days(column: pd.Series, name: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """The first and last day of each date or period; NaT where it is blank."""
    codes, values = pd.factorize(column)
    bounds = np.full((len(values) + 1, 2), "NaT", "datetime64[D]")
    for i, text in enumerate(_ids(values)):
        try:
            period = pd.Period(text)
            if period is not pd.NaT:
                bounds[i] = [period.asfreq("D", side).strftime("%Y-%m-%d") for side in ("start", "end")]
        except (ValueError, OverflowError):
            raise PanelError(f"{name} in ownership holds {text!r}, which is no date or quarter") from None
    return bounds[codes, 0], bounds[codes, 1]


def _refuse_shared_units(above: _Links, top: Flags, ids: pd.Index, times: NDArray[Any]) -> None:
    links, periods = np.nonzero(above.holds & top[above.parent])
    cells = pd.Series(above.unit[links] * len(times) + periods)
    if (twice := cells.duplicated(keep=False)).any():
        first = (cells == cells[twice].iloc[0]).to_numpy()
        raise PanelError(
            f"{ids[above.unit[links[first][0]]]} belongs to both {' and '.join(ids[above.parent[links[first]]])} in "
            f"{period_labels(times[periods[first][:1]], 'quarterly')[0]}, so it would be counted twice; keep "
            "only the controlling owner, or give the links a start and an end"
        )
