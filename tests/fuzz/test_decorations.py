"""A clean table, dressed as vendors dress theirs, gives the clean panel or a refusal and never another panel."""

import csv
import io
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import daskpanel as dp
from daskpanel.readers import _csv
from tests.fuzz.budget import examples, in_memory, outcome, refused

FUNDS = [
    "Ash",
    "Total Return Bond",
    "Elm, Class A",
    "SUM",
    "*ST Steel",
    "Average Joe Fund",
    "Notes Plus",
    "Median Growth",
    "F17",
]
MISSING = ["", "NA", "#N/A N/A", "#N/A Field Not Applicable", "$$ER: E100,NO DATA", "#DIV/0!"]
TITLES = [["Monthly returns"], ["Currency:", "USD"], [], ["Returns by fund and date"], ["date", "2021-05-04"]]
TEXTS = [
    "Growth funds",
    "Source: simulated",
    "Copyright 2021 Example, Inc.",
    "Returns are net of fees, in percent",
]
SUMMARIES = [
    "Total",
    "Average",
    "Median",
    "Benchmark 1: Wide TR",
    "Peer Group: All",
    "Grand Total",
    "Std Dev",
]
OPTIONS = {
    "long": {"unit": "fund", "time": "date"},
    "by period": {"unit": "fund", "time": None, "wide": "ret"},
    "by unit": {"unit": None, "time": "date", "wide": "ret"},
}


@st.composite
def clean_tables(draw):
    funds = sorted(draw(st.lists(st.sampled_from(FUNDS), min_size=2, max_size=4, unique=True)))
    months = pd.date_range("2020-01", periods=draw(st.integers(2, 4)), freq="ME")
    values = np.random.default_rng(draw(st.integers(0, 99))).normal(0, 3, (len(funds), len(months))).round(2)
    values[0, 1] = draw(st.sampled_from([np.nan, 0.5]))
    cells = np.where(np.isnan(values), draw(st.sampled_from(MISSING)), np.char.mod("%.2f", values)).tolist()
    dates = list(months.strftime(draw(st.sampled_from(["%Y-%m-%d", "%Y%m", "%b %d, %Y", "%d/%m/%Y"]))))
    shape = draw(st.sampled_from(list(OPTIONS)))
    if shape == "long":
        rows = [["fund", "date", "ret"]]
        rows += [[fund, date, cells[i][j]] for i, fund in enumerate(funds) for j, date in enumerate(dates)]
    else:
        rows = [["fund", *dates], *([fund, *row] for fund, row in zip(funds, cells, strict=True))]
    if shape == "by unit":
        rows = [list(row) for row in zip(*rows, strict=True)]
        rows[0][0] = "date"
    coordinates = {"unit": funds, "time": months.to_period("M").start_time}
    return shape, rows, xr.Dataset({"ret": (("unit", "time"), values)}, coordinates)


@st.composite
def decorated_tables(draw):
    shape, (header, *body), panel = draw(clean_tables())
    width, date = len(header), body[0][1]

    def summary(label):
        return (
            [label, draw(st.sampled_from(["", date])), "9.25"]
            if shape == "long"
            else [label, *["9.25"] * (width - 1)]
        )

    for _ in range(draw(st.integers(0, 4))):
        row = draw(
            st.sampled_from([[], [""] * width, header])
            | st.sampled_from(TEXTS).map(lambda text: [text])
            | st.sampled_from(TEXTS).map(lambda text: [text, *[""] * (width - 1)])
            | st.sampled_from(SUMMARIES)
        )
        at = draw(st.just(len(body)) | st.integers(0, len(body)))
        body.insert(at, summary(row) if isinstance(row, str) else row)
    under = [["", *["%"] * (width - 1)], ["Code", *["X1(RI)"] * (width - 1)]]
    under += [["Transform:", *["5"] * (width - 1)]] * (shape != "long")
    rows = [header, *draw(st.lists(st.sampled_from(under), max_size=2)), *body]
    if draw(st.booleans()):
        rows = [
            [*row, *["#ERROR" if row is header else ""] * 2] if len(row) == width else row for row in rows
        ]
    return shape, [*draw(st.lists(st.sampled_from(TITLES), max_size=2)), *rows], panel


def read(shape, rows, form, size):
    content = io.BytesIO() if form == "xlsx" else io.StringIO()
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([float(cell) if cell[-3:-2] == "." else cell or None for cell in row])
        book.save(content)
    else:
        csv.writer(content, delimiter=form).writerows(rows)
    with mock.patch.multiple(_csv, _FIRST_PIECE=size, _PIECE=size):
        return outcome(dp.read, in_memory("table", content.getvalue()), **OPTIONS[shape])


FORMS, SIZES = st.sampled_from([*",,;\t|^", "xlsx"]), st.sampled_from([20, 10**6])


@examples(30)
@given(clean_tables(), FORMS, SIZES)
def test_a_clean_table_loses_no_row_and_draws_no_warning(table, form, size):
    shape, rows, panel = table
    found, warned = read(shape, rows, form, size)
    xr.testing.assert_equal(found, panel)
    assert not warned


@examples(80)
@given(decorated_tables(), FORMS, SIZES)
def test_a_decorated_table_is_the_clean_panel_or_is_refused(table, form, size):
    shape, rows, panel = table
    found, warned = read(shape, rows, form, size)
    if refused(found):
        assert "may be a summary or a unit" in str(found) or "may be units or more summaries" in str(found)
        return
    xr.testing.assert_equal(found, panel)
    for label in {row[0] for row in rows if row} & {*SUMMARIES, *TEXTS}:
        assert label in " ".join(warned)
