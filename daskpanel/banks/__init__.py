"""Bank cost functions and returns to scale (Wheelock and Wilson)."""

from daskpanel.banks._annualize import annualize
from daskpanel.banks._call_reports import CALL_REPORT_MODEL, from_call_reports, from_y9c
from daskpanel.banks._cost import CostFunction, cost_function
from daskpanel.banks._equity import EquityTest
from daskpanel.banks._expansion import ExpansionPath
from daskpanel.banks._fdic import FDIC_MODEL, from_fdic
from daskpanel.banks._profile import BankProfile
from daskpanel.banks._ray import RayScale
from daskpanel.banks._robustness import Robustness
from daskpanel.banks._size_cap import size_cap
from daskpanel.banks._top_tier import top_tier
from daskpanel.banks._translog import TranslogTest

__all__ = [
    "CALL_REPORT_MODEL",
    "FDIC_MODEL",
    "BankProfile",
    "CostFunction",
    "EquityTest",
    "ExpansionPath",
    "RayScale",
    "Robustness",
    "TranslogTest",
    "annualize",
    "cost_function",
    "from_call_reports",
    "from_fdic",
    "from_y9c",
    "size_cap",
    "top_tier",
]
