"""Discrete covariates: their cells, and the Aitchison-Aitken kernel between cells.

With smoothing s, a covariate with c levels weighs a row s if it matches the query, and (1 - s)/(c - 1) if
not. So s = 1 fits each cell apart, and s = 1/c ignores the covariate.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing
from daskpanel._public._limits import MOST_DISCRETE_CELLS
from daskpanel.estimators._linear import Floats

Codes = NDArray[np.int32]


@dataclass(frozen=True)
class Cells:
    """`levels` are each covariate's sorted values, and `codes[cell]` a cell's positions among them."""

    levels: dict[str, pd.Index]
    codes: Codes

    @classmethod
    def of(cls, categories: pd.DataFrame) -> "Cells":
        """The cells that occur."""
        levels = {name: pd.Index(pd.factorize(categories[name], sort=True)[1]) for name in categories}
        codes, _ = _distinct(cls(levels, np.empty((0, 0), np.int32)).encode(categories))
        if len(codes) > MOST_DISCRETE_CELLS:
            raise PanelError(f"discrete= gives {len(codes):,} cells; a continuous variable belongs in x")
        return cls(levels, codes)

    def numbers(self, categories: pd.DataFrame) -> Codes:
        """Each row's cell, which must be one that occurs."""
        return _distinct(np.concatenate([self.codes, self.encode(categories)]))[1][len(self.codes) :]

    def encode(self, categories: pd.DataFrame) -> Codes:
        codes = np.empty((len(categories), len(self.levels)), np.int32)
        for j, (name, levels) in enumerate(self.levels.items()):
            values = (
                categories[name].astype(float)
                if categories[name].dtype == bool and levels.dtype != bool
                else categories[name]
            )
            codes[:, j] = levels.get_indexer(values)
            if (codes[:, j] < 0).any():
                unknown = values[codes[:, j] < 0].tolist()[0]
                raise PanelError(
                    f"{name!r} is never {unknown!r} in the fitted rows; it is {listing(map(repr, levels))}"
                )
        return codes

    def table(self, cells: NDArray[np.integer]) -> pd.DataFrame:
        """The covariates' values in these cells."""
        columns = {name: levels[self.codes[cells, j]] for j, (name, levels) in enumerate(self.levels.items())}
        return pd.DataFrame(columns, index=range(len(cells)))

    @property
    def least_smoothing(self) -> float:
        """Below this, some covariate would weigh a mismatch above a match. It is 1 if none varies."""
        return 1 / min((len(levels) for levels in self.levels.values() if len(levels) > 1), default=1)

    def classes(self, queries: Codes, smoothings: Floats) -> tuple[Codes, Codes, Floats]:
        """Sort the cells into classes that the kernel weighs alike, as seen from each query.

        Returns each query's row in the table of classes; that (row, cell) table; and each class's weight,
        relative to a full match, under each smoothing.
        """
        distinct, rows = _distinct(queries)
        sizes = np.array([len(levels) for levels in self.levels.values()], np.int64)
        kinds = np.unique(sizes[sizes > 1])
        mismatched = distinct[:, None, :] != self.codes[None, :, :]
        counts = (mismatched[..., None] & (sizes[:, None] == kinds)).sum(axis=2)
        patterns, classes = _distinct(counts.reshape(len(distinct) * len(self.codes), len(kinds)))
        ratios = (1 - smoothings) / smoothings / (kinds[:, None] - 1)
        return rows, classes.reshape(len(distinct), -1), (ratios[None] ** patterns[:, :, None]).prod(axis=1)


def _distinct(rows: NDArray[np.integer]) -> tuple[Codes, Codes]:
    """The distinct rows in order, and each row's position among them."""
    labels = np.zeros(len(rows), np.int64)
    for column in rows.T:
        labels = pd.factorize(labels * (int(column.max(initial=0)) + 1) + column, sort=True)[0]
    distinct = np.zeros((labels.max(initial=-1) + 1, rows.shape[1]), np.int32)
    distinct[labels] = rows
    return distinct, labels.astype(np.int32)
