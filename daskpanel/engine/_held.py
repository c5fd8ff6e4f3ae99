"""Values that tasks make, and that stay where the work runs."""

import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

from daskpanel._errors import PanelError
from daskpanel.engine._resources import active_client
from daskpanel.engine._run import run, task
from daskpanel.engine._shared import Shared, references, spread
from daskpanel.engine._tokens import token
from daskpanel.engine._workers import refuse_foreign_bytecode

Value = TypeVar("Value")


class Held(Generic[Value]):
    """The results of the tasks that `make` gives. A cluster's workers keep them, and the client never sees them.

    The client has only their `facts`: what `describe` says of each, which must identify it. If the cluster
    goes, they are made again where they are next needed, and must then have the same facts.
    """

    def __init__(self, name: str, make: Callable[[], list[Any]] | None, describe: Callable[[Value], Any]):
        self._name, self._make, self._describe = name, make, describe
        self._local: list[Shared[Value]] = []
        self._futures: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()
        self._spread: str | None = None
        self.facts = [] if make is None else self._made()

    def __reduce__(self) -> Any:
        """A pickle carries the values."""
        values = [each.value for each in self._local] or self.map(self._name, _itself)
        return (
            Held,
            (self._name, None, self._describe),
            {"facts": self.facts, "_local": [*map(Shared, values)]},
        )

    def _recipe(self) -> list[Any]:
        return self.facts

    def _made(self) -> list[Any]:
        make, client = self._make, active_client()
        assert make is not None
        if client is None:

            def graph() -> Any:
                tasks = make()
                return [task(self._name, partial(_described, self._describe), each) for each in tasks], tasks

            found = run(self._name, graph)
            self._local = [Shared(value) for value, _ in found]
            return [facts for _, facts in found]

        def on_workers() -> Any:
            refuse_foreign_bytecode(client, tasks := make())
            self._futures[client] = client.compute(tasks, optimize_graph=False)
            described = [task(self._name, self._describe, each) for each in self._futures[client]]
            return described, described

        return run(self._name, on_workers)

    def parts(self, broadcast: bool = False) -> list[Any]:
        """What stands for each value in a graph."""
        client = active_client()
        futures = [] if client is None else self._futures.get(client, [])
        if not self._local and not (futures and all(each.status == "finished" for each in futures)):
            if token(self._made()) != token(self.facts):
                self._local = []
                self._futures.clear()
                raise PanelError(
                    "the cluster that held this model's rows is gone, and the panel has changed; fit it again"
                )
            futures = [] if client is None else self._futures[client]
        if self._local:
            return references(self._local, broadcast)
        if broadcast and self._spread != futures[0].key:
            with suppress(CancelledError):  # they were lost meanwhile, as the caller's run will find
                spread(client, futures)
            self._spread = futures[0].key
        return futures

    def reference(self) -> Any:
        """The one value, which every worker gets. Its threads share it."""
        return self.parts(broadcast=True)[0]

    def tasks(self, name: str, function: Callable[[Value], Any]) -> list[Any]:
        return [task(name, function, part) for part in self.parts()]

    def map(self, name: str, function: Callable[[Value], Any]) -> list[Any]:
        """`function` of each value, computed where that is."""
        return compute(name, partial(self.tasks, name, function))

    def ask(self, name: str, function: Callable[[Value], Any]) -> Any:
        """`function` of the one value."""
        return self.map(name, function)[0]


def compute(name: str, make: Callable[[], Sequence[Any]], recipe: object = None) -> list[Any]:
    """The results of the tasks that `make` gives."""
    return run(name, lambda: (tasks := make(), tasks), recipe)


def _itself(value: Any) -> Any:
    return value


def _described(describe: Callable[[Any], Any], value: Any) -> tuple[Any, Any]:
    return value, describe(value)
