"""A panel's rows as a long frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._public import public
from daskpanel.engine._arrays import lazy_frame
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._cells import Cells
from daskpanel.engine._packed import Packed
from daskpanel.estimators.units._model import with_units
from daskpanel.panel._checks import checked
from daskpanel.panel._missing import TEXT_KINDS
from daskpanel.panel._rows import observed, row_sources, warn_if_padded
from daskpanel.terms._evaluate import bind_terms
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Condition, Terms, parse_term, refuse_repeats, term_list
from daskpanel.terms._tree import ID, TIME, UNIT, Term


@public
def to_frame(
    panel: xr.Dataset, terms: Terms | None = None, *, where: str | None = None, lazy: bool = False
) -> Any:
    """The observed rows in order of unit and time, as a pandas frame whose first columns are `unit` and `time`.

    Args:
        terms: The other columns. By default they are all the variables.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        lazy: Give a Dask frame, which need not fit in memory.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36)
        >>> dp.to_frame(panel, ["ret", "lag(log(tna))"], where="ret > 8").head(3)
    """
    has_units = "unit" in panel.dims
    panel = checked(with_units(panel))
    known = [str(name) for name in panel.data_vars]
    labels = [name for name in known if name != "unit"] if terms is None else term_list("terms", terms)
    columns = {"unit": ID[UNIT], "time": ID[TIME]} if has_units else {"time": ID[TIME]}
    refuse_repeats([*columns, *labels])
    columns |= {label: parse_term(label, known) for label in labels}
    warn_if_padded(panel)
    sources = list(row_sources(panel))
    every = (*columns.values(), *(Term("name", value=name) for name in sources))
    condition = None if where is None else Condition(where, parse_term(where, known))
    bound = bind_terms(panel, every, 0, condition)
    rows = _Rows(bound.evaluator, columns, sources)
    if lazy:
        return lazy_frame("to-frame", bound.blocks, rows.frame, rows.empty(bound.panel))
    return pd.concat(reduce_blocks("to-frame", bound.blocks, rows.listed), ignore_index=True)


@dataclass(frozen=True)
class _Rows:
    evaluator: Evaluator
    columns: Mapping[str, Term]
    sources: Sequence[str]

    def listed(self, block: Block) -> list[pd.DataFrame]:
        return [self.frame(block)]

    def frame(self, block: Block) -> pd.DataFrame:
        cells = Cells.full(len(block.keys), self.evaluator.periods)
        cells = observed([block.variables[name] for name in self.sources]) if self.sources else cells
        if self.evaluator.where:
            flags = self.evaluator.at(self.evaluator.where.term, block, cells)
            cells = cells.where(np.isfinite(flags) & (flags != 0))
        columns = {label: self._column(term, block, cells) for label, term in self.columns.items()}
        return pd.DataFrame(columns, copy=False)

    def _column(self, term: Term, block: Block, cells: Cells) -> Any:
        kind = self.evaluator.kind(term, block)
        if term.operation == "name" and kind not in TEXT_KINDS:
            variable = block.variables[str(term.value)]
            if isinstance(variable, Packed):
                return variable.at(cells, np.empty(len(cells), variable.dtype))
            spans = self.evaluator.spans(term)
            return (
                variable[cells.time]
                if "time" in spans
                else variable.repeat(cells.by_unit if spans else len(cells))
            )
        if kind in "biuf":
            values = self.evaluator.at(term, block, cells)
            return np.where(np.isfinite(values), values, np.nan)
        codes, labels = self.evaluator.labels(term, block, cells)
        return pd.Series(labels, dtype=_type(labels.dtype)).array.take(codes, allow_fill=True)

    def empty(self, panel: xr.Dataset) -> pd.DataFrame:
        """The columns with their types."""
        found = {}
        for label, term in self.columns.items():
            own = (
                np.dtype(float)
                if term.origin is None
                else panel[{UNIT: "unit", TIME: "time"}.get(term.origin, term.origin)].dtype
            )
            found[label] = pd.Series(dtype=float if term.operands and own.kind in "biuf" else _type(own))
        return pd.DataFrame(found)


def _type(dtype: np.dtype[Any]) -> Any:
    """That of pandas for text, which is the same in every block."""
    return pd.Series(["text"]).dtype if dtype.kind in TEXT_KINDS else dtype
