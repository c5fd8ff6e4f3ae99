"""The local polynomial at the middle of the data, which stands for the whole fit in tables."""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._cells import Codes
from daskpanel.estimators.local._index import Index
from daskpanel.estimators.local._model import LocalModel
from daskpanel.estimators.local._smoother import Kernel, as_queries, statuses
from daskpanel.results._inference import normal_inference


def median_fit(model: LocalModel, level: float) -> pd.DataFrame:
    """Errors are clustered sums of each neighbour's influence times its residual from a polynomial on them all."""
    data = model.data
    point = data.space.coordinates(data.medians[None])
    step = partial(_fit, model.kernel, point, data.usual_cell, data.space.matrix, data.labels, level)
    return data.index.ask("local-fit", step)


def _fit(
    kernel: Kernel,
    point: Floats,
    cell: Codes,
    matrix: Floats,
    labels: tuple[str, ...],
    level: float,
    index: Index,
) -> pd.DataFrame:
    dimensions = point.shape[1]
    targets = np.zeros((1 + len(labels) * (kernel.degree > 0), 1 + dimensions))
    targets[0, 0] = 1
    targets[1:, 1:] = matrix[: len(targets) - 1]
    fits = kernel.run(index, as_queries(point), cell, targets)

    near, degree = fits.influence[0].indices, max(int(fits.degrees[0]), 0)
    gaps = index.coordinates(near) - point
    powers = (combinations_with_replacement(range(dimensions), power) for power in range(degree + 1))
    design = np.column_stack(
        [gaps[:, list(factors)].prod(axis=1) for choices in powers for factors in choices]
    )
    design /= np.abs(design).max(axis=0)
    residuals = index.y[near] - design @ np.linalg.lstsq(design, index.y[near], rcond=None)[0]
    groups = index.groups[near]
    estimate = np.array([each.data @ index.y[near] for each in fits.influence])
    error = np.array([np.linalg.norm(np.bincount(groups, each.data * residuals)) for each in fits.influence])
    if degree == 0:
        estimate[1:] = error[1:] = np.nan
    status = statuses(fits.degrees, kernel.degree)[0]
    if len(np.unique(groups)) < 2:
        error[:], status = np.nan, "no standard error: one unit"
    elif np.abs(residuals).max() <= 1e-12 * np.abs(index.y[near]).max():
        error[:], status = np.nan, "no standard error: exact fit"
    table = {"term": ["intercept", *labels][: len(targets)]} | normal_inference(estimate, error, level)
    return pd.DataFrame(table | {"status": status})
