"""Rounding in a rolling term breaks no tie."""

import math

import numpy as np
import pytest
import xarray as xr

import daskpanel as dp


@pytest.fixture(scope="module")
def clones():
    """Funds with the same returns, born in different periods."""
    returns = np.random.default_rng(0).normal(1, 5, 60).round(2)
    ragged = np.where(np.arange(60) >= np.arange(9)[:, None], returns, np.nan)
    return xr.Dataset({"ret": (("unit", "time"), ragged)}, {"unit": range(9), "time": range(60)})


@pytest.mark.parametrize("function", ["rolling_sum", "rolling_mean", "rolling_std"])
def test_equal_windows_tie_whenever_the_funds_were_born(clones, function):
    ranks = dp.evaluate(clones, f"rank({function}(ret, 7))")
    np.testing.assert_array_equal(ranks[:, 14:], 5 / 9)


def test_a_rolling_sum_is_rounded_once(clones):
    windows = np.lib.stride_tricks.sliding_window_view(clones["ret"].to_numpy(), 7, axis=1)
    found = dp.evaluate(clones, "rolling_sum(ret, 7)")
    np.testing.assert_array_equal(found[:, 6:], np.apply_along_axis(math.fsum, 2, windows))
