"""Tying terms to a panel."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing, warn
from daskpanel._public import public
from daskpanel.engine._arrays import lazy_blocks
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._cells import Cells
from daskpanel.engine._chunks import Chunks
from daskpanel.engine._grids import contents, first_values, lazy_grid
from daskpanel.engine._packed import Packed
from daskpanel.engine._quantiles import exact_quantiles
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.panel._rows import MADE, ROWS, any_ragged, rows_variable, warn_if_padded
from daskpanel.panel._units import random_keys
from daskpanel.terms._across import over_groups
from daskpanel.terms._evaluator import Evaluator, Limits, Values, evaluate_columns
from daskpanel.terms._language import Condition, Term, parse_term
from daskpanel.terms._tree import OVER_GROUPS, OVER_TIME, SUMMARIES, TIME, UNIT, needs_other_rows


@dataclass(frozen=True)
class Binding:
    """Terms tied to a panel. `panel` has been checked, and holds only the variables that they need."""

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
    known = [str(name) for name in panel.data_vars if not str(name).startswith(MADE)]
    terms = tuple(parse_term(text, known) for text in (*texts, *labels))
    return bind_terms(
        panel, terms, len(texts), None if where is None else Condition(where, parse_term(where, known))
    )


def bind_terms(
    panel: xr.Dataset,
    terms: tuple[Term, ...],
    numbers: int,
    where: Condition | None = None,
    limits: Limits | None = None,
    modelled: bool = True,
) -> Binding:
    """`bind` for parsed terms, of which the first `numbers` must be numbers, and are `modelled` as quantities.

    `limits` are those of an earlier fit.
    """
    every = (*terms, where.term) if where else terms
    nodes = list(dict.fromkeys(node for term in every for node in term.walk()))
    names = list(dict.fromkeys(name for term in every for name in term.names))
    # A binding's panel can be bound again, and then brings along what was made for it.
    earlier = [name for name in (ROWS, *map(_made_name, nodes)) if name in panel.data_vars]
    whole, panel = panel, _only(panel, [*names, *earlier])
    ids = {name: panel[name[1:]].variable.to_base_variable() for name in (UNIT, TIME)}
    for i, term in enumerate(every):
        for name in term.numeric_names(numbers <= i < len(terms)):
            if name != TIME:  # as a number, it counts periods
                _require_numbers(panel["unit" if name == UNIT else name])
    _warn_of_padding(whole, terms[:numbers], nodes)
    _warn_of_codes(panel, terms[:numbers] if modelled else ())
    variables = {str(name): each.variable for name, each in panel.data_vars.items()} | ids
    dimensions = {name: tuple(map(str, each.dims)) for name, each in variables.items()}
    evaluator = Evaluator(
        panel.sizes["time"], dimensions, dict(limits or {}), where, freq=panel["time"].attrs["freq"]
    )
    binder = _Binder(whole, variables, evaluator, random_keys(panel["unit"].to_numpy()))
    for node in nodes:
        binder.prepare(node)
    made = {name: each for name, each in variables.items() if name.startswith(MADE)}
    return Binding(panel.assign(made) if made else panel, terms, evaluator, binder.blocks(every))


def _warn_of_padding(panel: xr.Dataset, numbers: Sequence[Term], nodes: Sequence[Term]) -> None:
    """A variable that is filled in does no harm where it stays in its row, and another term sets the rows."""
    plain = [name for term in numbers if not needs_other_rows(term) for name in term.names]
    moved = [name for node in nodes if needs_other_rows(node) for name in node.names]
    warn_if_padded(panel, moved if any_ragged(panel, plain) else [*moved, *plain])


def _warn_of_codes(panel: xr.Dataset, terms: Sequence[Term]) -> None:
    for name in (term.origin for term in terms if term.origin in panel.data_vars):
        if panel.variables[name].attrs.get("categorical") and panel.variables[name].dtype.kind == "f":
            warn(
                f"{name!r} was a Categorical, but its codes enter as one quantity, with one slope. For a dummy of "
                f"each code write 'i({name})', and for the quantity '1 * {name}', which in a formula goes in I()"
            )


def _only(panel: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    coordinates = {dimension: panel[dimension] for dimension in DIMENSIONS}
    return checked(xr.Dataset({name: panel.variables[name] for name in names}, coordinates))


def _made_name(node: Term) -> str:
    return (
        f"{MADE}{hashlib.sha256(repr(node).encode()).hexdigest()[:24]}"
        if node.operation in OVER_GROUPS
        else MADE
    )


@dataclass(frozen=True)
class _Binder:
    """Adds to the `variables` and the `evaluator` whatever a block cannot find out alone."""

    panel: xr.Dataset
    variables: dict[str, xr.Variable]
    evaluator: Evaluator
    keys: NDArray[np.int64]

    def blocks(self, terms: Sequence[Term]) -> Blocks:
        nodes, evaluator = [node for term in terms for node in term.walk()], self.evaluator
        names = [name for term in terms for name in term.reads]
        names += [evaluator.made[node] for node in nodes if node in evaluator.made]
        names += [ROWS] * any(map(evaluator.needs_rows, nodes))
        chosen = {name: self.variables[name] for name in names}
        return Blocks(
            {name: each for name, each in chosen.items() if "unit" in each.dims},
            self.keys,
            {name: each for name, each in chosen.items() if "unit" not in each.dims},
            0 if any(each.ndim == 2 for each in chosen.values()) else evaluator.periods,
        )

    def _add(self, name: str, make: Callable[[], xr.Variable]) -> None:
        if name not in self.variables:
            self.variables[name] = make()
        self.evaluator.dimensions[name] = tuple(map(str, self.variables[name].dims))

    def prepare(self, node: Term) -> None:
        """Its operands have been prepared."""
        evaluator, over = self.evaluator, node.operation in OVER_GROUPS
        inputs = Term("by", node.operands) if over else node
        if evaluator.needs_rows(inputs):
            self._add(ROWS, lambda: rows_variable(self.panel))
        if node.operation in ("==", "!=") and "text" in (each.operation for each in node.operands):
            self._check_label(node)
        if not over or node in evaluator.limits:
            return
        stored = any(self.variables[name].chunks for name in node.reads)
        find = partial(over_groups, evaluator, blocks := self.blocks([inputs]), node, stored)
        if node.option("by"):
            self._add(name := _made_name(node), find)
            evaluator.made[node] = name
        elif node.operation in ("winsorize", "median") and not node.option("among"):
            share = 0.5 if node.value is None else float(node.value)
            low, high = exact_quantiles(
                blocks, partial(evaluator.pooled, node.operands[0]), [share, 1 - share]
            )
            evaluator.limits[node] = (low, high)
        else:
            evaluator.limits[node] = (float(find().data),) * 2

    def _check_label(self, node: Term) -> None:
        """A misspelt label would select nothing, or everything, in silence."""
        side, text = sorted(node.operands, key=lambda each: each.operation == "text")
        step = partial(_matches, self.evaluator, Term("==", (side, text)))
        if not reduce_blocks("labels", self.blocks([node]), step):
            sample = first_values(self.variables[side.origin], 100) if side.origin else np.empty(0)
            examples = listing(map(repr, pd.Series(sample).dropna().astype(str).unique().tolist()))
            warn(f"{side} is never {text}" + f"; it holds {examples}" * bool(examples))


def _matches(evaluator: Evaluator, term: Term, block: Block) -> int:
    return int(np.count_nonzero(evaluator.pooled(term, block) == 1))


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
    historical = term.reads != term.names or any(
        node.operation in (*OVER_TIME, *OVER_GROUPS) and node not in evaluator.limits for node in term.walk()
    )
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
    """A term's values as the estimators see them: lazy, over units and periods, and NaN where unusable.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36)
        >>> dp.evaluate(panel, "lag(log(tna))").isel(unit=0, time=slice(4)).to_pandas()
    """
    panel = require_dataset(panel)
    parsed = parse_term(term, [str(name) for name in panel.data_vars])
    bound = bind_terms(panel, (parsed,), 1, modelled=False)
    made = contents(bound.panel[name]) if (name := bound.evaluator.made.get(parsed)) else None
    if isinstance(made, Chunks):
        values = lazy_grid("evaluate", made)
    else:
        step = partial(_finite_values, bound.evaluator, parsed)
        values = lazy_blocks("evaluate", bound.blocks, step, bound.evaluator.periods)
    return xr.DataArray(values, {name: bound.panel[name] for name in DIMENSIONS}, DIMENSIONS, term)


def _finite_values(evaluator: Evaluator, term: Term, block: Block) -> Packed:
    cells = evaluator.frame(block, [term])
    values = evaluator.at(term, block, cells)
    return Packed(
        cells, np.where(infinite, np.nan, values) if (infinite := np.isinf(values)).any() else values
    )


def time_series(panel: xr.Dataset, texts: Sequence[str]) -> list[Values | None]:
    """Each term by period, or None if it varies over units."""
    panel = require_dataset(panel, needs=("time",))
    known = [str(name) for name in panel.data_vars]
    terms = {text: parse_term(text, known) for text in texts}
    alone = panel.drop_dims("unit", errors="ignore").assign_coords(unit=[0])
    found: dict[str, Values] = {}
    for text, term in terms.items():
        own = UNIT in term.reads or any("unit" in panel[name].dims for name in term.names)
        if own and not any(node.operation in SUMMARIES for node in term.walk()):
            continue
        bound = bind_terms(panel if own else alone, (term,), 1)
        if "unit" not in bound.evaluator.spans(term):
            found[text] = reduce_blocks("series", bound.blocks, partial(_by_period, bound.evaluator, term))[0]
    return [found.get(text) for text in texts]


def _by_period(evaluator: Evaluator, term: Term, block: Block) -> list[Values]:
    return [evaluator.at(term, block, Cells.full(1, evaluator.periods))]
