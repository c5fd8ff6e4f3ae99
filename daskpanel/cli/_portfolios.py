"""The `portfolios` command."""

from argparse import Namespace
from functools import partial

import pandas as pd
import xarray as xr

import daskpanel
from daskpanel.cli._files import given
from daskpanel.cli._reporting import Fitted, fit_and_report


def _portfolios(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    options = given(
        arguments, "groups", "conditional", "weights", "breakpoints", "where", "rebalance", "hold"
    )
    sort = daskpanel.funds.portfolios(panel, arguments.returns, arguments.by, **options)
    asked = given(arguments, "factors", "risk_free", "lags")
    alphas = sort.alphas(**asked)

    def series() -> pd.DataFrame:
        return sort.to_xarray()[["returns", "funds"]].to_dataframe().reset_index()

    extras = {"estimates": alphas.tidy, "series": series}
    return Fitted(sort, "Cumulative returns.", extras, (alphas.summary(),) * bool(asked))


COMMANDS = {"portfolios": partial(fit_and_report, _portfolios)}
