"""A shuffled CSV file to a store, against pandas.read_csv, to_xarray and to_zarr.

Each run has a process of its own, and is timed after its imports.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from timing import describe_machine, peak_memory_mb

MONTHS, SIZES = 500, (5_000_000, 50_000_000)


def write_file(path: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    funds = pa.array([f"F{number:06d}" for number in range(rows // MONTHS)])
    months = pa.array(pd.date_range("1980-01-31", periods=MONTHS, freq="ME").strftime("%Y-%m-%d").tolist())
    with path.open("wb") as file:
        file.write(b"fund,month,ret,tna\n")
        for cells in np.array_split(random.permutation(rows), rows // 1_000_000):
            columns = {
                "fund": funds.take(cells // MONTHS),
                "month": months.take(cells % MONTHS),
                "ret": random.normal(0.8, 5, len(cells)).round(4),
                "tna": random.lognormal(5, 1.5, len(cells)).round(2),
            }
            csv.write_csv(
                pa.table(columns), file, csv.WriteOptions(include_header=False, quoting_style="none")
            )


def run(method: str, path: str) -> None:
    import dask.array  # noqa: F401
    import distributed  # noqa: F401
    import zarr  # noqa: F401

    from daskpanel import read

    with tempfile.TemporaryDirectory() as folder:
        wall, cpu = time.perf_counter(), time.process_time()
        if method == "pandas":
            frame = pd.read_csv(path, index_col=["fund", "month"], parse_dates=["month"])
            frame.to_xarray().to_zarr(f"{folder}/panel.zarr", consolidated=False)
        else:
            read(path, unit="fund", time="month", store=f"{folder}/panel.zarr")
        print(json.dumps([time.perf_counter() - wall, time.process_time() - cpu, peak_memory_mb()]))


def main() -> None:
    print(describe_machine())
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in SIZES:
            path = Path(folder, "funds.csv")
            write_file(path, rows)
            for method in ("daskpanel", "pandas"):
                command = [sys.executable, __file__, method, str(path)]
                runs = [
                    json.loads(subprocess.check_output(command)) for _ in range(3 if rows == SIZES[0] else 1)
                ]
                found[method, rows] = wall, cpu, peak = np.min(runs, axis=0)
                print(f"{rows:,} rows, {method}: {wall:.1f} s, {cpu:.1f} CPU s, {peak:,.0f} MB")
            print(
                "  ours over pandas: {:.2f} of the time, {:.2f} of the CPU".format(
                    *found["daskpanel", rows] / found["pandas", rows]
                )
            )
    print(
        "Ten times the rows: {:.1f}x the time, {:.1f}x the CPU".format(
            *found["daskpanel", SIZES[1]] / found["daskpanel", SIZES[0]]
        )
    )


if __name__ == "__main__":
    run(*sys.argv[1:]) if sys.argv[1:] else main()
