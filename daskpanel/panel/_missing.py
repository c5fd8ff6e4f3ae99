"""What counts as missing. Zarr and netCDF hold missing text as the empty string, so that is missing too."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel.engine._chunks import Chunks
from daskpanel.engine._grids import contents

TEXT_KINDS = "OUST"


def is_missing(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Which values are NaN, NaT, None or empty text."""
    values = np.asarray(values)
    missing = np.array(pd.isna(values))
    if values.dtype.kind in TEXT_KINDS:
        np.equal(values, b"" if values.dtype.kind == "S" else "", out=missing, where=~missing)
    return missing


def blanks_as_nan(variable: xr.DataArray) -> xr.DataArray:
    """Text as objects, with NaN wherever it is missing, as xarray and pandas expect. It stays lazy."""
    if variable.dtype.kind not in TEXT_KINDS or isinstance(contents(variable), Chunks):
        return variable
    return xr.apply_ufunc(_with_nan, variable, dask="parallelized", output_dtypes=[object], keep_attrs=True)


def _with_nan(texts: NDArray[Any]) -> NDArray[Any]:
    return np.where(is_missing(texts), np.nan, np.asarray(texts, dtype=object))
