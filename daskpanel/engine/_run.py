"""Tasks, merge trees, and running them on the active scheduler."""

import functools
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from threadpoolctl import ThreadpoolController

from daskpanel._errors import PanelError
from daskpanel._identity import IDENTITY
from daskpanel.engine._memory import watch_memory
from daskpanel.engine._progress import Bar, progress_bar, shown
from daskpanel.engine._resources import active_checkpoint, active_client, inside_task, thread
from daskpanel.engine._tokens import token
from daskpanel.engine._workers import checked_workers, refuse_foreign_bytecode, refuse_other

Graph = Callable[[], tuple[Sequence[Delayed], Sequence[Delayed]]]  # its outputs, and its steps
Outputs = Mapping[int, Delayed]
Finished = Callable[[int, Any], None]

_FAN_IN = 4
ATTEMPTS = 6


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


class _Call:
    """A task's function. Being opaque, it keeps Dask from walking the arguments bound to it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.identity = function, IDENTITY

    def __call__(self, *inputs: Any) -> Any:
        refuse_other("a worker", IDENTITY, self.identity)
        watch_memory()
        outer, thread.inside = inside_task(), True
        try:
            with _serial_blas:
                return self.function(*inputs)
        finally:
            thread.inside = outer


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


def run(label: str, graph: Graph, recipe: object = None) -> list[Any]:
    """Compute the outputs of `graph()`, with a progress bar over its steps.

    The graph is built again if a worker takes scattered data with it. With a `recipe`, which is all that the
    outputs depend on, an active checkpoint keeps them. Inside a task, as in a Monte Carlo replicate, the
    work stays in that task's thread.
    """
    if inside_task():
        return list(dask.compute(*graph()[0], scheduler="synchronous"))
    checkpoint, client = None if recipe is None else active_checkpoint(), active_client()
    key = "" if checkpoint is None else f"{label}-{token(recipe)}"
    done = {} if checkpoint is None else checkpoint.finished(key)

    def finished(position: int, result: Any) -> None:
        done[position] = result
        if checkpoint is not None:
            checkpoint.keep(key, position, result)

    workers: set[str] = set()
    for attempts_left in reversed(range(ATTEMPTS)):
        workers |= set() if client is None else set(checked_workers(client))
        outputs, steps = graph()
        wanted = {position: output for position, output in enumerate(outputs) if position not in done}
        steps = list(wanted.values()) if done else steps
        try:
            with shown(progress_bar(label, len(steps))) as bar:
                if wanted:
                    (_on_threads if client is None else partial(_on_cluster, client))(
                        wanted, steps, bar, finished
                    )
            break
        except CancelledError as error:
            if (
                client is None
                or client.status != "running"
                or ("lost" not in str(error) and workers <= set(client.nthreads()))
            ):
                raise
            if not attempts_left:
                raise PanelError(
                    f"workers kept leaving with the data of {label!r}; save the panel, "
                    "and work from the store"
                ) from error
    return [done[position] for position in range(len(outputs))]


def _on_threads(outputs: Outputs, steps: Sequence[Delayed], bar: Bar | None, finished: Finished) -> None:
    watched, positions = {step.key for step in steps}, {output.key: i for i, output in outputs.items()}

    def after_task(key: Any, result: Any, *_: Any) -> None:
        if key in positions:
            finished(positions.pop(key), result)
        if bar is not None and key in watched:
            bar.advance()

    # Passed as an argument: a registered callback would also see other threads' work.
    callbacks = [*Callback.active, (None, None, None, after_task, None)]
    with _serial_blas:
        results = dask.compute(*outputs.values(), callbacks=callbacks, optimize_graph=False)
    for (position, output), result in zip(outputs.items(), results, strict=True):
        if output.key in positions:  # under a scheduler that makes no callbacks
            finished(position, result)


def _on_cluster(
    client: Any, outputs: Outputs, steps: Sequence[Delayed], bar: Bar | None, finished: Finished
) -> None:
    from distributed import KilledWorker, as_completed

    refuse_foreign_bytecode(client, list(outputs.values()))
    # A future on a step would pin its result in memory, so the bar watches empty tasks behind them.
    ticks = [task("progress", _nothing, step) for step in steps] if bar is not None else []
    futures = client.compute([*outputs.values(), *ticks], optimize_graph=False)
    positions = {future.key: position for future, position in zip(futures, outputs, strict=False)}
    try:
        for batch in as_completed(futures, loop=client.loop).batches():
            for future, result in zip(batch, client.gather(batch), strict=True):
                if future.key in positions:
                    finished(positions[future.key], result)
                elif bar is not None:
                    bar.advance()
                future.release()
    except BaseException as error:
        if client.status == "running":
            client.cancel(futures)
            if isinstance(error, Exception) and not isinstance(error, PanelError | CancelledError):
                checked_workers(client)  # one that joined during the run may lack the package
        if isinstance(error, KilledWorker):
            raise PanelError(
                f"workers kept dying on the task {str(error.task).rpartition('-')[0]!r}, "
                "most likely for want of memory; "
                "give them more, or lower the setting daskpanel.block-size"
            ) from error
        raise


def _nothing(_: object) -> None:
    return None
