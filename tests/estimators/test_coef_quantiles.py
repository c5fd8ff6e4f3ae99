import pickle
from functools import partial

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy.optimize import linprog
from scipy.signal import lfilter

import daskpanel as dp
from daskpanel.engine._random import row_picks, tally
from daskpanel.estimators._quantile_regression import quantile_regression
from daskpanel.estimators.quantiles._first_steps import Resampling
from daskpanel.estimators.quantiles._second_steps import unit_picks
from tests.samples import INFERENCE, as_panel, fund_frame

X, TAU, REPS = ["f1", "size"], [0.1, 0.25, 0.5], 41


def least_squares(y, x):
    design = np.column_stack([np.ones(len(y)), x])
    fit, _, rank, _ = np.linalg.lstsq(design, y)
    return fit if rank == design.shape[1] else np.full(design.shape[1], np.nan)


def linear_program(y, x, tau, weights=None):
    design, weights = np.column_stack([np.ones(len(y)), x]), np.ones(len(y)) if weights is None else weights
    k, rows = design.shape[1], np.eye(len(y))
    cost = np.concatenate([np.zeros(k), tau * weights, (1 - tau) * weights])
    found = linprog(
        cost,
        A_eq=np.hstack([design, rows, -rows]),
        b_eq=y,
        bounds=[(None, None)] * k + [(0, None)] * 2 * len(y),
    )
    return found.x[:k], found.fun


def literal_refits(frame, fit, reps, block=None, seed=0, least=4):
    """Sample estimates (unit, term), refits (replicate, unit, term), and the two counts of singular resamples."""
    estimates, refits, redrawn, kept = [], [], 0, 0
    frame = frame.dropna(subset=["y", *X])
    span = range(frame["t"].min(), frame["t"].max() + 1)
    shared = Resampling(seed, block, span).period_picks(range(reps))
    for key, (_, rows) in enumerate(frame.groupby("fund")):
        if len(rows) < least:
            continue
        y, x = rows["y"].to_numpy(), rows[X].to_numpy()
        estimates.append(fit(y, x))
        refits.append([])
        places = {t: row for row, t in enumerate(rows["t"])}
        for b in range(reps):
            for attempt in range(1 if block else 20):
                drawn = (
                    [places[t] for t in shared[b] if t in places]
                    if block
                    else row_picks(seed, key, len(y), np.array([b]), attempt)[0]
                )
                redrawn += attempt == 1
                if len(set(drawn)) > len(X):
                    refits[-1].append(fit(y[drawn], x[drawn]))
                    break
            else:
                refits[-1].append(estimates[-1])
                kept += 1
    return np.array(estimates), np.array(refits).swapaxes(0, 1), redrawn, kept


def quantiles(values, tau=TAU):
    return np.quantile(values, tau, axis=-2, method="averaged_inverted_cdf")


@pytest.fixture(scope="module")
def frame():
    frame = fund_frame(units=40)
    return frame[(frame["fund"] != 2) | (frame.groupby("fund").cumcount() < 4)]


@pytest.mark.filterwarnings("ignore:.*fewer than 10 blocks")
@pytest.mark.parametrize("block", [None, 1, 4])
@pytest.mark.parametrize("first_step", ["ols", least_squares])
def test_equals_literal_refits(frame, block, first_step):
    fit = dp.coef_quantiles(
        as_panel(frame), "y", X, tau=TAU, design="both", reps=REPS, seed=5, block=block, first_step=first_step
    )
    estimates, refits, redrawn, kept = literal_refits(frame, least_squares, REPS, block, seed=5)
    redrawn_units = np.take_along_axis(refits, unit_picks(5, len(estimates), range(REPS))[..., None], axis=1)
    data, draws = (
        fit.with_interval("normal").to_xarray(),
        fit.draws().transpose("design", "tau", "replicate", "term"),
    )
    np.testing.assert_allclose(data["estimate"].sel(design="stochastic"), quantiles(estimates), rtol=1e-9)
    np.testing.assert_allclose(draws, [quantiles(redrawn_units), quantiles(refits)], rtol=1e-8)
    np.testing.assert_allclose(
        data["std_error"].sel(design="deterministic"), quantiles(refits).std(axis=1, ddof=1), rtol=1e-9
    )
    assert (data.attrs["resamples_redrawn"], data.attrs["resamples_singular"]) == (redrawn, kept)
    assert redrawn + kept > 0


def test_draws_are_uniform_and_blocks_are_consecutive():
    counts, others = (tally(row_picks(0, key, 7, np.arange(40_000)), 7) for key in (3, 4))
    np.testing.assert_allclose(counts.mean(axis=0), 1, atol=0.02)
    np.testing.assert_allclose(np.cov(counts.T), np.eye(7) - 1 / 7, atol=0.02)
    assert abs(np.corrcoef(counts[:, 0], others[:, 0])[0, 1]) < 0.02
    shared = tally(Resampling(0, 5, range(2, 52)).period_picks(range(20_000)), 60)
    assert (shared.sum(axis=1) == 50).all()
    np.testing.assert_allclose(shared.mean(axis=0), (np.arange(60) >= 2) & (np.arange(60) < 52), atol=0.03)
    np.testing.assert_allclose(
        np.cov(shared[:, 2:8].T)[0], np.array([1, 0.8, 0.6, 0.4, 0.2, 0]) - 0.1, atol=0.03
    )


def test_whole_positions_are_averaged_despite_rounding():
    panel = xr.Dataset({"y": (("unit", "time"), np.arange(1.0, 101)[:, None] + np.linspace(-1, 1, 21))})
    tau = np.arange(0.01, 1, 0.01)
    table = dp.coef_quantiles(panel, "y", tau=tau, reps=9, first_step="mean").tidy()
    np.testing.assert_allclose(table["estimate"], np.arange(1, 100) + 0.5)
    assert 0.07 in table["tau"].tolist()


def test_intervals_and_bands_follow_their_formulas(frame):
    fit = dp.coef_quantiles(as_panel(frame), "y", X, tau=TAU, reps=199, level=0.9)
    draws, estimate = fit.draws().values[:, 0], fit.to_xarray()["estimate"].values[:, 0]
    low, high = np.sort(draws)[..., 9], np.sort(draws)[..., 189]
    error, z = draws.std(axis=-1, ddof=1), 1.6448536269514722
    widened = np.sqrt(error**2 + (draws.mean(axis=-1) - estimate) ** 2 / 4)
    largest = np.sort((np.abs(draws - draws.mean(axis=-1, keepdims=True)) / error[..., None]).max(axis=0))[
        :, 179
    ]
    for table, ends in (
        (fit.tidy(), (estimate - z * widened, estimate + z * widened)),
        (fit.with_interval("normal").tidy(), (estimate - z * error, estimate + z * error)),
        (fit.with_interval("percentile").tidy(), (low, high)),
        (fit.with_interval("basic").tidy(), (2 * estimate - high, 2 * estimate - low)),
        (fit.bands(), (estimate - largest * widened, estimate + largest * widened)),
    ):
        np.testing.assert_allclose(table[["conf_low", "conf_high"]].T, np.reshape(ends, (2, -1)), rtol=1e-10)
        if "p_value" in table:
            assert ((table["p_value"] <= 0.1) == (table["conf_low"] * table["conf_high"] > 0)).all()


def test_centering_takes_draws_at_the_pooled_share(frame):
    fit = dp.coef_quantiles(
        as_panel(frame), "y", X, tau=0.25, design="deterministic", reps=REPS, centered=True
    )
    estimates, refits, *_ = literal_refits(frame, least_squares, REPS)
    shares = (refits <= quantiles(estimates, 0.25)).mean(axis=(0, 1))
    expected = [quantiles(refits[..., [j]], share)[:, 0] for j, share in enumerate(shares)]
    np.testing.assert_allclose(fit.draws()[0, 0], expected, rtol=1e-9)


def test_mean_as_the_second_step(frame):
    fit = dp.coef_quantiles(as_panel(frame), "y", X, second_step="mean", design="deterministic", reps=REPS)
    estimates, refits, *_ = literal_refits(frame, least_squares, REPS)
    assert "tau" not in fit.tidy()
    np.testing.assert_allclose(fit.tidy()["estimate"], estimates.mean(axis=0), rtol=1e-10)
    np.testing.assert_allclose(fit.draws()[0], refits.mean(axis=1).T, rtol=1e-8)
    assert len(fit.plot().axes) == 3


@pytest.mark.parametrize("options", [{"tau": 0.31}, {"second_step": "mean"}])
def test_conditional_on_characteristics(frame, options):
    fit = dp.coef_quantiles(
        as_panel(frame), "y", X, characteristics=["size", "flow"], reps=5, min_periods=8, **options
    )
    estimates, refits, *_ = literal_refits(frame, least_squares, 5, least=8)
    groups = frame.groupby("fund")
    z = groups[["size", "flow"]].mean()[groups.size() >= 8].to_numpy()
    second = (lambda y, x: linear_program(y, x, 0.31)[0]) if "tau" in options else least_squares
    np.testing.assert_allclose(
        fit.tidy()["estimate"], np.ravel([second(column, z) for column in estimates.T]), rtol=1e-8
    )
    picks = unit_picks(0, len(z), range(5))
    expected = [second(refits[b, picks[b], 2], z[picks[b]]) for b in range(5)]
    np.testing.assert_allclose(fit.draws().sel(term="size").squeeze().T, expected, rtol=1e-8)
    assert fit.plot("size").axes[2].get_title() == "size: flow"


def test_quantile_regression_as_the_first_step():
    frame = fund_frame(units=8, periods=60, missing=0)
    fit = dp.coef_quantiles(
        as_panel(frame), "y", X, tau=TAU, design="deterministic", first_step="quantile", quantile=0.31, reps=4
    )
    estimates, refits, *_ = literal_refits(frame, lambda y, x: linear_program(y, x, 0.31)[0], 4)
    ours = fit.unit_coefficients()["estimate"].to_numpy().reshape(8, 3)
    np.testing.assert_allclose(ours, estimates, rtol=1e-9)
    np.testing.assert_allclose(
        fit.draws()[:, 0].transpose("tau", "replicate", "term"), quantiles(refits), rtol=1e-9
    )
    peer = [
        sm.QuantReg(rows["y"], sm.add_constant(rows[X])).fit(0.31, p_tol=1e-9, max_iter=20_000).params
        for _, rows in frame.groupby("fund")
    ]
    np.testing.assert_allclose(ours, peer, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_quantile_regression_reaches_the_minimum_with_ties(seed):
    random = np.random.default_rng(seed)
    for _ in range(25):
        n, k, tau = random.integers(8, 80), random.integers(0, 5), random.choice([0.02, 0.25, 0.5, 0.9])
        x, y = random.integers(0, 3, (n, k)) * 1.0, random.integers(0, 4, n) * (random.random(n) < 0.6) * 1.0
        weights = random.poisson(1.5, n) * 1.0
        fit = quantile_regression(x, y[None], weights[None], tau)[0]
        design = np.column_stack([np.ones(n), x])
        if np.linalg.matrix_rank(design[weights > 0]) <= k:
            assert np.isnan(fit).all()
            continue
        residuals = y - design @ fit
        assert weights @ (residuals * (tau - (residuals < 0))) == pytest.approx(
            linear_program(y, x, tau, weights)[1], abs=1e-8
        )


def test_a_users_function_names_its_values_and_may_fail(frame):
    def sharpe(y, x):
        return {"sharpe": y.mean() / y.std() if len(y) > 10 else np.nan}

    fit = dp.coef_quantiles(as_panel(frame), "y", tau=0.5, first_step=sharpe, reps=9)
    ratios = frame.groupby("fund")["y"].apply(lambda y: sharpe(y.to_numpy(), None)["sharpe"])
    assert fit.tidy()[["term", "estimate"]].values.tolist() == [["sharpe", pytest.approx(ratios.median())]]
    assert f"{ratios.isna().sum()}: not identified" in fit.summary()
    with pytest.raises(dp.PanelError, match="must return"):
        dp.coef_quantiles(as_panel(frame), "y", tau=0.5, first_step=lambda y, x: None)


@pytest.mark.parametrize("options", [{}, {"block": 2}, {"characteristics": "flow", "centered": True}])
def test_order_labels_scale_blocks_and_passes_change_nothing(frame, options):
    options = {"tau": TAU, "design": "both", "reps": 70} | options
    plain = dp.coef_quantiles(as_panel(frame), "y", X, **options).tidy()
    other = frame.sample(frac=1, random_state=0).assign(fund=lambda rows: "F" + rows["fund"].astype(str))
    with dask.config.set({"daskpanel.block-size": "2kB", "num_workers": 3}):
        moved = dp.coef_quantiles(as_panel(other), "y", X, **options).tidy()
    np.testing.assert_allclose(moved[INFERENCE], plain[INFERENCE], rtol=1e-9, atol=1e-12)
    scaled = dp.coef_quantiles(as_panel(frame), "y * 1e6", ["f1 * 1e-8", "size"], **options).tidy()
    np.testing.assert_allclose(scaled["statistic"], plain["statistic"], rtol=1e-8)


def test_many_units_in_many_blocks_give_numpys_quantiles():
    y = np.random.default_rng(0).integers(0, 50, (4000, 8)).astype(float)
    panel, options = xr.Dataset({"y": (("unit", "time"), y)}), {"design": "both", "reps": 12}
    with pytest.warns(dp.PanelWarning, match="far above"):
        sorted_whole = dp.coef_quantiles(panel, "y", tau=np.arange(1, 20) / 20, **options)
    with pytest.warns(dp.PanelWarning), dask.config.set({"daskpanel.block-size": "80kB", "num_workers": 2}):
        selected = dp.coef_quantiles(panel, "y", tau=[0.1, 0.75], **options)
    expected = quantiles(y.mean(axis=1)[:, None], [0.1, 0.75])
    np.testing.assert_allclose(
        selected.to_xarray()["estimate"].sel(design="stochastic"), expected, rtol=1e-12
    )
    xr.testing.assert_allclose(selected.draws(), sorted_whole.draws().sel(tau=[0.1, 0.75]), rtol=1e-12)


def test_a_users_function_gets_its_blocks_whole():
    y = lfilter([1], [1, -0.3], np.random.default_rng(0).normal(size=(30, 400)))
    y[0, :50] = np.nan

    def autocorrelation(y, x):
        return np.corrcoef(y[1:], y[:-1])[0, 1]

    panel = xr.Dataset({"y": (("unit", "time"), y)})
    run = partial(dp.coef_quantiles, panel, "y", tau=0.5, first_step=autocorrelation, reps=30)
    fit = run(block=20)
    assert fit.draws().mean() == pytest.approx(fit.tidy()["estimate"][0] * 19 / 20, abs=0.02)
    with pytest.warns(dp.PanelWarning, match="400 rows hold fewer than 10 blocks of 41"):
        assert "Take shorter blocks" in " ".join(str(run(block=41).summary()).split())


def test_shared_periods_carry_a_common_shock():
    random = np.random.default_rng(0)
    y = random.normal(0, 0.1, (60, 1)) + random.normal(0, 2, 100) + random.normal(0, 0.5, (60, 100))
    panel = xr.Dataset({"y": (("unit", "time"), y)})
    errors = [
        dp.coef_quantiles(panel, "y", tau=0.5, block=block).tidy()["std_error"][0] for block in (None, 1)
    ]
    assert errors[0] < 0.06
    assert errors[1] == pytest.approx(y.mean(axis=0).std() / 10, rel=0.1)


@pytest.mark.parametrize(
    ("shape", "design", "message"),
    [
        ((200, 10), "stochastic", "above"),
        ((90, 10), "deterministic", "above"),
        ((3, 400), "deterministic", "below"),
    ],
)
def test_warns_far_outside_the_rates(shape, design, message):
    panel = xr.Dataset({"y": (("unit", "time"), np.random.default_rng(0).normal(size=shape))})
    with pytest.warns(dp.PanelWarning, match=f"far {message} the {design}"):
        dp.coef_quantiles(panel, "y", tau=0.5, design=design, reps=9)


def test_many_singular_resamples_warn_and_constant_draws_give_no_p_value():
    panel = xr.Dataset(
        {
            "y": (("unit", "time"), np.random.default_rng(0).normal(size=(9, 30))),
            "event": ("time", np.arange(30) == 4),
        }
    )
    with pytest.warns(dp.PanelWarning, match=r"\(3\d%\) were singular"):
        dp.coef_quantiles(panel, "y", "event", tau=0.5, reps=200)
    table = dp.coef_quantiles(panel, "0 * y + 1", tau=0.5, reps=20).tidy()
    assert table["status"][0] == "no standard error: the draws do not vary"
    assert np.isnan(table["p_value"][0])


def test_result_is_picklable_shown_and_plotted(frame):
    fit = dp.coef_quantiles(as_panel(frame), "y", X, tau=np.arange(1, 20) / 20, design="both", reps=50)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).tidy(), fit.tidy())
    assert list(fit.tidy())[:9] == ["tau", "design", "term", *INFERENCE]
    assert "5 of 19 values of tau" in fit.summary()
    assert "0.5, stochastic, size" in dp.table([fit])
    lines = fit.plot(simultaneous=True).axes[0].lines
    np.testing.assert_array_equal(
        lines[1].get_ydata(), fit.bands().query("term == 'intercept' and design == 'stochastic'")["conf_low"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": None}, "give tau"),
        ({"tau": 50}, "between 0 and 1"),
        ({"design": "fixed"}, "design must be"),
        ({"interval": "basic", "reps": 10}, "at least 40"),
        ({"first_step": "mean"}, "takes no x"),
        ({"quantile": 0.3}, "applies to first_step"),
        ({"second_step": "mean"}, "neither tau"),
        ({"block": 20}, "more than half"),
        ({"characteristics": "0 * size + 1"}, "constant across units"),
        ({"min_periods": 30}, "fewer than two units"),
    ],
)
def test_bad_options(frame, options, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.coef_quantiles(as_panel(frame), "y", X, **{"tau": 0.5} | options)
