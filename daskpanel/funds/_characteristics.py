"""Flows, family size and winsorising."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._cells import Ints
from daskpanel.engine._grids import chunked_alike
from daskpanel.engine._packed import Packed
from daskpanel.engine._scratch import Outcome, held
from daskpanel.estimators._linear import Floats
from daskpanel.funds._histories import (
    Histories,
    floating,
    labelled,
    latest,
    lifetime,
    numbers,
    on_rows,
    trimmed,
)
from daskpanel.funds._variables import hundred_percent, refuse_taken, variable
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.terms._evaluate import evaluate
from daskpanel.terms._language import Terms, term_list


@public
def flows(
    panel: xr.Dataset,
    *,
    assets: str = "tna",
    returns: str = "ret",
    percent: bool | None = None,
    name: str = "flow",
) -> xr.Dataset:
    """Add the growth of assets beyond the return, A_t / A_t-1 - (1 + r_t), in the returns' own units.

    Args:
        percent: Whether returns are in percent; needed unless their `attrs["units"]` says.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36)
        >>> dp.describe(dp.funds.flows(panel, percent=True), "flow")
    """
    panel = checked(require_dataset(panel))
    refuse_taken(panel, name)
    size, earned = variable(panel, assets), variable(panel, returns)
    scale = hundred_percent(earned, percent)
    found = Histories({"assets": size, "returns": earned}).mapped(
        "flows",
        partial(_flows, scale),
        panel.sizes["time"],
        np.result_type(floating(size.dtype), floating(earned.dtype)),
    )
    found.attrs = {"units": "percent" if scale > 1 else "decimal"}
    return chunked_alike(panel.assign({name: found}))


def _flows(scale: float, block: Block) -> Packed:
    size, earned = numbers(block.variables["assets"]), numbers(block.variables["returns"])
    cells = size.cells & earned.cells
    before = size.lagged(1, cells)
    with np.errstate(all="ignore"):
        return Packed(
            cells, scale * (size.at(cells) / np.where(before > 0, before, np.nan) - 1) - earned.at(cells)
        )


@public
def family_size(
    panel: xr.Dataset, *, family: str = "family", assets: str = "tna", name: str = "family_tna"
) -> xr.Dataset:
    """Add the assets of the other funds in each fund's family, among those in the panel; so do this before filtering.

    A fund whose assets have a gap counts there with its last ones. A fund alone in its family has 0, whose
    log is not finite: use `log1p`.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36, families=10)
        >>> dp.describe(dp.funds.family_size(panel), ["tna", "family_tna"])
    """
    panel = checked(require_dataset(panel))
    refuse_taken(panel, name)
    size, labels = variable(panel, assets), variable(panel, family, numbers=False)
    if "unit" not in labels.dims:
        raise PanelError(f"{family!r} must give each fund's family")
    variables = {"assets": size, "family": labels}
    totals = reduce_blocks("family-totals", Histories(variables).blocks, _family_totals)
    found, _ = Histories(variables, shared=vars(totals)).kept("family-size", _others)
    return chunked_alike(panel.assign({name: (DIMENSIONS, found["others"])}))


@dataclass(frozen=True)
class _Totals:
    """The assets of families, for the `keys` that occur: position in `labels` << 32 | period, in rising order."""

    labels: NDArray[Any]
    keys: Ints
    sums: Floats

    @classmethod
    def of(cls, labels: NDArray[Any], keys: Ints, sizes: Floats) -> "_Totals":
        places, found = pd.factorize(keys, sort=True)
        return cls(labels, found, np.bincount(places, sizes, len(found)).astype(float))

    def __add__(self, other: "_Totals") -> "_Totals":
        codes, labels = pd.factorize(np.concatenate([self.labels, other.labels]))
        theirs = codes[len(self.labels) :][other.keys >> 32] << 32 | other.keys & 0xFFFFFFFF
        return _Totals.of(labels, np.append(self.keys, theirs), np.append(self.sums, other.sums))


def _members(block: Block) -> tuple[Packed, NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Assets over each fund's life; and by row the assets and the family that it counts with, and the labels."""
    size = numbers(block.variables["assets"])
    size = size.on(life := lifetime(size.cells.where(np.isfinite(size.values))))
    codes, labels = labelled(on_rows(block.variables["family"], life).on(life))
    reported = np.isfinite(size.values)
    codes = latest(life, codes.astype(np.int64), reported | (codes >= 0), -1)
    return size, latest(life, size.values, reported), codes, labels


def _family_totals(block: Block) -> _Totals:
    size, counted, codes, labels = _members(block)
    return _Totals.of(labels, (codes << 32 | size.cells.time)[codes >= 0], counted[codes >= 0])


def _others(block: Block) -> Outcome:
    size, _, codes, labels = _members(block)
    known, others = np.isfinite(size.values) & (codes >= 0), np.full(len(codes), np.nan)
    families = pd.Index(block.variables["labels"]).get_indexer(pd.Index(labels))
    places = np.searchsorted(block.variables["keys"], families[codes[known]] << 32 | size.cells.time[known])
    others[known] = block.variables["sums"][places] - size.values[known]
    return {"others": trimmed(Packed(size.cells, others))}, 0


@public
def winsorize(panel: xr.Dataset, variables: Terms, share: float = 0.005) -> xr.Dataset:
    """Clip each variable at its `share` and 1 - `share` quantiles over the whole panel, as the term does.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36)
        >>> dp.describe(dp.funds.winsorize(panel, "ret", 0.05), "ret", tau=[0.01, 0.05, 0.95, 0.99])
    """
    panel = checked(require_dataset(panel))
    for name in term_list("variables", variables):
        values = variable(panel, name)
        clipped = evaluate(panel, f"winsorize(`{values.name}`, {share!r})")
        if "unit" not in values.dims:
            series = clipped.isel(unit=0, drop=True)
            data = series.data if values.chunks else series.to_numpy()
        elif values.chunks:
            data = clipped.data
        else:
            data = held("winsorize", clipped)
        panel = panel.assign({values.name: xr.Variable(values.dims, data, values.attrs, values.encoding)})
    return chunked_alike(panel)
