"""Whatever a call returns as named columns of plain values, and their comparison with recorded ones."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr


def columns(value, path=""):
    if isinstance(value, xr.DataArray):
        value = value.to_dataset(name="values")
    if isinstance(value, xr.Dataset):
        value = {f"{name}{list(each.dims)}": each.to_numpy() for name, each in value.variables.items()}
    elif isinstance(value, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(value)
        value = {"index": frame.index.to_flat_index().to_numpy()} | {
            str(name): frame[name].to_numpy() for name in frame
        }
    elif hasattr(value, "tidy"):
        value = {"tidy": value.tidy(), "to_xarray": value.to_xarray()}
    elif dataclasses.is_dataclass(value):
        value = dataclasses.asdict(value)
    elif isinstance(value, tuple):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {path: _plain(np.asarray(value))}
    return {
        name: cells for key, each in value.items() for name, cells in columns(each, f"{path}/{key}").items()
    }


def _plain(values):
    if values.dtype.kind == "M":
        values = values.astype("datetime64[s]").astype(str)
    return [
        cell
        if isinstance(cell, int | float)
        else float("nan")
        if cell is None or cell is pd.NA
        else str(cell)
        for cell in values.ravel().tolist()
    ]


def differences(released, current, tolerance):
    """New columns are no break. Numbers near zero are judged on their column's scale."""
    for path, old in released.items():
        new = current.get(path)
        if new is None or len(new) != len(old):
            yield f"{path} had {len(old)} values, and " + ("is gone" if new is None else f"has {len(new)}")
            continue
        scale = np.median([abs(cell) for cell in old if isinstance(cell, float) and np.isfinite(cell)] or [0])
        for place, (before, after) in enumerate(zip(old, new, strict=True)):
            if not _same(before, after, tolerance, scale):
                yield f"{path}[{place}] was {before!r}, and is {after!r}"
                break


def _same(before, after, tolerance, scale):
    if before == after or (before != before and after != after):
        return True
    if not (isinstance(before, float) and isinstance(after, float) and np.isfinite(before)):
        return False
    return abs(before - after) <= tolerance * max(abs(before), scale) + 1e-14
