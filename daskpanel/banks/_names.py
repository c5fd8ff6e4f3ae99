"""Finding a bank by its id, or by the panel's variable `name`."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._packed import Packed
from daskpanel.panel._calendar import period_labels
from daskpanel.terms._evaluate import bind


def find_bank(panel: xr.Dataset, bank: Any) -> int:
    """The position of the unit with this id; else with this name at any time; else with these words in a name."""
    ids = pd.Index(panel["unit"].to_numpy())
    text = str(bank).strip()
    same = ids.astype(str) == text
    if ids.dtype.kind in "iuf" and re.fullmatch(r"\d{1,18}(\.0*)?", text):
        same = ids == int(text.partition(".")[0])
    if same.any():
        return int(np.argmax(same))
    if not isinstance(bank, str) or "name" not in panel.data_vars:
        hint = ", and the panel has no variable `name` to search" * isinstance(bank, str)
        raise PanelError(f"no bank has the id {bank!r}{hint}")
    names = _names(panel)
    words, wanted = _words(names["name"]), _words(pd.Series([text])).iloc[0]
    found = names[words == wanted]
    if found.empty and wanted.strip():
        found = names[words.str.contains(wanted, regex=False)]
    found = found.sort_values("time", ascending=False, kind="stable").drop_duplicates("unit")
    if found.empty:
        raise PanelError(f"no bank has the id or the name {bank!r}")
    if len(found) > 1:
        latest = period_labels(panel["time"].to_numpy()[found["time"]], panel["time"].attrs.get("freq", ""))
        choices = (
            f"{ids[unit]} ({name}, to {period})"
            for unit, name, period in zip(found["unit"], found["name"], latest, strict=True)
        )
        raise PanelError(f"{len(found):,} banks match {bank!r}; give the id of one: {listing(choices, 8)}")
    return int(found["unit"].iloc[0])


def names_in(panel: xr.Dataset, units: NDArray[np.int64], period: int) -> list[str]:
    """The units' names in a period; blank where there is none."""
    if "name" not in panel.data_vars:
        return [""] * len(units)
    chosen = panel["name"].isel(unit=units, time=period, missing_dims="ignore")
    return [
        name.strip() if isinstance(name, str) else "" for name in np.broadcast_to(chosen, len(units)).tolist()
    ]


def _words(names: pd.Series) -> pd.Series:
    """Whole words in one case. Dots and apostrophes go, so that "N.A." is "NA"."""
    plain = names.astype(str).str.casefold().str.replace("[.'\u2019]", "", regex=True)
    return " " + plain.map(lambda name: " ".join(re.findall(r"\w+", name))) + " "


def _names(panel: xr.Dataset) -> pd.DataFrame:
    """Each `name` that a `unit` has had, and the last `time` that it did; both as positions."""
    return pd.concat(
        reduce_blocks("names", bind(panel, [], ["name"]).blocks, _block_names), ignore_index=True
    )


def _block_names(block: Block) -> list[pd.DataFrame]:
    names = block.variables["name"]
    if isinstance(names, Packed):
        table = pd.DataFrame({"unit": names.cells.unit, "time": names.cells.time, "name": names.values})
        table = table[names.known].drop_duplicates(["unit", "name"], keep="last")
        table["name"] = names.decoded(table["name"].to_numpy())
    else:
        table = pd.DataFrame({"unit": np.arange(len(names)), "time": -1, "name": names}).dropna()
    return [table.assign(unit=table["unit"] + block.start)]
