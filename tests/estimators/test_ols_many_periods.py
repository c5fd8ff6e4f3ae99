"""With many periods, `ols` takes its period effects from the general engine. The dense solve is the check."""

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import daskpanel as dp
from daskpanel.estimators.ols import _solve
from tests.estimators.feols.rows import ragged


@pytest.fixture(scope="module")
def panel():
    """Two unconnected parts with empty periods between them, and a run of units without usable rows."""
    parts = [ragged(seed, funds=40) for seed in range(3)]
    parts[1]["y"] = np.nan
    frame = pd.concat(
        each.assign(fund=each.fund + 100 * i, month=each.month + 20 * i) for i, each in enumerate(parts)
    )
    return dp.from_frame(frame, unit="fund", time="month")


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("factors", [(), "market"])
@pytest.mark.parametrize("absorb", ["time", ["unit", "time"]])
def test_equals_the_dense_solve(panel, absorb, factors, weights, monkeypatch):
    def fits():
        model = {"absorb": absorb, "factors": factors, "weights": weights}
        return [dp.ols(panel, "y", ["x", "v", "market**2"], cluster=by, **model) for by in (None, "unit")]

    expected = fits()
    monkeypatch.setattr(_solve, "_FEW_PERIODS", 0)
    monkeypatch.setattr(_solve.PeriodSystem, "of", None)
    with dask.config.set({"daskpanel.block-size": "12kB"}):
        found = fits()
    for fit, other in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(fit.tidy(), other.tidy(), rtol=1e-11)
        assert fit.summary().split("R-squared")[0] == other.summary().split("R-squared")[0]
    residuals = found[1].residuals().to_numpy()
    monkeypatch.undo()
    assert_allclose(residuals, expected[1].residuals(), atol=1e-8)
    draws = [each[1].bootstrap(terms="x", reps=99).tidy() for each in (found, expected)]
    pd.testing.assert_frame_equal(*draws)


def test_only_what_needs_the_dense_factor_has_a_limit():
    random, (unit, time) = np.random.default_rng(0), np.divmod(np.arange(60_000), 20_000)
    frame = pd.DataFrame(
        {"u": unit, "t": time, "x": random.normal(size=60_000), "y": random.normal(size=60_000)}
    )
    panel, within = dp.from_frame(frame, unit="u", time="t"), frame - frame.groupby("t").transform("mean")
    fit = dp.ols(panel, "y", "x", absorb="time", cluster="time")
    assert fit.coef()["x"] == pytest.approx(within.x @ within.y / (within.x @ within.x), rel=1e-10)
    for call in (fit.bootstrap, lambda: dp.ols(panel, "y", "x", absorb="time", vcov="HC3")):
        with pytest.raises(dp.PanelError, match="at most 15,000 period effects"):
            call()
