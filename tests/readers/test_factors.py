import zipfile

import numpy as np
import pytest
import xarray as xr

import daskpanel as dp

# Simulated numbers in the publishers' layouts.
FRENCH = """This file was created by a simulation, not from the CRSP database.
2020 was a year, like any other.

,Mkt-RF,SMB,Lo 10,Mom   ,RF
199011,    2.50,  -99.99,  1.00, 0.10,   0.25
199012,   -1.25,    0.50,  -999, 0.20,   0.25
199101,    3.00,    1.50,  2.00, 0.30,   0.50

 Annual Factors: January-December
,Mkt-RF,SMB,Lo 10,Mom   ,RF
  1990,   12.00,  1.0,  2.0,  3.0,  4.0

  Number of Firms in Portfolios
,Lo 10,Hi 10
199011,   40,   50
199012,   41,   52

Copyright nobody
"""
LIQUIDITY = (
    "% A comment, 2018\n% Month\tAgg Liq.\n199011\t -0.015\t 0.004\t-99\n199012\t 0.02\t -0.01\t0.03\n"
)


@pytest.fixture
def write(tmp_path):
    def written(text, encoding="utf-8"):
        (tmp_path / "factors.csv").write_bytes(text.encode(encoding))
        return tmp_path / "factors.csv"

    return written


def test_names_codes_units_and_blocks(write):
    path = write(FRENCH)
    factors = dp.read_french(path)
    assert list(factors) == ["mktrf", "smb", "Lo 10", "umd", "rf"]
    np.testing.assert_array_equal(
        factors[["smb", "Lo 10"]].to_dataarray(), [[np.nan, 0.5, 1.5], [1, np.nan, 2]]
    )
    assert (factors["time"].attrs["freq"], factors["rf"].attrs["units"]) == ("monthly", "percent")
    assert dp.read_french(path, block="annual")["time"].attrs["freq"] == "yearly"
    firms = dp.read_french(path, block=2, stack="firms")
    assert firms["firms"].sel(unit="Hi 10").values.tolist() == [50, 52]
    assert "units" not in firms["firms"].attrs
    with pytest.raises(dp.PanelError, match="fits 2 of the blocks .* 2: Number of Firms"):
        dp.read_french(path, block="monthly")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (FRENCH.replace("\n", "\r\n"), "utf-8-sig"),
        (FRENCH, "utf-16"),
        (FRENCH.replace("\n", ",,\n"), "utf-8"),
        (FRENCH.replace(",", ";").replace(".", ","), "cp1252"),
        (FRENCH.replace(",", "\t"), "utf-8"),
        (FRENCH.replace(",", "   "), "utf-8"),
        (FRENCH.replace("\n199012", "\n\n199012"), "utf-8"),
    ],
)
def test_saved_forms(write, text, encoding):
    expected = dp.read_french(write(FRENCH))
    xr.testing.assert_equal(dp.read_french(write(text, encoding)), expected)


def test_zipped_daily_factors_join_daily_returns(tmp_path):
    with zipfile.ZipFile(tmp_path / "daily.zip", "w") as archive:
        archive.writestr("daily.CSV", ",Mkt-RF\n19900104,1.0\n19900105,-0.5\n19900108,0.7\n19900109,0.2\n")
    days = np.array(["1990-01-05", "1990-01-08", "1990-01-09"], "datetime64[ns]")
    panel = xr.Dataset({"ret": (("unit", "time"), [[0.4, -0.9, 1.1]])}, {"unit": [1], "time": days})
    assert dp.join(panel, dp.read_french(tmp_path / "daily.zip"))["mktrf"].values.tolist() == [-0.5, 0.7, 0.2]
    with pytest.warns(dp.PanelWarning, match="percent"):
        dp.join(panel / 100, dp.read_french(tmp_path / "daily.zip"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.20,   0.25", "0.20", "line 6: expected a date"),
        ("199012,   -", "1990I2,   -", "line 6: .* no date"),
        ("1.50", "l.50", "line 7: 'l.50'"),
        ("SMB", "RF", "distinct column names"),
    ],
)
def test_damage_is_reported_with_its_line(write, old, new, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.read_french(write(FRENCH.replace(old, new)))


def test_liquidity_is_made_percent_after_its_codes_are_removed(write):
    series = dp.read_liquidity(write(LIQUIDITY))
    np.testing.assert_allclose(series.to_dataarray(), [[-1.5, 2], [0.4, -1], [np.nan, 3]])
    with pytest.raises(dp.PanelError, match="not a liquidity file"):
        dp.read_liquidity(write(FRENCH))
    with pytest.raises(dp.PanelError, match="read_french"):
        dp.read(write(FRENCH), unit=None, time="date")


def test_real_files_rebuild_the_industry_panel(real_data):
    folder = real_data / "factors"
    panel = dp.read_french(folder / "49_Industry_Portfolios.CSV.gz", stack="ret").sel(
        time=slice("1963-07", "2020-11")
    )
    for name in ("F-F_Research_Data_Factors.CSV", "F-F_Momentum_Factor.TXT"):
        panel = dp.join(panel, dp.read_french(folder / name))
    given = dp.read(real_data / "funds/us_industries.csv.gz", unit="industry", time="month")
    np.testing.assert_array_equal(panel["ret"], given["ret"])
    for name in ("mktrf", "umd", "rf"):
        np.testing.assert_array_equal(panel[name], given[name].max("unit"))
    for path in folder.glob("[F4]*"):
        for block in range(len(dp.read_french(path).attrs["blocks"])):
            assert dp.read_french(path, block=block).sizes["time"] > 90
