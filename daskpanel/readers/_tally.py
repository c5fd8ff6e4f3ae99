"""Whether a column is numbers or text. It is a count over all its cells, so their order cannot matter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from daskpanel.readers._cells import bare, fits, matches

_PADDED, _LONG = "^0[0-9]+$", "^-?[0-9]{16,}$"
_MAY_BE_A_NUMBER = "^[^a-df-zA-DF-Z]*$|(?i:inf|^true$|^false$)"


def has_codes(cells: pa.Array, numbers: NDArray[np.float64]) -> bool:
    """Whether any of these plain numbers has a leading zero, or more digits than a float keeps."""
    whole = numbers == np.floor(numbers)
    return bool(whole.any() and matches(cells.filter(whole), f"{_PADDED}|{_LONG}").any())


@dataclass
class Tally:
    """`signed` and `marked` say that some number has a minus, or anything else that no code has."""

    numbers: int = 0
    others: int = 0
    padded: bool = False
    long: bool = False
    signed: bool = False
    marked: bool = False
    formatted: bool = False  # a workbook pads it with zeros

    @property
    def kind(self) -> str | None:
        codes = not self.marked and (self.long or (self.padded and not self.signed))
        if codes or self.formatted or self.others > self.numbers:
            return "text"
        return "number" if self.numbers else None

    def add_cells(self, cells: pa.Array, codes: NDArray[Any] | None = None) -> None:
        """Cells that are not missing, or the labels that `codes` point to."""
        total = len(cells) if codes is None else int(np.count_nonzero(codes >= 0))
        numeric = np.array(pc.ascii_is_decimal(cells))
        if (doubtful := matches(cells, _MAY_BE_A_NUMBER) & ~numeric).any():
            numeric[doubtful] = np.logical_or(*fits(bare(cells.filter(doubtful))).values())
        count = 0
        if numeric.any():
            count = int(numeric.sum() if codes is None else np.append(numeric, False)[codes].sum())
            spelt = cells.filter(numeric)
            self.padded |= bool(matches(spelt, _PADDED).any())
            self.long |= bool(matches(spelt, _LONG).any())
            self.signed |= pc.any(pc.starts_with(spelt, "-")).as_py()
            self.marked |= not matches(spelt, "^-?[0-9a-zA-Z]+$").all()
        self.numbers, self.others = self.numbers + count, self.others + total - count

    def add_numbers(self, numbers: NDArray[np.float64]) -> None:
        """Plain numbers without codes. That 1.0 had a mark is not seen, so "text" needs a second look."""
        self.numbers += len(numbers) - int(np.count_nonzero(np.isnan(numbers)))
        self.marked = self.marked or bool((np.floor(numbers) < numbers).any())
