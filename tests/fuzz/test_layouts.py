"""French's and the FFIEC's layouts: invented files come back whole, and damaged ones right or refused."""

import re

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

import daskpanel as dp
from tests.fuzz.budget import examples, in_memory, outcome, refused

NOISE = st.text(',;\t\n\r" .-19xe\x00\x0c²', max_size=3)
DAMAGE = st.none() | st.tuples(st.floats(0, 1), st.integers(0, 3), NOISE)
RETURNS = st.integers(-9000, 9000).map(lambda cents: f"{cents / 100:.2f}") | st.just("-99.99")


def tables(cells):
    return st.integers(1, 3).flatmap(
        lambda width: st.lists(st.lists(cells, min_size=width, max_size=width), min_size=1, max_size=5)
    )


def damaged(lines, damage):
    """The text with a few characters replaced, and the lines that may have changed."""
    text = "".join(lines)
    if damage is None:
        return text, set()
    at, length = int(damage[0] * len(text)), damage[1]
    ends = np.cumsum([len(line) for line in lines])
    first, last = np.searchsorted(ends, [at, at + length], side="right")
    return text[:at] + damage[2] + text[at + length :], set(range(first, last + 1))


@examples(50)
@given(
    tables(RETURNS), st.sampled_from([",", ",  ", "   ", "\t", ";"]), st.sampled_from(["\n", "\r\n"]), DAMAGE
)
@example([["-99.99", "-99.99"], ["0.00", "0.00"]], ",", "\n", (0.625, 0, "\r"))
@example([["0.00"] * 3, *[["0.00", "0.00", "-99.99"]] * 3, ["-99.99"] * 3], ",", "\n", (0.4921875, 2, "1\r"))
def test_french_files(table, gap, ending, damage):
    names = ["Lo 10", "Agric", "Beer"][: len(table[0])]
    rows = [gap.join([f"19900{month}", *row]) for month, row in enumerate(table, 1)]
    lines = ["This file is simulated.", "", gap.join(["", *names]), *rows, "", "Copyright 2020"]
    text, touched = damaged([line + ending for line in lines], damage)
    found, _ = outcome(dp.read_french, in_memory("french.csv", text))
    if refused(found):
        assert damage
        return
    assert list(found) == names or touched & {0, 1, 2}
    values = found.to_dataframe()
    for month, row in enumerate(table, 1):
        if 2 + month not in touched:
            expected = [np.nan if cell == "-99.99" else float(cell) for cell in row]
            np.testing.assert_array_equal(values.loc[f"1990-0{month}-01"], expected)


@examples(50)
@given(
    tables(st.integers(-(10**9), 10**9).map(str) | st.sampled_from(["", "CONF"])),
    st.sampled_from(["", "a note", "a note\nof two lines"]),
    st.booleans(),
    DAMAGE,
)
def test_ffiec_files(table, note, several, damage):
    items = ["RCON2170", "RCON3210", "RIAD4073"][: len(table[0])]
    dates = [["Reporting Period End Date"], [""], *[["2019-12-31"]] * len(table)]
    rows = [
        ['"IDRSSD"', *items, "TEXT4461", ""],
        ["", *["LABEL"] * len(items), "NOTE", ""],
        *([str(700 + 11 * bank), *row, note, ""] for bank, row in enumerate(table)),
    ]
    lines = ["\t".join([*date * several, *row]) + "\r\n" for date, row in zip(dates, rows, strict=True)]
    text, touched = damaged(lines, damage)
    name = "Subset of Schedules 2019(1 of 2)" if several else "Schedule RC 12312019"
    found, _ = outcome(dp.read_ffiec, in_memory(f"FFIEC CDR Call {name}.txt", text))
    if refused(found):
        assert damage
        return
    assert list(found) == items or 0 in touched
    for bank, row in enumerate(table):
        for item, cell in zip(items, row, strict=True):
            if item in found and 2 + bank not in touched:
                value = found[item].sel(unit=700 + 11 * bank, time="2019-10-01")
                np.testing.assert_array_equal(value, float(cell) if re.search("[0-9]", cell) else np.nan)
