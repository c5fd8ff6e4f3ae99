"""This code against an earlier release, on full panels: `python benchmarks/against_release.py CHECKOUT [JOB ...]`.

Each side has a process of its own. They take turns at every job, and the least CPU time of each counts.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ragged import FOUR, OTHERS, stored
from reading import SIZES, write_file
from shapes import FACTORS, SHAPES, X, simulated_frame
from timing import describe_machine, timed

import daskpanel as dp

ROUNDS, SCALE = int(os.environ.get("ROUNDS", "5")), 0.4


def jobs(folder: Path) -> dict[str, Callable[[], object]]:
    frame = simulated_frame(SHAPES["full"], SCALE)
    panel, both = stored(frame, folder / "panel.zarr"), ["unit", "time"]
    held, banks = panel.compute(), dp.simulate.bank_panel(banks=1500, quarters=20)
    write_file(folder / "shuffled.csv", SIZES[0])
    frame[["unit", "time", "y", "x1"]][:500_000].to_csv(folder / "rows.csv", index=False, float_format="%.6f")
    inputs = ["log(assets)", "log(price_labor)", "log(equity)"]
    estimators = (
        FOUR
        | OTHERS
        | {
            "coef_quantiles, 999 replicates": lambda panel: dp.coef_quantiles(
                panel, "y", FACTORS, tau=[0.1, 0.9]
            ),
            "unit_ols, windows": lambda panel: dp.unit_ols(panel, "y", FACTORS, window=36),
            "ols, both effects": lambda panel: dp.ols(panel, "y", X, absorb=both, cluster=both),
        }
    )
    return {
        **{label: partial(job, panel) for label, job in estimators.items()},
        **{f"{label}, in memory": partial(estimators[label], held) for label in (*FOUR, "one_step, windows")},
        "from_frame": lambda: dp.from_frame(frame, unit="unit", time="time"),
        "read a CSV file": lambda: dp.read(folder / "rows.csv", unit="unit", time="time"),
        "a shuffled CSV file to a store": lambda: dp.read(
            folder / "shuffled.csv", unit="fund", time="month", store=folder / "read.zarr", overwrite=True
        ),
        "save": lambda: dp.save(held, folder / "copy.zarr", overwrite=True),
        "load": lambda: dp.load(folder / "panel.zarr").compute(),
        "local_poly": lambda: dp.local_poly(banks, "log(cost)", inputs, neighbors=500).fitted(),
    }


def serve() -> None:
    warnings.simplefilter("ignore", dp.PanelWarning)
    with tempfile.TemporaryDirectory() as folder:
        known = jobs(Path(folder))
        print(*known, sep="\t", flush=True)
        for line in sys.stdin:
            print(timed(known[line.strip()], repeats=1).cpu, flush=True)


def compare(release: str, chosen: list[str]) -> None:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    sides, names = [], []
    for root in (release, Path(__file__).parents[1]):
        environment = os.environ | {"PYTHONPATH": str(root)}
        sides.append(subprocess.Popen([sys.executable, __file__], env=environment, **pipes))
        names = sides[-1].stdout.readline().strip().split("\t")
    for name in chosen or names:
        seconds = [[], []]
        for _ in range(ROUNDS):
            for side, found in zip(sides, seconds, strict=True):
                print(name, file=side.stdin, flush=True)
                found.append(float(side.stdout.readline()))
        old, new = map(min, seconds)
        print(f"{name:32} release {old:6.3f} s, now {new:6.3f} s: {new / old:.2f}", flush=True)
    for side in sides:
        side.communicate()


if __name__ == "__main__":
    if sys.argv[1:]:
        print(describe_machine())
        compare(sys.argv[1], sys.argv[2:])
    else:
        serve()
