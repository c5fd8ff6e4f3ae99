"""Compiled kernels on disk: their names, recovery from damaged files, and the removal of stale ones."""

import contextlib
import functools
import hashlib
import os
import shutil
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core.caching import FunctionCache
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target
from numba.core.runtime import _nrt_python

from daskpanel.kernels._sources import FOLDER, digest

# Another environment, or a program that began before an upgrade, may still want a file that is stale for us.
_GRACE_SECONDS = 24 * 3600


class _Cache(FunctionCache):
    """numba starts its whole compiler before it loads machine code, which costs every process time and memory."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        _name_runtime()
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


@functools.cache
def _name_runtime() -> None:
    """Tell the linker of numba's C functions for memory. A kernel has its own copy of the rest of the runtime."""
    for name, address in _nrt_python.c_helpers.items():
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


def compile_cached(
    function: Callable[..., Any], signature: tuple[Any, ...], options: dict[str, Any]
) -> Callable[..., Any] | None:
    """The kernel, loaded from the cache or compiled into it. None if the cache cannot be used."""
    module = function.__module__.rpartition(".")[2]
    # numba names files for the function, and tells processors apart only by a counter, which they race for.
    function.__qualname__ = f"{function.__name__}_{_target()}_{_version(module)}"
    for attempt in range(2):
        try:
            compiled = numba.njit(**options)(function)
            compiled._cache = _Cache(function)
        except (RuntimeError, OSError):  # no cache folder is writable
            return None
        folder = Path(compiled.stats.cache_path)
        if not attempt:
            _copy_installed(f"{module}.{function.__qualname__}-*", folder)
        try:
            compiled.compile(signature)
        except NumbaError:
            raise
        except Exception:  # unpickling a damaged file can raise anything
            _remove(folder.glob(f"{module}.{function.__qualname__}-*"))
            continue
        compiled.disable_compile()
        if compiled.stats.cache_misses:
            _remove(filter(_is_stale, folder.glob("*.nb[ic]*")))
        return compiled
    return None


def _copy_installed(pattern: str, folder: Path) -> None:
    """Take what was compiled into the installation, as in an image. numba reads no folder that it cannot write."""
    for path in (FOLDER / "__pycache__").glob(f"{pattern}.nb[ic]"):
        if not os.access(path.parent, os.W_OK) and not (folder / path.name).exists():
            with contextlib.suppress(OSError):
                shutil.copyfile(path, folder / f"{path.name}.{os.getpid()}").rename(folder / path.name)


def _short(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:10]


def _target() -> str:
    """Stands for the processor that numba compiles for, and for whether it checks bounds."""
    numba.config.reload_config()  # type: ignore[attr-defined]
    return _short(cpu_target.target_context.codegen().magic_tuple(), bool(numba.config.BOUNDSCHECK))  # type: ignore[attr-defined]


def _version(module: str) -> str:
    return _short(digest(module), numba.__version__)


def _is_stale(path: Path) -> bool:
    if f"_{_version(path.name.partition('.')[0])}-" in path.name:
        return False
    try:
        return time.time() - path.stat().st_mtime > _GRACE_SECONDS
    except OSError:
        return False


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
