import numpy as np
import pytest
from linearmodels import PanelOLS

import daskpanel as dp
from daskpanel.engine._random import uniforms
from tests.estimators import literal
from tests.samples import FACTORS, as_panel, fund_frame

pytestmark = pytest.mark.filterwarnings(
    "ignore:The slope of .* rests on few units", "ignore:Units share shocks"
)
X = ["size", "flow"]


@pytest.mark.parametrize(("x", "factors", "window"), [(["size"], [], 4), (X, ["f1"], 9), (X, FACTORS, 14)])
def test_each_window_equals_the_literal_two_steps(x, factors, window):
    frame = fund_frame()
    fit = dp.two_step(as_panel(frame), "y", x, factors=factors, window=window, step=2, reps=5).to_xarray(
        draws=True
    )
    weights = -np.log(uniforms(0, np.arange(45), range(5)))
    for last in fit["time"].values:
        rows = literal.sample(frame, x, factors, len(factors) + 2, last - window + 1, last)
        slopes, covariance, influence = literal.two_step(rows, x, factors)
        found = fit.sel(time=last)
        np.testing.assert_allclose(found["estimate"], slopes, rtol=1e-9)
        np.testing.assert_allclose(found["covariance"], covariance, rtol=1e-8)
        draws = slopes[:, None] + sum(np.outer(psi, weights[fund] - 1) for fund, psi in influence.items())
        np.testing.assert_allclose(found["draws"], draws, rtol=1e-8, atol=1e-12)


def test_balanced_covariance_is_stock_and_watsons_formula():
    n, t = 40, 8
    frame = fund_frame(units=n, periods=t, missing=0)
    peer = PanelOLS.from_formula("y ~ size + flow + EntityEffects", frame.set_index(["fund", "t"])).fit()
    x = (frame[X] - frame.groupby("fund")[X].transform("mean")).to_numpy().reshape(n, t, 2)
    u = peer.resids.to_numpy().reshape(n, t)
    white = np.einsum("ita,itb,it->ab", x, x, u**2) / (n * t - n - 2)
    bias = np.mean([x[i].T @ x[i] / t * (u[i] @ u[i] / (t - 1)) for i in range(n)], axis=0)
    bread = np.linalg.inv(np.einsum("ita,itb->ab", x, x) / (n * t))
    expected = bread @ ((t - 1) / (t - 2) * (white - bias / (t - 1))) @ bread / (n * t)
    fit = dp.two_step(as_panel(frame), "y", X).to_xarray()
    np.testing.assert_allclose(fit["estimate"], peer.params, rtol=1e-10)
    np.testing.assert_allclose(fit["covariance"], expected, rtol=1e-9)
