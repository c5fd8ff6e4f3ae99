"""Keeps memory that a worker has already freed from stopping it.

The C library holds on to freed memory that lies between live arrays. Dask counts it, and pauses a worker near
its limit until the count falls. A paused worker frees nothing more, so the job would wait for ever.
"""

import ctypes
import pickle
import sys
import weakref
from contextlib import suppress
from functools import partial
from typing import Any

from dask.utils import format_bytes

from daskpanel._errors import PanelWarning

_NAME = "daskpanel-memory"
_EVERY_MS, _STALLED_CHECKS = 250, 60
# Dask starts to spill at this share of the limit, and pauses at 0.8.
_CROWDED = 0.7
# From this share on, new pieces of a table go to disk. That leaves a task room to work before Dask spills.
FILLED = 0.4
# Outside a worker, or with a Dask whose worker is laid out otherwise, there is no watch and tasks go on.
_UNAVAILABLE = (ValueError, AttributeError, TypeError)
_watched: weakref.WeakSet[Any] = weakref.WeakSet()


class AsideOnDisk:
    """A result whose size counts when it is sent, but not against a worker's memory."""


def crowded_folder(surely: bool = False) -> str | None:
    """The folder of this process's worker, if it has little memory to spare, or `surely` will have."""
    for worker in list(_watched):
        with suppress(*_UNAVAILABLE):
            used = max(worker.monitor.get_process_memory(), worker.data.fast.total_weight)
            if worker.status.name in ("running", "paused") and (
                surely or used > FILLED * worker.memory_manager.memory_limit
            ):
                return str(worker.local_directory)
    return None


def watch_memory() -> None:
    """From now on, the worker that runs this task hands freed memory back whenever it is crowded."""
    if (distributed := sys.modules.get("distributed")) is None:
        return
    with suppress(*_UNAVAILABLE):
        worker = distributed.get_worker()
        if _NAME not in worker.periodic_callbacks and worker.memory_manager.memory_limit:
            worker.loop.add_callback(_start, worker)


def _start(worker: Any) -> None:
    from tornado.ioloop import PeriodicCallback

    if _NAME not in worker.periodic_callbacks:
        worker.periodic_callbacks[_NAME] = PeriodicCallback(_Watch(worker), _EVERY_MS)
        worker.periodic_callbacks[_NAME].start()
        with suppress(*_UNAVAILABLE):
            worker.data.fast.weight = partial(_weight, worker.data.fast.weight)
            _watched.add(worker)


def _weight(usual: Any, key: Any, value: Any) -> Any:
    """A task's result may be a piece with its note, or a piece's parts."""
    parts = value.values() if type(value) is dict else value if type(value) is tuple else [value]
    return 0 if any(isinstance(each, AsideOnDisk) for each in parts) else usual(key, value)


class _Watch:
    """Where handing memory back does not help, it warns the clients, who would otherwise just wait."""

    def __init__(self, worker: Any) -> None:
        self._worker, self._stalled = worker, 0
        # Only glibc has this call.
        self._trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None

    def __call__(self) -> None:
        with suppress(*_UNAVAILABLE):
            self._check()

    def _check(self) -> None:
        worker = self._worker
        used, limit = worker.monitor.get_process_memory(), worker.memory_manager.memory_limit
        if self._trim and used > _CROWDED * limit:
            self._trim(0)
        idle = worker.status.name == "paused" and not worker.state.executing_count
        self._stalled = self._stalled + 1 if idle else 0
        if self._stalled == _STALLED_CHECKS:
            message = (
                f"the worker at {worker.address} takes no more tasks: even idle, "
                f"it uses {format_bytes(used)} "
                f"of its {format_bytes(limit)}. Interrupt the call, and give the workers more memory."
            )
            worker.log_event(
                "warn", {"message": pickle.dumps(message), "category": pickle.dumps(PanelWarning)}
            )
