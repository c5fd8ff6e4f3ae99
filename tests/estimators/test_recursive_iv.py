import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS

import daskpanel as dp
from daskpanel.engine._random import uniforms
from tests.estimators import literal
from tests.samples import FACTORS, as_panel, fund_frame

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak", "ignore:Units share shocks")
X = ["size", "flow"]


@pytest.mark.parametrize(
    ("x", "factors"), [(["size"], []), (["size"], FACTORS), (X, ["f1"]), (X, ["f1", "crisis"])]
)
def test_each_window_equals_the_literal_recursion(x, factors):
    # `crisis` is constant over most funds' later rows, so the rank of their design grows late.
    frame = fund_frame().assign(crisis=lambda frame: frame["t"].isin([5, 6, 17]) * 1.0)
    fit = dp.recursive_iv(as_panel(frame), "y", x, factors=factors, window=16, step=7, min_periods=6, reps=5)
    fit = fit.to_xarray(draws=True)
    weights = -np.log(uniforms(0, np.arange(45), range(5)))
    for last in fit["time"].values:
        slopes, influence = literal.recursive_iv(
            literal.sample(frame, x, factors, 6, last - 15, last), x, factors
        )
        found = fit.sel(time=last)
        np.testing.assert_allclose(found["estimate"], slopes, rtol=1e-8)
        np.testing.assert_allclose(
            found["covariance"], sum(np.outer(psi, psi) for psi in influence.values()), rtol=1e-8
        )
        draws = slopes[:, None] + sum(np.outer(psi, weights[fund] - 1) for fund, psi in influence.items())
        np.testing.assert_allclose(found["draws"], draws, rtol=1e-7)


@pytest.mark.parametrize("x", [["size"], X])
def test_equals_linearmodels_on_the_transformed_rows(x):
    frame = fund_frame()
    rows = literal.recursive_rows(literal.sample(frame, x, FACTORS, 4), x, FACTORS)
    periods, z = pd.get_dummies(rows["t"], prefix="t", dtype=float), rows.filter(regex=r"^z\d")
    peer = IV2SLS(rows["y"], periods, rows[x], z).fit(cov_type="clustered", clusters=rows["fund"])
    table = dp.recursive_iv(as_panel(frame), "y", x, factors=FACTORS).tidy()
    np.testing.assert_allclose(table["estimate"], peer.params[x], rtol=1e-8)
    np.testing.assert_allclose(table["std_error"], peer.std_errors[x], rtol=1e-8)

    others = x[1:]
    net = IV2SLS(rows["size"], periods, rows[others], z).fit().resids if others else rows["size"]
    first = sm.OLS(net, z.join(periods)).fit(
        cov_type="cluster", cov_kwds={"groups": rows["fund"], "use_correction": False}
    )
    wald = first.params[z.columns] @ np.linalg.solve(
        first.cov_params().loc[z.columns, z.columns], first.params[z.columns]
    )
    assert table["first_stage_f"][0] == pytest.approx(wald / (len(x) + 1), rel=1e-7)


@pytest.mark.parametrize("unbalanced", [False, True])
def test_is_centred_under_feedback_where_the_one_step_estimate_is_not(unbalanced):
    panel = dp.simulate.fund_panel(funds=40_000, months=25, slope=-0.2, unbalanced=unbalanced)
    model = {"y": "ret", "x": "lag(log(tna))", "factors": ["mktrf", "smb", "hml", "umd"], "reps": None}
    robust, biased = (
        estimator(panel, **model).tidy().iloc[0] for estimator in (dp.recursive_iv, dp.one_step)
    )
    assert abs(robust["estimate"] + 0.2) < 3 * robust["std_error"] < abs(biased["estimate"] + 0.2)


def test_weak_instruments_are_reported():
    with pytest.warns(dp.PanelWarning, match="weak"):
        fit = dp.recursive_iv(
            dp.simulate.fund_panel(funds=25, months=12, seed=1), "ret", "lag(log(tna))", factors="mktrf"
        )
    assert fit.tidy()["first_stage_f"][0] < 10
    assert "weak" in fit.summary()
