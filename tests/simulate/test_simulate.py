import dask
import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from daskpanel.studies import _comparison
from daskpanel.studies._scale_tables import fund_lengths


def test_monte_carlo_replicates_depend_only_on_seed_and_number():
    def experiment(random):
        return [{"draw": random.random()}, {"draw": random.random()}]

    with dask.config.set(num_workers=1):
        short = dp.simulate.monte_carlo(experiment, reps=40)
    long = dp.simulate.monte_carlo(experiment, reps=130)
    pd.testing.assert_frame_equal(short, long[:80])
    assert long["draw"].is_unique
    assert long["replicate"].tolist() == np.repeat(range(130), 2).tolist()
    assert not dp.simulate.monte_carlo(experiment, reps=40, seed=1)["draw"].isin(long["draw"]).any()


@pytest.mark.parametrize("statistic", ["mean", "median", "standard_deviation", "root_mean_square"])
def test_monte_carlo_errors_match_the_spread_over_repeated_studies(statistic):
    studies = np.random.default_rng(0).normal(1, 2, (600, 400))
    values, errors = np.array([getattr(_comparison, statistic)(draws) for draws in studies]).T
    assert errors.mean() == pytest.approx(values.std(), rel=0.1)


def test_fund_panel_follows_its_law_of_motion():
    panel = dp.simulate.fund_panel(funds=2000, months=30, feedback=1.3, slope=0)
    innovation = dp.evaluate(panel, "log(tna) - 0.98 * lag(log(tna)) - 0.013 * ret").values[:, 1:]
    assert innovation.std(axis=1, ddof=1).mean() == pytest.approx(0.04, rel=0.02)
    assert innovation.mean() == pytest.approx(0.02 * 5.5, rel=0.02)


def test_the_papers_design_has_the_lengths_asked_for():
    lengths = fund_lengths()
    assert (min(lengths), round(np.mean(lengths))) == (24, 175)
    panel = dp.simulate.exogenous_size_panel(funds=3, months=[5, 9, 2])
    assert panel["ret"].count("time").values.tolist() == [5, 9, 2]


def test_table_4_is_replicated_within_monte_carlo_error():
    table = dp.simulate.replicate("scale-table4", reps=60)
    assert len(table) == 36
    assert table["z"].abs().max() < 3.5
    assert table.query("statistic == 'bias'")["ours"].iloc[1] == pytest.approx(0.0272, abs=0.001)


def test_the_joint_test_keeps_its_size_under_overlap_and_the_published_one_does_not():
    def experiment(random):
        panel = dp.simulate.fund_panel(funds=300, months=21, feedback=0, seed=random)
        fit = dp.one_step(
            panel, "ret", "lag(log(tna))", factors=["mktrf", "smb", "hml", "umd"], window=20, reps=400
        )
        return {
            method: fit.compare_windows(method=method)["p_value"][0] < 0.2
            for method in ("joint", "independent")
        }

    rejections = dp.simulate.monte_carlo(experiment, reps=300).mean()
    assert 0.13 < rejections["joint"] < 0.27
    assert rejections["independent"] < 0.03


@pytest.mark.parametrize(
    "name",
    ["scale-table2", "scale-table3", "scale-feedback", "scale-windows", "bank-translog", "cluster-size"],
)
def test_every_study_gives_a_whole_table(name):
    table = dp.simulate.replicate(name, reps=2)
    assert np.isfinite(table[["ours", "mc_error"]]).all(axis=None)
    assert table.iloc[:, 0].nunique() > 1


@pytest.mark.parametrize(("name", "reps"), [("quantiles-table3", 60), ("overlap-table2", 60)])
def test_a_short_replication_lies_near_the_published_table(name, reps):
    table = dp.simulate.replicate(name, reps=reps)
    compared = table[table["statistic"].str.contains("bias|mean|basic")]
    assert compared["z"].abs().max() < 4.5
    assert compared["z"].abs().median() < 1.5


@pytest.mark.parametrize(
    "name",
    [
        "quantiles-table2",
        "quantiles-table4",
        "quantiles-intervals",
        "overlap-table1",
        "overlap-coverage",
        "overlap-drift",
        "noisy-alphas",
        "luck",
    ],
)
def test_the_other_studies_run(name):
    assert np.isfinite(dp.simulate.replicate(name, reps=2)["ours"]).all()


def test_an_omitted_factor_has_the_stated_loadings_and_leaves_the_other_draws():
    options = {"funds": 4000, "months": 200, "slope": 0, "feedback": 0}
    plain = dp.simulate.fund_panel(**options)
    panel = dp.simulate.fund_panel(**options, omitted_factor=0.5, size_correlation=-0.6, persistence=0.7)
    factor, added = panel["omitted"].to_numpy(), (panel["ret"] - plain["ret"]).to_numpy()
    loadings = added[:, 0] / factor[0]
    np.testing.assert_allclose(added, np.outer(loadings, factor), atol=1e-9)
    assert loadings.std() == pytest.approx(0.5, abs=0.02)
    assert np.corrcoef(loadings, np.log(panel["tna"]).mean("time"))[0, 1] == pytest.approx(-0.6, abs=0.04)
    assert np.corrcoef(factor[1:], factor[:-1])[0, 1] == pytest.approx(0.7, abs=0.12)


@pytest.mark.parametrize("closures", ["mild", "strong"])
def test_about_a_quarter_of_funds_close_and_keep_their_earlier_rows(closures):
    plain, panel = dp.simulate.fund_panel(), dp.simulate.fund_panel(closures=closures)
    alive = panel["ret"].notnull().to_numpy()
    assert (alive[:, 1:] <= alive[:, :-1]).all()
    assert 0.17 < 1 - alive[:, -1].mean() < 0.3
    np.testing.assert_array_equal(panel["ret"].to_numpy()[alive], plain["ret"].to_numpy()[alive])
