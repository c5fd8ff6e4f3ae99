"""The package's one exception and one warning."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType, ModuleType

from daskpanel._secrets import redacted

_PACKAGE = os.path.dirname(__file__) + os.sep
_SILENT = ContextVar("silent", default=False)


class PanelError(ValueError):
    """Bad input. The message names the file, column or option, and what to do."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(redacted(each) if isinstance(each, str) else each for each in arguments))


class PanelWarning(UserWarning):
    """The call went through, but its input or its result needs a look."""


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back this thread's warnings. The filters of `warnings` are shared by all threads."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def warn(message: str) -> None:
    """Issue a `PanelWarning` that points at the caller's own line."""
    if _SILENT.get():
        return
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(redacted(message), PanelWarning, stacklevel=depth)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    shown = [str(item) for item in islice(items, most + 1)]
    return ", ".join(shown[:most] + ["..."] * (len(shown) > most))


def counted(count: int, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """A library from one of the extras."""
    from importlib import import_module

    try:
        return import_module(module)
    except ImportError as error:
        raise PanelError(
            f"{purpose} needs the {module} package; install daskpanel with its {extra} extra, "
            f"as in pip install '.[{extra}]'"
        ) from error


@contextmanager
def calling(what: str) -> Iterator[None]:
    """Around a user's function. `what` says how it is called."""
    try:
        yield
    except (TypeError, LookupError) as error:
        raise PanelError(f"{what}, and raised {type(error).__name__}: {error}") from error
