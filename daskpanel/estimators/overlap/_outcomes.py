"""What is estimated: the parameters, and any functions of them that the user gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.overlap._curves import for_each_row
from daskpanel.terms._evaluator import evaluate_columns
from daskpanel.terms._language import Term, Terms, parse_term, refuse_repeats, term_list
from daskpanel.terms._tree import needs_other_rows

Function = Callable[[dict[str, Any]], Any]
Transform = Terms | Function | Mapping[str, str | Function]


@dataclass(frozen=True)
class Outcomes:
    parameters: tuple[str, ...]
    functions: Mapping[str, Term | Function]

    @classmethod
    def of(cls, parameters: Sequence[str], transform: Transform) -> "Outcomes":
        given: Mapping[str, Any]
        if callable(transform):
            given = {getattr(transform, "__name__", "transform").replace("<lambda>", "transform"): transform}
        else:
            given = (
                transform
                if isinstance(transform, Mapping)
                else {t: t for t in term_list("transform", transform)}
            )
        refuse_repeats([*parameters, *given])
        functions = {
            name: each if callable(each) else parse_term(each, parameters) for name, each in given.items()
        }
        for name, each in functions.items():
            if isinstance(each, Term) and (needs_other_rows(each) or each.reads != each.names):
                raise PanelError(
                    f"transform {name!r} works on parameters, which have no history; "
                    "put backticks round a name"
                )
        return cls(tuple(parameters), functions)

    @property
    def names(self) -> list[str]:
        return [*self.parameters, *self.functions]

    def __call__(self, parameters: Floats) -> Floats:
        """From (parameter, ...) to (outcome, ...). What is not finite is NaN."""
        if not self.functions:
            return parameters
        flat = parameters.reshape(len(parameters), -1)
        found = np.stack([self._evaluate(each, flat) for each in self.functions.values()])
        return np.concatenate([flat, np.where(np.isfinite(found), found, np.nan)]).reshape(
            -1, *parameters.shape[1:]
        )

    def _evaluate(self, function: Term | Function, flat: Floats) -> Floats:
        if isinstance(function, Term):
            return evaluate_columns(
                function, dict(zip(self.parameters, flat, strict=True)), flat.shape[1], {}
            )
        return for_each_row(partial(self._call, function), flat.T, 1)[:, 0]

    def _call(self, function: Function, *values: Any) -> Any:
        found = function(dict(zip(self.parameters, values, strict=True)))
        if found is None or isinstance(found, Mapping | list | tuple):
            raise PanelError("a transform returns one number; for several, give a dictionary of transforms")
        return found

    def influence(self, parameters: Floats, influence: Floats) -> Floats:
        """By the chain rule, with differences over a small part of each parameter's error."""
        if not self.functions:
            return influence
        steps = 1e-3 * np.linalg.norm(influence, axis=1)
        above, below = (self(parameters[:, None] + sign * np.diag(steps))[len(steps) :] for sign in (1, -1))
        return np.vstack([influence, (above - below) / (2 * steps) @ influence])
