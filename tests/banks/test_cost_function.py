import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats

import daskpanel as dp
from daskpanel.engine._random import wild_weights
from daskpanel.estimators.local import _outside, _rows, _smoother
from tests.estimators import brute_force
from tests.samples import INFERENCE

MODEL = {
    "cost": "cost",
    "outputs": ["consumer_loans", "securities"],
    "prices": ["price_deposits", "price_labor"],
    "fixed": "equity",
    "discrete": "holding_company",
}
K, REPS = 90, 60


@pytest.fixture(scope="module")
def panel():
    panel = dp.simulate.bank_panel(banks=90, quarters=6, seed=2)
    panel["consumer_loans"][0] *= 0
    return panel


@pytest.fixture(scope="module")
def model(panel):
    return dp.banks.cost_function(panel, **MODEL, neighbors=K, smoothing=0.7, components=4, seed=3)


class Literal:
    """The study with every replicate refitted from its own outcomes."""

    def __init__(self, panel, degree=1):
        self.frame = (
            panel.assign(clock=("time", np.arange(1, 7)))
            .to_dataframe(["unit", "time"])
            .dropna()
            .reset_index()
        )
        self.degree = degree
        self.centre, self.matrix = brute_force.project(self.x(self.frame), components=4)
        self.z = (self.x(self.frame) - self.centre) @ self.matrix
        self.y = np.log(self.frame["cost"] / self.frame["price_labor"]).to_numpy()

    @staticmethod
    def x(rows):
        ratio = rows["price_deposits"] / rows["price_labor"]
        return np.log(
            np.column_stack(
                [1 + rows["consumer_loans"], rows["securities"], rows["equity"], ratio, rows["clock"]]
            )
        )

    def rows(self, points, k=K, hold_out=False, degree=None):
        found = []
        for z, (_, point) in zip(
            (self.x(points) - self.centre) @ self.matrix, points.iterrows(), strict=True
        ):
            weights = brute_force.discrete_weights(self.frame[["holding_company"]], point, 0.7)
            allowed = self.frame["unit"] != point["unit"] if hold_out else None
            found.append(brute_force.smoother_rows(self.z, z, k, degree or self.degree, weights, allowed)[0])
        return np.array(found)

    def replicates(self, by):
        """Outcomes by (row, replicate), around a pilot with twice the neighbours."""
        residuals = self.y - self.rows(self.frame, hold_out=by == "unit", degree=1)[:, 0] @ self.y
        keys = self.frame["unit"].to_numpy() - 1
        keys = keys if by == "unit" else keys * 6 + self.frame["clock"].to_numpy() - 1
        return (self.rows(self.frame, 2 * K)[:, 0] @ self.y)[:, None] + residuals[:, None] * wild_weights(
            "mammen", 3, keys, range(REPS)
        )

    def ratio(self, points, high, low, names, by):
        ends = [points.assign(**{name: points[name] * factor for name in names}) for factor in (high, low)]
        fit, pilot = (self.rows(ends[0], k)[:, 0] - self.rows(ends[1], k)[:, 0] for k in (K, 2 * K))
        estimate = np.exp(fit @ self.y) * low / high
        return estimate, estimate[:, None] * np.exp(fit @ self.replicates(by) - (pilot @ self.y)[:, None])


def test_fitted_cost_goes_back_to_dollars_and_is_homogeneous_in_prices(panel, model):
    literal = Literal(panel)
    expected = np.exp(literal.rows(literal.frame)[:, 0] @ literal.y) * literal.frame["price_labor"]
    np.testing.assert_allclose(model.fitted().to_series().dropna(), expected, rtol=1e-9)
    last = literal.frame.query("clock == 6")
    np.testing.assert_allclose(model.predict(last), expected[last.index], rtol=1e-9)
    dearer = last.assign(price_labor=3 * last["price_labor"], price_deposits=3 * last["price_deposits"])
    np.testing.assert_allclose(model.predict(dearer, "2006Q4"), 3 * expected[last.index], rtol=1e-9)


@pytest.mark.parametrize(("by", "scale_fixed"), [("unit", False), ("row", True)])
def test_expansion_paths_and_both_intervals_equal_literal_refits(panel, model, by, scale_fixed):
    literal = Literal(panel)
    names = MODEL["outputs"] + ["equity"] * scale_fixed
    estimate, draws = literal.ratio(literal.frame.query("clock == 5"), 1.05, 0.95, names, by)
    options = {"by": by, "scale_fixed": scale_fixed, "reps": REPS, "pilot": 2, "level": 0.8}
    basic = model.expansion_path("2006Q3", **options).tidy()
    ordered = np.sort(draws, axis=1)
    np.testing.assert_allclose(basic["estimate"], estimate, rtol=1e-9)
    np.testing.assert_allclose(basic["std_error"], draws.std(axis=1), rtol=1e-8)
    np.testing.assert_allclose(
        basic[["conf_low", "conf_high"]], 2 * estimate[:, None] - ordered[:, [53, 5]], rtol=1e-9
    )
    assert (basic["returns"] == "increasing").tolist() == (basic["conf_high"] < 1).tolist()

    corrected = model.expansion_path("2006Q3", interval="bias-corrected", **options).tidy()
    for row, value, own in zip(corrected.itertuples(), estimate, draws, strict=True):
        z0 = stats.norm.ppf((own < value).mean())
        if np.isfinite(z0):
            limits = np.quantile(
                own, stats.norm.cdf(2 * z0 + stats.norm.ppf([0.1, 0.9])), method="inverted_cdf"
            )
            assert (row.conf_low, row.conf_high) == pytest.approx(limits, rel=1e-9)
        else:
            assert (row.status, row.returns) == ("no interval: all draws on one side", "unknown")


def test_rays_and_their_bands_equal_literal_refits(panel, model):
    literal = Literal(panel)
    thetas = np.array([0.5, 1, 3, 1000])
    middle = (
        literal.frame.query("clock == 6")
        .drop(columns="time")
        .median()
        .to_frame()
        .T.iloc[[0] * 4]
        .assign(holding_company=1)
    )
    estimate, draws = literal.ratio(middle, thetas, 1, MODEL["outputs"], "unit")
    table = (
        model.ray_scale(theta=thetas, reps=REPS, pilot=2, level=0.8)
        .tidy()
        .query("cell == 'holding_company=1'")
    )
    np.testing.assert_allclose(table["estimate"], estimate, rtol=1e-9)
    np.testing.assert_allclose(table["std_error"], draws.std(axis=1), rtol=1e-8, atol=1e-12)
    errors = np.log(draws / estimate[:, None])[[0, 2, 3]]
    critical = np.sort(np.abs(stats.zscore(errors, axis=1)).max(axis=0))[47]
    expected = estimate[[0, 2, 3]] * np.exp(critical * errors.std(axis=1) - errors.mean(axis=1))
    np.testing.assert_allclose(table["band_high"].iloc[[0, 2, 3]], expected, rtol=1e-8)
    assert table.iloc[1][["estimate", "conf_low", "band_low", "band_high"]].tolist() == [1, 1, 1, 1]
    assert table["outside"].tolist()[1::2] == [False, True]


def test_equity_derivatives_and_tests_equal_literal_refits(panel, model):
    literal = Literal(panel, degree=2)
    last = literal.frame.query("clock == 6")

    def derivative(rows, y):
        fits = np.einsum("pcr,r...->pc...", rows, y)
        return fits[:, 0], np.einsum("pc...,c->p...", fits[:, 1:], literal.matrix[2])

    scale = (last["price_labor"] / last["equity"]).to_numpy()
    (level, slope), pilot = (
        derivative(literal.rows(last), literal.y),
        derivative(literal.rows(last, 2 * K), literal.y),
    )
    replicate = derivative(literal.rows(last), literal.replicates("unit"))
    estimate = scale * np.exp(level) * slope
    draws = (
        scale[:, None]
        * np.exp(replicate[0] + (level - pilot[0])[:, None])
        * (replicate[1] + (slope - pilot[1])[:, None])
    )
    table = model.equity_test(neighbors=K, reps=REPS, pilot=2, price=(0.01, 0.02)).tidy()
    np.testing.assert_allclose(table["estimate"], estimate, rtol=1e-8)
    unbiased = model.equity_test(neighbors=K, reps=2000).tidy()
    assert (
        (unbiased["bias"].abs() / unbiased["std_error"]).median()
        < 0.1
        < (table["bias"].abs() / table["std_error"]).median()
    )
    np.testing.assert_allclose(
        table["p_too_much"], (1 + (draws - 2 * estimate[:, None] >= 0.01).sum(axis=1)) / (1 + REPS)
    )
    np.testing.assert_allclose(
        table["p_too_little"], (1 + (draws - 2 * estimate[:, None] <= 0.02).sum(axis=1)) / (1 + REPS)
    )


@pytest.mark.parametrize(("elasticity", "verdict"), [(0.0, "too much"), (-1.5, "too little")])
def test_equity_that_saves_nothing_is_too_much_and_equity_that_saves_more_than_its_price_too_little(
    elasticity, verdict
):
    panel = dp.simulate.bank_panel(
        banks=1500, quarters=2, equity_elasticity=elasticity, bank_effect=0.02, noise=0.02
    )
    test = dp.banks.cost_function(panel, **dp.banks.CALL_REPORT_MODEL, neighbors=900, trend=None).equity_test(
        neighbors=1200, reps=99
    )
    table = test.tidy().merge(panel["true_equity_derivative"].to_dataframe().reset_index())
    clear = table[(table["true_equity_derivative"] + 0.16).abs() > 0.12]
    assert clear["verdict"].mode()[0] == verdict
    assert (table["estimate"] - table["true_equity_derivative"]).abs().median() < 0.05
    assert test.shares().query("size == 'all' and significance == 0.1")[verdict.replace(" ", "_")].item() > 50


def test_equity_shares_without_a_bootstrap_are_unknown(panel):
    model = dp.banks.cost_function(panel, **dp.banks.CALL_REPORT_MODEL, neighbors=300)
    assert (model.equity_test(neighbors=400, reps=None).shares()["unknown"] == 100).all()
    few = model.equity_test(neighbors=400, reps=50).shares(sizes=1e6)
    assert few.groupby("significance")["unknown"].mean().tolist() == [100, 0]
    with pytest.raises(dp.PanelError, match="lowest and the highest price"):
        model.equity_test(price=0.15)


def test_size_cap_needs_the_largest_banks(model):
    whole = model.expansion_path(reps=None)
    ranked = whole.tidy().sort_values("size", ascending=False)
    some, cap = (
        model.expansion_path(units={*ranked["unit"].iloc[[0, 1, 2, -1]]}, reps=None),
        ranked["size"].iloc[1],
    )
    pd.testing.assert_frame_equal(some.size_cap(cap, largest=3), whole.size_cap(cap, largest=3))
    with pytest.raises(dp.PanelError, match="kept only the first 3"):
        some.size_cap(cap)


@pytest.mark.parametrize("covariance", ["HC0", "HC3"])
def test_translog_statistic_equals_an_interacted_regression_in_statsmodels(panel, covariance):
    rows = Literal(panel).frame.query("clock == 1")
    x = Literal.x(rows)[:, :-1]
    x = x - x.mean(axis=0)
    design = np.column_stack(
        [np.ones(len(x)), x, *(x[:, a] * x[:, b] for a in range(4) for b in range(a + 1))]
    )
    large = (rows["assets"] > rows["assets"].median()).to_numpy()[:, None]
    peer = sm.OLS(np.log(rows["cost"] / rows["price_labor"]), np.hstack([design, design * large])).fit(
        cov_type=covariance
    )
    expected = peer.wald_test(np.eye(30)[15:], use_f=False, scalar=True)
    model = dp.banks.cost_function(panel, **MODEL | {"discrete": ()}, neighbors=K)
    row = model.translog_test(vcov=covariance).tidy().iloc[0]
    assert (row["statistic"], row["p_value"], row["df"]) == pytest.approx(
        (expected.statistic, expected.pvalue, 15), rel=1e-6
    )


def test_size_cap_gives_the_published_example():
    found = dp.banks.size_cap(measure=0.9754, cost=103.8, assets=1885, total_assets=7558, cap=1000)
    assert (found["steps"], found["cost_factor"]) == pytest.approx((6.9019, 0.5952), abs=2e-4)
    assert found["extra_cost"] == pytest.approx(79.1, abs=0.1)


def test_size_cap_of_a_result_splits_each_large_bank(model):
    paths = model.expansion_path(reps=None)
    table = paths.tidy().sort_values("size")
    (row,) = paths.size_cap(0.999 * table["size"].iloc[-1], largest=5).itertuples()
    elasticity = 1 + np.log(table["estimate"][-5:].mean()) / np.log(1.05 / 0.95)
    assert row.extra_cost == pytest.approx(table["cost"].iloc[-1] * (2 * 0.5**elasticity - 1))


@pytest.mark.filterwarnings("ignore:Cross-validation is at")
@pytest.mark.parametrize(
    ("elasticity", "returns"), [(0.6, "increasing"), (1.0, "constant"), (1.4, "decreasing")]
)
def test_known_returns_are_recovered(elasticity, returns):
    panel = dp.simulate.bank_panel(banks=1000, quarters=5, elasticity=elasticity)
    paths = dp.banks.cost_function(panel, **dp.banks.CALL_REPORT_MODEL).expansion_path(reps=199)
    assert paths.tidy()["estimate"].median() == pytest.approx((1.05 / 0.95) ** (elasticity - 1), abs=0.012)
    assert paths.counts()[returns].item() > 0.8 * len(paths.tidy())


def test_labels_units_chunks_and_tasks_change_nothing(panel, monkeypatch):
    def paths(source):
        return (
            dp.banks.cost_function(source, **MODEL, neighbors=K, offsets={"consumer_loans": 0})
            .expansion_path(reps=REPS)
            .tidy()
        )

    expected = paths(panel)
    other = panel.assign({name: panel[name] * 1e3 for name in ("cost", "securities", "price_labor")})
    monkeypatch.setattr(_rows, "PIECE_CELLS", 100)
    monkeypatch.setattr(_outside, "_MOST_ROWS_KEPT", 0)
    monkeypatch.setattr(_smoother, "_TASK_NEIGHBOURS", (1, 1))
    with dask.config.set(num_workers=3):
        found = paths(other.assign_coords(unit=[f"bank {i}" for i in panel["unit"].values]).chunk(unit=8))
    found = found.set_index("unit").loc[[f"bank {i}" for i in expected["unit"]]]
    np.testing.assert_allclose(found[INFERENCE], expected[INFERENCE], rtol=1e-7, atol=1e-10)


def test_tables_figures_and_the_result_interface(panel, model, tmp_path):
    times = ["2005Q3", "2006Q4"]
    rows = panel.isel(time=-1).to_dataframe().dropna()
    spread = model.describe(times).set_index(["time", "variable"]).loc[("2006-10-01", "cost")]
    np.testing.assert_allclose(spread, rows["cost"].quantile([0, 0.25, 0.5, 0.75, 1]))
    assert (
        model.cell_counts(times)["2006Q4"].tolist()
        == rows["holding_company"].value_counts().sort_index().tolist()
    )
    paths = model.expansion_path(times, reps=REPS)
    assert paths.counts().iloc[-1, 1:].sum() == len(rows)
    largest = paths.tidy().query("time.dt.year == 2006").nlargest(len(rows) - int(0.75 * len(rows)), "size")
    assert paths.quartiles().iloc[-1]["median"] == pytest.approx(largest["estimate"].median())

    results = [
        model,
        paths,
        model.ray_scale(times, reps=REPS),
        model.equity_test(neighbors=K, reps=REPS),
        model.translog_test(),
    ]
    for number, result in enumerate(results):
        copy = pickle.loads(pickle.dumps(result))
        assert copy.summary() == result.summary()
        assert "{" not in repr(result)
        copy.to_xarray().to_zarr(tmp_path / f"{number}.zarr", consolidated=False)
        stored = xr.open_zarr(tmp_path / f"{number}.zarr", consolidated=False)
        assert stored["statistic"].count() == result.tidy()["statistic"].count()
        result.plot().savefig(tmp_path / "figure.png", dpi=30)
    assert len(model.plot_sizes(times).axes[0].lines) == 2
    assert "short-run" in paths.summary()


def test_impossible_rows_are_left_out_and_counted(panel):
    spoilt = panel.copy(deep=True)
    spoilt["equity"][1, 0], spoilt["price_labor"][2, 0] = -1, 0
    about = dp.banks.cost_function(spoilt, **MODEL, neighbors=K, smoothing=0.7).to_xarray().attrs
    assert about["rows_left_out"] == {"price_labor is not positive": 1, "equity is negative": 1}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.expansion_path("1999Q1"), "run from 2005Q3 to 2006Q4"),
        (lambda model: model.expansion_path(reps=10), "at least 40"),
        (lambda model: model.expansion_path(pilot=0.5), "at least 1"),
        (lambda model: model.expansion_path(by="bank"), "'unit', 'row'"),
        (lambda model: model.ray_scale(theta=[0, 1]), "theta must be a positive finite number, not 0"),
        (lambda model: model.equity_test(equity="securities"), "fixed inputs"),
        (lambda model: model.surface(), "nothing was cross-validated"),
    ],
)
def test_bad_options(model, call, message):
    with pytest.raises(dp.PanelError, match=message):
        call(model)


def test_the_simulator_has_the_rows_and_the_truth_asked_for():
    panel = dp.simulate.bank_panel(
        banks=3000, quarters=10, rows=20_000, curvature=0.1, bank_effect=0, noise=0
    )
    rows = panel.to_dataframe().dropna()
    assert len(rows) == 20_000
    assert stats.skew(np.log(rows["assets"])) > 0.5
    assert set(pd.unique(rows[["statewide_branching", "limited_branching", "unit_banking"]].sum(axis=1))) == {
        0,
        1,
    }
    np.testing.assert_allclose(rows["true_equity_derivative"], -0.05 * rows["cost"] / rows["equity"])
    assert rows["true_expansion_path"].corr(np.log(rows["assets"])) > 0.9


def test_exactly_constant_returns_are_not_split_by_rounding_error(panel):
    exact = panel.assign(cost=panel["price_labor"] * panel["assets"])
    model = dp.banks.cost_function(exact, cost="cost", outputs="assets", prices="price_labor", neighbors=K)
    table = model.expansion_path(reps=REPS).tidy()
    assert set(table["returns"]) == {"constant"}
    assert table["p_value"].isna().all()
    with pytest.raises(dp.PanelError, match="quarterly period, such as '2006Q4'"):
        model.ray_scale("2006")


def test_expansion_paths_of_chosen_banks_are_those_of_all():
    panel = dp.simulate.bank_panel(banks=200, quarters=4)
    model = dp.banks.cost_function(panel, **dp.banks.CALL_REPORT_MODEL, components=2, neighbors=90)
    expected = model.expansion_path(reps=50).tidy()[::9].reset_index(drop=True)
    pd.testing.assert_frame_equal(
        model.expansion_path(units=expected["unit"], reps=50).tidy(), expected, rtol=1e-9
    )
    with pytest.raises(dp.PanelError, match="without a usable row then: -1"):
        model.expansion_path(units=[-1])
