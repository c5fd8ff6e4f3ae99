"""A model's usable rows in long form, for methods in which every row may meet every other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.terms._evaluate import bind
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term
from daskpanel.terms._sample import Sample


@dataclass(frozen=True)
class LongRows:
    """Rows by unit and then period. `unit` and `time` are positions in `coordinates`."""

    coordinates: xr.Dataset
    unit: NDArray[np.int64]
    time: NDArray[np.int64]
    unit_keys: NDArray[np.int64]
    numbers: NDArray[np.float64]
    categories: pd.DataFrame
    left_out: dict[str, int]
    evaluator: Evaluator
    terms: dict[str, Term]

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def row_keys(self) -> NDArray[np.int64]:
        """Each row's key to the random streams."""
        return self.unit_keys * self.coordinates.sizes["time"] + self.time

    @property
    def freq(self) -> str:
        return self.coordinates["time"].attrs["freq"]

    def without(self, dropped: NDArray[np.bool_], reason: str) -> "LongRows":
        if not dropped.any():
            return self
        kept = {name: getattr(self, name)[~dropped] for name in ("unit", "time", "unit_keys", "numbers")}
        left_out = self.left_out | {reason: int(dropped.sum())}
        return replace(
            self, **kept, categories=self.categories[~dropped].reset_index(drop=True), left_out=left_out
        )._checked()

    def on_grid(self, values: NDArray[Any], name: str, fill: float = np.nan) -> xr.DataArray:
        """One value per row, over units and periods."""
        grid = np.full((self.coordinates.sizes["unit"], self.coordinates.sizes["time"]), fill, values.dtype)
        grid[self.unit, self.time] = values
        return xr.DataArray(
            grid, {name: self.coordinates[name] for name in ("unit", "time")}, ("unit", "time"), name
        )

    def _checked(self) -> "LongRows":
        if len(self) == 0:
            reasons = "; ".join(f"{count:,} where {reason}" for reason, count in self.left_out.items())
            raise PanelError(f"the model has no usable rows: {reasons or 'all values are missing'}")
        return self


def gather_rows(
    panel: xr.Dataset, numbers: Sequence[str], categories: Sequence[str] = (), where: str | None = None
) -> LongRows:
    """The rows where all terms are present. The first term must vary over both units and periods."""
    bound = bind(panel, numbers, categories, where=where)
    if bound.evaluator.spans(bound.terms[0]) != {"unit", "time"}:
        raise PanelError(f"{numbers[0]!r} must vary over both units and periods")
    labels = (*numbers, *categories)
    found = reduce_blocks(
        "gather", bound.blocks, partial(_block_rows, bound.evaluator, labels, bound.terms, len(numbers))
    )
    unit, time, keys, *columns = (np.concatenate(parts) for parts in zip(*found["columns"], strict=True))
    return LongRows(
        bound.panel.coords.to_dataset(),
        unit,
        time,
        keys,
        np.column_stack(columns[: len(numbers)]),
        pd.DataFrame(dict(zip(categories, columns[len(numbers) :], strict=True)), index=range(len(unit))),
        {reason: count for reason, count in found["left_out"].items() if count},
        bound.evaluator,
        dict(zip(labels, bound.terms, strict=True)),
    )._checked()


def _block_rows(
    evaluator: Evaluator, labels: Sequence[str], terms: Sequence[Term], numbers: int, block: Block
) -> dict[str, Any]:
    named = list(zip(labels, terms, strict=True))
    sample = Sample(evaluator, block, dict(named[:numbers]), dict(named[numbers:]))
    cells, columns = sample.cells, [sample.column(label) for label in labels[:numbers]]
    for term in terms[numbers:]:
        codes, values = evaluator.labels(term, block, cells)
        columns.append(values[codes])
    found = (block.start + cells.unit, cells.time, block.keys[cells.unit], *columns)
    return {"columns": [found], "left_out": sample.left_out}
