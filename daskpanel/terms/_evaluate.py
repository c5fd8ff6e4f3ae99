"""Tying terms to a panel."""

from collections.abc import Sequence
from dataclasses import dataclass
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
from daskpanel.engine._cells import Cells
from daskpanel.engine._grids import first_values
from daskpanel.engine._packed import Packed
from daskpanel.engine._quantiles import exact_quantiles
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.panel._units import random_keys
from daskpanel.terms._evaluator import Evaluator, Values, evaluate_columns
from daskpanel.terms._language import Condition, Term, parse_term


@dataclass(frozen=True)
class Binding:
    """Terms tied to a panel. `panel` has been checked, and holds only the variables that they name."""

    panel: xr.Dataset
    terms: tuple[Term, ...]
    evaluator: Evaluator
    blocks: Blocks


def bind(
    panel: xr.Dataset, texts: Sequence[str], labels: Sequence[str] = (), *, where: str | None = None
) -> Binding:
    """`labels` are further terms, which follow `texts`. They only tell groups apart, so they may name text.

    Every `Sample` of the binding's evaluator keeps only the rows that meet `where`.
    """
    panel = require_dataset(panel)
    known = [str(name) for name in panel.data_vars]
    terms = tuple(parse_term(text, known) for text in (*texts, *labels))
    return bind_terms(
        panel, terms, len(texts), None if where is None else Condition(where, parse_term(where, known))
    )


def bind_terms(
    panel: xr.Dataset, terms: tuple[Term, ...], numbers: int, where: Condition | None = None
) -> Binding:
    """`bind` for parsed terms, of which the first `numbers` must be numbers."""
    every = (*terms, where.term) if where else terms
    names = list(dict.fromkeys(name for term in every for name in term.names))
    coordinates = {dimension: panel[dimension] for dimension in DIMENSIONS}
    panel = checked(xr.Dataset({name: panel[name].variable for name in names}, coordinates))
    computed = [
        term for i, term in enumerate(every) if not numbers <= i < len(terms) or term.operation != "name"
    ]
    numeric = {name for term in computed for name in term.names}
    for name in (name for name in names if name in numeric):
        _require_numbers(panel[name])
    dimensions = {name: tuple(map(str, panel[name].dims)) for name in names}
    blocks = Blocks(
        {name: panel[name].variable for name in names if "unit" in dimensions[name]},
        random_keys(panel["unit"].to_numpy()),
        {name: panel[name].variable for name in names if "unit" not in dimensions[name]},
        0 if DIMENSIONS in dimensions.values() else panel.sizes["time"],
    )
    evaluator = Evaluator(panel.sizes["time"], dimensions, where=where)
    for node in (node for term in every for node in term.walk()):
        if node.operation == "winsorize" and node not in evaluator.limits:
            share = float(node.value or 0)
            low, high = exact_quantiles(
                blocks, partial(evaluator.pooled, node.operands[0]), [share, 1 - share]
            )
            evaluator.limits[node] = (low, high)
    return Binding(panel, terms, evaluator, blocks)


def _require_numbers(variable: xr.DataArray) -> None:
    kind = variable.dtype.kind
    if kind in "biuf" or (
        not isinstance(variable.dtype, np.dtype) and variable.to_numpy().dtype.kind in "biuf"
    ):
        return
    if kind in "mM":
        raise PanelError(f"variable {variable.name!r} holds dates or durations, not numbers")
    sample = pd.Series(first_values(variable, 100)).dropna()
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
    columns = {name: frame[name].to_numpy() for name in term.names}
    if term.operation == "name":
        return columns[str(term.value)]
    return evaluate_columns(term, columns, len(frame), evaluator.limits)


@public
def evaluate(panel: xr.Dataset, term: str) -> xr.DataArray:
    """A term's values as the estimators see them: lazy, over units and periods, and NaN where unusable."""
    bound = bind(panel, [term])
    step = partial(_finite_values, bound.evaluator, bound.terms[0])
    values = lazy_blocks("evaluate", bound.blocks, step, bound.evaluator.periods)
    return xr.DataArray(values, {name: bound.panel[name] for name in DIMENSIONS}, DIMENSIONS, term)


def _finite_values(evaluator: Evaluator, term: Term, block: Block) -> Packed:
    cells = evaluator.frame(block, [term])
    values = evaluator.at(term, block, cells)
    return Packed(cells, np.where(np.isfinite(values), values, np.nan))


def time_series(panel: xr.Dataset, texts: Sequence[str]) -> list[Values | None]:
    """Each term by period, or None if it varies over units."""
    panel = require_dataset(panel, needs=("time",))
    known = [str(name) for name in panel.data_vars]
    shared = [
        text
        for text in texts
        if not any("unit" in panel[name].dims for name in parse_term(text, known).names)
    ]
    found = {}
    if shared:
        bound = bind(panel.drop_dims("unit", errors="ignore").assign_coords(unit=[0]), shared)
        found = reduce_blocks("series", bound.blocks, partial(_by_period, bound.evaluator, bound.terms))
    return [found[shared.index(text)] if text in shared else None for text in texts]


def _by_period(evaluator: Evaluator, terms: Sequence[Term], block: Block) -> dict[int, Values]:
    return dict(enumerate(evaluator.at(term, block, Cells.full(1, evaluator.periods)) for term in terms))
