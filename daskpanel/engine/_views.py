"""Pieces that are not kept: each pass makes them again from others, one at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from daskpanel.engine._pieces import Pieces, Step
from daskpanel.engine._run import merge


class Viewed(Pieces):
    """The pieces `view(piece)`. `batches(piece)` cuts one into smaller ones, whose views stay in the cache."""

    def __init__(self, base: Pieces, view: Step, batches: Step | None = None) -> None:
        self._base, self._view, self._batches, self._count = base, view, batches, len(base)

    def _first(self, step: Any) -> Any:
        return partial(_after, self._view, step) if callable(step) else list(map(self._first, step))

    def changed(self, name: str, step: Step) -> Pieces:
        """What a view gives is the pass's own."""
        return Viewed(self, partial(step, True))

    def release(self) -> None:
        self._base.release()

    def advance(self, name: str, step: Step | Sequence[Step], last: bool = False) -> tuple[Pieces, list[Any]]:
        return self._base.advance(name, self._first(step), last)

    def each(self, name: str, step: Step) -> list[Any]:
        return self._base.each(name, self._first(step))

    def fold(
        self, name: str, start: Callable[[], Any], step: Step, join: Step = merge, batched: bool = False
    ) -> Any:
        step = self._first(step)
        if batched and self._batches:
            step = partial(_by_batch, self._batches, step)
        return self._base.fold(name, start, step, join, batched)

    def regroup(
        self,
        name: str,
        split: Step | Sequence[Step],
        sources: Sequence[Sequence[int]],
        join: Step,
        last: bool = False,
    ) -> tuple[Pieces, list[Any]]:
        return self._base.regroup(name, self._first(split), sources, join, last)


def _after(view: Step, step: Step, piece: Any, *others: Any) -> Any:
    return step(view(piece), *others)


def _by_batch(batches: Step, step: Step, piece: Any, total: Any) -> None:
    for batch in batches(piece):
        step(batch, total)
