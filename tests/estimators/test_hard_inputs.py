import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from tests.estimators import literal
from tests.samples import FACTORS, INFERENCE, as_panel, assert_same_inference, fund_frame

pytestmark = pytest.mark.filterwarnings(
    "ignore:Units share shocks", "ignore:The instruments are weak", "ignore:The slope of .* rests on few"
)
every_estimator = pytest.mark.parametrize("estimator", [dp.one_step, dp.two_step, dp.recursive_iv])


@every_estimator
def test_windows_count_periods_not_rows(estimator):
    frame = fund_frame(periods=32, missing=0).query("1 <= t <= 6 or t >= 30")
    table = estimator(as_panel(frame), "y", "size", window=6, min_periods=4, reps=50).tidy().set_index("time")
    assert table.index[table["estimate"].notna()].tolist() == [6, 7, 8]
    assert table.loc[[30, 31], "status"].tolist() == ["no unit has enough periods"] * 2


@every_estimator
def test_estimates_recover_after_empty_windows(estimator):
    frame = fund_frame(periods=11, missing=0).query("1 <= t <= 3 or t >= 8")
    table = estimator(as_panel(frame), "y", "size", window=4, min_periods=3, reps=50).tidy().set_index("time")
    assert table["estimate"].notna().tolist() == [True, False, False, False, False, False, True]
    fresh = estimator(as_panel(frame.query("t >= 8")), "y", "size", reps=50).tidy()
    np.testing.assert_allclose(table.loc[[10], INFERENCE], fresh[INFERENCE], rtol=1e-10)


@every_estimator
@pytest.mark.parametrize("column", ["y", "size", "f1"])
def test_a_huge_value_leaves_no_trace_outside_its_windows(estimator, column):
    frame = fund_frame(missing=0)
    spoilt = frame.copy()
    spoilt.loc[(frame["fund"] == 3) & (frame["t"] == 12), column] = 1e18
    clean, found = (
        estimator(as_panel(rows), "y", "size", factors=FACTORS, window=8, reps=50)
        .tidy()
        .query("time < 12 or time > 19")
        for rows in (frame, spoilt)
    )
    np.testing.assert_allclose(found[INFERENCE], clean[INFERENCE], rtol=1e-12)


@every_estimator
def test_logs_of_zero_and_infinities_are_left_out_and_counted(estimator):
    frame = fund_frame(missing=0).assign(tna=lambda frame: np.exp(frame["size"]))
    frame.loc[[3, 40], "tna"], frame.loc[70, "tna"], frame.loc[100, "y"], frame.loc[130, "y"] = (
        0,
        -1,
        np.inf,
        np.nan,
    )
    fit = estimator(as_panel(frame), "y", "log(tna)", reps=50)
    assert_same_inference(fit, estimator(as_panel(frame.drop([3, 40, 70, 100, 130])), "y", "size", reps=50))
    assert fit.to_xarray().attrs["rows_left_out"] == {
        "y is missing": 1,
        "y is not finite": 1,
        "log(tna) is not finite": 3,
    }
    assert "3: log(tna) is not finite" in " ".join(fit.summary().split())


def test_rows_used_and_left_out_add_up_in_rolling_fits():
    frame = fund_frame()
    about = (
        dp.one_step(as_panel(frame), "y", ["size", "flow"], window=8, step=9, min_periods=6, reps=None)
        .to_xarray()
        .attrs
    )
    used = pd.concat(
        [literal.sample(frame, ["size", "flow"], [], 6, first, first + 7) for first in (0, 9, 18)]
    )
    assert (about["rows_used"], about["units_used"]) == (len(used), used["fund"].nunique())
    assert about["rows_used"] + sum(about["rows_left_out"].values()) == len(frame)
    assert about["rows_left_out"]["in no window"] == len(frame.dropna().query("t in [8, 17] or t > 25"))


def test_unidentified_units_get_a_reason_and_disturb_nothing():
    frame = (
        fund_frame(missing=0)
        .assign(f3=lambda frame: frame["f1"] * frame["f2"])
        .query("fund != 0 or t < 2")
        .copy()
    )
    frame.loc[frame["fund"] == 1, "f2"] = 0.1
    frame.loc[frame["fund"] == 2, "f3"] = frame["f1"] / 3 - frame["f2"]
    factors = [*FACTORS, "f3"]
    fit = dp.one_step(
        as_panel(frame), "y", "size", factors=factors, min_periods=1, unit_coefficients=True, reps=50
    )
    expected = literal.one_step(frame, ["size"], factors)
    assert fit.tidy()["estimate"][0] == pytest.approx(expected[0], rel=1e-9)
    units = fit.unit_coefficients()
    assert units["status"][:16:4].tolist() == [
        "too few periods",
        "collinear factors",
        "collinear factors",
        "ok",
    ]
    assert units["estimate"][:12].isna().all()
    np.testing.assert_allclose(units["estimate"][12:], expected[13:], rtol=1e-7)
    two_steps = dp.two_step(as_panel(frame), "y", "size", factors=factors).tidy()["estimate"]
    np.testing.assert_allclose(
        two_steps, literal.two_step(frame.query("fund > 0"), ["size"], factors)[0], rtol=1e-9
    )


@every_estimator
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_an_absorbed_regressor_is_named_and_the_others_stand(estimator, scale):
    frame = fund_frame()
    # Dividing and multiplying leaves the fee constant only up to rounding.
    panel = as_panel(frame.assign(fee=(0.1 + frame["fund"] / 7) * scale / frame["size"] * frame["size"]))
    fit = estimator(panel, "y", ["fee", "size"], factors=FACTORS, reps=50)
    table = fit.tidy()
    assert table["status"].tolist() == ["not identified: absorbed", "ok"]
    assert table.loc[0, INFERENCE].isna().all()
    assert "fee is not identified" in fit.summary()
    alone = estimator(panel, "y", "size", factors=FACTORS, reps=50).tidy()
    np.testing.assert_allclose(table.loc[[1], INFERENCE], alone[INFERENCE], rtol=1e-8)


@every_estimator
def test_a_regressor_that_the_factors_explain_is_absorbed(estimator):
    table = estimator(as_panel(fund_frame()), "y", "2 * f1 - f2 / 3", factors=FACTORS, reps=50).tidy()
    assert table["status"][0] == "not identified: absorbed"


@every_estimator
def test_collinear_regressors_are_all_named(estimator):
    panel = as_panel(fund_frame())
    table = estimator(panel, "y", ["size", "flow", "3 * size + 1"], factors=FACTORS, reps=50).tidy()
    assert table["status"].tolist() == ["not identified: collinear", "ok", "not identified: collinear"]
    reduced = estimator(panel, "y", ["size", "flow"], factors=FACTORS, reps=50).tidy()
    np.testing.assert_allclose(table.loc[[1], INFERENCE], reduced.loc[[1], INFERENCE], rtol=1e-8)


@pytest.mark.parametrize("estimator", [dp.one_step, dp.two_step, dp.recursive_iv])
def test_few_units_warn_and_one_is_an_error(estimator):
    frame = fund_frame(missing=0)
    with pytest.warns(dp.PanelWarning, match="few units"):
        estimator(as_panel(frame.query("fund < 2")), "y", "size")
    with pytest.raises(dp.PanelError, match="only one unit"):
        estimator(as_panel(frame.query("fund < 1")), "y", "size")


def test_a_regressor_that_varies_in_one_unit_has_no_standard_error():
    frame = fund_frame(missing=0)
    table = dp.one_step(
        as_panel(frame.assign(fee=(frame["fund"] == 4) * frame["flow"])), "y", ["size", "fee"]
    ).tidy()
    assert table["status"].tolist() == ["ok", "no standard error: one unit"]
    assert table["estimate"].notna().all()
    assert np.isnan(table["p_value"][1])


@every_estimator
def test_an_exact_fit_never_gives_a_p_value_of_zero(estimator):
    row = estimator(as_panel(fund_frame()), "2 * size + 1", "size", reps=50).tidy().iloc[0]
    assert row["estimate"] == pytest.approx(2)
    assert row["status"] == "no standard error: variance not positive"
    assert np.isnan(row["p_value"])


@pytest.mark.parametrize("y", ["y / 100", "y / 100 - f2 / 10"])
def test_decimal_returns_beside_percent_factors_warn_and_are_not_rescaled(y):
    panel = as_panel(fund_frame())
    with pytest.warns(dp.PanelWarning, match="percent"):
        small = dp.one_step(panel, y, "size", factors=FACTORS, reps=None)
    plain = dp.one_step(panel, "y", "size", factors=FACTORS, reps=None)
    assert 100 * small.tidy()["estimate"][0] == pytest.approx(plain.tidy()["estimate"][0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "sise"}, "did you mean 'size'"),
        ({"x": []}, "at least one"),
        ({"x": 3}, "x must be text or a list"),
        ({"x": "y"}, "more than once"),
        ({"x": "name"}, "holds text, such as 'abc'"),
        ({"x": "lag(size, 99)"}, r"no usable rows.*lag\(size, 99\) is missing"),
        ({"y": "1"}, "must vary"),
        ({"window": 31}, "longer than"),
        ({"window": 3, "factors": FACTORS}, "need 4 periods"),
        ({"window": 6, "min_periods": 7}, "min_periods=7"),
        ({"window": 6.5}, "window must be a whole number"),
        ({"step": 2}, "give window"),
        ({"reps": 0}, "reps must be"),
        ({"reps": 20, "interval": "basic"}, "at least 40"),
        ({"reps": None, "interval": "basic"}, "needs bootstrap"),
        ({"interval": "quantile"}, "'normal', 'basic'"),
        ({"level": 95}, "between 0 and 1"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.one_step(as_panel(fund_frame().assign(name="abc")), **{"y": "y", "x": "size"} | options)


def test_a_frame_in_place_of_a_panel_is_explained():
    with pytest.raises(dp.PanelError, match="from_frame"):
        dp.one_step(fund_frame(), "y", "size")


@every_estimator
def test_one_unit_that_outweighs_the_rest_draws_a_warning(estimator):
    frame = fund_frame(missing=0)
    with pytest.warns(dp.PanelWarning, match="few units"):
        estimator(
            as_panel(frame.assign(size=frame["size"] * np.where(frame["fund"] == 0, 1e4, 1))), "y", "size"
        )


@every_estimator
def test_a_regressor_that_each_units_loadings_absorb_leaves_the_others_alone(estimator):
    panel = as_panel(fund_frame().assign(tilt=lambda frame: frame["fund"] * frame["f1"]))
    both, alone = (
        estimator(panel, "y", x, factors=FACTORS, reps=50).tidy()[:1] for x in (["flow", "tilt"], "flow")
    )
    np.testing.assert_allclose(both[INFERENCE], alone[INFERENCE], rtol=1e-8)


def test_a_percent_rate_taken_from_decimal_returns_warns():
    frame = fund_frame().assign(ret=lambda frame: frame["y"] / 100, rf=0.3)
    with pytest.warns(dp.PanelWarning, match="'ret' is typically .* but 'rf' is 0.3"):
        dp.one_step(as_panel(frame), "ret - rf", "size", reps=None)
