"""A table in pieces that stay where the work is: in this process or on a cluster's workers, in memory and then on disk.

A piece is a dictionary of arrays. On a cluster no step changes its piece, so any piece can be made again, and a
lost worker changes no number.
"""

import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from operator import call, getitem
from typing import Any

import dask

from daskpanel.engine._blocks import Blocks
from daskpanel.engine._progress import progress_bar, shown
from daskpanel.engine._resources import (
    active_client,
    cut,
    inside_task,
    parallelism,
)
from daskpanel.engine._run import _Call, merge, run, task
from daskpanel.engine._shared import Shared, references
from daskpanel.engine._spill import Room, WorkerRoom, loaded
from daskpanel.engine._threads import ahead

Piece = dict[Any, Any]
Step = Callable[..., Any]
Tasks = Callable[[], list[Any]]
Lanes = list[tuple[range, str | None]]

_FAN_IN, _LANE = 4, 8


def _itself(piece: Any) -> Any:
    return piece


def _unnoted(step: Step, piece: Any) -> tuple[Any, None]:
    return step(piece), None


def _apply(step: Step, *pieces: Any) -> Any:
    return step(*map(loaded, pieces))


def _emptying(step: Step, pieces: list[Any]) -> Any:
    """The list lets go of its pieces, so that memory holds little more than one copy of the table."""
    return step(*[pieces.pop(0) for _ in range(len(pieces))])


def _keep(room: Room, step: Step, *pieces: Any) -> tuple[Any, Any]:
    piece, note = _apply(step, *pieces)
    return room.put([piece])[0], note


def _fold(start: Callable[[], Any], step: Step, *pieces: Any) -> Any:
    total = start()
    for piece in pieces:
        step(loaded(piece), total)
    return total


def _split(room: Room, split: Step, piece: Any) -> dict[int, Any]:
    parts = split(loaded(piece))
    return dict(zip(parts, room.put(list(parts.values())), strict=True))


def _of_present(join: Step, *parts: Any) -> Any:
    return join(*(part for part in parts if part is not None))


def _lanes(count: int) -> Lanes:
    """Runs of pieces that share a total in a fold, each with the worker that should hold them.

    Neighbours stay together, since rows that are nearly in order move only between neighbours.
    """
    workers = sorted(active_client().nthreads()) or [None]
    threads = parallelism()
    lanes = cut(range(count), threads * -(-count // (threads * _LANE)))
    return [(lane, workers[i * len(workers) // len(lanes)]) for i, lane in enumerate(lanes)]


def _at(worker: str | None, name: str, function: Step, *inputs: Any) -> Any:
    """A task for that worker. Another takes it only if idle, or if that one is lost."""
    with dask.annotate(workers=worker and [worker], allow_other_workers=True):
        return task(name, function, *inputs)


def _here(name: str, calls: Sequence[Callable[[], Any]]) -> list[Any]:
    """On this process's threads. A graph would keep the pieces alive until the next garbage collection."""
    threads, found = min(parallelism(), len(calls)), []
    with shown(None if inside_task() else progress_bar(name, len(calls))) as bar:
        for result in ahead(_Call(call), calls, threads) if threads > 1 else map(_Call(call), calls):
            found.append(result)
            if bar is not None:
                bar.advance()
    return found


class Pieces:
    """`tasks()` gives what stands for each piece in a graph. Without a cluster, `held` has the pieces themselves."""

    def __init__(self, count: int, tasks: Tasks | None, held: list[Any] | None = None) -> None:
        self._count, self._tasks, self._held = count, tasks, held
        self._futures: list[Any] = []

    @cached_property
    def _lanes(self) -> Lanes:
        return _lanes(len(self))

    @property
    def _homes(self) -> list[str | None]:
        return [worker for lane, worker in self._lanes for _ in lane]

    def __len__(self) -> int:
        return self._count

    @classmethod
    def of(cls, values: Sequence[Any]) -> "Pieces":
        """From values in this process, which steps get as they are."""
        if active_client() is None:
            return cls(len(values), None, list(values))
        return cls(len(values), partial(references, [Shared(value) for value in values], broadcast=False))

    @classmethod
    def streamed(cls, pieces: Iterable[Piece]) -> "Pieces":
        """From pieces that arrive one by one, and need not fit in memory together."""
        room = Room()
        held = [room.put([piece])[0] for piece in pieces]
        if active_client() is None:
            return cls(len(held), None, held)
        shared = [_Resent(each) for each in held]
        return cls(len(held), lambda: [references([each], broadcast=False)[0] for each in shared])

    @classmethod
    def lazy(cls, tasks: Tasks) -> "Pieces":
        """From Dask's own tasks, for one `advance`."""
        return cls(len(tasks()), tasks)

    @classmethod
    def of_blocks(cls, blocks: Blocks) -> "Pieces":
        """For one `advance`, whose step gets each block `Unread`."""
        return cls(len(blocks), partial(blocks.unread_tasks, "rows", _itself))

    def _inputs(self) -> list[Any]:
        assert self._tasks is not None
        if any(future.status == "cancelled" for future in self._futures):  # their origins were lost too
            self._futures = active_client().compute(self._tasks(), optimize_graph=False)
        return self._futures or self._tasks()

    def kept(self, name: str) -> "Pieces":
        """The same pieces, made once, in place of these."""
        return self.advance(name, partial(_unnoted, _itself), last=True)[0]

    def changed(self, name: str, step: Step) -> "Pieces":
        """The pieces `step(writable, piece)`, in place of these. They are kept if these are.

        A cluster's piece is not `writable`, since a step can run twice.
        """
        return self.advance(name, partial(_unnoted, partial(step, self._tasks is None)), last=True)[0]

    def release(self) -> None:
        """Free the pieces, once all that follows from them has been made. A cluster can still make them again."""
        self._futures, self._held = [], None

    def _handed(self, last: bool) -> list[list[Any]]:
        held = [[each] for each in self._held or ()]
        if last:
            self.release()
        return held

    def advance(
        self, name: str, step: Step | Sequence[Step], last: bool = False
    ) -> tuple["Pieces", list[Any]]:
        """`step(piece)` gives a new piece, which is kept, and a small note. A list has a step for each piece.

        If this is the `last` use of these pieces, they are freed; in this process, each as soon as it can be.
        """
        steps = [step] * len(self) if callable(step) else step
        if self._tasks is None:
            return _made_here(name, steps, self._handed(last))
        if active_client() is None:
            room, inputs = Room(), self._tasks()
            tasks = [
                task(name, partial(_keep, room, own), each) for own, each in zip(steps, inputs, strict=True)
            ]
            return _held(run(name, lambda: (tasks, tasks)))
        made = _made(name, step, self._lanes, lambda: [[each] for each in self._inputs()])
        if last:
            self.release()
        return made

    def each(self, name: str, step: Step) -> list[Any]:
        """`step(piece)` for every piece."""
        if self._tasks is None:
            return _here(name, [partial(_apply, step, each) for each in self._held or ()])
        shared = Shared(step)

        def graph() -> Any:
            sent = shared.reference()
            tasks = [
                _at(home, name, _apply, sent, each)
                for home, each in zip(self._homes, self._inputs(), strict=True)
            ]
            return tasks, tasks

        return run(name, graph)

    def fold(
        self, name: str, start: Callable[[], Any], step: Step, join: Step = merge, batched: bool = False
    ) -> Any:
        """`step(piece, total)` adds to a total from `start()`, and `join` merges totals. A thread has only one.

        If the step costs little for each call, it may be `batched`, and get a view's batches in place of its pieces.
        """
        if self._tasks is None:
            held = self._held or []
            lanes = [held[part.start : part.stop] for part in cut(range(len(held)), parallelism())]
            return join(*_here(name, [partial(_fold, start, step, *lane) for lane in lanes]))
        shared = Shared(step)

        def graph() -> Any:
            sent, inputs = shared.reference(), self._inputs()
            parts = steps = [
                _at(home, name, partial(_fold, start), sent, *inputs[lane.start : lane.stop])
                for lane, home in self._lanes
            ]
            while len(parts) > 1:
                parts = [
                    task(f"{name}-merge", join, *parts[i : i + _FAN_IN])
                    for i in range(0, len(parts), _FAN_IN)
                ]
            return parts, steps

        return run(name, graph)[0]

    def regroup(
        self,
        name: str,
        split: Step | Sequence[Step],
        sources: Sequence[Sequence[int]],
        join: Step,
        last: bool = False,
    ) -> tuple["Pieces", list[Any]]:
        """Move rows between pieces. `split(piece)` gives a dictionary of parts by the new piece that they go to.

        New piece i has a part from one or more of `sources[i]`, and `join(*parts)` gives it with a note.
        """
        splits, join = [split] * len(self) if callable(split) else split, partial(_of_present, join)
        if self._tasks is None:
            room, held = Room(), self._handed(last)
            calls = [partial(_split, room, own) for own in splits]
            parts = _here(name, [partial(_emptying, *each) for each in zip(calls, held, strict=True)])
            inputs = [[parts[source].pop(i, None) for source in listed] for i, listed in enumerate(sources)]
            return _made_here(name, [join] * len(sources), inputs)
        sent = _sender(split, len(self))

        def wanted() -> list[list[Any]]:
            parts = [
                _at(home, f"{name}-split", partial(_split, WorkerRoom()), *each)
                for home, *each in zip(self._homes, sent(), self._inputs(), strict=True)
            ]
            return [
                [task(f"{name}-part", dict.get, parts[source], i) for source in listed]
                for i, listed in enumerate(sources)
            ]

        made = _made(name, join, _lanes(len(sources)), wanted)
        if last:
            self.release()
        return made


class _Resent(Shared[Piece]):
    """A piece that is read from disk whenever a cluster needs it."""

    def __init__(self, held: Any) -> None:
        self._held, self._sent = held, weakref.WeakKeyDictionary()

    @property
    def value(self) -> Piece:  # type: ignore[override]
        return loaded(self._held)


def _sender(step: Step | Sequence[Step], count: int) -> Tasks:
    if not callable(step):
        return partial(references, [Shared(each) for each in step], broadcast=False)
    shared = Shared(step)
    return lambda: [shared.reference()] * count


def _made_here(name: str, steps: Sequence[Step], inputs: list[list[Any]]) -> tuple[Pieces, list[Any]]:
    room = Room()
    return _held(
        _here(
            name,
            [
                partial(_emptying, partial(_keep, room, step), own)
                for step, own in zip(steps, inputs, strict=True)
            ],
        )
    )


def _held(found: list[tuple[Any, Any]]) -> tuple[Pieces, list[Any]]:
    return Pieces(len(found), None, [piece for piece, _ in found]), [note for _, note in found]


def _made(
    name: str, step: Step | Sequence[Step], lanes: Lanes, inputs: Callable[[], list[list[Any]]]
) -> tuple[Pieces, list[Any]]:
    homes = [worker for lane, worker in lanes for _ in lane]
    count, keep = len(homes), partial(_keep, WorkerRoom())
    sent = _sender(step, count)

    def both() -> list[Any]:
        return [
            _at(home, name, keep, own, *parts)
            for home, own, parts in zip(homes, sent(), inputs(), strict=True)
        ]

    made = Pieces(count, lambda: [task(f"{name}-piece", getitem, each, 0) for each in both()])
    made._lanes = lanes

    def graph() -> Any:
        pairs = both()
        pieces = [task(f"{name}-piece", getitem, each, 0) for each in pairs]
        # A note counts as done only with its piece, so that the pieces before it may then be released.
        notes = [task(f"{name}-note", _note, *each) for each in zip(pairs, pieces, strict=True)]
        futures = active_client().compute([*pieces, *notes], optimize_graph=False)
        made._futures = futures[:count]
        return futures[count:], futures[count:]

    return made, run(name, graph)


def _note(pair: tuple[Piece, Any], _: Piece) -> Any:
    return pair[1]
