"""Local regression on large panels: samples that settle the search, passes over few rows, and rows on workers."""

import gc
import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import daskpanel as dp
from daskpanel.estimators.local import _rows, _settle
from daskpanel.estimators.local._index import Aligned, Index
from tests.estimators.test_local_poly import curved_frame
from tests.samples import as_panel

X = ["x0", "x1"]


def banks():
    return dp.simulate.bank_panel(banks=200, quarters=5, seed=1)


def cost(panel):
    return dp.banks.cost_function(panel, **dp.banks.CALL_REPORT_MODEL, components=3, neighbors=30)


def test_a_settled_sample_is_the_plain_sample_of_its_size_and_chooses_well(monkeypatch):
    monkeypatch.setattr(_settle, "_FIRST_ROWS", 200)
    monkeypatch.setattr(_settle, "TOLERANCE", 0.01)
    monkeypatch.setattr("daskpanel.estimators.local._search._FIRST_REACH", 30)
    panel = as_panel(curved_frame(units=1200, dimensions=2))
    found = dp.local_poly(panel, "y", X, discrete="owned", cv_rows="auto", seed=3)
    surface, rows = found.surface(), found._model.surface.attrs["rows"]
    grid = {"discrete": "owned", "neighbors": surface["neighbors"].unique().tolist()}
    assert 200 < rows < 7200
    assert f"of {rows:,} rows" in " ".join(found.summary().split())
    pd.testing.assert_frame_equal(
        surface, dp.local_poly(panel, "y", X, **grid, cv_rows=rows, seed=3).surface()
    )
    exact = dp.local_poly(panel, "y", X, **grid).surface().set_index(["neighbors", "smoothing"])["criterion"]
    assert exact[found.neighbors, found.smoothing] <= 1.01 * exact.min()
    assert 30 < 1.5 * found.neighbors <= surface["neighbors"].max() * 1.12


def test_a_small_panel_is_scored_whole_and_other_words_are_refused():
    panel = as_panel(curved_frame(dimensions=2))
    whole, auto = (dp.local_poly(panel, "y", X, neighbors=[20, 90], cv_rows=rows) for rows in (None, "auto"))
    pd.testing.assert_frame_equal(auto.surface(), whole.surface())
    with pytest.raises(dp.PanelError, match="'auto'"):
        dp.local_poly(panel, "y", X, cv_rows="all")


@pytest.mark.parametrize("by", ["unit", "row"])
def test_intervals_fit_only_their_neighbours_and_do_not_depend_on_earlier_calls(by):
    model = cost(banks())
    few = model.expansion_path(units=[5], reps=40, by=by).tidy()
    assert {np.isfinite(fits.values).sum() <= 60 for fits in model._model._row_fits.values()} == {True}
    model.fitted(hold_out=by == "unit")
    for each in (model, cost(banks())):
        everyone = each.expansion_path(reps=40, by=by).tidy()
        pd.testing.assert_frame_equal(everyone[everyone["unit"] == 5].reset_index(drop=True), few, rtol=1e-9)


@pytest.mark.parametrize("shift", [0, 8, 56])
@pytest.mark.parametrize("writable", [False, True])
def test_an_aligned_array_is_aligned_again_wherever_it_arrives(shift, writable):
    array, buffers = Aligned((5, 8), np.float64), []
    array.values[:] = np.arange(40).reshape(5, 8)
    message = pickle.dumps(array, 5, buffer_callback=buffers.append)
    arrived = memoryview(bytearray(shift) + buffers[0].raw())[shift:]
    found = pickle.loads(message, buffers=[arrived if writable else arrived.toreadonly()]).values
    assert found.ctypes.data % 64 == 0
    np.testing.assert_array_equal(found, array.values)


def test_workers_hold_the_rows_and_a_model_outlives_its_cluster(monkeypatch):
    monkeypatch.setattr(_rows, "PIECE_CELLS", 400)
    panel, expected = banks(), cost(banks()).expansion_path(reps=40).tidy()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **loopback):
        gc.collect()
        before = sum(type(each) is Index for each in gc.get_objects())
        model, changed = cost(banks()), cost(panel)
        pd.testing.assert_frame_equal(model.expansion_path(reps=40).tidy(), expected)
        data = model._model.data
        assert not data.rows.pieces._local
        assert not data.index._local
        # One for each model, and one for each piece in the search for points outside the data.
        assert sum(type(each) is Index for each in gc.get_objects()) - before == 2 + 3
        carried = pickle.dumps(model)
    panel["cost"] *= 2
    with dask.config.set(scheduler="threads"):
        for each in (model, pickle.loads(carried)):
            pd.testing.assert_frame_equal(each.expansion_path(reps=40).tidy(), expected)
        with pytest.raises(dp.PanelError, match="the panel has changed"):
            changed.fitted()


def test_further_specifications_refuse_a_panel_that_has_changed():
    model = cost(panel := banks())
    panel["cost"].values[1] *= 2
    with pytest.raises(dp.PanelError, match="the panel has changed"):
        model.robustness(specifications={"no trend": {"trend": None}}, reps=None)
