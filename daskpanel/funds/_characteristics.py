"""Flows, family size and winsorising."""

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.funds._variables import grid, hundred_percent, latest, lifetime, refuse_taken, variable
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.terms._evaluate import evaluate
from daskpanel.terms._language import Terms, term_list


@public
def flows(
    panel: xr.Dataset,
    *,
    assets: str = "tna",
    returns: str = "ret",
    percent: bool | None = None,
    name: str = "flow",
) -> xr.Dataset:
    """Add the growth of assets beyond the return, A_t / A_t-1 - (1 + r_t), in the returns' own units.

    Args:
        percent: Whether returns are in percent; needed unless their `attrs["units"]` says.
    """
    panel = checked(require_dataset(panel))
    refuse_taken(panel, name)
    size, earned = variable(panel, assets), variable(panel, returns)
    scale = hundred_percent(earned, percent)
    found = scale * (size / size.where(size > 0).shift(time=1) - 1) - earned
    return panel.assign(
        {name: found.drop_attrs().assign_attrs(units="percent" if scale > 1 else "decimal").variable}
    )


@public
def family_size(
    panel: xr.Dataset, *, family: str = "family", assets: str = "tna", name: str = "family_tna"
) -> xr.Dataset:
    """Add the assets of the other funds in each fund's family, among those in the panel; so do this before filtering.

    A fund whose assets have a gap counts there with its last ones. A fund alone in its family has 0, whose
    log is not finite: use `log1p`. It is computed in memory.
    """
    panel = checked(require_dataset(panel))
    refuse_taken(panel, name)
    size, labels = grid(panel, assets), variable(panel, family, numbers=False)
    if "unit" not in labels.dims:
        raise PanelError(f"{family!r} must give each fund's family")
    codes = pd.factorize(labels.to_numpy().ravel())[0].reshape(len(size), -1)
    reported = np.isfinite(size)
    size, codes = latest(size, reported), latest(np.broadcast_to(codes, size.shape), reported | (codes >= 0))
    known = lifetime(reported) & (codes >= 0)
    cells = (codes * size.shape[1] + np.arange(size.shape[1]))[known]
    others = np.full(size.shape, np.nan)
    others[known] = np.bincount(cells, size[known])[cells] - size[known]
    others[~reported] = np.nan
    return panel.assign({name: (DIMENSIONS, others)})


@public
def winsorize(panel: xr.Dataset, variables: Terms, share: float = 0.005) -> xr.Dataset:
    """Clip each variable at its `share` and 1 - `share` quantiles over the whole panel, as the term does."""
    panel = checked(require_dataset(panel))
    for name in term_list("variables", variables):
        values = variable(panel, name)
        clipped = evaluate(panel, f"winsorize(`{values.name}`, {share!r})")
        clipped = clipped if "unit" in values.dims else clipped.isel(unit=0, drop=True)
        panel = panel.assign(
            {values.name: values.variable.copy(data=clipped.data if values.chunks else clipped.to_numpy())}
        )
    return panel
