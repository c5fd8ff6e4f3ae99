"""Workers that die, join or differ; interrupts; TLS."""

import contextlib
import os
import signal
import threading
import time
from functools import partial

import dask
import pandas as pd
import psutil
import pytest
from distributed import Security

import daskpanel as dp
from daskpanel.engine import _run, _workers
from daskpanel.engine._shared import map_tasks
from tests.samples import FACTORS, as_panel, fund_frame


def fit(panel, before):
    def mean(y, x):
        before(len(set(y)) < len(y))
        return y.mean()

    with dask.config.set({"daskpanel.block-size": "2kB"}):
        return dp.coef_quantiles(panel, "y", tau=[0.3, 0.6], first_step=mean, design="both", reps=40).tidy()


@pytest.fixture(scope="module")
def panel():
    return as_panel(fund_frame())


@pytest.fixture(scope="module")
def expected(panel):
    with dask.config.set(scheduler="threads"):
        return fit(panel, bool)


@pytest.mark.parametrize("stored", [False, True])
def test_a_worker_killed_mid_run_changes_nothing(client, panel, expected, stored, tmp_path):
    client.wait_for_workers(2, timeout=120)
    dp.save(panel, tmp_path / "p.zarr")
    before, mark = set(client.nthreads()), tmp_path / "died"

    def on_resample(resampled):
        if resampled:
            with contextlib.suppress(FileExistsError):
                mark.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)

    pd.testing.assert_frame_equal(
        fit(dp.load(tmp_path / "p.zarr") if stored else panel, on_resample), expected, rtol=1e-10
    )
    assert len(before - set(client.nthreads())) == 1


def test_a_worker_added_mid_run_changes_nothing(client, panel, expected, tmp_path):
    client.wait_for_workers(2, timeout=120)
    old = set(client.run(os.getpid).values())

    def hold_until_a_new_worker_has_a_task(resampled):
        if resampled:
            (tmp_path / ("waiting" if os.getpid() in old else "joined")).touch()
            for _ in range(1200):
                if (tmp_path / "joined").exists():
                    return
                time.sleep(0.05)

    def grow():
        while not (tmp_path / "waiting").exists():
            time.sleep(0.05)
        client.cluster.scale(3)

    threading.Thread(target=grow, daemon=True).start()
    pd.testing.assert_frame_equal(fit(panel, hold_until_a_new_worker_has_a_task), expected, rtol=1e-10)
    assert (tmp_path / "joined").exists()


def test_an_interrupt_cancels_the_tasks(client, tmp_path):
    def work(item):
        (tmp_path / str(item)).touch()
        time.sleep(0.2)

    def interrupt():
        while not any(tmp_path.iterdir()):
            time.sleep(0.02)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        map_tasks("slow", work, range(500))
    while any(client.processing().values()):
        time.sleep(0.05)
    assert len(list(tmp_path.iterdir())) < 100
    assert map_tasks("after", abs, [-1]) == [1]


def test_a_worker_with_another_version_or_none_is_named(client, panel):
    address = next(iter(client.nthreads()))
    change = partial(client.run, exec, workers=[address])
    for code, message in (
        ("module.IDENTITY = '0.0.1'", "has daskpanel 0.0.1"),
        ("sys.modules['daskpanel._identity'] = None", "cannot import daskpanel"),
    ):
        change(f"import sys, daskpanel._identity as module; sys.kept = module, module.IDENTITY; {code}")
        _workers._checked.clear()
        try:
            with pytest.raises(dp.PanelError, match=f"the worker at {address} {message}"):
                dp.unit_ols(panel, "y", FACTORS)
        finally:
            change(
                "import sys; sys.modules['daskpanel._identity'] = sys.kept[0]; "
                "sys.kept[0].IDENTITY = sys.kept[1]"
            )


def test_a_task_refuses_a_worker_that_joins_with_other_code(monkeypatch):
    call = _run._Call(abs)
    monkeypatch.setattr(_run, "IDENTITY", "0.0.1")
    with pytest.raises(dp.PanelError, match="a worker has daskpanel 0.0.1"):
        call(-1)


def test_tls_and_the_dashboard_on_loopback(tmp_path):
    made = Security.temporary()
    files = {name: tmp_path / name for name in ("ca-file", "client.cert", "client.key")}
    for path, text in zip(
        files.values(), (made.tls_ca_file, made.tls_client_cert, made.tls_client_key), strict=True
    ):
        path.write_text(text)
    with dp.connect(workers=1, security=made, memory_limit="1GB") as local:
        assert all(
            local.run(eval, "len(__import__('sys').modules['daskpanel.kernels._jit']._KERNELS) > 20").values()
        )
        assert local.dashboard_link.startswith("http://127.0.0.1:")
        assert {each.laddr.ip for each in psutil.Process().net_connections() if each.status == "LISTEN"} == {
            "127.0.0.1"
        }
        settings = {f"distributed.comm.tls.{name}": str(path) for name, path in files.items()}
        with dask.config.set(settings), dp.connect(local.scheduler.address, warm=False) as remote:
            assert remote.scheduler.address.startswith("tls://")
            assert map_tasks("secure", abs, [-2]) == [2]
        with pytest.raises(dp.PanelError, match="needs security="):
            dp.connect(local.scheduler.address)
        assert map_tasks("still-secure", abs, [-3]) == [3]
