"""The check of arguments lets through every sensible form, and leaves a call otherwise as it was."""

import inspect
import pickle
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel._public import public
from daskpanel.engine._tokens import token
from tests.arguments.calls import CALLS, funds, result

TERMS = ["mktrf", "smb"]


@pytest.mark.parametrize("form", [tuple, np.array, pd.Index, pd.Series, lambda terms: (t for t in terms)])
def test_any_ordered_collection_is_a_list_of_terms(form):
    pd.testing.assert_frame_equal(
        dp.unit_ols(funds(), "ret", form(TERMS)).tidy(), dp.unit_ols(funds(), "ret", TERMS).tidy()
    )


@pytest.mark.parametrize(
    ("given", "plain"),
    [
        ({"funds": np.int8(100), "months": np.uint8(100)}, {"funds": 100, "months": 100}),
        ({"slope": np.float32(0.5), "feedback": Decimal(2)}, {"slope": 0.5, "feedback": 2.0}),
        ({"slope": np.array(0.5), "months": xr.DataArray(9)}, {"slope": 0.5, "months": 9}),
        ({"feedback": np.zeros(4)}, {"feedback": False}),
        ({"unbalanced": 1}, {"unbalanced": np.True_}),
        ({"unbalanced": None}, {"unbalanced": 0}),
        ({"unbalanced": "Yes", "slope": "0.5", "months": "9"}, {"unbalanced": 1, "slope": 0.5, "months": 9}),
        ({"unbalanced": ""}, {"unbalanced": False}),
        ({"seed": np.uint64(2**64 - 1)}, {"seed": 2**64 - 1}),
    ],
)
def test_numbers_and_flags_in_any_form_mean_the_same(given, plain):
    xr.testing.assert_identical(*(dp.simulate.fund_panel(**{"funds": 4} | each) for each in (given, plain)))


@pytest.mark.parametrize(
    "missing", [-99, "-99", {-99}, range(-99, -98), [None, "", np.nan, -99], np.array([-99.0])]
)
def test_missing_codes_in_any_form(missing, tmp_path):
    (tmp_path / "f.csv").write_text("fund,month,ret\n1,2001-01,-99\n1,2001-02,0.5\n")
    panel = dp.read(tmp_path / "f.csv", unit="fund", time="month", missing=missing)
    np.testing.assert_array_equal(panel["ret"], [[np.nan, 0.5]])


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("table", {"labels": [1990]}),
        ("read_french", {"path": [Path("french.csv")]}),
        ("coef_quantiles", {"tau": [[0.3], [0.5]]}),
        ("local_poly", {"max_neighbors": sys.maxsize}),
        ("funds.filter_sample", {"excluded_ioc": pd.Series([1.0, 5.0]), "passive_flags": pd.Series(["etf"])}),
        ("funds.filter_sample", {"excluded_ioc": ["1"], "incubation": np.inf, "objectives": ""}),
        ("CostFunction.ray_scale", {"theta": 2.0}),
        ("simulate.crsp_exports", {"folder": "not/there/yet"}),
    ],
)
@pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
def test_unusual_but_sensible_values_are_taken(name, changes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert CALLS[name](CALLS[name].valid() | changes) is not None


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("read", {"missing": None}, "missing must be"),
        ("OlsResult.bootstrap", {"by": ["unit"]}, "by must be text or None, not a list"),
        ("table", {"stars": None}, "stars must be True or False, not None"),
        ("save", {"overwrite": "no"}, "overwrite must be True or False, not text"),
        (
            "save",
            {"storage_options": "key=secret"},
            "storage_options must be a dictionary or None, not text$",
        ),
        ("coef_quantiles", {"tau": np.array([0.5, 1.5])}, "each value of tau must be a share .* not 1.5"),
        ("OlsResult.wald", {"value": {0, 1}}, "value must be .* not a set"),
        ("simulate.fund_panel", {"feedback": [1, 2]}, "feedback needs one number"),
    ],
)
@pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
def test_messages(name, changes, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dp.PanelError, match=message):
        CALLS[name](CALLS[name].valid() | changes)


def test_a_checked_function_keeps_its_identity():
    assert pickle.loads(pickle.dumps(dp.ols)) is dp.ols
    assert inspect.signature(dp.ols) == inspect.signature(dp.ols.__wrapped__)
    assert dp.ols.__doc__ == dp.ols.__wrapped__.__doc__
    with pytest.raises(TypeError, match="unexpected keyword argument 'clusters'"):
        dp.ols(funds(), "ret", TERMS, clusters="unit")


def test_a_first_call_does_not_change_a_functions_digest():
    fresh = public(inspect.unwrap(dp.info))
    before = token(fresh)
    fresh(funds())
    assert token(fresh) == before


@pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
def test_positional_and_starred_arguments_are_checked_too():
    with pytest.raises(dp.PanelError, match="y must be text"):
        dp.ols(funds(), None, TERMS)
    with pytest.raises(dp.PanelError, match="others must be a SlopeResult, not None"):
        result("SlopeResult").plot(result("SlopeResult"), None)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(dp.PanelWarning, match="one regressor") as caught:
        _, line = dp.unit_ols(funds(), "ret", "mktrf + smb"), inspect.currentframe().f_lineno
    assert (caught[0].filename, caught[0].lineno) == (__file__, line)
