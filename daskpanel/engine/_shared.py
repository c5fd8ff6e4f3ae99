"""A large value that many tasks read."""

import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

from dask.delayed import delayed

from daskpanel.engine._run import active_client, run, task

Value = TypeVar("Value")


class Shared(Generic[Value]):
    """Reaches each of a cluster's workers once, beside the graph, however many computations use it."""

    def __init__(self, value: Value) -> None:
        self.value = value
        self._sent: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def __reduce__(self) -> Any:
        return Shared, (self.value,)

    def reference(self) -> Any:
        client = active_client()
        if client is None:
            return delayed(self.value, pure=False, traverse=False)
        if client not in self._sent or self._sent[client].status != "finished":
            (self._sent[client],) = client.scatter([self.value], broadcast=True, hash=False)
        return self._sent[client]


def map_shared(
    name: str, function: Callable[..., Any], items: Sequence[Any], *shared: Shared[Any]
) -> list[Any]:
    """`[function(item, *shared values) for item in items]`, a task each."""
    references = [each.reference() for each in shared]
    tasks = [task(name, partial(function, item), *references) for item in items]
    return run(name, tasks, tasks)
