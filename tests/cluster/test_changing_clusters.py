"""Clusters that start empty, lose a worker while data travel, or run another Python or another Dask."""

import json
import logging
import os
import signal
import subprocess
import sys
import time
import types

import dask
import distributed
import psutil
import pytest

import daskpanel as dp
from daskpanel.engine import _memory, _workers
from daskpanel.engine._resources import parallelism
from daskpanel.engine._shared import Shared, map_tasks
from tests.samples import FACTORS, as_panel, fund_frame


@pytest.mark.parametrize("copy", [1, 2])
def test_a_worker_lost_while_it_receives_data_changes_nothing(client, tmp_path, copy):
    def arrive():
        if distributed.worker.Worker._instances and not (tmp_path / "died").exists():
            (tmp_path / f"{os.getpid()}.copy").touch()
            if len(list(tmp_path.glob("*.copy"))) == copy:
                (tmp_path / "died").touch()
                os.kill(os.getpid(), signal.SIGKILL)
        return Fatal()

    class Fatal:
        number = 10

        def __reduce__(self):
            return arrive, ()

    client.wait_for_workers(2, timeout=120)
    assert map_tasks("add", lambda item, data: item + data.number, [1, 2], Shared(Fatal())) == [11, 12]
    assert (tmp_path / "died").exists()


def test_bytecode_is_not_sent_to_another_python_but_other_work_goes_on(client):
    client.wait_for_workers(2, timeout=120)
    address, panel = next(iter(client.nthreads())), as_panel(fund_frame())
    client.run(exec, "import sys; sys.hexversion += 2 << 16", workers=[address])
    _workers._checked.clear()
    try:
        cause = (
            rf"bytecode of Python 3\.\d+, but the worker at {address} runs Python 3.{sys.version_info[1] + 2}"
        )
        with pytest.raises(dp.PanelError, match=cause):
            dp.simulate.monte_carlo(lambda random: {"draw": random.random()}, reps=2)
        with pytest.raises(dp.PanelError, match=cause):
            dp.coef_quantiles(panel, "y", tau=0.5, first_step=lambda y, x: y.mean(), reps=20)
        with pytest.raises(dp.PanelError, match=cause):
            map_tasks("shared", max, [1], Shared(lambda: 1))
        assert len(dp.ols(panel, "y", FACTORS, cluster="unit").tidy()) == len(FACTORS) + 1
    finally:
        client.run(exec, "import sys; sys.hexversion -= 2 << 16", workers=[address])
        _workers._checked.clear()


def test_work_is_cut_for_the_threads_of_a_local_cluster_but_for_more_on_any_other(client):
    client.wait_for_workers(2, timeout=120)
    assert parallelism() == 2
    with dp.connect(client.scheduler.address, warm=False) as remote:
        assert parallelism() == 4
        assert _workers.expected_threads(remote, {"the first worker": (2, 4e9)}) == 16
        with dask.config.set({"daskpanel.cluster-threads": 100}):
            assert parallelism() == 100


def test_an_empty_cluster_is_waited_for_aloud_and_its_checkpoint_leaves_room_to_grow(tmp_path, caplog):
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1", **loopback
    ) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=1000)
        with caplog.at_level(logging.WARNING, "daskpanel"), dp.connect(cluster, warm=False):
            dp.simulate.monte_carlo(lambda random: {"draw": random.random()}, reps=32, checkpoint=tmp_path)
    assert "waiting for a first worker" in caplog.text
    assert json.loads((tmp_path / "checkpoint.json").read_text())["threads"] == 16
    assert len(list(tmp_path.glob("*/*"))) >= 16


def test_tasks_run_on_a_worker_whose_attributes_have_other_names(monkeypatch):
    renamed = types.SimpleNamespace(periodic_callbacks={})
    monkeypatch.setattr(distributed, "get_worker", lambda: renamed)
    with dask.config.set(scheduler="threads"):
        assert map_tasks("unwatched", abs, [-1]) == [1]
    assert _memory._Watch(renamed)() is None


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_ctrl_c_while_workers_start_ends_the_command_cleanly():
    program = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('daskpanel', run_name='__main__')"
    )
    command = psutil.Popen(
        [sys.executable, "-c", program, "replicate", "scale-table4", "--reps=100000", "--workers=2"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        while command.poll() is None and len(command.children()) < 3:  # two workers and Python's tracker
            time.sleep(0.02)
        time.sleep(0.2)
        os.killpg(command.pid, signal.SIGINT)
        # The pipe closes only when every worker has gone too.
        assert (command.communicate(timeout=120)[1], command.returncode) == ("", 130)
    finally:
        if command.poll() is None:
            os.killpg(command.pid, signal.SIGKILL)
