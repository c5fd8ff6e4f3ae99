"""Ctrl-C reaches every process of a terminal or a notebook. Only the client should act on it."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def interrupts_held() -> Iterator[None]:
    """An interrupt waits for the end of this block, and processes that are started from it never see one."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT):
            held: list[int] = []
            stack.callback(lambda: signal.raise_signal(signal.SIGINT) if held else None)
            previous = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
            stack.callback(signal.signal, signal.SIGINT, previous)
        if sys.platform != "win32":
            from multiprocessing import resource_tracker

            resource_tracker.ensure_running()  # starting it clears the mask
            # New threads inherit the mask, and so do the processes that they start later.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
