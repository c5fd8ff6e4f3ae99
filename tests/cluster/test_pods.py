"""The manifests' own commands: a `dask scheduler` and two `dask worker` processes, with the data on S3."""

import os
import signal
import sys
import urllib.request

import dask
import fsspec
import numpy as np
import pandas as pd
import psutil
import pytest

import daskpanel as dp
from tests.cluster import pods
from tests.samples import FACTORS, as_panel, fund_frame

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8"),
    pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning"),
]
HOSTS = [f"127.{1 + os.getpid() % 200}.{os.getpid() // 200 % 250}.{last}" for last in (1, 2, 3)]
SCHEDULER = f"tcp://{HOSTS[0]}:8786"


@pytest.fixture(scope="module")
def running(bucket, tmp_path_factory):
    spec, folder = pods.manifest("cluster")["spec"], tmp_path_factory.mktemp("pods")
    processes = [pods.start(spec["scheduler"]["spec"], folder / "scheduler", LISTEN_ON=HOSTS[0])]
    try:
        for host in HOSTS[1:]:
            supplied = {"POD_IP": host, "DASK_WORKER_NAME": host, "DASK_SCHEDULER_ADDRESS": SCHEDULER}
            processes.append(pods.start(spec["worker"]["spec"], folder / host, **supplied))
        with (
            dask.config.set({"distributed.comm.timeouts.connect": "120s"}),
            dp.connect(SCHEDULER, warm=False) as client,
        ):
            client.wait_for_workers(2, timeout=120)
            yield processes
    finally:
        for process in processes:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.fixture(scope="module")
def stores(bucket, running):
    panel = as_panel(fund_frame(periods=60))
    panel["long"] = panel["y"].mean("unit")
    panel[FACTORS] = panel[FACTORS].max("unit")
    panels = {"funds": panel, "banks": dp.simulate.bank_panel(banks=300, quarters=5)}
    with dask.config.set({"daskpanel.chunk-size": "6kB"}):
        for name, each in panels.items():
            dp.save(each, f"{bucket}/{name}.zarr")
    return panels


def test_probes_answer_and_nothing_listens_elsewhere(running):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for role, host in (("scheduler", HOSTS[0]), ("worker", HOSTS[1])):
        (container,) = pods.manifest("cluster")["spec"][role]["spec"]["containers"]
        for probe in (container[name]["httpGet"] for name in ("readinessProbe", "livenessProbe")):
            (port,) = (port["containerPort"] for port in container["ports"] if port["name"] == probe["port"])
            assert opener.open(f"http://{host}:{port}{probe['path']}", timeout=30).status == 200
    family = [
        each
        for process in running
        for each in (psutil.Process(process.pid), *psutil.Process(process.pid).children(True))
    ]
    assert {
        socket.laddr.ip for each in family for socket in each.net_connections() if socket.status == "LISTEN"
    } == set(HOSTS)


def bank_measures(panel):
    model = dp.banks.cost_function(
        panel, **dp.banks.CALL_REPORT_MODEL, discrete="holding_company", components=3
    )
    return [
        model.expansion_path(reps=50),
        model.ray_scale(reps=50),
        model.equity_test(reps=50),
        model.translog_test(),
    ]


def least_squares(panel):
    fit = dp.ols(
        panel, "y", ["size", "flow"], absorb=["unit", "time"], factors="f1", cluster=["unit", "time"]
    )
    return [
        fit,
        fit.bootstrap(reps=200),
        fit.bootstrap(kind="pairs", reps=20),
        dp.fama_macbeth(panel, "y", "size"),
    ]


ESTIMATORS = {
    "slopes": lambda panel: [
        each(
            panel, "y", ["lag(size)", "winsorize(flow, 0.05)"], factors=FACTORS, window=24, step=12, reps=1400
        )
        for each in (dp.one_step, dp.two_step, dp.recursive_iv)
    ],
    "least squares": least_squares,
    "by unit": lambda panel: [
        dp.unit_ols(panel, "y", FACTORS, window=24, vcov="HC1"),
        dp.ivx(panel, "y", "size"),
    ],
    "quantiles": lambda panel: [
        dp.coef_quantiles(panel, "y", FACTORS, tau=[0.3, 0.5], design="both", reps=300)
    ],
    "overlap": lambda panel: [
        dp.overlap_ols(panel, "y", "f1", auxiliary="long", reps=reps) for reps in (1400, None)
    ],
    "local": lambda panel: [dp.local_poly(panel, "y", ["size", "flow"])],
    "banks": bank_measures,
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_equals_that_on_threads(name, stores, bucket):
    data = "banks" if name == "banks" else "funds"
    with dask.config.set(scheduler="threads"):
        expected = [result.tidy() for result in ESTIMATORS[name](stores[data])]
    with dask.config.set({"daskpanel.block-size": "30kB"}):
        found = ESTIMATORS[name](dp.load(f"{bucket}/{data}.zarr"))
    for number, (result, wanted) in enumerate(zip(found, expected, strict=True)):
        pd.testing.assert_frame_equal(result.tidy(), wanted, rtol=1e-10, atol=1e-12)
        result.save(f"{bucket}/{name}-{number}.zarr")
        assert dp.load(f"{bucket}/{name}-{number}.zarr").attrs["daskpanel_version"] == dp.__version__


def test_workers_stream_results_to_the_bucket(stores, bucket):
    fit = dp.unit_ols(dp.load(f"{bucket}/funds.zarr"), "y", "f1", window=24, store=f"{bucket}/rolling.zarr")
    np.testing.assert_allclose(
        fit.tidy()["std_error"],
        dp.unit_ols(stores["funds"], "y", "f1", window=24).tidy()["std_error"],
        rtol=1e-10,
    )


def test_the_jobs_command_writes_its_report_and_again_for_new_data(running, bucket, tmp_path):
    pod, filesystem = pods.manifest("bank-job")["spec"]["job"]["spec"], fsspec.filesystem("s3")
    reports = []
    for seed in (0, 1):
        panel = dp.simulate.bank_panel(banks=400, quarters=4, seed=seed)
        dp.save(panel, f"{bucket}/job/call-reports.zarr", overwrite=True)
        job = pods.start(pod, tmp_path / str(seed), FOLDER=f"{bucket}/job", DASK_SCHEDULER_ADDRESS=SCHEDULER)
        assert job.wait(300) == 0, (tmp_path / str(seed) / "log").read_text()
        filesystem.invalidate_cache()
        reports.append(filesystem.cat(f"{bucket}/job/report.html"))
    assert all(b"Expansion paths" in report for report in reports)
    assert reports[0] != reports[1]
    assert len(filesystem.glob(f"{bucket}/job/checkpoints/*/cross-validation*/0")) >= 2
