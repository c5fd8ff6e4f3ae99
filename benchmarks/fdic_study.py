"""The search and one period's intervals on the FDIC's real bank-quarters, against a release.

    python benchmarks/fdic_study.py RELEASE_FOLDER

Each version runs in its own process, on the same file of variables. DASKPANEL_DATA must name the data's folder.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from timing import describe_machine, peak_memory_mb

import daskpanel as dp

OUTPUTS = ["consumer_loans", "business_loans", "real_estate_loans", "securities", "noninterest_income"]
MODEL = {"cost": "cost", "outputs": OUTPUTS, "prices": ["price_funds", "price_overhead"], "fixed": "equity"}
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


def study(store: str, out: str) -> None:
    small = dp.simulate.bank_panel(banks=100, quarters=4)
    dp.banks.cost_function(small, **dp.banks.CALL_REPORT_MODEL, neighbors=[99, 200]).expansion_path(reps=40)
    panel, start = xr.load_dataset(store), time.process_time()  # the kernels are loaded now
    model = dp.banks.cost_function(panel, **MODEL, components=6)
    searched = time.process_time()
    paths = model.expansion_path("2006Q4").tidy()
    seconds = [searched - start, time.process_time() - searched]
    print(
        f"{Path(dp.__file__).parents[1].name}: search {seconds[0]:.1f} CPU s ({model.neighbors} neighbours), "
        f"intervals of {len(paths):,} banks {seconds[1]:.1f} CPU s, peak {peak_memory_mb():,.0f} MB",
        flush=True,
    )
    np.savez(out, seconds=seconds, **model.surface()[["neighbors", "criterion"]], **paths[COLUMNS])


def main(release: str) -> None:
    print(describe_machine(), flush=True)
    source = Path(os.environ["DASKPANEL_DATA"], "banks", "fdic_1995q3_2025q4.parquet")
    with tempfile.TemporaryDirectory() as folder:
        table = dp.banks.from_fdic(dp.read(source, unit="CERT", time="REPDTE"))
        table = table.drop_vars(["name", "state", "charter"])
        table.attrs = {}
        table.to_netcdf(f"{folder}/banks.nc")
        runs = [
            subprocess.Popen(
                [sys.executable, __file__, f"{folder}/banks.nc", f"{folder}/{number}.npz"],
                env=os.environ | {"PYTHONPATH": code, "DASK_NUM_WORKERS": "1"},
            )
            for number, code in enumerate([release, str(Path(dp.__file__).parents[1])])
        ]
        if any(run.wait() for run in runs):
            sys.exit(1)
        old, new = (dict(np.load(f"{folder}/{number}.npz")) for number in range(2))
    print(f"Time, as a share of the release's: {new['seconds'].sum() / old['seconds'].sum():.3f}")
    for name in ("criterion", *COLUMNS):
        gaps = np.abs(new[name] - old[name]) / np.where(old[name] == 0, 1, np.abs(old[name]))
        print(f"Relative differences in {name}: at most {gaps.max():.1e}; {(gaps > 1e-9).sum()} above 1e-9")
        if name == "criterion" and gaps.max() > 1e-9:
            print(f"  of {len(gaps)}, at {new['neighbors'][gaps > 1e-9]} neighbours")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.PanelWarning)
    (main if len(sys.argv) == 2 else study)(*sys.argv[1:])
