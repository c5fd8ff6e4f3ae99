"""A variable over units and periods, held as its observed stretches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel.engine._cells import Cells, Ints, copy_rows
from daskpanel.kernels._stretches import unit_digests

# A gap of up to this many cells costs less as missing values than as a new stretch.
BRIDGED = 3


def coded(values: NDArray[Any]) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """Each value's position among the distinct ones, and those. What is missing, or empty text, has -1."""
    try:
        codes, labels = pd.factorize(values.reshape(-1))
    except TypeError as error:
        raise PanelError(
            f"a variable holds objects that are not text ({error}); convert or drop it"
        ) from None
    if values.dtype.kind in "OSUT":
        labels = np.asarray(labels, dtype=object)
        for empty in np.flatnonzero(labels == (b"" if values.dtype.kind == "S" else "")):
            codes, labels = np.where(codes == empty, -1, codes - (codes > empty)), np.delete(labels, empty)
    return codes.astype(np.int32).reshape(values.shape), labels


@dataclass(frozen=True, eq=False)
class Packed:
    """`values` are by row of `cells`, with any further axes after it. They are never changed in place.

    Other cells are missing, and some of these may be too. With `labels`, the values are int32 positions in that
    array of objects, and -1 is missing. Integers have no missing value of their own; `blank` stands for it.
    """

    cells: Cells
    values: NDArray[Any]
    labels: NDArray[Any] | None = None
    blank: Any = None

    @classmethod
    def of(cls, grid: NDArray[Any]) -> "Packed":
        """From an array whose first axes are units and periods. A full one is not copied."""
        cells, labels = Cells.full(*grid.shape[:2]), None
        values = np.ascontiguousarray(grid).reshape(len(cells), *grid.shape[2:])
        if values.dtype.kind in "OSUT":
            values, labels = coded(values)
        whole = cls(cells, values, labels)
        return whole.on(cells.where(whole.known, BRIDGED))

    @classmethod
    def stacked(cls, parts: Sequence["Packed"]) -> "Packed":
        """The units of each part after those of the one before."""
        first, values, labels = parts[0], [part.values for part in parts], parts[0].labels
        if len(parts) == 1:
            return first
        if any(part.labels is not labels for part in parts):
            lists: list[Any] = [part.labels for part in parts]
            codes, labels = coded(np.concatenate(lists))
            maps = np.split(codes, np.cumsum([len(each) for each in lists[:-1]]))
            values = [np.append(new, np.int32(-1))[old] for new, old in zip(maps, values, strict=True)]
        return cls(Cells.stacked([part.cells for part in parts]), np.concatenate(values), labels, first.blank)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.cells.shape, *self.values.shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype if self.labels is None else np.dtype(object)

    def __sizeof__(self) -> int:
        """Workers go by this when they decide what to spill."""
        return self.values.nbytes + 16 * len(self.cells.starts)

    @property
    def missing(self) -> Any:
        """What `values` would hold in a missing cell."""
        if self.labels is not None:
            return -1
        return {"f": np.nan, "c": np.nan, "M": "NaT", "m": "NaT"}.get(self.values.dtype.kind, self.blank or 0)

    @property
    def support(self) -> Cells:
        """The cells that may hold something. For integers that is all."""
        whole = self.labels is None and self.values.dtype.kind in "biu"
        return Cells.full(*self.cells.shape) if whole else self.cells

    @property
    def known(self) -> NDArray[np.bool_]:
        """By row: whether it holds anything."""
        values = self.values
        flags: Any = values == values if self.labels is None else values >= 0
        return flags if flags.ndim == 1 else flags.any(axis=tuple(range(1, flags.ndim)))

    def at(self, cells: Cells, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """The values by row of other cells of the same grid."""
        if self.cells.same(cells):
            if out is not None:
                out[...] = self.values
            return self.values if out is None else out
        if out is None:
            out = np.empty((len(cells), *self.values.shape[1:]), self.values.dtype)
        _, lengths, origins, places = self.cells.shared_with(cells)
        if lengths.sum() < len(cells):
            out[...] = self.missing
        copy_rows(self.values, origins, out, places, lengths)
        return out

    def on(self, cells: Cells) -> "Packed":
        return replace(self, cells=cells, values=self.at(cells))

    def lagged(self, k: int, cells: Cells) -> NDArray[Any]:
        """By row of `cells`, the values of k periods before."""
        earlier = self.on(cells.moved(-k))
        return replace(earlier, cells=earlier.cells.moved(k)).at(cells)

    def between(self, start: int, stop: int) -> "Packed":
        """These units alone."""
        if (start, stop) == (0, self.shape[0]):
            return self
        rows = slice(*self.cells.bounds[[start, stop]])
        return replace(self, cells=self.cells.between(start, stop), values=self.values[rows])

    def decoded(self, values: NDArray[Any]) -> NDArray[Any]:
        """Any of `values`, with labels in place of their codes."""
        return values if self.labels is None else np.append(self.labels, np.array([np.nan], object))[values]

    def dense(self) -> NDArray[Any]:
        """Over all units and periods. That of a full variable is a view of `values`."""
        return self.decoded(self.at(Cells.full(*self.cells.shape))).reshape(self.shape)

    def digests(self) -> Ints:
        """A checksum of each unit's history, whichever missing cells are held."""
        if not self.support.same(self.cells):
            return self.on(self.support).digests()
        values, found = self.values, np.empty(self.shape[0], np.int64)
        if self.labels is not None:
            hashes = pd.util.hash_array(np.array([repr(label) for label in self.labels.tolist()], object))
            values = np.append(hashes, np.uint64(0))[values]
        elif values.itemsize != 8:
            values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
        words = np.ascontiguousarray(values).view(np.int64)
        if words.ndim > 1:
            words = np.where(values == values, words, 0).reshape(len(words), -1)
            words = words @ (2 * np.arange(words.shape[1]) + 1)
        unit_digests(self.cells.bounds, self.cells.time, words, self.known.view(np.uint8), found)
        return found
