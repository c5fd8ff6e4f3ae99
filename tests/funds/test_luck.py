import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter
from statsmodels.stats.multitest import multipletests

import daskpanel as dp
from daskpanel.cli._main import main
from daskpanel.engine._random import row_picks, wild_weights
from daskpanel.estimators.quantiles._first_steps import Resampling
from daskpanel.studies._alpha_checks import Funds
from tests.samples import FACTORS, as_panel, fund_frame

TAU, REPS, SEED = [0.1, 0.25, 0.5, 0.9], 37, 3
FRAME = fund_frame(units=30, periods=40).assign(y=lambda rows: rows["y"] + 0.2 * rows["size"])


def luck(panel, **options):
    return dp.funds.luck_test(panel, "y", FACTORS, **{"tau": TAU, "reps": REPS, "seed": SEED} | options)


def t_ratio(y, x):
    design = np.column_stack([np.ones(len(y)), x])
    if len(y) < 8 or len(np.unique(design, axis=0)) <= design.shape[1]:
        return np.nan
    fit, squares, *_ = np.linalg.lstsq(design, y)
    return fit[0] / np.sqrt(squares[0] / (len(y) - len(fit)) * np.linalg.inv(design.T @ design)[0, 0])


def literal_ratios(method, block):
    """Actual ratios by fund, and lucky ones by (replicate, fund)."""
    actual, lucky, span = [], [], range(40)
    signs = wild_weights("rademacher", SEED, np.array(span) // (block or 1), range(REPS))
    periods = Resampling(SEED, block, span).period_picks(range(REPS))
    for key, (_, rows) in enumerate(FRAME.groupby("fund")):
        y, x, own = rows["y"].to_numpy(), rows[FACTORS].to_numpy(), rows["t"].tolist()
        if len(y) < 8:
            continue
        fit, restricted = sm.OLS(y, sm.add_constant(x)).fit(), sm.OLS(y, x).fit()
        actual.append(fit.tvalues[0])
        lucky.append([])
        for b in range(REPS):
            if method == "wild":
                drawn = restricted.fittedvalues + signs[own, b] * restricted.resid, x
            elif method == "kosowski":
                drawn = x @ fit.params[1:] + fit.resid[row_picks(SEED, key, len(y), np.array([b]))[0]], x
            else:
                picks = [own.index(t) for t in periods[b] if t in own]
                drawn = y[picks] - fit.params[0], x[picks]
            lucky[-1].append(t_ratio(*drawn))
    return np.array(actual), np.array(lucky).T


@pytest.mark.parametrize(
    ("method", "block"),
    [("wild", None), ("wild", 2), ("fama-french", None), ("fama-french", 2), ("kosowski", None)],
)
def test_each_method_equals_literal_refits(method, block):
    actual, lucky = literal_ratios(method, block)
    fit = luck(as_panel(FRAME), method=method, block=block)
    draws = np.nanquantile(lucky, TAU, axis=1, method="averaged_inverted_cdf")
    np.testing.assert_allclose(fit.draws(), draws, atol=1e-9)
    table, estimate = fit.tidy(), np.quantile(actual, TAU, method="averaged_inverted_cdf")
    np.testing.assert_allclose(table[["estimate", "expected"]].T, [estimate, draws.mean(axis=1)], atol=1e-9)
    below, above = (
        (1 + side.sum(axis=0)) / (1 + REPS) for side in (estimate >= draws.T, estimate <= draws.T)
    )
    np.testing.assert_allclose(table["p_value"], [*below[:2], min(2 * below[2], 2 * above[2], 1), above[3]])
    funds = fit.false_discoveries().query("status == 'ok'")
    np.testing.assert_allclose(funds["statistic"], actual)
    beyond = (np.abs(lucky) >= np.abs(actual) - 1e-9).sum(axis=0)
    np.testing.assert_allclose(funds["p_value"], (1 + beyond) / (1 + np.isfinite(lucky).sum(axis=0)))


def test_skill_is_found_and_rates_are_benjamini_and_hochbergs():
    panel = Funds(400, (600, 600), skilled=0.2).panel(np.random.default_rng(0))
    fit = dp.funds.luck_test(panel, "ret", "f1", tau=[0.1, 0.9], reps=999)
    assert (fit.tidy()["p_value"] < 0.01).tolist() == [False, True]
    shares, funds = fit.shares(), fit.false_discoveries()
    assert shares.tolist() == pytest.approx([0, 0.8, 0.2], abs=0.1)
    assert shares.sum() == pytest.approx(1)
    better = funds[funds["statistic"] > 0]
    peer = multipletests(better["p_value"], method="fdr_bh")[1] * shares["zero_alpha"] * 200 / len(better)
    np.testing.assert_allclose(better["false_discovery_rate"], peer)
    np.testing.assert_array_equal(fit.plot().axes[0].lines[1].get_ydata(), fit.tidy()["estimate"])


@pytest.mark.parametrize("method", ["wild", "fama-french", "kosowski"])
def test_order_labels_scale_and_blocks_change_nothing(method, tmp_path):
    expected = luck(as_panel(FRAME), method=method).draws()
    changed = FRAME.assign(fund="f" + FRAME["fund"].astype(str), y=1e-6 * FRAME["y"], f1=1e5 * FRAME["f1"])
    with dask.config.set({"daskpanel.chunk-size": "1kB", "daskpanel.block-size": "2kB"}):
        dp.save(as_panel(changed.sample(frac=1, random_state=0)), tmp_path / "p.zarr")
        np.testing.assert_allclose(
            luck(dp.load(tmp_path / "p.zarr"), method=method).draws(), expected, atol=1e-9
        )


def test_funds_without_a_t_ratio_are_named():
    frame = FRAME.assign(y=FRAME["y"].mask(FRAME["fund"] == 1, 2 * FRAME["f1"]))
    frame = frame[(frame["fund"] != 2) | (frame.groupby("fund").cumcount() < 5)]
    funds = luck(as_panel(frame)).false_discoveries().loc[1:2]
    assert funds["status"].tolist() == ["the fit is exact", "too few periods"]
    assert funds[["p_value", "false_discovery_rate"]].isna().all(axis=None)
    with pytest.raises(dp.PanelError, match="fewer than two funds"):
        luck(as_panel(frame[frame["fund"] < 3]))
    with pytest.raises(dp.PanelError, match="takes no block"):
        luck(as_panel(frame), method="kosowski", block=2)


def test_smoothed_returns_ask_for_blocks():
    noise = lfilter([1], [1, -0.3], np.random.default_rng(0).normal(size=(50, 120)))
    panel = as_panel(fund_frame(units=50, periods=120, missing=0).assign(y=noise.ravel()))
    with pytest.warns(dp.PanelWarning, match=r"autocorrelated \(0\.(2[789]|3).*block="):
        luck(panel)
    assert "blocks of 8" in str(luck(panel, block=8))
    with pytest.warns(dp.PanelWarning, match="fewer than 10 blocks"):
        luck(panel, block=30)


def test_skewed_residuals_ask_for_redrawn_periods():
    panel = Funds(600, skewed=True).panel(np.random.default_rng(0))
    with pytest.warns(dp.PanelWarning, match="skewed to the left.*finds skill too often.*fama-french"):
        dp.funds.luck_test(panel, "ret", "f1", reps=99)
    assert "skewed" not in str(dp.funds.luck_test(panel, "ret", "f1", reps=99, method="fama-french"))


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dp.save(as_panel(FRAME), "p.zarr")
    flags = "--factors f1,f2 --tau 0.1,0.25,0.5,0.9 --reps 37 --seed 3 --method fama-french"
    assert main(f"luck-test p.zarr --y y {flags} --out t.csv --false-discoveries f.csv".split()) == 0
    fit = luck(as_panel(FRAME), method="fama-french")
    pd.testing.assert_frame_equal(pd.read_csv("t.csv"), fit.tidy())
    np.testing.assert_allclose(pd.read_csv("f.csv")["p_value"], fit.false_discoveries()["p_value"])
