"""Keeping whole numbers exact. A missing cell turns integers into floats, which merge those above 2^53.

Such integers are labels, and become text wherever a float would otherwise have to hold them.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel.engine._regrid import regridded

LARGEST_EXACT = 2**53


def too_long(variable: xr.DataArray) -> bool:
    """Whether it has integers that floats cannot tell apart. A lazy variable of 64-bit integers is read."""
    if variable.dtype.kind not in "iu" or variable.dtype.itemsize < 8 or variable.size == 0:
        return False
    return bool(((variable >= LARGEST_EXACT) | (variable <= -LARGEST_EXACT)).any())


def spelt(values: NDArray[Any]) -> NDArray[Any]:
    """Numbers as text, whole ones as their digits. NaN stays."""
    codes, distinct = pd.factorize(values.ravel())
    texts = [
        str(int(number) if math.isfinite(number) and number == int(number) else number)
        for number in distinct.tolist()
    ]
    return np.array([*texts, np.nan], dtype=object)[codes].reshape(values.shape)


def as_labels(variable: xr.DataArray) -> xr.DataArray:
    return xr.apply_ufunc(spelt, variable, dask="parallelized", output_dtypes=[object], keep_attrs=True)


def with_room(variable: xr.DataArray) -> xr.DataArray:
    """The same values, in a type that can also hold a missing one."""
    if too_long(variable):
        return as_labels(variable)
    return variable.astype(float) if variable.dtype.kind in "biu" else variable


def extended(panel: xr.Dataset, dimension: str, labels: Any) -> xr.Dataset:
    """The panel on these units or periods, missing in those that it lacks."""
    positions = positions_of(pd.Index(labels), panel.get_index(dimension))
    if (positions < 0).any():
        panel = panel.assign(
            {name: with_room(each) for name, each in panel.data_vars.items() if dimension in each.dims}
        )
    attributes, names = panel[dimension].attrs, [*panel.coords, *panel.data_vars]
    packed = {
        name: moved
        for name, each in panel.data_vars.items()
        if dimension in each.dims
        and (moved := regridded(each.variable, each.get_axis_num(dimension), positions)) is not None
    }
    found = np.flatnonzero(positions >= 0)
    panel = panel.drop_vars(packed).isel({dimension: positions[found]}).assign_coords({dimension: found})
    panel = panel.reindex({dimension: np.arange(len(positions))}).assign(packed)
    panel = in_order(panel, names)
    return panel.assign_coords({dimension: (dimension, np.asarray(labels), attributes)})


def in_order(panel: xr.Dataset, names: Iterable[Any]) -> xr.Dataset:
    """The order of variables and coordinates is also that of the dimensions, as in `to_dataframe`."""
    variables = {name: panel.variables[name] for name in names}
    return xr.Dataset(variables, attrs=panel.attrs).set_coords(list(panel.coords))


def positions_of(wanted: pd.Index, labels: pd.Index) -> NDArray[np.intp]:
    """Where each wanted label is; -1 if absent. pandas would compare unlike numbers as floats."""
    if wanted.dtype != labels.dtype and {wanted.dtype.kind, labels.dtype.kind} <= set("iufO"):
        wanted, labels = wanted.astype(object), labels.astype(object)
    return labels.get_indexer(wanted)
