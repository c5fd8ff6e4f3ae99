"""A table of correlations."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.descriptive._chosen import Chosen, choose
from daskpanel.estimators.descriptive._describe import selection
from daskpanel.results._base import TableResult
from daskpanel.results._summary import Summary, Table
from daskpanel.terms._evaluate import bind_terms
from daskpanel.terms._language import Terms
from daskpanel.terms._tree import Term

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BATCH = 8192  # rows whose products stay in the cache


@public
def correlate(
    panel: xr.Dataset, terms: Terms, *, where: str | None = None, method: str = "pearson"
) -> "Correlations":
    """The correlation of each pair of terms, over the rows in which both have a value.

    There are no p-values, since a panel's rows are seldom independent. `ols` with clusters tests a relation.

    Args:
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        method: "pearson", or "spearman" for the correlation of ranks. Those are taken over the rows that have all
            the terms, and one term's values must fit in a worker's memory.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36)
        >>> dp.correlate(panel, ["ret", "lag(ret)", "lag(log(tna))"]).matrix()
    """
    one_of("method", method, ("pearson", "spearman"))
    chosen, bound, about = choose(panel, terms, where)
    labels, blocks = list(chosen.terms), bound.blocks
    if len(labels) < 2:
        raise PanelError("terms needs at least two terms to correlate")
    if method == "spearman":
        # A product with 0 is missing wherever the term is.
        tests = [
            Term("not", (Term("*", (each, Term("number", value=0.0))),)) for each in chosen.terms.values()
        ]
        complete = reduce(lambda a, b: Term("and", (a, b)), [*tests, *filter(None, [chosen.condition])])
        ranks = {label: Term("rank", (each, Term("by", (complete,)))) for label, each in chosen.terms.items()}
        bound = bind_terms(bound.panel, tuple(ranks.values()), len(ranks), modelled=False)
        chosen, blocks = replace(chosen, evaluator=bound.evaluator, terms=ranks), bound.blocks
    totals, counts = reduce_blocks("means", blocks, partial(_totals, chosen))
    step = partial(_products, chosen, totals / np.maximum(counts, 1))
    counts, sums, squares, products = reduce_blocks("correlate", blocks, step)
    with np.errstate(all="ignore"):
        spreads = squares - sums**2 / counts
        spreads[spreads <= 1e-12 * squares] = np.nan  # the term is constant in these rows
        matrix = ((products - sums * sums.T / counts) / np.sqrt(spreads) / np.sqrt(spreads.T)).clip(-1, 1)
    if not np.triu(counts, 1).any():
        raise PanelError("no row has two of the terms" + f" where {where}" * (where is not None))
    table = pd.MultiIndex.from_product([labels] * 2, names=["term", "other_term"]).to_frame(index=False)
    table = table.assign(correlation=matrix.ravel(), n_rows=counts.ravel().astype(np.int64))
    return Correlations(table, ("term", "other_term"), about | {"method": method})


def _totals(chosen: Chosen, block: Block) -> Floats:
    columns = (chosen.finite(term, block) for term in chosen.terms.values())
    return np.array([(each.sum(), len(each)) for each in columns]).T


def _products(chosen: Chosen, centres: Floats, block: Block) -> Floats:
    """For each pair, over the rows that have both: the count, the first term's sum and squares, and the products."""
    cells, found = chosen.cells(block), np.zeros((4, len(centres), len(centres)))
    columns = [chosen.evaluator.at(term, block, cells) for term in chosen.terms.values()]
    for start in range(0, len(cells), _BATCH):
        values = np.array([each[start : start + _BATCH] for each in columns]) - centres[:, None]
        if (finite := np.isfinite(values)).all():
            products = values @ values.T
            found += np.broadcast_arrays(
                values.shape[1], values.sum(axis=1)[:, None], products.diagonal()[:, None], products
            )
            continue
        values, present = np.where(finite, values, 0), finite.astype(float)
        found += [present @ present.T, values @ present.T, values**2 @ present.T, values @ values.T]
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Correlations(TableResult):
    """Correlations, with a row for each ordered pair of terms."""

    def matrix(self) -> pd.DataFrame:
        """The correlations as a square table."""
        labels = self._table["term"].unique().tolist()
        return pd.DataFrame(
            self._table["correlation"].to_numpy().reshape(len(labels), -1), labels, labels, copy=True
        )

    def _grid(self) -> pd.DataFrame:
        matrix = self.matrix()
        return matrix.where(np.tri(len(matrix), dtype=bool))

    def summary(self) -> Summary:
        """The lower triangle, and the numbers of rows behind it."""
        grid, counts = self._grid().round(4), self._table.query("term != other_term")["n_rows"]
        numbers = [f"({i + 1})" for i in range(len(grid))]
        shown: Any = grid.set_axis(numbers, axis=1).reset_index(drop=True)
        shown.insert(
            0, "term", [f"{number} {label}" for number, label in zip(numbers, grid.index, strict=True)]
        )
        span = " to ".join(f"{count:,}" for count in sorted({counts.min(), counts.max()}))
        facts = selection(self._about) | {"Pairs": f"{span} rows each"}
        return Summary(f"{self._about['method'].capitalize()} correlations", facts, [Table(shown)])

    def plot(self) -> "Figure":
        """Plot the lower triangle as shaded squares."""
        from daskpanel.estimators.descriptive._plots import plot_matrix

        return plot_matrix(self._grid())
