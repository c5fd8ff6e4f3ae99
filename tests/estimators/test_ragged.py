"""Estimators on panels with gaps inside lives, one-row units, empty blocks, and variables on different rows."""

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import daskpanel as dp
from tests.estimators import literal

pytestmark = pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
X, FACTORS, PERIODS = ["size", "flow"], ["f1"], 70


def ragged_frame(seed):
    random = np.random.default_rng(seed)
    unit, time = (grid.ravel() for grid in np.indices((90, PERIODS)))
    births, lengths = random.integers(0, PERIODS - 5, 90), random.exponential(25, 90).astype(int) + 1
    births[:2], lengths[:2], lengths[5:8] = 0, PERIODS, 1
    frame = pd.DataFrame({"fund": unit, "t": time, "f1": random.normal(size=PERIODS)[time]})
    for name in ("y", *X):
        silent = random.integers(0, PERIODS, 90)[unit], random.choice([0, 1, 5, 20], 90)[unit]
        missing = (random.random(len(unit)) < 0.03) | ((time >= silent[0]) & (time < silent[0] + silent[1]))
        frame[name] = np.where(missing & (unit > 1), np.nan, random.normal(size=len(unit)))
    frame.loc[frame["fund"].between(30, 55), ["y", *X]] = np.nan  # whole blocks without a row
    return frame[(time >= births[unit]) & (time < births[unit] + lengths[unit])]


@pytest.fixture(
    params=[(0, "1MB", False), (1, "6kB", False), (2, "6kB", True)], ids=["one", "many", "stored"]
)
def case(request, tmp_path):
    seed, size, stored = request.param
    frame = ragged_frame(seed)
    panel = dp.from_frame(frame.drop(columns="f1"), unit="fund", time="t")
    panel["f1"] = "time", frame.groupby("t")["f1"].first().to_numpy()
    with dask.config.set({"daskpanel.block-size": size, "daskpanel.chunk-size": "3kB"}):
        if stored:
            dp.save(panel, tmp_path / "panel.zarr")
        yield frame, dp.load(tmp_path / "panel.zarr") if stored else panel


def close(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), rtol=1e-8, atol=1e-10)


def test_terms_equal_those_on_the_rectangle(case):
    frame, panel = case
    y, size = (frame.pivot(index="t", columns="fund", values=name) for name in ("y", "size"))
    f1 = frame.groupby("t")["f1"].first()
    expected = {
        "lag(y, 3) * size": y.shift(3) * size,
        "lag(lag(y) + f1, 6)": y.shift(1).add(f1, axis=0).shift(6),
        "diff(diff(y, 7)) - lag(f1)": y.diff(7).diff().sub(f1.shift(), axis=0),
        "lag(rolling_mean(y * lag(size), 4), 2)": (y * size.shift()).rolling(4).mean().shift(2),
        "rolling_mean(lag(y, 5), 3)": y.shift(5).rolling(3).mean(),
        "lag(y, 500)": y * np.nan,
    }
    for term, values in expected.items():
        close(dp.evaluate(panel, term), values.T)


@pytest.mark.parametrize("name", ["one_step", "two_step", "recursive_iv"])
@pytest.mark.parametrize(("window", "step"), [(None, 1), (24, 9), (14, 19)])
def test_common_slopes(case, name, window, step):
    frame, panel = case
    fit = getattr(dp, name)(
        panel, "y", X, factors=FACTORS, window=window, step=step, min_periods=5, reps=None
    )
    for end, found in fit.to_xarray().groupby("time") if window else [(PERIODS, fit.to_xarray())]:
        rows = literal.sample(frame, X, FACTORS, 5, end - (window or 999) + 1, end)
        slopes = getattr(literal, name)(rows, X, FACTORS)
        close(found["estimate"].squeeze(), slopes[:2] if name == "one_step" else slopes[0])
        assert found["n_rows"].item() == len(rows)


@pytest.mark.parametrize(("window", "step", "lags"), [(None, 1, 0), (None, 1, 3), (12, 7, 2), (8, 11, 0)])
def test_unit_fits(case, window, step, lags):
    frame, panel = case
    fit = dp.unit_ols(panel, "y", X, window=window, step=step, vcov="newey-west", lags=lags, min_periods=5)
    table = fit.tidy() if window else fit.tidy().assign(time=PERIODS)
    found = table.set_index(["unit", "time"]).sort_index(kind="stable")
    units = dict(list(frame.dropna().groupby("fund")))
    for (unit, end), own in found.groupby(level=[0, 1]):
        rows = units.get(unit, frame[:0])
        rows = rows[rows["t"].between(end - (window or 999) + 1, end)]
        assert own["n_rows"].iloc[0] == len(rows)
        assert own["status"].iloc[0] == (
            "ok" if len(rows) >= 5 else "too few periods" if len(rows) else "no rows"
        )
        if len(rows) >= 5:
            x, apart = (
                sm.add_constant(rows[X].to_numpy()),
                np.abs(np.subtract.outer(*[rows["t"].to_numpy()] * 2)),
            )
            inverse = np.linalg.pinv(x)
            scores = inverse * (rows["y"].to_numpy() - x @ inverse @ rows["y"].to_numpy())
            variances = np.diag(scores @ np.maximum(1 - apart / (lags + 1), 0) @ scores.T)
            close(own["estimate"], inverse @ rows["y"])
            close(own["std_error"] ** 2, variances * len(rows) / (len(rows) - 3))
    pd.testing.assert_frame_equal(
        fit.tidy(empty=False), fit.tidy().query("n_rows > 0").reset_index(drop=True)
    )


def test_least_squares_with_unit_terms(case):
    frame, panel = case
    rows = literal.sample(frame, X, FACTORS, 2)
    fit = dp.ols(panel, "y", X, absorb="unit", factors=FACTORS)
    design = literal.dummy_design(rows, X, FACTORS)
    expected = sm.OLS(rows["y"].to_numpy(), design).fit()
    close(fit.tidy()[["estimate", "std_error"]].T, [expected.params[:2], expected.bse[:2]])
    close(fit.residuals().to_series().dropna(), expected.resid)


def test_cross_sections(case):
    frame, panel = case
    found = dp.fama_macbeth(panel, "y", X).by_period()
    for period, rows in frame.dropna().groupby("t"):
        if len(rows) > 3:
            close(found.loc[period], sm.OLS(rows["y"], sm.add_constant(rows[X])).fit().params)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda panel: dp.ivx(panel, "y", "size", factors="f1"),
        lambda panel: dp.overlap_ols(
            panel.assign(old=np.sin(panel["f1"] * 9)), "y", "f1", auxiliary="old", reps=None
        ),
        lambda panel: dp.overlap_ols(
            panel.assign(old=np.sin(panel["f1"] * 9)), "y", "f1", auxiliary="old", reps=30
        ),
    ],
)
def test_a_units_fit_is_as_if_it_were_alone(case, estimate):
    _, panel = case
    together = estimate(panel).to_xarray()
    fitted = np.flatnonzero(together["n_rows"] > 8)
    for unit in fitted[:: len(fitted) // 4]:
        alone = estimate(panel.compute().isel(unit=[unit])).to_xarray()
        for name in ("estimate", "std_error"):
            close(together[name][unit], alone[name][0])


@pytest.mark.parametrize("block", [None, 3])
def test_resampled_quantiles_equal_a_refit_of_each_unit(case, block):
    def least_squares(y, x):
        design = np.column_stack([np.ones(len(y)), x])
        return np.linalg.lstsq(design, y)[0] * (1 if np.linalg.matrix_rank(design) == 2 else np.nan)

    options = {"tau": [0.2, 0.7], "reps": 5, "block": block, "min_periods": 12}
    fits = [
        dp.coef_quantiles(case[1], "y", "size", first_step=each, **options) for each in ("ols", least_squares)
    ]
    close(*(fit.draws() for fit in fits))


def test_empty_text_is_no_cluster():
    panel = dp.simulate.clustered_panel(funds=6, months=5)
    panel["family"] = "unit", np.array(["a", "b", "", "a", "b", "c"], object)
    with pytest.raises(dp.PanelError, match="'family' is missing in 5 rows"):
        dp.ols(panel, "ret", "market", cluster="family")
