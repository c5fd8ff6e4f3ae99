"""A store of 135 million unit-periods, four times the memory of its two workers, and the bank study at ten times
the paper's rows. Name the parts to run: funds, banks. The first needs 20 GB of disk.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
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
    wall = time.perf_counter()
    with get_task_stream(client) as stream:
        result = work()
        wall = time.perf_counter() - wall
    spans = [span for task in stream.data for span in task["startstops"] if span["action"] == "compute"]
    busy = sum(span["stop"] - span["start"] for span in spans)
    print(
        f"  {label}: {wall:.1f} s; {len(spans):,} tasks took {busy:.1f} s; "
        f"overhead {2 * wall / busy - 1:.0%}",
        flush=True,
    )
    return result, wall


def fund_jobs(panel: xr.Dataset, folder: str) -> dict[str, Callable[[], Any]]:
    return {
        "one_step": partial(dp.one_step, panel, "ret", X[0], factors="mktrf", window=36, reps=1000),
        "unit_ols": partial(
            dp.unit_ols, panel, "ret", "mktrf", window=36, store=f"{folder}/fits.zarr", overwrite=True
        ),
        "coef_quantiles": partial(dp.coef_quantiles, panel, "ret", "mktrf", tau=[0.1, 0.5, 0.9]),
        "ols": partial(dp.ols, panel, "ret", X, absorb=["unit", "time"], cluster=["unit", "time"]),
    }


def funds() -> None:
    walls: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as folder, local_cluster(2, memory_limit=LIMIT) as client:
        workers = set(client.nthreads())
        for job in fund_jobs(lazy_panel(3000).persist(), folder).values():
            job()  # loads the kernels
        for size in SIZES:
            store = Path(folder, "panel.zarr")
            dp.save(lazy_panel(size), store, overwrite=True)
            gigabytes = sum(path.stat().st_size for path in store.rglob("*")) / 1e9
            print(f"{size * MONTHS:,} unit-periods, {gigabytes:.1f} GB on disk; two workers of {LIMIT}")
            for name, job in fund_jobs(dp.load(store), folder).items():
                walls.setdefault(name, []).append(measured(client, name, job)[1])
        print(
            "Ten times the rows:",
            ", ".join(f"{name} {large / small:.1f}x" for name, (small, large) in walls.items()),
        )
        peaks = client.run(peak_memory_mb).values()
        print(
            f"Restarts: {len(workers - set(client.nthreads()))}. Peak MB: workers {max(peaks):,.0f}, "
            f"client {peak_memory_mb():,.0f}"
        )


def banks() -> None:
    panel = dp.simulate.bank_panel(banks=140_000, quarters=92, rows=8_873_690)
    model = {**dp.banks.CALL_REPORT_MODEL, "discrete": BINARY_COVARIATES, "components": 6}
    print("8,873,690 bank-quarters")
    with local_cluster(2) as client:
        fit, _ = measured(
            client,
            "Gather, index, and search on 5,000 rows",
            partial(dp.banks.cost_function, panel, **model, cv_rows=5000),
        )
        alive = panel["unit"].to_numpy()[panel["cost"].isel(time=-1).notnull()]
        sample = np.random.default_rng(0).choice(alive, 2000, replace=False)
        paths, _ = measured(
            client, "Expansion paths of 2,000 banks", partial(fit.expansion_path, units=sample, reps=None)
        )
        measured(client, "Ray scale economies", partial(fit.ray_scale, reps=None))
        print(f"  {fit.neighbors:,} neighbours; median measure {paths.tidy()['estimate'].median():.4f}")
        print(
            f"  Peak MB: workers {max(client.run(peak_memory_mb).values()):,.0f}, "
            f"client {peak_memory_mb():,.0f}"
        )


if __name__ == "__main__":
    print(describe_machine())
    for part in sys.argv[1:] or ("funds", "banks"):
        {"funds": funds, "banks": banks}[part]()
