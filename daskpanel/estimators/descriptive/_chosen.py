"""The rows that a description is of: the panel's own, where a condition holds."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._cells import Cells
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.units._model import with_units
from daskpanel.panel._checks import checked
from daskpanel.panel._rows import ROWS, grids, padded, rows_variable
from daskpanel.terms._evaluate import Binding, bind_terms
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Terms, parse_groups, parse_term, refuse_repeats, term_list
from daskpanel.terms._tree import ID, SHIFTS, SUMMARIES, UNIT, Term


@dataclass(frozen=True)
class Chosen:
    """`condition` holds in the chosen rows, and is missing in cells that are no rows."""

    evaluator: Evaluator
    terms: dict[str, Term]
    groups: tuple[Term, ...]
    condition: Term | None

    def cells(self, block: Block) -> Cells:
        cells = self.evaluator.frame(block, ())
        if self.condition is None:
            return cells
        flags = self.evaluator.at(self.condition, block, cells)
        return cells.where(np.isfinite(flags) & (flags != 0))

    def finite(self, term: Term, block: Block) -> Floats:
        values = self.evaluator.at(term, block, self.cells(block))
        return values if (finite := np.isfinite(values)).all() else values[finite]


def choose(
    panel: xr.Dataset, terms: Terms, where: str | None, by: str | None = None
) -> tuple[Chosen, Binding, dict[str, Any]]:
    """With the facts that a summary shows."""
    panel, labels = checked(with_units(panel)), term_list("terms", terms)
    if not labels:
        raise PanelError("terms needs at least one term")
    refuse_repeats(labels)
    known, wide = [str(name) for name in panel.data_vars], set(grids(panel))
    parsed = [parse_term(text, known) for text in labels]
    groups = () if by is None else parse_groups(by, known)
    condition = None if where is None else parse_term(where, known)
    # Only terms that may have values beyond the rows need all variables to be read.
    plain = all(
        wide.intersection(term.names)
        and not any(node.operation in (*SHIFTS, *SUMMARIES, "if_else") for node in term.walk())
        for term in parsed
    )
    if padded(panel, [name for term in parsed for name in term.names]) or not plain or condition:
        panel, rows = panel.assign({ROWS: rows_variable(panel)}), Term("name", value=ROWS)
        condition = Term("and", (rows, condition)) if condition else rows
    numbers = (*parsed, *filter(None, [condition]))
    bound = bind_terms(panel, (*numbers, *groups, ID[UNIT]), len(numbers), modelled=False)
    chosen = Chosen(bound.evaluator, dict(zip(labels, parsed, strict=True)), groups, condition)
    about: dict[str, Any] = {"where": where}
    if where is not None:
        about |= reduce_blocks("where", bound.blocks, partial(_account, chosen))
        about["rows_left_out"] = {f"{where} {reason}": n for reason, n in about["rows_left_out"].items() if n}
        if not about["rows_used"]:
            raise PanelError(f"no row meets where={where!r}")
    return chosen, bound, about


def _account(chosen: Chosen, block: Block) -> dict[str, Any]:
    assert chosen.condition is not None
    rows = block.variables[ROWS]
    flags = chosen.evaluator.at(chosen.condition, block, rows.cells.where(rows.known))
    met, failed = (int(np.count_nonzero(flags == value)) for value in (1, 0))
    return {
        "rows_used": met,
        "rows_left_out": {"is false": failed, "is not known": len(flags) - met - failed},
    }
