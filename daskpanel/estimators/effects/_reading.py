"""One piece of numbers and codes, from a table's rows or a panel's block, with a note on what it holds.

If its numbers are to be read `again`, the piece keeps a recipe in their place.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError, listing
from daskpanel.engine._blocks import Block, Unread
from daskpanel.engine._cells import Cells
from daskpanel.engine._packed import Packed
from daskpanel.engine._pieces import Piece
from daskpanel.engine._spill import Recipe
from daskpanel.estimators._conditioning import precision
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._levels import Codes, Keys, numbered
from daskpanel.estimators.effects._numbers import Numbers
from daskpanel.panel._missing import is_missing
from daskpanel.readers._frames import _values
from daskpanel.readers._rows import Coded
from daskpanel.readers._tables import Columns
from daskpanel.terms._evaluator import Evaluator, evaluate_columns
from daskpanel.terms._tree import ID, Term

Own = dict[tuple[str, Term], Term]  # for each "number" or "label", the term as the panel's evaluator takes it
Watch = Callable[[Evaluator, Own, Block], Any]


def from_table(
    columns_of: Callable[[Any], Columns], own: Own, again: bool, raw: Any
) -> tuple[Piece, dict[str, Any]]:
    columns = columns_of(raw)
    computed = {key: term for key, term in own.items() if key[0] == "number" or term.operation != "name"}
    values, numeric = _evaluated(computed, columns)
    coded = {
        key[1]: _coded(pd.Series(values[key]) if key in computed else columns[str(term.value)])
        for key, term in own.items()
        if key[0] == "label"
    }
    numbers = {key[1]: each for key, each in values.items() if key[0] == "number"}
    origin = (Recipe(_table_numbers, columns, own),) if again else None
    return _noted(len(next(iter(columns.values()), ())), numbers, coded, numeric, origin)


def _evaluated(terms: Own, columns: Columns) -> tuple[dict[tuple[str, Term], Floats], dict[str, Floats]]:
    """The terms, and the numbers that they read."""
    rows = len(next(iter(columns.values()), ()))
    numeric = {
        name: _numbers(name, columns[name]) for term in terms.values() for name in term.numeric_names()
    }
    others = {name for term in terms.values() for name in term.names} - set(numeric)
    values = numeric | {name: _array(columns[name]) for name in others}

    def evaluated(term: Term) -> Floats:
        if term.operation == "name" or not rows:
            return values[str(term.value)] if rows else np.empty(0)
        return evaluate_columns(term, values, rows, {})

    return {key: evaluated(term) for key, term in terms.items()}, numeric


def _table_numbers(columns: Columns, own: Own, terms: Collection[Term]) -> dict[Term, Floats]:
    found = _evaluated({("number", term): own["number", term] for term in terms}, columns)[0]
    return {term: values for (_, term), values in found.items()}


def arrays_of(columns_of: Callable[[Any], Columns], raw: Any) -> tuple[Piece, dict[str, Any]]:
    return {}, {name: _array(column) for name, column in columns_of(raw).items() if len(column)}


def _array(column: pd.Series) -> Any:
    """Numbers as floats, and anything else as objects."""
    values = _values(column)
    if isinstance(values, Coded):
        return np.append(values.labels.to_numpy(dtype=object), np.nan)[values.codes]
    return np.full(len(column), np.nan) if values is None else np.ascontiguousarray(values)


def _numbers(name: str, column: pd.Series) -> Floats:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return np.ascontiguousarray(column.to_numpy(), np.float64)
    values = _values(column)
    if isinstance(values, Coded):
        raise PanelError(f"column {name!r} holds text among its numbers, such as {listing(values.labels, 2)}")
    return np.full(len(column), np.nan) if values is None else np.ascontiguousarray(values)


def _coded(column: pd.Series) -> tuple[Codes, pd.Index]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and column.dtype != np.uint64:
        codes, distinct = numbered(column.to_numpy(np.int64))
        return codes, pd.Index(distinct)
    coded = Coded.of(column)
    labels = np.asarray(coded.labels)
    lacking = np.isinf(labels) if labels.dtype.kind == "f" else is_missing(labels)
    if not lacking.any():
        return coded.codes.astype(np.int32), coded.labels
    places = np.append(np.where(lacking, -1, np.cumsum(~lacking) - 1), -1).astype(np.int32)
    return places[coded.codes], coded.labels[~lacking]


def from_block(
    evaluator: Evaluator, terms: Own, outcomes: list[Term], watch: Watch | None, again: bool, unread: Unread
) -> tuple[Piece, dict[str, Any]]:
    block = unread.read()
    cells = evaluator.frame(block, terms.values())
    if grids := evaluator.rows(block):
        known = np.zeros(len(cells), bool)
        for grid in grids:
            known |= grid.on(cells).known
        for term in outcomes if not known.all() else ():
            known |= np.isfinite(evaluator.at(terms["number", term], block, cells))
        cells = cells.where(known)
    numbers, labels, variables = {}, {}, {}
    for (kind, term), own in terms.items():
        if kind == "label":
            codes, distinct = evaluator.labels(own, block, cells)
            labels[term] = codes, pd.Index(distinct, tupleize_cols=False)
            continue
        numbers[term] = evaluator.at(own, block, cells)
        for name, read in zip(term.numeric_names(), own.numeric_names(), strict=False):
            held = block.variables[read]
            if read not in ID:
                variables[name] = np.asarray(held.values if isinstance(held, Packed) else held, np.float64)
    recipe = Recipe(_block_numbers, evaluator, terms, unread, cells.shape), cells.starts, cells.lengths
    piece, note = _noted(len(cells), numbers, labels, variables, recipe if again else None)
    return piece, note | {"watched": watch and watch(evaluator, terms, block)}


def _block_numbers(
    evaluator: Evaluator,
    own: Own,
    unread: Unread,
    shape: tuple[int, int],
    starts: Keys,
    lengths: Keys,
    terms: Collection[Term],
) -> dict[Term, Floats]:
    block, cells = unread.on_demand(), Cells(shape, starts, lengths)
    return {term: evaluator.at(own["number", term], block, cells) for term in terms}


def _noted(
    rows: int,
    numbers: dict[Term, Floats],
    labels: dict[Term, tuple[Codes, pd.Index]],
    variables: dict[str, Floats],
    origin: tuple[Any, ...] | None,
) -> tuple[Piece, dict[str, Any]]:
    """With an `origin`, the piece does not keep the numbers."""
    piece: Piece = {"numbers": Numbers.held(numbers, rows)._replace(origin=origin or numbers)}
    piece |= {("label", term): codes for term, (codes, _) in labels.items()}
    gaps, sums = [("label", term) for term, (codes, _) in labels.items() if rows and codes.min() < 0], {}
    with np.errstate(all="ignore"):
        for term, values in numbers.items():
            sums[term] = values.sum(), rows
            if not np.isfinite(sums[term][0]):
                finite = np.isfinite(values)
                sums[term], lacking = (
                    (values[finite].sum(), finite.sum()),
                    np.flatnonzero(~finite).astype(np.int32),
                )
                missing = np.isnan(values[lacking])
                piece["gaps", term] = lacking[missing], lacking[~missing]
                gaps.append(("number", term))
        precisions = {name: precision(values) for name, values in variables.items()}
    distinct = {term: found for term, (_, found) in labels.items()}
    return piece, {
        "rows": rows,
        "labels": distinct,
        "gaps": gaps,
        "sums": sums,
        "precision": precisions,
    }
