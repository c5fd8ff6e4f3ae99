"""Least squares with explicit dummies, and its bootstraps by refitting."""

import numpy as np
import pandas as pd

from tests.samples import fund_frame

X = ["size", "flow"]


def clustered_frame(units=36, periods=15, seed=0):
    """An unbalanced frame without singletons, with weights and cluster variables of every kind."""
    frame = fund_frame(units, periods, seed).dropna()
    frame = frame[frame.groupby("fund")["y"].transform("size") > 4].reset_index(drop=True)
    random = np.random.default_rng(seed)
    frame["y"] += (
        2 * random.normal(size=periods)[frame["t"]] * (1 + frame["flow"])
        + random.normal(size=units)[frame["fund"]] * frame["flow"]
    )
    return frame.assign(
        unit=frame["fund"],
        time=frame["t"],
        w=random.uniform(0.5, 3, len(frame)),
        family=(frame["fund"] % 12).map("f-{}".format),
        year=frame["t"] // 3,
        style=random.integers(0, 11, len(frame)),
    )


def panel_of(frame):
    import daskpanel as dp

    return dp.from_frame(frame.drop(columns=["unit", "time"]), unit="fund", time="t")


def design(frame, absorb=(), factors=()):
    """The terms (any intercept, then X), followed by an independent basis of the absorbed columns."""
    terms = frame[X].to_numpy() if absorb else np.column_stack([np.ones(len(frame)), frame[X]])
    units = pd.get_dummies(frame["unit"], dtype=float).to_numpy()
    absorbed = [pd.get_dummies(frame[name], dtype=float).to_numpy() for name in absorb]
    absorbed += [units * frame[[name]].to_numpy() for name in factors]
    if not absorbed:
        return terms, terms.shape[1]
    vectors, sizes, _ = np.linalg.svd(np.hstack(absorbed), full_matrices=False)
    return np.hstack([terms, vectors[:, sizes > 1e-9]]), terms.shape[1]


def fit(frame, y, cluster, absorb=(), factors=(), weights=None, drop=None):
    """The terms' coefficients and uncorrected variances, and the residuals. `drop` leaves a term out."""
    x, k = design(frame, absorb, factors)
    root = np.ones(len(frame)) if weights is None else np.sqrt(frame[weights].to_numpy())
    x = (x if drop is None else np.delete(x, drop, axis=1)) * root[:, None]
    influence = np.linalg.pinv(x)
    coefficients = influence @ (y * root)
    residuals = y * root - x @ coefficients
    scores = pd.DataFrame(influence[:k].T * residuals[:, None])

    def squares(names):
        return (
            (scores.groupby([frame[name].to_numpy() for name in names]).sum() ** 2 if names else scores**2)
            .sum()
            .to_numpy()
        )

    variances = (
        squares(cluster[:1]) + squares(cluster[1:]) - squares(cluster)
        if len(cluster) == 2
        else squares(cluster)
    )
    return coefficients[:k], variances, residuals / root


def ratio(change, variance):
    return change / np.sqrt(np.where(variance > 0, variance, np.nan))
