"""The FDIC's file, FR Y-9C reports, older call reports, flows, and the sample of top-tier organisations."""

import json

import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from daskpanel.cli._main import main
from tests.banks.test_call_reports import QUARTERLY_FLOWS, STOCKS, as_panel, filings

QUARTERS = pd.period_range("2017Q1", periods=4, freq="Q")
RESTARTED = "an acquisition restarted the income items, so flows are unknown"


def fdic_rows(banks=3):
    random = np.random.default_rng(0)
    stocks = {"ASSET": 1000, "EQ": 100, "LNLSGR": 600, "LNCON": 50, "SC": 200}
    stocks |= dict.fromkeys(["LNRERES", "LNRENRES", "LNRECONS", "LNREMULT"], 80)
    frame = pd.DataFrame(
        {"CERT": bank, "REPDTE": f"{quarter.end_time:%Y%m%d}", "NAMEFULL": f"BANK NO. {bank}, N.A.", **stocks}
        | {"EINTEXP": 9 * quarter.quarter, "NONIX": 5 * quarter.quarter, "NONII": quarter.quarter**2}
        for bank in range(1, banks + 1)
        for quarter in QUARTERS
    )
    items = frame.columns[3:]
    if banks > 3:
        sizes = random.lognormal(0, 1, (banks, 1)) * random.uniform(0.8, 1.2, (banks, len(items)))
        frame[items] = frame[items] * sizes.repeat(4, axis=0)
    return frame


def fdic_panel(frame):
    return dp.from_frame(frame, unit="CERT", time="REPDTE")


def y9c_rows(*companies):
    stocks = dict.fromkeys(["BHCK" + item for item in ("3210", "2145", "1754", "1773", "4150", "1410")], 50)
    stocks |= dict.fromkeys(["BHCK" + item for item in ("B538", "B539", "K137", "K207", "3548", "3190")], 5)
    stocks |= dict.fromkeys(["BHCB2210", "BHCB3187", "BHCB2389", "BHCBHK29", "BHCBJ474", "BHCK4062"], 90)
    stocks |= dict.fromkeys(["BHFN6631", "BHFN6636", "BHDMB993", "BHCKB995"], 0)
    flows = {"BHCK4073": 9, "BHCK4079": 4, "BHCK4483": 1, "BHCK4135": 7, "BHCK6761": 2, "BHCKHK03": 1}
    return pd.DataFrame(
        {"RSSD9001": company, "RSSD9999": f"{quarter.end_time:%Y%m%d}", "BHCK2170": 9000, "BHCK2122": 400}
        | stocks
        | {name: value * quarter.quarter for name, value in flows.items()}
        for company in companies
        for quarter in QUARTERS
    )


def y9c_panel(*companies):
    return dp.from_frame(y9c_rows(*companies), unit="RSSD9001", time="RSSD9999")


def family(links=((1, 10), (2, 10), (10, 20), (3, 30)), companies=(10, 20), **columns):
    """Four banks; 30 files nothing."""
    return {
        "panel": dp.banks.from_call_reports(as_panel(*(filings(bank, "2017Q1") for bank in range(1, 5)))),
        "companies": dp.banks.from_y9c(y9c_panel(*companies)),
        "ownership": pd.DataFrame(links, columns=["unit", "parent"]).assign(**columns),
    }


def members(panel):
    return [panel["unit"].values[present].tolist() for present in panel["cost"].notnull().values.T]


def test_fdic_variables_follow_their_definitions_and_every_row_is_counted():
    frame = fdic_rows()
    frame.loc[5, "EQ"] = -1
    banks = dp.banks.from_fdic(fdic_panel(frame.drop(9)))
    expected = {
        "cost": 56,
        "consumer_loans": 50,
        "business_loans": 230,
        "real_estate_loans": 320,
        "securities": 200,
        "noninterest_income": [4, 12, 20, 28],
        "price_funds": 36 / 900,
        "price_overhead": 20 / 1000,
        "equity": 100,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(banks[name][0], np.broadcast_to(values, 4))
    assert banks.attrs["rows_kept"] == 9
    assert sorted(banks.attrs["rows_dropped"].values()) == [1, 1]


@pytest.mark.parametrize("lazy", [False, True])
def test_annualize_differences_within_the_year_and_never_across_a_gap(lazy):
    frame = filings(RIAD4073=[30, 44, 5, 4])
    panel = as_panel(frame, frame.assign(IDRSSD=2).drop(2))
    flows = dp.banks.annualize(panel.chunk(time=1) if lazy else panel, "RIAD4073")
    np.testing.assert_array_equal(flows["RIAD4073"], [[np.nan, 56, 20, -4], [np.nan, 56, np.nan, np.nan]])
    np.testing.assert_array_equal(flows["RIAD4135"], panel["RIAD4135"])
    averages = dp.banks.annualize(panel, "RIAD4073", span="year-to-date")
    np.testing.assert_array_equal(averages["RIAD4073"][0], [40, 44, 20, 8])
    with pytest.raises(dp.PanelError, match="annualized already"):
        dp.banks.annualize(flows, "RIAD4073")


@pytest.mark.parametrize(
    ("dates", "lost"),
    [([0, 20170515, 20170515, 20170515], [1]), ([20170101] * 4, []), ([0, 0, 20170515, 20170515], [2])],
)
def test_pushdown_accounting_drops_the_quarter_in_which_income_restarts(dates, lost):
    panel = as_panel(filings(1, "2017Q1", RIAD9106=dates), filings(2, "2017Q1"))
    banks = dp.banks.from_call_reports(panel)
    assert np.flatnonzero(banks["cost"][0].isnull()).tolist() == lost
    assert banks.attrs["rows_dropped"].get(RESTARTED, 0) == len(lost)
    flows = dp.banks.annualize(panel, "RIAD4073", acquired="RIAD9106")
    assert np.flatnonzero(flows["RIAD4073"][0].isnull()).tolist() == lost


def test_a_whole_quarter_that_drops_out_draws_a_warning():
    with pytest.warns(dp.PanelWarning, match=r"1 quarter \(2017Q3\).*equity is missing"):
        dp.banks.from_call_reports(as_panel(filings(1, "2017Q1", RCON3210=[1, 1, np.nan, 1])))


def test_the_form_of_the_1990s_gives_the_same_quantities():
    older = {"RCON1975": 40, "RCON1415": 80, "RCON1480": 80, "RCON2604": 120, "RCON2800": 0}
    newer = ["B538", "B539", "K137", "K207", "F158", "F159", "F160", "F161", "J473", "J474", "B993", "B995"]
    frame = filings(1, "1996Q1")
    old = frame.assign(**older, RIAD4509=frame["RIAD0093"], RIAD4511=0, RIAD4512=frame["RIADA518"])
    old = old.drop(columns=[*(f"RCON{item}" for item in newer), "RIAD0093", "RIADA518", "RIADHK03"])
    assert dp.banks.from_call_reports(as_panel(old)).equals(dp.banks.from_call_reports(as_panel(frame)))


def test_call_reports_across_2011_keep_every_row(real_data):
    reports = dp.read(real_data / "cases/calls_2009_2011.csv", unit="IDRSSD", time="date")
    assert dp.banks.from_call_reports(reports).attrs["rows_kept"] == 24


@pytest.mark.parametrize("name", ["y9c_2017q4_specimen.csv", "y9c_2018q4_specimen.csv"])
def test_y9c_variables_equal_sums_of_the_specimens_items(real_data, name):
    path = real_data / "banks" / name
    filed = dp.read(path, unit="RSSD9001", time="RSSD9999", freq="quarterly")
    found = dp.banks.from_y9c(filed, span="year-to-date")
    items = pd.read_csv(path).set_index("RSSD9001").loc[found["unit"].values]

    def total(names, prefix="BHCK"):
        wanted = [name if len(name) == 8 else prefix + name for name in names.split()]
        return items.reindex(columns=wanted).sum(axis=1)

    late = "BHCBHK29" in items
    small, large = ("HK29", "J474") if late else ("6648", "2604")
    deposits = total(f"2210 3187 2389 {small}", "BHCB") + total(f"3189 3187 2389 {small}", "BHOD")
    funds = total(f"BHCB{large} BHOD{large} BHFN6631 BHFN6636 BHDMB993 B995 3548 3190 4062 C699")
    on_deposits = total("6761 HK03" if late else "6761 A518")
    expected = {
        "cost": total("4073 4135"),
        "consumer_loans": total("B538 B539 K137 K207"),
        "business_loans": total("2122") - total("1410 B538 B539 K137 K207"),
        "real_estate_loans": total("1410"),
        "securities": total("1754 1773"),
        "off_balance": total("4079") - total("4483"),
        "price_funds": (total("4073") - on_deposits) / funds,
        "price_deposits": on_deposits / deposits,
        "price_labor": total("4135") / total("4150"),
        "premises": total("2145"),
        "equity": total("3210"),
        "assets": total("2170"),
    }
    assert len(items) == 10
    for variable, values in expected.items():
        np.testing.assert_allclose(found[variable][:, 0], values, rtol=1e-13)


def test_only_the_top_company_that_files_stands_for_its_banks():
    sample = dp.banks.top_tier(**family())
    assert members(sample) == [[3, 4, 20]] * 4
    assert sample["is_company"][:, 0].values.tolist() == [0, 0, 1]
    assert sample.attrs["rows_kept"] + sum(sample.attrs["rows_dropped"].values()) == 24
    assert members(dp.banks.top_tier(**family([(1, 30), (30, 20)], [20])))[0] == [2, 3, 4, 20]


def test_ownership_changes_and_a_company_without_a_usable_row_leaves_its_banks():
    links = [(1, 10), (1, 20), (2, 10), (3, 20)]
    given = family(links, start=[None, "2017-07-15", None, None], end=["2017-07-14", None, None, None])
    given["companies"]["cost"][1, 3] = np.nan
    assert members(dp.banks.top_tier(**given)) == [[4, 10, 20]] * 3 + [[1, 3, 4, 10]]


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([(1, 10), (1, 20)], "counted twice"),
        ([(1, 10), (10, 20), (20, 10)], "circle"),
        ([(7, 10)], "no unit"),
    ],
)
def test_ownership_that_cannot_be_right_is_refused(links, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.banks.top_tier(**family(links))


def test_a_company_with_no_known_bank_is_left_out():
    with pytest.warns(dp.PanelWarning, match="no subsidiary"):
        assert members(dp.banks.top_tier(**family([(1, 10)])))[0] == [2, 3, 4, 10]


def test_the_command_recognises_the_fdic_file_and_reports_on_one_bank(tmp_path, capsys):
    fdic_rows(80).to_parquet(tmp_path / "fdic.parquet")
    (tmp_path / "more.json").write_text(json.dumps({"no trend": {"trend": None}}))
    command = ["bank-scale", str(tmp_path / "fdic.parquet"), "--neighbors", "150", "--reps", "50"]
    assert main([*command, "--no-equity", "--specifications", str(tmp_path / "more.json")]) == 0
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("is a proxy", "10% more of every output", "no trend"))
    assert main([*command, "--bank", "bank no 7 na", "--out", str(tmp_path / "one.csv")]) == 0
    assert pd.read_csv(tmp_path / "one.csv")["unit"].tolist() == [7] * 4
    assert main([*command, "--bank", "bank no"]) == 2
    assert "80 banks match" in capsys.readouterr().err


def test_the_command_puts_companies_in_place_of_their_banks(tmp_path, capsys):
    frame = pd.concat([filings(bank, "2017Q1") for bank in range(1, 50)], ignore_index=True)
    items = [*STOCKS, *QUARTERLY_FLOWS]
    frame[items] *= np.random.default_rng(0).uniform(0.98, 1.02, (len(frame), len(items)))
    frame.to_csv(tmp_path / "calls.csv", index=False)
    y9c_rows(100).to_csv(tmp_path / "y9c.csv", index=False)
    (tmp_path / "owners.csv").write_text("unit,parent\n1,100\n2,100\n")
    files = {"companies": "y9c.csv", "ownership": "owners.csv", "out": "paths.csv"}
    options = [f"--{flag}={tmp_path / name}" for flag, name in files.items()]
    options += ["--neighbors", "150", "--reps", "none", "--bank", "100"]
    assert main(["bank-scale", str(tmp_path / "calls.csv"), *options]) == 0
    assert pd.read_csv(tmp_path / "paths.csv")["size"].tolist() == [9000] * 4
    assert "counted within its holding company 8" in " ".join(capsys.readouterr().out.split())
