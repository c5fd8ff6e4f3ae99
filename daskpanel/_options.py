"""Checks of the options that many calls share."""

from collections.abc import Collection
from numbers import Integral, Real

from daskpanel._errors import PanelError


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise PanelError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise PanelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def check_level(level: object, name: str = "level") -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise PanelError(f"{name} must be a share between 0 and 1, not {level!r}")
    return float(level)


def check_lags(lags: int, periods: int) -> None:
    """Deviations from a mean sum to zero, so a long-run variance that spans all of them collapses."""
    if lags >= periods:
        raise PanelError(f"lags={lags} is not below the {periods} periods; give far fewer lags")


def check_seed(seed: object) -> int:
    checked = whole_number("seed", seed, 0)
    if checked >= 2**64:
        raise PanelError(f"seed must be below 2**64, not {seed!r}")
    return checked


def real_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise PanelError(f"{name} must be a number, not {value!r}")
    return float(value)
