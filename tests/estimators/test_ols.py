import pickle

import dask
import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
from linearmodels import FamaMacBeth, PanelOLS
from scipy import stats

import daskpanel as dp
from tests.estimators import dummies
from tests.estimators.dummies import X, clustered_frame, panel_of
from tests.samples import INFERENCE

pytestmark = pytest.mark.filterwarnings("ignore:There are only")
FRAME = clustered_frame()
PANEL = panel_of(FRAME)
EFFECTS = [(), ("unit",), ("time",), ("unit", "time")]
CLUSTERS = [["unit"], ["time"], ["family"], ["style"], ["unit", "time"], ["family", "time"], ["unit", "year"]]
lenient = pytest.mark.filterwarnings("ignore:The two-way covariance")


def positive_part(ours, theirs):
    """Peers leave a negative eigenvalue in place, and are no reference then."""
    if np.linalg.eigvalsh(theirs)[0] > 0:
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)
    else:
        assert np.linalg.eigvalsh(np.nan_to_num(ours))[0] > -1e-12


@lenient
@pytest.mark.parametrize("absorb", EFFECTS)
@pytest.mark.parametrize("weights", [None, "w"])
def test_equals_pyfixest(absorb, weights):
    formula = "y ~ size + flow" + (" | " + " + ".join(absorb) if absorb else "")
    peer = pyfixest.feols(
        formula,
        FRAME.assign(family=FRAME["fund"] % 12),
        weights=weights,
        demeaner=pyfixest.MapDemeaner(fixef_tol=1e-13),
    )
    cases = [
        ({}, "iid"),
        ({"vcov": "HC1"}, "HC1"),
        *(({"cluster": names}, {"CRV1": "+".join(names)}) for names in CLUSTERS),
    ]
    for options, theirs in cases:
        fit = dp.ols(PANEL, "y", X, absorb=absorb, weights=weights, **options)
        peer.vcov(theirs)
        np.testing.assert_allclose(fit.tidy()["estimate"], peer.coef(), rtol=1e-8)
        positive_part(fit.to_xarray()["covariance"], peer._vcov)
        if np.linalg.eigvalsh(peer._vcov)[0] > 0:
            np.testing.assert_allclose(fit.tidy()["p_value"], peer.pvalue(), rtol=1e-6, atol=1e-12)
    assert fit.r_squared == pytest.approx(peer._r2, rel=1e-8)
    assert fit.within_r_squared == (pytest.approx(peer._r2_within, rel=1e-8) if absorb else None)


@lenient
@pytest.mark.parametrize("absorb", EFFECTS)
@pytest.mark.parametrize("factors", [(), ("f1", "f2")])
@pytest.mark.parametrize("weights", [None, "w"])
def test_equals_statsmodels_with_dummies(absorb, factors, weights):
    x, k = dummies.design(FRAME, absorb, factors)
    root = np.sqrt(FRAME[weights].to_numpy()) if weights else np.ones(len(FRAME))
    peer = sm.OLS(FRAME["y"].to_numpy() * root, x * root[:, None])
    cases = [
        ({"vcov": kind}, kind.replace("iid", "nonrobust"), {}) for kind in ("iid", "HC0", "HC1", "HC2", "HC3")
    ]
    for names in CLUSTERS:
        groups = np.column_stack([pd.factorize(FRAME[name])[0] for name in names]).squeeze()
        cases.append(
            ({"cluster": names, "correction": "none"}, "cluster", {"groups": groups, "use_correction": False})
        )
        if not absorb and not factors:
            cases.append(({"cluster": names, "correction": "per-term"}, "cluster", {"groups": groups}))
    for options, kind, keywords in cases:
        expected = peer.fit(cov_type=kind, cov_kwds=keywords or None)
        fit = dp.ols(PANEL, "y", X, absorb=absorb, factors=factors, weights=weights, **options)
        np.testing.assert_allclose(fit.tidy()["estimate"], expected.params[:k], rtol=1e-8)
        positive_part(fit.to_xarray()["covariance"], expected.cov_params()[:k, :k])
    np.testing.assert_allclose(fit.residuals().to_series().dropna(), expected.resid / root, atol=1e-9)


@pytest.mark.parametrize("absorb", EFFECTS)
@pytest.mark.parametrize("cluster", ["unit", "time", "family"])
@pytest.mark.parametrize("factors", [(), ("f1",)])
def test_the_jackknife_equals_literal_refits(absorb, cluster, factors):
    options = {"absorb": absorb, "factors": factors, "weights": "w"}
    whole = dummies.fit(FRAME, FRAME["y"].to_numpy(), [], **options)[0]
    rests = [FRAME[FRAME[cluster] != label] for label in FRAME[cluster].unique()]
    changes = np.array([dummies.fit(rest, rest["y"].to_numpy(), [], **options)[0] - whole for rest in rests])
    fit = dp.ols(PANEL, "y", X, cluster=cluster, vcov="CRV3", **options)
    np.testing.assert_allclose(
        fit.to_xarray()["covariance"], (1 - 1 / len(rests)) * changes.T @ changes, rtol=1e-8
    )


@pytest.mark.parametrize("absorb", EFFECTS)
def test_the_jackknife_has_no_error_for_a_regressor_that_one_cluster_identifies(absorb):
    panel = panel_of(FRAME.assign(event=FRAME["f1"] * (FRAME["fund"] == FRAME["fund"][0])))
    table = dp.ols(panel, "y", ["flow", "event"], absorb=absorb, cluster="unit", vcov="CRV3").tidy()
    assert table["status"].tolist()[-2:] == ["ok", "no standard error: it rests on one cluster or row"]


def test_driscoll_kraay_equals_linearmodels_and_pyfixest():
    peer = PanelOLS.from_formula("y ~ size + flow + EntityEffects", FRAME.set_index(["fund", "t"]))
    expected = peer.fit(cov_type="kernel", bandwidth=3, debiased=False, count_effects=False, auto_df=False)
    options = {"absorb": "unit", "vcov": "driscoll-kraay", "lags": 3}
    np.testing.assert_allclose(
        dp.ols(PANEL, "y", X, correction="none", **options).to_xarray()["covariance"], expected.cov, rtol=1e-8
    )
    other = pyfixest.feols(
        "y ~ size + flow | unit",
        FRAME,
        vcov="DK",
        vcov_kwargs={"time_id": "time", "panel_id": "unit", "lag": 3},
    )
    np.testing.assert_allclose(dp.ols(PANEL, "y", X, **options).tidy()["std_error"], other.se(), rtol=1e-8)


def test_petersens_values(real_data):
    panel = dp.read(real_data / "reference/PetersenCL.csv", unit="firm", time="year")
    cases = {
        0.028583: {},
        0.028395: {"vcov": "HC1"},
        0.050596: {"cluster": "unit"},
        0.033389: {"cluster": "time"},
        0.053558: {"cluster": ["unit", "time"], "correction": "per-term"},
        0.055297: {"cluster": ["unit", "time"]},
    }
    for error, options in cases.items():
        assert dp.ols(panel, "y", "x", **options).tidy().loc[1, INFERENCE[:2]].tolist() == pytest.approx(
            [1.034833, error], abs=6e-7
        )
    assert dp.fama_macbeth(panel, "y", "x", lags=0).tidy().loc[1, INFERENCE[:2]].tolist() == pytest.approx(
        [1.035586, 0.033342], abs=6e-7
    )


def test_wald_equals_statsmodels():
    x, _ = dummies.design(FRAME)
    peer = sm.OLS(FRAME["y"], x).fit(cov_type="cluster", cov_kwds={"groups": FRAME["unit"]}, use_t=True)
    expected = peer.f_test(([[1, 0, 0], [0, 1, -2]], [0.5, -1]))
    fit = dp.ols(PANEL, "y", X, cluster="unit")
    found = fit.wald(["intercept", {"size": 1, "flow": -2}], [0.5, -1])
    assert found.tolist() == pytest.approx([expected.fvalue, 2, expected.df_denom, expected.pvalue], rel=1e-8)
    with pytest.raises(dp.PanelError, match="singular"):
        fit.wald(["size", {"size": 2}])


def small(units, times, y, x):
    return dp.from_frame(pd.DataFrame({"u": list(units), "t": times, "y": y, "x": x}), unit="u", time="t")


def test_singletons_are_removed_repeatedly_and_counted():
    random = np.random.default_rng(0)
    y, x = random.normal(size=(2, 9))
    with pytest.raises(dp.PanelError, match="its 4 usable rows"):
        dp.ols(small("AABBBCC", [1, 2, 2, 3, 4, 3, 4], y[:7], x[:7]), "y", "x", absorb=["unit", "time"])
    fit = dp.ols(small("AABBBCCDD", [1, 2, 2, 3, 4, 3, 4, 3, 4], y, x), "y", "x", absorb=["unit", "time"])
    core = dp.ols(small("BBCCDD", [3, 4] * 3, y[3:], x[3:]), "y", "x", absorb=["unit", "time"])
    pd.testing.assert_frame_equal(fit.tidy(), core.tidy())
    assert list(fit.to_xarray().attrs["rows_left_out"].values()) == [3]


def test_a_negative_two_way_variance_is_repaired_and_gives_no_p_value():
    unit, time = np.indices((4, 4)).reshape(2, -1)
    with pytest.warns(dp.PanelWarning, match="negative eigenvalue"):
        fit = dp.ols(small(unit, time, 1 + (-1.0) ** (unit + time), 0), "y", [], cluster=["unit", "time"])
    row = fit.tidy().iloc[0]
    assert (row["estimate"], row["status"]) == (pytest.approx(1), "no standard error: variance not positive")
    assert np.isnan(row["p_value"])
    with pytest.warns(dp.PanelWarning):
        assert np.isnan(fit.bootstrap().tidy()["p_value"][0])


def test_few_or_missing_clusters():
    with pytest.warns(dp.PanelWarning, match="only 2 clusters"):
        dp.ols(panel_of(FRAME.assign(family=FRAME["fund"] % 2)), "y", X, cluster="family")
    with pytest.raises(dp.PanelError, match="only one cluster"):
        dp.ols(panel_of(FRAME.assign(family="a")), "y", X, cluster="family")
    with pytest.raises(dp.PanelError, match="'family' is missing in 1 row"):
        dp.ols(
            panel_of(FRAME.assign(family=FRAME["family"].mask(FRAME.index == 5))), "y", X, cluster="family"
        )


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize(
    ("absorb", "extra", "statuses"),
    [
        ("unit", "0.1 + fund_number / 7", "ok ok absorbed"),
        ("time", "f1 / 3", "ok ok absorbed"),
        (["unit", "time"], "fund_number / 7 + f1", "ok ok absorbed"),
        ("unit", "size / 3 + fund_number", "collinear ok collinear"),
        ((), "size / 3", "ok collinear ok collinear"),
        ((), "size / 3 + 1", "collinear collinear ok collinear"),
        ((), "0 * size + 0.1", "collinear ok ok absorbed"),
    ],
)
def test_unidentified_regressors_are_named_at_any_scale(scale, absorb, extra, statuses):
    panel = panel_of(FRAME.assign(fund_number=FRAME["fund"]))
    table = dp.ols(panel, "y", [*X, f"{scale} * ({extra})"], absorb=absorb, cluster="unit").tidy()
    assert [status.split()[-1] for status in table["status"]] == statuses.split()
    expected = dp.ols(panel, "y", X, absorb=absorb, cluster="unit").tidy().set_index("term")
    np.testing.assert_allclose(
        table.set_index("term").loc["flow", INFERENCE].astype(float),
        expected.loc["flow", INFERENCE].astype(float),
        rtol=1e-8,
    )


def test_period_effects_that_dwarf_the_rest_lose_no_digits():
    shocks = 1e5 * np.random.default_rng(0).normal(size=15)[FRAME["t"]]
    panel = panel_of(FRAME.assign(y=FRAME["y"] + shocks, size=FRAME["size"] - shocks))
    found, expected = (
        dp.ols(each, "y", X, absorb=["unit", "time"], cluster="unit").tidy() for each in (panel, PANEL)
    )
    np.testing.assert_allclose(found[INFERENCE[:2]], expected[INFERENCE[:2]], rtol=1e-8)


@lenient
@pytest.mark.parametrize("absorb", EFFECTS)
@pytest.mark.parametrize("cluster", [["unit", "time"], ["family", "style"]])
def test_row_order_labels_scale_and_blocks_change_nothing(absorb, cluster):
    def tables(panel):
        fit = dp.ols(panel, "y", X, absorb=absorb, factors="f1", weights="w", cluster=cluster)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("daskpanel.estimators.resampling._bootstrap._DOMINANCE", np.inf)
            runs = [fit, fit.bootstrap(reps=99), fit.bootstrap(kind="pairs", reps=9)]
        return [run.tidy()[["statistic", "p_value"]] for run in runs] + [fit.correlations(3)]

    other = FRAME.sample(frac=1, random_state=0)
    other = other.assign(
        fund=other["fund"].map("F{}".format),
        family=other["fund"] % 12,
        size=other["size"] * 1e9,
        w=other["w"] / 1e6,
    )
    with dask.config.set({"daskpanel.block-size": "2kB", "num_workers": 3}):
        found = tables(panel_of(other).chunk(unit=2))
        relabelled_only = tables(PANEL.chunk(unit=1))
    expected = tables(PANEL)
    for left, right in zip([*found[:3], relabelled_only[3]], expected, strict=True):
        pd.testing.assert_frame_equal(left, right, rtol=1e-8)


def test_correlations_equal_pandas():
    fit = dp.ols(PANEL, "y", X)
    residuals, table = (
        fit.residuals().to_pandas(),
        fit.correlations(2).set_index(["within", "lag", "term"])["correlation"],
    )
    for within, axis in (("unit", 1), ("time", 0)):
        expected = residuals.stack().corr(residuals.shift(2, axis=axis).stack())
        assert table[within, 2, "residual"] == pytest.approx(expected, rel=1e-9)
    assert len(fit.plot_correlations().axes) == 2


@pytest.mark.parametrize("factors", [(), ("f1", "f2")])
def test_fama_macbeth_equals_linearmodels_and_a_literal_newey_west(factors):
    frame = FRAME.copy()
    for _, rows in FRAME.groupby("fund") if factors else ():
        loadings = sm.OLS(rows["y"], sm.add_constant(rows[list(factors)])).fit().params[1:]
        frame.loc[rows.index, "y"] -= rows[list(factors)] @ loadings
    peer = FamaMacBeth.from_formula("y ~ 1 + size + flow", frame.set_index(["fund", "t"])).fit()
    with dask.config.set({"daskpanel.block-size": "3kB"}):
        plain, lagged = (dp.fama_macbeth(PANEL, "y", X, factors=factors, lags=lags) for lags in (0, 3))
    np.testing.assert_allclose(plain.by_period(), peer.all_params, rtol=1e-8)
    np.testing.assert_allclose(plain.tidy()["std_error"], peer.all_params.sem(), rtol=1e-8)
    for row, (_, series) in zip(lagged.tidy().itertuples(), peer.all_params.items(), strict=True):
        expected = sm.OLS(series.to_numpy(), np.ones(15)).fit(
            cov_type="HAC", cov_kwds={"maxlags": 3, "use_correction": True}, use_t=True
        )
        assert (row.estimate, row.std_error, row.p_value) == pytest.approx(
            (expected.params[0], expected.bse[0], expected.pvalues[0]), rel=1e-8
        )


def test_fama_macbeth_names_a_regressor_that_does_not_vary_across_units():
    assert [status[:3] for status in dp.fama_macbeth(PANEL, "y", ["flow", "f1"]).tidy()["status"]] == [
        "not",
        "ok",
        "not",
    ]


def test_moments_equal_scipy_and_statsmodels():
    values = np.random.default_rng(4).standard_t(12, 400)
    panel = small(np.arange(400) // 20, np.arange(400) % 20, values, 0).assign(common=("time", values[:20]))
    with dask.config.set({"daskpanel.block-size": "500B"}):
        table = dp.moments(panel, ["y", "common"])
    darling = sm.stats.diagnostic.normal_ad(values)
    expected = [
        values.mean(),
        values.std(ddof=1),
        stats.skew(values),
        stats.kurtosis(values),
        stats.cramervonmises(stats.zscore(values, ddof=1), "norm").statistic,
        *darling,
    ]
    names = [
        "mean",
        "std",
        "skewness",
        "excess_kurtosis",
        "cramer_von_mises",
        "anderson_darling",
        "p_anderson_darling",
    ]
    assert table.loc[0, names].tolist() == pytest.approx(expected, rel=1e-8)
    assert table["n"].tolist() == [400, 20]


def test_cramer_von_mises_p_values_are_stephens_percentage_points():
    from daskpanel.estimators.descriptive._normality import _CRAMER_VON_MISES, _p_value

    assert [_p_value(point, _CRAMER_VON_MISES) for point in (0.104, 0.126, 0.178)] == pytest.approx(
        [0.1, 0.05, 0.01], rel=0.05
    )


def test_results_pickle_display_and_compare():
    fit = pickle.loads(pickle.dumps(dp.ols(PANEL, "y", X, cluster="family")))
    assert "clustered by family (12); correction: fixest" in fit.summary()
    assert (
        fit.compare_errors()["by time"].tolist()
        == dp.ols(PANEL, "y", X, cluster="time").tidy()["statistic"].tolist()
    )
    assert fit.plot(dp.fama_macbeth(PANEL, "y", X)).axes[1].lines[1].get_xdata() == fit.tidy()["estimate"][1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorb": "famly"}, "did you mean 'family'"),
        ({"absorb": "unit + time"}, "give several as a list"),
        ({"cluster": ["unit", "unit"]}, "different ways"),
        ({"cluster": "famly"}, "did you mean 'family'"),
        ({"vcov": "CRV3", "cluster": ["unit", "time"]}, "exactly one"),
        ({"vcov": "HC1", "cluster": "unit"}, "takes no cluster"),
        ({"vcov": "robust"}, "must be one of"),
        ({"correction": "stata"}, "'fixest', 'per-term', 'none'"),
        ({"weights": "flow"}, "negative"),
        ({"lags": 2}, "driscoll-kraay"),
        ({"x": [], "absorb": "unit"}, "at least one term"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.ols(PANEL, **{"y": "y", "x": "size"} | options)


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_a_term_that_rests_on_one_row_has_no_leverage_adjusted_error(kind):
    table = dp.ols(panel_of(FRAME.assign(once=FRAME.index == 7)), "y", ["flow", "once"], vcov=kind).tidy()
    assert table["std_error"].notna().tolist() == [True, True, False]


@pytest.mark.filterwarnings("ignore:Cross-validation is at")
def test_rounding_error_in_an_exact_fit_is_never_significant():
    fit = dp.ols(PANEL, "2 * size + 1", X, cluster="unit")
    others = (dp.fama_macbeth(PANEL, "2 * size + 1", X), dp.local_poly(PANEL, "2 * size + 1", X))
    for result in (fit, fit.bootstrap(reps=99), *others):
        assert result.tidy()["p_value"].isna().all()
    assert "skewness" not in dp.moments(PANEL, "0 * y + 0.1")


def test_lags_that_span_the_sample_are_refused():
    with pytest.raises(dp.PanelError, match="not below the 15 periods"):
        dp.fama_macbeth(PANEL, "y", X, lags=15)
    with pytest.raises(dp.PanelError, match="not below the 15 periods"):
        dp.ols(PANEL, "y", X, vcov="driscoll-kraay", lags=40)
