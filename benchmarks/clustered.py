"""Least squares and the wild cluster bootstrap on simulated panels, against wildboottest, pyfixest and linearmodels.

Each large fit runs in a process of its own, so that its peak memory is its own.
"""

import json
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from timing import describe_machine, peak_memory_mb, timed

import daskpanel as dp

X, BOTH = ["x1", "x2"], ["unit", "time"]


def simulated(units: int, periods: int, missing: float = 0.0) -> xr.Dataset:
    random = np.random.default_rng(0)

    def shocks() -> np.ndarray:
        return (
            random.normal(size=(units, 1))
            + random.normal(size=periods)
            + random.normal(size=(units, periods))
        )

    values = {name: shocks() for name in X}
    values["y"] = 0.01 * values["x1"] + 0.5 * values["x2"] + shocks()
    values["y"][random.random((units, periods)) < missing] = np.nan
    return xr.Dataset(
        {name: (BOTH, array) for name, array in values.items()},
        {"unit": range(units), "time": range(periods)},
    )


def against_wildboottest() -> None:
    import statsmodels.api as sm
    from wildboottest.wildboottest import wildboottest

    panel = simulated(468, 200)
    frame = panel.to_dataframe().reset_index()

    def theirs(reps: int = 9999) -> float:
        model = sm.OLS(frame["y"], sm.add_constant(frame[X]))
        return wildboottest(
            model, B=reps, cluster=frame["unit"], param="x1", seed=1, parallel=False, show=False
        )["p-value"].item()

    def ours() -> float:
        return dp.ols(panel, "y", X, cluster="unit").bootstrap(terms="x1").tidy()["p_value"].item()

    p_values = theirs(), ours()
    slow, fast = timed(theirs, repeats=2).cpu, timed(ours, repeats=5).cpu
    print(
        f"One-way wild, 468 x 200, 9,999 replicates: wildboottest {slow:.2f} CPU s, ours {fast:.3f}, "
        f"{slow / fast:.0f}x; p-values {p_values[0]:.3f} and {p_values[1]:.3f}"
    )


def two_way_bootstrap() -> None:
    panel = simulated(3073, 468)
    for absorb in ((), BOTH):
        fit = dp.ols(panel, "y", X, absorb=absorb, cluster=BOTH)
        cpu = timed(partial(fit.bootstrap, terms="x1"), repeats=2).cpu
        print(
            f"Two-way wild, 3,073 x 468, 9,999 replicates, one term, absorbing {absorb or 'nothing'}: "
            f"{cpu:.2f} CPU s"
        )
    fit, peaks = dp.ols(panel.isel(time=slice(20)), "y", X, cluster="unit"), []
    for reps in (9999, 99_999):
        tracemalloc.start()
        timed(partial(fit.bootstrap, terms="x1", reps=reps), repeats=1)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    print(f"Peak arrays, 3,073 clusters: {peaks[0]:.0f} MB at 9,999 replicates, {peaks[1]:.0f} MB at 99,999")


def large_fit(library: str, folder: str) -> None:
    """The peers are timed on a frame already in memory, and ours from the store. Each is warmed up first."""
    if library == "daskpanel":
        data = dp.load(Path(folder, "panel.zarr"))
        small = data.isel(unit=slice(50))

        def fit(panel: xr.Dataset) -> list[float]:
            return dp.ols(panel, "y", X, absorb=BOTH, cluster=BOTH).tidy()["estimate"].tolist()
    else:
        import pandas as pd

        data = pd.read_parquet(Path(folder, "panel.parquet"))
        small = data[:20_000]

        def fit(frame: pd.DataFrame) -> list[float]:
            if library == "pyfixest":
                import pyfixest

                return (
                    pyfixest.feols("y ~ x1 + x2 | unit + time", frame, vcov={"CRV1": "unit+time"}, lean=True)
                    .coef()
                    .tolist()
                )
            from linearmodels import PanelOLS

            indexed = frame.set_index(BOTH)
            model = PanelOLS(indexed["y"], indexed[X], entity_effects=True, time_effects=True)
            result = model.fit(cov_type="clustered", cluster_entity=True, cluster_time=True, low_memory=True)
            return result.params.tolist() if len(result.std_errors) else []

    fit(small)
    found = []
    cpu = timed(lambda: found.append(fit(data)), threads=2, repeats=3 if library == "daskpanel" else 1).cpu
    print(json.dumps({"cpu": cpu, "megabytes": peak_memory_mb(), "estimates": found[0]}))


def write_large(folder: str) -> None:
    panel = simulated(22_223, 500, missing=0.1)
    dp.save(panel, Path(folder, "panel.zarr"))
    frame = panel.to_dataframe().dropna().reset_index()
    frame.to_parquet(Path(folder, "panel.parquet"))
    print(json.dumps(len(frame)))


def in_process(*arguments: str) -> dict:
    return json.loads(
        subprocess.run([sys.executable, __file__, *arguments], stdout=subprocess.PIPE, check=True).stdout
    )


def main() -> None:
    print(describe_machine())
    with tempfile.TemporaryDirectory() as folder:
        print(f"{in_process('write', folder):,} rows, both effects, two-way errors:")
        ours = in_process("daskpanel", folder)
        print(f"  daskpanel: {ours['cpu']:.2f} CPU s, {ours['megabytes']:,.0f} MB")
        for library in ("pyfixest", "linearmodels"):
            theirs = in_process(library, folder)
            np.testing.assert_allclose(ours["estimates"], theirs["estimates"], rtol=1e-5)
            print(
                f"  {library}: {theirs['cpu']:.1f} CPU s ({theirs['cpu'] / ours['cpu']:.1f}x ours), "
                f"{theirs['megabytes']:,.0f} MB (ours is {ours['megabytes'] / theirs['megabytes']:.2f} of it)"
            )
    against_wildboottest()
    two_way_bootstrap()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    elif sys.argv[1] == "write":
        write_large(sys.argv[2])
    else:
        large_fit(*sys.argv[1:])
