"""Residuals, and their correlation within units and within periods.

Both read the panel block by block, and take the fit's effects from each row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel.engine._arrays import lazy_blocks
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._cells import Cells
from daskpanel.engine._packed import Packed
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._reading import Own
from daskpanel.estimators.feols._design import factor_of
from daskpanel.estimators.feols._fit import Fit, chosen
from daskpanel.estimators.feols._prediction import Combination
from daskpanel.terms._evaluate import Binding
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term


@dataclass(frozen=True)
class _Net:
    """Combinations of a fit's columns, net of its effects. The last has all its variables, as the residual does."""

    evaluator: Evaluator
    terms: Own
    conditions: list[Term]  # a row is used only where these are known and not zero
    combinations: list[Combination]

    @classmethod
    def of(cls, fit: Fit, variables: Sequence[Floats]) -> tuple["_Net", Binding]:
        model = fit.model
        numbers, labels = (
            list(dict.fromkeys(factor_of(tuple(each)))) for each in model.variables([model.formula], {}, ())
        )
        bound, terms = fit.source.bound(numbers, labels)
        conditions = [each.term for each in (model.weights, model.where) if each]
        return cls(
            bound.evaluator, terms, conditions, [Combination.net(fit, each) for each in variables]
        ), bound

    def __call__(self, block: Block) -> Packed:
        """By (row that is used, combination)."""
        cells, labels = self.evaluator.frame(block, self.terms.values()), {}
        piece: dict[Any, Any] = {"rows": len(cells)}
        for (kind, term), own in self.terms.items():
            if kind == "number":
                piece[kind, term] = self.evaluator.at(own, block, cells)
            else:
                piece[kind, term], labels[term] = self.evaluator.labels(own, block, cells)
        places = self.combinations[-1].places({term: pd.Index(own) for term, own in labels.items()})
        values = np.column_stack([each.at(places, piece) for each in self.combinations])
        used = np.isfinite(values[:, -1])
        for term in self.conditions:
            used &= np.isfinite(piece["number", term]) & (piece["number", term] != 0)
        return Packed(cells.where(used), values[used])

    def last(self, block: Block) -> Packed:
        values = self(block)
        return Packed(values.cells, values.values[:, -1].copy())


def residuals(fit: Fit) -> xr.DataArray:
    net, bound = _Net.of(fit, [fit.regression.equation.residual])
    values = lazy_blocks("residuals", bound.blocks, net.last, bound.panel.sizes["time"])
    return xr.DataArray(
        values, {name: bound.panel[name] for name in ("unit", "time")}, ("unit", "time"), "residual"
    )


def correlations(fit: Fit, lags: int) -> pd.DataFrame:
    regressors = fit.design.regressors
    net, bound = _Net.of(fit, [*chosen(fit.columns, regressors).T, fit.regression.equation.residual])
    found = reduce_blocks("correlations", bound.blocks, partial(_step, net, lags))
    sums, earlier = found["sums"], found["edges"][0][1].between(0, 0)
    for head, tail in found["edges"]:  # the pairs of units that lie in different blocks
        joined = Packed.stacked([earlier, head])
        sums[1] += _across_units(joined, lags) - _across_units(earlier, lags) - _across_units(head, lags)
        earlier = _last_units(Packed.stacked([earlier, tail]), lags)
    count, a, b, aa, bb, ab = np.moveaxis(sums, 2, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = (count * ab - a * b) / np.sqrt((count * aa - a**2) * (count * bb - b**2))
    names = [*regressors, "residual"]
    index = pd.MultiIndex.from_product(
        [["unit", "time"], range(1, lags + 1), names], names=["within", "lag", "term"]
    )
    table = pd.DataFrame(
        {"correlation": values.ravel(), "pairs": count.ravel().round().astype(int)}, index
    ).reset_index()
    return table[table["term"] != "intercept"].reset_index(drop=True)


def _step(net: _Net, lags: int, block: Block) -> dict[str, Any]:
    values = net(block)
    cells, head = values.cells, values.between(0, min(lags, values.shape[0]))
    later = (cells & cells.moved(lag) for lag in range(1, lags + 1))
    within = [_pair_sums(values.at(each), values.at(each.moved(-lag))) for lag, each in enumerate(later, 1)]
    edges = [replace(each, values=each.values.copy()) for each in (head, _last_units(values, lags))]
    return {"sums": np.array([within, _across_units(values, lags)]), "edges": [edges]}


def _last_units(values: Packed, count: int) -> Packed:
    return values.between(max(values.shape[0] - count, 0), values.shape[0])


def _across_units(values: Packed, lags: int) -> Floats:
    """`_pair_sums` by lag, of the rows in one period whose units lie that far apart."""
    cells, sums = values.cells, []
    for lag in range(1, lags + 1):
        shifted = replace(
            values, cells=Cells(cells.shape, cells.starts + lag * cells.shape[1], cells.lengths)
        )
        shared = cells & shifted.cells
        sums.append(_pair_sums(values.at(shared), shifted.at(shared)))
    return np.array(sums)


def _pair_sums(a: Floats, b: Floats) -> Floats:
    """By (statistic, column): the count, the sums, the squares and the product of (pair, column) values."""
    ones = np.ones(len(a))
    products = (np.einsum("nc,nc->c", *pair) for pair in ((a, a), (b, b), (a, b)))
    return np.array([np.full(a.shape[1], len(a)), ones @ a, ones @ b, *products])
