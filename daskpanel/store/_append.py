"""Adding periods to a store."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing
from daskpanel._public import public
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._regrid import overlaid
from daskpanel.engine._storage import PathLike, StorageOptions
from daskpanel.panel._calendar import period_labels
from daskpanel.panel._checks import checked, require_dataset
from daskpanel.panel._exact import as_labels, extended, positions_of, too_long
from daskpanel.panel._missing import TEXT_KINDS, blanks_as_nan
from daskpanel.panel._units import exact_numbers
from daskpanel.store._load import load
from daskpanel.store._save import write_panel
from daskpanel.store._staging import Destination


@public
def append(panel: xr.Dataset, path: PathLike, *, storage_options: StorageOptions = None) -> None:
    """Add a panel's periods to a store, matching units by their ids. Units may be new, or absent.

    The store is written anew and then swapped in, so the change is all or nothing. Periods in which the
    store has values, other variables, and values that contradict a variable over units alone are refused.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36)
        >>> dp.save(panel.isel(time=slice(0, 24)), "funds.zarr")
        >>> dp.append(panel.isel(time=slice(24, 36)), "funds.zarr")
        >>> dict(dp.load("funds.zarr").sizes)
    """
    destination = Destination.at(path, True, storage_options)
    old, new = (
        require_dataset(load(destination.location), ("time",)),
        checked(require_dataset(panel, ("time",))),
    )
    new = new.assign({name: blanks_as_nan(each) for name, each in new.data_vars.items()})
    changing = [name for name in old.data_vars if "time" in old[name].dims]
    old = _without_periods(old, changing, new)
    for name in [*changing, *new.data_vars]:
        if name not in old or name not in new:
            raise PanelError(
                f"variable {name!r} is only in the {'store' if name in old else 'new periods'}; "
                "both need the same"
            )
        old[name], new[name] = _on_one_kind(old[name], new[name])
        ours, theirs = (_described(side[name]) for side in (old, new))
        if ours == theirs:
            continue
        # A blank column has no type of its own.
        blank, typed = (old, new[name]) if new[name].notnull().any() else (new, old[name])
        if blank is old and (old[name].dims != typed.dims or old[name].notnull().any()):
            raise PanelError(f"variable {name!r} is {ours} in the store, but {theirs} in the new periods")
        if blank[name].dims == typed.dims:
            kind = typed.dtype.kind
            filler, dtype = (
                (np.datetime64("NaT"), typed.dtype)
                if kind == "M"
                else (np.nan, float if kind in "biuf" else object)
            )
            blank[name] = (
                xr.full_like(blank[name], filler, dtype).drop_attrs(deep=False).assign_attrs(typed.attrs)
            )
    if "unit" in old.dims and "unit" in new.dims:
        old, new = _on_all_units(old, new)
        for name in new.data_vars:
            old[name], new[name] = _on_one_kind(old[name], new[name])
    fixed = old.drop_dims("time").compute()
    for name in set(fixed.data_vars) & set(new.data_vars):
        if ((fixed[name] != new[name]) & fixed[name].notnull() & new[name].notnull()).any():
            raise PanelError(
                f"variable {name!r} does not vary over time, and the new periods give it other values; "
                "drop it from them"
            )
        if fixed[name].isnull().any():
            fixed[name] = fixed[name].where(fixed[name].notnull(), new[name])
    both = _in_sequence(old[changing], new[changing])
    write_panel(
        checked(both.assign(fixed.data_vars)[list(old.data_vars)].assign_attrs(old.attrs)), destination
    )


def _in_sequence(old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    """The periods of both sides, which have the same units. What can be packed stays packed."""
    gappy = [
        name
        for name in old
        if old[name].ndim == 2 and {old[name].dtype.kind, new[name].dtype.kind}.isdisjoint("biu")
    ]
    sides = [side.drop_vars(gappy).chunk({"time": -1}) for side in (old, new)]
    both = xr.concat(sides, "time", data_vars="minimal", coords="minimal", compat="override", join="exact")
    both = both.sortby("time")
    both["time"].attrs = old["time"].attrs
    if not gappy:
        return both
    wide = [extended(side[gappy], "time", both["time"].to_numpy()) for side in (old, new)]
    return both.assign({name: overlaid(*(side[name].variable for side in wide)) for name in gappy})


def _on_one_kind(*sides: xr.DataArray) -> tuple[xr.DataArray, ...]:
    """Long ids are integers or text, and short ones may be floats. Together they are all text."""
    numeric = [side.dtype.kind in "iuf" for side in sides]
    if sides[0].dtype == sides[1].dtype or not any(numeric) or not any(map(_has_long_ids, sides)):
        return sides
    if not all(numeric) and (sides[numeric.index(True)] % 1 > 0).any():
        return sides
    return tuple(as_labels(side) if number else side for number, side in zip(numeric, sides, strict=True))


def _has_long_ids(variable: xr.DataArray) -> bool:
    if variable.dtype.kind not in TEXT_KINDS:
        return too_long(variable)
    return bool(xr.apply_ufunc(_is_long_id, variable, dask="parallelized", output_dtypes=[bool]).any())


def _is_long_id(texts: NDArray[Any]) -> NDArray[np.bool_]:
    codes, labels = pd.factorize(texts.ravel())
    long = [bool(re.fullmatch("-?[0-9]{16,}", str(label))) for label in labels]
    return np.array([*long, False])[codes].reshape(texts.shape)


def _described(variable: xr.DataArray) -> str:
    kind = {"O": "text", "U": "text", "T": "text", "M": "dates"}.get(variable.dtype.kind, "numbers")
    units = f" in {variable.attrs['units']}" if "units" in variable.attrs else ""
    return f"{kind}{units} over {' and '.join(map(str, variable.dims)) or 'nothing'}"


def _without_periods(old: xr.Dataset, changing: list[Hashable], new: xr.Dataset) -> xr.Dataset:
    """The store less the new periods, which its calendar may hold as long as they are empty."""
    freq = old["time"].attrs["freq"]
    if (theirs := new["time"].attrs["freq"]) != freq:
        raise PanelError(
            f"the store is {freq}, but the new periods are {theirs}; "
            "if they are too few to show their spacing, "
            f"build them with freq={freq!r}"
        )
    shared = old["time"].isin(new["time"]).to_numpy()
    if not shared.any():
        return old
    wide = {str(name): old[name] for name in changing if old[name].ndim == 2}
    counts = reduce_blocks("periods", Blocks(wide, np.arange(old.sizes["unit"])), _by_period) if wide else 0
    counts += sum(old[name].notnull().to_numpy() for name in changing if name not in wide)
    if len(repeated := old["time"].to_numpy()[shared & (counts > 0)]):
        raise PanelError(
            f"the store already has the periods {listing(period_labels(repeated[:6], freq))}; "
            "append only new ones"
        )
    return extended(old, "time", old["time"].to_numpy()[~shared])


def _by_period(block: Block) -> NDArray[np.int64]:
    variables = (each.on(each.support) for each in block.variables.values())
    return sum((each.cells.where(each.known).by_period for each in variables), np.zeros(1, np.int64))


def _on_all_units(old: xr.Dataset, new: xr.Dataset) -> list[xr.Dataset]:
    ours, theirs = old.get_index("unit"), new.get_index("unit")
    text = isinstance(ours[0], str)
    if text and pd.api.types.infer_dtype(theirs) == "integer":  # the new rows happen to have only plain ids
        theirs = theirs.astype(str)
        new = new.assign_coords(unit=theirs.to_numpy(dtype=object))
        if len(unpadded := theirs.difference(ours).intersection(ours.str.lstrip("0"))):
            raise PanelError(
                f"the ids {listing(unpadded)} have leading zeros in the store, but not in the new periods"
            )
    known = positions_of(theirs, ours) >= 0
    if not known.any():
        raise PanelError(
            "no unit matches: "
            f"the store has ids like {ours.tolist()[0]!r} and the new periods like {theirs.tolist()[0]!r}"
            + "; to add text ids, save the store with text ids first"
            * (isinstance(theirs[0], str) > text)
        )
    labels = sorted([*ours.tolist(), *theirs[~known].tolist()])
    units = np.array(labels, dtype=object) if text else exact_numbers(labels, "unit")
    return [extended(side, "unit", units) for side in (old, new)]
