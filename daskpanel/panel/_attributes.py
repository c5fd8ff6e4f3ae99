"""A dictionary or a truth value among a Dataset's attributes, in a form that `to_netcdf` takes."""

import json
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Record(dict[str, Any]):
    """A dictionary that netCDF writes as its JSON text."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(json.dumps(self), dtype)


# xarray lets only numbers, text and sequences through to netCDF, which then converts them with NumPy. Of
# those types, this is the one that a dictionary can claim to be.
numbers.Number.register(Record)


class Flag(int):
    """True or False, which netCDF has no type for and writes as 1 or 0."""

    def __repr__(self) -> str:
        return repr(bool(self))


def with_records(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: Record(value) if isinstance(value, dict) else value for name, value in attributes.items()}


def with_flags(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: Flag(value) if isinstance(value, bool) else value for name, value in attributes.items()}
