"""What the client needs to know of a cluster's workers."""

import io
import logging
import pkgutil
import sys
import types
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from daskpanel._errors import PanelError
from daskpanel._identity import IDENTITY

# Asked for through the standard library, which even a worker without this package has.
_WHERE, _PYTHON = "daskpanel._identity:IDENTITY", "sys:hexversion"
_SCHEDULER = "the scheduler"
_GROWN_THREADS = 16


@dataclass
class _Known:
    """Each worker's memory limit; the Python of any place whose bytecode is not ours; whether it had no worker."""

    limits: dict[str, float] = field(default_factory=dict)
    other_python: dict[str, str] = field(default_factory=dict)
    was_empty: bool = False

    def note_python(self, place: str, hexversion: object) -> None:
        if isinstance(hexversion, int) and _python(hexversion) != _python(sys.hexversion):
            self.other_python[place] = _python(hexversion)


_checked: weakref.WeakKeyDictionary[Any, _Known] = weakref.WeakKeyDictionary()


def _python(hexversion: int) -> str:
    return f"Python {hexversion >> 24}.{hexversion >> 16 & 255}"


def refuse_other(place: str, found: object, wanted: str = IDENTITY) -> None:
    if found != wanted:
        has = f"has daskpanel {found}" if isinstance(found, str) else f"cannot import daskpanel ({found})"
        raise PanelError(
            f"{place} {has}, and this client has {wanted}; install the same on the scheduler and every worker"
        )


def _known(client: Any) -> _Known:
    if client not in _checked:
        try:
            found = client.run_on_scheduler(pkgutil.resolve_name, _WHERE)
        except ImportError as error:
            found = error
        refuse_other(_SCHEDULER, found)
        known = _Known()
        known.note_python(_SCHEDULER, client.run_on_scheduler(pkgutil.resolve_name, _PYTHON))
        _checked[client] = known
    return _checked[client]


def checked_workers(client: Any) -> dict[str, tuple[int, float]]:
    """Each worker's threads and memory limit, once all are known to run this very code. Waits for a first one."""
    known = _known(client)
    while not (threads := client.nthreads()):
        known.was_empty = True
        logging.getLogger("daskpanel").warning(
            "daskpanel is waiting for a first worker to join the cluster. If none is on its way, interrupt "
            "the call and scale the cluster up."
        )
        client.submit(int, pure=False).result()  # a waiting task is what makes an adaptive cluster grow
    if new := [address for address in threads if address not in known.limits]:
        answers, pythons = (
            client.run(pkgutil.resolve_name, name, workers=new, on_error="return")
            for name in (_WHERE, _PYTHON)
        )
        details = client.scheduler_info(n_workers=-1)["workers"]
        for address, found in answers.items():
            if not isinstance(found, OSError):  # a worker that has just gone
                refuse_other(f"the worker at {address}", found)
                known.note_python(address, pythons.get(address))
                known.limits[address] = details.get(address, {}).get("memory_limit") or float("inf")
    for gone in known.other_python.keys() - {_SCHEDULER, *threads}:
        del known.other_python[gone]
    return {address: (count, known.limits.get(address, float("inf"))) for address, count in threads.items()}


def expected_threads(client: Any, workers: Mapping[str, tuple[int, float]]) -> int:
    """The threads to provide tasks for. An autoscaler adds workers only for tasks that are waiting."""
    from distributed import LocalCluster

    present = sum(threads for threads, _ in workers.values())
    growing = _known(client).was_empty or getattr(client.cluster, "_adaptive", None) is not None
    if isinstance(client.cluster, LocalCluster) and not growing:
        return present
    # Spare tasks slow a small job, so without a sign of growth there are only enough to let it begin.
    return _GROWN_THREADS if growing or len(workers) == 1 else min(2 * present, _GROWN_THREADS)


def refuse_foreign_bytecode(client: Any, payload: object) -> None:
    """A function that cannot be imported travels as bytecode, which another Python misreads without a word."""
    if not (others := _known(client).other_python):
        return
    place, theirs = next(iter(others.items()))

    class Inspector(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, types.CodeType):
                raise PanelError(
                    f"the function {value.co_name} would be sent as bytecode of {_python(sys.hexversion)}, but "
                    f"{place if place == _SCHEDULER else f'the worker at {place}'} runs {theirs}; use the same "
                    "Python everywhere, or put the function in a module that is installed on the cluster"
                )
            return super().reducer_override(value)

    Inspector(io.BytesIO(), protocol=5, buffer_callback=lambda _: None).dump(payload)
