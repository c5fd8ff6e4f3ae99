"""What a row costs on ragged panels: `python benchmarks/ragged.py [rows | rolling | fdic | loans]`.

`rolling` needs polars-ols, and `fdic` the folder of real data in DASKPANEL_DATA.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from pyarrow import parquet
from shapes import FACTORS, SHAPES, X, simulated_frame
from timing import describe_machine, peak_memory_mb, timed

import daskpanel as dp

FOUR = {
    "one_step": lambda panel: dp.one_step(panel, "y", X, factors=FACTORS),
    "ols, unit effects": lambda panel: dp.ols(panel, "y", X, absorb="unit", cluster="unit"),
    "unit_ols": lambda panel: dp.unit_ols(panel, "y", FACTORS),
    "fama_macbeth": lambda panel: dp.fama_macbeth(panel, "y", X),
}
OTHERS = {
    "one_step, no bootstrap": lambda panel: dp.one_step(panel, "y", X, factors=FACTORS, reps=None),
    "one_step, windows": lambda panel: dp.one_step(
        panel, "y", "lag(x1)", factors=FACTORS, window=36, reps=500
    ),
    "two_step": lambda panel: dp.two_step(panel, "y", X, factors=FACTORS),
    "recursive_iv": lambda panel: dp.recursive_iv(panel, "y", X, factors=FACTORS),
    "ols, unit loadings": lambda panel: dp.ols(panel, "y", X, absorb="unit", factors=FACTORS, cluster="unit"),
    "ivx": lambda panel: dp.ivx(panel, "y", "x1", factors=FACTORS),
    "coef_quantiles": lambda panel: dp.coef_quantiles(panel, "y", FACTORS, tau=[0.1, 0.9], reps=96),
    "overlap_ols": lambda panel: dp.overlap_ols(panel, "y", FACTORS, auxiliary="old", reps=None),
}


def stored(frame: pd.DataFrame, path: Path) -> xr.Dataset:
    """With the factors, and a long-lived fund, as series over time."""
    series = frame.groupby("time")[FACTORS].first()
    series["old"] = np.random.default_rng(2).normal(size=len(series))
    panel = dp.from_frame(frame[["unit", "time", "y", *X]], unit="unit", time="time", freq="integer")
    dp.save(dp.join(panel, dp.from_frame(series, unit=None, time="time", freq="integer")), path)
    return dp.load(path)


def rows(folder: Path) -> None:
    panels, counts = {}, {}
    for name, shape in SHAPES.items():
        frame = simulated_frame(shape)
        panels[name], counts[name] = stored(frame, folder / name), len(frame)
    costs = pd.DataFrame(
        {
            label: {
                name: 1e9 * timed(partial(job, panel), repeats=3 if label in FOUR else 2).cpu / counts[name]
                for name, panel in panels.items()
            }
            for label, job in (FOUR | OTHERS).items()
        }
    ).T
    costs.loc["the first four together"] = costs.loc[list(FOUR)].sum()
    ratios = costs[["funds", "daily"]].div(costs["full"], axis=0).add_suffix(" / full")
    print("CPU nanoseconds a row, from a store", costs.round().join(ratios.round(2)).to_string(), sep="\n")


def rolling(_: Path) -> None:
    import polars as pl
    import polars_ols  # noqa: F401

    def ours(frame: pd.DataFrame) -> dp.UnitOlsResult:
        return dp.unit_ols(
            dp.from_frame(frame, unit="unit", time="time", freq="integer"), "y", FACTORS, window=36
        )

    options = {"window_size": 36, "min_periods": 6, "add_intercept": True, "mode": "coefficients"}
    theirs = pl.col("y").least_squares.rolling_ols(*map(pl.col, FACTORS), **options).over("unit")
    for name in ("full", "funds"):
        frame = simulated_frame(SHAPES[name])[["unit", "time", "y", *FACTORS]]
        some = frame[frame["unit"] == frame.groupby("unit").size().idxmax()]
        np.testing.assert_allclose(
            np.roll(ours(some).tidy()["estimate"][-5:], -1),
            pl.from_pandas(some).select(theirs).unnest("coefficients").row(-1),
            rtol=1e-6,
        )
        peer, own = (
            timed(partial(pl.from_pandas(frame).select, theirs), repeats=2),
            timed(partial(ours, frame)),
        )
        print(f"{name}: polars-ols {peer.cpu:.2f} s, daskpanel {own.cpu:.2f} s: {peer.cpu / own.cpu:.1f}x")


def fdic(folder: Path) -> None:
    import polars as pl

    path = Path(os.environ.get("DASKPANEL_DATA", ""), "banks/fdic_1995q3_2025q4.parquet")
    if not path.exists():
        print("FDIC file: not timed, since DASKPANEL_DATA does not hold it")
        return
    peer = timed(
        lambda: pl.read_parquet(path).write_parquet(folder / "copy.parquet", compression="lz4"), repeats=5
    )
    own = timed(
        lambda: dp.read(path, unit="CERT", time="REPDTE", store=folder / "banks", overwrite=True), repeats=5
    )
    print(
        f"FDIC file: Polars {peer.cpu:.2f} s, daskpanel {own.cpu:.2f} s: {own.cpu / peer.cpu:.2f} times as long"
    )


def write_loans(path: Path, count: int, apart: int) -> None:
    """36 rows for each loan, `apart` days from one another, within 10,000 days."""
    random, steps = np.random.default_rng(0), apart * np.arange(36)
    schema = pa.schema({"loan": pa.int64(), "day": pa.int64(), "y": pa.float64(), "x": pa.float64()})
    with parquet.ParquetWriter(path, schema) as writer:
        for loans in np.array_split(np.arange(count), count // 25_000):
            days = np.add.outer(random.integers(0, 10_000 - steps[-1], len(loans)), steps).ravel()
            x = random.normal(size=len(days))
            writer.write_table(
                pa.table([loans.repeat(36), days, x / 2 + random.normal(size=len(x)), x], schema=schema)
            )


def loan_study(path: Path) -> None:
    """Run in a process of its own, so that the peak is this work's."""
    start = time.process_time()
    panel = dp.read(path, unit="loan", time="day", freq="integer", store=path.with_suffix(".zarr"))
    read = time.process_time()
    slope = dp.ols(panel, "y", "x", absorb="unit", cluster="unit").tidy()["estimate"][0]
    fits = dp.unit_ols(panel, "y", "x").tidy()
    end = time.process_time()
    np.testing.assert_allclose([slope, fits.query("term == 'x'")["estimate"].mean()], 0.5, atol=0.01)
    print(f"{end - start:.1f} CPU s ({read - start:.1f} to read), {peak_memory_mb():,.0f} MB")


def loans(folder: Path) -> None:
    for apart in (1, 30):
        for count in (100_000, 1_000_000):
            write_loans(path := folder / f"loans-{apart}-{count}.parquet", count, apart)
            print(f"{count:,} loans with rows {apart} apart:", end=" ", flush=True)
            subprocess.run([sys.executable, __file__, "loan-study", path], check=True)
            path.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.PanelWarning)
    if sys.argv[1:2] == ["loan-study"]:
        small = dp.from_frame(simulated_frame(SHAPES["funds"], 0.001), unit="unit", time="time")
        FOUR["ols, unit effects"](small), FOUR["unit_ols"](small)  # imports and kernels are not timed
        loan_study(Path(sys.argv[2]))
    else:
        print(describe_machine())
        for part in (rows, rolling, fdic, loans):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                with tempfile.TemporaryDirectory() as scratch:
                    part(Path(scratch))
