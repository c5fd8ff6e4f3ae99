import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats
from statsmodels.regression.rolling import RollingOLS
from statsmodels.stats.outliers_influence import variance_inflation_factor

import daskpanel as dp
from tests.samples import INFERENCE, as_panel, fund_frame

X = ["f1", "size", "flow"]


def one_unit(**columns):
    length = len(columns["y"])
    return as_panel(pd.DataFrame({"fund": 1, "t": np.arange(length)} | columns))


@pytest.mark.parametrize("vcov", ["iid", "HC0", "HC1", "HC2", "HC3"])
def test_equals_statsmodels(vcov):
    frame = fund_frame(units=20)
    table = dp.unit_ols(as_panel(frame), "y", X, vcov=vcov, min_periods=8).tidy()
    assert (table["status"] == "ok").sum() > 50
    for unit, rows in frame.dropna().groupby("fund"):
        ours = table[table["unit"] == unit]
        if len(rows) < 8:
            assert set(ours["status"]) == {"too few periods"}
            continue
        design = sm.add_constant(rows[X].to_numpy())
        peer = sm.OLS(rows["y"].to_numpy(), design).fit(cov_type=vcov.replace("iid", "nonrobust"), use_t=True)
        expected = np.column_stack([peer.params, peer.bse, peer.tvalues, peer.pvalues, peer.conf_int()])
        np.testing.assert_allclose(ours[INFERENCE], expected, rtol=1e-9)
        np.testing.assert_allclose(ours["r_squared"], peer.rsquared, rtol=1e-9)
        np.testing.assert_allclose(
            ours["vif"][1:], [variance_inflation_factor(design, j) for j in (1, 2, 3)], rtol=1e-9
        )


@pytest.mark.parametrize("lags", [0, 1, 4])
def test_newey_west_counts_calendar_periods(lags):
    frame = fund_frame(units=6, periods=60)
    table = dp.unit_ols(as_panel(frame), "y", X, vcov="newey-west", lags=lags).tidy()
    for unit, rows in frame.dropna().groupby("fund"):
        # Rows of zeros stand in for the gaps.
        padded = rows.set_index("t").assign(one=1.0).reindex(range(60), fill_value=0.0)
        peer = sm.OLS(padded["y"], padded[["one", *X]]).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
        expected = peer.bse * np.sqrt(len(rows) / (len(rows) - 4))
        np.testing.assert_allclose(table.loc[table["unit"] == unit, "std_error"], expected, rtol=1e-9)


def test_newey_west_lags_follow_each_units_rows():
    frame = fund_frame(units=4, periods=300, missing=0)
    frame = frame[frame["t"] < frame["fund"].map({0: 20, 1: 300, 2: 100, 3: 50})]
    table = dp.unit_ols(as_panel(frame), "y", X, vcov="newey-west").tidy()
    for (unit, rows), lags in zip(frame.groupby("fund"), [2, 5, 4, 3], strict=True):
        options = {"maxlags": lags, "use_correction": True}
        peer = sm.OLS(rows["y"], sm.add_constant(rows[X])).fit(cov_type="HAC", cov_kwds=options)
        np.testing.assert_allclose(table.loc[table["unit"] == unit, "std_error"], peer.bse, rtol=1e-9)


@pytest.mark.parametrize("vcov", ["iid", "HC0"])
def test_windows_equal_rolling_ols(vcov):
    frame = fund_frame(units=18, periods=50, missing=0)
    data = dp.unit_ols(as_panel(frame), "y", X, window=14, vcov=vcov).to_xarray()
    assert data["time"].values.tolist() == list(range(13, 50))
    for unit, rows in frame.groupby("fund"):
        peer = RollingOLS(rows["y"], sm.add_constant(rows[X]), window=14).fit(
            cov_type=vcov.replace("iid", "nonrobust")
        )
        for name, expected in (
            ("estimate", peer.params),
            ("std_error", peer.bse),
            ("r_squared", peer.rsquared),
        ):
            np.testing.assert_allclose(data[name].sel(unit=unit), expected[13:], rtol=1e-9)


def test_each_window_is_a_fresh_fit_even_after_a_huge_value():
    panel = as_panel(fund_frame(units=5))
    panel["y"][:, 3] = 1e14
    options = {"vcov": "newey-west", "lags": 2}
    rolling = dp.unit_ols(panel, "y", "size", window=10, step=4, **options).to_xarray()
    for end in rolling["time"].values:
        fresh = dp.unit_ols(panel.sel(time=slice(end - 9, end)), "y", "size", **options).to_xarray()
        np.testing.assert_allclose(rolling["std_error"].sel(time=end), fresh["std_error"], rtol=1e-10)


def test_no_regressor_gives_the_mean():
    frame = fund_frame()
    table = dp.unit_ols(as_panel(frame), "y").tidy().set_index("unit").dropna(subset="estimate")
    expected = frame.groupby("fund")["y"].agg(["mean", "sem"]).dropna()
    np.testing.assert_allclose(table[["estimate", "std_error"]], expected, rtol=1e-12)


def test_windows_count_periods_and_recover_after_a_gap():
    frame = pd.DataFrame({"fund": 1, "t": [1, 2, 3, 4, 5, 6, 30, 31], "y": [1.0, 3, 2, 5, 4, 9, 1, 2]})
    table = dp.unit_ols(
        dp.from_frame(frame, unit="fund", time="t", freq="integer"), "y", window=6, min_periods=4
    ).tidy()
    assert table.loc[table["status"] == "ok", "time"].tolist() == [6, 7, 8]
    assert table.set_index("time")["status"][[20, 31]].tolist() == ["no rows", "too few periods"]


def test_unidentified_units_have_a_reason_and_spare_the_others():
    panel = as_panel(fund_frame(units=4, missing=0))
    before = dp.unit_ols(panel, "y", X).tidy()
    panel["size"][0] = 1e9 + 0.1
    panel["y"][1, 2:] = np.nan
    panel["y"][2] = 1 + 2 * panel["size"][2]
    fit = dp.unit_ols(panel, "y", X)
    data = fit.to_xarray()
    assert data["status"].values.tolist() == [
        "collinear regressors",
        "too few periods",
        "no standard error: the fit is exact",
        "ok",
    ]
    assert data["estimate"][:2].isnull().all()
    assert data["p_value"][:3].isnull().all()
    np.testing.assert_allclose(data["estimate"][2], [1, 0, 2, 0], atol=1e-12)
    pd.testing.assert_frame_equal(fit.tidy()[-4:], before[-4:])
    assert "1: collinear regressors" in fit.summary()


def test_a_nearly_exact_fit_keeps_its_digits():
    random = np.random.default_rng(0)
    x = random.normal(size=40)
    y = 3 * x + 1e-6 * random.normal(size=40)
    table = dp.unit_ols(one_unit(y=y, x=x), "y", "x").tidy()
    np.testing.assert_allclose(table["std_error"], sm.OLS(y, sm.add_constant(x)).fit().bse, rtol=1e-8)


def test_a_row_with_full_leverage_has_no_hc3_error():
    table = dp.unit_ols(one_unit(y=[1.0, 2, 4, 3, 9], x=[0.0, 0, 0, 0, 1]), "y", "x", vcov="HC3").tidy()
    assert table["estimate"].tolist() == pytest.approx([2.5, 6.5])
    assert set(table["status"]) == {"no standard error: it rests on one row"}


def test_scale_and_blocks_change_nothing():
    panel = as_panel(fund_frame())
    plain = dp.unit_ols(panel, "y", X, window=12, vcov="HC3", min_periods=8).tidy()
    with dask.config.set({"daskpanel.block-size": "20kB"}):
        scaled = dp.unit_ols(
            panel, "y * 1e-9", ["f1 * 1e12", "size", "flow * 1e-7"], window=12, vcov="HC3", min_periods=8
        ).tidy()
    np.testing.assert_allclose(scaled[["statistic", "vif"]], plain[["statistic", "vif"]], rtol=1e-8)


def test_large_output_streams_to_a_store(tmp_path):
    panel = as_panel(fund_frame())
    plain = dp.unit_ols(panel, "y", X, window=12, step=2)
    with dask.config.set({"daskpanel.chunk-size": "2kB", "daskpanel.block-size": "20kB"}):
        stored = dp.unit_ols(panel, "y", X, window=12, step=2, store=tmp_path / "fits.zarr")
        with dask.config.set({"daskpanel.result-memory": "1kB"}):
            spilled = dp.unit_ols(panel, "y", X, window=12, step=2)
    for fit in (stored, spilled, pickle.loads(pickle.dumps(stored))):
        assert len(fit.to_xarray()["p_value"].chunks[0]) > 3
        pd.testing.assert_frame_equal(fit.tidy(), plain.tidy())
        assert fit.summary() == plain.summary()
    for opened in (dp.load(tmp_path / "fits.zarr"), xr.open_zarr(tmp_path / "fits.zarr", consolidated=False)):
        np.testing.assert_array_equal(
            opened["estimate"].sel(term="size"), plain.to_xarray()["estimate"].sel(term="size")
        )
    assert len(stored.plot().axes) == len(stored.plot(unit=3).axes) == 4
    with pytest.raises(dp.PanelError, match="already exists"):
        dp.unit_ols(panel, "y", store=tmp_path / "fits.zarr")


def test_ks_test_is_scipys_on_the_scaled_alphas():
    fit = dp.unit_ols(as_panel(fund_frame(missing=0)), "y", X)
    alphas = fit.tidy().query("term == 'intercept'")
    scores = stats.norm.ppf(stats.t.cdf(alphas["statistic"], alphas["n_rows"] - 4))
    scaled = (scores, alphas["estimate"] / np.sqrt((alphas["estimate"] ** 2).mean()))
    assert fit.ks_test()["p_value"].tolist() == pytest.approx(
        [stats.kstest(z, "norm").pvalue for z in scaled]
    )
    assert len(fit.plot().axes) == 4


def test_ks_test_accepts_a_true_null_in_short_units():
    y = np.random.default_rng(0).normal(size=(20_000, 5))
    assert dp.unit_ols(xr.Dataset({"y": (("unit", "time"), y)}), "y").ks_test()["p_value"][0] > 0.05


def test_percent_beside_decimals_warns_only_for_factors():
    panel = as_panel(fund_frame()).rename(f1="mktrf")
    dp.unit_ols(panel, "y / 1000", "size")
    with pytest.warns(dp.PanelWarning, match="percent"):
        dp.unit_ols(panel, "y / 1000", "mktrf")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 99}, "longer than"),
        ({"window": 4}, "need more than"),
        ({"step": 2}, "give window"),
        ({"lags": 2}, "applies to"),
        ({"vcov": "white"}, "must be one of"),
        ({"vcov": "newey-west", "lags": 30}, "not below"),
        ({"window": 10, "min_periods": 11}, "more than window"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.unit_ols(as_panel(fund_frame()), "y", X, **options)
