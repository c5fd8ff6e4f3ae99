"""Stata, SAS and Excel files, wide tables, notes below a table, and the limits."""

import datetime
import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xarray as xr
import xlwt

import daskpanel as dp
from daskpanel.readers import _csv, _sources, _typed

MONTHS = [datetime.date(1990, month, 28) for month in (1, 2, 3)]
FRAME = pd.DataFrame(
    {
        "fund": ["007"] * 3 + ["012"] * 3,
        "month": pd.to_datetime(MONTHS * 2),
        "ret": [1.5, 0.0, np.nan, -2.25, 1234.5, 0.125],
        "family": ["Ålesund"] * 3 + ["B & C"] * 3,
    }
)
CLEAN = dp.from_frame(FRAME, unit="fund", time="month")
HEADER = list(FRAME)
ROWS = [[None if pd.isna(cell) else cell for cell in row] for row in FRAME.to_numpy().tolist()]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **options):
    return dp.read(path, **{"unit": "fund", "time": "month"} | options)


def workbook(*sheets, formats=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{number}")
        for row in rows:
            sheet.append(row)
        for column, shown in (formats or {}).items():
            for cell in sheet[column][1:]:
                cell.number_format = shown
    book.save("funds.xlsx")
    return "funds.xlsx"


def changed(column, values):
    return [
        HEADER,
        *([*row[:column], value, *row[column + 1 :]] for row, value in zip(ROWS, values, strict=True)),
    ]


@pytest.mark.parametrize("version", [114, 118])
@pytest.mark.parametrize("dates", ["td", "tm"])
def test_stata(version, dates, monkeypatch):
    monkeypatch.setattr(_typed, "_BATCH_CELLS", 16)
    labelled = FRAME.astype({"family": "category"})
    labelled.to_stata("funds.dta.gz", write_index=False, version=version, convert_dates={"month": dates})
    xr.testing.assert_equal(read("funds.dta.gz"), CLEAN)
    assert read("funds.dta.gz", numbers="family")["family"].values[:, 0].tolist() == [1, 0]


def test_stata_ids_as_floats_and_partly_labelled_numbers():
    frame = FRAME.assign(fund=[1001.0] * 3 + [1002.0] * 3, month=[360, 361, 362] * 2, code=[1, 2, 9] * 2)
    frame.to_stata("funds.dta", write_index=False, value_labels={"code": {9: "unknown"}})
    panel = read("funds.dta", date_format="stata-month")
    assert panel["unit"].dtype.kind == "i"
    assert panel["code"].values[0].tolist() == [1, 2, 9]
    np.testing.assert_array_equal(panel["time"], CLEAN["time"])


@pytest.mark.parametrize("cells", [8, 12, 1000])
def test_sas(cells, monkeypatch):
    """The .sas7bdat file holds FRAME, with bare day numbers, as the readstat program writes it."""
    monkeypatch.setattr(_typed, "_BATCH_CELLS", cells)
    xr.testing.assert_equal(read(Path(__file__).with_name("simulated.sas7bdat.gz"), date_format="sas"), CLEAN)
    frame = FRAME.assign(month=(FRAME["month"] - pd.Timestamp("1960-01-01")).dt.days)
    pyreadstat.write_xport(frame, "funds.xpt", file_format_version=5, variable_format={"month": "YYMMDDN8."})
    xr.testing.assert_equal(read("funds.xpt"), CLEAN)
    pyreadstat.write_xport(frame, "plain.xpt", file_format_version=8)
    xr.testing.assert_equal(read("plain.xpt", date_format="sas"), CLEAN)


@pytest.mark.parametrize("name", ["funds.dta", "funds.xpt", "funds.sas7bdat", "funds.xlsx"])
def test_a_cut_file_is_refused(name, tmp_path):
    FRAME.to_stata("funds.dta", write_index=False, version=118)
    pyreadstat.write_xport(FRAME, "funds.xpt", file_format_version=5)
    workbook([HEADER, *ROWS])
    (tmp_path / "funds.sas7bdat").write_bytes(
        gzip.decompress(Path(__file__).with_name("simulated.sas7bdat.gz").read_bytes())
    )
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) - 150])
    with pytest.raises(dp.PanelError, match=name):
        read(name)


@pytest.mark.parametrize(
    ("sheets", "formats"),
    [
        ([[HEADER, *ROWS]], None),
        (
            [
                [["About"], ["this file"]],
                [
                    ["Title"],
                    [],
                    [None, " FUND ", "Month", "ret", "family"],
                    *([None, *row] for row in ROWS),
                    [],
                ],
            ],
            None,
        ),
        ([changed(0, [7] * 3 + [12] * 3)], {"A": "000"}),
        ([changed(1, [199001, 199002, 199003] * 2)], None),
        ([changed(1, [MONTHS[0], "28/02/1990", "1990-03-28"] * 2)], None),
        ([changed(2, [1.5, " 0 ", "#N/A", "-2,25", "1.234,5", 0.125])], None),
        ([changed(2, ["1.5", "0", "n/a", "(2.25)", "1,234.5", "0.125"])], None),
    ],
)
def test_excel_forms(sheets, formats):
    xr.testing.assert_equal(read(workbook(*sheets, formats=formats)), CLEAN)


def test_old_excel():
    book = xlwt.Workbook()
    sheet = book.add_sheet("funds")
    for i, row in enumerate([HEADER, *ROWS]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, xlwt.easyxf(num_format_str="D-MMM-YY" if i and j == 1 else "General"))
    book.save("funds.xls")
    xr.testing.assert_equal(read("funds.xls"), CLEAN)


def test_excel_percent_formats_keep_the_stored_value():
    panel = read(workbook([HEADER, *ROWS], formats={"C": "0.00%"}))
    xr.testing.assert_equal(panel, CLEAN)
    assert panel["ret"].attrs["units"] == "decimal"


def test_several_sheets_need_a_choice():
    path = workbook([HEADER, *ROWS[:3]], [HEADER, *ROWS[3:]])
    with pytest.raises(dp.PanelError, match="'S0', 'S1'; choose one or more with sheet="):
        read(path)
    xr.testing.assert_equal(read(path, sheet=["S0", "s1"]), CLEAN)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (changed(2, [1, 2, "soon", 3, 4, 5]), "sheet 'S0', row 4: 'soon' in column 'ret'"),
        (changed(2, [0.01, "2%", 0.03, 0.04, 0.05, 0.06]), "mixes numbers with text"),
        (changed(2, ["=1+1"] * 6), "formulas without values"),
        (changed(1, [datetime.date(1990, 1, 2), "15/02/1990", "16/03/1990"] * 2), "swapped days"),
        (changed(0, ["007", None, None, "012", None, None]), "row 3: column 'fund' is blank"),
    ],
)
def test_bad_workbooks(rows, message):
    with pytest.raises(dp.PanelError, match=message):
        read(workbook(rows))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_wide_tables(suffix):
    def save(table):
        write = {
            "csv": table.to_csv,
            "xlsx": table.to_excel,
            "parquet": table.rename(columns=str).to_parquet,
        }[suffix]
        write(f"wide.{suffix}")
        return f"wide.{suffix}"

    by_unit = FRAME.pivot(index="month", columns="fund", values="ret")
    xr.testing.assert_equal(read(save(by_unit), unit=None, wide="ret"), CLEAN[["ret"]])
    by_period = by_unit.T.assign(family=["Ålesund", "B & C"])
    expected = CLEAN.assign(family=CLEAN["family"].where(CLEAN["ret"].notnull()))
    xr.testing.assert_equal(read(save(by_period), time=None, wide="ret"), expected)


def test_wide_with_stubs_and_its_mistakes(tmp_path):
    (tmp_path / "wide.csv").write_text(
        "fund,ret1990m1,ret1990m2,tna_1990m1,tna_1990m2\nA,1,2,10,20\nB,3,,30,40\n"
    )
    panel = read("wide.csv", time=None, wide=["ret", "tna"])
    assert panel["tna"].values.tolist() == [[10, 20], [30, 40]]
    assert panel["time"].attrs["freq"] == "monthly"
    for options, message in (
        ({"wide": "fee"}, "no column for 'fee'"),
        ({}, "give time="),
        ({"wide": "ret", "time": "x"}, "one column"),
    ):
        with pytest.raises(dp.PanelError, match=message):
            read("wide.csv", **{"time": None} | options)


@pytest.mark.parametrize(
    "note", ["Source: simulated", "Source: simulated,,,", "Note: a, b", "\nAll returns are net\n# end"]
)
def test_notes_below_the_table_are_left_out_with_a_warning(note, tmp_path):
    text = FRAME.to_csv(index=False)
    (tmp_path / "funds.csv").write_text(f"{text}{note}\n", "utf-8")
    with pytest.warns(dp.PanelWarning, match="left out . text line"):
        xr.testing.assert_equal(read("funds.csv"), CLEAN)
    (tmp_path / "funds.csv").write_text(f"{text}{note}\n013,1990-01-28,1,D\n", "utf-8")
    with pytest.warns(dp.PanelWarning, match=r"line [89]"):
        assert read("funds.csv")["ret"].sel(unit="013").values[0] == 1


def test_a_cut_last_row_is_no_note(tmp_path):
    (tmp_path / "funds.csv").write_text(FRAME.to_csv(index=False) + "013,1990-0", "utf-8")
    with pytest.raises(dp.PanelError, match="line 8: 2 cells"):
        read("funds.csv")


ODD_CELLS = [
    "",
    "NA",
    "-0",
    "1e-3",
    "+5",
    ".5",
    "5.",
    '"7.25"',
    " 8",
    "0.1234567890123456789",
    "123456789012345678",
    "inf",
    "(3)",
]
ODD_LABELS = [
    '"a;b"',
    '"say ""x"""',
    '"two\nlines"',
    "é",
    "5' 6\"",
    " padded ",
    "",
    "NA",
    "x" * 40,
    "x" * 39 + "y",
]


@pytest.mark.parametrize(("mark", "ending", "encoding"), [(".", "\n", "utf-8"), (",", "\r\n", "cp1252")])
def test_pieces_equal_the_general_parser(mark, ending, encoding, monkeypatch, tmp_path):
    random = np.random.default_rng(0)
    lines = ["fund;month;ret;skipped;style;late"]
    for row in range(6000):
        ret = (
            random.choice(ODD_CELLS)
            if random.random() < 0.02
            else f"{random.normal() * 10.0 ** random.integers(-3, 9):.{random.integers(1, 9)}f}"
        )
        style = (
            random.choice(ODD_LABELS[: 4 if row < 5000 else None])
            if random.random() < 0.01
            else f"style {row}"
        )
        lines += [
            f"F{row % 3000};{row // 3000};{ret.replace('.', mark)};x;{style};{row if row > 4000 else ''}"
        ] + [""] * (row % 997 == 0)
    (tmp_path / "funds.csv").write_bytes(ending.join(lines).encode(encoding))
    options = {"columns": ["ret", "style", "late"], "encoding": encoding}
    expected, parsed = read("funds.csv", **options), []
    parse = _csv.Plain.parse
    monkeypatch.setattr(
        _csv.Plain, "parse", lambda *arguments: parsed.append(found := parse(*arguments)) or found
    )
    monkeypatch.setattr(_csv, "_FIRST_PIECE", 700)
    monkeypatch.setattr(_csv, "_PIECE", 700)
    xr.testing.assert_identical(read("funds.csv", **options), expected)
    assert sum(found is not None for found in parsed) > 100


def test_many_labels_in_one_piece(monkeypatch, tmp_path):
    monkeypatch.setattr(_csv, "_FIRST_PIECE", 60_000)
    frame = pd.DataFrame(
        {
            "fund": [f"a fund with a long name, {i}" for i in range(12_000)],
            "month": 1,
            "ret": np.arange(12_000) / 7,
        }
    )
    frame.to_csv("funds.csv", index=False)
    xr.testing.assert_equal(read("funds.csv"), dp.from_frame(frame, unit="fund", time="month"))


def test_a_file_past_a_limit_is_refused_before_it_is_parsed(monkeypatch, tmp_path):
    monkeypatch.setattr(_sources, "UNPACKED_ALLOWANCE", 2 << 20)
    monkeypatch.setattr(_sources, "MOST_HELD_BYTES", 1000)
    (tmp_path / "funds.csv.gz").write_bytes(gzip.compress(b"A,1,1\n" * 3_000_000))
    with pytest.raises(dp.PanelError, match="300 times its size"):
        _sources.find_sources(tmp_path / "funds.csv.gz")
    pd.DataFrame({"fund": [1], "month": [1]}).to_excel(tmp_path / "funds.xlsx")
    with pytest.raises(dp.PanelError, match="is a workbook of over"):
        read(tmp_path / "funds.xlsx")


def test_limits(monkeypatch, tmp_path):
    monkeypatch.setattr(_sources, "UNPACKED_ALLOWANCE", 2 << 20)
    rows = b"fund,month,ret\n" + b"A,1,1\n" * 3_000_000
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("funds.csv", rows)
    for content, message in (
        (gzip.compress(rows), "300 times its size"),
        (archive.getvalue(), "300 times its size"),
        (b"fund,month," + b"x" * (2 << 20), "limit for a header"),
        (b"fund,month,ret\nA,1,1\nA,2," + b"1" * (20 << 20), "line of over 8 MB"),
        (b"fund,month" + b",x" * 100_001 + b"\nA,1\n", "over the limit of 100,000"),
    ):
        (tmp_path / "funds.csv").write_bytes(content)
        with pytest.raises(dp.PanelError, match=message):
            read("funds.csv")


def test_text_survives_the_store_and_clusters():
    dp.save(read(workbook([HEADER, *ROWS])), "funds.zarr")
    with pytest.warns(dp.PanelWarning, match="clusters"):
        assert dp.ols(dp.load("funds.zarr"), "ret", [], cluster="family").tidy()["std_error"][0] > 0


def test_a_deep_formula_and_mixed_percent_formats_are_noticed():
    rows = [["fund", "month", "ret"], *(["A", t, "=1+1" if t == 450 else 1.5] for t in range(500))]
    with pytest.raises(dp.PanelError, match="row 452: column 'ret' has formulas"):
        read(workbook(rows))
    book = openpyxl.load_workbook(workbook(rows[:5]))
    book.active["C2"].number_format = "0.0%"
    book.save("funds.xlsx")
    with pytest.warns(dp.PanelWarning, match="only some cells"):
        assert read("funds.xlsx")["ret"].attrs == {}


def test_odd_headers_of_wide_tables(tmp_path):
    def wide(text, **options):
        (tmp_path / "wide.csv").write_text(text)
        return read("wide.csv", wide="ret", **options)

    assert wide(",A,B\n2020-01,1,2\n2020-02,3,4\n", unit=None, time="")["ret"].values.tolist() == [
        [1, 3],
        [2, 4],
    ]
    assert wide(",month,A\n0,2020-01,1\n1,2020-02,3\n", unit=None)["unit"].values.tolist() == ["A"]
    with pytest.raises(dp.PanelError, match="'Mrz-20' do not read as periods"):
        wide("fund,Feb-20,Mrz-20\nA,1,2\n", time=None)


def test_each_file_has_its_own_decimal_mark(tmp_path):
    (tmp_path / "a.csv").write_text("id;t;r\n1;1;1,5\n2;1;2,25\n")
    (tmp_path / "b.csv").write_text("id,t,r\n1,2,1.234\n2,2,2.125\n")
    panel = dp.read(tmp_path / "*.csv", unit="id", time="t")
    assert panel["r"].values.tolist() == [[1.5, 1.234], [2.25, 2.125]]


def test_workbooks_that_differ_in_showing_percentages_warn(tmp_path):
    for period, value, shown in ((1, 0.015, "0.0%"), (2, 1.5, "General"), (3, 0.02, "0.0%")):
        book = openpyxl.Workbook()
        book.active.append(["id", "t", "r"])
        book.active.append([1, period, value])
        book.active["C2"].number_format = shown
        book.save(tmp_path / f"{period}.xlsx")
    with pytest.warns(dp.PanelWarning, match="only some sheets or files show 'r' as percentages"):
        assert dp.read(tmp_path / "*.xlsx", unit="id", time="t")["r"].attrs["units"] == "mixed"


@pytest.mark.parametrize("column", ["id", "style"])
def test_partitions_give_the_same_ids_and_blanks(tmp_path, column):
    frame = pd.DataFrame({"id": [1, 1, 10, 10], "t": [1, 2] * 2, "r": 0.5, "style": ["a", None, "b", "b"]})
    frame.to_parquet(tmp_path / "parts", partition_cols=[column])
    xr.testing.assert_equal(
        dp.read(tmp_path / "parts", unit="id", time="t"), dp.from_frame(frame, unit="id", time="t")
    )


def test_a_saved_index_is_no_fund_of_a_wide_table(tmp_path):
    (tmp_path / "wide.csv").write_text("Unnamed: 0,date,A\n0,2020-01,1.5\n1,2020-02,2.5\n")
    assert dp.read(tmp_path / "wide.csv", unit=None, time="date", wide="r")["unit"].values.tolist() == ["A"]


@pytest.mark.parametrize("shown", ["WORDDATE18.", "MMYYS7.", "NLDATE20.", "YEAR4."])
def test_other_sas_date_formats(tmp_path, shown):
    frame = pd.DataFrame({"id": 1.0, "t": [14640.0, 14669.0], "r": 0.5})
    pyreadstat.write_xport(frame, str(tmp_path / "p.xpt"), variable_format={"t": shown})
    assert dp.read(tmp_path / "p.xpt", unit="id", time="t")["time"].dt.month.values.tolist() == [1, 2]


@pytest.mark.parametrize("step", [1, -1])
def test_stata_labels_depend_on_all_rows(monkeypatch, step):
    monkeypatch.setattr(_typed, "_BATCH_CELLS", 10)
    frame = FRAME.assign(code=[9, 9, 9, 9, 1, 2])[::step]
    frame.to_stata("funds.dta", write_index=False, value_labels={"code": {9: "unknown"}})
    assert read("funds.dta")["code"].values.tolist() == [[9, 9, 9], [9, 1, 2]]
