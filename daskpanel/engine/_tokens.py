"""A digest of data, options and functions that is the same in every process."""

import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr

_PLAIN = (
    str,
    bytes,
    int,
    float,
    complex,
    type(None),
    range,
    slice,
    np.dtype,
    np.generic,
    np.ufunc,
    pd.Timestamp,
)


_LIBRARIES = tuple(sysconfig.get_paths()[kind] for kind in ("stdlib", "platstdlib", "purelib", "platlib"))


def token(value: Any) -> str:
    """An object may say what stands for it, in a `_recipe` method."""
    digest = hashlib.blake2b(digest_size=16)
    for part in _parts(value, (), {}):
        part = part.encode(errors="backslashreplace") if isinstance(part, str) else part
        digest.update(b"%d:" % len(part))
        digest.update(part)
    return digest.hexdigest()


def array_bytes(values: np.ndarray) -> Any:
    if values.dtype.kind in "OT":
        return repr(values.tolist()).encode(errors="backslashreplace")
    if values.dtype.kind == "f":  # NaN has many bit patterns
        values = np.where(np.isnan(values), np.nan, values)
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


def _parts(value: Any, parents: tuple[int, ...], code: dict[int, tuple[int, Any]]) -> Iterator[Any]:
    """`code` numbers the functions and classes met so far, so that each is walked once."""
    yield type(value).__qualname__
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield from (f"{value.dtype}{value.shape}", array_bytes(value))
    elif id(value) in code:
        yield str(code[id(value)][0])
    elif id(value) not in parents:
        if isinstance(value, type | types.FunctionType) and _is_users(value.__module__):
            code[id(value)] = len(code), value
        for inner in _contents(value):
            yield from _parts(inner, (*parents, id(value)), code)
    yield "end"


def _is_users(module: object) -> bool:
    """Whether a module is a script, a notebook or a file beside them, and so may change between runs."""
    if str(module).partition(".")[0] == "daskpanel":
        return False
    file = getattr(sys.modules.get(str(module)), "__file__", None)
    return module == "__main__" or bool(file and not file.startswith(_LIBRARIES) and "-packages" not in file)


def _contents(value: Any) -> Any:
    if isinstance(value, type) and _is_users(value.__module__):
        members = [
            (name, each)
            for name, each in vars(value).items()
            if isinstance(each, types.FunctionType) or not name.startswith(("__", "_abc"))
        ]
        return value.__qualname__, value.__bases__, members
    if isinstance(value, staticmethod | classmethod | property):
        return (value.fget if isinstance(value, property) else value.__func__,)
    if isinstance(value, type | types.BuiltinFunctionType):
        return value.__module__, value.__qualname__
    if isinstance(value, types.ModuleType):
        return (value.__name__,)
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, set | frozenset):
        return sorted(map(token, value))
    if isinstance(value, xr.DataArray | xr.Dataset):
        return (value.to_dict(data="array"),)
    if isinstance(value, Mapping):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.axes, value.to_numpy()
    if isinstance(value, pd.Index):
        return (value.to_numpy(),)
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.FunctionType):
        return _function(value)
    if hasattr(type(value), "_recipe"):
        return value._recipe()
    if hasattr(value, "__dict__") and type(value).__module__.startswith("daskpanel"):
        kind = type(value)
        return [
            pair
            for pair in vars(value).items()
            if not isinstance(getattr(kind, pair[0], None), cached_property)
        ]
    if hasattr(value, "__dict__") and _is_users(type(value).__module__):
        return type(value), vars(value)
    try:
        return getattr(value, "__wrapped__", None), cloudpickle.dumps(value)
    except TypeError:  # it is, or holds, a lock or an open file
        return (getattr(value, "__dict__", None),)


def _function(function: Any) -> Any:
    """Its code and all that it refers to, down to the functions of installed libraries, which count by name."""
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    if str(function.__module__).startswith("daskpanel"):
        return function.__module__, function.__qualname__, closure
    names = list(dict.fromkeys(_names(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    pending, opened = [*used, *closure], set()
    for module in pending:
        if isinstance(module, types.ModuleType) and module not in opened and _is_users(module.__name__):
            opened.add(module)
            members = [vars(module)[name] for name in names if name in vars(module)]
            used += members
            pending += members
    used = [
        (each.__module__, each.__qualname__)
        if isinstance(each, types.FunctionType)
        and each.__module__ != function.__module__
        and not _is_users(each.__module__)
        else each
        for each in used
    ]
    return function.__code__, function.__defaults__, function.__kwdefaults__, closure, used


def _names(code: types.CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, types.CodeType) for name in _names(inner)),
    ]
