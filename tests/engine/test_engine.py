import io
import sys
import types

import dask
import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_info

from daskpanel.engine import _quantiles
from daskpanel.engine._blocks import Blocks, reduce_blocks
from daskpanel.engine._bootstrap import bootstrap_blocks
from daskpanel.engine._progress import say_compiling
from daskpanel.engine._random import exponential_sums, uniforms
from daskpanel.engine._shared import map_tasks
from daskpanel.kernels._jit import kernel


def blocks_of(values, rows):
    return Blocks({"v": values}, np.arange(len(values))).cut_at(range(0, len(values), rows))


def test_merges_keep_the_order_of_units():
    values = np.arange(103.0)
    found = reduce_blocks(
        "t", blocks_of(values, 4), lambda b: {"all": list(b.variables["v"]), "sum": b.variables["v"].sum()}
    )
    assert found == {"all": list(values), "sum": values.sum()}


@pytest.mark.parametrize("chunks", [(1,) * 50, (3, 40, 7), (50,)])
@pytest.mark.parametrize("size", ["100B", "1kB", "1MB"])
def test_blocks_cover_any_chunks_once(chunks, size):
    import dask.array

    values = np.arange(200.0).reshape(50, 4)
    with dask.config.set({"daskpanel.block-size": size}):
        blocks = Blocks({"v": dask.array.from_array(values, (chunks, 2))}, np.arange(50))
    np.testing.assert_array_equal(
        np.concatenate(reduce_blocks("t", blocks, lambda b: [b.variables["v"].dense()])), values
    )


@pytest.mark.parametrize("rows", [3, 50])
def test_bootstrap_sums_do_not_depend_on_how_the_work_is_split(rows):
    values = np.random.default_rng(0).normal(size=(100, 2))
    totals, draws = bootstrap_blocks(
        "t",
        blocks_of(values, rows),
        lambda block: (block.variables["v"].values.sum(), block.variables["v"].dense().T),
        weigh=lambda *arguments: exponential_sums(*arguments, seed=4),
        finish=lambda total, sums: sums - total,
        reps=1500,
    )
    np.testing.assert_allclose(
        draws, values.T @ -np.log(uniforms(4, np.arange(100), range(1500))) - totals, atol=1e-11
    )


@pytest.mark.parametrize("units", [1, 7, 16, 17, 131])
def test_exponential_weights_are_the_logs_of_the_uniforms_to_rounding(units):
    keys, replicates = 3 * np.arange(units), range(5, 2006)
    expected = -np.log(uniforms(9, keys, replicates))
    np.testing.assert_allclose(
        exponential_sums(np.eye(units), keys, replicates, seed=9), expected, rtol=1e-15
    )
    np.testing.assert_allclose(
        exponential_sums(np.ones((1, units)), keys, replicates, seed=9)[0], expected.sum(axis=0), rtol=1e-14
    )


def test_a_draw_depends_only_on_its_seed_key_and_replicate():
    whole = uniforms(7, np.arange(40), range(90))
    np.testing.assert_array_equal(uniforms(7, np.array([31, 2]), range(50, 77)), whole[[31, 2], 50:77])
    assert not np.isin(uniforms(8, np.arange(40), range(90)), whole).any()


@pytest.mark.parametrize("seed", [0, 1, 2**64 - 1])
def test_draws_are_uniform_and_independent_across_keys_and_replicates(seed):
    draws = uniforms(seed, np.arange(300), range(3000))
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.001
    for table in (draws, draws[:, :300].T):
        scaled = np.corrcoef(table)[np.triu_indices(300, 1)] * np.sqrt(table.shape[1] - 1)
        assert scaled.std() == pytest.approx(1, abs=0.02)
        assert np.abs(scaled).max() < 5.5


@pytest.mark.parametrize("most_gathered", [0, 20, 10**6])
def test_quantiles_are_exact(monkeypatch, most_gathered):
    monkeypatch.setattr(_quantiles, "_MOST_GATHERED", most_gathered)
    random = np.random.default_rng(1)
    values = np.concatenate(
        [random.standard_cauchy(500), np.zeros(200), 1 + 1e-15 * random.random(300), [np.nan, np.inf]]
    )
    levels = [0, 0.005, 0.4, 0.7, 0.995, 1]
    found = _quantiles.exact_quantiles(
        blocks_of(random.permutation(values), 90), lambda block: block.variables["v"], levels
    )
    np.testing.assert_allclose(found, np.quantile(values[:-2], levels), rtol=1e-14)


def test_blas_is_serial_inside_tasks_and_restored_after():
    def threads(_=None):
        return [library["num_threads"] for library in threadpool_info() if "numpy" in library["filepath"]]

    before = threads()
    assert map_tasks("t", threads, [0, 1]) == [[1] * len(before)] * 2
    assert threads() == before


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "enabled", "shown"),
    [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)],
)
def test_progress_shows_on_a_terminal_only(monkeypatch, stream, enabled, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setenv("TERM", "xterm")
    with dask.config.set({"daskpanel.progress-delay": 0, "daskpanel.progress": enabled}):
        assert map_tasks("counting", abs, [-1, -2]) == [1, 2]
    assert ("counting" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize(("stream", "lines"), [(Terminal, 1), (io.StringIO, 0)])
def test_a_terminal_is_told_of_compiling_once(monkeypatch, stream, lines):
    monkeypatch.setattr(sys, "stderr", stream())
    say_compiling.cache_clear()

    def negated(value: int) -> int:
        return -value

    assert [kernel(negated)(1), kernel(negated)(2)] == [-1, -2]
    assert sys.stderr.getvalue().count("compiled once") == lines


def test_progress_in_a_notebook_is_drawn_and_cleared(monkeypatch):
    import IPython.display

    shown = []

    def display(content, **_):
        shown.append(content["text/html"])
        return types.SimpleNamespace(update=display)

    monkeypatch.setattr(IPython, "get_ipython", lambda: types.SimpleNamespace(kernel=object()))
    monkeypatch.setattr(IPython.display, "display", display)
    with dask.config.set({"daskpanel.progress-delay": 0}):
        map_tasks("counting", abs, [-1, -2])
    assert '<progress value="1" max="2">' in shown[0]
    assert shown[-1] == ""
