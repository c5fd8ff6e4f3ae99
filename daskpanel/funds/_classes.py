"""Share classes to funds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, warn
from daskpanel._public import public
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._packed import Packed
from daskpanel.estimators._linear import Flags, Floats
from daskpanel.funds._variables import latest, lifetime, variable
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.panel._dates import parse_times
from daskpanel.panel._exact import as_labels, too_long
from daskpanel.panel._missing import blanks_as_nan, is_missing
from daskpanel.terms._language import Terms, term_list

_YEAR = np.timedelta64(round(365.25 * 24), "h")


@public
def combine_classes(
    panel: xr.Dataset,
    by: str = "wficn",
    *,
    assets: str = "tna",
    returns: str = "ret",
    codes: Terms = ("family", "ioc", "objective"),
    drop: Terms = ("nav",),
    max_unreported: float = 0.01,
) -> xr.Dataset:
    """Combine share classes into funds, which are held in memory. The classes are streamed.

    Assets are summed. Other numbers are averaged with each class's last assets before the period as weights.
    A class without any takes its first ones, less its return if that has `attrs["units"]`; if no class has
    assets, they count equally. Text comes from the largest class, a flag from any, and a date from the
    earliest. `n_classes` counts the classes, and `age` is the oldest class's: the panel's own, or else years
    from `first_offer` or an earlier first row.

    Args:
        by: Each class's fund; CRSP's `crsp_cl_grp` stands in for an absent `wficn`.
            A class without one is left out, with a warning.
        codes: Numbers that are labels, and are treated as text is.
        drop: Variables that mean nothing for a fund.
        max_unreported: Between its first and last rows, a class that lacks assets counts with its last ones.
            If such classes are more than this share of the fund, its assets are missing, with a warning. A
            class is judged by its first assets before it has any, and as the whole fund if it never has.
    """
    if not 0 <= max_unreported <= 1:
        raise PanelError(f"max_unreported must be a share from 0 to 1, not {max_unreported!r}")
    panel = checked(require_dataset(panel))
    by = "crsp_cl_grp" if by == "wficn" and by not in panel and "crsp_cl_grp" in panel else by
    ids, assets = variable(panel, by, numbers=False), str(variable(panel, assets).name)
    places, labels = pd.factorize(_one_per_class(ids), sort=True)
    if len(labels) == 0:
        raise PanelError(f"no share class has a {by!r}")
    if unlinked := int((places < 0).sum()):
        warn(f"left out for want of a {by!r}: {unlinked:,} of {len(places):,} share classes")
    order = np.argsort(places, kind="stable")[unlinked:]
    has_returns = returns != "ret" or any(str(name).casefold() == "ret" for name in panel.data_vars)
    earned = variable(panel, returns) if has_returns else xr.DataArray(name=returns)
    scale = {"percent": 100.0, "decimal": 1.0}.get(earned.attrs.get("units", ""), np.inf)
    if "first_offer" in panel and panel["first_offer"].dtype.kind != "M":
        panel["first_offer"] = _as_dates(blanks_as_nan(panel["first_offer"]))
    classes = panel.drop_vars([str(ids.name), *term_list("drop", drop)], errors="ignore").isel(unit=order)
    arrays = {
        str(name): (as_labels(each) if too_long(each) else each).data
        for name, each in classes.data_vars.items()
        if "unit" in each.dims
    }
    if arrays[assets].ndim < 2:
        raise PanelError(f"{assets!r} must vary over both units and periods")
    blocks, keys = Blocks(arrays, places[order]), places[order]
    found = reduce_blocks(
        "share-classes",
        blocks.cut_at(np.searchsorted(keys, keys[blocks.edges[:-1]])),
        _Combine(
            assets,
            str(earned.name),
            scale,
            [*term_list("codes", codes), "wficn", "crsp_cl_grp"],
            max_unreported,
        ),
    )
    if incomplete := found.pop("incomplete"):
        warn(
            f"{assets!r} is left missing in {counted(incomplete, 'row')} where classes without it may be over "
            f"{100 * max_unreported:g}% of their fund; max_unreported=1 takes their last assets instead"
        )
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
    ids = block.variables["ids"].dense()
    known = pd.notna(ids)
    first = ids[np.arange(len(ids)), known.argmax(axis=1)]
    return [(first, (known & (ids != first[:, None])).any(axis=1))]


def _age(funds: xr.Dataset) -> xr.DataArray:
    """At the start of each period."""
    alive, times = funds["n_classes"] > 0, funds["time"]
    born = times.to_numpy()[alive.to_numpy().argmax(axis=1)]
    undated = born == times.to_numpy()[0]
    if "first_offer" in funds and "unit" in funds["first_offer"].dims:
        offered = np.fmin.reduce(funds["first_offer"].to_numpy().reshape(len(born), -1), axis=1)
        born, undated = np.fmin(born, offered), undated & np.isnat(offered)
    return (
        ((times - xr.DataArray(born, dims="unit")) / _YEAR)
        .where(alive)
        .transpose(*DIMENSIONS)
        .drop_attrs(deep=False)
        .assign_attrs(funds_of_unknown_age=int(undated.sum()))
    )


@dataclass(frozen=True)
class _Combine:
    """`scale` is the return that doubles assets, and infinite if unknown."""

    assets: str
    returns: str
    scale: float
    codes: Sequence[str]
    max_unreported: float

    def _total(
        self, assets: Floats, nearest: Floats, alive: Flags, starts: NDArray[np.intp]
    ) -> tuple[Floats, int]:
        """Each fund's assets, and the count of those that are missing although a class reports."""
        known = ~np.isnan(assets)
        unreported, last = lifetime(alive) & ~known, latest(assets, known)
        reported, carried, doubtful = (
            np.add.reduceat(np.where(chosen, values, 0.0), starts)
            for chosen, values in ((known, assets), (unreported, np.nan_to_num(last)), (unreported, nearest))
        )
        reporting = np.logical_or.reduceat(known, starts)
        sound = (doubtful <= self.max_unreported * (reported + doubtful)) | (self.max_unreported == 1)
        return np.where(reporting & sound, reported + carried, np.nan), int((reporting & ~sound).sum())

    def _opening(self, assets: Floats, nearest: Floats, returns: Any) -> Floats:
        """Each class's assets at the start of the period."""
        last = np.pad(latest(assets, ~np.isnan(assets))[:, :-1], ((0, 0), (1, 0)), constant_values=np.nan)
        growth = 1 + np.nan_to_num(returns) / self.scale
        return np.nan_to_num(np.where(last > 0, last, nearest / np.where(growth > 0, growth, 1.0)))

    def __call__(self, block: Block) -> dict[str, Any]:
        starts = np.flatnonzero(np.diff(block.keys, prepend=-1))
        variables = {
            name: each.dense() if isinstance(each, Packed) else each for name, each in block.variables.items()
        }
        assets, returns = (
            np.maximum(variables[self.assets], 0.0),
            variables.get(self.returns, np.nan),
        )
        nearest, alive = _nearest(assets), ~np.isnan(assets) | pd.notna(returns)
        size, average = np.nan_to_num(nearest) * alive, np.nan_to_num(assets).mean(axis=1)
        counts = np.add.reduceat(alive, starts, dtype=np.int64)
        total, incomplete = self._total(assets, nearest, alive, starts)
        by_period = (self._opening(assets, nearest, returns) * alive, size, alive * 1.0)
        combined: dict[str, Any] = {}
        for name, values in variables.items():
            weights = by_period if values.ndim == 2 else (average, np.ones(len(size)))
            if name == self.assets:
                combined[name] = total
            elif values.dtype.kind in "bM":
                combined[name] = (np.logical_or if values.dtype.kind == "b" else np.fmin).reduceat(
                    values, starts
                )
            elif name == "age" and values.dtype.kind in "iuf":
                combined[name] = np.fmax.reduceat(values, starts)
            elif values.dtype.kind in "iuf" and name not in self.codes:
                combined[name] = _weighted(values.astype(float), weights, starts)
            else:
                present = ~is_missing(values) & (alive if values.ndim == 2 else True)
                combined[name] = _largest(
                    values, np.where(present, size if values.ndim == 2 else weights[0], -1.0), starts
                )
        combined["n_classes"] = np.where(counts > 0, counts, np.nan)
        return {"variables": {name: [values] for name, values in combined.items()}, "incomplete": incomplete}


def _nearest(assets: Floats) -> Floats:
    """Each class's last known assets, or before any its first."""
    known = ~np.isnan(assets)
    last = latest(assets, known)
    return np.where(np.isnan(last), assets[np.arange(len(assets)), known.argmax(axis=1), None], last)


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
