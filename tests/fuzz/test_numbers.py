"""Numbers as people spell them, against the value that they were spelt from."""

import re
from decimal import Decimal

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from daskpanel.readers._cells import MISSING_MARKERS
from daskpanel.readers._columns import CellColumn, Known, convert_columns
from daskpanel.readers._options import ReadOptions
from tests.fuzz.budget import examples

NEGATIVE = ["-{}", "\u2212{}", "({})", "{}-"]
VALUES = st.tuples(st.integers(-(10**12), 10**12) | st.integers(-9999, 9999), st.integers(0, 6))


def converted(cells, decimal=None):
    """The values, or None if they are refused."""
    column = CellColumn("x", Known("number", final=True), ReadOptions(None, "t", decimal=decimal))
    values = convert_columns({"x": column}, {"x": pa.array(cells)}, False, str)["x"]
    return None if column.fault else values.tolist()


@examples(150)
@given(
    st.lists(VALUES, min_size=1, max_size=5),
    st.sampled_from([".", ",", ".,", ",.", ". ", ",\u00a0", ".'"]),
    st.sampled_from(NEGATIVE),
    st.sampled_from(["{}", "${}", "{} €", "{}%", " {} "]),
    st.booleans(),
)
def test_a_spelt_number_comes_back_or_is_refused(values, marks, negative, dress, told):
    numbers = [Decimal(digits).scaleb(-places) for digits, places in values]
    plain = [f"{abs(number):,f}".translate({ord("."): marks[0], ord(","): marks[1:]}) for number in numbers]
    cells = [
        negative.format(dress.format(text).strip()) if number < 0 else dress.format(text)
        for number, text in zip(numbers, plain, strict=True)
    ]
    found = converted(cells, marks[0] if told else None)
    assert found in (None, list(map(float, numbers)))
    assert found is not None or not told or negative == "{}-"


@examples(300)
@given(st.text("0123456789" * 2 + ".,-+eE() %$'nafiNxX_", max_size=9), st.sampled_from(".,"))
def test_any_cell_that_is_taken_has_the_value_of_its_digits(cell, mark):
    found = converted([cell], mark)
    if found is None:
        return
    text = cell.strip()
    if text in MISSING_MARKERS:
        assert np.isnan(found[0])
        return
    sign = -1 if text.startswith("(") or text.rstrip("%$ ").endswith("-") else 1
    digits = re.sub(f"[^-+0-9a-zA-Z{mark}]", "", text).rstrip("-").replace(mark, ".")
    assert found[0] == sign * float(digits)
