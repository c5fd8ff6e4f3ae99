"""The CSV kernel against pyarrow, and a file in pieces against the same file in one."""

import io
from unittest import mock

import numpy as np
import pyarrow as pa
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st
from pyarrow import csv

import daskpanel as dp
from daskpanel.readers import _csv
from daskpanel.readers._dialect import Dialect
from daskpanel.readers._header import Header
from daskpanel.readers._plain import Plain
from tests.fuzz.budget import examples, in_memory, outcome, refused

NUMBERS = st.one_of(
    st.from_regex(r"-?[0-9]{0,17}(\.[0-9]{0,17})?", fullmatch=True),
    st.floats(allow_nan=False).map(repr),
    st.sampled_from(["", "NA", "-0", "+1", "1e5", "007"]),
)
LABELS = st.one_of(st.text("ab", max_size=20), st.text("aé\x00 1", max_size=40), st.integers(0, 400).map(str))
NOISE = st.text('",;\n\r-.0 1e\x00é', max_size=4)


@st.composite
def pieces(draw):
    kinds = draw(st.lists(st.sampled_from(["number", "text", "skipped"]), min_size=2, max_size=5))
    delimiter, mark = draw(st.sampled_from([",.", ";,", "\t.", ";."]))
    cells = [
        NUMBERS.map(lambda cell: cell.replace(".", mark)) if kind == "number" else LABELS for kind in kinds
    ]
    quoted = [st.one_of(cell, cell, cell.map('"{}"'.format)) for cell in cells]
    rows = draw(st.lists(st.tuples(*quoted), min_size=1, max_size=8)) * draw(st.sampled_from([1, 1, 80]))
    text = draw(st.sampled_from(["\n", "\r\n"])).join(map(delimiter.join, rows)) + draw(
        st.sampled_from(["", "\n"])
    )
    for _ in range(draw(st.sampled_from([0, 0, 1, 2]))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(NOISE) + text[at + draw(st.integers(0, 2)) :]
    return kinds, delimiter, mark, text.encode()


@examples(100)
@given(pieces())
def test_the_kernel_agrees_with_pyarrow_or_declines(case):
    kinds, delimiter, mark, piece = case
    names = [f"c{j}" for j in range(len(kinds))]
    dialect = Dialect("utf-8", delimiter, 0, Header(names, 0, (0, True)), False, False, True)
    wanted = {name: kind for name, kind in zip(names, kinds, strict=True) if kind != "skipped"}
    found = Plain(dialect, wanted, mark, ("", "NA")).parse(np.frombuffer(piece, np.uint8), [4])
    if found is None:
        return
    table = csv.read_csv(
        io.BytesIO(piece),
        csv.ReadOptions(column_names=names, use_threads=False),
        csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    for name, kind in wanted.items():
        cells = table[name].to_pylist()
        if kind == "text":
            assert found[name].to_pylist() == cells
        else:
            assert mark == "." or "." not in "".join(cells)
            expected = np.array(
                [float("nan" if cell in ("", "NA") else cell.replace(mark, ".")) for cell in cells]
            )
            assert list(map(repr, found[name].tolist())) == list(map(repr, expected.tolist()))


FAMILIES = [
    ["1", "-2", "30"],
    ["0", "0", "AB1234"],
    ["1.5", "-0.25", "1e-3", "1.0"],
    ["007", "123456789012345678", "123456789012345679"],
    ["", "NA", "#N/A N/A"],
    ["x", '"a,b"', "5' 6\"", '"two\nlines"', '"say ""x"""'],
    ['"1,5"', '"1,234"', "1.234", "(3)", "2%"],
]
RUNS = st.lists(
    st.sampled_from(FAMILIES).flatmap(
        lambda family: st.lists(st.sampled_from(family), min_size=1, max_size=12)
    ),
    min_size=1,
    max_size=3,
)


@examples(25)
@given(RUNS, st.integers(8, 120), st.sampled_from(["error", "missing"]))
@example([['"1,234"'], ["1.5"], ["007"]], 8, "error")
def test_neither_the_order_of_rows_nor_the_size_of_pieces_matters(runs, size, invalid):
    cells = [cell for run in runs for cell in run]
    rows = [f"{i},1,{cell},{i}\n" for i, cell in enumerate(cells)]

    def read(lines):
        path = in_memory("rows.csv", "".join(["id,t,x,y\n", *lines]))
        return outcome(dp.read, path, unit="id", time="t", invalid=invalid)

    whole, _ = read(rows)
    with mock.patch.multiple(_csv, _FIRST_PIECE=size, _PIECE=size):
        for found, warned in (read(rows), read(rows[::-1])):
            if any("left missing" in each for each in warned) and any("," in cell for cell in cells):
                continue  # of two decimal marks, the cells with the later one are blanked
            assert refused(found) == refused(whole), (found, whole)
            if not refused(found):
                xr.testing.assert_identical(found, whole)


@examples(40)
@given(
    st.lists(
        st.sampled_from(
            [
                *["id", "t", "x", "1", "2", "2020-01", "Total", ",", ",", ";", '"', "é"],
                "\n",
                "\n",
                "\r",
                " ",
                "\t",
            ]
        ),
        max_size=30,
    ),
    st.booleans(),
)
def test_any_text_gives_a_panel_or_a_refusal(parts, headed):
    path = in_memory("any.csv", "id,t,x\n" * headed + "".join(parts))
    for keys in (
        {"unit": "id", "time": "t"},
        {"unit": None, "time": "t", "wide": "v"},
        {"unit": "id", "time": None, "wide": "v"},
    ):
        found, _ = outcome(dp.read, path, **keys)
        assert refused(found) or found.sizes["time"] > 0
    assert isinstance(outcome(dp.preview, path)[0], dp.Preview | dp.PanelError)
