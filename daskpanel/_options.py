"""Checks that an argument's annotation and name cannot give: a call's own choices, and its own least count."""

from collections.abc import Collection
from numbers import Integral

from daskpanel._errors import PanelError


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise PanelError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise PanelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def check_lags(lags: int, periods: int) -> None:
    """Deviations from a mean sum to zero, so a long-run variance that spans all of them collapses."""
    if lags >= periods:
        raise PanelError(f"lags={lags} is not below the {periods} periods; give far fewer lags")
