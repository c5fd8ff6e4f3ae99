import numpy as np
import pytest
import statsmodels.api as sm

import daskpanel as dp
from daskpanel.engine._random import uniforms
from tests.estimators import literal
from tests.samples import FACTORS, as_panel, fund_frame

pytestmark = pytest.mark.filterwarnings(
    "ignore:The slope of .* rests on few units", "ignore:Units share shocks"
)
X = ["size", "flow"]


@pytest.mark.parametrize("x", [["size"], X])
@pytest.mark.parametrize("factors", [[], ["f1"], FACTORS])
def test_equals_a_dummy_variable_regression_in_statsmodels(x, factors):
    frame = fund_frame()
    rows = literal.sample(frame, x, factors, 6)
    peer = sm.OLS(rows["y"].to_numpy(), literal.dummy_design(rows, x, factors)).fit(
        cov_type="cluster", cov_kwds={"groups": rows["fund"], "use_correction": False}
    )
    fit = dp.one_step(
        as_panel(frame), "y", x, factors=factors, min_periods=6, reps=None, unit_coefficients=True
    )
    k = len(x)
    np.testing.assert_allclose(fit.tidy()["estimate"], peer.params[:k], rtol=1e-10)
    np.testing.assert_allclose(fit.to_xarray()["covariance"], peer.cov_params()[:k, :k], rtol=1e-9)
    np.testing.assert_allclose(fit.tidy()["p_value"], peer.pvalues[:k], rtol=1e-7)
    np.testing.assert_allclose(fit.tidy()[["conf_low", "conf_high"]], peer.conf_int()[:k], rtol=1e-9)
    units = fit.unit_coefficients().query("status == 'ok'")
    np.testing.assert_allclose(units["estimate"], peer.params[k:], rtol=1e-8, atol=1e-10)
    assert list(units["term"][: 1 + len(factors)]) == ["intercept", *factors]
    assert fit.tidy().loc[0, ["n_units", "n_rows"]].tolist() == [rows["fund"].nunique(), len(rows)]


@pytest.mark.parametrize(("window", "step"), [(12, 1), (7, 3), (5, 8), (30, 1)])
def test_each_window_equals_a_fresh_fit(window, step):
    frame = fund_frame()
    fit = dp.one_step(
        as_panel(frame), "y", X, factors=FACTORS, window=window, step=step, reps=None, unit_coefficients=True
    )
    table, units = fit.to_xarray(), fit.unit_coefficients().query("status == 'ok'")
    assert table["time"].values.tolist() == list(range(window - 1, 30, step))
    for last in table["time"].values:
        expected = literal.one_step(literal.sample(frame, X, FACTORS, 4, last - window + 1, last), X, FACTORS)
        np.testing.assert_allclose(table["estimate"].sel(time=last), expected[:2], rtol=1e-8)
        np.testing.assert_allclose(
            units.loc[units["time"] == last, "estimate"], expected[2:], rtol=1e-6, atol=1e-8
        )


def test_replicates_equal_weighted_refits_with_the_same_weights_in_every_window():
    frame = fund_frame(units=20)
    fit = dp.one_step(as_panel(frame), "y", X, factors=FACTORS, window=15, step=5, reps=6, seed=3).to_xarray(
        draws=True
    )
    weights = -np.log(uniforms(3, np.arange(20), range(6)))
    for last in fit["time"].values:
        rows = literal.sample(frame, X, FACTORS, 4, last - 14, last)
        refits = np.array([literal.one_step(rows, X, FACTORS, weights[:, b])[:2] for b in range(6)]).T
        window = fit.sel(time=last)
        np.testing.assert_allclose(window["draws"], refits, rtol=1e-9)
        deviations = refits - window["estimate"].values[:, None]
        np.testing.assert_allclose(window["covariance"], deviations @ deviations.T / 6, rtol=1e-8)


@pytest.mark.parametrize(("level", "low", "high"), [(0.95, 25, 975), (0.9, 50, 950)])
def test_basic_interval_uses_the_papers_order_statistics(level, low, high):
    fit = dp.one_step(
        as_panel(fund_frame()), "y", "size", reps=1000, interval="basic", level=level
    ).to_xarray(draws=True)
    estimate = fit["estimate"].item()
    deviations = np.sort(fit["draws"].values[0]) - estimate
    assert fit["conf_low"].item() == pytest.approx(estimate - deviations[high - 1], rel=1e-12)
    assert fit["conf_high"].item() == pytest.approx(estimate - deviations[low - 1], rel=1e-12)


def test_the_seed_changes_the_draws_and_more_replicates_extend_them():
    panel = as_panel(fund_frame())
    draws = {
        (seed, reps): dp.one_step(panel, "y", "size", reps=reps, seed=seed)
        .to_xarray(draws=True)["draws"]
        .values[0]
        for seed, reps in [(0, 100), (0, 2000), (1, 100)]
    }
    np.testing.assert_allclose(draws[0, 2000][:100], draws[0, 100], rtol=1e-12)
    assert abs(np.corrcoef(draws[0, 100], draws[1, 100])[0, 1]) < 0.35


@pytest.mark.parametrize(("feedback", "direction"), [(1.3, "down"), (-1.3, "up"), (0, None)])
def test_the_summary_says_when_feedback_bias_is_likely(feedback, direction):
    panel = dp.simulate.fund_panel(funds=500, months=37, slope=0, feedback=feedback)
    fit = dp.one_step(panel, "ret", "lag(log(tna))", factors=["mktrf", "smb"], reps=None)
    text = " ".join(fit.summary().split())
    assert ("recursive_iv" in text) == (direction is not None)
    if direction:
        assert f"pushes the one-step slope {direction}" in text
        assert np.sign(fit.tidy()["estimate"][0]) == -np.sign(feedback)


def test_feedback_correlation_equals_that_of_explicit_residuals():
    frame = fund_frame(missing=0)
    frame["change"] = (frame.groupby("fund")["size"].shift(-1) - frame["size"]).fillna(0)
    residual = sm.OLS(frame["y"], literal.dummy_design(frame, ["size"], FACTORS)).fit().resid
    change = sm.OLS(frame["change"], literal.dummy_design(frame, [], FACTORS)).fit().resid
    fit = dp.one_step(as_panel(frame), "y", "size", factors=FACTORS, reps=None)
    assert fit.tidy()["feedback_correlation"][0] == pytest.approx(
        np.corrcoef(residual, change)[0, 1], rel=1e-8
    )
