"""Simulated ragged rows, and least squares on explicit dummies."""

import numpy as np
import pandas as pd


def ragged(seed=0, funds=60, months=24):
    random = np.random.default_rng(seed)
    lengths = random.integers(1, months + 1, funds)
    fund = np.arange(funds).repeat(lengths)
    month = np.concatenate([np.arange(n) + random.integers(0, months - n + 1) for n in lengths]) + 1
    rows = len(fund)
    frame = pd.DataFrame({name: random.normal(size=rows) for name in ("x", "v", "z1", "z2", "z3", "e")})
    frame = frame.assign(
        fund=fund,
        month=month,
        style=np.array(list("abc"))[random.integers(0, 3, funds)][fund],
        family=random.integers(0, 12, funds)[fund],
        desk=random.integers(0, 15, rows),
        city=random.integers(0, 11, rows),
        w=random.uniform(0.5, 3, rows),
        market=random.normal(size=months + 1)[month],
    )
    own = random.normal(size=funds)[fund] + random.normal(size=months + 1)[month]
    frame["x"] += own
    frame["d"] = frame.z1 + frame.z2 + frame.e + random.normal(size=rows)
    frame["d2"] = frame.z3 - frame.z2 + random.normal(size=rows)
    frame["y"] = frame.x - frame.v + frame.d + own + frame.e * (1 + frame.x.abs())
    frame.loc[random.random(rows) < 0.03, "v"] = np.nan
    return frame


def chain(firms, workers=4):
    """Firms in a line. One worker links each to the next."""
    random = np.random.default_rng(1)
    worker, year = np.divmod(np.arange(firms * workers * 3), 3)
    firm = np.minimum(worker // workers + ((worker % workers == 0) & (year == 2)), firms - 1)
    x = random.normal(size=firms)[firm] + random.normal(size=len(firm))
    y = x + np.sqrt(firm) + random.normal(size=len(firm))
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": y})


def without_singletons(frame, effects):
    while True:
        alone = [frame.groupby(each)[frame.columns[0]].transform("size") == 1 for each in effects]
        if not np.any(alone):
            return frame
        frame = frame[~np.any(alone, axis=0)]


def dummies(frame, by, times=None):
    codes = frame.groupby(by).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes] * (1 if times is None else frame[[times]].to_numpy())


def explicit(frame, x, blocks, weights=None):
    """The slopes, their iid errors, the degrees of freedom, and the fitted values."""
    roots = np.ones((len(frame), 1)) if weights is None else np.sqrt(frame[[weights]].to_numpy())
    columns, effects = frame[[*x, "y"]].to_numpy() * roots, np.hstack(blocks) * roots
    found, _, rank, _ = np.linalg.lstsq(effects, columns, rcond=1e-10)
    left = columns - effects @ found
    slopes = np.linalg.lstsq(left[:, :-1], left[:, -1])[0]
    residuals, freedom = left[:, -1] - left[:, :-1] @ slopes, len(frame) - rank - len(x)
    variances = residuals @ residuals / freedom * np.linalg.inv(left[:, :-1].T @ left[:, :-1]).diagonal()
    return slopes, np.sqrt(variances), freedom, frame["y"].to_numpy() - residuals / roots[:, 0]
