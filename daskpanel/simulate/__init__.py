"""Simulated panels with a known truth, a Monte Carlo runner, and replications of published tables."""

from daskpanel.simulate._banks import bank_panel
from daskpanel.simulate._cluster_checks import clustered_panel
from daskpanel.simulate._coefficients import lognormal_panel, random_slope_panel, timing_panel
from daskpanel.simulate._crsp import crsp_exports
from daskpanel.simulate._funds import exogenous_size_panel, fund_panel
from daskpanel.simulate._garch import garch_panel
from daskpanel.simulate._monte_carlo import monte_carlo
from daskpanel.simulate._replicate import replicate

__all__ = [
    "bank_panel",
    "clustered_panel",
    "crsp_exports",
    "exogenous_size_panel",
    "fund_panel",
    "garch_panel",
    "lognormal_panel",
    "monte_carlo",
    "random_slope_panel",
    "replicate",
    "timing_panel",
]
