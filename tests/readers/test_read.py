import bz2
import gzip
import lzma
import zipfile

import dask
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel.readers import _csv
from tests.samples import as_panel, fund_frame

CLEAN = (
    "fund,month,ret,tna\nCafé Fund,2020-01-31,1.5,1234.5\nCafé Fund,2020-02-29,-0.25,1000\nB,2020-01-31,,7\n"
)


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "funds.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return dp.read(path, **{"unit": "fund", "time": "month"} | options)

    return read_content


def assert_clean(panel):
    assert panel["unit"].values.tolist() == ["B", "Café Fund"]
    assert list(panel.data_vars) == ["ret", "tna"]
    np.testing.assert_array_equal(
        panel.to_array(), [[[np.nan] * 2, [1.5, -0.25]], [[7, np.nan], [1234.5, 1000]]]
    )


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip().replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace(",", ";").replace(".", ",").replace("1000", "1.000"),
        CLEAN.replace(",", "\t").replace("1000", "1,000"),
        CLEAN.replace(",", " | "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", ",\n").replace("tna,", "tna"),
        "Fund returns, by month\n\nsep=,\n" + CLEAN.replace("\nB", "\n\n,,,\n  \nB") + "\n\n",
        CLEAN.replace("fund,month", " Fund , MONTH"),
        CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.25", "(0.25)").replace(",,", ",#N/A,"),
        CLEAN.replace("1.5", "1.5%").replace("-0.25", "\u22120.25 %").replace("1234.5", "1\u00a0234.5"),
        CLEAN.replace("é Fund,2020-02", "e\u0301\u00a0Fund ,2020-02"),
        *(pack(CLEAN.encode()) for pack in (gzip.compress, bz2.compress, lzma.compress)),
        pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    ],
    ids=lambda _: "",
)
def test_saved_forms_give_the_same_panel(read, content):
    assert_clean(read(content))


def test_code_pages(read):
    with pytest.warns(dp.PanelWarning, match="read as cp1252"):
        assert_clean(read(CLEAN.encode("cp1252")))
    russian = CLEAN.replace("Café Fund", "Фонд акций").encode("cp1251")
    with pytest.raises(dp.PanelError, match="encoding="):
        read(russian)
    assert "Фонд акций" in read(russian, encoding="cp1251")["unit"]


def test_globs_archives_folders_and_urls(tmp_path):
    header, *rows = CLEAN.splitlines(keepends=True)
    (tmp_path / "parts").mkdir()
    with zipfile.ZipFile(tmp_path / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._0.csv", b"\x00")
        for i, row in enumerate(rows):
            (tmp_path / "parts" / f"{i}.csv").write_text(header + row, encoding="utf-8")
            archive.writestr(f"{i}.csv", header + row)
    fsspec.filesystem("memory").pipe("/funds.csv.gz", gzip.compress(CLEAN.encode()))
    for path in (tmp_path / "parts/*.csv", tmp_path / "parts", tmp_path / "all.zip", "memory://funds.csv.gz"):
        assert_clean(dp.read(path, unit="fund", time="month"))
    (tmp_path / "parts/3.csv").write_text("fund,month,ret\nC,2020-01,1\n")
    with pytest.warns(dp.PanelWarning, match="'tna' in 3.csv"):
        assert dp.read(tmp_path / "parts", unit="fund", time="month")["tna"].count(
            "time"
        ).values.tolist() == [1, 0, 2]


@pytest.mark.parametrize("memory", ["4kB", "1GB"])
@pytest.mark.parametrize("form", ["csv", "parquet", "indexed", "partitioned", "gzip"])
def test_files_equal_the_frame_in_or_out_of_core(tmp_path, monkeypatch, form, memory):
    monkeypatch.setattr(_csv, "_FIRST_PIECE", 500)
    monkeypatch.setattr(_csv, "_PIECE", 2000)
    frame = fund_frame().sample(frac=1, random_state=0)
    frame["style"] = np.where(np.arange(len(frame)) < 300, None, "value")
    path = tmp_path / "data"
    if form == "csv":
        frame.to_csv(path, index=False)
    elif form == "gzip":
        path.write_bytes(gzip.compress(frame.to_parquet(compression="zstd")))
    else:
        saved = frame.set_index(["fund", "t"]) if form == "indexed" else frame
        saved.to_parquet(path, partition_cols=["t"] if form == "partitioned" else None)
    with dask.config.set({"daskpanel.read-memory": memory, "daskpanel.chunk-size": "1kB"}):
        panel = dp.read(path, unit="fund", time="t")
        stored = dp.read(path, unit="fund", time="t", store=tmp_path / "p.zarr")
    assert bool(panel.chunks) == (memory == "4kB")
    for each in (panel, stored, dp.load(tmp_path / "p.zarr")):
        xr.testing.assert_identical(each, as_panel(frame))


@pytest.mark.parametrize(
    ("ids", "expected"), [("007 12", ["007", "12"]), ("12 -3", [-3, 12]), ("NA 1e3", ["1e3", "NA"])]
)
def test_ids_keep_their_spelling(read, ids, expected):
    panel = read("fund,month,zip\n" + "".join(f"{label},1,0{i}\n" for i, label in enumerate(ids.split())))
    assert panel["unit"].values.tolist() == expected
    assert set(panel["zip"].values.ravel()) == {"00", "01"}


def test_a_name_typed_two_ways_is_reported(read):
    with pytest.warns(dp.PanelWarning, match="'B' and 'b.'"):
        read(CLEAN + "b.,2020-02-29,1,1\n")


CRSP = "fund,month,ret\n" + "".join(
    f"1,{month},{value}\n" for month, value in enumerate(["0.01", "0", "", "R", "-99.0"])
)


def test_missing_codes(read, tmp_path):
    with pytest.raises(dp.PanelError, match="line 5: 'R' in column 'ret'"):
        read(CRSP)
    np.testing.assert_array_equal(
        dp.evaluate(read(CRSP, missing=["R", -99]), "100 * ret"), [[1, 0, np.nan, np.nan, np.nan]]
    )
    with pytest.warns(dp.PanelWarning, match=r"missing=\[-99\]"):
        read(CRSP, missing="R")
    with pytest.warns(dp.PanelWarning, match="1 cell of 'ret'"):
        assert read(CRSP, missing="-99", invalid="missing")["ret"].attrs["invalid_cells"] == 1
    pd.DataFrame({"fund": 1, "month": [1, 2], "ret": np.float32([1, -99.99])}).to_parquet(
        tmp_path / "r.parquet"
    )
    np.testing.assert_array_equal(
        dp.read(tmp_path / "r.parquet", unit="fund", time="month", missing=-99.99)["ret"], [[1, np.nan]]
    )


def test_text_deep_in_a_file_is_reported_with_its_line(read, monkeypatch):
    monkeypatch.setattr(_csv, "_FIRST_PIECE", 200)
    monkeypatch.setattr(_csv, "_PIECE", 200)
    rows = [f"1,{month},{month}" for month in range(300)]
    with pytest.raises(dp.PanelError, match="line 305: '1.2.3'"):
        read("\n".join(["title", "fund,month,ret", *rows[:50], "", " ", *rows[50:], "1,300,1.2.3"]))


def test_options_choose_columns_and_their_kinds(read):
    content = "fund,month,code,ret,junk\n1,1,12,R,1\n1,2,13,R,x\n1,3,14,0.5,2\n"
    panel = read(content, columns=["code", "ret"], text="code", numbers="ret", invalid="error", missing="R")
    assert (list(panel.data_vars), panel["code"].values[0, 0], panel["ret"].values[0, 2]) == (
        ["code", "ret"],
        "12",
        0.5,
    )


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.234), (",", 1234)])
def test_an_ambiguous_decimal_mark_needs_the_option(read, decimal, value):
    content = "fund;month;tna\n1;1;1.234\n1;2;5\n"
    with pytest.raises(dp.PanelError, match="line 2: '1.234'.*decimal="):
        read(content)
    assert read(content, decimal=decimal)["tna"].values[0, 0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("fund,month,ret\n", "no rows"),
        ("fund,month,ret", "no rows"),
        (CLEAN.replace("fund", "funds"), "funds.csv: no column named 'fund'; did you mean 'funds'"),
        ("fund,month,ret\n1,1,1\nNA,1,2\n", "missing ids, written 'NA'"),
        (CLEAN.replace("tna", "ret"), "share a name: 'ret'"),
        (CLEAN + "C,2020-01-31,1\n", "line 5: 3 cells where the header has 4"),
        (CLEAN + "Total Return Bond,,1,2\n", "line 5: column 'month' is blank"),
        (CLEAN + "B,2020-01-30,1,2\n", "'B' in 2020-01"),
        (CLEAN + 'C,2020-01-31,"1,5",2\n', "'1,5' in column 'ret' is not a number"),
        (CLEAN.replace("1.5", "1.5%"), "with and without a percent sign"),
        ('fund,month,ret,name\n1,1,1,"open\n1,2,1,x\n1,3,1,y\n', "quote"),
        (CLEAN.encode() + b"\xff,2020-01,1,1\n", "stray byte in line 5"),
        (gzip.compress(CLEAN.encode())[:-20], "cannot read funds.csv"),
        (b"PAR1 not really", "cannot read funds.csv"),
        (b"\xd0\xcf\x11\xe0", "Excel"),
        (bytes(range(256)), "binary"),
    ],
    ids=lambda value: value[:15] if isinstance(value, str) else "",
)
def test_bad_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(dp.PanelError, match=message):
        read(content)


def test_a_missing_file(tmp_path):
    with pytest.raises(dp.PanelError, match="no file matches"):
        dp.read(tmp_path / "*.csv", unit="fund", time="month")


def test_real_files(real_data):
    navs = real_data / "funds/india_nav_daily.parquet"
    with pytest.raises(dp.PanelError, match="repeated rows"):
        dp.read(navs, unit="id", time="date", calendar="weekdays")
    with pytest.warns(dp.PanelWarning, match="most often a Saturday"):
        panel = dp.read(navs, unit="id", time="date", duplicates="drop")
    assert (panel.sizes["unit"], panel["time"].attrs["freq"]) == (2671, "daily")
    index = dp.read(real_data / "funds/india_NIFTY50.csv.gz", unit=None, time="Date")
    assert index["Close"].sel(time="1990-07-03") == 279.02
    pensions = dp.read(real_data / "funds/israel_pensianet_monthly.csv.gz", unit="ID_KRN", time="TKF_DIVUACH")
    assert (pensions.sizes["unit"], pensions["time"].attrs["freq"]) == (44, "monthly")


def test_ids_saved_as_floats_are_the_same_units(tmp_path):
    (tmp_path / "a.csv").write_text("id,t,y\n101,1,1\n102,1,2\n")
    (tmp_path / "b.csv").write_text("id,t,y\n101.0,2,3\n102.0,2,4\n")
    panel = dp.read(tmp_path / "*.csv", unit="id", time="t")
    assert (panel["unit"].values.tolist(), panel["y"].values.tolist()) == ([101, 102], [[1, 3], [2, 4]])
    (tmp_path / "c.csv").write_text("id,t,y\nA1,1,5\n")
    with pytest.warns(dp.PanelWarning, match="'101' and '101.0'"):
        dp.read(tmp_path / "*.csv", unit="id", time="t")


def test_hidden_files_beside_the_data_are_passed_over(tmp_path):
    folder = tmp_path / ".cache"
    (folder / ".ipynb_checkpoints").mkdir(parents=True)
    for name in ("a.csv", ".ipynb_checkpoints/a.csv"):
        (folder / name).write_text(CLEAN, "utf-8")
    for name in ("._a.csv", "~$a.csv", "Thumbs.db", ".DS_Store"):
        (folder / name).write_bytes(b"\x00\x05\x16\x07")
    for path in ("", "*.csv", "*", "**/*.csv", ".ipynb*/*.csv"):
        assert_clean(dp.read(folder / path, unit="fund", time="month"))


def test_real_y9c_filings_of_two_years(real_data):
    paths = sorted(real_data.glob("banks/y9c_*_specimen.csv"))
    with pytest.warns(dp.PanelWarning, match="the files differ"):
        panel = dp.read(paths, unit="RSSD9001", time="RSSD9999")
    filed = pd.concat(pd.read_csv(path, usecols=["BHCK2170"]) for path in paths)["BHCK2170"]
    assert (panel["BHCK2170"].count(), panel["BHCK2170"].sum()) == (20, filed.sum())
