"""Publishers' own layouts and R's files, all invented, and formats that are only recognised."""

import gzip
import pickle
import sqlite3
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
import xarray as xr

import daskpanel as dp
from daskpanel.readers import _r

NAN = np.nan
MONTHS = ["2020-01-31", "2020-02-28", "2020-03-31", "2020-04-30", "2020-05-29"]


@pytest.fixture
def write(tmp_path):
    def write_lines(name, *lines):
        (tmp_path / name).write_text("\r\n".join(lines) + "\r\n", "utf-8")
        return tmp_path / name

    return write_lines


@pytest.fixture
def monthly(write):
    rows = (f"{fund},{month},0.01,{fund}0" for fund in (1, 2) for month in MONTHS)
    return write("monthly.csv", "crsp_fundno,caldt,mret,mtna", *rows)


@pytest.mark.parametrize("spell", [str, lambda date: date.replace("-", "")])
def test_a_fund_summary_is_carried_forward_and_never_back(write, monthly, spell):
    summary = write(
        "summary.csv",
        "CRSP_FUNDNO,caldt,exp_ratio,turn_ratio,crsp_obj_cd,crsp_cl_grp,fund_name,index_fund_flag",
        f"000001,{spell(MONTHS[3])},0.02,-99,EDYB,2000009,Ash; A,",
        f"000001,{spell(MONTHS[1])},0.01,0.5,EDYG,2000009,Ash; A,",
        f"000002,{spell(MONTHS[0])},0.04,0.25,EDYG,2000009,Ash; I,D",
    )
    classes = dp.funds.read_crsp(monthly, summary=summary)
    np.testing.assert_array_equal(classes["expense"], [[NAN, 1, 1, 2, 2], [4] * 5])
    np.testing.assert_array_equal(classes["turnover"][0], [NAN, 50, 50, 50, 50])
    assert classes["objective"][0].fillna("").values.tolist() == ["", "EDYG", "EDYG", "EDYB", "EDYB"]
    assert classes["index_fund"].values.tolist() == [False, True]
    funds = dp.funds.combine_classes(classes)
    assert (funds["unit"].values.tolist(), funds["tna"].values.tolist()) == ([2000009], [[30] * 5])


def test_a_class_in_two_groups_is_left_unlinked(write, monthly):
    rows = (f"1,{MONTHS[0]},7", f"1,{MONTHS[2]},8", f"2,{MONTHS[0]},7")
    summary = write("summary.csv", "crsp_fundno,caldt,crsp_cl_grp", *rows)
    with pytest.warns(dp.PanelWarning, match=r"left unlinked: 1 \(1\)"):
        assert dp.funds.read_crsp(monthly, summary=summary)["crsp_cl_grp"].count("time").values.tolist() == [
            0,
            5,
        ]
    assert (dp.funds.read_crsp(monthly, summary=summary, several_links="lowest")["crsp_cl_grp"] == 7).all()


@pytest.mark.parametrize("later", [False, True])
def test_returns_and_assets_in_separate_files(write, later):
    paths = [
        write("ret.csv", "crsp_fundno,caldt,mret", f"1,{MONTHS[0]},0.01", f"1,{MONTHS[1]},0.02"),
        write(
            "tna.csv",
            "crsp_fundno,caldt,MTNA",
            f"001,{MONTHS[1]},5",
            f"002,{MONTHS[0]},T",
            f"002,{MONTHS[1]},6",
        ),
        *[write("both.csv", "crsp_fundno,caldt,mret,mtna", f"3,{MONTHS[1]},0.03,7")] * later,
    ]
    panel = dp.funds.read_crsp(paths)
    np.testing.assert_array_equal(panel["ret"], [[1, 2], [NAN, NAN], [NAN, 3]][: 2 + later])
    np.testing.assert_array_equal(panel["tna"], [[NAN, 5], [NAN, 6], [NAN, 7]][: 2 + later])


@pytest.mark.parametrize(("march", "june"), [("2009-03-31", "2009-06-30"), ("3/31/2009", "6/30/2009")])
def test_the_ffiecs_download_of_several_periods(write, march, june):
    keys, name = (
        "Reporting Period End Date\tIDRSSD\tFinancial Institution Name",
        "FFIEC CDR Call Subset of Schedules",
    )
    paths = [
        write(
            f"{name} 2009(1 of 2).txt",
            f"{keys}\tRCON2170\t",
            "\t\t\tASSETS\t",
            f"{march}\t5\tASH BANK\t100\t",
            f"{june}\t5\tASH BANK\t110\t",
            f"{june}\t6\tELM BANK\t50\t",
        ),
        write(
            f"{name} 2009(2 of 2).txt",
            f"{keys}\tRIAD4073\t",
            f"{june}\t5\tASH BANK\t4\t",
            f"{march}\t5\tASH BANK\t2\t",
        ),
        write("FFIEC CDR Call Schedule RC 09302009.txt", "IDRSSD\tRCON2170", "6\t55"),
    ]
    panel = dp.read_ffiec(paths)
    np.testing.assert_array_equal(panel["RCON2170"], [[100, 110, NAN], [NAN, 50, 55]])
    np.testing.assert_array_equal(panel["RIAD4073"], [[2, 4, NAN], [NAN] * 3])
    assert panel["name"].values[:, 1].tolist() == ["ASH BANK", "ELM BANK"]


@pytest.mark.parametrize("percent", [False, True])
def test_frenchs_tables_saved_as_excel(write, tmp_path, percent):
    lines = ["Simulated, in French's layout", "", ",Mkt-RF,RF", "199001,1.25,0.5", "199002,-99.99,2", ""]
    lines += [" Annual Factors", ",Mkt-RF,RF", "1990,7.5,6", "", "Copyright 2020"]
    book = openpyxl.Workbook()
    for i, line in enumerate(lines, 1):
        for j, text in enumerate(line.split(","), 1):
            cell = book.active.cell(i, j, float(text) if line[:1].isdigit() else text or None)
            if percent and j > 1 and line[:1].isdigit():
                cell.value, cell.number_format = cell.value / 100, "0.00%"
    book.save(tmp_path / "f.xlsx")
    for block in (None, "annual"):
        found, expected = (
            dp.read_french(path, block=block) for path in (tmp_path / "f.xlsx", write("f.csv", *lines))
        )
        xr.testing.assert_identical(found, expected)
    assert found["mktrf"].item() == 7.5


FRAME = pd.DataFrame(
    {
        "id": [1.0, 1, 2],
        "t": np.int32([1, 2, 1]),
        "x": [0.5, NAN, 2],
        "style": pd.Categorical(["a", "b", "a"]),
    }
)


def test_r_files(tmp_path, monkeypatch):
    expected = dp.from_frame(FRAME.astype({"id": int}), unit="id", time="t")
    rdata.write_rds(tmp_path / "one.rds", FRAME)
    rdata.write_rda(
        tmp_path / "two.rda", {"funds": FRAME, "other": FRAME[:1], "k": np.ones(2)}, compression="xz"
    )
    xr.testing.assert_identical(dp.read(tmp_path / "one.rds", unit="id", time="t"), expected)
    with pytest.raises(dp.PanelError, match="'funds', 'other'; choose one or more with sheet="):
        dp.read(tmp_path / "two.rda", unit="id", time="t")
    xr.testing.assert_identical(dp.read(tmp_path / "two.rda", unit="id", time="t", sheet="funds"), expected)
    (tmp_path / "cut.rds").write_bytes(gzip.decompress((tmp_path / "one.rds").read_bytes())[:90])
    with pytest.raises(dp.PanelError, match="cannot read the R file cut.rds"):
        dp.read(tmp_path / "cut.rds", unit="id", time="t")
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(dp.PanelError, match="one.rds is an R file.*its r extra"):
        dp.read(tmp_path / "one.rds", unit="id", time="t")


def r_vector(values, **attributes):
    """In R's text serialisation: numbers, text, or a list of such vectors, with attributes."""
    kind = {float: 14, str: 16, list: 19}[type(values[0])]
    lines = [kind + 256 * ("class" in attributes) + 512 * bool(attributes), len(values)]
    for value in values:
        lines += value if kind == 19 else [262153, len(value), value] if kind == 16 else [repr(value)]
    for name, value in attributes.items():
        lines += [1026, 1, 262153, len(name), name, *r_vector(value)]
    return lines + [254] * bool(attributes)


@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        ([18262.0, 18293.0], {"class": ["Date"]}),
        ([1577833200.0, 1580511600.0], {"class": ["POSIXct", "POSIXt"], "tzone": ["Europe/Berlin"]}),
        ([2020.0, 2020 + 1 / 12], {"class": ["yearmon"]}),
    ],
)
def test_rs_dates_in_a_tibble(tmp_path, values, attributes):
    frame = {"names": ["t", "x"], "class": ["tbl_df", "tbl", "data.frame"], "row.names": ["a", "b"]}
    lines = [
        "A",
        2,
        262400,
        131840,
        *r_vector([r_vector(values, **attributes), r_vector([1.5, 2.5])], **frame),
    ]
    (tmp_path / "t.rds").write_text("\n".join(map(str, lines)) + "\n", newline="\n")
    found = dp.read(tmp_path / "t.rds", unit=None, time="t")["x"].to_series()
    assert found.to_dict() == {pd.Timestamp("2020-01-01"): 1.5, pd.Timestamp("2020-02-01"): 2.5}


def test_rs_long_integers():
    bits = np.array([2**60 + 1, -(2**63)]).view(float)
    assert _r._long_integers(bits, {}).tolist() == [2**60 + 1, pd.NA]


@pytest.mark.parametrize(
    ("save", "what"),
    [
        (FRAME.to_feather, "Feather"),
        (lambda path: FRAME.to_json(path, orient="records"), "JSON"),
        (FRAME.to_html, "web page"),
        (lambda path: path.write_bytes(pickle.dumps(FRAME)), "pickle"),
        (lambda path: FRAME[["x"]].to_xarray().to_netcdf(path), "netCDF"),
        (lambda path: sqlite3.connect(path).executescript("create table t (x)").connection.close(), "SQLite"),
        (lambda path: path.write_bytes(b"$FL2@(#) IBM SPSS"), "SPSS"),
    ],
)
def test_other_formats_are_named(tmp_path, save, what):
    save(tmp_path / "data.xls")
    with pytest.raises(dp.PanelError, match=f"data.xls is .*{what}"):
        dp.read(tmp_path / "data.xls", unit="id", time="t")
