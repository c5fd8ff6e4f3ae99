import dask
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter
from scipy.special import ndtri

import daskpanel as dp
from daskpanel.engine._random import wild_weights
from daskpanel.estimators.quantiles import _noise
from daskpanel.estimators.quantiles._debias import doubt_draws
from daskpanel.estimators.quantiles._deconvolution import _Likelihood, _Model, denoise
from daskpanel.estimators.quantiles._noise import moderated
from daskpanel.estimators.quantiles._second_steps import unit_picks
from daskpanel.studies._alpha_checks import Funds
from tests.samples import INFERENCE, as_panel, fund_frame

TAU, REPS = [0.1, 0.5, 0.9], 21
FRAME = fund_frame(units=60, periods=50).assign(y=lambda rows: rows["y"] + np.cos(rows["t"] ** 2))
few_units = pytest.mark.filterwarnings("ignore:The spread of", "ignore:Residuals are autocorrelated")


def debiased(panel, y="y", x="f1", **options):
    return dp.coef_quantiles(panel, y, x, **{"tau": TAU, "reps": REPS, "debias": True} | options)


def simulated(funds, seed=0):
    return funds.panel(np.random.default_rng(seed))


def quantiles(values):
    return np.quantile(values, TAU, method="averaged_inverted_cdf")


def literal_noise(term, reach):
    """By unit: the estimate, `moderated`'s arguments, the errors under signs; and the standardised sums by period."""
    signs, found, shared = (
        wild_weights("rademacher", 0, np.arange(50) // reach, range(REPS)),
        [],
        np.zeros(50),
    )
    for _, rows in FRAME.groupby("fund"):
        x, own, count = sm.add_constant(rows["f1"].to_numpy()), rows["t"].to_numpy(), len(rows)
        fit, weights = sm.OLS(rows["y"].to_numpy(), x).fit(), np.linalg.pinv(x)[term]
        unexplained = np.eye(count) - x @ np.linalg.pinv(x)
        terms = weights * fit.resid / np.sqrt(unexplained.diagonal())
        variance = terms @ np.maximum(1 - np.abs(own - own[:, None]) / reach, 0) @ terms
        assert reach > 1 or variance == pytest.approx(fit.HC2_se[term] ** 2)
        shared[own] += terms / np.sqrt(variance)
        freedom = (
            (weights @ weights) ** 2 / (weights**4).sum() * (1 - 2 / count) * 3 * reach / (2 * reach**2 + 1)
        )
        signed = signs[own].T * weights
        seen = np.linalg.norm(signed @ unexplained, axis=1) / np.linalg.norm(weights)
        errors = signed @ fit.resid / np.where(seen > 1e-5, seen, np.inf)
        found.append(
            [fit.params[term], variance * (count - 1) / (count - reach), weights @ weights, freedom, *errors]
        )
    return np.array(found).T, shared


@few_units
@pytest.mark.parametrize(("term", "block"), [(0, None), (1, None), (0, 3)])
def test_draws_equal_a_literal_bootstrap(term, block):
    (estimates, variances, exposures, freedom, *errors), shared = literal_noise(term, block or 1)
    count, lags = len(estimates), np.abs(np.arange(50) - np.arange(50)[:, None])
    common = max((shared @ np.maximum(1 - lags / (block or 1), 0) @ shared - count) / (count**2 - count), 0)
    expected = moderated(variances, exposures, freedom)
    fit = denoise(estimates, expected * (1 - common), np.empty((count, 0)))
    responses = (
        np.array([quantiles(fit.values + each) - quantiles(fit.values - each) for each in fit.shifts]) / 2
    )
    fixed, sampled = [], []
    for b, doubt in enumerate(doubt_draws(0, len(responses), range(REPS))):
        scores = np.clip(errors[b] / np.sqrt(variances), -3.5, 3.5)
        powers = np.clip((scores - scores.mean()) / np.sqrt(1 - common), -3.5, 3.5) ** np.arange(4)[:, None]
        values = (powers * fit.value_cubics).sum(axis=0) + scores.mean() * np.sqrt(expected)
        step = np.einsum("ki,kip->p", powers, fit.pull_cubics) + doubt @ fit.doubt
        fixed.append(quantiles(values) + step @ responses)
        sampled.append(
            fixed[-1]
            + quantiles(fit.values[unit_picks(0, count, range(b, b + 1))[0]])
            - quantiles(fit.values)
        )
    ours = debiased(as_panel(FRAME), design="both", block=block)
    np.testing.assert_allclose(ours.to_xarray()["estimate"][:, 0, term], quantiles(fit.values), atol=1e-9)
    np.testing.assert_allclose(ours.draws()[:, :, term], np.transpose([sampled, fixed], (2, 0, 1)), atol=1e-8)


def test_the_models_derivatives_are_its_differences():
    random = np.random.default_rng(0)
    estimates, noise = random.gamma(4, 0.5, 200) - 2, random.uniform(0.1, 0.6, 200)
    conditions = np.column_stack([np.ones(200), random.normal(size=200)])
    likelihood, at = _Likelihood(estimates, noise, conditions), random.normal(0, 0.3, 11)
    model, steps = _Model(at, conditions), 1e-5 * np.eye(11)
    slopes = [(likelihood(at + step)[0] - likelihood(at - step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(likelihood(at)[1], slopes, atol=1e-5)
    above, below = (
        [_Model(at + sign * step, conditions).moved(estimates, noise) for step in steps] for sign in (1, -1)
    )
    shifts = model.shifts(estimates, noise, model.moved(estimates, noise))
    np.testing.assert_allclose(shifts.T, np.subtract(above, below) / 2e-5, atol=0.02)


def test_a_replicate_is_close_to_denoising_again():
    random = np.random.default_rng(1)
    noise, none = random.uniform(0.3, 1, 2000), np.empty((2000, 0))
    fit = denoise(random.normal(size=2000) + np.sqrt(noise) * random.normal(size=2000), noise, none)
    scores = random.normal(0, 1.1, 2000).clip(-3.5, 3.5)
    powers = scores ** np.arange(4)[:, None]
    responses = (
        np.array([quantiles(fit.values + each) - quantiles(fit.values - each) for each in fit.shifts]) / 2
    )
    quick = (
        quantiles((powers * fit.value_cubics).sum(axis=0))
        + np.einsum("ki,kip", powers, fit.pull_cubics) @ responses
    )
    again = denoise(fit.values + np.sqrt(noise) * scores, noise, none).values
    np.testing.assert_allclose(quick, quantiles(again), atol=0.02)


@pytest.mark.parametrize("shape", ["normal", "left"])
def test_the_true_quantiles_come_back(shape):
    funds = Funds(4000, (24, 72), 0.5, shape, tails=5, unequal=0.4)
    panel, truth = simulated(funds), funds.alphas(np.array(TAU))
    with pytest.warns(dp.PanelWarning) as said:
        plain = debiased(panel, "ret", debias=False).tidy().query("term == 'intercept'")
    assert any("of intercept" in str(each.message) and "debias=True" in str(each.message) for each in said)
    assert (np.abs(plain["estimate"] - truth) > 0.06).tolist() == [True, False, True]
    np.testing.assert_allclose(
        debiased(panel, "ret").tidy().query("term == 'intercept'")["estimate"], truth, atol=0.025
    )


def test_quantiles_on_a_characteristic_come_back():
    panel = simulated(Funds(3000, share=0.5))
    panel["size"] = ("unit", np.random.default_rng(1).uniform(0, 2, 3000))
    fit = debiased(panel, "ret + size * (1 + 0.5 * alpha)", characteristics="size")
    spread = Funds(1, share=0.5).alphas(np.array(TAU))
    np.testing.assert_allclose(fit.to_xarray()["estimate"][:, 0, 0].T, [spread, 1 + spread / 2], atol=0.05)


def test_precise_estimates_stay_where_they_are():
    panel = simulated(Funds(200, share=1e-8, shape="right"))
    found, plain = (debiased(panel, "ret", x=(), debias=each, block=1).tidy() for each in (True, False))
    np.testing.assert_allclose(found["estimate"], plain["estimate"], rtol=0.01)


@pytest.mark.parametrize(
    ("funds", "options", "phrase"),
    [
        (Funds(300, share=0.03, omitted=(3, 1)), {"debias": False}, "share shocks.*intercept.*block=1"),
        (
            Funds(300, share=0.03, omitted=(3, 1)),
            {"debias": False, "tau": None, "second_step": "mean"},
            "share shocks",
        ),
        (Funds(300, share=1.0), {}, "spread of intercept across units cannot be told"),
    ],
)
def test_warnings_name_their_remedy(funds, options, phrase):
    with pytest.warns(dp.PanelWarning, match=phrase):
        debiased(simulated(funds), "ret", reps=99, **options)


@pytest.mark.filterwarnings("error::daskpanel.PanelWarning")
def test_clean_data_draw_no_warning_and_smoothed_returns_ask_for_blocks():
    panel = simulated(Funds(100, (120, 120), share=0.03))
    assert "Give" not in str(debiased(panel, "ret", reps=99, tau=[0.1, 0.9], debias=False))
    panel["ret"].values[:] = lfilter([1], [1, -0.3], panel["ret"] - panel["f1"])
    with pytest.warns(dp.PanelWarning, match="autocorrelated.*block="):
        debiased(panel, "ret", x=())


@few_units
def test_order_labels_scale_and_blocks_change_nothing(tmp_path):
    expected = debiased(as_panel(FRAME), design="both").tidy()[INFERENCE[:2]]
    changed = FRAME.assign(fund="f" + FRAME["fund"].astype(str), y=1e-6 * FRAME["y"])
    with dask.config.set({"daskpanel.chunk-size": "2kB", "daskpanel.block-size": "8kB"}):
        dp.save(as_panel(changed.sample(frac=1, random_state=0)), tmp_path / "p.zarr")
        found = debiased(dp.load(tmp_path / "p.zarr"), design="both").tidy()[INFERENCE[:2]]
    np.testing.assert_allclose(1e6 * found, expected, rtol=1e-8)


@few_units
@pytest.mark.parametrize("y", ["0 * y", "2 * f1 + unit_effect", "wild"])
def test_degenerate_and_wild_units_give_finite_quantiles(y):
    frame = FRAME.assign(
        unit_effect=ndtri((FRAME["fund"] + 0.5) / 60), wild=FRAME["y"].mask(FRAME.index == 5, 1e9)
    )
    assert (debiased(as_panel(frame), y).tidy()["estimate"].abs() < 4).all()


@pytest.mark.parametrize(
    "options", [{"first_step": "quantile"}, {"centered": True}, {"second_step": "mean", "tau": None}]
)
def test_debias_is_for_quantiles_of_least_squares(options):
    with pytest.raises(dp.PanelError, match="debias=True is for"):
        debiased(as_panel(FRAME), **options)


def test_the_check_for_shared_shocks_gathers_nothing_by_unit_however_it_is_cut(monkeypatch):
    panel, excess, seen = simulated(Funds(300, share=0.03, omitted=(3, 1))), _noise.Probe.excess, []
    panel["ret"][::7] = np.nan
    monkeypatch.setattr(_noise.Probe, "excess", lambda self, found: seen.append(found) or excess(self, found))
    for size, at_once in (("32MiB", 1 << 19), ("20kB", 500)):
        monkeypatch.setattr(_noise, "_SCORES_AT_ONCE", at_once)
        with dask.config.set({"daskpanel.block-size": size}), pytest.warns(dp.PanelWarning) as caught:
            dp.coef_quantiles(panel, "ret", "f1", tau=TAU, reps=49)
        assert any("share shocks" in str(each.message) for each in caught)
    assert {name: each.shape for name, each in seen[0].items()} == {"sums": (64, 3, 2), "alone": (3, 2)}
    for name, each in seen[0].items():
        np.testing.assert_allclose(seen[1][name], each, rtol=1e-9, atol=1e-9)


@pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
def test_the_check_for_shared_shocks_equals_its_sums_over_all_draws(monkeypatch):
    errors, excess, draws, seen = _noise.UnitNoise.errors, _noise.Probe.excess, [], []
    monkeypatch.setattr(_noise.UnitNoise, "errors", lambda *own: draws.append(errors(*own)) or draws[-1])
    monkeypatch.setattr(_noise.Probe, "excess", lambda *own: seen.append(own) or excess(*own))
    with dask.config.set({"num_workers": 1}):
        dp.coef_quantiles(simulated(Funds(50, share=0.03, omitted=(3, 1))), "ret", "f1", tau=TAU, reps=49)
    ((probe, found),), (drawn,) = seen, draws
    z = np.clip(drawn / probe.errors, -3.5, 3.5)
    terms = np.stack([z, z * probe.ranks, z**2], axis=1)
    np.testing.assert_allclose(found["sums"], terms.sum(axis=3), atol=1e-9)
    variances = np.stack(
        [(terms[:, 0] ** 2).mean(axis=0), (terms[:, 1] ** 2).mean(axis=0), (z**2).var(axis=0)]
    )
    np.testing.assert_allclose(found["alone"], variances.sum(axis=2), rtol=1e-9)
