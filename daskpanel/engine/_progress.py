"""What terminals and notebooks show of work under way: a bar, unless it ends quickly, and a notice of compiling."""

import functools
import html
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask

from daskpanel.kernels._notice import LISTENERS

COMPILING = "daskpanel-compiling"  # the topic on which workers tell their clients

_NOTICE = (
    "Compiling daskpanel's numerical code for this processor. Each part is compiled once, in seconds, "
    "and then kept. `daskpanel compile` does all parts now."
)
_DELAY_SECONDS = 0.5
_REDRAW_SECONDS = 0.1


class Bar:
    """Counts finished tasks. Subclasses draw."""

    def __init__(self, label: str, total: int) -> None:
        self.label, self.total, self.done = label, total, 0
        self._next_draw = time.monotonic() + dask.config.get("daskpanel.progress-delay", _DELAY_SECONDS)

    def advance(self) -> None:
        self.done += 1
        if time.monotonic() >= self._next_draw:
            self._draw()
            self._next_draw = time.monotonic() + _REDRAW_SECONDS

    def _draw(self) -> None:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError


class _TerminalBar(Bar):
    _display: Any = None

    def _draw(self) -> None:
        if self._display is None:
            from rich.console import Console
            from rich.progress import Progress

            self._display = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._task = self._display.add_task(self.label, total=self.total, completed=self.done)
            self._display.start()
        self._display.update(self._task, completed=self.done)

    def close(self) -> None:
        if self._display is not None:
            self._display.stop()


class _NotebookBar(Bar):
    """Plain HTML, so that it needs no widget extension."""

    _handle: Any = None

    def _draw(self) -> None:
        from IPython.display import display

        bar = f'<progress value="{self.done}" max="{self.total}"></progress>'
        content = {"text/html": f"{html.escape(self.label)} {bar} {self.done / self.total:.0%}"}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def close(self) -> None:
        if self._handle is not None:
            self._handle.update({"text/html": ""}, raw=True)


def progress_bar(label: str, total: int) -> Bar | None:
    """The bar for this environment. None in a pipe or a log, or if `daskpanel.progress` is false."""
    kind = _bar_kind()
    return kind(label, total) if kind else None


def _bar_kind() -> type[Bar] | None:
    if not dask.config.get("daskpanel.progress", True):
        return None
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if getattr(shell, "kernel", None) is not None:
        return _NotebookBar
    return _TerminalBar if sys.stderr is not None and sys.stderr.isatty() else None


@contextmanager
def shown(bar: Bar | None) -> Iterator[Bar | None]:
    try:
        yield bar
    finally:
        if bar is not None:
            bar.close()


@functools.cache
def say_compiling() -> None:
    """Once in a process, wherever a bar would show. A Dask worker leaves it to its clients."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            sys.modules["distributed"].get_worker().log_event(COMPILING, {})
            return
    if kind := _bar_kind():
        print(_NOTICE, file=sys.stdout if kind is _NotebookBar else sys.stderr, flush=True)


LISTENERS.append(say_compiling)
