"""Estimates, errors and tests against pyfixest, linearmodels, statsmodels and `ols`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import daskpanel as dp
from tests.estimators.feols.rows import dummies, ragged, without_singletons

FRAME = ragged(3, funds=150, months=30)


def theirs(formula, frame=FRAME, **options):
    import pyfixest

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pyfixest.feols(formula, frame, demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12), **options)


def assert_equal_fits(ours, peer):
    terms = peer.coef().rename({"Intercept": "intercept"}).index
    assert ours.nobs == peer._N
    assert ours.to_xarray().attrs["freedom"] == peer._df_t
    assert_allclose(ours.coef()[terms], peer.coef(), rtol=1e-8)
    assert_allclose(ours.se()[terms], peer.se(), rtol=1e-7)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("formula", "vcov"),
    [
        (formula, vcov)
        for formula in ("y ~ x + v", "y ~ x * v | fund + month", "y ~ x | fund + month | d ~ z1 + z2")
        for vcov in ("iid", "hetero", {"CRV1": "family"}, {"CRV1": "fund + month"})
    ]
    + [
        ("y ~ x + v | fund + style^month", {"CRV1": "fund"}),
        ("y ~ x + v | fund + style^month + family^month", {"CRV1": "fund + month"}),
        ("y ~ x + v | desk + city + month", {"CRV1": "desk + fund"}),
        ("y ~ x | d ~ z1", "hetero"),
        ("y ~ 0 + x + v", "iid"),
    ],
)
def test_equals_pyfixest(formula, vcov, weights):
    ours, peer = (
        dp.feols(formula, FRAME, vcov=vcov, weights=weights),
        theirs(formula, vcov=vcov, weights=weights),
    )
    assert_equal_fits(ours, peer)
    if "~ z" not in formula and "0 +" not in formula:
        assert ours.r_squared == pytest.approx(peer._r2, rel=1e-9)
        assert ours.within_r_squared == (pytest.approx(peer._r2_within, rel=1e-8) if "|" in formula else None)


@pytest.mark.parametrize(
    "terms",
    [
        "x + style",
        "x * style",
        "x + C(desk)",
        "i(desk, ref=3) + x",
        "x + i(style, x, ref='b')",
        "0 + style + x",
    ],
)
def test_dummies_equal_pyfixests(terms):
    ours, peer = dp.feols(f"y ~ {terms}", FRAME), theirs(f"y ~ {terms}")
    assert_allclose(np.sort(ours.coef()), np.sort(peer.coef()), rtol=1e-8)
    assert_allclose(np.sort(ours.se()), np.sort(peer.se()), rtol=1e-8)


@pytest.mark.parametrize("vcov", ["NW", "DK"])
def test_errors_over_time_equal_pyfixests(vcov):
    formula, ids = "y ~ x + z1 | fund", {"time_id": "month", "panel_id": "fund", "lag": 3}
    ours = dp.feols(formula, FRAME, vcov=vcov, unit="fund", time="month", lags=3)
    assert_equal_fits(ours, theirs(formula, vcov=vcov, vcov_kwargs=ids))


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": ["unit", "time"], "correction": "per-term"},
        {"cluster": "family", "correction": "none"},
        {"vcov": "driscoll-kraay", "weights": "w"},
        {"vcov": "HC0"},
    ],
)
def test_equals_ols_on_a_panel(options):
    panel = dp.from_frame(FRAME, unit="fund", time="month")
    ours = dp.feols("y ~ lag(x) + v | unit + time", panel, **options)
    other = dp.ols(panel, "y", ["lag(x)", "v"], absorb=["unit", "time"], **options)
    pd.testing.assert_frame_equal(ours.tidy(), other.tidy(), rtol=1e-8)
    assert sum(ours._about["rows_left_out"].values()) == sum(other._about["rows_left_out"].values())


@pytest.mark.parametrize("vcov", ["HC2", "HC3"])
@pytest.mark.parametrize(("effect", "absorbed"), [("", {}), ("| unit", {"absorb": "unit"})])
def test_leverage_equals_that_of_ols(vcov, effect, absorbed):
    panel = dp.from_frame(FRAME, unit="fund", time="month")
    for weights in (None, "w"):
        ours = dp.feols(f"y ~ x + v {effect}", panel, vcov=vcov, weights=weights)
        assert_allclose(
            ours.se(), dp.ols(panel, "y", ["x", "v"], vcov=vcov, weights=weights, **absorbed).se()
        )


def test_four_way_errors_follow_their_formula():
    from itertools import combinations

    ways, frame = ["fund", "month", "desk", "city"], FRAME
    x, y = np.column_stack([np.ones(len(frame)), frame.x]), frame.y.to_numpy()
    scores = pd.DataFrame(x @ np.linalg.inv(x.T @ x) * (y - x @ np.linalg.lstsq(x, y)[0])[:, None])
    expected = 0
    for chosen in (chosen for count in range(1, 5) for chosen in combinations(ways, count)):
        sums = scores.groupby([frame[name] for name in chosen]).sum().to_numpy()
        expected -= (-1) ** len(chosen) * sums.T @ sums
    assert_allclose(dp.feols("y ~ x", frame, cluster=ways, correction="none").vcov(), expected, rtol=1e-9)


def test_newey_west_counts_calendar_periods_and_adds_rows_of_one_period():
    frame = pd.concat([FRAME, FRAME.assign(y=FRAME.d)]).sample(frac=0.3, random_state=1)
    x, y = frame.x.to_numpy(), frame.y.to_numpy()
    scores = x * (y - x * (x @ y) / (x @ x)) / (x @ x)
    apart = np.abs(np.subtract.outer(frame.month.to_numpy(), frame.month.to_numpy()))
    weights = np.maximum(1 - apart / 4, 0) * np.equal.outer(frame.fund.to_numpy(), frame.fund.to_numpy())
    fit = dp.feols("y ~ 0 + x", frame, vcov="NW", unit="fund", time="month", lags=3, correction="none")
    assert fit.se()["x"] ** 2 == pytest.approx(scores @ weights @ scores, rel=1e-10)


def test_the_repair_of_two_way_errors_depends_on_neither_origin_nor_scale():
    frame = ragged(1, funds=12, months=12)
    with pytest.warns(dp.PanelWarning, match="negative eigenvalue"):
        fits = [
            dp.feols(
                "y ~ x + z1 + z2 + z3 + d2",
                frame.assign(x=scale * frame.x + origin),
                cluster=["desk", "city"],
            )
            for scale, origin in ((1, 0), (1000, 13_800))
        ]
    assert_allclose(fits[0].se()[1:], fits[1].se()[1:] * [1000, 1, 1, 1, 1], rtol=1e-8)
    peer = theirs("y ~ x + z1 + z2 + z3 + d2", frame, vcov={"CRV1": "desk + city"})
    assert_allclose(fits[0].vcov(raw=True), peer._vcov, rtol=1e-8)


def test_bank_and_state_by_quarter_effects_equal_those_of_two_peers(real_data):
    """The values are pyfixest 0.60.0's and fereg 0.4.1's, from `benchmarks/agreement.py --fdic`."""
    formula = "I(100 * EQ / ASSET) ~ log(ASSET) + I(LNLSGR / ASSET) | CERT + STALP^REPDTE"
    fit = dp.feols(formula, real_data / "banks" / "fdic_1995q3_2025q4.parquet", cluster=["CERT", "REPDTE"])
    assert fit.nobs == 940_757
    assert_allclose([*fit.coef(), *fit.se()], [-3.80097, -11.7887, 0.202997, 0.687405], rtol=5e-6)


@pytest.mark.parametrize("vcov", ["iid", "HC0", "CRV1"])
def test_instruments_equal_linearmodels(vcov):
    from linearmodels.iv import IV2SLS, IVGMM

    frame, options = FRAME, {"cluster": "fund", "correction": "none"} if vcov == "CRV1" else {}
    fit = dp.feols("y ~ x | desk | d + d2 ~ z1 + z2 + z3", frame, vcov=vcov, **options)
    exogenous = pd.DataFrame(np.column_stack([frame.x, dummies(frame, "desk")])).add_prefix("c")
    model = frame.y, exogenous, frame[["d", "d2"]], frame[["z1", "z2", "z3"]]
    kind = {"iid": "unadjusted", "HC0": "robust", "CRV1": "clustered"}[vcov]
    clusters = {"clusters": frame.fund} if options else {}
    peer = IV2SLS(*model).fit(cov_type=kind, debiased=vcov == "iid", **clusters)
    assert_allclose(fit.coef(), peer.params[["d", "d2", "c0"]], rtol=1e-9)
    assert_allclose(fit.se(), peer.std_errors[["d", "d2", "c0"]], rtol=1e-9)
    tests = fit.instrument_tests().set_index(["test", "term"])["statistic"]
    for name, stage in fit.first_stage().items():
        assert_allclose(stage.se()[["z1", "z3"]], peer.first_stage.individual[name].std_errors[["z1", "z3"]])
        assert tests["first stage", name] == pytest.approx(stage.wald(["z1", "z2", "z3"])["statistic"])
    hansen = peer.sargan if vcov == "iid" else IVGMM(*model, weight_type=kind, **clusters).fit().j_stat
    assert tests["overidentification", ""] == pytest.approx(hansen.stat, rel=1e-7)
    errors = {f"e{name}": peer.first_stage.individual[name].resids for name in ("d", "d2")}
    control = dp.feols("y ~ x + d + d2 + ed + ed2 | desk", frame.assign(**errors), vcov=vcov, **options)
    assert tests["endogeneity", ""] == pytest.approx(control.wald(list(errors))["statistic"], rel=1e-7)


def test_regressors_that_the_instruments_cannot_tell_apart_are_weak():
    frame = FRAME.assign(d2=FRAME.d + FRAME.d2 - FRAME.z3 + FRAME.z2)
    with pytest.warns(dp.PanelWarning, match="instruments are weak.*conditional first stage"):
        fit = dp.feols("y ~ 1 | fund | d + d2 ~ z1 + z2", frame)
    assert fit.to_xarray().attrs["first_stage_f"] > 100
    with pytest.raises(dp.PanelError, match="exactly one"):
        fit.anderson_rubin()


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("instruments", [["z1"], ["z1", "z2"], ["z3"], ["z3", "v"]])
def test_the_anderson_rubin_set_inverts_its_test(instruments):
    frame, listed = FRAME.dropna(), " + ".join(instruments)
    found = (
        dp.feols(f"y ~ x | fund + month | d ~ {listed}", frame, cluster="fund").anderson_rubin().to_numpy()
    )

    def p_value(slope):
        shifted = frame.assign(y=frame.y - slope * frame.d)
        return dp.feols(f"y ~ x + {listed} | fund + month", shifted, cluster="fund").wald(instruments)[
            "p_value"
        ]

    assert len(found)
    assert np.isinf(found).any() == ("z3" in instruments)
    for limit in found[np.isfinite(found)]:
        assert p_value(limit) == pytest.approx(0.05, rel=1e-6)
    for slope in (-50, -2, 0, 1, 3, 50):
        assert (p_value(slope) > 0.05) == ((found[:, 0] < slope) & (slope < found[:, 1])).any()


def test_weak_instruments_draw_a_warning_with_the_set():
    with pytest.warns(dp.PanelWarning, match=r"weak for d \(first stage F = .*Anderson-Rubin 95% set.*inf"):
        dp.feols("y ~ x | fund | d ~ z3", FRAME)


def test_the_results_methods():
    fit, peer = dp.feols("y ~ x + z1 | fund + month", FRAME), theirs("y ~ x + z1 | fund + month")
    assert_allclose(fit.confint(), peer.confint(), rtol=1e-7)
    assert_allclose(fit.vcov(), peer._vcov, rtol=1e-7)
    gap, test = fit.lincom({"x": 1, "z1": -1}), fit.wald({"x": 1, "z1": -1})
    assert gap["estimate"] == pytest.approx(fit.coef() @ [1, -1])
    assert gap["statistic"] ** 2 == pytest.approx(test["statistic"])
    assert gap["conf_high"] - gap["estimate"] == pytest.approx(
        stats.t.ppf(0.975, peer._df_t) * gap["std_error"]
    )
    used, effects = without_singletons(FRAME, ["fund", "month"]), fit.fixef()
    rebuilt = (
        used[["x", "z1"]] @ fit.coef() + used.fund.map(effects["fund"]) + used.month.map(effects["month"])
    )
    assert_allclose(rebuilt, used.y - peer.resid(), atol=1e-7)
    assert effects["month"].iloc[0] == 0
    predicted = fit.predict(FRAME.assign(fund=FRAME.fund.where(FRAME.fund != 5, 999)))
    assert_allclose(predicted, rebuilt.where(used.fund != 5).reindex(FRAME.index), atol=1e-9)
