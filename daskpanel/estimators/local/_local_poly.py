"""The public entry to local polynomial regression."""

import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.engine._resumable import resumable
from daskpanel.engine._storage import PathLike
from daskpanel.estimators.local._data import Columns
from daskpanel.estimators.local._model import Neighbors, Options, Smoothing, fit_model
from daskpanel.estimators.local._result import LocalPolyResult
from daskpanel.estimators.local._rows import gather_rows
from daskpanel.terms._language import Terms, refuse_repeats, regressor_list, term_list


@public
@resumable
def local_poly(
    panel: xr.Dataset,
    y: str,
    x: Terms,
    *,
    discrete: Terms = (),
    degree: int = 1,
    neighbors: Neighbors = None,
    smoothing: Smoothing = None,
    components: int | None = None,
    standardize: bool = True,
    holdout: str = "unit",
    cv_rows: int | str | None = None,
    max_neighbors: int = 65_536,
    where: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> LocalPolyResult:
    """Kernel regression of y on x, by a polynomial fitted around each point.

    A row at distance d from the point has weight (1 - d^2/h^2), with h the distance to the k-th nearest row,
    times a weight for each discrete covariate: s if it matches, else (1 - s)/(levels - 1).

    Args:
        panel: A panel. The model's usable rows are held in memory: on a cluster, by the workers alone.
        y: The outcome.
        x: Continuous terms.
        discrete: Terms or text variables that only tell categories apart.
        degree: 0, 1 or 2.
        neighbors: k. None searches for it by cross-validation, and a list is a grid to choose from.
        smoothing: s, from 1/levels, which pools the categories, to 1, which fits them apart. None or a list
            as for `neighbors`.
        components: Use this many principal components of x in its place.
        standardize: Give the variables, and then any components, unit variance before measuring distance.
        holdout: What cross-validation leaves out to predict a row: its whole "unit", or only the "row". A
            unit's other periods are its nearest neighbours, so "row" undersmooths if errors persist.
        cv_rows: Score the criterion on a random sample of this many rows; by default on all. "auto" doubles
            the sample until no rival bandwidths are likely to score over 0.1% better on all rows.
        max_neighbors: Where the search stops.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        level: The coverage of the intervals in `tidy`.
        seed: Fixes the sample of `cv_rows`.
        checkpoint: A folder or URL that keeps finished work, so that the same call resumes after a crash.

    Example:
        >>> panel = dp.simulate.bank_panel(banks=300, quarters=4)
        >>> dp.local_poly(panel, "log(cost)", "log(assets)", neighbors=300)
    """
    continuous, categories = regressor_list("x", x), term_list("discrete", discrete)
    if not continuous:
        raise PanelError("x needs at least one term")
    refuse_repeats([y, *continuous, *categories])
    options = Options(
        degree, neighbors, smoothing, components, standardize, holdout, cv_rows, max_neighbors, seed
    )
    rows = gather_rows(panel, [y, *continuous], categories, where)
    data = options.data(rows, Columns(tuple(continuous)))
    return LocalPolyResult(fit_model(data, options), y, level)
