"""A store of 135 million unit-periods, four times the memory of its two workers, and the bank study at ten times
the paper's rows. Name the part to run: funds or billion, which need 30 GB of disk; or banks or intervals,
which need 8 GB of memory.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from distributed import get_task_stream
from timing import describe_machine, peak_memory_mb

import daskpanel as dp
from daskpanel.engine._cluster import local_cluster
from daskpanel.simulate._banks import BINARY_COVARIATES

MONTHS, SIZES, LIMIT = 500, (27_000, 270_000), "1GB"
X = [f"x{number}" for number in range(1, 8)]


def lazy_panel(funds: int) -> xr.Dataset:
    """Noise does not compress, so the store is as large as the numbers."""
    random, both = dask.array.random.default_rng(0), ("unit", "time")
    market = np.random.default_rng(0).normal(0.5, 4.5, MONTHS)
    variables = {
        name: (both, random.normal(size=(funds, MONTHS), chunks=(1048, MONTHS))) for name in ("ret", *X)
    }
    panel = xr.Dataset(
        variables | {"mktrf": ("time", market)}, {"unit": np.arange(funds), "time": np.arange(MONTHS)}
    )
    return panel.assign(ret=panel["ret"] + panel["mktrf"])


def measured(client: Any, label: str, work: Callable[[], Any]) -> tuple[Any, float]:
    """Overhead is the workers' time that is not spent inside a task, over the time that is."""
    wall, cpu = time.perf_counter(), time.process_time()
    with get_task_stream(client) as stream:
        result = work()
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    spans = [span for task in stream.data for span in task["startstops"] if span["action"] == "compute"]
    busy = sum(span["stop"] - span["start"] for span in spans)
    share = f"overhead {2 * wall / busy - 1:.0%}" if spans else "no overhead"
    print(
        f"  {label}: {wall:.1f} s; {len(spans):,} tasks took {busy:.1f} s; {share}; "
        f"client and scheduler {cpu:.1f} CPU s",
        flush=True,
    )
    return result, wall


def report_memory(client: Any, workers: set[str]) -> None:
    print(
        f"Restarts: {len(workers - set(client.nthreads()))}. Peak MB: workers "
        f"{max(client.run(peak_memory_mb).values()):,.0f}, client {peak_memory_mb():,.0f}"
    )


def fund_jobs(panel: xr.Dataset, folder: str, x: list[str] = X) -> dict[str, Callable[..., Any]]:
    return {
        "one_step": partial(dp.one_step, panel, "ret", X[0], factors="mktrf", window=36, reps=1000),
        "unit_ols": lambda: dp.unit_ols(panel, "ret", "mktrf", window=36, store=tempfile.mkdtemp(dir=folder)),
        "coef_quantiles": partial(dp.coef_quantiles, panel, "ret", "mktrf", tau=[0.1, 0.5, 0.9]),
        "ols": partial(dp.ols, panel, "ret", x, absorb=["unit", "time"], cluster=["unit", "time"]),
    }


def funds() -> None:
    """The small store is timed before and after the large one, because the machine's speed drifts."""
    with tempfile.TemporaryDirectory() as folder, local_cluster(2, memory_limit=LIMIT) as client:
        workers, jobs = set(client.nthreads()), {}
        for job in fund_jobs(lazy_panel(3000), folder).values():
            job()  # loads the kernels
        for size in SIZES:
            store = Path(folder, f"{size}.zarr")
            dp.save(lazy_panel(size), store)
            gigabytes = sum(path.stat().st_size for path in store.rglob("*")) / 1e9
            print(f"{size * MONTHS:,} unit-periods, {gigabytes:.1f} GB on disk; two workers of {LIMIT}")
            jobs[size] = fund_jobs(dp.load(store), folder)
        for name in jobs[SIZES[0]]:
            before, large, after = (
                measured(client, f"{name}, {size:,} funds", jobs[size][name])[1]
                for size in (*SIZES, SIZES[0])
            )
            print(f"{name}: ten times the rows take {2 * large / (before + after):.1f} times as long")
        report_memory(client, workers)


def billion() -> None:
    """One regressor, to spare the disk, and the one pass of the bootstrap that `coef_quantiles` repeats."""
    with tempfile.TemporaryDirectory() as folder, local_cluster(2, memory_limit="4GB") as client:
        workers = set(client.nthreads())
        dp.save(lazy_panel(2_000_000)[["ret", X[0], "mktrf"]], f"{folder}/panel.zarr")
        jobs = fund_jobs(dp.load(f"{folder}/panel.zarr"), folder, X[:1])
        print("1,000,000,000 unit-periods; two workers of 4GB")
        for name, options in (("one_step", {}), ("ols", {}), ("coef_quantiles", {"reps": 250})):
            measured(client, name, partial(jobs[name], **options))
        report_memory(client, workers)


def save_banks(store: str) -> None:
    dp.save(dp.simulate.bank_panel(banks=140_000, quarters=92, rows=8_873_690), store)


def banks(intervals: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # so that the client's peak is the study's
            pool.submit(save_banks, f"{folder}/banks.zarr").result()
        panel = dp.load(f"{folder}/banks.zarr")
        alive = panel["unit"].to_numpy()[panel["cost"].isel(time=-1).notnull()]
        sample = np.random.default_rng(0).choice(alive, 2000, replace=False)
        fit = partial(
            dp.banks.cost_function,
            panel,
            **dp.banks.CALL_REPORT_MODEL,
            discrete=BINARY_COVARIATES,
            components=6,
        )
        print("8,873,690 bank-quarters")
        with local_cluster(2) as client:
            workers = set(client.nthreads())
            if intervals:
                model, _ = measured(client, "Gather and index", partial(fit, neighbors=6477, smoothing=0.9))
            else:
                model, _ = measured(
                    client, "Gather, index, and search on 5,000 rows", partial(fit, cv_rows=5000)
                )
            measured(client, "Summary", model.summary)
            options: dict[str, Any] = {"reps": 1000, "pilot": None} if intervals else {"reps": None}
            paths, _ = measured(
                client,
                "Expansion paths of 2,000 banks",
                partial(model.expansion_path, units=sample, **options),
            )
            measured(client, "Ray scale economies", partial(model.ray_scale, **options))
            print(f"  {model.neighbors:,} neighbours; median measure {paths.tidy()['estimate'].median():.4f}")
            report_memory(client, workers)


PARTS = {
    "funds": funds,
    "billion": billion,
    "banks": partial(banks, False),
    "intervals": partial(banks, True),
}

if __name__ == "__main__":
    print(describe_machine())
    PARTS[sys.argv[1]]()
