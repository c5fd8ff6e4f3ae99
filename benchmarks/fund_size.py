"""Rolling one-step estimates on simulated funds, against NumPy and pyfixest."""

import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr
from timing import describe_machine, timed, two_core_gain

import daskpanel as dp

FACTORS = ["mktrf", "smb", "hml", "umd"]
SIZE, WINDOW, REPS = "lag(log(tna))", 36, 5000
MODEL = {"y": "ret", "x": SIZE, "factors": FACTORS}


def numpy_windows(panel: xr.Dataset) -> np.ndarray:
    """Fit and bootstrap each window afresh, vectorised over funds and replicates. Returns (slope, error)."""
    random = np.random.default_rng(0)
    size = np.log(panel["tna"].shift(time=1).to_numpy())
    data = np.stack([size, panel["ret"].to_numpy()], axis=2)
    design = np.column_stack([np.ones(panel.sizes["time"]), *(panel[name] for name in FACTORS)])
    found = []
    for start in range(panel.sizes["time"] - WINDOW + 1):
        values = data[:, start : start + WINDOW]
        usable = np.isfinite(values).all(axis=2, keepdims=True)
        values, own = np.where(usable, values, 0), usable * design[start : start + WINDOW]
        turned = own.swapaxes(1, 2)
        residuals = values - own @ np.linalg.solve(turned @ own, turned @ values)
        statistics = np.einsum("it,itc->ic", residuals[..., 0], residuals)
        slope = statistics[:, 1].sum() / statistics[:, 0].sum()
        sums = random.standard_exponential((REPS, len(statistics))) @ statistics
        found.append((slope, np.sqrt(np.mean((sums[:, 1] / sums[:, 0] - slope) ** 2))))
    return np.array(found)


def against_numpy(panel: xr.Dataset, store: Path) -> None:
    results = []
    baseline = timed(lambda: results.append(numpy_windows(panel)), repeats=1).cpu
    table = dp.one_step(panel, **MODEL, window=WINDOW).tidy()
    np.testing.assert_allclose(table["estimate"], results[0][:, 0], rtol=1e-8)
    np.testing.assert_allclose(table["std_error"], results[0][:, 1], rtol=0.1)
    print(f"NumPy, {len(table)} windows: {baseline:.1f} CPU s ({baseline / len(table):.3f} a window)")
    for label, source in (("in memory", panel), ("from a store", dp.load(store))):
        cpu = timed(partial(dp.one_step, source, **MODEL, window=WINDOW), repeats=5).cpu
        print(f"one_step {label}: {cpu:.2f} CPU s, 1/{baseline / cpu:.0f} of NumPy")
    for estimator in (dp.two_step, dp.recursive_iv):
        print(
            f"{estimator.__name__}: {timed(partial(estimator, panel, **MODEL, window=WINDOW)).cpu:.2f} CPU s"
        )


def against_pyfixest(panel: xr.Dataset, funds: int) -> None:
    """pyfixest gets the loadings as explicit fund-by-factor columns. Both give clustered errors."""
    import pyfixest

    window = panel.assign(size=dp.evaluate(panel, SIZE).compute()).isel(
        unit=slice(funds), time=slice(-WINDOW, None)
    )
    frame = window.to_dataframe().reset_index()
    formula = "ret ~ size + " + " + ".join(f"C(unit):{name}" for name in FACTORS) + " | unit"
    pyfixest.feols("ret ~ size | unit", frame, vcov={"CRV1": "unit"})
    fits = []
    theirs = timed(lambda: fits.append(pyfixest.feols(formula, frame, vcov={"CRV1": "unit"})), repeats=1).cpu
    ours = partial(dp.one_step, window, "ret", "size", factors=FACTORS, reps=None)
    np.testing.assert_allclose(ours().tidy()["estimate"][0], fits[0].coef()["size"], rtol=1e-7)
    cpu = timed(ours).cpu
    print(
        f"One window of {funds} funds: pyfixest {theirs:.1f} CPU s, one_step {cpu:.3f}, 1/{theirs / cpu:,.0f}"
    )


def scaling(store: Path, larger: Path) -> None:
    dp.save(dp.simulate.fund_panel(funds=30_730, months=468), larger)
    seconds, peaks = [], []
    for path in (store, larger):
        fit = partial(dp.one_step, dp.load(path), **MODEL, window=WINDOW)
        seconds.append(timed(fit).cpu)
        tracemalloc.start()
        timed(fit, repeats=1)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    print(f"Ten times the funds: {seconds[1]:.2f} CPU s, {seconds[1] / seconds[0]:.1f}x; ", end="")
    print(f"peak arrays {peaks[0]:.0f} MB and {peaks[1]:.0f} MB")


def help_time() -> None:
    commands = {
        "daskpanel --help": [str(Path(sys.executable).with_name("daskpanel")), "--help"],
        "Python importing argparse": [sys.executable, "-c", "import argparse"],
        "an empty parser's help": [
            sys.executable,
            "-c",
            "import argparse; argparse.ArgumentParser().print_help()",
        ],
    }
    for label, command in commands.items():
        wall = timed(partial(subprocess.run, command, capture_output=True, check=True), repeats=30).wall
        print(f"{label}: {1000 * wall:.0f} ms")


def main() -> None:
    print(describe_machine())
    panel = dp.simulate.fund_panel(funds=3073, months=468)
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "funds.zarr")
        dp.save(panel, store)
        against_numpy(panel, store)
        print("Two cores,", two_core_gain(partial(dp.one_step, panel, **MODEL, window=WINDOW)))
        scaling(store, Path(folder, "larger.zarr"))
    help_time()
    if find_spec("pyfixest"):
        against_pyfixest(panel, 500)


if __name__ == "__main__":
    main()
