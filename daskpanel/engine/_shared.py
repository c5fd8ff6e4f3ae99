"""Values that many tasks read, and independent tasks."""

import uuid
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import cached_property, partial
from typing import Any, Generic, Protocol, TypeVar

from dask.delayed import delayed

from daskpanel._errors import PanelError
from daskpanel.engine._resources import active_client
from daskpanel.engine._run import ATTEMPTS, run, task
from daskpanel.engine._tokens import token
from daskpanel.engine._workers import checked_workers, refuse_foreign_bytecode

Value = TypeVar("Value")


class Shared(Generic[Value]):
    """Reaches a cluster beside the graph: once however many computations use it, and again if it is lost."""

    def __init__(self, value: Value) -> None:
        self.value = value
        self._sent: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def __reduce__(self) -> Any:
        return Shared, (self.value,)

    @cached_property
    def _token(self) -> str:
        return token(self.value)

    def _recipe(self) -> tuple[str]:
        return (self._token,)

    def reference(self) -> Any:
        return references([self], broadcast=True)[0]


def references(values: Sequence[Shared[Any]], broadcast: bool) -> list[Any]:
    """What stands for each value in a graph. With `broadcast` every worker gets it, and otherwise one."""
    client = active_client()
    if client is None:
        return [delayed(each.value, pure=False, traverse=False) for each in values]
    for attempt in range(1, ATTEMPTS + 1):
        unsent = [each for each in values if getattr(each._sent.get(client), "status", None) != "finished"]
        try:
            if unsent:
                _send(client, unsent, broadcast)
            break
        except (OSError, CancelledError) as error:
            if client.status != "running":
                raise
            if attempt == ATTEMPTS:
                raise PanelError(
                    f"workers kept leaving while data were sent to them ({error}); give them more memory, or "
                    "save the panel and work from the store"
                ) from error
    return [each._sent[client] for each in values]


def _send(client: Any, values: Sequence[Shared[Any]], broadcast: bool) -> None:
    checked_workers(client)
    named = {f"data-{uuid.uuid4().hex}": each for each in values}
    payload = {key: each.value for key, each in named.items()}
    refuse_foreign_bytecode(client, payload)
    futures = client.scatter(payload)
    if broadcast:
        spread(client, list(futures.values()))
    for key, each in named.items():
        each._sent[client] = futures[key]


def spread(client: Any, futures: list[Any]) -> None:
    """Give every worker a copy."""
    if len(workers := checked_workers(client)) > 1:
        # Dask's own broadcast tries for ever to reach a worker that dies meanwhile. A task on each worker
        # fetches the data just as well.
        fetch = partial(client.submit, len, futures, allow_other_workers=True, priority=1)
        client.gather([fetch(workers=[address], key=f"fetch-{uuid.uuid4().hex}") for address in workers])


class Input(Protocol):
    def reference(self) -> Any: ...


def map_tasks(name: str, function: Callable[..., Any], items: Sequence[Any], *shared: Input) -> list[Any]:
    """`[function(item, *shared values) for item in items]`, a task each."""

    def graph() -> Any:
        inputs = [each.reference() for each in shared]
        tasks = [task(name, partial(function, item), *inputs) for item in items]
        return tasks, tasks

    return run(name, graph, (function, items, shared))
