"""Timing shared by the benchmarks. Every figure is compared with a baseline from the same run."""

import platform
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import dask
import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Timing:
    wall: float
    cpu: float


def timed(work: Callable[[], object], *, threads: int = 1, repeats: int = 3) -> Timing:
    """The least wall and CPU seconds over the repeats, with BLAS serial and `threads` Dask threads."""
    walls, cpus = [], []
    with dask.config.set({"num_workers": threads, "daskpanel.progress": False}), threadpool_limits(1):
        for _ in range(repeats):
            wall, cpu = time.perf_counter(), time.process_time()
            work()
            walls.append(time.perf_counter() - wall)
            cpus.append(time.process_time() - cpu)
    return Timing(min(walls), min(cpus))


def two_core_gain(work: Callable[[], object], rounds: int = 10) -> str:
    """Wall time on one thread over that on two, beside the same ratio for independent matrix products.

    Those share nothing, so they show what the machine itself gives: two virtual cores may be one real core.
    """
    a, b = np.ones((800, 1500)), np.ones((1500, 600))

    def products() -> None:
        with ThreadPoolExecutor(dask.config.get("num_workers")) as pool:
            list(pool.map(lambda _: (a @ b).sum(), range(20)))

    walls = np.array(
        [
            [[timed(each, threads=n, repeats=1).wall for n in (1, 2)] for each in (work, products)]
            for _ in range(rounds)
        ]
    )
    best, typical = walls.min(axis=0), np.median(walls, axis=0)
    return (
        f"best of {rounds}: {best[0, 0]:.2f} s / {best[0, 1]:.2f} s = {best[0, 0] / best[0, 1]:.2f}x "
        f"(bare matrix products {best[1, 0] / best[1, 1]:.2f}x); "
        f"median {typical[0, 0] / typical[0, 1]:.2f}x ({typical[1, 0] / typical[1, 1]:.2f}x)"
    )


def describe_machine() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "dask"))
    return f"{CPU_COUNT} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}"


def peak_memory_mb() -> float:
    """This process's greatest resident memory so far."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage starts from the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
