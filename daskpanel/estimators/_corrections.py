"""Corrections of clustered covariances: for small samples, and for negative eigenvalues."""

from collections.abc import Sequence

import numpy as np

from daskpanel.estimators._linear import Floats

CORRECTIONS = ("fixest", "per-term", "none")


def cluster_factors(
    correction: str, rows: int, parameters: int, counts: Sequence[int]
) -> tuple[list[float], float]:
    """The factor of each term of a clustered covariance, and the degrees of freedom of its t ratios.

    `counts` are the terms' numbers of clusters: one, or two and then their intersection's. "fixest" gives
    all terms (N - 1)/(N - K) G/(G - 1) with the smallest G, and "per-term" each its own G.
    """
    if correction == "none":
        return [1.0] * len(counts), np.inf
    fewest = min(counts)
    shared = (rows - 1) / (rows - parameters) if rows > parameters else np.nan
    return [
        shared * g / (g - 1) for g in (counts if correction == "per-term" else [fewest] * len(counts))
    ], fewest - 1


def without_negative_part(matrix: Floats, gross: Floats) -> Floats | None:
    """Cameron, Gelbach and Miller's repair, or None if none is needed.

    The eigenvalues are those relative to the terms' `gross` sum, so that neither the regressors' origins nor their
    units of measure matter.
    """
    scale = np.sqrt(np.where(gross.diagonal() > 0, gross.diagonal(), 1))
    sizes, axes = np.linalg.eigh(gross / scale / scale[:, None])
    axes, sizes = axes[:, sizes > 1e-13], np.sqrt(sizes[sizes > 1e-13])
    inward, outward = axes / sizes / scale[:, None], axes * sizes * scale[:, None]
    values, vectors = np.linalg.eigh(inward.T @ matrix @ inward)
    if not len(values) or values[0] > -1e-12:
        return None
    root = outward @ vectors * np.sqrt(np.maximum(values, 0))
    return root @ root.T
