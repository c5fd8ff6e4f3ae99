import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from wildboottest.wildboottest import wildboottest

import daskpanel as dp
from daskpanel.engine._random import resample_counts, wild_weights
from daskpanel.panel._units import random_keys
from tests.estimators import dummies
from tests.estimators.dummies import X, clustered_frame, panel_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:There are only",
    "ignore:The two-way cov",
    "ignore:Most of the variance",
    "ignore:.* clusters allow only",
)
FRAME = clustered_frame(units=24, periods=12)
PANEL = panel_of(FRAME)
Y = FRAME["y"].to_numpy()
MODELS = [
    {},
    {"absorb": ["unit"], "weights": "w"},
    {"absorb": ["time"]},
    {"absorb": ["unit", "time"], "factors": ["f1"], "weights": "w"},
    {"factors": ["f1"]},
]
DRAWS = [
    (["unit"], "unit"),
    (["time"], "time"),
    (["family"], "family"),
    (["style"], "style"),
    (["family"], "unit"),
    (["unit", "time"], "time"),
    (["unit", "time"], "unit"),
    (["family", "year"], "year"),
    (["unit", "year"], "unit"),
    ([], "unit"),
]


def cluster_keys(by):
    """Each row's key to the random streams."""
    labels, positions = np.unique(FRAME[by].to_numpy(), return_inverse=True)
    return random_keys(labels)[positions]


def hc1(fit, cluster):
    about = fit.to_xarray().attrs
    return 1 if cluster else about["rows_used"] / about["freedom"]


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize(("cluster", "by"), DRAWS, ids=str)
def test_wild_ratios_equal_literal_refits(model, cluster, by):
    fit = dp.ols(PANEL, "y", X, cluster=cluster or None, correction="none", **model)
    estimates, _, residuals = dummies.fit(FRAME, Y, cluster, **model)
    j, null = len(estimates) - 1, 0.3
    restricted = dummies.fit(FRAME, Y - null * FRAME["flow"].to_numpy(), [], drop=j, **model)[2]
    for impose, kind, errors, centre in (
        (True, "webb", restricted, null),
        (False, "mammen", residuals, estimates[j]),
    ):
        draws = fit.bootstrap(by=by, weights=kind, impose_null=impose, null=null, reps=3, seed=2).draws()
        weights = wild_weights(kind, 2, cluster_keys(by), range(3))
        refits = [dummies.fit(FRAME, Y - errors + errors * v, cluster, **model) for v in weights.T]
        expected = [dummies.ratio(refit[0][j] - centre, refit[1][j] * hc1(fit, cluster)) for refit in refits]
        np.testing.assert_allclose(draws["flow"], expected, rtol=1e-8)
    first = [dummies.ratio(refit[0][0] - estimates[0], refit[1][0] * hc1(fit, cluster)) for refit in refits]
    np.testing.assert_allclose(draws.iloc[:, 0], first, rtol=1e-8)


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize(("cluster", "by"), DRAWS, ids=str)
def test_pairs_ratios_equal_literal_refits_in_which_copies_are_separate_clusters(model, cluster, by):
    fit = dp.ols(PANEL, "y", X, cluster=cluster or None, correction="none", **model)
    estimates, keys = fit.tidy()["estimate"].to_numpy(), cluster_keys(by)
    expected = []
    for counts in resample_counts(2, keys.max() + 1, range(3)).T.astype(int):
        sample = pd.concat(
            [
                FRAME[keys == key].assign(copy=f"{key}/{copy}")
                for key, count in enumerate(counts)
                for copy in range(count)
            ]
        )
        named = ["copy" if name == by else name for name in cluster]
        refit = dummies.fit(sample, sample["y"].to_numpy(), named, **model)
        expected.append(dummies.ratio(refit[0] - estimates, refit[1] * hc1(fit, cluster)))
    np.testing.assert_allclose(
        fit.bootstrap(kind="pairs", by=by, reps=3, seed=2).draws(), expected, rtol=1e-7, atol=1e-10
    )


def test_corrections_apply_alike_to_the_sample_and_its_replicates():
    fit = dp.ols(PANEL, "y", X, absorb="unit", cluster=["unit", "time"], correction="per-term")
    run = fit.bootstrap(reps=4096, null=0.1)
    assert run.to_xarray().attrs["enumerated"]
    expected = (fit.tidy()["estimate"] - 0.1) / fit.tidy()["std_error"]
    np.testing.assert_allclose(run.tidy()["statistic"], expected, rtol=1e-9)
    np.testing.assert_allclose(run.draws().iloc[0], expected, rtol=1e-9)  # all weights 1 give the sample back


@pytest.mark.parametrize("impose", [True, False])
def test_p_values_agree_with_wildboottest(impose, capsys):
    frame = clustered_frame(units=60)
    peer = sm.OLS(frame["y"], sm.add_constant(frame[X]))
    expected = wildboottest(
        peer, B=40_000, cluster=frame["fund"], impose_null=impose, seed=1, parallel=False, show=False
    )
    found = dp.ols(panel_of(frame), "y", X, cluster="unit").bootstrap(reps=40_000, impose_null=impose).tidy()
    np.testing.assert_allclose(found["statistic"], expected["statistic"], rtol=1e-8)
    np.testing.assert_allclose(found["p_value"], expected["p-value"], atol=0.01)


@pytest.mark.parametrize("options", [{}, {"impose_null": False}, {"kind": "pairs"}, {"weights": "normal"}])
def test_the_interval_holds_the_nulls_that_are_not_rejected(options):
    fit = dp.ols(PANEL, "y", X, absorb="unit", cluster="unit", level=0.9)
    row = fit.bootstrap(reps=499, **options).tidy().iloc[0]
    for limit, outwards in ((row["conf_low"], -1e-7), (row["conf_high"], 1e-7)):
        inside, outside = (
            fit.bootstrap(reps=499, null={"size": limit + sign * outwards}, **options).tidy()["p_value"][0]
            for sign in (-1, 1)
        )
        assert outside <= 0.1 < inside


def test_bootstrap_errors_and_critical_values():
    fit = dp.ols(PANEL, "y", X, cluster="unit", correction="none")
    run = fit.bootstrap(reps=20_000)
    np.testing.assert_allclose(run.tidy()["std_error"], fit.tidy()["std_error"], rtol=0.02)
    np.testing.assert_allclose(
        run.critical_values().loc["flow"],
        np.quantile(run.draws()["flow"], [0.005, 0.025, 0.05, 0.95, 0.975, 0.995]),
    )
    assert pickle.loads(pickle.dumps(run)).summary() == run.summary()
    assert len(run.plot_draws().axes) == len(fit.plot(run).axes) == 3


def test_five_clusters_are_enumerated_whatever_the_seed():
    fit = dp.ols(panel_of(FRAME.assign(family=FRAME["fund"] % 5)), "y", X, cluster="family")
    with pytest.warns(dp.PanelWarning, match="webb"):
        runs = [fit.bootstrap(reps=999, seed=seed, null=50) for seed in (0, 1)]
    pd.testing.assert_frame_equal(runs[0].tidy(), runs[1].tidy())
    assert runs[0].draws()["flow"].round(9).nunique() == 32
    # The sample and its mirror image tie with the observed ratio, and no 5% test can reject.
    assert runs[0].tidy().loc[2, ["p_value", "conf_low", "conf_high"]].tolist() == [2 / 32, -np.inf, np.inf]


@pytest.mark.parametrize("kind", ["rademacher", "mammen", "webb", "normal"])
def test_weights_have_their_moments(kind):
    weights = wild_weights(kind, 0, np.arange(500), range(2000))
    fourth = {"rademacher": 1, "mammen": 2, "webb": 7 / 6, "normal": 3}[kind]
    assert [np.mean(weights**power) for power in (1, 2, 3, 4)] == pytest.approx(
        [0, 1, float(kind == "mammen"), fourth], abs=0.03
    )


def test_defaults_follow_the_fit_and_warn_where_the_other_dimension_matters():
    about = dp.ols(PANEL, "y", X, cluster=["unit", "time"]).bootstrap(reps=99).to_xarray().attrs
    assert (about["by"], about["studentised"], about["weights"], about["impose_null"]) == (
        "time",
        ["unit", "time"],
        "rademacher",
        True,
    )
    with pytest.warns(dp.PanelWarning, match="by='time' is the better"):
        dp.ols(
            dp.simulate.clustered_panel(funds=12, months=120), "ret", "market", cluster=["unit", "time"]
        ).bootstrap(reps=99)
    with pytest.raises(dp.PanelError, match="no clusters"):
        dp.ols(PANEL, "y", X).bootstrap()


def test_the_published_tables_show_their_pattern():
    table = (
        dp.ols(dp.simulate.clustered_panel(), "ret", "market")
        .compare_bootstraps()
        .query("term == 'market'")
        .set_index("errors")
    )
    assert table[["rejects_wild", "rejects_pairs"]].stack().between(0.02, 0.09).all()
    assert table.loc["by both", "q0.975"] > 1.5 * table.loc["by unit", "q0.975"]
    assert table.loc["by both", "rejects_normal"] > 0.1 > table.loc["by unit", "rejects_normal"]


@pytest.mark.parametrize("absorb", [(), "unit"])
@pytest.mark.parametrize("null", [3, 1e3, 1e6])
def test_the_sample_ties_with_itself_however_far_the_null(absorb, null):
    panel = panel_of(FRAME.assign(family=FRAME["fund"] % 5, era=FRAME["t"] % 5))
    for cluster in ("family", "era"):
        table = dp.ols(panel, "y", X, absorb=absorb, cluster=cluster).bootstrap(null=null).tidy()
        assert (table["p_value"] >= 2 / 32).all()
        assert np.isinf(table[["conf_low", "conf_high"]]).all(axis=None)


@pytest.mark.parametrize("absorb", [(), "time"])
def test_a_pairs_draw_fails_only_for_the_terms_that_it_cannot_identify(absorb):
    fit = dp.ols(
        panel_of(FRAME.assign(treated=FRAME["fund"] == FRAME["fund"][0])),
        "y",
        ["flow", "treated"],
        absorb=absorb,
        cluster="unit",
    )
    failed = fit.bootstrap(kind="pairs", reps=40).tidy().set_index("term")["failed"]
    assert failed["flow"] == 0 < failed["treated"]
