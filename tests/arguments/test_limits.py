"""Input just past each limit is refused, and the manual lists the limits that the code has."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest

import daskpanel as dp
from daskpanel._public import _limits as limits
from tests.arguments.calls import CALLS

pytestmark = pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")

ITEMS = ("assets", "equity", "premises", "securities", "off_balance", "business_loans")
RATIOS = [f"{above} / {below}" for above, below in itertools.permutations(ITEMS, 2)]
LONG = dp.simulate.fund_panel(funds=4, months=500)
PAST = [
    ("one_step", {"reps": limits.MOST_REPLICATES + 1}, "reps must be at most"),
    ("OlsResult.bootstrap", {"reps": 10**12}, "reps must be at most"),
    ("simulate.monte_carlo", {"reps": 10**12}, "reps must be at most"),
    ("simulate.fund_panel", {"funds": limits.MOST_UNITS + 1}, "funds must be at most"),
    ("simulate.fund_panel", {"funds": limits.MOST_UNITS}, "100,000,000 funds x 60 months .* over the limit"),
    ("simulate.fund_panel", {"months": 5000}, "months must be at most 4,095"),
    ("simulate.bank_panel", {"banks": 10**7}, "over the limit"),
    ("simulate.bank_panel", {"quarters": 2000}, "quarters must be at most 1,317"),
    ("simulate.random_slope_panel", {"units": 10**6, "regressors": 1000}, "over the limit"),
    ("simulate.random_slope_panel", {"regressors": limits.MOST_TERMS + 1}, "regressors must be at most"),
    ("simulate.garch_panel", {"start": 10**9}, "start and days span more than"),
    (
        "CostFunction.ray_scale",
        {"theta": np.linspace(1, 2, 500), "reps": 10**7},
        "draws of .* over the limit",
    ),
    ("coef_quantiles", {"tau": np.linspace(0.1, 0.9, 500), "reps": 10**7}, "draws of .* over the limit"),
    ("one_step", {"panel": LONG, "step": 1, "reps": 10**7}, "draws of 481 windows .* over the limit"),
    ("unit_ols", {"window": limits.MOST_PERIODS + 1}, "window must be at most"),
    ("fama_macbeth", {"lags": limits.MOST_PERIODS + 1}, "lags must be at most"),
    ("ols", {"x": ["ret"] * (limits.MOST_TERMS + 1)}, "x has more than 5,000 values"),
    ("ols", {"x": itertools.repeat("ret")}, "x has more than 5,000 values"),
    ("ols", {"x": "(" * 100_000 + "ret" + ")" * 100_000}, "x has more than 10,000 characters"),
    ("ols", {"x": "(" * 4_990 + "ret" + ")" * 4_990}, "more than 400 parts"),
    ("evaluate", {"term": "(" * 41 + "ret" + ")" * 41}, "nests more than 40 deep"),
    ("coef_quantiles", {"tau": np.linspace(0.1, 0.9, limits.MOST_POINTS + 1)}, "tau has more than"),
    ("read", {"missing": range(limits.MOST_ITEMS + 1)}, "missing has more than"),
    ("local_poly", {"max_neighbors": 2**63}, "max_neighbors must be at most"),
    ("local_poly", {"x": RATIOS[:24], "degree": 2}, "325 coefficients"),
    ("one_step", {"seed": 2**64}, "seed must be at most"),
    ("connect", {"workers": limits.MOST_WORKERS + 1}, "workers must be at most"),
    ("table", {"digits": limits.MOST_DIGITS + 1}, "digits must be at most"),
]


@pytest.mark.parametrize(
    ("name", "changes", "message"), PAST, ids=[f"{row[0]}-{min(row[1])}" for row in PAST]
)
def test_input_past_a_limit_is_refused(name, changes, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("daskpanel.engine._cluster._local", lambda *_: pytest.fail("a cluster would start"))
    valid = CALLS[name].valid()
    with pytest.raises(dp.PanelError, match=message):
        CALLS[name](valid | changes)


def test_the_longest_simulated_calendars_exist():
    assert dp.simulate.fund_panel(funds=1, months=4095).sizes["time"] == 4095
    assert dp.simulate.bank_panel(banks=2, quarters=1317).sizes["time"] == 1317


def test_the_manuals_table_is_the_codes():
    page = (Path(__file__).parents[2] / "docs/limits.md").read_text("utf-8")
    rows = re.findall(r"^\| (.+) \| ([\d,]+) \|$", page, re.MULTILINE)
    assert rows == [(what, f"{most:,}") for what, most in limits.TABLE.items()]
