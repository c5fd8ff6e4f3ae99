"""`feols` against fereg, from a pandas frame, with two-way errors: python benchmarks/fixed_effects.py

The nine cases are three simulated shapes, each with three sets of effects. `--scale 1` has five million rows and
`--scale 0.3` one and a half. Each fit runs in a process of its own, so that its peak memory is its own.
fereg is not among the test packages; without it, only our times are shown.
"""

import argparse
import importlib.util
import multiprocessing
import os
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from shapes import SHAPES, simulated_frame
from timing import describe_machine, peak_memory_mb, timed

EFFECTS = ("unit + time", "unit + style^time", "unit + style^time + family^time")
CASES = [(shape, f"y ~ x1 + x2 + x3 | {effects}") for effects in EFFECTS for shape in SHAPES]
OTHERS = [
    ("funds", "y ~ x1 + x2 + x3 | unit[f1, f2, f3, f4]"),
    ("funds", "y ~ x1 | unit + time | x2 ~ x3 + I(x3**2)"),
    ("chain", "y ~ x1 + x2 + x3 | unit + firm"),
]


def chain_frame(scale: float) -> pd.DataFrame:
    """Simulated workers with ten periods each, at firms in a line. Two workers link each firm to the next."""
    random, firms = np.random.default_rng(0), round(10_000 * scale)
    unit, time = np.divmod(np.arange(500 * firms), 10)
    firm = np.minimum(unit // 50 + ((unit % 50 < 2) & (time >= 5)), firms - 1)
    columns = {
        name: random.normal(size=firms)[firm] + random.normal(size=len(unit)) for name in ("x1", "x2", "x3")
    }
    y = sum(columns.values()) + random.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "time": time, "firm": firm, "y": y} | columns)


def save_frame(shape: str, scale: float, folder: Path) -> None:
    frame = chain_frame(scale) if shape == "chain" else simulated_frame(SHAPES[shape], scale)
    np.savez(folder / shape, **frame)


def measure(package: str, path: Path, formula: str, threads: int, repeats: int) -> dict:
    """`before` is the peak memory with the frame, the libraries and the kernels loaded."""
    os.environ["OMP_NUM_THREADS"] = str(threads)
    warnings.simplefilter("ignore")
    frame = pd.DataFrame(dict(np.load(path)), copy=False)
    options = {"vcov": {"CRV1": "unit + time"}} | ({"nthreads": threads} if package == "fereg" else {})
    feols, fits = importlib.import_module(package).feols, []
    small = frame[:3000].assign(unit=np.arange(3000) // 100, time=np.arange(3000) % 100, family=0, style=0)
    feols(formula, small, **options)
    before = peak_memory_mb()

    def fit() -> None:
        found = feols(formula, frame, **options)
        fits.append((found.coef()["x1"], found.se()["x1"]))

    timing = timed(fit, threads=threads, repeats=repeats)
    return vars(timing) | {"before": before, "memory": peak_memory_mb(), "numbers": np.array(fits[0])}


def apart(function: Callable, *arguments: object) -> dict | None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(function, *arguments).result()
        except (RuntimeError, ValueError) as error:
            print(f"{arguments[0]} failed: {str(error)[:100]}")
            return None


def best(runs: tuple[dict | None, ...]) -> dict | None:
    """The least times and the greatest memory."""
    if not all(runs):
        return None
    least = {key: min(run[key] for run in runs) for key in ("cpu", "wall")}
    return max(runs, key=lambda run: run["memory"]) | least


def main(folder: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="the share of five million rows")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=2, help="turns of each package, since machines drift")
    parser.add_argument(
        "--others", action="store_true", help="loadings, instruments and a chain, in place of the nine"
    )
    arguments = parser.parse_args()
    print(
        describe_machine(),
        f"; scale {arguments.scale:g}; {arguments.threads} thread(s); ours / fereg's",
        sep="",
    )
    has_peer, ratios = importlib.util.find_spec("fereg") is not None, []
    for shape, formula in OTHERS if arguments.others else CASES:
        path = folder / f"{shape}.npz"
        if not path.exists():
            apart(save_frame, shape, arguments.scale, folder)
        case = path, formula, arguments.threads, arguments.repeats
        turns = [
            (apart(measure, "daskpanel", *case), apart(measure, "fereg", *case) if has_peer else None)
            for _ in range(arguments.rounds)
        ]
        ours, peer = map(best, zip(*turns, strict=True))
        line = f"{shape:6}{formula.partition('| ')[2]:36}"
        if ours and peer:
            ratios.append(peer["cpu"] / ours["cpu"])
            gaps = np.abs(ours["numbers"] / peer["numbers"] - 1)
            line += (
                f"CPU {ours['cpu']:5.2f} / {peer['cpu']:5.2f} s ({ratios[-1]:4.1f}x)  "
                f"wall {ours['wall']:5.2f} / {peer['wall']:5.2f} s  "
                f"peak {ours['memory']:5.0f} / {peer['memory']:5.0f} MB  "
                f"(from {ours['before']:.0f} / {peer['before']:.0f})  "
                f"gaps: slope {gaps[0]:.0e}, error {gaps[1]:.0e}"
            )
        elif ours:
            line += f"CPU {ours['cpu']:5.2f} s  wall {ours['wall']:5.2f} s  peak {ours['memory']:5.0f} MB"
        print(line, flush=True)
    if ratios:
        print(
            f"fereg's CPU time over ours: geometric mean {np.exp(np.log(ratios).mean()):.2f}, least {min(ratios):.2f}"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
