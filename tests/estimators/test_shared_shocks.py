"""`cluster=` and `lags=` of the slope estimators, and the warnings that point to them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from scipy import stats

import daskpanel as dp
from daskpanel.engine._random import uniforms, wild_weights
from daskpanel.studies._fund_designs import common_regressor
from tests.estimators import literal
from tests.samples import FACTORS, as_panel, fund_frame

X, SIZE, FOUR = ["size", "flow"], "lag(log(tna))", ["mktrf", "smb", "hml", "umd"]
ESTIMATORS = (dp.one_step, dp.two_step, dp.recursive_iv)
quiet = pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")


def shocked_frame():
    frame = fund_frame()
    shocks = np.random.default_rng(1).normal(size=30)[frame["t"]]
    return frame.assign(y=frame["y"] + shocks * frame["size"], family=frame["fund"] * 7 % 12)


def bartlett(scores, lags, *by):
    """The sum over groups of products of scores up to `lags` periods apart."""
    sums = scores.groupby([*by, "t"]).sum()
    t = sums.index.get_level_values("t").to_numpy()
    weights = (1 - np.abs(t[:, None] - t) / (lags + 1)).clip(0)
    for name in by:
        labels = sums.index.get_level_values(name).to_numpy()
        weights = weights * (labels[:, None] == labels)
    return sums.to_numpy().T @ weights @ sums.to_numpy()


@quiet
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("across", "time", "lags", "window"),
    [("family", False, 0, 22), ("unit", True, 0, None), ("unit", True, 2, 22), ("family", True, 1, 22)],
)
def test_errors_and_draws_equal_the_literal_ones(estimator, across, time, lags, window):
    frame, options = shocked_frame(), {"window": window, "step": 8} if window else {}
    cluster = [across, *["time"] * time]
    fit = estimator(
        as_panel(frame), "y", X, factors=FACTORS, min_periods=6, cluster=cluster, lags=lags, reps=4, **options
    )
    for last in (21, 29) if window else (29,):
        first = last + 1 - (window or 30)
        rows = literal.sample(frame, X, FACTORS, 6, first, last)
        by_row, by_unit = literal.influences(estimator.__name__, rows, X, FACTORS)
        keys = by_unit.index * 7 % 12 if across == "family" else by_unit.index
        sums = by_unit.groupby(keys).sum()
        scale = len(sums) / (len(sums) - 1)
        covariance, freedom = scale * sums.to_numpy().T @ sums.to_numpy(), len(sums) - 1
        weights = -np.log(uniforms(0, np.arange(45), range(4)))
        draws = sums.to_numpy().T @ weights[sums.index]
        if estimator is dp.one_step:
            funds = np.arange(45) * 7 % 12 if across == "family" else np.arange(45)
            refits = [literal.one_step(rows, X, FACTORS, own[funds])[:2] for own in weights.T]
            draws = (np.array(refits) - literal.one_step(rows, X, FACTORS)[:2]).T
        draws = draws * np.sqrt(scale)
        if time:
            funds = by_row.index.get_level_values("fund")
            by_row = by_row.set_index(
                pd.Index(funds * 7 % 12 if across == "family" else funds, name="c"), append=True
            )
            shares, axes = scipy.linalg.eigh(bartlett(by_row, lags, "c"), bartlett(by_row, lags))
            series = by_row.groupby("t").sum()
            left = len(series) - 1 - (0 if estimator is dp.recursive_iv else 3)
            stretch = np.sqrt((1 - shares).clip(0) * len(series) / (left - 2 * lags))
            shared = series @ (axes * stretch @ np.linalg.inv(axes))
            excess = bartlett(shared, lags)
            covariance = covariance + excess
            spans = left / 1.5 / np.sum(np.bartlett(2 * lags + 3) ** 2)
            noise = np.diag(covariance - excess) ** 2 / freedom + np.diag(bartlett(by_row, lags)) ** 2 / spans
            freedom = np.min(np.diag(covariance) ** 2 / noise)
            if estimator is dp.recursive_iv:
                series = literal.by_shock(rows, X, FACTORS)
                shares, axes = scipy.linalg.eigh(excess, bartlett(series, lags))
                shared = series @ (axes * np.sqrt(shares * (shares > 1e-12)) @ np.linalg.inv(axes))
            signs = wild_weights("rademacher", 0, 2**40 + np.arange(40), range(4))
            moving = sum(signs[series.index + lag] for lag in range(lags + 1)) / np.sqrt(lags + 1)
            draws = draws + shared.to_numpy().T @ moving
            assert np.trace(excess) > 0
        joint = bool(window) or estimator is dp.one_step
        found = fit.to_xarray(draws=joint)
        found = found.sel(time=last) if window else found
        np.testing.assert_allclose(found["covariance"], covariance, rtol=1e-7)
        reach = stats.t.ppf(0.975, freedom) * np.sqrt(np.diag(covariance))
        np.testing.assert_allclose(found["conf_high"] - found["estimate"], reach, rtol=1e-7)
        if joint:
            np.testing.assert_allclose(found["draws"] - found["estimate"], draws, rtol=1e-6)


@quiet
@pytest.mark.parametrize("cluster", ["family", ["unit", "time"], "time"])
def test_one_step_has_the_parts_of_ols_with_loadings(cluster):
    panel = dp.simulate.fund_panel(funds=300, months=41, omitted_factor=1, families=15, unbalanced=True)
    model = {"y": "ret", "x": SIZE, "factors": "mktrf"}

    def variance(by):
        return dp.ols(panel, **model, absorb="unit", cluster=by, correction="none").se().iloc[0] ** 2

    if cluster == "family":
        expected = variance("family") * 15 / 14
    elif cluster == "time":
        expected = variance("time") * 40 / 37
    else:
        units = dp.one_step(panel, **model, reps=None).tidy()["n_units"][0]
        expected = variance("unit") * units / (units - 1) + (variance(cluster) - variance("unit")) * 40 / 37
    found = dp.one_step(panel, **model, cluster=cluster, reps=None).tidy()
    assert found["std_error"][0] ** 2 == pytest.approx(expected, rel=1e-8)
    assert found["unit_error"][0] ** 2 == pytest.approx(variance("unit"), rel=1e-8)


@quiet
def test_the_draws_have_the_two_way_variance_and_carry_it_across_windows():
    panel = dp.simulate.fund_panel(funds=400, months=50, feedback=0, omitted_factor=1, size_correlation=-0.5)
    fits = [
        dp.recursive_iv(panel, "ret", SIZE, factors=FOUR, window=36, cluster=cluster, reps=3000)
        for cluster in ("unit", ["unit", "time"])
    ]
    np.testing.assert_allclose(fits[1].bands()["std_error"], fits[1].tidy()["std_error"], rtol=0.06)
    assert fits[0].constancy_test()["p_value"][0] < 0.01 < 0.05 < fits[1].constancy_test()["p_value"][0]
    assert fits[1].compare_windows()["std_error"][0] > 1.5 * fits[0].compare_windows()["std_error"][0]


@quiet
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_units_of_measure_change_nothing(estimator):
    frame, options = shocked_frame(), {"factors": FACTORS, "cluster": ["family", "time"], "lags": 1}
    scaled = frame.assign(
        size=frame["size"] * 1e6, flow=frame["flow"] / 1e5, family="F" + frame["family"].astype(str)
    )
    left, right = (estimator(as_panel(each), "y", X, **options).tidy() for each in (frame, scaled))
    np.testing.assert_allclose(left[["statistic", "p_value"]], right[["statistic", "p_value"]], rtol=1e-8)


def test_a_unit_lies_in_the_cluster_of_its_last_label_or_in_its_own():
    frame = fund_frame().assign(family=lambda frame: frame["fund"] % 15.0)
    early = frame["t"] < frame.groupby("fund")["t"].transform("max")
    messy = frame.assign(
        family=frame["family"].mask(early & (frame["fund"] < 4), 99).mask(frame["fund"] > 42)
    )
    with pytest.warns(dp.PanelWarning) as caught:
        fit = dp.one_step(as_panel(messy), "y", X, factors=FACTORS, cluster="family")
    assert [str(each.message).split(";")[0] for each in caught] == [
        "family changes within 4 units",
        "family is missing in 2 units",
    ]
    tidy = frame.assign(family=frame["family"].mask(frame["fund"] > 42, frame["fund"]))
    assert fit.tidy().equals(dp.one_step(as_panel(tidy), "y", X, factors=FACTORS, cluster="family").tidy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ["unit", "family"]}, "one of each"),
        ({"cluster": []}, "one of each"),
        ({"cluster": "time / 3"}, "same for all units"),
        ({"cluster": "family * 0"}, "at least two"),
        ({"cluster": "famly"}, "family"),
        ({"lags": 2}, "errors by time"),
        ({"cluster": "time", "lags": 12, "window": 12}, "far fewer lags"),
    ],
)
def test_bad_clusters_are_refused(options, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.one_step(as_panel(shocked_frame()), "y", X, **options)


def notes(estimator, panel, x=SIZE, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = estimator(panel, "ret", x, factors=FOUR, reps=None, **options)
    listed = fit.to_xarray().attrs["notes"]
    assert {str(each.message) for each in caught} <= set(listed)
    return " ".join(listed), len(caught)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("window", [None, 30])
def test_shared_shocks_are_warned_of_until_the_errors_allow_for_them(estimator, window):
    design = {"funds": 1000, "feedback": 0, "unbalanced": True}
    shocked = dp.simulate.fund_panel(**design, omitted_factor=1.5, size_correlation=-0.8)
    text, warned = notes(estimator, shocked, window=window)
    assert "Give cluster=['unit', 'time']" in text
    assert warned
    assert "share shocks" not in notes(estimator, shocked, window=window, cluster=["unit", "time"])[0]
    assert "share shocks" not in notes(estimator, dp.simulate.fund_panel(**design), window=window)[0]


def test_persistent_shocks_and_few_clusters_are_warned_of():
    panel = dp.simulate.fund_panel(
        funds=400, months=120, omitted_factor=2, size_correlation=-0.8, persistence=0.7, families=8
    )
    assert "give lags=4" in notes(dp.recursive_iv, panel, cluster=["unit", "time"])[0]
    assert "give lags" not in notes(dp.recursive_iv, panel, cluster=["unit", "time"], lags=4)[0]
    assert "fewer than 10 clusters of family" in notes(dp.one_step, panel, cluster="family")[0]
    assert "fewer than 10 clusters of time" in notes(dp.one_step, panel, cluster="time", window=12)[0]


def test_a_common_regressor_draws_no_false_note_of_feedback():
    for seed in range(4):
        text = notes(dp.one_step, common_regressor(np.random.default_rng(seed)), "industry")[0]
        assert "share shocks" in text
        assert "Feedback" not in text


def test_two_step_notes_feedback_in_place_of_shrinkage():
    fed, exogenous = (notes(dp.two_step, dp.simulate.fund_panel(funds=500, feedback=b))[0] for b in (1.3, 0))
    assert ("pushes the two-step slope down" in fed, "towards zero" in fed) == (True, False)
    assert ("Feedback" in exogenous, "towards zero" in exogenous) == (False, True)


@pytest.mark.parametrize("window", [None, 36])
def test_recursive_iv_warns_of_a_size_that_is_not_lagged(window):
    fed, exogenous = (dp.simulate.fund_panel(funds=1000, slope=0, feedback=b) for b in (1.3, 0))
    text, warned = notes(dp.recursive_iv, fed, "log(tna)", window=window)
    assert "Lag it: 'lag(log(tna))'" in text
    assert warned
    assert "Lag it" not in notes(dp.recursive_iv, fed, window=window)[0]
    assert "Lag it" not in notes(dp.recursive_iv, exogenous, "log(tna)", window=window)[0]
