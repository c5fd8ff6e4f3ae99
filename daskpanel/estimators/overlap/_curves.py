"""Regression functions. x is (term, row), and parameters are (replicate, parameter)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskpanel._errors import PanelError, calling
from daskpanel.estimators._linear import Floats

Start = Mapping[str, float] | Sequence[float]


def for_each_row(call: Callable[..., Any], parameters: Floats, width: int) -> Floats:
    """`call(*row)` for each row of parameters, as (row, width); in one call if the user's function broadcasts."""
    with np.errstate(all="ignore"):
        if len(parameters) > 3:
            try:
                whole = np.broadcast_to(call(*parameters.T[..., None]), (len(parameters), width))
            except (TypeError, ValueError, LookupError):
                pass
            else:
                if np.allclose(
                    whole[[0, -1]], for_each_row(call, parameters[[0, -1]], width), 1e-12, 0, equal_nan=True
                ):
                    return whole
        found = np.empty((len(parameters), width))
        for row, values in zip(found, parameters, strict=True):
            with calling(f"a function or transform is called with the {len(values)} parameters"):
                result = np.asarray(call(*values), dtype=float)
            if result.size not in (1, width):
                raise PanelError(f"a function gave {result.size:,} values where {width:,} were due")
            row[:] = result.ravel()
        return found


@dataclass(frozen=True)
class Linear:
    """An intercept and slopes. Inside, the intercept is the value at `centre`; NaN there means x's own mean."""

    names: tuple[str, ...]
    centre: Floats

    @property
    def start(self) -> Floats:
        return np.zeros(len(self.names))

    def tuned(self, x: Floats, _: Floats) -> "Linear":
        unknown = np.isnan(self.centre)
        return replace(self, centre=np.where(unknown, x.mean(axis=1), self.centre)) if unknown.any() else self

    def values(self, x: Floats, parameters: Floats) -> Floats:
        return parameters[:, :1] + parameters[:, 1:] @ (x - self.centre[:, None])

    def gradient(self, x: Floats, _: Floats) -> Floats:
        design = np.ones((1, len(self.names), x.shape[1]))
        np.subtract(x, self.centre[:, None], out=design[0, 1:])
        return design

    @property
    def reporting(self) -> Floats:
        """The matrix that takes the parameters to those that the user means."""
        matrix = np.eye(len(self.names))
        matrix[0, 1:] = -self.centre
        return matrix


@dataclass(frozen=True)
class Nonlinear:
    """A user's `function(x, *parameters)`, with derivatives by five-point differences over `steps`."""

    names: tuple[str, ...]
    function: Callable[..., Any]
    start: Floats
    steps: Floats

    @classmethod
    def of(cls, function: Any, start: Any, option: str) -> "Nonlinear":
        if not callable(function):
            raise PanelError(f"{option}function must be a function of x and the parameters, not {function!r}")
        try:
            values = np.array(list(start.values() if isinstance(start, Mapping) else start), dtype=np.float64)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or len(values) == 0 or not np.isfinite(values).all():
            raise PanelError(
                f"{option}function needs {option}start, its parameters' names and first guesses, "
                f"such as {{'a': 1, 'b': 0}}"
            )
        names = start if isinstance(start, Mapping) else [f"theta_{j + 1}" for j in range(len(values))]
        return cls(tuple(map(str, names)), function, values, np.ones(len(values)))

    def tuned(self, x: Floats, parameters: Floats) -> "Nonlinear":
        """With the steps at which halving changes the derivatives least, so that units of measure do not matter."""
        sizes = np.where(parameters == 0, 1.0, np.abs(parameters))
        candidates = sizes * 10.0 ** np.arange(4, -13, -1)[:, None]
        points = np.repeat(parameters[None], len(candidates), axis=0)
        wide, narrow = (self._differences(x, points, steps) for steps in (candidates, candidates * 0.618))
        with np.errstate(all="ignore"):
            change = np.abs(wide - narrow).max(axis=2) / np.abs(narrow).max(axis=2)
        best = np.where(np.isfinite(change), change, np.inf).argmin(axis=0)
        return replace(self, steps=0.618 * candidates[best, np.arange(len(sizes))])

    def values(self, x: Floats, parameters: Floats) -> Floats:
        argument = x[0] if len(x) == 1 else x
        return for_each_row(lambda *values: self.function(argument, *values), parameters, x.shape[1])

    def gradient(self, x: Floats, parameters: Floats) -> Floats:
        return self._differences(x, parameters, self.steps[None])

    def _differences(self, x: Floats, parameters: Floats, steps: Floats) -> Floats:
        found = np.empty((*parameters.shape, x.shape[1]))
        with np.errstate(all="ignore"):
            for j, direction in enumerate(np.eye(len(self.names))):
                near, far = (
                    self.values(x, parameters + reach * steps * direction)
                    - self.values(x, parameters - reach * steps * direction)
                    for reach in (1, 2)
                )
                found[:, j] = (8 * near - far) / (12 * steps[:, j, None])
        return found

    @property
    def reporting(self) -> Floats:
        return np.eye(len(self.names))


Curve = Linear | Nonlinear
