"""What the first calls cost, with an empty kernel cache: python benchmarks/first_call.py [CHECKOUT]

Each script runs twice in new processes, on a tiny simulated panel: first cold, then with the cache that it filled.
Give the checkout of an earlier release to time that too.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import describe_machine

START = """
import numpy as np, pandas as pd, daskpanel as dp
unit, time = np.divmod(np.arange(600), 30)
y, x, z = np.random.default_rng(0).normal(size=(3, 600))
frame = pd.DataFrame({"unit": unit, "time": time, "y": y + np.sin(3 * x), "x": x, "z": z})
"""
THREE = """
panel = dp.from_frame(frame, unit="unit", time="time")
dp.ols(panel, "y", "x", absorb=["unit", "time"], cluster="unit").summary()
dp.one_step(panel, "y", "x").summary()
dp.local_poly(panel, "y", ["x", "z"]).summary()
"""
FEOLS = """
dp.feols("y ~ x | unit + time", frame, cluster="unit").summary()
"""


def cold_and_warm(checkout: Path, script: str) -> tuple[float, float]:
    clock = [resource.getrusage(resource.RUSAGE_CHILDREN)]
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {
            "NUMBA_CACHE_DIR": cache,
            "PYTHONPATH": str(checkout),
            "OPENBLAS_NUM_THREADS": "1",
        }
        for _ in range(2):
            subprocess.run([sys.executable, "-c", START + script], env=settings, cwd=cache, check=True)
            clock.append(resource.getrusage(resource.RUSAGE_CHILDREN))
    start, cold, warm = (each.ru_utime + each.ru_stime for each in clock)
    return cold - start, warm - cold


if __name__ == "__main__":
    print(describe_machine())
    ours = Path(__file__).resolve().parent.parent
    jobs = [("ols, one_step and local_poly", ours, THREE), ("feols", ours, FEOLS)]
    jobs += [("the three, in the checkout", Path(each).resolve(), THREE) for each in sys.argv[1:]]
    for name, checkout, script in jobs:
        cold, warm = cold_and_warm(checkout, script)
        print(f"{name}: {cold:.1f} CPU s cold, {warm:.1f} warm ({cold / warm:.1f}x)", flush=True)
