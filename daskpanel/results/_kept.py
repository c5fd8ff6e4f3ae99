"""What a saved result keeps beyond its plain fields, and what stands in for the rest once it is reopened."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar, cast

from daskpanel._errors import PanelError

Method = TypeVar("Method", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

ANSWERS = "_answers"
PLAIN: dict[str, type] = {}
NEEDS_DATA = "this needs the data, which a saved result does not hold; fit the model again"
NOT_SAVED = "this needs numbers that an earlier release did not save with the result; fit the model again"


class Absent:
    """A part of a result that was not saved. Any use of it raises a `PanelError` that says so."""

    def __init__(self, reason: str) -> None:
        self._absent_because = reason

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise PanelError(self._absent_because)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # pickle and copy look for their hooks
            raise AttributeError(name)
        self._refuse()

    __array__ = __bool__ = __call__ = __getitem__ = __iter__ = __len__ = _refuse
    __dataclass_fields__ = property(_refuse)  # what `dataclasses.replace` reads first


@dataclass(frozen=True)
class Refusal:
    """The answer of a method that raised."""

    message: str


def plain(kind: Class) -> Class:
    """Lets a dataclass be saved inside a result. Its name and its fields' names become part of the format."""
    if PLAIN.setdefault(kind.__name__, kind).__module__ != kind.__module__:
        raise TypeError(f"two saved classes are named {kind.__name__}")
    return kind


plain(Refusal)


def kept(method: Method) -> Method:
    """For a method that needs the data and takes no argument: its answer is saved, and given after reopening."""

    @functools.wraps(method)
    def call(self: Any) -> Any:
        answers = vars(self).get(ANSWERS, {})
        if method.__name__ not in answers:
            return method(self)
        if isinstance(answer := answers[method.__name__], Refusal):
            raise PanelError(answer.message)
        return copy.deepcopy(answer)

    call.is_kept = True  # type: ignore[attr-defined]
    return cast(Method, call)


def answers(result: object) -> dict[str, Any]:
    """What each of a result's `kept` methods gives."""
    found = {}
    for name in dir(type(result)):
        member = getattr(type(result), name)
        method = member.func if isinstance(member, functools.cached_property) else member
        if getattr(method, "is_kept", False):
            try:
                found[name] = method(result)
            except PanelError as error:
                found[name] = Refusal(str(error))
    return found
