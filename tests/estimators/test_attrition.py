"""`recursive_iv(attrition=...)`, and the warning that points to it."""

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import daskpanel as dp
from daskpanel.studies._fund_designs import logit, market_panel
from tests.estimators import literal
from tests.samples import FACTORS, as_panel, assert_same_inference, fund_frame

MODEL = {"y": "ret", "x": "lag(log(tna))", "factors": ["mktrf", "smb", "hml", "umd"], "reps": None}
quiet = pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")


def closing_frame():
    """Gaps are one period long, so a last row in the last period but one is no closure."""
    frame, random = fund_frame(60, 20, missing=0), np.random.default_rng(2)
    closes = (random.random(len(frame)) < 0.06) & (frame["y"] < frame["y"].median())
    closed = closes.groupby(frame["fund"]).cumsum() - closes > 0
    gap = (frame["t"] % 2 == 1) & (random.random(len(frame)) < 0.15)
    return frame[~closed & ~gap & (frame["t"] >= frame["fund"] % 4)].reset_index(drop=True)


def trailing_returns(frame):
    excess = (frame["y"] - frame.groupby("t")["y"].transform("mean")).to_numpy()
    factors, found = frame[FACTORS].to_numpy(), []
    for own in frame.groupby("fund").indices.values():
        for stop in range(1, len(own) + 1):
            f, r = factors[own[:stop]], excess[own[:stop]]
            abnormal = r - f @ np.linalg.solve(f.T @ f + 4 * factors.T @ factors / len(frame), f.T @ r)
            found.append([abnormal[-span:].sum() for span in (1, 3, 6, 12, 24)])
    return np.array(found)


@quiet
@pytest.mark.parametrize(("attrition", "window"), [(True, None), (["y", "lag(flow)"], 14)])
def test_equals_the_literal_weights_and_a_peers_logit(attrition, window):
    frame, x = closing_frame(), ["size", "flow"]
    if attrition is True:
        columns = np.column_stack([frame[x], trailing_returns(frame)])
    else:
        lagged = frame.groupby("fund")["flow"].shift().where(frame.groupby("fund")["t"].diff() == 1)
        columns = np.column_stack([frame["y"], lagged.fillna(lagged.mean()), lagged.isna()])
    at_risk = (frame["t"] < 18).to_numpy()
    closed = (frame["t"] == frame.groupby("fund")["t"].transform("max"))[at_risk].to_numpy()
    for name, design in (
        ("usual", sm.add_constant(frame[x].to_numpy())),
        ("chance", sm.add_constant(columns)),
    ):
        peer = sm.Logit(closed + 1e-6 * (closed.mean() - closed), design[at_risk]).fit(disp=0)
        frame[name] = 1 - peer.predict(design)

    options = {"factors": FACTORS, "min_periods": 6, "window": window, "step": 6 if window else 1}
    fit = dp.recursive_iv(as_panel(frame), "y", x, attrition=attrition, **options)
    record, heaviest = fit.to_xarray().attrs["attrition"], []
    assert (record["closures"], record["rows"]) == (closed.sum(), len(closed))
    model = pd.DataFrame(record["terms"])
    np.testing.assert_allclose(model[["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-5)
    for last in (13, 19) if window else (19,):
        rows = literal.sample(frame, x, FACTORS, 6, last + 1 - (window or 20), last)
        table, largest = literal.survival_rows(rows, x, FACTORS, 6)
        slopes, by_row = literal.instrumented(table, x)
        found = fit.to_xarray().sel(time=last) if window else fit.to_xarray()
        np.testing.assert_allclose(found["estimate"], slopes, rtol=1e-7)
        by_unit = by_row.groupby("fund").sum()
        np.testing.assert_allclose(found["covariance"], by_unit.T @ by_unit, rtol=1e-7)
        heaviest.append(pd.Series(largest))
    expected, shown = (
        pd.concat(heaviest, axis=1).max(axis=1).nlargest(5),
        pd.DataFrame(record["largest_weights"]),
    )
    assert shown["unit"].tolist() == expected.index.astype(str).tolist()
    np.testing.assert_allclose(shown["weight"], expected, rtol=1e-7)
    assert all(
        part in fit.summary() for part in ("Closure model", "Largest survival weights", "rows at risk")
    )


def test_removes_the_bias_of_closures_and_their_warning():
    panel = market_panel(np.random.default_rng(0), logit(6, 0.3, 0.7), funds=10_000, months=37)
    model = MODEL | {"factors": "mktrf"}
    with pytest.warns(dp.PanelWarning, match="Closures follow bad returns.*attrition=True"):
        plain = dp.recursive_iv(panel, **model).tidy().iloc[0]
    weighted = dp.recursive_iv(panel, **model, attrition=True).tidy().iloc[0]
    assert abs(weighted["statistic"]) < 2 < 3 < -plain["statistic"]


@pytest.mark.parametrize("estimator", [dp.one_step, dp.two_step])
def test_only_closures_after_bad_returns_are_warned_of(estimator):
    with pytest.warns(dp.PanelWarning, match="Closures follow bad returns"):
        estimator(dp.simulate.fund_panel(funds=600, closures="strong"), **MODEL, window=36)
    fit = estimator(dp.simulate.fund_panel(funds=600, closures=(5, 0, 0)), **MODEL)
    assert fit.to_xarray().attrs["evidence"]["closures"]["count"] > 100


@quiet
def test_the_evidence_on_closures_equals_the_literal_one():
    frame = closing_frame()
    average = frame.groupby("t")[["y", *FACTORS]].mean()

    def final(rows):
        loadings = np.linalg.lstsq(literal.own_design(rows, FACTORS), rows["y"], rcond=None)[0][1:]
        return (rows["y"] - rows[FACTORS] @ loadings)[-6:].mean()

    closing = [own for _, own in frame.groupby("fund") if own["t"].max() < 18 and len(own) >= 6]
    last = np.array([own["t"].max() for own in closing])
    gaps = np.array([final(own) - final(average.loc[:t]) for own, t in zip(closing, last, strict=True)])
    centred, weights = gaps - gaps.mean(), (1 - np.abs(last[:, None] - last) / 6).clip(0)
    statistic = gaps.sum() / np.sqrt(max(centred @ centred, centred @ weights @ centred))
    found = (
        dp.one_step(as_panel(frame), "y", "size", factors=FACTORS).to_xarray().attrs["evidence"]["closures"]
    )
    assert (found["gap"], found["statistic"]) == pytest.approx((gaps.mean(), statistic), rel=1e-3)


def test_gaps_and_the_end_of_the_sample_are_no_closures():
    panel = dp.simulate.fund_panel(funds=400, months=48)
    panel["ret"] = panel["ret"].where(np.random.default_rng(0).random((400, 48)) > 0.03)
    model = MODEL | {"where": "time < '2018-09' or unit < 4"}
    with pytest.warns(dp.PanelWarning, match="closures? to learn from"):
        fit = dp.recursive_iv(panel, **model, attrition=True)
    assert_same_inference(fit, dp.recursive_iv(panel, **model))
    assert "to learn from" in fit.summary()


@quiet
def test_a_term_that_separates_the_closures_or_never_varies_does_no_harm():
    panel = dp.simulate.fund_panel(funds=300, months=40, closures=(4.5, 0.2, 0.5))
    panel["last"] = panel["ret"].shift(time=-1).isnull() * 1.0
    fit = dp.recursive_iv(panel, **MODEL, attrition=["last", "tna * 0", "ret"])
    assert fit.tidy()["status"][0] == "ok"
    assert [each["term"] for each in fit.to_xarray().attrs["attrition"]["terms"]] == [
        "intercept",
        "last",
        "ret",
    ]


@pytest.mark.parametrize(
    ("attrition", "message"), [([], "at least one"), ("lag(ret, 99)", "every usable row")]
)
def test_bad_closure_models_are_refused(attrition, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.recursive_iv(dp.simulate.fund_panel(funds=30), **MODEL, attrition=attrition)


@quiet
def test_blocks_passes_a_store_and_a_cluster_change_nothing(tmp_path, request):
    panel = dp.simulate.fund_panel(
        funds=240, months=40, unbalanced=True, closures=(4.5, 0.3, 0.5), omitted_factor=1, families=20
    )
    model = MODEL | {"window": 24, "step": 4, "reps": 70, "cluster": ["family", "time"], "lags": 1}

    def fits(source):
        return dp.recursive_iv(source, **model, attrition=True), dp.one_step(source, **model)

    def check(others):
        for left, right in zip(expected, others, strict=True):
            assert_same_inference(left, right, rtol=1e-9)
            draws = [each.to_xarray(draws=True)["draws"] for each in (left, right)]
            np.testing.assert_allclose(*draws, rtol=1e-7, atol=1e-9)
            assert left.summary().split("Note:")[1:] == right.summary().split("Note:")[1:]

    expected = fits(panel)
    dp.save(panel, tmp_path / "funds.zarr")
    with dask.config.set({"daskpanel.block-size": "24KiB"}):
        check(fits(dp.load(tmp_path / "funds.zarr")))
    request.getfixturevalue("client")
    check(fits(dp.load(tmp_path / "funds.zarr")))
