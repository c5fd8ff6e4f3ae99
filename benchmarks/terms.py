"""Functions over groups against pandas and Polars: `python benchmarks/terms.py [speed | memory]`.

Each library starts from its own table in memory, and ends with the term's value in every row.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from shapes import SHAPES, simulated_frame
from timing import describe_machine, peak_memory_mb, timed

import daskpanel as dp
from daskpanel.engine._arrays import each_chunk

COLUMNS = ["unit", "time", "y", "x1", "style", "family"]


def values(panel: xr.Dataset, term: str) -> list[np.ndarray]:
    """By row, as an estimator gets them."""
    return each_chunk("values", dp.evaluate(panel, term).to_dataset(name="v"), lambda part: part["v"].values)


def speed() -> None:
    import polars as pl

    numbered = simulated_frame(SHAPES["funds"])[COLUMNS]
    named = numbered.assign(style=pd.Series([f"style {i}" for i in range(30)]).take(numbered["style"]).array)
    y, rows = pl.col("y"), []
    means = (
        "mean(y, by=style^time)",
        lambda frame: frame.groupby(["style", "time"])["y"].transform("mean"),
        y.mean().over("style", "time"),
    )
    jobs = {
        "ranks by period": (
            numbered,
            "rank(y)",
            lambda frame: frame.groupby("time")["y"].rank(pct=True),
            (y.rank() / y.count()).over("time"),
        ),
        "means by style and period, styles as numbers": (numbered, *means),
        "the same, styles as text": (named, *means),
        "deciles by period": (
            numbered,
            "ntile(y, 10)",
            lambda frame: frame.groupby("time")["y"].transform(pd.qcut, 10, labels=False) + 1,
            y.bin_quantiles(10, labels=False, right_closed=True).over("time"),
        ),
        "ranks by family and period": (
            numbered,
            "rank(y, by=family^time)",
            lambda frame: frame.groupby(["family", "time"])["y"].rank(pct=True),
            (y.rank() / y.count()).over("family", "time"),
        ),
    }
    for label, (frame, term, in_pandas, in_polars) in jobs.items():
        panel, table = dp.from_frame(frame, unit="unit", time="time", freq="integer"), pl.from_pandas(frame)
        np.testing.assert_allclose(np.concatenate(values(panel, term)), in_pandas(frame), atol=1e-12)
        own = timed(partial(values, panel, term), repeats=5).cpu
        peers = timed(partial(in_pandas, frame)).cpu, timed(partial(table.select, in_polars)).cpu
        rows.append([label, own, *peers, peers[0] / own, peers[1] / own])
    heads = ["", "daskpanel", "pandas", "Polars", "pandas / ours", "Polars / ours"]
    print(f"CPU seconds for {len(numbered):,} rows")
    print(pd.DataFrame(rows, columns=heads).round(3).to_string(index=False))


def memory() -> None:
    """Ten times the rows, from a store, on two workers of 1 GB."""
    from distributed import Client, LocalCluster

    with tempfile.TemporaryDirectory() as folder:
        for part in range(10):
            frame = simulated_frame(SHAPES["funds"], seed=part)[COLUMNS]
            frame["unit"] += part * SHAPES["funds"].units
            frame.to_parquet(Path(folder, f"{part}.parquet"))
        del frame
        store = Path(folder, "panel.zarr")
        panel = dp.read(f"{folder}/*.parquet", unit="unit", time="time", freq="integer", store=store)
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "1GB"}
        with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
            client.run(sys.path.insert, 0, str(Path(__file__).parent))
            workers = set(client.nthreads())
            for term in ("rank(x1)", "mean(x1, by=style^time)", "ntile(x1, 10)", "rank(x1, by=family^time)"):
                start, before = time.perf_counter(), sum(client.run(_cpu).values())
                fit = dp.fama_macbeth(panel, "y", term)
                print(
                    f"a regression on {term}, {fit.nobs:,} rows: "
                    f"{time.perf_counter() - start:.0f} s, {sum(client.run(_cpu).values()) - before:.0f} CPU s "
                    f"in the workers, whose peak is {max(client.run(peak_memory_mb).values()):,.0f} MB"
                )
            assert workers == set(client.nthreads()), "a worker was restarted"


def _cpu() -> float:
    return time.process_time()


if __name__ == "__main__":
    print(describe_machine())
    for each in (speed, memory):
        if each.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            each()
