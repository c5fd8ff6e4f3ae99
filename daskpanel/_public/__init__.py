"""The one place where the arguments of public functions and methods are checked.

An argument's annotation says what kinds of value it takes (`_kinds`), and its name what they may be
(`_meanings`). What depends on the data, or on another argument, is left to the function.
"""

import builtins
import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any, TypeVar, cast

from daskpanel._public._kinds import Argument
from daskpanel._public._meanings import meaning_of

Function = TypeVar("Function", bound=Callable[..., Any])
Check = Callable[[Any], Any]


def public(function: Function) -> Function:
    """Check the arguments that a caller gives. The function gets plain Python numbers and flags."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        by_place, by_name, starred = _checks(function)
        placed = [(by_place[i] if i < len(by_place) else starred)(value) for i, value in enumerate(arguments)]
        named = {name: by_name.get(name, _unchecked)(value) for name, value in keywords.items()}
        return function(*placed, **named)

    return cast(Function, call)


def _unchecked(value: Any) -> Any:
    return value


# Kept outside the wrapper, whose closure goes into a checkpoint's digest.
@functools.cache
def _checks(function: Callable[..., Any]) -> tuple[list[Check], dict[str, Check], Check]:
    """Made at the first call, when a class's own name can be resolved."""
    hints = typing.get_type_hints(function, localns=_ForTypeCheckers(inspect.unwrap(function).__globals__))
    by_place: list[Check] = []
    by_name: dict[str, Check] = {}
    starred: Check = _unchecked
    for name, parameter in inspect.signature(function).parameters.items():
        check = Argument(name, hints[name], meaning_of(name)) if name in hints else _unchecked
        if parameter.kind == parameter.VAR_POSITIONAL:
            starred = check
        elif parameter.kind != parameter.VAR_KEYWORD:
            by_name[name] = check
            by_place += [check] * (parameter.kind != parameter.KEYWORD_ONLY)
    return by_place, by_name, starred


class _ForTypeCheckers(dict[str, Any]):
    """A module's names. One that it imports only for type checkers stands for anything."""

    def __missing__(self, name: str) -> Any:
        return vars(builtins).get(name, Any)
