"""The auxiliary series of the overlapping regression, and the screen of funds that it can help."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, optional
from daskpanel._options import whole_number
from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._sizing import Sizing
from daskpanel.estimators._linear import Flags, Floats
from daskpanel.estimators.overlap._auxiliary import auxiliary_regressors, fit_auxiliary
from daskpanel.estimators.overlap._curves import Linear
from daskpanel.estimators.overlap._regression import Regression
from daskpanel.estimators.units._model import UnitModel, specify
from daskpanel.funds._histories import usable
from daskpanel.terms._evaluate import bind
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term, Terms, term_list


@public
def longest_lived_mean(
    panel: xr.Dataset, y: str, *, count: int | None = None, name: str = "long_lived"
) -> xr.DataArray:
    """The mean of y in each period over the funds that have it most often; `join` it for `overlap_ols` of that y.

    Args:
        count: Take this many funds, and any tied with the last. By default, as in the paper, only those tied
            for the longest history. `attrs["funds"]` has their number.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36, unbalanced=True)
        >>> dp.funds.longest_lived_mean(panel, "ret", count=10).to_dataframe().head(3)
    """
    bound = bind(panel, [y])
    term = bound.evaluator, bound.terms[0]
    lengths = np.concatenate(reduce_blocks("lengths", bound.blocks, partial(_lengths, *term)))
    wanted = 1 if count is None else count
    if wanted > np.count_nonzero(lengths):
        raise PanelError(f"only {np.count_nonzero(lengths):,} funds have {y!r}, fewer than {wanted:,}")
    chosen = lengths >= np.sort(lengths)[-wanted]
    total, funds = reduce_blocks("long-lived", bound.blocks, partial(_period_sums, *term, chosen))
    return xr.DataArray(
        total / np.where(funds > 0, funds, np.nan),
        {"time": bound.panel["time"]},
        "time",
        name,
        {"funds": int(chosen.sum()), "mean_of": y},
    )


def _lengths(evaluator: Evaluator, term: Term, block: Block) -> list[Any]:
    return [usable(evaluator, [term], block).cells.by_unit]


def _period_sums(evaluator: Evaluator, term: Term, chosen: Flags, block: Block) -> Floats:
    values = usable(evaluator, [term], block)
    cells = values.cells.of_units(chosen[block.start : block.start + len(block.keys)])
    return np.vstack([cells.period_sums(values.at(cells)[None]), cells.by_period])


@public
def garch_screen(
    panel: xr.Dataset,
    y: str,
    x: Terms = (),
    *,
    auxiliary: str,
    auxiliary_x: Terms | Mapping[str, Terms] | None = None,
    threshold: float = 0.2,
    min_periods: int = 100,
    where: str | None = None,
) -> pd.DataFrame:
    """How correlated each fund's errors are with the auxiliary's, once both are standardised by a GARCH(1, 1).

    It needs the `garch` extra. The GARCH is fitted to the least-squares residuals, taken as consecutive.

    Returns:
        By unit: `correlation`, the mean product of the standardised residuals over the `n_overlap` shared
        periods; `passes`, whether its size is above `threshold`; and `status`.

    Example:
        >>> panel = dp.simulate.garch_panel(funds=3, days=300, auxiliary_days=1500, correlation=0.8)
        >>> dp.funds.garch_screen(panel, "ret", "market", auxiliary="long_lived").round(2)
    """
    optional("arch", "garch", "garch_screen")
    regressors = term_list("x", x)
    other = fit_auxiliary(
        panel, auxiliary, auxiliary_regressors([auxiliary], auxiliary_x, regressors)[auxiliary], None, 0
    )
    least = whole_number("min_periods", min_periods, len(regressors) + 5)
    model, bound = specify(panel, y, regressors, least, where=where)
    shocks = np.full(model.evaluator.periods, np.nan)
    shocks[other.periods] = _shocks(other)
    if np.isnan(shocks).all():
        raise PanelError(f"the GARCH fit of auxiliary {auxiliary!r} did not converge")
    blocks = bound.blocks.sized(Sizing(least=4 * least, per_thread=8))
    rows = reduce_blocks("garch-screen", blocks, partial(_screen_block, model, shocks))
    table = pd.DataFrame(rows, columns=["n_rows", "n_overlap", "correlation", "status"])
    table.insert(0, "unit", bound.panel["unit"].to_numpy())
    table.insert(4, "passes", table["correlation"].abs() > threshold)
    return table


def _shocks(fit: Regression) -> Floats:
    """Standardised residuals by row; all NaN if the GARCH fit fails."""
    residuals = fit.errors(fit.parameters[None])[0]
    arch = optional("arch", "garch", "garch_screen")
    with warnings.catch_warnings(), np.errstate(all="ignore"):  # arch changes the filters as it fits
        found = arch.arch_model(residuals / residuals.std(), mean="Zero", rescale=False).fit(
            disp="off", show_warning=False
        )
    return found.std_resid if found.convergence_flag == 0 else np.full(len(residuals), np.nan)


def _screen_block(model: UnitModel, theirs: Floats, block: Block) -> list[tuple[Any, ...]]:
    curve, rows = Linear(tuple(model.names), np.full(len(model.terms) - 1, np.nan)), []
    for periods, values in model.sample(block).histories(model.labels):
        fit = Regression.of(curve, periods, values, 0)
        shared = int(np.isfinite(theirs[fit.periods]).sum())
        fit, status = fit.fitted() if shared >= model.min_periods else (fit, "too few shared periods")
        products = _shocks(fit) * theirs[periods] if status == "ok" else np.full(1, np.nan)
        failed = np.isnan(products).all()
        status = "the GARCH fit did not converge" if failed and status == "ok" else status
        rows.append((len(fit.periods), shared, np.nan if failed else np.nanmean(products), status))
    return rows
