"""How the layers above learn that a kernel is being compiled, so that they can tell the user."""

from collections.abc import Callable

LISTENERS: list[Callable[[], None]] = []


def announce() -> None:
    for listener in LISTENERS:
        listener()
