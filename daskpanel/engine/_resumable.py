"""The `checkpoint` option of long calls."""

import functools
import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from daskpanel.engine._blocks import Blocks
from daskpanel.engine._checkpoint import checkpointed
from daskpanel.engine._resources import block_bytes, parallelism
from daskpanel.engine._storage import PathLike

Function = TypeVar("Function", bound=Callable[..., Any])


def resuming(
    path: PathLike | None, name: str, data: Any, options: Mapping[str, Any]
) -> AbstractContextManager[None]:
    """Work inside this block keeps its finished tasks in `path`, and reuses those that are there."""
    if path is None:
        return nullcontext()
    job = {"method": name, "data": panel_contents(data) if isinstance(data, xr.Dataset) else data, **options}
    return checkpointed(path, job, parallelism(), block_bytes())


def panel_contents(panel: xr.Dataset) -> list[Any]:
    """The labels and values, whatever their chunks."""
    wide = {
        str(name): each.transpose("unit", ...)
        for name, each in panel.data_vars.items()
        if each.ndim == 2 and "unit" in each.dims
    }
    small = {str(name): each.to_numpy() for name, each in panel.variables.items() if name not in wide}
    return [
        dict(sorted(small.items())),
        Blocks(wide, np.arange(panel.sizes["unit"])).digest if wide else None,
    ]


def resumable(function: Function) -> Function:
    """Give effect to a function's `checkpoint` argument. Its first argument is its data."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords.get("checkpoint") is None:
            return function(*arguments, **keywords)
        bound = signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        options = dict(bound.arguments)
        path, data = options.pop("checkpoint"), options.pop(next(iter(signature.parameters)))
        if isinstance(data, xr.Dataset):
            # Any variable that the options might name.
            words = repr(options).casefold()
            data = data.drop_vars(
                [name for name in data.data_vars if repr(str(name).strip().casefold())[1:-1] not in words]
            )
        with resuming(path, function.__qualname__, data, options):
            return function(*arguments, **keywords)

    return cast(Function, call)
