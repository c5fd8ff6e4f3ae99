import math
import pickle
from functools import partial

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy.optimize import least_squares, root
from scipy.signal import lfilter

import daskpanel as dp
from daskpanel.estimators.overlap._replicates import period_weights
from daskpanel.estimators.overlap._stability import bridge_tail
from tests.samples import INFERENCE

PERIODS, REPS = 420, 37
BOTH = ("unit", "time")
SHOWN = ["estimate", "std_error", "ols_estimate", "ols_std_error"]


def sample(phi=0.0, curved=False):
    """Unit 0 lies inside the auxiliary series, unit 1 starts before it, and unit 2 has gaps."""
    random = np.random.default_rng(1)
    market, other = random.normal(0.3, 1, (2, PERIODS))
    shocks = random.normal(size=(5, PERIODS)) * np.exp(0.3 * market) + 0.8 * random.normal(size=PERIODS)
    errors = lfilter([1], [1, -phi], shocks)
    values = 0.2 + (np.exp(0.6 * market) if curved else 0.9 * market) + errors * (0.3 if curved else 1)
    values[0, :100] = values[0, 260:] = values[1, 200:] = values[2, 300:] = values[3, :40] = values[
        4, 380:
    ] = np.nan
    values[2, random.random(PERIODS) < 0.1] = values[3, [150, 151, 333]] = market[77] = np.nan
    variables = {"y": (BOTH, values[:3]), "own": (BOTH, random.normal(5, 1, (3, PERIODS)))}
    series = {"market": market, "other": other, "long": values[3], "second": values[4]}
    return xr.Dataset(variables | {name: ("time", each) for name, each in series.items()})


def line(x, theta):
    return theta[0] + theta[1:] @ x


def curve(x, theta):
    return theta[0] + np.exp(theta[1] * x[0])


def literal_fit(f, size, y, x, order, weights):
    """Equation 2.7 under weights. Returns theta, and each period's derivative of its squared residual in theta."""

    def residuals(p):
        u = y - f(np.nan_to_num(x), p[:size])
        return (u - sum(p[size + j - 1] * np.roll(u, j) for j in range(1, order + 1)))[rows]

    def jacobian(p):
        return np.array([residuals(p + 1e-30j * step).imag / 1e-30 for step in np.eye(len(p))])

    present = np.isfinite(y) & np.isfinite(x).all(axis=0)
    rows = np.array([t >= order and present[t - order : t + 1].all() for t in range(PERIODS)])
    y, w = np.nan_to_num(y), weights[rows]
    near = least_squares(lambda p: np.sqrt(w) * residuals(p), np.full(size + order, 0.3)).x
    p = root(lambda p: jacobian(p) @ (w * residuals(p)), near, tol=1e-14).x
    scores = np.zeros((size, PERIODS))
    scores[:, rows] = 2 * residuals(p) * jacobian(p)[:size]
    return p[:size], scores, rows


def literal_statistics(panel, unit, weights, x, auxiliaries, orders, models, extra):
    def fit(y, terms, order, f):
        design = np.array([panel[t].broadcast_like(panel["y"]).values[unit] for t in terms]).reshape(
            -1, PERIODS
        )
        return literal_fit(f, 2 if f is curve else len(terms) + 1, y, design, order, weights)

    theta, _, rows = fit(panel["y"].values[unit], x, orders[0], models[0])
    deltas = []
    for (name, terms), order in zip(auxiliaries.items(), orders[1:], strict=True):
        _, scores, theirs = fit(panel[name].values, terms, order, models[1])
        deltas.extend(scores @ (weights * rows) / weights[rows & theirs].sum())
    return np.append(theta, extra(theta)), np.array(deltas)


def improved(gamma, delta, deviations):
    moments, k = deviations.T @ deviations, len(gamma)
    h = -np.linalg.solve(moments[k:, k:], moments[k:, :k])
    variances = moments.diagonal()[:k]
    return np.column_stack(
        [
            gamma + h.T @ delta,
            np.sqrt(variances - np.diag(h.T @ moments[k:, k:] @ h)),
            gamma,
            np.sqrt(variances),
        ]
    )


def exponential(x, a, b):
    return a + np.exp(b * x)


NONLINEAR = {"function": exponential, "start": {"a": 0, "b": 0}}
CASES = {
    "theorem 1": ({}, ["market"], {"long": ["market"]}, (0, 0), (line, line)),
    "theorem 2": ({"ar": 1}, ["market"], {"long": ["market"]}, (1, 1), (line, line)),
    "several": (
        {"ar": (2, 0, 1)},
        ["own", "market"],
        {"long": ["market", "other"], "second": []},
        (2, 0, 1),
        (line, line),
    ),
    "nonlinear": (NONLINEAR | {"ar": (1, 0)}, ["market"], {"long": ["market"]}, (1, 0), (curve, curve)),
    "mixed": (
        NONLINEAR | {"auxiliary_function": "linear"},
        ["market"],
        {"long": ["market"]},
        (0, 0),
        (curve, line),
    ),
}


def run_case(name, reps):
    options, x, auxiliaries, orders, models = CASES[name]
    panel = sample(0.4 * bool(orders[0]), models[0] is curve)
    first, second = ("a", "b") if models[0] is curve else ("intercept", x[0])
    fit = dp.overlap_ols(
        panel,
        "y",
        x,
        auxiliary=list(auxiliaries),
        auxiliary_x=auxiliaries,
        reps=reps,
        seed=3,
        transform=f"{first} * exp({second})",
        **options,
    )

    def statistics(unit, weights):
        return literal_statistics(
            panel, unit, weights, x, auxiliaries, orders, models, lambda p: p[0] * np.exp(p[1])
        )

    return fit.tidy(), statistics


@pytest.mark.parametrize("name", CASES)
def test_equals_steps_a_and_b(name):
    table, statistics = run_case(name, REPS)
    for unit in range(3) if name == "theorem 1" else (2,):
        gamma, delta = statistics(unit, np.ones(PERIODS))
        draws = [
            np.concatenate(statistics(unit, w)) for w in period_weights(3, np.arange(PERIODS), range(REPS)).T
        ]
        expected = improved(gamma, delta, (draws - np.append(gamma, delta)) / np.sqrt(REPS))
        np.testing.assert_allclose(table.loc[table["unit"] == unit, SHOWN], expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("name", ["theorem 1", "nonlinear"])
def test_closed_form_is_the_derivative_in_the_weights(name):
    table, statistics = run_case(name, None)
    gamma, delta = statistics(1, np.ones(PERIODS))
    moved = np.array([np.concatenate(statistics(1, 1 + 1e-5 * step)) for step in np.eye(PERIODS)])
    expected = improved(gamma, delta, (moved - np.append(gamma, delta)) / 1e-5)
    np.testing.assert_allclose(table.loc[table["unit"] == 1, SHOWN], expected, rtol=2e-5)


@pytest.mark.parametrize("ar", [0, 1])
def test_bootstrap_converges_to_the_closed_form(ar):
    random = np.random.default_rng(0)
    market, common, own, theirs = random.normal(size=(4, 6000))
    y = np.where(np.arange(6000) < 2000, market + common + own, np.nan)
    panel = xr.Dataset(
        {"y": (BOTH, y[None]), "market": ("time", market), "long": ("time", market + common + theirs / 2)}
    )
    limit, *drawn = (
        dp.overlap_ols(panel, "y", "market", auxiliary="long", ar=ar, reps=reps).tidy()
        for reps in (None, 20, 20_000)
    )
    gaps = [(table[SHOWN] - limit[SHOWN]).abs().max(axis=None) / limit["std_error"].min() for table in drawn]
    assert gaps[1] < min(0.025, gaps[0] / 5)
    np.testing.assert_allclose(limit["variance_ratio"], 1 - 0.4 * (1 - 1 / 3), atol=0.04)


def test_least_squares_side_equals_statsmodels():
    panel = sample()
    table = dp.overlap_ols(panel, "y", "market", auxiliary="long", reps=None).tidy()
    peer = sm.OLS(panel["y"].values[2], sm.add_constant(panel["market"].values), missing="drop").fit(
        cov_type="HC0"
    )
    expected = np.column_stack([peer.params, peer.bse, peer.tvalues, peer.pvalues, peer.conf_int()])
    np.testing.assert_allclose(table[[f"ols_{name}" for name in INFERENCE]][-2:], expected, rtol=1e-9)
    assert table["n_overlap"].tolist()[:4] == [158, 158, 157, 157]


@pytest.mark.parametrize("reps", [None, 50])
def test_units_that_cannot_gain_keep_least_squares(reps):
    panel = sample().isel(unit=[0] * 8).assign_coords(unit=range(8))
    panel["y"][:] = np.random.default_rng(0).normal(size=(8, PERIODS))
    y = panel["y"].values
    y[0, 40:] = y[2, 42:] = y[3, 100] = y[4, 2:] = y[5] = y[7, 60:] = np.nan
    y[6] = 2 * panel["market"]
    with pytest.warns(dp.PanelWarning, match=r"below 50 periods for 1 unit \(7\)"):
        data = dp.overlap_ols(panel, "y", "market", auxiliary="long", reps=reps).to_xarray()
    idle = [
        "no overlap",
        "nothing outside the overlap",
        "the overlap is too short",
        "too little outside the overlap",
    ]
    expected = [
        *(f"least squares: {reason}" for reason in idle),
        "too few periods",
        "no rows",
        "the fit is exact",
        "ok",
    ]
    assert data["status"].values[:, 0].tolist() == expected
    for name in INFERENCE:
        np.testing.assert_array_equal(data[name][:4], data[f"ols_{name}"][:4])
    assert (data["variance_ratio"][:4] == 1).all()
    assert data["estimate"][4:7].isnull().all()


@pytest.mark.parametrize(
    ("rows", "message"),
    [(slice(7, None), "outside the overlap is below 20 periods"), (slice(3), "fewer than 20 rows")],
)
def test_too_few_periods_outside_or_of_its_own_draw_a_warning(rows, message):
    market, long, values = np.random.default_rng(0).normal(size=(3, 140))
    y = np.full((1, 140), np.nan)
    y[0, rows] = values[rows]
    panel = xr.Dataset({"y": (BOTH, y), "market": ("time", market), "long": ("time", long)})
    with pytest.warns(dp.PanelWarning, match=message):
        fit = dp.overlap_ols(panel, "y", "market", auxiliary="long", reps=None)
    assert [message in note for note in fit.to_xarray().attrs["notes"]] == [True]


@pytest.mark.parametrize("reps", [None, 60])
def test_a_repeated_auxiliary_adds_nothing(reps):
    once, twice = (
        dp.overlap_ols(sample(), "y", "market", auxiliary=names, reps=reps).tidy()
        for names in ("long", ["long", "2 * long"])
    )
    np.testing.assert_allclose(twice[SHOWN], once[SHOWN], rtol=1e-9)


def test_a_score_that_the_overlap_determines_is_not_used():
    panel = sample().isel(unit=[0])
    panel["event"] = ("time", 0.1 + (np.arange(PERIODS) // 10 == 20))
    table = dp.overlap_ols(
        panel, "y", "market", auxiliary="long", auxiliary_x=["market", "event"], reps=None
    ).tidy()
    plain = dp.overlap_ols(panel, "y", "market", auxiliary="long", reps=None).tidy()
    np.testing.assert_allclose(table["variance_ratio"], plain["variance_ratio"], atol=0.05)


@pytest.mark.parametrize("options", [{"reps": 700}, {"reps": 50, "ar": 1}, {"reps": None}])
def test_labels_padding_scale_and_blocks_change_nothing(options):
    panel = sample().assign_coords(time=np.arange(PERIODS))
    plain = dp.overlap_ols(panel, "y", "market", auxiliary="long", **options).tidy()
    other = panel.assign_coords(unit=["c", "b", "a"]).reindex(time=np.arange(-50, 500))
    with dask.config.set({"daskpanel.block-size": "1kB", "num_workers": 3}):
        table = dp.overlap_ols(
            other, "y * 1e7", "market * 1e-6", auxiliary="long * 1e-3 + 5", **options
        ).tidy()
    names = ["statistic", "ols_statistic", "variance_ratio"]
    np.testing.assert_allclose(
        table.sort_values("unit", ascending=False, kind="stable")[names], plain[names], rtol=1e-8
    )


def test_functions_that_do_not_broadcast_and_other_units_of_measure():
    panel, options = (
        sample(curved=True).isel(unit=[0]),
        {"auxiliary": "long", "reps": 12, "start": {"a": 0, "b": 0}},
    )
    plain = dp.overlap_ols(panel, "y", "market", function=exponential, transform="exp(b)", **options).tidy()
    scalar = dp.overlap_ols(
        panel,
        "y",
        "market * 1e5",
        function=lambda x, a, b: np.max(a) + np.exp(float(b) * x),
        transform=lambda p: math.exp(1e5 * p["b"]),
        **options,
    ).tidy()
    np.testing.assert_allclose(scalar["statistic"], plain["statistic"], rtol=1e-8)
    assert scalar["term"].tolist() == ["a", "b", "transform"]


def test_an_undefined_transform_spoils_only_itself():
    table = dp.overlap_ols(
        sample(), "y", "market", auxiliary="long", reps=40, transform={"k": "log(-market)"}
    ).tidy()
    assert table["status"].tolist()[:3] == ["ok", "ok", "the transform is not defined"]


def test_tables_mark_the_conclusions_that_change():
    fit = pickle.loads(pickle.dumps(dp.overlap_ols(sample(), "y", "market", auxiliary="long", reps=None)))
    row = fit.tidy().iloc[0]
    between = (row["conf_low"] + row["ols_conf_low"]) / 2
    changed = fit.conclusions({"intercept": between}).iloc[0]
    assert changed["changed"]
    assert {changed["ols"], changed["improved"]} == {"around", "above"}
    screen = pd.DataFrame({"unit": [0, 1, 2], "correlation": [0.4, 0.1, -0.3], "passes": [True, False, True]})
    estimates, intervals = (
        fit.table_estimates(screen),
        fit.table_intervals(screen, nulls={"intercept": between}),
    )
    assert estimates[["unit", "correlation"]].values.tolist() == [[0, 0.4], [2, -0.3]]
    assert estimates["intercept_variance_ratio"][0] == row["variance_ratio"]
    assert "becomes" in intervals["changed"][0]
    assert fit.conclusions()["null"].tolist()[:3] == [0, 0, 1]
    assert "long (376 periods)" in fit.summary()
    assert [label.get_text() for label in fit.plot([2, 0]).axes[0].get_yticklabels()] == ["2", "0"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"auxiliary": "own"}, "over time alone"),
        ({"x": "own"}, "give auxiliary_x"),
        ({"auxiliary": "2 * market"}, "the fit is exact"),
        ({"auxiliary_x": {"short": "market"}}, "not in auxiliary"),
        ({"ar": (1, 2, 3)}, "ar takes"),
        ({"reps": 5}, "at least 10"),
        ({"function": exponential}, "needs start"),
        ({"function": lambda x, a: x[:3], "start": [1]}, "gave 3 values"),
        ({"transform": "lag(market)"}, "no history"),
        ({"min_periods": 400}, "no unit can be fitted"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.overlap_ols(sample(), "y", **{"x": "market", "auxiliary": "long", "reps": None} | options)


def test_series_that_a_long_file_repeats_for_each_unit():
    panel = sample()
    long = dp.from_frame(panel.to_dataframe().reset_index(), unit="unit", time="time")
    found, expected = (
        dp.overlap_ols(each, "y", "market", auxiliary="long", reps=50).tidy() for each in (long, panel)
    )
    np.testing.assert_allclose(found[SHOWN], expected[SHOWN], rtol=1e-9)


@pytest.mark.parametrize(
    ("bridges", "five", "one"), [(1, 0.4614, 0.7435), (2, 0.7475, 1.0737), (5, 1.465, 1.872)]
)
def test_the_stability_tests_critical_values(bridges, five, one):
    """Those of Anderson and Darling (1952) and Kiefer (1959)."""
    assert [bridge_tail(each, bridges) for each in (five, one)] == pytest.approx([0.05, 0.01], rel=0.02)


def test_an_auxiliary_whose_beta_drifts_draws_a_warning():
    panel = dp.simulate.garch_panel(funds=1, days=500, auxiliary_days=3000)
    fit = partial(dp.overlap_ols, y="ret", x="market", auxiliary="long_lived", reps=None)
    peer = sm.OLS(panel["long_lived"].values, sm.add_constant(panel["market"].values)).fit()
    scores = peer.model.exog * peer.resid[:, None]
    literal = np.mean([path @ np.linalg.solve(scores.T @ scores, path) for path in scores.cumsum(axis=0)])
    assert fit(panel).stability()["statistic"].item() == pytest.approx(literal)
    drifting = panel.assign(long_lived=panel["long_lived"] + np.linspace(-0.2, 0.2, 3000) * panel["market"])
    with pytest.warns(dp.PanelWarning, match="'long_lived' change over time"):
        assert fit(drifting).stability()["p_value"].item() < 0.001
