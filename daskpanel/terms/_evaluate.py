"""Evaluating terms on blocks of units.

A block holds whole histories, so lags need nothing from outside it. Only `winsorize` does: its limits
are found first, over the whole panel. Values broadcast over (unit, period). A missing value is NaN, and
one that is not finite, such as the log of zero, is +inf.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.engine._arrays import lazy_blocks
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._quantiles import exact_quantiles
from daskpanel.kernels._series import carry_gaps, trailing_means
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.panel._units import random_keys
from daskpanel.terms._language import Term, parse_term

Values = NDArray[np.float64]

_ELEMENTWISE: dict[str, Callable[..., Values]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negative": np.negative,
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}


@dataclass(frozen=True)
class Evaluator:
    """What a task needs to evaluate terms: each variable's dimensions, and the limits of each `winsorize`."""

    periods: int
    dimensions: Mapping[str, tuple[str, ...]]
    limits: dict[Term, tuple[float, float]] = field(default_factory=dict)

    def spans(self, term: Term) -> set[str]:
        return {dimension for name in term.names for dimension in self.dimensions[name]}

    def full(self, term: Term, block: Block) -> Values:
        """The term for each unit and period of the block, as a read-only view."""
        return np.broadcast_to(self.compact(term, block), (len(block.keys), self.periods))

    def pooled(self, term: Term, block: Block) -> Values:
        """The term's values, with a series that all blocks share counted once."""
        return (
            np.empty(0) if "unit" not in self.spans(term) and block.start > 0 else self.compact(term, block)
        )

    def labels(self, term: Term, block: Block) -> NDArray[Any]:
        """Like `full`, but a plain variable keeps its type."""
        if term.operation != "name":
            return self.full(term, block)
        name = str(term.value)
        values = block.variables[name].reshape(-1, self.periods if "time" in self.dimensions[name] else 1)
        return np.broadcast_to(values, (len(block.keys), self.periods))

    def compact(self, term: Term, block: Block) -> Values:
        """The term, with length 1 along a dimension that it does not span."""
        if term.operation == "name":
            name = str(term.value)
            values = np.asarray(block.variables[name], dtype=np.float64)
            return values.reshape(-1, self.periods if "time" in self.dimensions[name] else 1)
        if term.operation == "number":
            return np.full((1, 1), term.value)
        operands = [self.compact(operand, block) for operand in term.operands]
        if term.operation in _ELEMENTWISE:
            return _apply(_ELEMENTWISE[term.operation], *operands)
        values = operands[0]
        if term.operation == "winsorize":
            return np.where(np.isfinite(values), np.clip(values, *self.limits[term]), values)
        k = int(term.value or 0)
        if term.operation == "diff":
            return _apply(np.subtract, values, self._lag(values, k))
        return self._lag(values, k) if term.operation == "lag" else self._rolling_mean(values, k)

    def _lag(self, values: Values, k: int) -> Values:
        if values.shape[1] < self.periods:  # constant over time
            return values
        lagged = np.empty(values.shape)
        lagged[:, :k] = np.nan
        lagged[:, k:] = values[:, : max(self.periods - k, 0)]
        return lagged

    def _rolling_mean(self, values: Values, k: int) -> Values:
        if values.shape[1] < self.periods:
            return values
        means = np.full(values.shape, np.nan)
        if k <= self.periods:
            trailing_means(np.where(np.isinf(values), np.inf, values), k, means)
        return means


def _apply(function: Callable[..., Values], *operands: Values) -> Values:
    with np.errstate(all="ignore"):
        result = function(*operands, order="C")
    carry_gaps(
        result, np.broadcast_to(operands[0], result.shape), np.broadcast_to(operands[-1], result.shape)
    )
    return result


@dataclass(frozen=True)
class Binding:
    """Terms tied to a panel. `panel` has been checked, and holds only the variables that they name."""

    panel: xr.Dataset
    terms: tuple[Term, ...]
    evaluator: Evaluator
    blocks: Blocks


def bind(
    panel: xr.Dataset, texts: Sequence[str], labels: Sequence[str] = (), *, rows: int | None = None
) -> Binding:
    """`labels` are further terms, which follow `texts`. They only tell groups apart, so they may name text.

    `rows` sets the units in a block, for work that outweighs its data.
    """
    panel = require_dataset(panel)
    terms = tuple(parse_term(text, [str(name) for name in panel.data_vars]) for text in (*texts, *labels))
    names = list(dict.fromkeys(name for term in terms for name in term.names))
    coordinates = {dimension: panel[dimension] for dimension in DIMENSIONS}
    panel = checked(xr.Dataset({name: panel[name].variable for name in names}, coordinates))
    computed = [term for i, term in enumerate(terms) if i < len(texts) or term.operation != "name"]
    numeric = {name for term in computed for name in term.names}
    arrays = {name: _numbers(panel[name]) if name in numeric else _plain(panel[name]) for name in names}
    dimensions = {name: tuple(map(str, panel[name].dims)) for name in names}
    blocks = Blocks(
        {name: array for name, array in arrays.items() if "unit" in dimensions[name]},
        random_keys(panel["unit"].to_numpy()),
        {name: array.reshape(-1) for name, array in arrays.items() if "unit" not in dimensions[name]},
        rows,
    )
    evaluator = Evaluator(panel.sizes["time"], dimensions)
    for node in (node for term in terms for node in term.walk()):
        if node.operation == "winsorize" and node not in evaluator.limits:
            share = float(node.value or 0)
            low, high = exact_quantiles(
                blocks, partial(evaluator.pooled, node.operands[0]), [share, 1 - share]
            )
            evaluator.limits[node] = (low, high)
    return Binding(panel, terms, evaluator, blocks)


def _plain(variable: xr.DataArray) -> Any:
    return variable.data if isinstance(variable.dtype, np.dtype) else variable.to_numpy()


def _numbers(variable: xr.DataArray) -> Any:
    values = _plain(variable)
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind in "mM":
        raise PanelError(f"variable {variable.name!r} holds dates or durations, not numbers")
    sample = pd.Series(np.asarray(np.atleast_1d(values)[:100]).ravel()).dropna()
    odd = sample[pd.to_numeric(sample, errors="coerce").isna()].tolist() or sample.tolist()
    example = f", such as {odd[0]!r}" if odd else ""
    raise PanelError(
        f"variable {variable.name!r} holds text{example}, not numbers; convert it, or read it with numbers="
    )


def evaluate_rows(evaluator: Evaluator, label: str, term: Term, frame: pd.DataFrame) -> NDArray[Any]:
    """A term on the rows of a frame, which has either a column named as the term or its variables."""
    if label in frame.columns:
        return frame[label].to_numpy()
    historical = any(node.operation in ("lag", "diff", "rolling_mean") for node in term.walk())
    if historical or not set(term.names) <= set(frame.columns):
        raise PanelError(
            f"the frame needs a column named {label!r}"
            + ("" if historical or term.operation == "name" else ", or its variables")
        )
    block = Block(0, np.arange(len(frame)), {name: frame[name].to_numpy() for name in term.names})
    return Evaluator(1, dict.fromkeys(term.names, ("unit",)), evaluator.limits).labels(term, block)[:, 0]


@public
def evaluate(panel: xr.Dataset, term: str) -> xr.DataArray:
    """A term's values as the estimators see them: lazy, over units and periods, and NaN where unusable."""
    bound = bind(panel, [term])
    step = partial(_finite_values, bound.evaluator, bound.terms[0])
    values = lazy_blocks("evaluate", bound.blocks, step, bound.evaluator.periods)
    return xr.DataArray(values, {name: bound.panel[name] for name in DIMENSIONS}, DIMENSIONS, term)


def _finite_values(evaluator: Evaluator, term: Term, block: Block) -> Values:
    values = evaluator.full(term, block)
    return np.where(np.isfinite(values), values, np.nan)


def time_series(panel: xr.Dataset, texts: Sequence[str]) -> list[Values | None]:
    """Each term by period, or None if it varies over units."""
    if not texts:
        return []
    panel = require_dataset(panel, needs=("time",))
    bound = bind(panel.isel(unit=slice(1)) if "unit" in panel.dims else panel.assign_coords(unit=[0]), texts)
    shared = [term for term in bound.terms if "unit" not in bound.evaluator.spans(term)]
    found = reduce_blocks("series", bound.blocks, partial(_first_rows, bound.evaluator, shared))
    return [found.get(term) for term in bound.terms]


def _first_rows(evaluator: Evaluator, terms: Sequence[Term], block: Block) -> dict[Term, Values]:
    return {term: evaluator.full(term, block)[0] for term in terms}
