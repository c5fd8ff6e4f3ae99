"""One small result of each kind, from a simulated panel and arguments that the caller still holds."""

import numpy as np

import daskpanel as dp
from tests.samples import as_panel, fund_frame


def funds():
    panel = as_panel(fund_frame(units=24, periods=40, missing=0.05)).copy(deep=True)
    return panel.assign(
        family=("unit", np.arange(panel.sizes["unit"]) % 12),
        w=1 + 0 * panel["y"],
        old=panel["f1"] + np.cos(np.arange(panel.sizes["time"])),
    )


def _banks():
    return dp.simulate.bank_panel(banks=120, quarters=3, seed=1)


def _cost(panel):
    return dp.banks.cost_function(panel, **dp.banks.CALL_REPORT_MODEL, components=2, neighbors=200)


def _quantiles(panel):
    panel.attrs["tau"] = np.array([0.25, 0.5])
    return dp.coef_quantiles(panel, "y", "f1", tau=panel.attrs["tau"], reps=40, min_periods=8)


def _sorted(panel):
    return dp.funds.portfolios(panel, "y", "lag(y)", groups=2, where="lag(size)")


KINDS = {
    "info": (funds, dp.info),
    "describe": (funds, lambda panel: dp.describe(panel, ["y", "lag(size)"], by="family > 5", where="y < 9")),
    "correlate": (funds, lambda panel: dp.correlate(panel, ["y", "size", "flow"])),
    "one_step": (
        funds,
        lambda panel: dp.one_step(panel, "y", "flow", window=30, step=5, reps=40, unit_coefficients=True),
    ),
    "recursive_iv": (funds, lambda panel: dp.recursive_iv(panel, "y", "lag(size)", reps=40)),
    "size_study": (funds, lambda panel: dp.funds.size_study(panel, "y", "lag(size)", reps=40)),
    "ols": (funds, lambda panel: dp.ols(panel, "y", "flow")),
    "feols": (funds, lambda panel: dp.feols("y ~ size | unit + family^time | flow ~ lag(flow)", panel)),
    "binscatter": (funds, lambda panel: dp.binscatter("y ~ size + flow | unit", panel, bins=5)),
    "bootstrap": (funds, lambda panel: dp.ols(panel, "y", "flow", cluster="family").bootstrap(reps=40)),
    "fama_macbeth": (funds, lambda panel: dp.fama_macbeth(panel, "y", "flow")),
    "unit_ols": (funds, lambda panel: dp.unit_ols(panel, "y", "f1", window=30, step=5)),
    "ivx": (funds, lambda panel: dp.ivx(panel, "y", "f1")),
    "coef_quantiles": (funds, _quantiles),
    "luck_test": (funds, lambda panel: dp.funds.luck_test(panel, "y", "f1", reps=40)),
    "overlap_ols": (funds, lambda panel: dp.overlap_ols(panel, "y", "f1", auxiliary="old", reps=40)),
    "local_poly": (funds, lambda panel: dp.local_poly(panel, "y", ["size", "flow"])),
    "portfolios": (funds, _sorted),
    "alphas": (funds, lambda panel: _sorted(panel).alphas("f1")),
    "cost_function": (_banks, _cost),
    "expansion_path": (_banks, lambda panel: _cost(panel).expansion_path(reps=40)),
    "bank": (_banks, lambda panel: _cost(panel).bank(2, reps=40)),
    "robustness": (_banks, lambda panel: _cost(panel).robustness(reps=None)),
    "ray_scale": (_banks, lambda panel: _cost(panel).ray_scale(reps=40)),
    "equity_test": (_banks, lambda panel: _cost(panel).equity_test(reps=40, neighbors=250)),
    "translog_test": (_banks, lambda panel: _cost(panel).translog_test()),
}
