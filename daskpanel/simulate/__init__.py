"""Simulated panels with a known truth, a Monte Carlo runner, and replications of published tables."""

from importlib import import_module
from typing import TYPE_CHECKING

from daskpanel.simulate._banks import bank_panel
from daskpanel.simulate._clustered import clustered_panel
from daskpanel.simulate._coefficients import lognormal_panel, random_slope_panel, timing_panel
from daskpanel.simulate._crsp import crsp_exports
from daskpanel.simulate._funds import exogenous_size_panel, fund_panel
from daskpanel.simulate._garch import garch_panel
from daskpanel.simulate._monte_carlo import monte_carlo

if TYPE_CHECKING:
    from daskpanel.studies._replicate import replicate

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


def __getattr__(name: str) -> object:
    if name == "replicate":  # the studies build on this package, so they are imported on first use
        return import_module("daskpanel.studies._replicate").replicate
    raise AttributeError(f"module 'daskpanel.simulate' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
