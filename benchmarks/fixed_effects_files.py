"""`feols` from Parquet files: `python benchmarks/fixed_effects_files.py [peer | large [FOLDER]]`.

`peer` needs hdfe-stream. `large` fits 20 and 200 million simulated rows on two workers of 2 GB, and needs 30 GB of
disk. Its files are kept if a folder is given.
"""

import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from shapes import SHAPES, X, simulated_frame
from timing import describe_machine, peak_memory_mb, timed

import daskpanel as dp
from daskpanel.engine._cluster import local_cluster

FORMULA, ERRORS = "y ~ x1 + x2 + x3 | unit + {}", {"CRV1": "unit + time"}
FILES = (4, 40)


def write(folder: Path, count: int) -> list[Path]:
    """Files of the funds' shape, each with its own funds. Another process makes them, so ours stays small."""
    paths = [folder / f"funds-{number:02}.parquet" for number in range(count)]
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        list(pool.map(_write, range(count), paths))
    return paths


def _write(number: int, path: Path) -> None:
    if not path.exists():
        frame = simulated_frame(SHAPES["funds"], seed=number)[["unit", "time", "style", "y", *X]]
        frame.assign(unit=frame["unit"] + number * SHAPES["funds"].units).to_parquet(path, index=False)


def peer(folder: Path) -> None:
    from hdfe_stream import feols_stream

    path = str(write(folder, 1)[0])
    for effect in ("time", "style^time"):
        formula, fits = FORMULA.format(effect), []
        theirs, ours = (
            timed(lambda fit=fit, fits=fits: fits.append(fit().coef()["x1"]), repeats=2)
            for fit in (
                partial(feols_stream, formula, path, workdir=str(folder), vcov=ERRORS, verbose=False),
                partial(dp.feols, formula, path, vcov=ERRORS),
            )
        )
        np.testing.assert_allclose(fits[0], fits[-1], rtol=1e-6)
        print(
            f"unit + {effect}: hdfe-stream {theirs.cpu:.1f} s, ours {ours.cpu:.2f} s: {theirs.cpu / ours.cpu:.0f}x"
        )


def large(folder: Path) -> None:
    paths, fit = write(folder, max(FILES)), partial(dp.feols, FORMULA.format("style^time"), vcov=ERRORS)
    with local_cluster(2, memory_limit="2GB") as client:
        workers, found = set(client.nthreads()), {}

        def clocks() -> np.ndarray:
            cpu = time.process_time() + sum(client.run(time.process_time).values())
            return np.array([time.perf_counter(), cpu])

        fit(paths[0])  # loads the libraries and the kernels
        for count in FILES:
            start, found[count] = clocks(), fit(paths[:count])
            wall, cpu = clocks() - start
            print(
                f"{found[count].nobs:,} rows: {wall:.1f} s, {cpu:.1f} CPU s; "
                f"restarts {len(workers - set(client.nthreads()))}; peak MB: client {peak_memory_mb():,.0f}, "
                f"workers {max(client.run(peak_memory_mb).values()):,.0f}",
                flush=True,
            )
    columns = ["estimate", "std_error"]
    gap = fit(paths[: FILES[0]]).tidy()[columns] / found[FILES[0]].tidy()[columns] - 1
    print(f"Threads against the cluster, on the first: {gap.abs().to_numpy().max():.0e}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine())
    for part in (peer, large):
        if sys.argv[1:2] in ([], [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(*sys.argv[2:] or [scratch]))
