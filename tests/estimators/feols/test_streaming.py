"""Rows that do not fit in memory are read again for each pass, a batch at a time, and give the same numbers."""

import os
import subprocess
import sys
import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import daskpanel as dp
from daskpanel.engine import _spill
from daskpanel.engine._cluster import local_cluster
from daskpanel.estimators.effects import _columns, _scores, _system
from daskpanel.estimators.effects._levels import Numbering
from tests.estimators.feols.rows import dummies, explicit, ragged, without_singletons
from tests.estimators.feols.test_tables import assert_same

FRAME = ragged(5, funds=150, months=30)
IDS = {"unit": "fund", "time": "month"}
STREAMED = {"daskpanel.table-memory": 0, "daskpanel.block-size": "24kB"}
MODELS = {
    "pooled": ("y ~ x + v + style", {"vcov": "HC1"}),
    "both effects": ("y ~ x + v | fund + month", {"cluster": ["fund", "month"]}),
    "gaps of both kinds": ("y ~ lag(x) + log(z1 + 1) + rolling_mean(v, 3) | fund", {"cluster": "fund"}),
    "few rows": ("y ~ x | fund + month", {"where": "z1 > 1", "cluster": "month"}),
    "weights": ("y ~ x + v:style | fund + style^month", {"weights": "w", "cluster": ["fund", "city"]}),
    "loadings": ("y ~ x | fund[market] + month", {"vcov": "newey-west"}),
    "rows that move": ("y ~ x | family^month + style", {"vcov": "CRV3", "cluster": "style"}),
    "instruments": ("y ~ x | fund + desk | d ~ z1 + z2", {"vcov": "HC2"}),
}

pytestmark = pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    panel, store = dp.from_frame(FRAME, **IDS), tmp_path_factory.mktemp("streamed") / "a.zarr"
    with dask.config.set({"daskpanel.chunk-size": "4kB"}):
        dp.save(panel, store)
    return {"frame": FRAME, "panel": panel, "grid": panel.compute(), "store": dp.load(store)}


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(_columns, "_BATCH_VALUES", 1)
    monkeypatch.setattr(_columns, "_LEAST_BATCH", 70)
    monkeypatch.setattr(_scores, "_ROWS_AT_ONCE", 23)


@pytest.fixture(scope="module")
def expected():
    return {name: dp.feols(formula, FRAME, **IDS, **options) for name, (formula, options) in MODELS.items()}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("table", ["frame", "panel", "grid", "store"])
def test_reading_again_changes_no_number(tables, expected, small_batches, table, model):
    formula, options = MODELS[model]
    with dask.config.set(STREAMED):
        fit = dp.feols(formula, tables[table], **IDS, **options)
    assert_same(fit, expected[model])


def test_a_streamed_fit_equals_least_squares_on_dummies(tables, small_batches):
    rows = without_singletons(FRAME.dropna(), ["fund", "month"])
    slopes, errors, _, fitted = explicit(rows, ["x", "v"], [dummies(rows, "fund"), dummies(rows, "month")])
    with dask.config.set(STREAMED):
        fit = dp.feols("y ~ x + v | fund + month", tables["store"], **IDS)
        assert_allclose(fit.predict(rows), fitted, atol=1e-8)
    assert_allclose([fit.coef(), fit.se()], [slopes, errors], rtol=1e-9)


def test_bootstraps_and_bins_read_again_too(tables):
    def found():
        fit = dp.ols(tables["store"], "y", "x", absorb=["unit", "time"], cluster="unit")
        runs = [fit.bootstrap(kind=kind, reps=19).tidy()["conf_low"] for kind in ("wild", "pairs")]
        return np.concatenate([*runs, dp.binscatter("y ~ v | unit", tables["store"]).tidy()["estimate"]])

    held = found()
    with dask.config.set(STREAMED):
        assert_allclose(found(), held, rtol=1e-8)


def noise(units=400, periods=500):
    random, both = np.random.default_rng(0), ("unit", "time")
    variables = {name: (both, random.normal(size=(units, periods))) for name in ("y", "x", "v")}
    return xr.Dataset(variables, {"unit": range(units), "time": range(periods)})


def test_a_streamed_store_leaves_next_to_nothing_on_disk(tmp_path, monkeypatch):
    dp.save(panel := noise(), tmp_path / "a.zarr")
    write, sizes = _spill._written, []

    def written(*arguments):
        pieces = write(*arguments)
        sizes.extend(map(sys.getsizeof, pieces))
        return pieces

    monkeypatch.setattr(_spill, "_written", written)
    with dask.config.set({"daskpanel.table-memory": 0}):
        dp.ols(
            dp.load(tmp_path / "a.zarr"), "y", ["x", "v"], absorb=["unit", "time"], cluster=["unit", "time"]
        )
    assert 0 < sum(sizes) < panel.nbytes / 20


def test_a_frame_in_order_is_not_copied(monkeypatch):
    monkeypatch.setattr(_columns, "_BATCH_VALUES", 1 << 14)
    frame = noise().to_dataframe().reset_index()
    frame = frame.assign(**{f"z{power}": frame.x**power for power in range(2, 7)})
    formula = "y ~ x + v + z2 + z3 + z4 + z5 + z6 | unit + time"
    dp.feols(formula, frame[:5000])
    tracemalloc.start()
    dp.feols(formula, frame, cluster="unit")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frame.memory_usage().sum() / 2


def test_a_fit_on_a_frame_loads_no_library_for_files():
    program = (
        "import sys, daskpanel as dp; from tests.estimators.feols.rows import ragged; "
        "dp.feols('y ~ x | fund + month', ragged()); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "daskpanel.estimators.feols._fit" in loaded
    assert not {"zarr", "pyarrow.parquet", "scipy.stats"} & set(loaded)


def test_a_store_that_changes_between_passes_is_refused(tmp_path, monkeypatch):
    dp.save(panel := noise(40, 20), tmp_path / "a.zarr")
    solve = _system.System.solve

    def solve_after_a_change(*arguments):
        dp.save(panel + 1, tmp_path / "a.zarr", overwrite=True)
        return solve(*arguments)

    monkeypatch.setattr(_system.System, "solve", solve_after_a_change)
    with dask.config.set(STREAMED), pytest.raises(dp.PanelError, match="replaced after it was loaded"):
        dp.feols("y ~ x | unit + time", tmp_path / "a.zarr")


def test_a_cluster_streams_a_store_even_if_it_loses_a_worker(tables, expected, monkeypatch):
    solve = _system.System.solve
    with local_cluster(2) as client, dask.config.set(STREAMED):
        client.run(setattr, _spill, "_SMALL", 0)

        def solve_after_a_loss(*arguments):
            monkeypatch.undo()
            held = client.has_what()
            client.run(os._exit, 1, workers=[max(held, key=lambda each: len(held[each]))], on_error="ignore")
            return solve(*arguments)

        for model in ("gaps of both kinds", "rows that move", "both effects"):
            if model == "both effects":
                monkeypatch.setattr(_system.System, "solve", solve_after_a_loss)
            formula, options = MODELS[model]
            assert_same(dp.feols(formula, tables["store"], **IDS, **options), expected[model])
        assert _system.System.solve is solve


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 40) | st.integers(0, 2**63 - 1), max_size=50))
def test_keys_are_numbered_however_they_bunch(keys):
    keys = np.array(keys, np.int64)
    distinct, places = np.unique(keys, return_inverse=True)
    assert_array_equal(Numbering(distinct)(keys), places)
