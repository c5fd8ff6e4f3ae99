"""Simulated share classes from a store through the fund-sample tools to a store.

`python benchmarks/fund_sample.py [CHECKOUT]` also runs an earlier release. Each side writes its own store
first, and is then measured in a new process.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from shapes import SHAPES, simulated_frame
from timing import peak_memory_mb

import daskpanel as dp
from daskpanel import funds

SCALE = float(os.environ.get("SCALE", "0.6"))


def write(folder: Path) -> None:
    """A fund has about three classes, whose ids lie anywhere."""
    rows, random = simulated_frame(SHAPES["funds"], SCALE), np.random.default_rng(0)
    classes = rows["unit"].max() + 1
    frame = rows[["unit", "time"]].assign(
        ret=rows["y"], tna=np.exp(4 + rows["x1"]), expense=rows["x2"].abs(), turnover=rows["x3"].abs()
    )
    frame["time"] = (np.datetime64("1965-01") + rows["time"].to_numpy()).astype("datetime64[s]")
    frame["objective"] = np.array(["EDYG", "EDCI", "I"], object)[rows["style"] % 3]
    panel = dp.from_frame(frame, unit="unit", time="time")
    fund = random.integers(0, classes // 3, classes)
    dp.save(panel.assign(wficn=("unit", fund), family=("unit", fund % 800)), folder / "classes.zarr")
    print(f"{len(frame):,} rows of {classes:,} classes", flush=True)


def measure(folder: Path) -> None:
    start, before = time.process_time(), peak_memory_mb()
    combined = funds.combine_classes(funds.flows(dp.load(folder / "classes.zarr"), percent=True))
    combined = funds.winsorize(funds.family_size(combined), ["expense", "turnover", "flow"])
    sample, removed = funds.filter_sample(combined)
    gap = funds.size_quintiles(sample)["small - big"]["ret"]
    dp.save(sample, folder / "sample.zarr")
    print(
        f"{time.process_time() - start:.1f} CPU s, peak {peak_memory_mb():,.0f} MB ({before:,.0f} at the start); "
        f"{removed['returns'].iloc[-1]:,} returns left, small less big {gap:.12f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.PanelWarning)
    if len(sys.argv) == 3:
        {"write": write, "measure": measure}[sys.argv[1]](Path(sys.argv[2]))
    else:
        for root in (Path(__file__).parents[1], *sys.argv[1:]):
            print(root, flush=True)
            with tempfile.TemporaryDirectory() as folder:
                for job in ("write", "measure"):
                    environment = os.environ | {"PYTHONPATH": str(root)}
                    subprocess.run([sys.executable, __file__, job, folder], env=environment, check=True)
