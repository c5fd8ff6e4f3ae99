"""The jit decorators, and the array annotations from which a kernel's one signature is read."""

import functools
import gc
import importlib
import pkgutil
import threading
import typing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from daskpanel.kernels._cache import compile_cached
from daskpanel.kernels._pipeline import kernel_options, make_inner
from daskpanel.kernels._sources import FOLDER, needed_by, unchanged

Function = TypeVar("Function", bound=Callable[..., Any])

Floats1 = Annotated[NDArray[np.float64], types.float64[::1]]
Floats2 = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Floats3 = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Floats4 = Annotated[NDArray[np.float64], types.float64[:, :, :, ::1]]
Flags2 = Annotated[NDArray[np.bool_], types.boolean[:, ::1]]
Ints1 = Annotated[NDArray[np.int64], types.int64[::1]]
Ints2 = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Labels1 = Annotated[NDArray[np.int32], types.int32[::1]]
Labels2 = Annotated[NDArray[np.int32], types.int32[:, ::1]]
Bytes1 = Annotated[NDArray[np.uint8], types.uint8[::1]]
Words2 = Annotated[NDArray[np.uint64], types.uint64[:, ::1]]
Seed = Annotated[np.uint64, types.uint64]

# Inputs may be read-only: arrays that have crossed the network often are.
InBytes1 = Annotated[NDArray[np.uint8], types.Array(types.uint8, 1, "C", readonly=True)]
InFloats1 = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C", readonly=True)]
InFloats2 = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", readonly=True)]
InFloats3 = Annotated[NDArray[np.float64], types.Array(types.float64, 3, "C", readonly=True)]
InInts1 = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C", readonly=True)]
InLabels1 = Annotated[NDArray[np.int32], types.Array(types.int32, 1, "C", readonly=True)]
InLabels2 = Annotated[NDArray[np.int32], types.Array(types.int32, 2, "C", readonly=True)]
InSingles3 = Annotated[NDArray[np.float32], types.Array(types.float32, 3, "C", readonly=True)]
Strided2 = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "A", readonly=True)]

# The arrays of `_neighbors`' index: leaves, boxes, levels, frame, records and groups.
Searchable = Annotated[
    tuple[Any, ...],
    types.Tuple(
        [
            typing.get_args(each)[1]
            for each in (InSingles3, InSingles3, InInts1, InFloats1, InFloats3, InLabels1)
        ]
    ),
]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}

_COMPILING = threading.Lock()
_KERNELS: dict[str, dict[str, Callable[[], object]]] = {}


def helper(function: Function) -> Function:
    """A function that only kernels call. It is compiled into each of them."""
    make_inner(function, inline=True)
    return function


def routine(function: Function) -> Function:
    """Like `helper`, for a function that is too large to be worth copying into each place that calls it."""
    make_inner(function, inline=False)
    return function


def kernel(function: Function) -> Function:
    """A serial, GIL-free kernel, compiled at its first call for the signature in its annotations."""
    compiled: Callable[..., Any] | None = None
    package, _, module = (function.__module__ or "").rpartition(".")
    cacheable = package == __package__ and unchanged(module)

    def ready() -> Callable[..., Any]:
        nonlocal compiled
        with _COMPILING:
            compiled = compiled or _compile(function, cacheable)
        return compiled

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (compiled or ready())(*arguments)

    if package == __package__:
        _KERNELS.setdefault(module, {})[function.__name__] = ready
    return cast(Function, call)


def kernel_modules() -> list[str]:
    """The modules that hold kernels, those with the most source behind them first."""
    for module in pkgutil.iter_modules([str(FOLDER)]):
        importlib.import_module(f"{__package__}.{module.name}")
    return sorted(_KERNELS, key=lambda name: (-len(needed_by(name)), name))


def compile_modules(names: list[str]) -> int:
    """Compile the kernels of these modules, or load them from the cache. Returns how many there are."""
    for name in names:
        importlib.import_module(f"{__package__}.{name}")
    return len([ready() for name in names for ready in _KERNELS[name].values()])


def _compile(function: Callable[..., Any], cacheable: bool) -> Callable[..., Any]:
    hints = typing.get_type_hints(function, include_extras=True)
    del hints["return"]
    signature = tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values())
    options = kernel_options(function)
    with _without_collection():
        cached = compile_cached(function, signature, options) if cacheable else None
        return cached or numba.njit(signature, **options)(function)


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and Python would keep searching them all for cycles."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
