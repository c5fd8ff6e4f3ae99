import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch import arch_model

import daskpanel as dp
from daskpanel import funds


def test_timing_terms_follow_equation_7_1():
    panel, daily, liquidity = dp.simulate.timing_panel(funds=2, months=30)
    timed = funds.timing_terms(panel, daily=daily, liquidity=liquidity)
    states = {
        "volatility": daily["mktrf"].to_series().resample("MS").std(),
        "liquidity": liquidity["liq_level"].to_series(),
    }
    for name, state in states.items():
        expected = [
            panel["mktrf"][t] * (state.iloc[60 + t] - state.iloc[t : 60 + t].mean()) for t in range(30)
        ]
        np.testing.assert_allclose(timed[f"{name}_timing"], expected, rtol=1e-9)
    repeated = funds.timing_terms(
        panel.assign(mktrf=panel["mktrf"] + 0 * panel["ret"]), daily=daily["mktrf"], liquidity=liquidity
    )
    np.testing.assert_array_equal(repeated["volatility_timing"], timed["volatility_timing"])
    with pytest.warns(dp.PanelWarning, match="percent"):
        funds.timing_terms(panel, daily=daily / 100, liquidity=liquidity)
    with pytest.raises(dp.PanelError, match="daily must be daily"):
        funds.timing_terms(panel, daily=panel, liquidity=liquidity)
    with pytest.raises(dp.PanelError, match="liquidity covers no month"):
        funds.timing_terms(panel, daily=daily, liquidity=liquidity.isel(time=slice(40, None)))


def test_a_gap_in_the_daily_returns_is_named():
    panel, daily, liquidity = dp.simulate.timing_panel(funds=2, months=90)
    month = panel["time"].to_index()[10].strftime("%Y-%m")
    gapped = daily.isel(time=daily["time"].to_index().strftime("%Y-%m") != month)
    gapped = dp.set_calendar(gapped, "weekdays")
    with pytest.warns(dp.PanelWarning, match=rf"daily gives no value for 1 month \({month}\)"):
        timed = funds.timing_terms(panel, daily=gapped, liquidity=liquidity)
    assert np.flatnonzero(timed["volatility_timing"].isnull()).tolist() == list(range(10, 71))
    funds.timing_terms(panel.isel(time=slice(71, None)), daily=gapped, liquidity=liquidity)


def test_timing_model_finds_the_simulated_skill():
    panel, daily, liquidity = dp.simulate.timing_panel()
    table = (
        funds.timing_model(panel, daily=daily, liquidity=liquidity, reps=99)
        .to_xarray()
        .sel(tau=0.5, design="deterministic")
    )
    truths = {
        "return_timing": panel["true_return_timing"].median(),
        "volatility_timing": 0,
        "intercept": panel["true_alpha"].median(),
    }
    for term, truth in truths.items():
        assert abs(table["estimate"].sel(term=term) - truth) < 3 * table["std_error"].sel(term=term)
    assert table["p_value"].sel(term="return_timing") < 1e-6
    assert "volatility_timing, liquidity_timing outwards" in table.attrs["notes"][0]


def test_longest_lived_mean():
    panel = dp.simulate.garch_panel(funds=4, days=[90, 90, 60, 30], start=0, auxiliary_days=100)
    for count, taken in ((None, 2), (3, 3)):
        series = funds.longest_lived_mean(panel, "ret", count=count)
        np.testing.assert_allclose(series, panel["ret"][:taken].to_pandas().mean())
        assert series.attrs["funds"] == taken
    panel = dp.simulate.garch_panel(funds=3, days=[300, 100, 100], start=0, auxiliary_days=300).assign(
        rf=0.01
    )
    panel["mean"] = funds.longest_lived_mean(panel, "ret")
    with pytest.warns(dp.PanelWarning, match="a mean of 'ret', but y is 'ret - rf'"):
        dp.overlap_ols(panel, "ret - rf", "market", auxiliary="mean", reps=None)


def test_garch_screen_equals_arch_by_hand():
    panel = dp.simulate.garch_panel(
        funds=3, days=[900, 900, 20], correlation=[-0.6, 0, 0.5], auxiliary_days=1500
    )
    screen = funds.garch_screen(panel, "ret", "market", auxiliary="long_lived")

    def shocks(y):
        residuals = (
            sm.OLS(y.to_series(), sm.add_constant(panel["market"].to_series()), missing="drop").fit().resid
        )
        return arch_model(residuals, mean="Zero", rescale=False).fit(disp="off").std_resid

    assert screen["correlation"][0] == pytest.approx(
        (shocks(panel["ret"][0]) * shocks(panel["long_lived"])).mean(), abs=1e-3
    )
    assert screen["correlation"][0] == pytest.approx(-0.6, abs=0.08)
    assert screen["passes"].tolist() == [True, False, False]
    assert screen["status"][2] == "too few shared periods"


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "arch", None)
    with pytest.raises(dp.PanelError, match="its garch extra"):
        funds.garch_screen(dp.simulate.garch_panel(), "ret", auxiliary="long_lived")


def test_garch_panel_has_its_moments():
    panel = dp.simulate.garch_panel(funds=1, days=200_000, auxiliary_days=200_000, ar=0.3, correlation=0)
    errors = pd.Series((panel["ret"][0] + 0.0194 - 0.8063 * panel["market"]).values)
    assert errors.autocorr() == pytest.approx(0.3, abs=0.015)
    assert errors.var() == pytest.approx(0.0103 / (1 - 0.0915 - 0.8768) / 0.91, rel=0.05)
    assert (errors**2).autocorr(10) > 0.1


def test_info_counts_gaps_and_missing_values():
    frame = pd.DataFrame({"id": list("AAABB"), "t": [1, 2, 5, 2, 3], "x": [1, np.nan, 2, 3, 4], "style": "s"})
    found = dp.info(dp.from_frame(frame, unit="id", time="t").chunk(unit=1))
    assert found.tidy()[["values", "missing"]].values.tolist() == [[4, 1], [5, 0]]
    data = found.to_xarray()
    assert (data["n_gaps"].values.tolist(), data["n_units"].values.tolist()) == ([2, 0], [1, 2, 1, 0, 1])
    assert "2 periods inside the lives of 1 unit, most in 'A'" in found.summary()
    assert found.plot().axes[0].lines[0].get_ydata().tolist() == [1, 1, 1, 0, 1]
