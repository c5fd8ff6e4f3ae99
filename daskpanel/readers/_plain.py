"""A piece of a delimited file whose columns' kinds are known, straight to values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from daskpanel.kernels._delimited import LABEL, NOT_PLAIN, NUMBER, SKIPPED, TABLE_FULL, parse_plain
from daskpanel.kernels._jit import Bytes1
from daskpanel.readers._cells import blank_cells, plain_numbers
from daskpanel.readers._dialect import Dialect
from daskpanel.readers._tally import has_codes

_NEWLINE, _CACHED = np.uint8(ord("\n")), 1 << 16


@dataclass(frozen=True)
class Plain:
    """`kinds` has each wanted column: "number", "text", or None if it has been blank so far.

    In the columns `may_be_codes`, a leading zero or a very long number needs a closer look.
    """

    dialect: Dialect
    kinds: Mapping[str, str | None]
    mark: str
    markers: tuple[str, ...]
    may_be_codes: frozenset[str] = frozenset()

    def parse(self, piece: Bytes1, slots: list[int]) -> dict[str, Any] | None:
        """Numbers, or Arrow dictionaries, by column; None if the piece needs a closer look.

        `slots` holds the size of hash table that earlier pieces needed.
        """
        columns = self.dialect.header.columns
        names = [name for name in columns if name in self.kinds]
        numeric, labelled = (
            [name for name in names if (self.kinds[name] == "number") == side] for side in (True, False)
        )
        codes_of = dict.fromkeys(numeric, NUMBER) | dict.fromkeys(labelled, LABEL)
        kinds = np.array([codes_of.get(name, SKIPPED) for name in columns], np.int64)
        text = piece if piece[-1] == _NEWLINE else np.append(piece, _NEWLINE)
        rows = sum(np.count_nonzero(text[i : i + _CACHED] == _NEWLINE) for i in range(0, len(text), _CACHED))
        if rows * len(kinds) > len(text):
            return None
        numbers, codes = np.empty((len(numeric), rows)), np.empty((len(labelled), rows), np.int32)
        aside, (ends, owners) = np.empty(len(text), np.uint8), np.empty((2, rows * len(names) + 1), np.int64)
        marks = ord(self.dialect.delimiter), ord(self.mark) if self.mark != self.dialect.delimiter else 256
        size = slots[0]
        while (
            count := parse_plain(
                text, *marks, kinds, numbers, codes, np.zeros((size, 4), np.uint64), aside, ends, owners
            )
        ) == TABLE_FULL:
            slots[0] = size = 4 * size
        if count == NOT_PLAIN:
            return None
        entries = pa.Array.from_buffers(
            pa.large_binary(), count, [None, pa.py_buffer(ends), pa.py_buffer(aside)]
        )
        owners = owners[:count]
        try:
            cells, places = entries.filter(owners >= 0).cast(pa.string()), owners[owners >= 0]
            numbers.ravel()[places] = values = plain_numbers(cells, self.mark, self.markers)
            watched = np.array([name in self.may_be_codes for name in numeric], bool)
            if watched.any() and has_codes(cells, np.where(watched[places // rows], values, np.nan)):
                return None
            labels, owners = self._decoded(entries.filter(owners < 0)), owners[owners < 0]
        except (pa.ArrowInvalid, UnicodeError):
            return None
        found: dict[str, Any] = dict(zip(numeric, numbers, strict=True))
        for position, name in enumerate(labelled):
            own = labels.filter(owners == -1 - position)
            if self.kinds[name] is None and not blank_cells(own, self.markers).all():
                return None
            found[name] = (
                None
                if self.kinds[name] is None
                else pa.DictionaryArray.from_arrays(codes[position], own, safe=False)
            )
        return found

    def _decoded(self, labels: pa.Array) -> pa.Array:
        if self.dialect.encoding == "utf-8":
            return labels.cast(pa.string())
        return pa.array([label.decode(self.dialect.encoding) for label in labels.to_pylist()], pa.string())
