"""A real `distributed` cluster gives what threads give."""

import os
import sys

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from distributed import get_task_stream

import daskpanel as dp
from daskpanel.cli._main import main
from daskpanel.engine._shared import map_tasks
from tests.engine.test_engine import Terminal
from tests.samples import FACTORS, as_panel, assert_same_inference, fund_frame

pytestmark = pytest.mark.filterwarnings(
    "ignore:The instruments are weak", "ignore:The slope of .* rests on few"
)


def test_tasks_run_in_worker_processes_that_listen_on_loopback_only(client):
    workers = set(client.run(os.getpid).values())
    assert set(map_tasks("t", lambda _: os.getpid(), range(20))) <= workers - {os.getpid()}
    sockets = [socket for pid in (os.getpid(), *workers) for socket in psutil.Process(pid).net_connections()]
    assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.parametrize("estimator", [dp.one_step, dp.two_step, dp.recursive_iv])
@pytest.mark.parametrize("block_size", ["4kB", "1MB"])
def test_estimates_equal_those_on_threads(client, tmp_path, estimator, block_size):
    panel = as_panel(fund_frame())
    panel["f1"] = panel["f1"].max("unit")

    def fit(source):
        return estimator(
            source, "y", ["lag(size)", "winsorize(flow, 0.05)"], factors=FACTORS, window=14, step=8, reps=1400
        )

    with dask.config.set(scheduler="threads"):
        expected = fit(panel)
    with (
        dask.config.set({"daskpanel.chunk-size": "1kB", "daskpanel.block-size": block_size}),
        get_task_stream() as stream,
    ):
        dp.save(panel, tmp_path / "panel.zarr")
        found = [fit(panel), fit(dp.load(tmp_path / "panel.zarr"))]
    for result in found:
        assert_same_inference(result, expected)
        np.testing.assert_allclose(result.bands()["conf_low"], expected.bands()["conf_low"], rtol=1e-10)
    assert any(str(task["key"]).startswith(estimator.__name__.replace("_", "-")) for task in stream.data)
    xr.testing.assert_equal(dp.load(tmp_path / "panel.zarr"), panel)


def test_a_small_panel_with_many_replicates_uses_both_workers(client):
    with get_task_stream() as stream:
        dp.one_step(
            dp.simulate.fund_panel(funds=300, months=40), "ret", "lag(log(tna))", window=12, reps=40_000
        )
    assert len({task["worker"] for task in stream.data if "replicates" in str(task["key"])}) == 2


def test_no_panel_is_embedded_in_the_graph(client):
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "200kB"}):
        with pytest.warns(UserWarning, match="large graph"):
            dask.delayed(len)(np.random.default_rng(0).random(10**5)).compute()
        with np.testing.assert_no_warnings():
            panel = dp.simulate.fund_panel(funds=1000, months=100)
            dp.one_step(panel, "ret", "lag(log(tna))", factors=["mktrf", "smb", "hml", "umd"], reps=100)


def test_monte_carlo_equals_that_on_threads(client):
    found = dp.simulate.replicate("scale-table4", reps=4)
    with dask.config.set(scheduler="threads"):
        pd.testing.assert_frame_equal(found, dp.simulate.replicate("scale-table4", reps=4), rtol=1e-9)


def test_progress_and_errors_reach_the_client(client, monkeypatch):
    def refuse(_):
        raise dp.PanelError("no good")

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setenv("TERM", "xterm")
    with dask.config.set({"daskpanel.progress-delay": 0}):
        assert map_tasks("counting", abs, [-1, -2]) == [1, 2]
        with pytest.raises(dp.PanelError, match="no good"):
            map_tasks("failing", refuse, [1, 2])
    assert "counting" in sys.stderr.getvalue()


def test_the_command_line_uses_a_given_scheduler(client, tmp_path):
    dp.save(as_panel(fund_frame()), tmp_path / "p.zarr")
    with get_task_stream(client) as stream:
        assert (
            main(
                [
                    "one-step",
                    str(tmp_path / "p.zarr"),
                    "--y",
                    "y",
                    "--x",
                    "size",
                    "--scheduler",
                    client.scheduler.address,
                ]
            )
            == 0
        )
    assert stream.data


@pytest.mark.filterwarnings("ignore:Cross-validation is at")
def test_the_bank_study_equals_that_on_threads_and_leaves_its_rows_to_the_workers(client, monkeypatch):
    def study():
        panel = dp.simulate.bank_panel(banks=300, quarters=5)
        model = dp.banks.cost_function(
            panel, **dp.banks.CALL_REPORT_MODEL, discrete="holding_company", components=3
        )
        parts = (
            model.expansion_path(reps=50),
            model.ray_scale(reps=50),
            model.equity_test(reps=50),
            model.translog_test(),
        )
        return [model.surface(), *(part.tidy() for part in parts)]

    with dask.config.set(scheduler="threads"):
        expected = study()
    sent, scatter = [], client.scatter
    monkeypatch.setattr(
        client,
        "scatter",
        lambda values, **options: sent.extend(values.values()) or scatter(values, **options),
    )
    for found, wanted in zip(study(), expected, strict=True):
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-9)
    assert not {type(value).__name__ for value in sent} & {"Index", "Rows"}


@pytest.mark.filterwarnings("ignore:Most of the variance", "ignore:The two-way")
def test_least_squares_and_its_bootstraps_equal_those_on_threads(client, tmp_path):
    frame = fund_frame()
    with dask.config.set({"daskpanel.chunk-size": "3kB"}):
        dp.save(as_panel(frame.assign(family="f" + (frame["fund"] % 15).astype(str))), tmp_path / "p.zarr")

    def tables():
        panel = dp.load(tmp_path / "p.zarr")
        fit = dp.ols(
            panel, "y", ["size", "flow"], absorb=["unit", "time"], factors="f1", cluster=["family", "time"]
        )
        jackknife = dp.ols(panel, "y", "size", absorb=["unit", "time"], cluster="unit", vcov="CRV3")
        results = (
            fit,
            fit.bootstrap(reps=200),
            fit.bootstrap(kind="pairs", reps=20),
            jackknife,
            dp.fama_macbeth(panel, "y", "size"),
        )
        return [result.tidy() for result in results]

    with dask.config.set(scheduler="threads"):
        expected = tables()
    with dask.config.set({"daskpanel.block-size": "15kB"}):
        for found, wanted in zip(tables(), expected, strict=True):
            pd.testing.assert_frame_equal(found, wanted, rtol=1e-9)


def test_packed_variables_go_through_a_cluster(client, tmp_path):
    """Held in memory, made by tasks, and written and read by the workers."""
    frame = fund_frame().assign(family=lambda rows: (rows["fund"] % 11).map("f{}".format))

    def tables(store):
        panel = as_panel(frame)
        panel["growth"] = dp.evaluate(panel, "diff(size)")
        dp.save(panel, store / "panel.zarr")
        return [
            each.tidy()
            for source, out in ((panel, None), (dp.load(store / "panel.zarr"), store / "fits.zarr"))
            for each in (
                dp.ols(source, "y", "growth", absorb="unit", cluster="family"),
                dp.unit_ols(source, "y", "growth", window=9, store=out),
            )
        ]

    with dask.config.set({"daskpanel.block-size": "6kB", "daskpanel.chunk-size": "2kB"}):
        found = tables(tmp_path / "cluster")
    with dask.config.set(scheduler="threads"):
        for ours, expected in zip(found, tables(tmp_path / "threads"), strict=True):
            pd.testing.assert_frame_equal(ours, expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
def test_luck_and_debiased_quantiles_equal_those_on_threads(client, tmp_path):
    with dask.config.set({"daskpanel.chunk-size": "3kB"}):
        dp.save(as_panel(fund_frame()), tmp_path / "p.zarr")

    def draws():
        panel = dp.load(tmp_path / "p.zarr")
        return [
            dp.funds.luck_test(panel, "y", "f1", reps=70).draws(),
            dp.coef_quantiles(panel, "y", "f1", tau=[0.2, 0.8], reps=70, debias=True).draws(),
        ]

    with dask.config.set(scheduler="threads"):
        expected = draws()
    with dask.config.set({"daskpanel.block-size": "15kB"}):
        for found, wanted in zip(draws(), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-9)
