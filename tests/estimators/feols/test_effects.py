"""The effects engine, against least squares on explicit dummies."""

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import daskpanel as dp
from daskpanel.estimators.effects import _bordered, _gradients, _system
from tests.estimators.feols.rows import chain, dummies, explicit, ragged, without_singletons

# Each effect's columns, its slopes, and whether it has a constant.
EFFECTS = {
    "fund": [("fund", [], True)],
    "fund + month": [("fund", [], True), ("month", [], True)],
    "fund + style": [("fund", [], True), ("style", [], True)],
    "fund + style^month": [("fund", [], True), (["style", "month"], [], True)],
    "fund + style^month + family^month": [
        ("fund", [], True),
        (["style", "month"], [], True),
        (["family", "month"], [], True),
    ],
    "desk + city + style + month": [(name, [], True) for name in ("desk", "city", "style", "month")],
    "fund[market]": [("fund", ["market"], True)],
    "fund[market, month] + month": [("fund", ["market", "month"], True), ("month", [], True)],
    "fund[z1] + month[z2, z3]": [("fund", ["z1"], True), ("month", ["z2", "z3"], True)],
    "fund + style[[market]]": [("fund", [], True), ("style", ["market"], False)],
    "month + family[market]": [("month", [], True), ("family", ["market"], True)],
}


def freedom(fit):
    return fit.to_xarray().attrs["freedom"]


@pytest.mark.parametrize(("weights", "block"), [(None, "8kB"), ("w", "12kB")])
@pytest.mark.parametrize("effects", EFFECTS)
def test_equals_explicit_dummies(effects, weights, block):
    frame, listed = ragged(), EFFECTS[effects]
    with dask.config.set({"daskpanel.block-size": block, "scheduler": "synchronous"}):
        fit = dp.feols(f"y ~ x + v | {effects}", frame, weights=weights)
    used = without_singletons(frame.dropna(), [by for by, _, constant in listed if constant])
    blocks = [
        dummies(used, by, each) for by, slopes, constant in listed for each in [None] * constant + slopes
    ]
    slopes, errors, left, fitted = explicit(used, ["x", "v"], blocks, weights)
    assert (fit.nobs, freedom(fit)) == (len(used), left)
    assert_allclose(fit.coef(), slopes, rtol=1e-9)
    assert_allclose(fit.se(), errors, rtol=1e-9)
    assert_allclose(fit.predict(used), fitted, atol=1e-6)


def test_groups_too_large_for_a_piece_are_solved_for():
    frame = ragged().dropna()
    with dask.config.set({"daskpanel.block-size": "1kB", "scheduler": "synchronous"}):
        fit = dp.feols("y ~ x | style + I(month**0)", frame)
    slopes, errors, left, _ = explicit(frame, ["x"], [dummies(frame, "style")])
    assert_allclose([fit.coef()["x"], fit.se()["x"], freedom(fit)], [slopes[0], errors[0], left], rtol=1e-10)


def test_disconnected_groups_each_cost_one_parameter_less():
    parts = [ragged(seed).dropna() for seed in range(3)]
    frame = pd.concat(
        part.assign(fund=part.fund + 100 * i, month=part.month + 100 * i) for i, part in enumerate(parts)
    )
    fit, used = dp.feols("y ~ x | fund + month", frame), without_singletons(frame, ["fund", "month"])
    assert freedom(fit) == len(used) - 1 - (used.fund.nunique() + used.month.nunique() - 3)
    assert freedom(fit) == explicit(used, ["x"], [dummies(used, "fund"), dummies(used, "month")])[2]
    assert (fit.fixef()["month"].groupby(lambda month: month // 100).first() == 0).all()


@pytest.mark.parametrize("route", ["factor", "diagonal", "rows"])
def test_a_chain_with_few_movers(route, monkeypatch):
    if route == "diagonal":
        monkeypatch.setattr(_gradients, "_MOST_FACTOR_WORK", 0)
    if route == "rows":
        monkeypatch.setattr(_system, "_MOST_ENTRIES", 0)
    frame = chain(400, 2)
    fit = dp.feols("y ~ x | worker + firm", frame)
    within = pd.DataFrame(np.column_stack([frame.x, frame.y, dummies(frame, "firm")]))
    within -= within.groupby(frame.worker).transform("mean")
    slopes, _, _, fitted = explicit(
        within.rename(columns={0: "x", 1: "y"}), ["x"], [within.to_numpy()[:, 2:]]
    )
    assert_allclose(fit.coef(), slopes, rtol=1e-10)
    assert_allclose(frame.y - fit.predict(frame), within[1] - fitted, atol=1e-6)
    assert freedom(fit) == len(frame) - 1 - (800 + 400 - 1)


def test_a_long_chain_absorbs_what_is_constant_in_firms():
    frame = chain(20_000).assign(size=lambda rows: np.sqrt(rows.firm) + np.cos(rows.worker))
    table = dp.feols("y ~ x + size | worker + firm", frame).tidy()
    assert table["status"].tolist() == ["ok", "not identified: absorbed"]


def test_a_long_chain_of_short_stretches_equals_the_same_rows_in_any_order():
    random, (loan, age) = np.random.default_rng(0), np.divmod(np.arange(40_000), 4)
    frame = pd.DataFrame({"loan": loan, "day": 3 * (loan // 2) + age, "x": random.normal(size=len(loan))})
    frame["y"] = frame.x + np.sqrt(frame.day) + random.normal(size=len(loan))
    fits = [dp.feols("y ~ x | loan + day", rows, cluster="loan") for rows in (frame, frame[::-1])]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy(), rtol=1e-9)


def test_three_effects_whose_blocks_precondition_the_solve(monkeypatch):
    frame, formula = ragged(2, funds=100, months=40), "y ~ x | fund + style^month + family^month"
    expected, use, wholes = dp.feols(formula, frame), _gradients.Solver._use, []
    monkeypatch.setattr(_system, "_SMALL", 0)
    monkeypatch.setattr(_gradients, "_QUICK", 0)
    monkeypatch.setattr(_gradients.Solver, "_use", lambda *given: wholes.append(given[2]) or use(*given))
    pd.testing.assert_frame_equal(dp.feols(formula, frame).tidy(), expected.tidy(), rtol=1e-9)
    assert wholes == [False]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "effects", ["fund + style^month + family^month", "family^month + fund + style + style^month"]
)
@pytest.mark.parametrize("rows_at_once", [1, 384])
def test_periods_eliminated_one_at_a_time_give_the_same_fit(monkeypatch, effects, weights, rows_at_once):
    monkeypatch.setattr(_bordered, "_ROWS_AT_ONCE", rows_at_once)
    frame, formula = ragged(2, funds=100, months=40), f"y ~ x | {effects}"
    frame["w"] = np.random.default_rng(0).uniform(0.5, 2, len(frame))
    expected, inverse, errors = dp.feols(formula, frame, weights=weights), _bordered.Bordered.inverse, []

    def checked(shape, matrix):
        found, x = inverse(shape, matrix), np.random.default_rng(0).normal(size=(matrix.shape[0], 4))
        errors.append(np.abs(matrix @ found((matrix @ x)[None])[0] - matrix @ x).max())
        return found

    monkeypatch.setattr(_bordered, "_LARGEST_BORDER", 110)
    monkeypatch.setattr(_bordered.Bordered, "inverse", checked)
    monkeypatch.setattr(_gradients, "_QUICK", 0)
    with dask.config.set({"daskpanel.block-size": "12kB", "scheduler": "synchronous"}):
        fit = dp.feols(formula, frame, weights=weights)
    groups = ["fund", ["style", "month"], ["family", "month"]]
    used = without_singletons(frame.dropna(subset=["x", "y"]), groups)
    slopes, spreads, left, _ = explicit(used, ["x"], [dummies(used, by) for by in groups], weights)
    assert_allclose([fit.coef()["x"], fit.se()["x"], freedom(fit)], [slopes[0], spreads[0], left], rtol=1e-9)
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy(), rtol=1e-9)
    assert_allclose(fit.predict(frame), expected.predict(frame), atol=1e-7)
    assert_allclose(errors, [0], atol=1e-10)
    assert len(errors) == 1


def test_equations_too_large_to_factor_leave_the_blocks_factor_in_use(monkeypatch):
    matrix, x = sparse.csr_array([[2.0, 1.0], [1.0, 2.0]]), np.array([[1.0, 0.0]])
    solver = _gradients.Solver(None, 0, matrix.diagonal(), np.ones(2, bool), {})
    assert solver._use(matrix, False, None)
    monkeypatch.setattr(_gradients, "_MOST_FACTOR_WORK", 0)
    assert not solver._use(matrix, True, None)
    assert_allclose(solver.unexplained(x), [2 / 3], rtol=1e-3)  # the diagonal would give 1/2


def test_a_solve_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(_gradients, "MOST_ITERATIONS", 10)
    with pytest.raises(dp.PanelError, match="effects worker, firm could not be removed.*did not converge"):
        dp.feols("y ~ x | worker + firm", chain(200))


def test_singletons_go_until_none_is_left():
    tail = pd.DataFrame(
        {"fund": 1000 + np.arange(1, 401) // 2, "month": 1000 + np.arange(400) // 2, "x": 1.0, "y": 2.0}
    )
    frame = ragged()
    with dask.config.set({"daskpanel.block-size": "8kB"}):
        longer = dp.feols("y ~ x | fund + month", pd.concat([tail.sample(frac=1, random_state=0), frame]))
    fit = dp.feols("y ~ x | fund + month", frame)
    assert longer.nobs == fit.nobs
    assert_allclose(longer.se(), fit.se(), rtol=1e-10)
    assert f"{len(frame) + 400 - fit.nobs}: it is alone" in " ".join(longer.summary().split())


@pytest.mark.parametrize("effects", ["", "| fund", "| fund + style^desk"])
def test_a_cubic_in_calendar_years_is_kept(effects):
    frame = ragged().assign(x=lambda rows: rows.x + (rows.month - 12) ** 3 / 500)
    frame["y"] += (frame.month - 12) ** 3 / 300
    near, far = (
        dp.feols(
            f"y ~ x + t + I(t^2) + I(t**3) {effects}", frame.assign(t=frame.month + origin), cluster="fund"
        )
        for origin in (0, 2000)
    )
    assert (far.tidy()["status"] == "ok").all()
    assert_allclose(far.coef()[["x", "I(t**3)"]], near.coef()[["x", "I(t**3)"]], rtol=1e-6)
    assert_allclose(far.se()["x"], near.se()["x"], rtol=1e-5)


@pytest.mark.parametrize("as_panel", [False, True])
def test_rounding_of_single_precision_is_not_variation(as_panel):
    frame = ragged().assign(age=lambda rows: (rows.month / 12 + rows.fund / 7).astype(np.float32))
    frame["z1"] = frame.z1.astype(np.float32)
    data = dp.from_frame(frame, unit="fund", time="month") if as_panel else frame
    table = dp.feols("y ~ z1 + age | fund + month", data, unit="fund", time="month").tidy()
    assert table["status"].tolist() == ["ok", "not identified: absorbed"]


def test_collinear_regressors_have_no_estimate_and_change_no_other():
    frame = ragged().assign(both=lambda rows: 1e6 * (rows.z1 - rows.z2 + rows.market), flat=3.3)
    fit = dp.feols("y ~ x + z1 + z2 + both + flat | fund + month", frame)
    assert fit.tidy()["status"].tolist() == [
        "ok",
        *["not identified: collinear"] * 3,
        "not identified: absorbed",
    ]
    assert_allclose(fit.se()["x"], dp.feols("y ~ x + z1 + z2 | fund + month", frame).se()["x"], rtol=1e-9)
    pooled = dp.feols("y ~ x + flat", frame).tidy()
    assert pooled["status"].tolist() == ["not identified: collinear", "ok", "not identified: absorbed"]


def test_an_exact_fit_has_no_errors():
    frame = ragged().assign(y=lambda rows: 2 * rows.x + rows.market)
    table = dp.feols("y ~ x | fund + month", frame).tidy()
    assert table["estimate"][0] == pytest.approx(2)
    assert table["status"][0].startswith("no standard error")
