"""Columns that are nearly collinear, columns that differ only by their rounding, and models with many columns."""

import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import daskpanel as dp
from daskpanel.estimators import _linear
from daskpanel.estimators.fama_macbeth import _fama_macbeth
from daskpanel.estimators.slopes import _least_squares

pytestmark = pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
CUBIC = ["v", "v**2", "v**3"]


def rows(funds=30, years=20):
    """x and y share a cubic in the year, and one in a number of years that differs between funds."""
    random = np.random.default_rng(0)
    fund, year = np.divmod(np.arange(funds * years), years)
    own = random.integers(0, 20, len(fund))
    trend = ((year - 9.5) / 6) ** 3 + ((own - 9.5) / 6) ** 3
    x = trend + random.normal(size=len(fund))
    y = 0.5 * x + trend + random.normal(size=len(fund))
    frame = pd.DataFrame({"fund": fund, "year": year + 1, "own": own + 1, "x": x, "y": y})
    return frame[random.random(len(frame)) > 0.03]


def panel_of(frame):
    return dp.from_frame(frame, unit="fund", time="year")


def slope(fit, term="x"):
    table = fit.tidy().query("term == @term")
    assert set(table["status"]) == {"ok"}
    return table[["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize(
    ("estimator", "variable", "x", "options"),
    [
        (dp.ols, "year", CUBIC, {}),
        (dp.ols, "year", [], {"factors": CUBIC, "absorb": "unit"}),
        (dp.one_step, "year", CUBIC, {"reps": 50}),
        (dp.one_step, "year", [], {"factors": CUBIC, "reps": 50}),
        (dp.one_step, "year", CUBIC[2:], {"factors": CUBIC[:2], "reps": 50}),
        (dp.one_step, "year", [], {"factors": CUBIC, "window": 12, "step": 4, "reps": 50}),
        (dp.one_step, "own", CUBIC, {"cluster": ["unit", "time"], "reps": None}),
        (dp.two_step, "year", CUBIC, {}),
        (dp.recursive_iv, "year", [], {"factors": CUBIC}),
        (dp.recursive_iv, "own", CUBIC, {}),
        (dp.fama_macbeth, "own", CUBIC, {}),
    ],
)
def test_a_cubic_gives_the_same_slopes_from_any_origin(estimator, variable, x, options):
    frame = rows()
    near = estimator(panel_of(frame.assign(v=frame[variable])), "y", ["x", *x], **options)
    with dask.config.set({"daskpanel.block-size": "8kB"}):
        far = estimator(panel_of(frame.assign(v=frame[variable] + 2000)), "y", ["x", *x], **options)
    for term in ["x", *x[-1:]]:
        assert_allclose(slope(far, term), slope(near, term), rtol=1e-6)


def test_the_coefficients_of_a_cubic_are_those_of_the_columns_as_given():
    frame = rows().assign(v=lambda frame: frame.year + 2000)
    panel = panel_of(frame)
    ours = dp.one_step(panel, "y", ["x", *CUBIC], reps=None).tidy()
    other = dp.ols(panel, "y", ["x", *CUBIC], absorb="unit", cluster="unit", correction="none")
    assert_allclose(ours["estimate"], other.coef(), rtol=1e-6)
    assert_allclose(ours["std_error"], other.se(), rtol=1e-6)

    fit = dp.one_step(panel, "y", "x", factors=CUBIC, reps=None, unit_coefficients=True)
    first = frame[frame.fund == 0]
    expected = np.polynomial.Polynomial.fit(first.v, first.y - slope(fit)[0, 0] * first.x, 3).convert()
    assert_allclose(fit.unit_coefficients()["estimate"][:4], expected.coef, rtol=1e-5)


def test_fama_macbeth_takes_loadings_on_a_cubic():
    frame = rows().assign(v=lambda frame: frame.year + 2000)

    def adjusted(own):
        curve = np.polynomial.Polynomial.fit(own.v, own.y, 3)
        return own.y - curve(own.v) + curve(0)

    net = pd.concat([adjusted(own) for _, own in frame.groupby("fund")])
    fit = dp.fama_macbeth(panel_of(frame), "y", "x", factors=CUBIC)
    assert_allclose(slope(fit), slope(dp.fama_macbeth(panel_of(frame.assign(y=net)), "y", "x")), rtol=1e-5)


@pytest.mark.parametrize("rounded", ["age", "date"])
@pytest.mark.parametrize(
    ("estimator", "x", "options", "status"),
    [
        (dp.one_step, [], {"factors": "date"}, "absorbed"),
        (dp.one_step, ["date"], {}, "collinear"),
        (dp.two_step, ["date"], {}, "collinear"),
    ],
)
def test_rounding_of_single_precision_is_not_fitted(estimator, x, options, status, rounded):
    exact = rows().assign(date=lambda f: 2000 + f.year / 12, age=lambda f: 90 + f.year / 12 + f.fund / 7)
    fit = estimator(panel_of(exact.astype({rounded: "float32"})), "y", ["x", "age", *x], reps=None, **options)
    assert fit.tidy().set_index("term")["status"]["age"] == f"not identified: {status}"
    without = estimator(panel_of(exact), "y", ["x", *x], reps=None, **options)
    assert_allclose(slope(fit), slope(without), rtol=1e-3)


@pytest.mark.parametrize("estimator", [dp.ols, dp.recursive_iv, dp.fama_macbeth])
def test_a_column_and_its_rounded_copy_are_collinear(estimator):
    frame = rows().assign(a=lambda frame: frame.own / 7, b=lambda frame: np.float32(2000 + frame.own / 7))
    status = estimator(panel_of(frame), "y", ["x", "a", "b"]).tidy().set_index("term")["status"]
    assert list(status[["x", "a", "b"]]) == ["ok", *["not identified: collinear"] * 2]


@pytest.mark.parametrize("estimator", [dp.one_step, dp.two_step, dp.recursive_iv, dp.fama_macbeth])
def test_single_precision_alone_loses_no_regressor(estimator):
    frame = rows().assign(x=lambda frame: np.float32(frame.x + 100))
    assert_allclose(
        slope(estimator(panel_of(frame), "y", "x")), slope(estimator(panel_of(rows()), "y", "x")), 1e-4
    )


def test_one_wild_row_does_not_make_columns_collinear_in_other_windows():
    frame = rows(funds=12)
    wild = frame.assign(x=frame.x.mask((frame.fund == 0) & (frame.year == 1), 1e8))
    fits = [dp.one_step(panel_of(each), "y", ["x", "x**2"], window=10, reps=None) for each in (wild, frame)]
    assert_allclose(fits[0].tidy()["estimate"][2:], fits[1].tidy()["estimate"][2:], rtol=1e-9)


@pytest.mark.parametrize("estimator", [dp.one_step, dp.two_step, dp.recursive_iv])
def test_two_way_errors_depend_on_neither_origin_nor_scale(estimator):
    fits = [
        estimator(
            panel_of(rows(funds=12)), "y", [x, "own", "own**2"], cluster=["unit", "time"], reps=None
        ).tidy()
        for x in ("x", "1000 * x + 13800")
    ]
    assert_allclose(fits[0]["std_error"], fits[1]["std_error"] * [1000, 1, 1], rtol=1e-7)


def wide(columns):
    frame, names = rows(funds=columns + 20, years=6), [f"x{j}" for j in range(columns)]
    values = np.random.default_rng(1).normal(size=(len(frame), columns))
    return frame.join(pd.DataFrame(values, frame.index, names)), names


@pytest.mark.parametrize("last", ["own", "x0 + x1", "0 * x"])
@pytest.mark.parametrize(("estimator", "options"), [(dp.one_step, {"reps": 20}), (dp.fama_macbeth, {})])
def test_the_algebra_for_many_columns_equals_that_for_few(estimator, options, last, monkeypatch):
    frame, names = wide(_linear.WIDE)
    fit = estimator(panel_of(frame), "y", [*names, last], **options)
    for module in (_linear, _fama_macbeth):
        monkeypatch.setattr(module, "WIDE", 1000)
    expected = estimator(panel_of(frame), "y", [*names, last], **options)
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy(), rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [{}, {"factors": ["own", "2 * own", "own**2"], "cluster": "time"}, {"window": 8, "min_periods": 8}],
)
def test_matrix_products_give_the_kernels_statistics(options, monkeypatch):
    frame = rows().query("year > fund % 7 and (fund > 3 or year < 6)")
    arguments = panel_of(frame), "y", ["x", "lag(x)", "x * (fund_size > 0)", "fund_size"]
    arguments[0]["fund_size"] = arguments[0]["x"].mean("time")
    expected = dp.one_step(*arguments, reps=20, **options).to_xarray()
    monkeypatch.setattr(_least_squares, "_WIDE", 1)
    found = dp.one_step(*arguments, reps=20, **options).to_xarray()
    xr.testing.assert_allclose(found, expected, rtol=1e-8)
    assert found.attrs["evidence"] == expected.attrs["evidence"]


def test_memory_does_not_grow_with_the_fourth_power_of_the_regressors():
    frame, names = wide(80)
    panel = panel_of(frame)
    dp.one_step(panel, "y", "x", reps=None)
    tracemalloc.start()
    dp.one_step(panel, "y", names, reps=None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * (80 * 81 // 2) ** 2 / 2
