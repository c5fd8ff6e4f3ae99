import zipfile

import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from daskpanel.cli._main import main

pytestmark = pytest.mark.filterwarnings("ignore:no bank is usable in 1 quarter")

STOCKS = {
    "RCON2170": 1000,
    "RCON3210": 100,
    "RCON2145": 20,
    "RCON2122": 600,
    "RCON1754": 30,
    "RCON1773": 170,
    **dict.fromkeys(["RCONB538", "RCONB539", "RCONK137", "RCONK207"], 10),
    **dict.fromkeys(
        [f"RCON{item}" for item in ("F158", "F159", "1420", "1797", "5367", "5368", "1460", "F160", "F161")],
        40,
    ),
    **dict.fromkeys(["RCON2215", "RCON6810", "RCON0352", "RCON6648"], 150),
    "RCONJ473": 50,
    "RCONJ474": 70,
    "RCON3190": 30,
    **dict.fromkeys(["RCONB993", "RCONB995", "RCON3548", "RCON3200"], 0),
    "RIAD4150": 2,
}
QUARTERLY_FLOWS = {
    "RIAD4073": 10,
    "RIAD4079": 5,
    "RIAD4080": 2,
    "RIAD4135": 8,
    "RIAD4508": 1,
    "RIAD0093": 2,
    "RIADA518": 3,
    "RIADHK03": 4,
}


def filings(bank=1, start="2016Q3", **changes):
    quarters = pd.period_range(start, periods=4, freq="Q")
    rows = [
        STOCKS | {name: value * quarter.quarter for name, value in QUARTERLY_FLOWS.items()}
        for quarter in quarters
    ]
    return pd.DataFrame(rows).assign(IDRSSD=bank, date=quarters, form="041", **changes)


def as_panel(*banks):
    return dp.from_frame(pd.concat(banks), unit="IDRSSD", time="date")


def test_variables_follow_their_definitions_across_the_year_end_and_the_2017_change():
    consolidated = filings(2, RCFD2170=5000, RCFD1410=500, RCFN2200=100, RCFDJJ34=10, RCONJA22=5)
    banks = dp.banks.from_call_reports(as_panel(filings(), consolidated))
    expected = {
        "cost": 72,
        "consumer_loans": 40,
        "business_loans": 200,
        "real_estate_loans": 360,
        "securities": 200,
        "off_balance": 12,
        "price_funds": [16 / 150, 12 / 100, 12 / 100],
        "price_deposits": [24 / 600, 28 / 650, 28 / 650],
        "price_labor": 16,
        "premises": 20,
        "equity": 100,
        "assets": 1000,
    }
    assert list(banks.data_vars) == [*expected, "form"]
    for name, values in expected.items():
        np.testing.assert_allclose(banks[name][0], [np.nan, *np.broadcast_to(values, 3)])
    second = banks.isel(unit=1, time=-1)
    assert [second[name].item() for name in ("assets", "business_loans", "securities", "price_funds")] == [
        5000,
        60,
        185,
        12 / 200,
    ]


def test_dropped_rows_are_counted_by_their_first_reason():
    banks = dp.banks.from_call_reports(
        as_panel(
            filings().drop(2), filings(2, RCON3210=[1, -1, 1, np.nan]), filings(3, RIAD4150=[1, 1, 0, 1])
        )
    )
    assert banks.attrs["rows_dropped"] == {
        "the previous quarter is missing, so flows are unknown": 4,
        "equity is missing": 1,
        "equity is negative": 1,
        "employees is zero": 1,
    }
    assert banks.attrs["rows_kept"] == banks["cost"].count() == 4


def test_a_deflator_moves_dollars_and_leaves_interest_rates():
    index = pd.Series([90, 100, 110, 125.0], pd.period_range("2016Q3", periods=4, freq="Q"))
    nominal = dp.banks.from_call_reports(as_panel(filings()))
    real = dp.banks.from_call_reports(as_panel(filings()), deflator=index, base_period="2016Q4")
    for name in ("cost", "assets", "price_labor", "price_funds"):
        np.testing.assert_allclose(
            (nominal[name] / real[name])[0, 1:], 1 if name == "price_funds" else [1, 1.1, 1.25]
        )
    with pytest.warns(dp.PanelWarning), pytest.raises(dp.PanelError, match="not in 2017Q2"):
        dp.banks.from_call_reports(as_panel(filings()), deflator=index[:3])


def test_missing_items_are_named():
    with pytest.raises(dp.PanelError, match="3210, RIAD4135"):
        dp.banks.from_call_reports(as_panel(filings().drop(columns=["RCON3210", "RIAD4135"])))
    with pytest.warns(dp.PanelWarning, match="borrowing items RCFN2200, 3190; they count as zero"):
        dp.banks.from_call_reports(as_panel(filings(RCFD2170=5000).drop(columns="RCON3190")))


def test_gross_loans_kept_variables_and_spikes():
    panel = as_panel(filings(RCON2122=390, RCON2123=25, group="A"), filings(2, RIAD4135=[24, 32, 99, 107]))
    assert dp.banks.from_call_reports(panel).attrs["rows_dropped"]["business_loans is negative"] == 3
    banks = dp.banks.from_call_reports(panel, gross_loans=True, keep="group")
    assert (banks["business_loans"][:, -1].values.tolist(), banks["group"][0, -1]) == ([15, 200], "A")
    assert banks.attrs["cost_spikes"] == 1


FILES = {
    "Readme.txt": "About these files",
    "FFIEC CDR Call Bulk POR 12312019.txt": '"IDRSSD"\tFinancial Institution Name\tFinancial Institution Filing Type'
    '\r\n37\tA "B" BANK \t051\r\n',
    "FFIEC CDR Call Schedule RC 12312019(1 of 2).txt": '"IDRSSD"\tRCON2170\tRCON1773\t\r\n'
    "\tTOTAL ASSETS\tAFS\t\r\n37\t100\t\t\r\n242\t-5\t7\t\r\n",
    "FFIEC CDR Call Schedule RC 12312019(2 of 2).txt": '"IDRSSD"\tRCON1773\tTEXT4464\tRCONP752\t\r\n'
    "\tAFS\tNOTE\tFLAG\t\r\n"
    "242\t7\ttwo\r\nlines\ttrue\t\r\n37\t3\t\tCONF\t\r\n",
    "FFIEC CDR Call Schedule RC 03312020.txt": '"IDRSSD"\tRCON2170\t\r\n\tTOTAL ASSETS\t\r\n37\t110\t\r\n',
}


def archive(folder, files):
    with zipfile.ZipFile(folder / "bulk.zip", "w") as bulk:
        for name, text in files.items():
            bulk.writestr(name, text)
    return folder / "bulk.zip"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_bulk_schedules_become_one_panel(tmp_path, encoding):
    panel = dp.read_ffiec(archive(tmp_path, {name: text.encode(encoding) for name, text in FILES.items()}))
    assert (panel["unit"].values.tolist(), panel["time"].attrs["freq"]) == ([37, 242], "quarterly")
    np.testing.assert_array_equal(panel["RCON2170"], [[100, 110], [-5, np.nan]])
    np.testing.assert_array_equal([panel["RCON1773"][:, 0], panel["RCONP752"][:, 0]], [[3, 7], [np.nan, 1]])
    assert (panel["name"].values[0, 0], panel["form"].values[0, 0]) == ('A "B" BANK', "051")
    assert panel["RCON2170"].attrs["long_name"] == "TOTAL ASSETS"
    assert set(dp.read_ffiec(tmp_path / "bulk.zip", items="2170").data_vars) == {"name", "form", "RCON2170"}


def test_quoted_cells_and_absent_items(tmp_path):
    files = {"FFIEC CDR Call Schedule RC 12312019.txt": '"IDRSSD"\t"RCON2170"\n"37"\t"5"\n'}
    with pytest.warns(dp.PanelWarning, match="items 9999"):
        assert dp.read_ffiec(archive(tmp_path, files), items=["2170", "9999"])["RCON2170"].item() == 5


def test_the_command_reads_bulk_files_with_a_deflator(tmp_path, capsys):
    random = np.random.default_rng(0)
    frame = pd.concat([filings(bank) for bank in range(1, 120)], ignore_index=True)
    items = [*STOCKS, *QUARTERLY_FLOWS]
    frame[items] *= random.lognormal(0, 1, (119, 1)).repeat(4, axis=0) * random.uniform(
        0.98, 1.02, (len(frame), len(items))
    )
    files = {
        f"FFIEC CDR Call Schedule RC {quarter.end_time:%m%d%Y}.txt": rows[["IDRSSD", *items]].to_csv(
            sep="\t", index=False
        )
        for quarter, rows in frame.groupby("date")
    }
    (tmp_path / "gdp.csv").write_text("date,index\n2016Q3,90\n2016Q4,100\n2017Q1,110\n2017Q2,125\n")
    options = ["--neighbors", "200", "--reps", "50", "--no-equity", "--deflator", str(tmp_path / "gdp.csv")]
    assert (
        main(["bank-scale", str(archive(tmp_path, files)), *options, "--out", str(tmp_path / "paths.csv")])
        == 0
    )
    shown = capsys.readouterr().out
    assert "previous quarter is missing" in shown
    assert "by gdp.csv" in shown
    first = pd.read_csv(tmp_path / "paths.csv").iloc[0]
    assert first["size"] == pytest.approx(1.25 * frame.query("IDRSSD == @first.unit")["RCON2170"].iloc[1])


def test_the_command_converts_call_reports_for_a_model_of_ones_own(tmp_path):
    random = np.random.default_rng(0)
    frame = pd.concat(
        [filings(bank, RCON2123=25, group=bank % 2) for bank in range(1, 60)], ignore_index=True
    )
    items = [*STOCKS, *QUARTERLY_FLOWS]
    frame[items] *= random.uniform(0.98, 1.02, (len(frame), len(items)))
    frame.to_csv(tmp_path / "calls.csv", index=False)
    options = (
        "--outputs business_loans --prices price_funds,price_labor --discrete group --size business_loans"
    )
    options += " --gross-loans --neighbors 100 --smoothing 0.8 --reps none --periods 2017Q2"
    out = tmp_path / "paths.csv"
    assert main(["bank-scale", str(tmp_path / "calls.csv"), *options.split(), "--out", str(out)]) == 0
    banks = dp.banks.from_call_reports(as_panel(frame), gross_loans=True)
    np.testing.assert_allclose(pd.read_csv(out)["size"], banks["business_loans"][:, -1])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("other.txt", "IDRSSD\tRCON2170\n1\t2\n", "gives its date"),
        ("FFIEC CDR Call Schedule RI 12312019.txt", "IDRSSD,RIAD4073\n1,2\n", "IDRSSD and a tab"),
        ("FFIEC CDR Call Schedule RI 12312019.txt", "IDRSSD\tRIAD4073\t\n1\t2\t\n2\t3", "line 3"),
        ("FFIEC CDR Call Schedule RI 12312019.txt", "IDRSSD\tRIAD4073\n1\t2\n1\t3\n", "second row"),
    ],
)
def test_bad_schedules(tmp_path, name, text, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.read_ffiec(archive(tmp_path, FILES | {name: text}))


def test_the_published_files_agree_with_the_extract(real_data):
    raw = dp.read_ffiec(real_data / "banks/ffiec_cdr_raw_specimen.zip").sel(time="2019-10-01")
    extract = (
        pd.read_parquet(real_data / "banks/ffiec_call_2011q2_2020q3.parquet")
        .query("date == '2019-12-31'")
        .set_index("IDRSSD")
    )
    for name in ("RCON2170", "RCFD2170", "RIAD4073", "RCON6648", "RCON1773"):
        np.testing.assert_array_equal(raw[name].sel(unit=extract.index.to_numpy()), extract[name])


def test_real_call_reports_give_the_reference_measures(real_data):
    reports = dp.read(real_data / "banks/ffiec_call_2011q2_2020q3.parquet", unit="IDRSSD", time="date")
    model = dp.banks.cost_function(
        dp.banks.from_call_reports(reports), **dp.banks.CALL_REPORT_MODEL, components=6, neighbors=1500
    )
    about = model.to_xarray().attrs
    assert (about["rows_used"], about["units_used"]) == (204_965, 7_206)
    assert "89.9%" in model.summary()
    medians = [
        model.expansion_path("2019Q4", scale_fixed=grow, reps=None).tidy()["estimate"].median()
        for grow in (False, True)
    ]
    assert medians == pytest.approx([0.954, 0.987], abs=0.002)


@pytest.mark.filterwarnings("ignore:Cross-validation is at")
def test_the_command_runs_the_whole_study(tmp_path, capsys):
    panel = dp.simulate.bank_panel(banks=400, quarters=4)
    dp.save(panel, tmp_path / "banks.zarr")
    command = ["bank-scale", str(tmp_path / "banks.zarr"), "--discrete", "holding_company", "--reps", "99"]
    assert main([*command, "--cap", "1e6", "--out", str(tmp_path / "report.html")]) == 0
    for title in (
        "Expansion-path",
        "other choices",
        "Splitting",
        "if fixed inputs split too",
        "little power",
        "Ray scale",
        "Translog",
        "equity that minimises",
    ):
        assert title in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (
        main(
            [
                *command,
                "--periods",
                "2006Q4",
                "--neighbors",
                "300",
                "--no-equity",
                "--out",
                str(tmp_path / "paths.csv"),
            ]
        )
        == 0
    )
    model = dp.banks.cost_function(
        panel, **dp.banks.CALL_REPORT_MODEL, discrete="holding_company", neighbors=300, components=6
    )
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "paths.csv")["conf_low"], model.expansion_path(reps=99).tidy()["conf_low"]
    )
    assert main([*command, "--periods", "1990Q1", "--neighbors", "300"]) == 2
    assert "no usable rows in 1990Q1" in capsys.readouterr().err


@pytest.mark.parametrize("other", [[], [filings(2)]])
def test_forms_before_2011_have_one_item_for_other_consumer_loans(other, tmp_path):
    old = filings(RCON2011=27).drop(columns=["RCONK137", "RCONK207"])
    banks = dp.banks.from_call_reports(as_panel(old, *other))
    assert (
        banks["consumer_loans"].values[0, 1:].tolist() == [STOCKS["RCONB538"] + STOCKS["RCONB539"] + 27] * 3
    )
    banks.drop_vars("form").to_netcdf(tmp_path / "banks.nc")
