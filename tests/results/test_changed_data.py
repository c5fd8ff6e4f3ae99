"""A result never mixes its estimates with data that changed afterwards."""

import dask
import numpy as np
import pytest
import xarray as xr

import daskpanel as dp
from tests.samples import as_panel, fund_frame


def funds():
    panel = as_panel(fund_frame()).copy(deep=True)
    return panel.assign(family=("unit", np.arange(panel.sizes["unit"]) % 15), w=1 + 0 * panel["y"])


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
        np.testing.assert_allclose(fit.residuals(), expected, atol=1e-6)
        np.testing.assert_array_equal(fit.bootstrap(reps=19).tidy()["term"], fit.tidy()["term"])
