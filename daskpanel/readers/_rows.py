"""Long-form rows on their way into a panel, kept on disk once they outgrow memory."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel.engine._numbering import numbered


@dataclass(frozen=True)
class Coded:
    """A column as positions in `labels`; -1 is missing."""

    codes: NDArray[np.integer[Any]]
    labels: pd.Index

    @classmethod
    def of(cls, values: Any) -> "Coded":
        kind = getattr(values, "dtype", None)
        if isinstance(kind, np.dtype) and kind.kind in "iu" and kind != np.uint64:
            found, distinct = numbered(np.asarray(values, np.int64))
            return cls(found, pd.Index(distinct.astype(kind)))
        codes, labels = pd.factorize(values)
        labels = pd.Index(labels, tupleize_cols=False)
        if isinstance(labels, pd.CategoricalIndex):
            labels = labels.categories[labels.codes]
        return cls(codes, labels)


@dataclass(frozen=True)
class Batch:
    """Some rows. A column is numbers, coded text or dates, or None while it has shown no value."""

    unit: Coded | None
    time: Coded
    columns: dict[str, NDArray[np.float64] | Coded | None]
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Rows:
    """A batch with codes that hold across batches. Columns without a value are left out."""

    unit: NDArray[np.int32]
    time: NDArray[np.int32]
    columns: dict[str, NDArray[Any]]

    def take(self, chosen: Any) -> "Rows":
        return Rows(
            self.unit[chosen], self.time[chosen], {name: v[chosen] for name, v in self.columns.items()}
        )

    @property
    def nbytes(self) -> int:
        return self.unit.nbytes + self.time.nbytes + sum(values.nbytes for values in self.columns.values())


class Vocabulary:
    """The labels that a column has shown so far."""

    def __init__(self) -> None:
        self._labels: Any = None

    def __len__(self) -> int:
        return 0 if self._labels is None else len(self._labels)

    @property
    def labels(self) -> Any:
        return self._labels.astype(object) if _in_arrow(self._labels) else self._labels

    def encode(self, column: Coded) -> NDArray[np.int32]:
        labels = column.labels
        if self._labels is None:
            self._labels = labels.unique()
        if labels.dtype != self._labels.dtype:  # pandas would bring unlike integers together as floats
            self._labels, labels = self._labels.astype(object), labels.astype(object)
        positions = self._positions(labels)
        if (positions < 0).any():
            added = labels[positions < 0].unique()
            self._labels = (
                pd.Index(np.concatenate([self._labels, added]), dtype=object, tupleize_cols=False)
                if labels.dtype == object
                else self._labels.append(added)
            )
            positions = self._positions(labels)
        if column.codes.dtype == np.int32 and np.array_equal(positions, np.arange(len(positions))):
            return np.ascontiguousarray(column.codes)
        return np.append(positions, -1).astype(np.int32).take(column.codes)

    def _positions(self, labels: pd.Index) -> NDArray[Any]:
        """Text from files is matched without a Python string for each label in each batch."""
        if not _in_arrow(labels):
            return self._labels.get_indexer(labels)
        return np.asarray(pc.index_in(pa.array(labels.array), pa.array(self._labels.array)).fill_null(-1))


def _in_arrow(labels: Any) -> bool:
    return labels is not None and isinstance(labels.dtype, pd.ArrowDtype)


class RowLog:
    """Batches in order of arrival: in memory up to `limit` bytes, and in the file `path` beyond."""

    def __init__(self, path: Path | None = None, limit: int = 0) -> None:
        self._path, self._limit = path, limit
        self._held: list[Rows] = []
        self._held_bytes = 0
        self._spilled = 0

    def append(self, rows: Rows) -> None:
        self._held.append(rows)
        self._held_bytes += rows.nbytes
        if self._path is None or self._held_bytes <= self._limit:
            return
        try:
            with self._path.open("ab") as file:
                for held in self._held:
                    pickle.dump(held, file, protocol=5)
        except OSError as error:
            raise PanelError(
                f"cannot keep rows in {self._path.parent}: {error.strerror}; set TMPDIR to a folder with room"
            ) from error
        self._spilled += len(self._held)
        self._held, self._held_bytes, self._limit = [], 0, 0

    def __iter__(self) -> Iterator[Rows]:
        if self._path is not None and self._spilled:
            with self._path.open("rb") as file:
                for _ in range(self._spilled):
                    yield pickle.load(file)
        yield from self._held

    def rewritten(self, change: Callable[[Rows], Rows]) -> "RowLog":
        """A log of the changed rows, in the place of this one."""
        log = RowLog(self._path and self._path.with_name(f"{self._path.name}+"), self._limit)
        for rows in self:
            log.append(change(rows))
        self.discard()
        return log

    def discard(self) -> None:
        if self._path is not None:
            self._path.unlink(missing_ok=True)
        self._held, self._held_bytes, self._spilled = [], 0, 0
