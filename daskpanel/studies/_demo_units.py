"""The demo's parts on unit coefficients."""

from pathlib import Path

import numpy as np

from daskpanel._errors import silenced
from daskpanel.estimators.overlap._overlap_ols import overlap_ols
from daskpanel.funds._timing import timing_model
from daskpanel.results._report import Section
from daskpanel.results._summary import Summary, Table
from daskpanel.simulate._coefficients import timing_panel
from daskpanel.simulate._garch import ALPHA, garch_panel


def skill(_: Path, seed: int) -> tuple[Summary, Section]:
    panel, daily, liquidity = timing_panel(seed=seed)
    with silenced():  # two of the timing terms have no true spread, and the report says so
        taus = [i / 20 for i in range(1, 20)]
        fit = timing_model(panel, daily=daily, liquidity=liquidity, tau=taus, debias=True, seed=seed)
    table = fit.tidy().query("term == 'intercept' and design == 'deterministic' and tau in (0.1, 0.5, 0.9)")
    table = table.assign(truth=np.quantile(panel["true_alpha"], table["tau"]))
    headline = Summary(
        "How skill is spread, on simulated funds",
        {
            "Panel": f"{panel.sizes['unit']} funds, {panel.sizes['time']} months",
            "Model": "four factors and three timing terms",
        },
        [
            Table(
                table[["tau", "truth", "estimate", "conf_low", "conf_high"]].round(4),
                "Quantiles of these funds' alphas",
            )
        ],
        ["Each fund's alpha is estimated with noise, which debias=True takes out of the quantiles."],
    )
    section = Section("Quantiles of unit coefficients")
    for summary in (headline, fit.summary()):
        section.summary(summary)
    section.figure(
        fit.plot(["intercept", "return_timing", "volatility_timing", "liquidity_timing"]),
        "The funds do time returns. The spread in volatility and liquidity timing cannot be told from noise.",
    )
    return headline, section


def young_funds(_: Path, seed: int) -> tuple[Summary, Section]:
    panel = garch_panel(funds=200, days=500, correlation=0.7, seed=seed)
    fit = overlap_ols(panel, "ret", "market", auxiliary="long_lived", reps=2000, seed=seed)
    alphas = fit.tidy().query("term == 'intercept'")
    facts = {
        name: f"root mean square error of alpha {np.sqrt(((alphas[column] - ALPHA) ** 2).mean()):.4f}"
        for name, column in (("Least squares", "ols_estimate"), ("Improved", "estimate"))
    }
    headline = Summary(
        "Sharper alphas for 200 simulated funds of 500 days, beside a series of 5,000", facts, []
    )
    section = Section("Overlapping regressions")
    for summary in (headline, fit.summary()):
        section.summary(summary)
    section.figure(fit.plot(), "Both intervals, for the funds that gain most.")
    return headline, section
