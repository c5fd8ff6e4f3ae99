"""Share classes to funds."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, warn
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.estimators._linear import Floats
from daskpanel.funds._variables import variable
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.panel._dates import parse_times
from daskpanel.panel._terms import Terms, term_list

_YEAR = np.timedelta64(round(365.25 * 24), "h")


def combine_classes(
    panel: xr.Dataset,
    by: str = "wficn",
    *,
    assets: str = "tna",
    returns: str = "ret",
    codes: Terms = ("family", "ioc", "objective"),
    drop: Terms = ("nav",),
) -> xr.Dataset:
    """Combine share classes into funds, which are held in memory. The classes are streamed.

    Assets are summed, and are missing if a class with a return lacks them. Other numbers are averaged with
    the assets at the start of the period as weights; if no class has those, with the current ones, and then
    equally. Text comes from the largest class, a flag from any, and a date from the earliest. `n_classes`
    counts the classes, and `age` is the oldest class's: the panel's own, or else years from `first_offer` or
    an earlier first row.

    Args:
        by: Each class's fund. A class without one is left out, with a warning.
        codes: Numbers that are labels, and are treated as text is.
        drop: Variables that mean nothing for a fund.
    """
    panel = checked(require_dataset(panel))
    ids, assets = variable(panel, by, numbers=False), str(variable(panel, assets).name)
    places, labels = pd.factorize(_one_per_class(ids), sort=True)
    if len(labels) == 0:
        raise PanelError(f"no share class has a {by!r}")
    if unlinked := int((places < 0).sum()):
        warn(f"left out for want of a {by!r}: {unlinked:,} of {len(places):,} share classes")
    order = np.argsort(places, kind="stable")[unlinked:]
    returns = str(variable(panel, returns).name) if returns != "ret" else returns
    if "first_offer" in panel and panel["first_offer"].dtype.kind != "M":
        panel["first_offer"] = _as_dates(panel["first_offer"])
    classes = panel.drop_vars([str(ids.name), *term_list("drop", drop)], errors="ignore").isel(unit=order)
    arrays = {str(name): each.data for name, each in classes.data_vars.items() if "unit" in each.dims}
    if arrays[assets].ndim < 2:
        raise PanelError(f"{assets!r} must vary over both units and periods")
    found = reduce_blocks(
        "share-classes",
        Blocks(arrays, places[order], whole_keys=True),
        partial(_combine, assets, returns, term_list("codes", codes)),
    )
    incomplete = found.pop("incomplete")
    variables = {
        name: (
            DIMENSIONS[: parts[0].ndim],
            np.concatenate(parts),
            classes[name].attrs if name in classes else {},
        )
        for name, parts in found["variables"].items()
    }
    whole = labels.dtype.kind == "f" and (labels % 1 == 0).all()
    funds = (
        classes.drop_dims("unit")
        .assign(variables)
        .assign_coords(unit=labels.astype(np.int64) if whole else labels)
    )
    funds = funds.assign_attrs(unlinked_classes=unlinked, rows_with_incomplete_assets=incomplete)
    return (
        funds if "age" in funds or panel["time"].attrs["freq"] == "integer" else funds.assign(age=_age(funds))
    )


def _one_per_class(ids: xr.DataArray) -> NDArray[Any]:
    """A long file repeats the fund's id in each row."""
    if ids.dims == ("unit",):
        return ids.to_numpy()
    if ids.ndim < 2:
        raise PanelError(f"{ids.name!r} must give each share class's fund")
    blocks = Blocks({"ids": ids.data}, np.arange(ids.sizes["unit"]))
    values, changes = map(np.concatenate, zip(*reduce_blocks("fund-ids", blocks, _first_ids), strict=True))
    if changes.any():
        raise PanelError(
            f"{ids.name!r} changes over time within class {ids['unit'].to_numpy()[changes].tolist()[0]!r}; "
            "give each class one fund"
        )
    return values


def _as_dates(spelt: xr.DataArray) -> xr.DataArray:
    places, labels = pd.factorize(spelt.to_numpy().ravel())
    days = (
        parse_times(pd.Index(labels), str(spelt.name), "daily").values
        if len(labels)
        else np.empty(0, "datetime64[D]")
    )
    return spelt.copy(
        data=np.append(days, np.datetime64("NaT"))[places].reshape(spelt.shape).astype("datetime64[us]")
    )


def _first_ids(block: Block) -> list[tuple[Any, Any]]:
    ids = block.variables["ids"]
    known = pd.notna(ids)
    first = ids[np.arange(len(ids)), known.argmax(axis=1)]
    return [(first, (known & (ids != first[:, None])).any(axis=1))]


def _age(funds: xr.Dataset) -> xr.DataArray:
    """At the start of each period."""
    alive, times = funds["n_classes"] > 0, funds["time"]
    born = times.to_numpy()[alive.to_numpy().argmax(axis=1)]
    if "first_offer" in funds and "unit" in funds["first_offer"].dims:
        born = np.fmin(born, np.fmin.reduce(funds["first_offer"].to_numpy().reshape(len(born), -1), axis=1))
    return (
        ((times - xr.DataArray(born, dims="unit")) / _YEAR)
        .where(alive)
        .transpose(*DIMENSIONS)
        .drop_attrs(deep=False)
    )


def _combine(assets: str, returns: str, codes: Sequence[str], block: Block) -> dict[str, Any]:
    starts = np.flatnonzero(np.diff(block.keys, prepend=-1))
    size = np.where(block.variables[assets] > 0, block.variables[assets], 0.0)
    before = np.pad(size[:, :-1], ((0, 0), (1, 0)))
    known = ~np.isnan(block.variables[assets])
    alive = known | pd.notna(block.variables.get(returns, np.nan))
    counts, reporting = (np.add.reduceat(flags, starts, dtype=np.int64) for flags in (alive, known))
    combined: dict[str, Any] = {}
    for name, values in block.variables.items():
        weights = (
            (before * alive, size, alive * 1.0)
            if values.ndim == 2
            else (size.mean(axis=1), np.ones(len(size)))
        )
        if name == assets:
            combined[name] = np.where(
                (reporting == counts) & (counts > 0), np.add.reduceat(size, starts), np.nan
            )
        elif values.dtype.kind in "bM":
            combined[name] = (np.logical_or if values.dtype.kind == "b" else np.fmin).reduceat(values, starts)
        elif name == "age" and values.dtype.kind in "iuf":
            combined[name] = np.fmax.reduceat(values, starts)
        elif values.dtype.kind in "iuf" and name not in codes:
            combined[name] = _weighted(values.astype(float), weights, starts)
        else:
            present = pd.notna(values) & (alive if values.ndim == 2 else True)
            combined[name] = _largest(
                values, np.where(present, size if values.ndim == 2 else weights[0], -1.0), starts
            )
    return {
        "variables": {
            name: [values]
            for name, values in (combined | {"n_classes": np.where(counts > 0, counts, np.nan)}).items()
        },
        "incomplete": int(((reporting > 0) & (reporting < counts)).sum()),
    }


def _weighted(values: Floats, choices: Sequence[Floats], starts: NDArray[np.intp]) -> Floats:
    known, means = np.isfinite(values), np.full((len(starts), *values.shape[1:]), np.nan)
    for weights in choices:
        total = np.add.reduceat(weights * known, starts)
        np.divide(
            np.add.reduceat(weights * np.where(known, values, 0.0), starts),
            total,
            out=means,
            where=np.isnan(means) & (total > 0),
        )
    lowest = np.fmin.reduceat(values, starts)  # a value that all classes share comes back to the last digit
    return np.where((lowest == np.fmax.reduceat(values, starts)) & ~np.isnan(means), lowest, means)


def _largest(values: NDArray[Any], sizes: Floats, starts: NDArray[np.intp]) -> NDArray[Any]:
    """Among classes of one size, the first. A negative size rules a class out."""
    most = np.maximum.reduceat(sizes, starts)
    rows = np.arange(len(sizes)).reshape(-1, *[1] * (sizes.ndim - 1))
    chosen = np.minimum.reduceat(
        np.where(sizes == most.repeat(np.diff(starts, append=len(sizes)), axis=0), rows, len(sizes)), starts
    )
    return np.where(
        most >= 0,
        np.take_along_axis(values if values.dtype.kind in "iuf" else values.astype(object), chosen, axis=0),
        np.nan,
    )
