"""A result never mixes its estimates with data that changed afterwards."""

import inspect
from contextlib import suppress

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from tests.promises.values import columns, differences
from tests.results.kinds import KINDS, funds


def rescale(panel):
    panel["y"] *= -100


def edit_one_cell(panel):
    panel["flow"].values[tuple(np.argwhere((panel["y"] + panel["flow"]).notnull().values)[7])] += 0.01


def double_the_residuals(panel):
    """The estimates stay as they were."""
    panel["y"] += dp.ols(panel, "y", "flow", absorb="unit").residuals().fillna(0).values


def reweigh(panel):
    panel["w"].values[:9] = 2


@pytest.mark.parametrize("change", [rescale, edit_one_cell, double_the_residuals, reweigh])
@pytest.mark.parametrize(
    "method",
    ["bootstrap", "compare_errors", "compare_bootstraps", "residuals", "correlations", "plot_correlations"],
)
def test_ols_refuses_to_read_a_changed_panel(change, method):
    panel = funds()
    fit = dp.ols(panel, "y", "flow", absorb="unit", weights="w", cluster="family")
    change(panel)
    with pytest.raises(dp.PanelError, match="has changed since this fit"):
        getattr(fit, method)()


def test_a_bootstrap_refuses_changed_clusters():
    panel = funds()
    fit = dp.ols(panel, "y", "flow", cluster="family")
    panel["family"].values[:] = np.sort(panel["family"].values)
    with pytest.raises(dp.PanelError, match="has changed since this fit"):
        fit.bootstrap(reps=99)


def test_lazy_residuals_keep_the_data_of_their_fit():
    panel = funds()
    fit = dp.ols(panel, "y", "flow")
    expected, lazy = fit.residuals().compute(), fit.residuals()
    rescale(panel)
    xr.testing.assert_identical(lazy.compute(), expected)


@pytest.mark.parametrize("y", ["y", "1e9 + y", "2 * flow"])
@pytest.mark.parametrize("absorb", [(), ("unit", "time")])
def test_other_blocks_and_other_variables_are_no_change(y, absorb):
    panel = funds()
    fit = dp.ols(panel, y, ["flow", "f1", "f2"], absorb=absorb, cluster="family")
    expected = fit.residuals().compute()
    panel["size"] *= 2
    with dask.config.set({"daskpanel.block-size": "2kB"}):
        np.testing.assert_allclose(fit.residuals(), expected, atol=5e-7)
        np.testing.assert_array_equal(fit.bootstrap(reps=40).tidy()["term"], fit.tidy()["term"])


def answers(result):
    """What each method that needs no arguments returns."""
    found = {}
    for name, method in inspect.getmembers(type(result), inspect.isfunction):
        needed = [
            each for each in inspect.signature(method).parameters.values() if each.default is each.empty
        ]
        if len(needed) == 1 and not name.startswith(("_", "plot", "compare_bootstraps", "equity")):
            few = {"reps": 40} if "reps" in inspect.signature(method).parameters else {}
            with suppress(dp.PanelError):
                found[name] = method(result, **few)
    return found


def scribble(value):
    """Change in place every number and attribute that can be changed."""
    if isinstance(value, xr.Dataset | xr.DataArray):
        variables = value.variables if isinstance(value, xr.Dataset) else {**value.coords, "": value}
        for part in (value.attrs, *(each.attrs for each in variables.values())):
            scribble(list(part.values()))
        scribble([each.data for name, each in variables.items() if name not in ("unit", "time")])
    elif isinstance(value, pd.DataFrame):
        for place in np.flatnonzero(value.dtypes == np.float64):
            value.iloc[:, place] = 0.123
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fi" and value.flags.writeable:
        value[...] = value // 2 + 1
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            scribble(each)
        value.clear()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_a_result_shares_no_memory_with_its_panel_or_its_answers(kind):
    make, fit = KINDS[kind]
    panel = make()
    result = fit(panel)
    given = answers(result)
    summary, before = str(given.pop("summary")), {name: columns(each) for name, each in given.items()}
    attributes = repr(given["to_xarray"].attrs)
    scribble([panel, given])
    after = answers(result)
    assert (str(after.pop("summary")), repr(after["to_xarray"].attrs)) == (summary, attributes)
    refused = {"residuals", "correlations", "compare_errors"} if kind == "ols" else set()
    assert before.keys() - after.keys() == refused
    for name, each in after.items():
        assert list(differences(before[name], columns(each), 0)) == [], name
