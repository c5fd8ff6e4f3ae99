"""A chunk of format 2: a rectangle to any Zarr reader, and its observed stretches to us.

docs/store-format.md describes it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel.engine._cells import Cells, Ints, running
from daskpanel.engine._packed import Packed, coded
from daskpanel.kernels._runs import code_rows, framed, spell_rows, unframed
from daskpanel.store import _format

# A cell outside the stretches repeats one byte. 0xFF makes a NaN, and zeros make empty text.
_FILLERS = {"f": 0xFF, "M": 0x80, "O": 0}
_LENGTH = 4  # the bytes before each text, and before all of them

Bytes = NDArray[np.uint8]


def is_ragged(kind: str, dimensions: int) -> bool:
    """Whether format 2 holds such an array in this way."""
    return dimensions == 2 if kind == "text" else dimensions > 1


@dataclass(frozen=True)
class RaggedCodec:
    """For the chunks of one variable. `shape` is a chunk's, and `blank` what integers hold outside stretches."""

    name: str
    kind: str
    shape: tuple[int, ...]
    blank: int = 0

    @property
    def _dtype(self) -> np.dtype[Any]:
        return _format.loaded_type(self.kind)

    @property
    def _word(self) -> int:
        return 1 if self.kind == "text" else self._dtype.itemsize

    @property
    def _shuffle(self) -> Any:
        return "shuffle" if self._word > 1 else "noshuffle"

    @property
    def compressors(self) -> list[Any]:
        import zarr  # noqa: F401  (whole, before any part of it, since another thread may be importing it)
        from zarr.codecs import BloscCodec, ZstdCodec

        return [
            ZstdCodec(),
            BloscCodec(typesize=self._word, cname="lz4", clevel=5, shuffle=self._shuffle),
        ]

    @property
    def attributes(self) -> dict[str, Any]:
        """What tells xarray that the repeated byte is no date."""
        return (
            {"_FillValue": int(np.full(8, 0x80, np.uint8).view(np.int64)[0])}
            if self._dtype.kind == "M"
            else {}
        )

    def encode(self, packed: Packed) -> bytes:
        from numcodecs import Blosc

        cells, count = packed.cells, math.prod(self.shape[:2])
        if self.kind == "text":
            data, before = self._spelt(packed, count)
            starts = _LENGTH * (1 + cells.starts - cells.offsets[:-1]) + before[:-1]
            starts, sizes = np.append(0, starts), np.append(_LENGTH, np.diff(before))
            total = len(data) + _LENGTH * (count - len(cells))
        else:
            size = self._word * math.prod(self.shape[2:])
            data = (
                np.ascontiguousarray(packed.values, self._dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
            )
            starts, sizes, total = cells.starts * size, cells.lengths * size, count * size
        frame = framed(data, starts, sizes, total, _FILLERS.get(self._dtype.kind, self.blank), self._word)
        return Blosc("lz4", 5, int(self._word > 1), typesize=self._word).encode(frame)

    def _spelt(self, packed: Packed, count: int) -> tuple[Bytes, Ints]:
        """Zarr's variable-length text for the rows alone, and the bytes of text before each stretch."""
        assert packed.labels is not None
        shifted = packed.values + 1
        used = np.bincount(shifted, minlength=len(packed.labels) + 1) > 0
        labels = np.append(np.array([""], object), packed.labels)[used]
        if pd.api.types.infer_dtype(labels) not in ("string", "empty"):
            raise PanelError(
                f"variable {self.name!r} holds objects that are not text; convert it to numbers or to text"
            )
        codes, (_, offsets, letters) = (
            (used.cumsum(dtype=np.int32) - 1)[shifted],
            pa.array(labels, pa.large_string()).buffers(),
        )
        offsets = np.frombuffer(offsets, np.int64, len(labels) + 1)
        before = running((np.diff(offsets) + _LENGTH)[codes])[packed.cells.offsets]
        data = np.empty(_LENGTH + before[-1], np.uint8)
        data[:_LENGTH] = np.array([count], "<u4").view(np.uint8)
        spell_rows(codes, offsets, np.frombuffer(letters or b"", np.uint8), data[_LENGTH:])
        return data, before

    def decode(self, content: bytes, units: int) -> Packed:
        """The first `units` of the chunk. Raises `ValueError` if it is not what the codec describes."""
        from numcodecs import Blosc

        frame = np.frombuffer(Blosc().decode(content), np.uint8)
        data, shape = np.empty(len(frame), np.uint8), (units, self.shape[1])
        (starts, ends), total = unframed(frame, data)
        data = data[: (ends - starts).sum()]
        if self.kind == "text":
            return self._texts(data, starts, ends, shape)
        size = self._word * math.prod(self.shape[2:])
        if total != math.prod(self.shape) * self._word or (starts % size).any() or (ends % size).any():
            raise ValueError
        values = data.view(self._dtype.newbyteorder("<")).reshape(-1, *self.shape[2:])
        return Packed(
            _cells(shape, starts // size, ends // size),
            values.astype(self._dtype, copy=False),
            blank=self.blank,
        )

    def _texts(self, data: Bytes, starts: Ints, ends: Ints, shape: tuple[int, int]) -> Packed:
        if len(starts) == 0 or starts[0] > 0 or ends[0] < _LENGTH:
            raise ValueError
        starts, data, most = starts.clip(_LENGTH), data[_LENGTH:], len(data) // _LENGTH
        counts, codes, offsets = np.empty_like(starts), np.empty(most, np.int32), np.empty(most + 1, np.int64)
        letters = np.empty_like(data)
        count = code_rows(data, (ends - starts).cumsum(), counts, codes, offsets, letters)
        if count < 0:
            raise ValueError
        texts = pa.LargeStringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(letters))
        texts.validate(full=True)
        distinct = texts.dictionary_encode()
        places, labels = coded(distinct.dictionary.to_numpy(zero_copy_only=False))
        last = ((starts - np.append(_LENGTH, ends[:-1])) // _LENGTH + counts).cumsum()
        return Packed(
            _cells(shape, last - counts, last),
            places[distinct.indices.to_numpy()][codes[: counts.sum()]],
            labels,
        )


def _cells(shape: tuple[int, int], starts: Ints, ends: Ints) -> Cells:
    if len(ends) and ends[-1] > math.prod(shape):
        raise ValueError
    return Cells.spanning(shape, starts[ends > starts], ends[ends > starts])
