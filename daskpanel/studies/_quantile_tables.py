"""Tables 2 to 4 of the paper on quantiles of unit coefficients, and the coverage of each kind of interval."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from daskpanel.estimators.quantiles._coef_quantiles import coef_quantiles
from daskpanel.simulate._coefficients import lognormal_panel, random_slope_panel
from daskpanel.studies._comparison import Study, averages, beside

# By table and panel: the bias, and the coverage of the stochastic and of the deterministic bootstrap.
_PUBLISHED = {
    (2, "A"): (
        (-0.0156, -0.0172, -0.0185, -0.0066, -0.0086, -0.0089, -0.0023, -0.0031, -0.0050),
        (0.9075, 0.8720, 0.8374, 0.9181, 0.8917, 0.8714, 0.9310, 0.9074, 0.8928),
        (0.5981, 0.5135, 0.4264, 0.6114, 0.5380, 0.4700, 0.6164, 0.5462, 0.4804),
    ),
    (2, "C"): (
        (0.0029, 0.0013, 0.0004, 0.0029, 0.0012, 0.0003, 0.0029, 0.0015, 0.0004),
        (0.9920, 0.9965, 0.9991, 0.9918, 0.9951, 0.9984, 0.9915, 0.9964, 0.9986),
        (0.8369, 0.8485, 0.8688, 0.8170, 0.8180, 0.8251, 0.8106, 0.8114, 0.8216),
    ),
    (2, "D"): (
        (-0.0211, -0.0102, -0.0049, -0.0224, -0.0113, -0.0056, -0.0235, -0.0121, -0.0061),
        (0.9910, 0.9945, 0.9973, 0.9905, 0.9935, 0.9970, 0.9921, 0.9950, 0.9984),
        (0.8254, 0.8339, 0.8550, 0.8052, 0.8170, 0.8185, 0.7971, 0.8022, 0.8128),
    ),
    (3, "A"): (
        (-0.0097, -0.0043, 0.0008, 0.0028, 0.0010, -0.0034, -0.0089, -0.0128, -0.0063),
        (0.7320, 0.8263, 0.8646, 0.8795, 0.8811, 0.8802, 0.8923, 0.9220, 0.9594),
        (0.4220, 0.4573, 0.4913, 0.4914, 0.4993, 0.5063, 0.5359, 0.6020, 0.7430),
    ),
    (3, "C"): (
        (-0.0271, -0.0163, -0.0062, -0.0008, 0.0014, 0.0016, 0.0014, 0.0012, 0.0087),
        (0.9350, 0.9894, 0.9956, 0.9975, 0.9981, 0.9975, 0.9955, 0.9946, 0.9942),
        (0.6762, 0.7696, 0.7965, 0.8120, 0.8123, 0.8237, 0.8234, 0.8396, 0.8721),
    ),
    (3, "D"): (
        (-0.0102, -0.0111, -0.0111, -0.0115, -0.0117, -0.0117, -0.0116, -0.0095, 0.0138),
        (0.9856, 0.9951, 0.9974, 0.9977, 0.9970, 0.9962, 0.9948, 0.9934, 0.9909),
        (0.7687, 0.7885, 0.8056, 0.8106, 0.8112, 0.8102, 0.8133, 0.8364, 0.8802),
    ),
    (4, "A"): (
        (0.0048, -0.0007, -0.0011, 0.0078, 0.0019, -0.0004, 0.0076, 0.0032, 0.0018),
        (0.8913, 0.8752, 0.8583, 0.9097, 0.8926, 0.8828, 0.9203, 0.9067, 0.8980),
        (0.5126, 0.3951, 0.3036, 0.5197, 0.4252, 0.3515, 0.5375, 0.4358, 0.3668),
    ),
    (4, "C"): (
        (-0.0049, -0.0095, -0.0119, 0.0019, -0.0034, -0.0052, 0.0051, 0.0002, -0.0017),
        (0.9975, 0.9995, 1.0000, 0.9969, 0.9992, 0.9998, 0.9978, 0.9994, 0.9999),
        (0.8348, 0.8347, 0.8440, 0.8228, 0.8131, 0.8197, 0.8174, 0.8066, 0.8057),
    ),
}
_SIZES: dict[int, list[Any]] = {
    2: list(product((20, 40, 80), repeat=2)),
    3: [(40, 40)],
    4: list(product((40, 80, 160), repeat=2)),
}
_TAUS = {2: [0.7], 3: [share / 10 for share in range(1, 10)], 4: [0.7]}
_KEYS = ("panel", "N", "T", "tau")
_STATISTICS = ("bias", "basic, stochastic", "basic, deterministic")
_REPS, _PUBLISHED_SAMPLES = 399, 10_000


def _fits(table: int, panel: str, size: tuple[int, int], random: Any, **options: Any) -> tuple[Any, Any, str]:
    """The fit, the true quantiles, and the design that matches the panel."""
    design, taus = "stochastic" if panel == "A" else "deterministic", np.array(_TAUS[table])
    shape: dict[str, Any] = {"units": size[0], "periods": size[1], "design": design, "seed": random}
    data = (
        random_slope_panel(**shape) if table == 4 else lognormal_panel(**shape, heteroskedastic=panel == "D")
    )
    x = [name for name in map(str, data) if name.startswith("x")]
    fit = partial(
        coef_quantiles,
        data,
        "y",
        x,
        tau=_TAUS[table],
        reps=_REPS,
        seed=int(random.integers(2**63)),
        **options,
    )
    return fit, ndtri(taus) if table == 4 else 2 * taus, design


def _covers(fit: Any, interval: str, truth: Any) -> Any:
    """By (tau, design), for the last term."""
    low, high = (fit._columns(interval)[end][..., -1, 0] for end in ("conf_low", "conf_high"))
    return (low <= truth[:, None]) & (truth[:, None] <= high)


def _cells(table: int) -> Iterator[tuple[str, tuple[int, int]]]:
    return product([panel for number, panel in _PUBLISHED if number == table], _SIZES[table])


def _experiment(table: int, random: np.random.Generator) -> list[dict[str, Any]]:
    rows = []
    for panel, size in _cells(table):
        run, truth, design = _fits(table, panel, size, random, design="both")
        fit = run()
        bias = fit._columns("normal")["estimate"][:, 0, -1, 0] - truth
        basic, default = (
            _covers(fit, "basic", truth),
            _covers(fit, "adjusted", truth)[:, int(design == "deterministic")],
        )
        for i, tau in enumerate(_TAUS[table]):
            values = (panel, *size, tau, bias[i], *basic[i], default[i])
            rows.append(dict(zip((*_KEYS, *_STATISTICS, "default, matching design"), values, strict=True)))
    return rows


def _table(table: int, reps: int, seed: int) -> pd.DataFrame:
    found = averages(partial(_experiment, table), _KEYS, reps, seed)
    rows = []
    for row in found.to_dict("records"):
        if row["statistic"] in _STATISTICS:
            column = _TAUS[3].index(row["tau"]) if table == 3 else _SIZES[table].index((row["N"], row["T"]))
            published = _PUBLISHED[table, row["panel"]][_STATISTICS.index(row["statistic"])][column]
            # A share near 1 may show no miss at all, so its error is taken at the pooled share.
            share = (row["ours"] * reps + published * _PUBLISHED_SAMPLES) / (reps + _PUBLISHED_SAMPLES)
            error = row["mc_error"] if row["statistic"] == "bias" else np.sqrt(share * (1 - share) / reps)
            row |= beside(
                (row["ours"], error), published, reps=reps, published_reps=_PUBLISHED_SAMPLES, decimals=4
            )
        rows.append(row)
    return pd.DataFrame(rows)[[*_KEYS, "statistic", "published", "ours", "mc_error", "z"]]


def _interval_experiment(random: np.random.Generator) -> list[dict[str, Any]]:
    rows = []
    for table, panel in ((2, "A"), (2, "C"), (2, "D"), (4, "A"), (4, "C")):
        run, truth, design = _fits(table, panel, (40, 40), random)
        row: dict[str, Any] = {"table": table, "panel": panel}
        for centered in (False, True):
            fit = run(design=design, centered=centered)
            for interval in ("basic", "percentile", "normal", "adjusted"):
                row[interval + ", centered" * centered] = _covers(fit, interval, truth)[0, 0]
        rows.append(row)
    return rows


_NOTES = (
    "Coverage is at 95%, with 399 replicates. "
    "The paper's formulas for the designs were reconstructed from its "
    "prose, and its other heteroskedastic panels were not recovered. z assumes that it drew 10,000 samples.",
)
STUDIES = {
    f"quantiles-table{table}": Study(title, partial(_table, table), 1000, _NOTES)
    for table, title in (
        (2, "The 0.7 quantile of unit means"),
        (3, "Deciles of unit means, with N = T = 40"),
        (4, "The 0.7 quantile of a slope among ten coefficients"),
    )
} | {
    "quantiles-intervals": Study(
        "Coverage of each interval under the matching design, with N = T = 40",
        partial(averages, _interval_experiment, ("table", "panel")),
        1000,
    )
}
