"""A model's usable rows in long form. They stay where the work runs, in pieces of whole units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel.engine._blocks import Block
from daskpanel.engine._held import Held, compute
from daskpanel.engine._run import merge, task
from daskpanel.engine._tokens import token
from daskpanel.estimators._linear import Floats
from daskpanel.terms._evaluate import bind
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term
from daskpanel.terms._sample import Sample

# Only the panel's shape decides the cuts, so that sums over pieces round alike on any cluster.
PIECE_CELLS = 1 << 19
_ARRAYS = ("unit", "time", "keys", "numbers")


@dataclass(frozen=True)
class Rows:
    """Some rows. `unit` and `time` are positions in the panel, and `keys` each row's key to the random streams:
    its unit's key times the number of periods, plus its period. `counts` are whatever was tallied on the way."""

    unit: NDArray[np.int32]
    time: NDArray[np.int32]
    keys: NDArray[np.int64]
    numbers: Floats
    categories: pd.DataFrame
    counts: Mapping[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.unit)

    def __sizeof__(self) -> int:
        return sum(getattr(self, name).nbytes for name in _ARRAYS) + 8 * self.categories.size

    def __getitem__(self, chosen: Any) -> "Rows":
        arrays = {name: getattr(self, name)[chosen] for name in _ARRAYS}
        return replace(self, **arrays, categories=self.categories.iloc[chosen].reset_index(drop=True))

    def without(self, dropped: NDArray[np.bool_], reason: str) -> "Rows":
        counts = {**self.counts, "left_out": self.counts["left_out"] | {reason: int(dropped.sum())}}
        return replace(self[~dropped] if dropped.any() else self, counts=counts)

    def where(self, name: str, values: Any) -> "Rows":
        return self[np.isin(getattr(self, name), values)]


def joined(*parts: Rows) -> Rows:
    unit, time, keys, numbers = (np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS)
    return Rows(unit, time, keys, numbers, stacked([part.categories for part in parts]))


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    columns = {name: np.concatenate([frame[name].to_numpy() for frame in frames]) for name in frames[0]}
    return pd.DataFrame(columns, index=range(sum(map(len, frames))))


@dataclass(frozen=True)
class LongRows:
    """All the rows, by unit and then period. `unit` and `time` are positions in `coordinates`."""

    pieces: Held[Rows]
    coordinates: xr.Dataset
    evaluator: Evaluator
    terms: dict[str, Term]

    @cached_property
    def facts(self) -> dict[str, Any]:
        """The pieces' `counts`, their rows `by_period`, and their `categories`; and by used unit, its rows."""
        return merge(*self.pieces.facts)

    def __len__(self) -> int:
        return int(self.facts["by_period"].sum())

    @property
    def observed(self) -> NDArray[np.int64]:
        """The periods that have rows."""
        return np.flatnonzero(self.facts["by_period"])

    @cached_property
    def units(self) -> pd.DataFrame:
        """The `unit`, `key` and number of `rows` of each unit that has any."""
        return pd.concat(self.facts["units"], ignore_index=True)

    @property
    def left_out(self) -> dict[str, int]:
        return {reason: count for reason, count in self.facts["left_out"].items() if count}

    @property
    def periods(self) -> int:
        return self.coordinates.sizes["time"]

    @property
    def freq(self) -> str:
        return self.coordinates["time"].attrs["freq"]

    def where(self, name: str, values: Any) -> Rows:
        """Fetch the rows whose `unit`, `time` or `keys` is among these."""
        return joined(*self.pieces.map("select", partial(Rows.where, name=name, values=values)))

    def by_periods(self, name: str, function: Callable[[Rows], Any], periods: Sequence[int]) -> list[Any]:
        """`function` of the rows of each of several runs of these periods."""
        counts = self.facts["by_period"][periods]
        runs = (counts.cumsum() - counts) // max(PIECE_CELLS // 8, counts.sum() // 16)

        def make() -> list[Any]:
            chosen = (
                partial(Rows.where, name="time", values=np.array(periods)[runs == run])
                for run in np.unique(runs)
            )
            return [
                task(name, function, task(name, joined, *self.pieces.tasks(name, each))) for each in chosen
            ]

        return compute(name, make, (self.pieces, function, list(periods)))

    def by_columns(self, name: str, matrix: Callable[[Rows], Floats], count: int, function: Any) -> list[Any]:
        """`function` of each of the first columns of a matrix that has a row for each of these rows."""

        def make() -> list[Any]:
            parts = self.pieces.tasks(name, matrix)
            columns = ([task(name, partial(_column, j), part) for part in parts] for j in range(count))
            return [task(name, partial(_of_whole, function), *column) for column in columns]

        return compute(name, make)

    def on_grid(
        self, keys: NDArray[np.int64], values: NDArray[Any], name: str, fill: Any = np.nan
    ) -> xr.DataArray:
        """The values of the rows with these keys, over units and periods."""
        grid = np.full((self.coordinates.sizes["unit"], self.periods), fill, values.dtype)
        units = self.units["unit"].to_numpy()[pd.Index(self.units["key"]).get_indexer(keys // self.periods)]
        grid[units, keys % self.periods] = values
        return xr.DataArray(
            grid, {name: self.coordinates[name] for name in ("unit", "time")}, ("unit", "time"), name
        )


def gather_rows(
    panel: xr.Dataset,
    numbers: Sequence[str],
    categories: Sequence[str] = (),
    where: str | None = None,
    screen: Callable[[Rows], Rows] | None = None,
) -> LongRows:
    """The rows where all terms are present, less any that `screen` drops. The first term must vary over both
    units and periods."""
    bound = bind(panel, numbers, categories, where=where)
    if bound.evaluator.spans(bound.terms[0]) != {"unit", "time"}:
        raise PanelError(f"{numbers[0]!r} must vary over both units and periods")
    labels, sizes = (*numbers, *categories), bound.panel.sizes
    blocks = bound.blocks.cut_at(range(0, sizes["unit"], max(PIECE_CELLS // sizes["time"], 1)))
    step = partial(_block_rows, bound.evaluator, labels, bound.terms, len(numbers), screen)
    rows = LongRows(
        Held("gather", partial(blocks.tasks, "gather", step), partial(_facts, sizes["time"])),
        bound.panel.coords.to_dataset(),
        bound.evaluator,
        dict(zip(labels, bound.terms, strict=True)),
    )
    if len(rows) == 0:
        reasons = "; ".join(f"{count:,} where {reason}" for reason, count in rows.left_out.items())
        raise PanelError(f"the model has no usable rows: {reasons or 'all values are missing'}")
    return rows


def _block_rows(
    evaluator: Evaluator,
    labels: Sequence[str],
    terms: Sequence[Term],
    numbers: int,
    screen: Callable[[Rows], Rows] | None,
    block: Block,
) -> Rows:
    named = list(zip(labels, terms, strict=True))
    sample = Sample(evaluator, block, dict(named[:numbers]), dict(named[numbers:]))
    cells, categories = sample.cells, {}
    for label, term in named[numbers:]:
        codes, values = evaluator.labels(term, block, cells)
        categories[label] = values[codes]
    rows = Rows(
        (block.start + cells.unit).astype(np.int32),
        cells.time.astype(np.int32),
        block.keys[cells.unit] * evaluator.periods + cells.time,
        np.column_stack([sample.column(label) for label in labels[:numbers]]),
        pd.DataFrame(categories, index=range(len(cells.unit))),
        {"left_out": dict(sample.left_out)},
    )
    return screen(rows) if screen else rows


def _facts(periods: int, rows: Rows) -> dict[str, Any]:
    units, first, counts = np.unique(rows.unit, return_index=True, return_counts=True)
    distinct = rows.categories.drop_duplicates() if rows.categories.shape[1] else rows.categories[:1]
    labels = pd.util.hash_pandas_object(rows.categories).to_numpy() if rows.categories.shape[1] else None
    return {
        **rows.counts,
        "by_period": np.bincount(rows.time, minlength=periods),
        "units": [pd.DataFrame({"unit": units, "key": rows.keys[first] // periods, "rows": counts})],
        "categories": [distinct],
        "digests": [token((rows.keys, rows.numbers, labels))],
    }


def _column(position: int, matrix: Floats) -> Floats:
    return matrix[:, position].copy()


def _of_whole(function: Callable[[Floats], Any], *parts: Floats) -> Any:
    return function(np.concatenate(parts))
