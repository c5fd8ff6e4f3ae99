"""Following a refusal's hint reads the file: encodings, several files, and the options of wide tables.

The hints about a table's rows and cells are tried in test_tables.py.
"""

import pandas as pd
import pyreadstat
import pytest

import daskpanel as dp
from daskpanel.readers._reading import MOST_COLUMNS

LONG = {"unit": "fund", "time": "date"}
BY_UNIT = {"unit": None, "time": "date", "wide": "ret"}
ROWS = "fund,date,ret\nCafé,2020-01,1.5\nCafé,2020-02,2.5\n"
CASES = {
    "wrong encoding": (
        ROWS.encode("cp1252"),
        LONG | {"encoding": "ascii"},
        "the right encoding=",
        {"encoding": "cp1252"},
    ),
    "another script": (
        ROWS.replace("Café", "華夏成長").encode("big5"),
        LONG,
        "give its encoding=",
        {"encoding": "big5"},
    ),
    "stray byte": (
        (ROWS + "".join(f"Élan {i},2020-01,1\n" for i in range(20))).encode() + b"\xd8st,2020-01,1\n",
        LONG,
        "stray byte.*encoding=",
        {"encoding": "latin-1"},
    ),
    "no time": (ROWS.encode(), LONG | {"time": None}, "give time=", {"time": "date"}),
    "no time, wide": (
        b"fund,2020-01,2020-02\nAsh,1.5,2.5\n",
        LONG | {"time": None},
        "wide=",
        {"wide": "ret"},
    ),
    "two labels, wide": (
        b"date,Ash\n2020-01,1.5\n2020-02,2.5\n",
        BY_UNIT | {"unit": "Ash"},
        "leave the other None",
        {"unit": None},
    ),
    "a variable twice": (
        b"fund,2020-01,ret,2020-02\nAsh,1.5,9,2.5\n",
        LONG | {"time": None, "wide": "ret"},
        "columns=",
        {"columns": ["2020-01", "2020-02"]},
    ),
    "too many columns": (
        f"fund;date;ret;{',' * MOST_COLUMNS}x\nAsh;2020-01;1.5;1\nAsh;2020-02;2.5;1\n".encode(),
        LONG | {"delimiter": ",", "header": 1},
        "check delimiter=",
        {"delimiter": ";"},
    ),
}


@pytest.mark.parametrize(("content", "options", "hint", "remedy"), CASES.values(), ids=CASES)
@pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
def test_the_remedy_reads_the_file(tmp_path, content, options, hint, remedy):
    (path := tmp_path / "table.csv").write_bytes(content)
    with pytest.raises(dp.PanelError, match=hint):
        dp.read(path, **options)
    assert [1.5, 2.5] in dp.read(path, **options | remedy)["ret"].values.tolist()


@pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
def test_numbers_in_one_file_and_text_in_another(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    paths[0].write_text("fund,date,grade\nAsh,2020-01,1.5\n")
    paths[1].write_text("fund,date,grade\nAsh,2020-02,high\n")
    with pytest.raises(dp.PanelError, match="text='grade'"):
        dp.read(paths, **LONG)
    assert dp.read(paths, **LONG, text="grade")["grade"].values.tolist() == [["1.5", "high"]]


def test_a_preview_without_dates(tmp_path):
    (path := tmp_path / "table.csv").write_text(
        "fund,step,ret\nAsh,end 1 of 2020,1.5\nAsh,end 2 of 2020,2.5\n"
    )
    assert "name it with time=" in dp.preview(path).problem
    assert not dp.preview(path, time="step", date_format="end %m of %Y").problem


@pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
def test_text_among_the_units_of_a_wide_table(tmp_path):
    frame = pd.DataFrame(
        {
            "date": ["2020-01", "2020-02"],
            "Ash": [1.5, 2.5],
            "note": pd.to_datetime(["2021-03-01", "2021-04-01"]),
        }
    )
    frame.to_parquet(path := tmp_path / "table.parquet")
    with pytest.raises(dp.PanelError, match="skip='note'"):
        dp.read(path, **BY_UNIT)
    assert dp.read(path, **BY_UNIT, skip="note")["ret"].values.tolist() == [[1.5, 2.5]]


def test_a_first_column_with_blanks_in_a_regression(tmp_path):
    rows = [f"{'' if i == 3 else 'a'},{2000 + i},{2 * i + i % 2},{i}" for i in range(9)]
    (path := tmp_path / "table.csv").write_text("\n".join(["note,year,y,x", *rows, ""]))
    with pytest.raises(dp.PanelError, match="give time=, a column that is never blank"):
        dp.feols("y ~ x", path)
    assert dp.feols("y ~ x", path, time="year").tidy()["estimate"].iloc[-1] == pytest.approx(2)


def test_a_sas_file_in_another_encoding_than_it_states(tmp_path):
    frame = pd.DataFrame({"fund": ["CafX"] * 2, "date": ["2020-01", "2020-02"], "ret": [1.5, 2.5]})
    pyreadstat.write_xport(frame, path := tmp_path / "table.xpt")
    path.write_bytes(path.read_bytes().replace(b"CafX", "Café".encode("cp1252")))
    with pytest.raises(dp.PanelError, match="give encoding=, such as 'cp1252'"):
        dp.read(path, **LONG)
    assert dp.read(path, **LONG, encoding="cp1252")["unit"].values.tolist() == ["Café"]
