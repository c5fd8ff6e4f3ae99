"""Share classes to funds."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, warn
from daskpanel._public import public
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._grids import chunked_alike
from daskpanel.engine._packed import Packed
from daskpanel.engine._shuffle import by_group
from daskpanel.funds._combine import Combine
from daskpanel.funds._histories import SIZING, Histories, any_lazy, distinct, first, labelled, whole
from daskpanel.funds._variables import variable
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.panel._dates import parse_times
from daskpanel.panel._exact import as_labels, too_long
from daskpanel.panel._missing import blanks_as_nan
from daskpanel.terms._language import Terms, term_list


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
    max_without_return: float = 0.5,
) -> xr.Dataset:
    """Combine share classes into funds.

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
        max_without_return: If classes that lack a return held more than this share of the fund at the start of the
            period, its return is missing, with a warning.

    Example:
        >>> files = dp.simulate.crsp_exports("exports", funds=30, months=72)
        >>> classes = dp.funds.read_crsp(**files)
        >>> funds = dp.funds.combine_classes(classes, max_unreported=1)
        >>> print(classes.sizes["unit"], "share classes make", funds.sizes["unit"], "funds")
    """
    for option, share in {"max_unreported": max_unreported, "max_without_return": max_without_return}.items():
        if not 0 <= share <= 1:
            raise PanelError(f"{option} must be a share from 0 to 1, not {share!r}")
    panel = checked(require_dataset(panel))
    by = "crsp_cl_grp" if by == "wficn" and by not in panel and "crsp_cl_grp" in panel else by
    ids, assets = variable(panel, by, numbers=False), str(variable(panel, assets).name)
    places, labels = pd.factorize(_one_per_class(ids), sort=True)
    if len(labels) == 0:
        raise PanelError(f"no share class has a {by!r}")
    if unlinked := int((places < 0).sum()):
        warn(f"left out for want of a {by!r}: {unlinked:,} of {len(places):,} share classes")
    has_returns = returns != "ret" or any(str(name).casefold() == "ret" for name in panel.data_vars)
    earned = variable(panel, returns) if has_returns else xr.DataArray(name=returns)
    scale = {"percent": 100.0, "decimal": 1.0}.get(earned.attrs.get("units", ""), np.inf)
    if "first_offer" in panel and panel["first_offer"].dtype.kind != "M":
        panel["first_offer"] = _as_dates(blanks_as_nan(panel["first_offer"]))
    classes = panel.drop_vars([str(ids.name), *term_list("drop", drop)], errors="ignore")
    variables = {
        str(name): as_labels(each) if too_long(each) else each
        for name, each in classes.data_vars.items()
        if "unit" in each.dims
    }
    if assets not in variables:
        raise PanelError(f"{assets!r} must vary over both units and periods, and cannot be dropped")
    aged = "age" not in classes and panel["time"].attrs["freq"] != "integer"
    times = panel["time"].to_numpy() if aged else None
    coded = [*term_list("codes", codes), "wficn", "crsp_cl_grp"]
    step = Combine(assets, str(earned.name), scale, coded, max_unreported, max_without_return, times)
    blocks = Blocks(variables, places).sized(SIZING)
    found, notes = by_group("share-classes", blocks, step, any_lazy(variables))
    if incomplete := notes["incomplete"]:
        warn(
            f"{assets!r} is left missing in {counted(incomplete, 'row')} where classes without it may be over "
            f"{100 * max_unreported:g}% of their fund; max_unreported=1 takes their last assets instead"
        )
    if unearned := notes["unearned"]:
        warn(
            f"{earned.name!r} is left missing in {counted(unearned, 'row')} where classes without it held over "
            f"{100 * max_without_return:g}% of their fund; max_without_return=1 takes the other classes' instead"
        )
    found |= {name: np.concatenate(parts) for name, parts in notes["by_fund"].items()}
    attributes = {name: each.attrs for name, each in classes.data_vars.items()}
    attributes |= {"age": {"funds_of_unknown_age": notes["undated"]}} if aged else {}
    combined = {
        name: (DIMENSIONS[: found[name].ndim], found[name], attributes.get(name))
        for name in (*variables, "n_classes", *["age"] * aged)
    }
    integral = labels.dtype.kind == "f" and (labels % 1 == 0).all()
    return chunked_alike(
        classes.drop_dims("unit")
        .assign(combined)
        .assign_coords(unit=labels.astype(np.int64) if integral else labels)
        .assign_attrs(
            unlinked_classes=unlinked,
            rows_with_incomplete_assets=incomplete,
            rows_with_incomplete_returns=unearned,
        )
    )


def _one_per_class(ids: xr.DataArray) -> NDArray[Any]:
    """A long file repeats the fund's id in each row."""
    if ids.dims == ("unit",):
        return ids.to_numpy()
    if ids.ndim < 2:
        raise PanelError(f"{ids.name!r} must give each share class's fund")
    blocks = Histories({"ids": ids}).blocks
    values, changes = map(np.concatenate, zip(*reduce_blocks("fund-ids", blocks, _first_ids), strict=True))
    if changes.any():
        raise PanelError(
            f"{ids.name!r} changes over time within class {ids['unit'].to_numpy()[changes].tolist()[0]!r}; "
            "give each class one fund"
        )
    return values


def _first_ids(block: Block) -> list[tuple[Any, Any]]:
    ids = whole(block.variables["ids"])
    cells, known = ids.cells, ids.known
    own = first(cells, ids.values, known, ids.missing)
    return [(ids.decoded(own), cells.where(known & (ids.values != own.repeat(cells.by_unit))).by_unit > 0)]


def _as_dates(spelt: xr.DataArray) -> xr.Variable:
    """Day and month order is decided on all the dates together."""
    labels = distinct(spelt)
    days = (
        parse_times(labels, str(spelt.name), "daily").values if len(labels) else np.empty(0, "datetime64[D]")
    )
    days = np.append(days, np.datetime64("NaT")).astype("datetime64[us]")
    if spelt.ndim < 2:
        return spelt.variable.copy(
            data=days[labels.get_indexer(spelt.to_numpy().ravel())].reshape(spelt.shape)
        )
    found = Histories({"spelt": spelt}).mapped(
        "dates", partial(_dated, labels, days), spelt.shape[1], days.dtype
    )
    found.attrs = spelt.attrs
    return found


def _dated(labels: pd.Index, days: NDArray[Any], block: Block) -> Packed:
    spelt = whole(block.variables["spelt"])
    codes, own = labelled(spelt)
    return Packed(spelt.cells, days[np.append(labels.get_indexer(pd.Index(own)), -1)][codes])
