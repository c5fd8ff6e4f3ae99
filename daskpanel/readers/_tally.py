"""Whether a column is numbers or text. It is a count over all its cells, so their order cannot matter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from daskpanel.readers._cells import bare, fits, matches

_PADDED, _LONG = "^0[0-9]+$", "^-?[0-9]{16,}$"
_CODE = "^(?:[A-Z]+[0-9]{2}|[0-9]{4})[0-9A-Z]{2,}$|^[0-9]{5}-[0-9]{4}$"  # or a ZIP code
_MAY_BE_A_NUMBER = "^[^a-df-zA-DF-Z]*$|(?i:inf|^true$|^false$)"


def has_codes(cells: pa.Array, numbers: NDArray[np.float64]) -> bool:
    """Whether any of these plain numbers has a leading zero, or more digits than a float keeps."""
    whole = numbers == np.floor(numbers)
    return bool(whole.any() and matches(cells.filter(whole), f"{_PADDED}|{_LONG}").any())


@dataclass
class Tally:
    """`signed` and `marked` say that some number has a minus, or anything else that no code has. `wordy` says that
    some text is no code either. `lenient` is for a user who wants stray text blanked."""

    lenient: bool = False
    formatted: bool = False  # a workbook pads it with zeros
    numbers: int = 0
    others: int = 0
    padded: bool = False
    long: bool = False
    signed: bool = False
    marked: bool = False
    nonzero: bool = False
    wordy: bool = False

    @property
    def kind(self) -> str | None:
        # Regulators fill a column of text with 0, and codes such as CUSIPs are often all digits.
        among_text = self.others > 0 and not self.lenient and not (self.nonzero and self.wordy)
        codes = not self.marked and (self.long or ((self.padded or among_text) and not self.signed))
        if codes or self.formatted or self.others > self.numbers:
            return "text"
        return "number" if self.numbers else None

    def add_cells(self, cells: pa.Array, codes: NDArray[Any] | None = None) -> None:
        """Cells that are not missing, or the labels that `codes` point to."""
        total = len(cells) if codes is None else int(np.count_nonzero(codes >= 0))
        digits = np.asarray(pc.ascii_is_decimal(cells))
        numeric = digits.copy()
        if not digits.all():
            if (doubtful := matches(cells, _MAY_BE_A_NUMBER) & ~digits).any():
                numeric[doubtful] = np.logical_or(*fits(bare(cells.filter(doubtful))).values())
                spelt = cells.filter(numeric & ~digits)
                self.signed |= bool(pc.any(pc.starts_with(spelt, "-")).as_py())
                self.marked |= not matches(spelt, "^-?[0-9a-zA-Z]+$").all()
            self.wordy = self.wordy or not matches(cells.filter(~numeric), _CODE).all()
        count = 0
        if numeric.any():
            count = int(numeric.sum() if codes is None else np.append(numeric, False)[codes].sum())
            spelt = cells.filter(numeric)
            self.nonzero |= pc.any(pc.not_equal(spelt, "0")).as_py()
            if not self.marked:
                self.padded |= bool(matches(spelt, _PADDED).any())
                self.long |= bool(matches(spelt, _LONG).any())
        self.numbers, self.others = self.numbers + count, self.others + total - count

    def add_numbers(self, numbers: NDArray[np.float64]) -> None:
        """Plain numbers without codes. That 1.0 had a mark is not seen, so "text" needs a second look."""
        self.numbers += len(numbers) - int(np.count_nonzero(np.isnan(numbers)))
        self.nonzero = self.nonzero or bool((np.abs(numbers) > 0).any())
        self.marked = self.marked or bool((np.floor(numbers) < numbers).any())
