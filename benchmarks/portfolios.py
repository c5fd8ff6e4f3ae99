"""Portfolio sorts. Name the part to run: speed, against pandas and Polars; scale, at ten times the rows on two
workers of 1 GB; or size, for the rejections of the GRS test and the coverage of the alphas' intervals.
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import dask
import numpy as np
import pandas as pd
import polars as pl
import xarray as xr
from out_of_core import measured, report_memory
from shapes import SHAPES, simulated_frame
from timing import describe_machine, timed

import daskpanel as dp
from daskpanel.engine._cluster import local_cluster

COLUMNS = ["unit", "time", "y", "x1"]
deciles = partial(dp.funds.portfolios, returns="y", by="lag(x1)")


def with_pandas(frame: pd.DataFrame) -> pd.DataFrame:
    """As it is usually written, which leaves the funds that have just closed out of the breakpoints."""
    rows = frame.assign(past=frame.groupby("unit")["x1"].shift()).dropna(subset="past")
    rows["decile"] = rows.groupby("time")["past"].transform(
        lambda values: pd.qcut(values, 10, labels=False, duplicates="drop")
    )
    return rows.groupby(["time", "decile"])["y"].mean().unstack()


def with_polars(frame: pl.DataFrame) -> pl.DataFrame:
    """By ranks, which is faster than its `qcut`."""
    rows = frame.lazy().with_columns(past=pl.col("x1").shift().over("unit")).drop_nulls("past")
    decile = ((pl.col("past").rank("min") - 1) * 10 // pl.len()).over("time")
    return rows.with_columns(decile=decile).group_by("time", "decile").agg(pl.col("y").mean()).collect()


def speed() -> None:
    for shape in ("funds", "full"):
        frame = simulated_frame(SHAPES[shape])[COLUMNS]
        as_panel = partial(dp.from_frame, frame, unit="unit", time="time")
        panel, polars = as_panel(), pl.from_pandas(frame)
        gap = np.nanmedian(np.abs(deciles(panel).returns().to_numpy() - with_pandas(frame).to_numpy()))
        print(f"{shape}: {len(frame):,} rows; the median gap to pandas' returns is {gap:.1g}")
        jobs = {
            "pandas": partial(with_pandas, frame),
            "Polars": partial(with_polars, polars),
            "ours, from a panel": partial(deciles, panel),
            "ours, from the frame": lambda as_panel=as_panel: deciles(as_panel()),
        }
        seconds = {name: timed(job).cpu for name, job in jobs.items()}
        for name, cpu in seconds.items():
            print(f"  {name}: {cpu:.2f} CPU s; {seconds['pandas'] / cpu:.1f} times as fast as pandas")


def save_funds(store: str) -> int:
    frame = simulated_frame(SHAPES["funds"])[COLUMNS]
    random, units = np.random.default_rng(0), SHAPES["funds"].units
    for copy in range(10):
        noisy = {name: frame[name] + random.normal(size=len(frame)) for name in ("y", "x1")}
        frame.assign(unit=frame["unit"] + copy * units, **noisy).to_parquet(f"{store}-{copy}.parquet")
    dp.read(f"{store}-*.parquet", unit="unit", time="time", store=store)
    return 10 * len(frame)


def scale() -> None:
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # so that the client's peak is the sort's
            print(f"{pool.submit(save_funds, f'{folder}/funds.zarr').result():,} rows; two workers of 1GB")
        panel = dp.load(f"{folder}/funds.zarr")
        with local_cluster(2, memory_limit="1GB") as client:
            workers = set(client.nthreads())
            sort, _ = measured(client, "Deciles", partial(deciles, panel))
            options = {"by": ["lag(x1)", "lag(y)"], "groups": 5, "conditional": True, "hold": 12}
            measured(
                client, "5 x 5, held for a year", partial(deciles, panel, weights="lag(abs(x1))", **options)
            )
            print(f"  {sort.counts().sum().sum():,.0f} fund-months were held")
            report_memory(client, workers)


def no_skill(random: np.random.Generator, months: int, ragged: bool) -> xr.Dataset:
    """300 funds without alpha. Ragged ones open and close, share a zero-mean factor, and have t(4) noise."""
    market, funds = random.normal(0.6, 4.5, months), 300
    returns = random.normal(1, 0.2, (funds, 1)) * market
    if ragged:
        returns += random.normal(0, 0.5, (funds, 1)) * random.normal(size=months)
        returns += random.uniform(0.5, 2, (funds, 1)) * random.standard_t(4, (funds, months))
        births, time = random.integers(-months, months, (funds, 1)), np.arange(months)
        returns[(time < births) | (time >= births + months)] = np.nan
    else:
        returns += random.normal(0, 1.5, (funds, months))
    sizes = np.where(np.isnan(returns), np.nan, random.lognormal(5, 1, (funds, 1)))
    variables = {
        "ret": (("unit", "time"), returns),
        "tna": (("unit", "time"), sizes),
        "market": ("time", market),
    }
    return xr.Dataset(variables, {"unit": np.arange(funds), "time": np.arange(months)})


def size(samples: int = 2000) -> None:
    designs = {
        "120 months, normal, deciles of size": (120, False, {"by": "lag(tna)"}),
        "240 months, ragged, deciles of past returns, value weights": (
            *(240, True),
            {"by": "lag(rolling_mean(ret, 12))", "weights": "lag(tna)"},
        ),
    }
    for name, (months, ragged, options) in designs.items():
        found = []
        for seed in range(samples):
            with dask.config.set(scheduler="synchronous"):
                sort = dp.funds.portfolios(
                    no_skill(np.random.default_rng(seed), months, ragged), "ret", **options
                )
                alphas = sort.alphas("market")
            found.append([alphas.to_xarray().attrs["grs_p_value"], alphas.tidy()["p_value"].iloc[-1]])
        grs, spread = (np.array(found) <= 0.05).mean(axis=0)
        print(
            f"{name}, {samples:,} samples: GRS rejects {grs:.1%}; top less bottom is covered {1 - spread:.1%}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.PanelWarning)
    print(describe_machine())
    {"speed": speed, "scale": scale, "size": size}[sys.argv[1]](*map(int, sys.argv[2:]))
