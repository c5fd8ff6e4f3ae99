import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.tsa.stattools import acf

import daskpanel as dp
from tests.samples import as_panel, fund_frame


def literal_ivx(y, before, after, factors):
    n, k = before.shape
    x = np.column_stack([before, factors])
    design = np.column_stack([np.ones(n), x])
    e = y - design @ np.linalg.lstsq(design, y)[0]
    s2 = e @ e / n
    z = np.zeros((n, k))
    for t in range(1, n):
        z[t] = (1 - n**-0.95) * z[t - 1] + before[t] - before[t - 1]
    z = np.column_stack([z, factors - factors.mean(axis=0)])
    known = np.isfinite(after).all(axis=1)
    u = np.nan_to_num(after - before * (before * after)[known].sum(axis=0) / (before**2)[known].sum(axis=0))
    u[~known] = 0
    lags = max(m for m in range(n) if m**3 <= n)
    omega, w = u.T @ u / n, u.T @ e / n
    for h in range(1, lags + 1):
        for t in range(h, n):
            weight = (1 - h / (lags + 1)) / n
            omega += weight * (np.outer(u[t], u[t - h]) + np.outer(u[t - h], u[t]))
            w += weight * u[t] * e[t - h]
    inverse, mean = np.linalg.inv(z.T @ (x - x.mean(axis=0))), z.mean(axis=0)
    middle = s2 * z.T @ z - n * np.outer(mean, mean) * (s2 - w @ np.linalg.solve(omega, w))
    return inverse @ z.T @ (y - y.mean()), inverse @ middle @ inverse.T


def test_equals_a_literal_version_with_gaps_and_factors():
    panel = as_panel(fund_frame(units=12, periods=90))
    fit = dp.ivx(panel, "y", ["size", "flow"], factors="f1", min_periods=15)
    data, wald = fit.to_xarray(), fit.wald().set_index("unit")
    assert (data["status"] == "ok").sum() > 8
    for unit in data["unit"].values[data["status"] == "ok"]:
        rows = panel.sel(unit=unit).to_dataframe()
        rows = rows.join(rows[["size", "flow"]].shift().add_prefix("last_")).dropna(
            subset=["y", "last_size", "last_flow"]
        )
        b, v = literal_ivx(
            *(rows[names].to_numpy() for names in ("y", ["last_size", "last_flow"], ["size", "flow"], ["f1"]))
        )
        np.testing.assert_allclose(data["estimate"].sel(unit=unit), b, rtol=1e-9)
        np.testing.assert_allclose(data["covariance"].sel(unit=unit), v, rtol=1e-9)
        assert wald["statistic"][unit] == pytest.approx(b[:2] @ np.linalg.solve(v[:2, :2], b[:2]), rel=1e-9)
    beside = dp.unit_ols(panel, "y", ["lag(size)", "lag(flow)", "f1"], min_periods=15).to_xarray()
    np.testing.assert_allclose(data["ols_p_value"], beside["p_value"][:, 1:], rtol=1e-12)


def test_published_values(real_data):
    panel = dp.from_frame(pd.read_csv(real_data / "reference/kms.csv").assign(id=1), unit="id", time="Date")
    alone, both = dp.ivx(panel, "Ret", "DP"), dp.ivx(panel, "Ret", ["DP", "TBL"])
    assert alone.tidy()["estimate"].round(6).tolist() == [0.006489]
    assert both.tidy()["estimate"].round(6).tolist() == [0.006145, -0.080717]
    assert [round(fit.wald()["statistic"][0], 3) for fit in (alone, both)] == [2.031, 3.644]


@pytest.mark.parametrize("term", ["lag(exp(size))", "exp(lag(size))", "exp(size) * 1e9"])
def test_a_written_lag_is_not_doubled_and_scale_changes_nothing(term):
    panel = as_panel(fund_frame(missing=0))
    expected = dp.ivx(panel, "y", "exp(size)", factors="f1").tidy()["statistic"]
    np.testing.assert_allclose(
        dp.ivx(panel, "y", term, factors="f1 + 100").tidy()["statistic"], expected, rtol=1e-9
    )


def test_keeps_its_size_where_least_squares_does_not():
    random = np.random.default_rng(0)
    shocks = random.normal(size=(2, 2000, 200))
    both = ("unit", "time")
    panel = xr.Dataset(
        {"x": (both, shocks[0].cumsum(axis=1)), "y": (both, -0.95 * shocks[0] + 0.31 * shocks[1])}
    )
    fit = dp.ivx(panel, "y", "x")
    rejects = (fit.tidy()[["p_value", "ols_p_value"]] < 0.05).mean()
    assert 0.035 < rejects["p_value"] < 0.075
    assert rejects["ols_p_value"] > 0.2
    assert "2,000 used" in fit.summary()
    assert len(fit.plot().axes[0].lines[0].get_ydata()) == 2000


def test_short_units_draw_a_warning():
    panel = as_panel(fund_frame(units=3, periods=40, missing=0))
    panel["y"][1, 24:] = panel["y"][2, 3:] = np.nan
    with pytest.warns(dp.PanelWarning, match=r"fewer than 24 rows in 1 unit \(1\)"):
        assert "min_periods=24" in dp.ivx(panel, "y", "size", factors=["f1", "f2"]).summary()
    assert "1 used" in dp.ivx(panel, "y", "size", factors=["f1", "f2"], min_periods=24).summary()


def test_a_constant_predictor_has_a_status():
    panel = as_panel(fund_frame(units=2, missing=0))
    panel["size"][0] = 3.0
    fit = dp.ivx(panel, "y", "size")
    assert fit.wald()["status"].tolist() == ["collinear regressors", "ok"]
    assert "persistence" in fit.summary()


def test_persistence_plot_shows_the_longest_units_autocorrelations():
    panel = as_panel(fund_frame(units=3, missing=0))
    panel["y"][0, :5] = np.nan
    figure = dp.plot_persistence(panel, ["y", "size"], lags=6)
    heights = [segment[1, 1] for segment in figure.axes[3].collections[0].get_segments()]
    np.testing.assert_allclose(heights, acf(panel["size"][1].values, nlags=6))
    with pytest.raises(dp.PanelError, match="no unit 7"):
        dp.plot_persistence(panel, "y", unit=7)


def test_a_partly_lagged_term_is_refused():
    with pytest.raises(dp.PanelError, match="only part of"):
        dp.ivx(as_panel(fund_frame()), "y", "(lag(size) * flow)")


@pytest.mark.parametrize("estimator", [dp.ivx, dp.unit_ols])
def test_series_over_time_alone_are_one_unit(estimator):
    panel = as_panel(fund_frame(units=3, missing=0))
    expected = estimator(panel.sel(unit=[2]), "y", "size").tidy()
    pd.testing.assert_frame_equal(estimator(panel.sel(unit=2), "y", "size").tidy(), expected)
    unnamed = estimator(panel.sel(unit=2, drop=True), "y", "size").tidy()
    pd.testing.assert_frame_equal(unnamed, expected.assign(unit=0))
