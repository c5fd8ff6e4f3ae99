"""Local polynomial regression as the formulas read: all distances, a sort, and weighted least squares."""

from itertools import combinations_with_replacement

import numpy as np


def project(x, components=None, standardize=True):
    """The map from x to coordinates, as (centre, matrix)."""
    scale = x.std(axis=0) if standardize else np.ones(x.shape[1])
    if components is None:
        return x.mean(axis=0), np.diag(1 / scale)
    _, singular, axes = np.linalg.svd((x - x.mean(axis=0)) / scale, full_matrices=False)
    matrix = axes[:components].T / scale[:, None]
    return x.mean(axis=0), matrix / (singular[:components] / np.sqrt(len(x))) if standardize else matrix


def discrete_weights(categories, own, smoothing):
    weights = np.ones(len(categories))
    for name in categories:
        levels = categories[name].nunique()
        weights *= np.where(categories[name] == own[name], smoothing, (1 - smoothing) / max(levels - 1, 1))
    return weights


def smoother_rows(z, point, k, degree, cell_weights=1.0, allowed=None):
    """The matrix that takes y to the fit and its derivatives, and the degree reached (-1 for tied neighbours)."""
    gaps = z - point
    squares = np.where(True if allowed is None else allowed, (gaps**2).sum(axis=1), np.inf)
    limit = np.sort(squares)[k - 1]
    weights = np.maximum(limit - squares, 0) * cell_weights
    rows = np.full((1 + z.shape[1], len(z)), np.nan)
    if not weights.any():
        weights = (squares <= limit) * cell_weights
        weights = weights if weights.any() else 1.0 * (squares <= limit)
        rows[0] = weights / weights.sum()
        return rows, -1
    for reached in range(degree, -1, -1):
        powers = [
            factors
            for power in range(reached + 1)
            for factors in combinations_with_replacement(range(z.shape[1]), power)
        ]
        design = (
            np.column_stack([gaps[:, list(factors)].prod(axis=1) for factors in powers])
            * np.sqrt(weights)[:, None]
        )
        if np.linalg.matrix_rank(design, rtol=1e-9) == design.shape[1]:
            found = (np.linalg.pinv(design) * np.sqrt(weights))[: len(rows)]
            rows[: len(found)] = found
            return rows, reached
    raise AssertionError("a local mean always exists")


def held_out(z, y, groups, k, degree, categories, smoothing):
    """Each row's prediction without its group."""
    weights = {
        key: discrete_weights(categories, dict(zip(categories, key, strict=True)), smoothing)
        for key in set(map(tuple, categories.to_numpy()))
    }
    return np.array(
        [
            smoother_rows(z, z[i], k, degree, weights[tuple(own)], groups != groups[i])[0][0] @ y
            for i, own in enumerate(categories.to_numpy())
        ]
    )
