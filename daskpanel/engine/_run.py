"""Tasks, merge trees, and running them on the active scheduler."""

import functools
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dask
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from threadpoolctl import ThreadpoolController

from daskpanel.engine._progress import Bar, progress_bar

_FAN_IN = 4
_thread = threading.local()


class _SerialBlas:
    """Holds BLAS at one thread while any task of ours runs: Dask alone supplies the parallelism."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = 0

    @functools.cached_property
    def _libraries(self) -> Any:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if self._running == 0:
                self._limit = self._libraries.limit(limits=1)
            self._running += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._running -= 1
            if self._running == 0:
                self._limit.restore_original_limits()


_serial_blas = _SerialBlas()


def _inside_task() -> bool:
    return getattr(_thread, "inside", False)


class _Call:
    """A task's function. Being opaque, it keeps Dask from walking the arguments bound to it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *inputs: Any) -> Any:
        outer, _thread.inside = _inside_task(), True
        try:
            with _serial_blas:
                return self.function(*inputs)
        finally:
            _thread.inside = outer


def task(name: str, function: Callable[..., Any], *inputs: Any) -> Delayed:
    """`function(*inputs)`, shown as `name` on the dashboard. Bind other arguments with `partial`."""
    return delayed(_Call(function), name=name, pure=False)(
        *inputs, dask_key_name=f"{name}-{uuid.uuid4().hex}"
    )


def merge(*parts: Any) -> Any:
    """Add statistics, in order. Dictionaries add key by key, and lists are joined."""
    if isinstance(parts[0], dict):
        return {key: merge(*(part[key] for part in parts)) for key in parts[0]}
    return sum(parts[1:], parts[0])


def merge_tree(name: str, parts: Sequence[Delayed]) -> Delayed:
    """Merge neighbours, level by level."""
    while len(parts) > 1:
        groups = [parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN)]
        parts = [task(f"{name}-merge", merge, *group) if len(group) > 1 else group[0] for group in groups]
    return parts[0]


def active_client() -> Any:
    """The `distributed.Client` that would run the work, or None."""
    if _inside_task() or "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def parallelism() -> int:
    """How many tasks can run at once."""
    if _inside_task():
        return 1
    client = active_client()
    if client is not None:
        return max(1, sum(client.nthreads().values()))
    return dask.config.get("num_workers", None) or CPU_COUNT


def run(label: str, outputs: Sequence[Delayed], steps: Sequence[Delayed]) -> list[Any]:
    """Compute `outputs`, with a progress bar over `steps`.

    Inside a task, as in a Monte Carlo replicate, the work stays in that task's thread.
    """
    if _inside_task():
        return list(dask.compute(*outputs, scheduler="synchronous"))
    client = active_client()
    with _shown(progress_bar(label, len(steps))) as bar:
        if client is not None:
            return _run_on_cluster(client, outputs, steps, bar)
        watched = {step.key for step in steps}

        def finished(key: Any, *_: Any) -> None:
            if bar is not None and key in watched:
                bar.advance()

        # Passed as an argument: a registered callback would also see other threads' work.
        callbacks = [*Callback.active, (None, None, None, finished, None)]
        with _serial_blas:
            return list(dask.compute(*outputs, callbacks=callbacks, optimize_graph=False))


@contextmanager
def _shown(bar: Bar | None) -> Iterator[Bar | None]:
    try:
        yield bar
    finally:
        if bar is not None:
            bar.close()


def _run_on_cluster(
    client: Any, outputs: Sequence[Delayed], steps: Sequence[Delayed], bar: Bar | None
) -> list[Any]:
    from distributed import as_completed

    # A future on a step would pin its result in memory, so the bar watches empty tasks behind them.
    ticks = [task("progress", _nothing, step) for step in steps] if bar is not None else []
    futures = client.compute([*outputs, *ticks], optimize_graph=False)
    try:
        if bar is not None:
            for tick in as_completed(futures[len(outputs) :], loop=client.loop):
                if tick.status != "finished":
                    break
                bar.advance()
        return client.gather(futures[: len(outputs)])
    except BaseException:
        client.cancel(futures)
        raise


def _nothing(_: object) -> None:
    return None


def cut(whole: range, parts: int) -> list[range]:
    """Even pieces, at least one and none empty."""
    parts = max(1, min(parts, len(whole)))
    return [whole[len(whole) * i // parts : len(whole) * (i + 1) // parts] for i in range(parts)]


def batches(count: int, least: int, per_thread: int = 4) -> list[range]:
    """Cut `range(count)` into a few batches per thread, each of about `least` or more."""
    return cut(range(count), min(count // least, per_thread * parallelism()))


def map_tasks(name: str, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`[function(item) for item in items]`, a task each."""
    tasks = [task(name, functools.partial(function, item)) for item in items]
    return run(name, tasks, tasks)


def byte_setting(name: str, default: str) -> int:
    """The size that `daskpanel.<name>` gives in Dask's configuration."""
    return parse_bytes(dask.config.get(f"daskpanel.{name}", default))
