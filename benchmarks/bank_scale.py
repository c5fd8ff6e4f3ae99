"""Local polynomial fits on 887,369 simulated bank-quarters, against a k-d tree with a NumPy solve per point.

Name the parts to run: fits, split, workers, auto, grid, search, bootstrap, others. The search is the longest by far.
To leave AVX-512 unused, set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES=+avx2,+fma,+bmi,+bmi2,+popcnt,+lzcnt.
For no vector unit beyond SSE2, set NUMBA_CPU_NAME=generic.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from timing import describe_machine, peak_memory_mb, timed

import daskpanel as dp
from daskpanel.engine._cluster import local_cluster
from daskpanel.estimators.local._search import Criterion
from daskpanel.kernels._neighbors import nearest_distances
from daskpanel.simulate._banks import BINARY_COVARIATES

ROWS, NEIGHBOURS, SMOOTHING = 887_369, 6477, 0.97
CHECKED_ROWS = 80_000
PANEL = partial(dp.simulate.bank_panel, banks=14_000, quarters=92, rows=ROWS)
MODEL = {**dp.banks.CALL_REPORT_MODEL, "discrete": BINARY_COVARIATES, "components": 6}


def by_row(model: Any) -> tuple[Any, Any, Any]:
    """The coordinates, the outcome and the discrete cell, with each bank's rows together as in a user's table."""
    index = model._model.data.index.ask("index", lambda index: index)
    order = np.argsort(index.keys)
    return index.coordinates(order), index.y[order], index.cells[order]


def baseline(model: Any, neighbours: int, points: int = 400) -> float:
    """CPU seconds per point, on a sample. Its fits are checked against ours."""
    data = model._model.data
    z, y, cells = by_row(model)
    tree = cKDTree(z)
    weights = ((1 - SMOOTHING) / SMOOTHING) ** (data.cells.codes[:, None] != data.cells.codes).sum(axis=2)
    chosen, fits = np.random.default_rng(0).choice(len(y), points, replace=False), {}

    def fit_each() -> None:
        for i in chosen:
            distances, near = tree.query(z[i], neighbours)
            design = np.column_stack([np.ones(neighbours), z[near] - z[i]])
            weighted = design.T * ((1 - (distances / distances[-1]) ** 2) * weights[cells[i], cells[near]])
            fits[i] = np.linalg.solve(weighted @ design, weighted @ y[near])[0]

    seconds = timed(fit_each, repeats=2).cpu / points
    ours = model._model.smoother.with_options(neighbors=neighbours).at(
        z[chosen], data.cells.codes[cells[chosen]]
    )
    np.testing.assert_allclose(ours.coefficients[:, 0], list(fits.values()), rtol=1e-9)
    return seconds


def on_workers(workers: int, work: Callable[[], Any]) -> tuple[Any, float, float, float]:
    """The result, wall seconds, CPU seconds of all processes, and the largest worker's peak megabytes."""
    with local_cluster(workers) as client:
        small = dp.banks.cost_function(
            dp.simulate.bank_panel(banks=400, quarters=8), **MODEL, neighbors=[99, 200]
        )
        small.fitted()  # loads the kernels

        def cpu() -> float:
            return time.process_time() + sum(client.run(time.process_time).values())

        wall, before = time.perf_counter(), cpu()
        result = work()
        return result, time.perf_counter() - wall, cpu() - before, max(client.run(peak_memory_mb).values())


def fits(panel: Any, model: Any) -> None:
    """The baseline is timed before and after, because the machine's speed drifts."""
    build = partial(dp.banks.cost_function, panel, **MODEL, neighbors=NEIGHBOURS, smoothing=SMOOTHING)
    before, cpu = baseline(model, NEIGHBOURS), timed(model.fitted, repeats=1).cpu
    per_point = (before + baseline(model, NEIGHBOURS)) / 2
    print(
        f"Baseline at {NEIGHBOURS:,} neighbours: {1000 * per_point:.2f} ms a point, "
        f"{per_point * ROWS / 60:.0f} CPU min"
    )
    print(f"All fitted values: {cpu:.0f} CPU s, {per_point * ROWS / cpu:.0f}x the baseline")
    print(f"Gathering the rows and building the index: {timed(build, repeats=1).cpu:.1f} CPU s")


def split(_: Any, model: Any) -> None:
    """On runs of 512 nearby rows. A step's limit is its least arithmetic at the speed of a large matrix product.

    Finding takes a subtraction, a product and a sum for each of a neighbour's six coordinates. Summing weighs
    its seven terms, and adds up their 35 distinct products with each other and with the outcome.
    """
    index, kernel = model._model.data.index.ask("index", lambda index: index), model._model.kernel
    starts = 512 * np.random.default_rng(0).choice(ROWS // 512, 16, replace=False)
    positions = (starts[:, None] + np.arange(512)).ravel()
    queries, codes = index.queries(positions, False), kernel.cells.codes[index.cells[positions]]
    square = np.ones((1500, 1500))
    steps = (
        partial(nearest_distances, index.arrays, queries, NEIGHBOURS, np.empty(len(queries))),
        partial(kernel.run, index, queries, codes),
        partial(np.matmul, square, square),
    )
    finding, whole, product = np.min(
        [[timed(step, repeats=1).cpu for step in steps] for _ in range(5)], axis=0
    )
    flops = 2 * len(square) ** 3 / product
    print(f"A matrix product runs at {flops / 1e9:.0f} GFLOP/s")
    for name, seconds, operations in (("Finding", finding, 18), ("Summing", whole - finding, 77)):
        print(
            f"{name}: {1e6 * seconds / len(queries):.0f} microseconds a point; "
            f"the limit is {1e6 * operations * NEIGHBOURS / flops:.1f}"
        )
    print(f"Together {baseline(model, NEIGHBOURS) * len(queries) / whole:.0f}x the baseline")


def workers(panel: Any, _: Any) -> None:
    build = partial(dp.banks.cost_function, panel, **MODEL, neighbors=NEIGHBOURS, smoothing=SMOOTHING)
    one, two = (on_workers(count, lambda: build().fitted())[1] for count in (1, 2))
    print(f"All fitted values: {one:.0f} s on one worker, and {one / two:.2f}x as fast on two")


def auto(panel: Any, _: Any) -> None:
    """The choice is judged on other rows than those that made it, against every pair that the search tried."""
    start = time.process_time()
    found = dp.banks.cost_function(panel, **MODEL, cv_rows="auto")
    data, surface = found._model.data, found._model.surface
    used, ranks, smoothings = (
        surface.attrs["rows"],
        *(surface[name].values for name in ("neighbors", "smoothing")),
    )
    print(
        f"cv_rows='auto': {time.process_time() - start:.0f} CPU s on {used:,} rows; chose {found.neighbors:,} "
        f"neighbours, of up to {ranks[-1]:,}, and smoothing {found.smoothing:.3f}",
        flush=True,
    )
    start = time.process_time()
    errors = Criterion(data, 1, smoothings, data.sample(0, used, used + CHECKED_ROWS)).sums(ranks, 32)[
        :, :, 0
    ]
    best = np.unravel_index(errors.sum(axis=0).argmin(), errors.shape[1:])
    least = errors[:, best[0], best[1]]
    losses = (errors[:, ranks == found.neighbors, smoothings == found.smoothing][:, 0] - least) / least.mean()
    print(
        f"On {CHECKED_ROWS:,} other rows ({time.process_time() - start:.0f} CPU s) the best is {ranks[best[0]]:,} and "
        f"{smoothings[best[1]]:.3f}; the choice is {losses.mean():.3%} worse, "
        f"with a standard error of {losses.std(ddof=1) / np.sqrt(len(losses)):.3%}"
    )


def grid(panel: Any, model: Any) -> None:
    per_point = baseline(model, 8192)
    options = {
        "neighbors": np.geomspace(181, 8192, 12).round().astype(int).tolist(),
        "smoothing": np.linspace(0.5, 1, 8),
    }
    _, wall, cpu, peak = on_workers(2, lambda: dp.banks.cost_function(panel, **MODEL, **options))
    print(
        f"Exact criterion, 12 x 8 up to 8,192: {wall:.0f} s, {cpu / 3600:.3f} CPU h, "
        f"1/{per_point * ROWS / cpu:.1f} of the "
        f"baseline's one grid point ({1000 * per_point:.2f} ms a point); largest worker {peak:,.0f} MB"
    )


def search(panel: Any, _: Any) -> None:
    found, wall, cpu, peak = on_workers(2, lambda: dp.banks.cost_function(panel, **MODEL))
    print(
        f"Automatic search: {wall:.0f} s, {cpu / 3600:.3f} CPU h, {len(found.surface()):,} grid points; "
        "chose "
        f"{found.neighbors:,} neighbours and smoothing {found.smoothing:.3f}; largest worker {peak:,.0f} MB"
    )


def bootstrap(panel: Any, _: Any) -> None:
    # The period whose number of banks is nearest the published 6,691.
    period = panel.indexes["time"][int(abs(panel["cost"].count("unit") - 6691).argmin("time"))]
    model = dp.banks.cost_function(panel, **MODEL, neighbors=NEIGHBOURS, smoothing=SMOOTHING)
    for label in ("first, with the pilot and residual passes", "again"):
        paths, wall, cpu, _ = on_workers(2, lambda: model.expansion_path(period))
        print(
            f"Bootstrap of {len(paths.tidy()):,} banks, 1,000 replicates, {label}: {wall:.0f} s, "
            f"{cpu:.0f} CPU s"
        )


def others(panel: Any, model: Any) -> None:
    from statsmodels.nonparametric.kernel_regression import KernelReg

    z, y, cells = by_row(model)
    codes = model._model.data.cells.codes[cells]
    chosen = np.random.default_rng(0).choice(ROWS, 1000, replace=False)
    quadratic = model._model.smoother.with_options(degree=2, neighbors=48_491)
    cpu = timed(partial(quadratic.at, z[chosen], codes[chosen]), repeats=2).cpu
    print(f"Local quadratic at 48,491 neighbours, on a sample of 1,000 points: {cpu:.2f} ms a point")
    x = np.column_stack([z, codes])
    peer = KernelReg(y, x, "c" * 6 + "u" * 4, bw=[0.5] * 6 + [0.03] * 4, rng=0)
    print(
        "statsmodels' KernelReg, Gaussian, on 20 points: "
        f"{50 * timed(partial(peer.fit, x[chosen[:20]]), repeats=1).cpu:.0f} ms a point"
    )


def main() -> None:
    parts = {part.__name__: part for part in (fits, split, workers, auto, grid, search, bootstrap, others)}
    print(describe_machine())
    panel = PANEL()
    model = dp.banks.cost_function(panel, **MODEL, neighbors=NEIGHBOURS, smoothing=SMOOTHING)
    for name in sys.argv[1:] or parts:
        parts[name](panel, model)


if __name__ == "__main__":
    main()
