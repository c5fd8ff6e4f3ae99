"""Finding the table in a download: headers, rows that are no data, cells, and the hints of refusals.

All files are invented. Each case is read as text and as a workbook.
"""

import ast
import csv
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import daskpanel as dp
from daskpanel.readers import _csv

NAN = np.nan
LONG = {"unit": "fund", "time": "date"}
SERIES = {"unit": None, "time": "date"}
BY_PERIOD = {"unit": "fund", "time": None, "wide": "ret"}
BY_UNIT = {"unit": None, "time": "date", "wide": "ret"}
TWO_FUNDS = {"ret": [[1.5, 2.5], [3.5, 4.5]]}
A, B = "Ash,2020-01,1.5/Ash,2020-02,2.5", "Elm,2020-01,3.5/Elm,2020-02,4.5"
WIDE = "fund,2020-01,2020-02/Ash,1.5,2.5/Elm,3.5,4.5"


@pytest.fixture
def text_file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_text(re.sub("(?<!#N)(?<!N)/", "\n", content) + "\n", "utf-8")
        return tmp_path / name

    return write


@pytest.fixture(params=["text", "pieces", "workbook"])
def saved(request, text_file, tmp_path, monkeypatch):
    def workbook(content):
        book = openpyxl.Workbook()
        for row in csv.reader(text_file(content).read_text("utf-8").splitlines()):
            book.active.append(
                [float(cell) if re.fullmatch(r"-?[1-9][0-9.]*", cell) else cell or None for cell in row]
            )
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    if request.param == "pieces":
        monkeypatch.setattr(_csv, "_FIRST_PIECE", 10)
        monkeypatch.setattr(_csv, "_PIECE", 10)
    return workbook if request.param == "workbook" else text_file


def assert_holds(panel, expected):
    assert list(panel) == list(expected)
    for name, values in expected.items():
        np.testing.assert_array_equal(panel[name], values)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("Price,Open,Low/Ticker,XY,XY/date,,/2020-01,1,2", SERIES, {"Open": [1], "Low": [2]}),
        ("Price,ret,ret/Ticker,Ash,Elm/date,,/2020-01,1.5,3.5/2020-02,2.5,4.5", BY_UNIT, TWO_FUNDS),
        (",Ash,Elm/date,PX_LAST,PX_LAST/2020-01,1,2", SERIES, {"Ash": [1], "Elm": [2]}),
        (
            "date,Ash,,Elm,/,ret,tna,ret,tna/2020-01,1,2,3,4",
            BY_UNIT | {"wide": ["ret", "tna"]},
            {"ret": [[1], [3]], "tna": [[2], [4]]},
        ),
        (
            ",ret,,tna,/fund,2020-01,2020-02,2020-01,2020-02/Ash,1,2,3,4",
            BY_PERIOD | {"wide": ["ret", "tna"]},
            {"ret": [[1, 2]], "tna": [[3, 4]]},
        ),
        ("date,2021-05-04,/Currency,USD,/date,x,y/2020-01,1,2", SERIES, {"x": [1], "y": [2]}),
        ("date,x,y/,%,USD/2020-01,1,2", SERIES | {"header": [1, 2]}, {"x_%": [1], "y_USD": [2]}),
        ("fund,Fee,Fee,2020-01/Ash,1,2,3", BY_PERIOD, {"ret": [[3]], "Fee": [[1]], "Fee_2": [[2]]}),
        ("Open,Low,Price/XY,XY,Ticker/,,/,,date/1,2,2020-01", SERIES, {"Open": [1], "Low": [2]}),
        ("fund, date, x, y/Total Return Bond, 2020-01, 1, a", LONG, {"x": [[1]], "y": [["a"]]}),
        ("fund,Fee,2020-01/Elm,0.5,/Ash,1,3", BY_PERIOD, {"ret": [[3], [NAN]], "Fee": [[1], [NAN]]}),
        ("fund,2020-01/Elm,/Ash,3", BY_PERIOD | {"keep": "Elm"}, {"ret": [[3], [NAN]]}),
        ("fund,date,Name,Name/Ash,2020-01,a,b", LONG, {"Name": [["a"]], "Name_2": [["b"]]}),
        (f"{A}/{B}", LONG | {"header": ["fund", "date", "ret"]}, TWO_FUNDS),
        (f"{A}/{B}", {"unit": "column_1", "time": "column_2"}, {"column_3": TWO_FUNDS["ret"]}),
        ("2020-01,1/2020-02,2", {"unit": None, "time": "column_1", "header": False}, {"column_2": [1, 2]}),
        ("date,x/2020-01,#N/A N/A/2020-02,#N/A Invalid Security/2020-03,2", SERIES, {"x": [NAN, NAN, 2]}),
        (
            'date,x/2020-01,"$$ER: 0904,NO DATA"/2020-02,#NAME?/2020-03,#NV/2020-04,2',
            SERIES,
            {"x": [NAN] * 3 + [2]},
        ),
        (
            "date,x/2020-01,12/2020-02,13/2020-03,0014/2020-04,15-1",
            SERIES,
            {"x": ["12", "13", "0014", "15-1"]},
        ),
        ("date,x/2020-01,0/2020-02,0/2020-03,SUITE 5", SERIES, {"x": ["0", "0", "SUITE 5"]}),
        (
            "date,x/2020-01,446150/2020-02,693475/2020-03,49327G",
            SERIES,
            {"x": ["446150", "693475", "49327G"]},
        ),
        ("date,x/2020-01,1/2020-02,n.m./2020-03,none yet", SERIES, {"x": ["1", "n.m.", "none yet"]}),
    ],
)
def test_layouts_that_lose_nothing(saved, content, options, expected):
    assert_holds(dp.read(saved(content), **options), expected)


@pytest.mark.parametrize(
    ("content", "options", "named"),
    [
        (f"fund,date,ret/,YYYY-MM,%/{A}/{B}", LONG, "1 column description.*YYYY-MM"),
        ("date,Ash,Elm/tcode,5,2/Unit,%,%/2020-01,1.5,3.5/2020-02,2.5,4.5", BY_UNIT, "'tcode', 'Unit'"),
        ("fund,2020-01,2020-02/Currency,USD,USD/Ash,1.5,2.5/Elm,3.5,4.5", BY_PERIOD, "'Currency'"),
        (
            f"fund,date,ret/Growth funds//{A}//Value funds,,/{B}",
            LONG,
            "2 text lines.*Growth funds.*Value funds",
        ),
        (f"fund,date,ret/{A}/fund,date,ret/{B}", LONG, "1 repeated header"),
        (f"fund,date,ret/{A}/Total,,4/{B}/Average,,4/Grand total,12", LONG, "3 summary rows"),
        (f"fund,date,ret/{A}/{B}/Total,2020-01,5/Total,2020-02,7", LONG, "2 summary rows"),
        (
            f"fund,date,ret/Growth/{A}/Total Growth,,4/Value/{B}/Value Average,2020-01,4",
            LONG,
            "2 summary rows",
        ),
        (
            f"{WIDE}//Benchmark 2: Wide TR,1,2/Peer Group: All,,/75th Percentile,3,4/Mean,2.5,3.5",
            BY_PERIOD,
            "4 summary",
        ),
        (
            "fund,2020-01,2020-02/Ash,1.5,2.5/Sum,1.5,2.5//Elm,3.5,4.5/Sum,3.5,4.5",
            BY_PERIOD,
            "2 summary rows",
        ),
        ("date,Ash,Elm/2020-01,1.5,3.5/2020-02,2.5,4.5/2020 average,2,4", BY_UNIT, "'2020 average'"),
        ("date,Ash,Elm,Total/2020-01,1.5,3.5,5/2020-02,2.5,4.5,7", BY_UNIT, "1 summary column"),
        (
            "date,Ash,#ERROR,Elm,#ERROR/2020-01,1.5,$$ER: E100,3.5,/2020-02,2.5,,4.5,",
            BY_UNIT,
            "2 error columns",
        ),
        (f"fund,date,ret/{A}/{B}//Generated on,2021-03-04,/© 2021 Example/Rows:,4", LONG, "3 text lines"),
        (f"{WIDE}//Source: simulated, not real, data/All returns are net of fees", BY_PERIOD, "2 text lines"),
    ],
)
def test_what_is_no_data_is_left_out_and_named(saved, content, options, named):
    with pytest.warns(dp.PanelWarning, match=f"left out.*{named}"):
        panel = dp.read(saved(content), **options)
    assert panel["unit"].values.tolist() == ["Ash", "Elm"]
    assert_holds(panel, TWO_FUNDS)


NAMES = [
    "Total Return Bond",
    "Average Joe",
    "SUM",
    "MAX",
    "*ST Steel",
    "#1 Fund",
    "Notes Plus",
    "Code",
    "Benchmark Capital",
]


def test_funds_with_odd_names_are_data(saved):
    for header, cells, options in (("date,ret", "2020-01,1", LONG), ("2020-01,2020-02", "1,2", BY_PERIOD)):
        path = saved(f"fund,{header}/" + "/".join(f"{name},{cells}" for name in NAMES))
        assert dp.read(path, **options)["unit"].values.tolist() == sorted(NAMES)


def test_options_keep_or_silently_skip_what_is_left_out(saved):
    path = saved(f"fund,date,ret/Growth/{A}/Value/{B}/Total,2020-01,5")
    kept = dp.read(path, **LONG, keep=True)
    assert kept["section"].values[:, 0].tolist() == ["Growth", "Value", "Value"]
    assert kept["ret"].sel(unit="Total").values[0] == 5
    for skip in (["growth", "Value", "Total"], [2, 5, 8]):
        assert_holds(dp.read(path, **LONG, skip=skip), TWO_FUNDS)
    path = saved("date,Ash,Total/2020-01,1,2")
    assert dp.read(path, **BY_UNIT, keep="Total").sizes["unit"] == 2
    assert dp.read(path, **BY_UNIT, skip="Total").sizes["unit"] == 1


HINT = re.compile(
    r"\b(skip|keep|text|invalid|decimal|date_format|freq|duplicates)=('[^']*'|[0-9]+|True|\[[^]]*\])"
)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (f"fund,date,ret/{A}/Total,2020-01,5/{B}", LONG, "'Total' may be a summary or a unit"),
        (f"{WIDE}//Benchmark 1: Wide,1,2/Tracking error,1,2", BY_PERIOD, "may be units or more summaries"),
        (f"fund,date,ret/{A}/Total Return Bond,,4/{B}", LONG, "4: column 'date' is blank"),
        (f"fund,date,ret/{A}/,2020-01,4/{B}", LONG, "4: column 'fund' is blank"),
        (f"fund,date,ret/{A}/Oak,soon,4/{B}", LONG, "'soon' in column 'date'"),
        (f"fund,date,ret/{A}/fund,date,tna/{B}", LONG, "header of another table"),
        (f"fund,date,ret/{A}/{B}/Oak,2020-01,n.m.", LONG, "not a number"),
        (f"fund,date,ret/{A}/*ST Steel,,4/{B}", LONG, "4: column 'date' is blank"),
        (f"{WIDE}/Oak,1,n.m.", BY_PERIOD, "not a number"),
        ("date,x/2020-01,1//Equal weighted/,y/2020-02,7", SERIES, "header of another table"),
        ("date,x,y/2020-01,1,2/date,z,/2020-02,7,", SERIES, "header of another table"),
        ("fund,date,style/Elm,,b/Ash,2020-01,a", LONG, "2: column 'date' is blank"),
        ("fund,Fee 12b-1,2020-01/Ash,1,2", BY_PERIOD, "do not read as periods"),
        ("date,x/01.02.2020,1/01.03.2020,2", SERIES, "ambiguous"),
        ("y,p,x/2020,1,1/2020,2,2", {"unit": None, "time": ["y", "p"]}, "months or quarters"),
    ],
)
def test_following_each_hint_reads_the_file(saved, content, options, cause):
    path = saved(content)
    with pytest.raises(dp.PanelError, match=cause) as refusal:
        dp.read(path, **options)
    hints = HINT.findall(str(refusal.value))
    assert hints
    for name, value in hints:
        with warnings.catch_warnings(action="ignore", category=dp.PanelWarning):
            assert dp.read(path, **options, **{name: ast.literal_eval(value)}).count().to_array().min() > 0


@pytest.mark.parametrize(
    ("content", "options", "hint", "remedy"),
    [
        (f"{A}/{B}", LONG, r"header=\[...\]", {"header": ["fund", "date", "ret"]}),
        ("fund,date,ret,x,x/Ash,2020-01,1.5,1,2", LONG, "columns=", {"columns": "ret"}),
        (
            f"{WIDE}//Benchmark 1: Wide,1,2/Alpha,1,2",
            BY_PERIOD,
            "skip=",
            {"skip": ["Benchmark 1: Wide", "Alpha"]},
        ),
        ("fund,date,ret/Ash,Week 05 1 2020,1.5", LONG, "date_format=", {"date_format": "Week %W %w %Y"}),
        (f"fund,date,ret/{A}/Oak,2020-01", LONG, "2 cells.*skip=4", {"skip": 4}),
        (f"fund,date,ret/{A}/Oak,2020-01,n.m.", LONG, "missing=", {"missing": "n.m."}),
    ],
)
def test_hints_that_need_the_users_own_words(text_file, content, options, hint, remedy):
    with pytest.raises(dp.PanelError, match=hint):
        dp.read(text_file(content), **options)
    assert dp.read(text_file(content), **options, **remedy)["ret"].values[0, 0] == 1.5


@pytest.mark.parametrize(
    "content",
    [
        "fund^date^ret/Ash, Inc.^2020-01^1.5/Ash, Inc.^2020-02^2.5/Elm^2020-01^3.5/Elm^2020-02^4.5",
        f"fund,date,ret/{A}/{B}".replace(",", " "),
        'Returns by fund and date//  fund     date   ret/"A  h"  2020-01   1.5 /"A  h"\t2020-02 2.5/'
        + B.replace(",", "   "),
    ],
)
def test_carets_and_spaces_as_delimiters(text_file, content):
    assert_holds(dp.read(text_file(content), **LONG), TWO_FUNDS)


@pytest.mark.parametrize(
    ("content", "time", "freq", "first"),
    [
        ("year,month,x/2001,12,1/2002,1,2", ["year", "month"], "monthly", "2001-12-01"),
        ("Month,Year,x/Dec,2001,1/January,2002,2", ["month", "year"], "monthly", "2001-12-01"),
        ("fyear,fqtr,x/2001,1,1/2001,2,2", ["fyear", "fqtr"], "quarterly", "2001-01-01"),
        ("a,b,x/2001,Q4,1/2002,Q1,2", ["a", "b"], "quarterly", "2001-10-01"),
        ("y,m,d,x/2001,02,01,1/2001,02,02,2", ["y", "m", "d"], "daily", "2001-02-01"),
    ],
)
def test_time_from_several_columns(saved, text_file, tmp_path, content, time, freq, first):
    frame = pd.read_csv(text_file(content, "frame.csv"))
    frame.to_parquet(tmp_path / "t.parquet")
    for make, data in ((dp.read, saved(content)), (dp.read, tmp_path / "t.parquet"), (dp.from_frame, frame)):
        panel = make(data, unit=None, time=time)
        assert (panel["time"].attrs["freq"], panel["time"].values[0]) == (freq, np.datetime64(first))
        assert_holds(panel, {"x": [1, 2]})


def test_files_with_different_columns(text_file, tmp_path):
    paths = [text_file("id,t,A,old/1,1,5,6", "a.csv"), text_file("t;id;new;a/2;1;7;8", "b.csv")]
    with pytest.warns(dp.PanelWarning, match="'old' in b.csv, 'new' in a.csv"):
        assert_holds(
            dp.read(paths, unit="id", time="t"), {"A": [[5, 8]], "old": [[6, NAN]], "new": [[NAN, 7]]}
        )
    with pytest.warns(dp.PanelWarning, match="'new' in a.csv"):
        assert_holds(
            dp.read(paths, unit="id", time="t", columns=["a", "new"]), {"A": [[5, 8]], "new": [[NAN, 7]]}
        )
    with pytest.raises(dp.PanelError, match="no column named 'newer'"):
        dp.read(paths, unit="id", time="t", columns="newer")


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("files", [1, 2])
def test_long_ids_far_down_make_the_whole_column_text(tmp_path, step, files):
    rows = np.arange(150_000)
    frame = pd.DataFrame({"id": rows // 50, "t": rows % 50, "y": 0.123456789})
    frame["group"] = frame["id"] + 10**17 * (rows >= 140_000)
    for part, chosen in enumerate(np.split(rows[::step], files)):
        frame.iloc[chosen].to_csv(tmp_path / f"{part}.csv", index=False)
    groups = dp.read(tmp_path, unit="id", time="t")["group"]
    assert groups.values[:, 0].tolist() == frame["group"][::50].astype(str).tolist()


def test_a_decimal_mark_that_shows_late_holds_for_earlier_rows(text_file, monkeypatch):
    monkeypatch.setattr(_csv, "_FIRST_PIECE", 5)
    path = text_file('t,x/1,1.234/2,2.345/3,"1.000,5"')
    assert_holds(dp.read(path, unit=None, time="t"), {"x": [1234, 2345, 1000.5]})


@pytest.mark.parametrize("start", [401, 700])
def test_percent_formats_far_down(tmp_path, start):
    book = openpyxl.Workbook()
    book.active.append(["t", "Old", "New"])
    for t in range(start + 2):
        book.active.append([t, 0.01, 0.02 if t >= start else None])
        for column in (2, 3):
            book.active.cell(t + 2, column).number_format = "0.0%"
    book.save(tmp_path / "p.xlsx")
    assert dp.read(tmp_path / "p.xlsx", unit=None, time="t", wide="ret")["ret"].attrs == {"units": "decimal"}


@pytest.mark.parametrize("suffix", ["stata", "parquet"])
def test_blank_rows_in_typed_files(tmp_path, suffix):
    frame = pd.DataFrame({"id": [1, NAN, 1], "t": [1, NAN, 2], "x": [1, NAN, 2], "name": ["a", "", "a"]})
    getattr(frame, f"to_{suffix}")(tmp_path / "p", **{"write_index": False} if suffix == "stata" else {})
    assert_holds(dp.read(tmp_path / "p", unit="id", time="t"), {"x": [[1, 2]], "name": [["a", "a"]]})


def test_no_hint_names_an_option_that_cannot_be_given(text_file):
    paths = [text_file(f"fund,date,ret/{A}/Oak,,1", "a.csv"), text_file(f"fund,date,ret/{B}", "b.csv")]
    for call in (
        lambda: dp.read(paths, **LONG),
        lambda: dp.read_french(text_file(",a,b/199001,1.5,x")),
        lambda: dp.funds.read_crsp(text_file("crsp_fundno,caldt,mret/1,,0.5")),
    ):
        with pytest.raises(dp.PanelError, match="; fix the (line|cell)$"):
            call()


def test_two_day_numbers_draw_a_warning(saved):
    with pytest.warns(dp.PanelWarning, match="date_format='excel'"):
        dp.read(saved("date,x/43861,1/43890,2"), **SERIES)
