"""Bank cost functions and returns to scale (Wheelock and Wilson)."""

from daskpanel.banks._call_reports import CALL_REPORT_MODEL, from_call_reports
from daskpanel.banks._cost import CostFunction, cost_function
from daskpanel.banks._equity import EquityTest
from daskpanel.banks._expansion import ExpansionPath
from daskpanel.banks._ray import RayScale
from daskpanel.banks._size_cap import size_cap
from daskpanel.banks._translog import TranslogTest

__all__ = [
    "CALL_REPORT_MODEL",
    "CostFunction",
    "EquityTest",
    "ExpansionPath",
    "RayScale",
    "TranslogTest",
    "cost_function",
    "from_call_reports",
    "size_cap",
]
