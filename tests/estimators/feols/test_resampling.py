"""Leverages, the jackknife and the bootstraps under any effects, against refits on explicit dummies."""

import pickle
from itertools import combinations

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import daskpanel as dp
from daskpanel.engine._random import resample_counts, wild_weights
from daskpanel.estimators.effects import _inverse
from daskpanel.estimators.resampling import _jackknife, _wild
from tests.estimators.feols.rows import dummies, ragged, without_singletons

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (two|multi)-way", "ignore:Most of the", "ignore:.*had a covariance that"
)
ALL = ragged(5, funds=36, months=14).dropna()
FRAME = without_singletons(ALL, ["fund", ["style", "month"], "desk"]).reset_index(drop=True)
ROOTS, X = np.sqrt(FRAME[["w"]].to_numpy()), ["x", "v", "z1"]
EFFECTS = {
    "fund + style^month": [dummies(FRAME, "fund"), dummies(FRAME, ["style", "month"])],
    "desk": [dummies(FRAME, "desk")],
    "fund + month + desk[z2]": [dummies(FRAME, name) for name in ("fund", "month", "desk")]
    + [dummies(FRAME, "desk", "z2")],
    "fund[market] + desk": [dummies(FRAME, "fund"), dummies(FRAME, "fund", "market"), dummies(FRAME, "desk")],
}
PIECES = {"daskpanel.block-size": "4kB"}


def fitted(effects, **options):
    return dp.feols(f"y ~ x + v + z1 | {effects}", FRAME, weights="w", correction="none", **options)


def net(effects, values, rows=slice(None)):
    """Weighted, and without the effects. Also their orthonormal basis."""
    basis = linalg.orth((np.hstack(EFFECTS[effects]) * ROOTS)[rows], 1e-10)
    values = (np.asarray(values) * ROOTS)[rows]
    return values - basis @ (basis.T @ values), basis


def literal(columns, ways):
    """The slopes of the last column, their clustered covariance, and the residuals."""
    influence = np.linalg.pinv(columns[:, :-1])
    residuals = columns[:, -1] - columns[:, :-1] @ (slopes := influence @ columns[:, -1])
    covariance, scores = 0, pd.DataFrame((influence * residuals).T)
    for chosen in (each for count in range(len(ways)) for each in combinations(ways, count + 1)):
        sums = scores.groupby(list(chosen)).sum().to_numpy()
        covariance -= (-1) ** len(chosen) * sums.T @ sums
    return slopes, covariance, residuals


def ratios(changes, covariance):
    return changes / np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.nan))


@pytest.mark.parametrize("effects", EFFECTS)
def test_leverage_counts_all_effects(effects, monkeypatch):
    monkeypatch.setattr(_inverse, "_LEAST_BLOCK", 4)
    columns, basis = net(effects, FRAME[[*X, "y"]])
    influence, residuals = np.linalg.pinv(columns[:, :-1]), literal(columns, [])[2]
    spare = 1 - np.square(basis).sum(axis=1) - (influence.T * columns[:, :-1]).sum(axis=1)
    for vcov, power, settings in (("HC2", 0.5, {}), ("HC3", 1, PIECES)):
        scores = influence * residuals / np.where(spare > 1e-9, spare, np.inf) ** power
        with dask.config.set(settings):
            assert_allclose(fitted(effects, vcov=vcov).vcov(), scores @ scores.T, rtol=1e-7)


@pytest.mark.parametrize("cluster", ["fund", "family", "desk"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_the_jackknife_equals_literal_refits(effects, cluster, monkeypatch):
    monkeypatch.setattr(_inverse, "_LEAST_BLOCK", 4)
    rests = [slice(None), *(FRAME[cluster] != label for label in FRAME[cluster].unique())]
    slopes = np.array([literal(net(effects, FRAME[[*X, "y"]], rows)[0], [])[0] for rows in rests])
    expected = (slopes[1:] - slopes[0]).T @ (slopes[1:] - slopes[0])
    with dask.config.set(PIECES if cluster == "family" else {}):
        assert_allclose(fitted(effects, vcov={"CRV3": cluster}).vcov(), expected, rtol=1e-7)
    if cluster == "desk":
        monkeypatch.setattr(_jackknife, "_MOST_ROWS", 0)
        assert_allclose(fitted(effects, vcov={"CRV3": cluster}).vcov(), expected, rtol=1e-7)


def test_instruments_take_the_jackknife_and_leverage():
    formula, rows = "y ~ x | fund + month | d ~ z1 + z2", without_singletons(ALL, ["fund", "month"])
    fit = dp.feols(formula, rows, vcov={"CRV3": "family"}, correction="none")
    changes = np.array(
        [dp.feols(formula, rows[rows.family != each]).coef() - fit.coef() for each in rows.family.unique()]
    )
    assert_allclose(fit.vcov(), changes.T @ changes, rtol=1e-7)
    for vcov in ({"CRV3": "family"}, "HC3"):
        fit = dp.feols(formula, rows, vcov=vcov)
        stage = dp.feols("d ~ x + z1 + z2 | fund + month", rows, vcov=vcov)
        assert_allclose(fit.first_stage()["d"].se(), stage.se(), rtol=1e-7)
        assert fit.instrument_tests()["statistic"][0] == pytest.approx(stage.wald(["z1", "z2"])["statistic"])
    with pytest.raises(dp.PanelError, match="for least squares"):
        fit.bootstrap(by="fund")


@pytest.mark.parametrize("route", ["forms", "solves", "passes"])
@pytest.mark.parametrize(
    ("effects", "cluster", "by"),
    [
        ("fund + style^month", ["fund"], "fund"),
        ("fund + style^month", ["family", "month"], "month"),
        ("desk", ["fund"], "fund"),
        ("fund + month + desk[z2]", ["fund", "family", "city"], "city"),
        ("fund[market] + desk", ["fund"], "fund"),
        ("fund[market] + desk", ["month"], "month"),
    ],
)
def test_wild_replicates_equal_literal_refits(effects, cluster, by, route, monkeypatch):
    if route == "solves":
        monkeypatch.setattr(_wild, "_SOLVE_ROW", 0)
        monkeypatch.setattr(_wild, "_MOST_DENSE_CLUSTERS", 0 if len(cluster) == 1 else 99)
    if route == "passes":
        monkeypatch.setattr(_wild, "MOST_CLUSTER_SUMS", 0)
    columns, basis = net(effects, FRAME[[*X, "y"]])
    ways, inverse = [FRAME[name] for name in cluster], np.linalg.inv(columns[:, :-1].T @ columns[:, :-1])
    slopes, covariance, residuals = literal(columns, ways)
    weights = wild_weights("normal", 3, np.unique(FRAME[by], return_inverse=True)[1], range(19))

    def replicates(matrix, values):
        move = inverse @ matrix.T @ np.linalg.solve(matrix @ inverse @ matrix.T, matrix @ slopes - values)
        for drawn in weights.T * (residuals + columns[:, :-1] @ move):
            found = literal(np.column_stack([columns[:, :-1], drawn - basis @ (basis.T @ drawn)]), ways)
            yield matrix @ found[0], matrix @ found[1] @ matrix.T

    def statistic(gaps, own):
        return gaps @ np.linalg.solve(own, gaps) / 2 if np.linalg.eigvalsh(own)[0] > 0 else np.nan

    options = {"by": by, "weights": "normal", "reps": 19, "seed": 3}
    matrix, values = np.array([[1, 1, 0], [0, 0, 1]]), np.array([-0.2, 0.8])
    with dask.config.set(PIECES if route == "forms" else {}):
        fit = fitted(effects, cluster=cluster)
        draws = fit.bootstrap(terms="v", null=-0.5, **options).draws()
        joint = fit.bootstrap_wald([{"x": 1, "v": 1}, "z1"], values, **options)
    assert_allclose(draws, [ratios(*each) for each in replicates(np.eye(3)[1:2], -0.5)], rtol=1e-7)
    observed = statistic(matrix @ slopes - values, matrix @ covariance @ matrix.T)
    expected = pd.Series([statistic(*each) for each in replicates(matrix, values)])
    assert joint["statistic"] == pytest.approx(observed, rel=1e-7)
    assert joint["failed"] == expected.isna().sum()
    assert joint["p_value"] == pytest.approx(((expected >= observed).sum() + 1) / (expected.count() + 1))


@pytest.mark.parametrize(("effects", "by"), [("fund + style^month", "family"), ("desk", "desk")])
def test_pairs_replicates_equal_literal_refits(effects, by):
    keys, expected = np.unique(FRAME[by], return_inverse=True)[1], []
    whole = literal(net(effects, FRAME[[*X, "y"]])[0], [])[0]
    for counts in resample_counts(0, keys.max() + 1, range(3)).T.astype(int):
        copies = [np.flatnonzero(keys == key) for key in np.arange(len(counts)).repeat(counts)]
        rows, copy = np.concatenate(copies), np.arange(len(copies)).repeat(list(map(len, copies)))
        found = literal(net(effects, FRAME[[*X, "y"]], rows)[0], [copy, FRAME["month"].to_numpy()[rows]])
        expected.append(ratios(found[0] - whole, found[1]))
    found = fitted(effects, cluster=[by, "month"]).bootstrap(kind="pairs", by=by, reps=3)
    assert_allclose(found.draws(), expected, rtol=1e-7)


@pytest.mark.parametrize("impose", [True, False])
def test_a_joint_test_of_one_term_is_that_terms_test(impose):
    fit, options = fitted("fund + style^month", cluster="family"), {"impose_null": impose, "reps": 4096}
    joint, single = fit.bootstrap_wald("x", 1.2, **options), fit.bootstrap(terms="x", null=1.2, **options)
    assert joint["statistic"] == pytest.approx(fit.wald("x", 1.2)["statistic"])
    assert joint["p_value"] == single.tidy()["p_value"][0]
    assert fit.bootstrap_wald(["x", "v"], 1e6, **options)["p_value"] == (1 + impose) / joint["reps"]


def test_ols_and_feols_draw_alike_and_ols_takes_any_effects_and_dummies():
    panel = dp.from_frame(ALL, unit="fund", time="month")
    one = dp.ols(panel, "y", ["x", "i(city, ref=3)"], absorb=["unit", "style^time", "desk"], cluster="time")
    other = dp.feols("y ~ x + i(city, ref=3) | unit + style^time + desk", panel, cluster="time")
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())
    runs = [each.bootstrap(terms="x", by="unit", reps=99).tidy() for each in (one, other)]
    pd.testing.assert_frame_equal(*runs)
    residuals = one.residuals().to_series().dropna()
    assert len(residuals) == one.nobs
    assert_allclose(residuals, (panel["y"].to_series() - other.predict(panel)).dropna(), atol=1e-8)


def test_a_part_of_a_split_is_bootstrapped_alone_and_a_pickled_fit_says_that_it_has_no_data():
    frame = FRAME.assign(half=FRAME.month > 7)
    part = dp.feols("y ~ x | fund", frame, cluster="fund", split="half")["half = True"]
    alone = dp.feols("y ~ x | fund", frame[frame.half], cluster="fund")
    pd.testing.assert_frame_equal(part.bootstrap(reps=99).tidy(), alone.bootstrap(reps=99).tidy())
    with pytest.raises(dp.PanelError, match="needs the data"):
        pickle.loads(pickle.dumps(part)).bootstrap()
    frame["y"] *= 2
    with pytest.raises(dp.PanelError, match="has changed"):
        part.bootstrap()


def test_many_periods_have_no_limit(monkeypatch):
    random, (unit, time) = np.random.default_rng(0), np.divmod(np.arange(60_000), 20_000)
    frame = pd.DataFrame(
        {"u": unit, "t": time, "x": random.normal(size=60_000), "y": random.normal(size=60_000)}
    )
    panel, within = dp.from_frame(frame, unit="u", time="t"), frame - frame.groupby("t").transform("mean")
    fit = dp.ols(panel, "y", "x", absorb="time", cluster="time")
    assert fit.coef()["x"] == pytest.approx(within.x @ within.y / (within.x @ within.x), rel=1e-10)
    assert fit.bootstrap(reps=99).tidy()["std_error"][0] == pytest.approx(fit.se()["x"], rel=0.3)
    plain, adjusted = (dp.ols(panel, "y", "x", absorb=["unit", "time"], vcov=kind) for kind in ("HC0", "HC3"))
    assert adjusted.se()["x"] == pytest.approx(1.5 * plain.se()["x"], rel=1e-3)
    monkeypatch.setattr(_inverse, "MOST_LINKED_EFFECTS", -_inverse._LEAST_BLOCK)
    with pytest.raises(dp.PanelError, match="connected levels"):
        dp.ols(panel, "y", "x", absorb=["unit", "time"], vcov="HC3")
