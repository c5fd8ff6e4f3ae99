"""The demo's chapters on funds' alphas."""

from pathlib import Path

import numpy as np
import pandas as pd

from daskpanel.estimators.overlap._overlap_ols import overlap_ols
from daskpanel.funds._luck import luck_test
from daskpanel.funds._timing import timing_model
from daskpanel.funds.sorts._portfolios import portfolios
from daskpanel.simulate._coefficients import timing_panel
from daskpanel.simulate._funds import FACTORS, fund_panel
from daskpanel.simulate._garch import ALPHA, garch_panel
from daskpanel.studies.demo._chapter import ESTIMATE, Chapter, with_interval


def fees(_: Path, seed: int) -> Chapter:
    panel = fund_panel(funds=1000, months=120, slope=0, unbalanced=True, seed=seed)
    panel["fee"] = ("unit", np.linspace(0, 0.25, panel.sizes["unit"]))
    sort = portfolios(panel, "ret - fee", "fee", groups=5)
    alphas = sort.alphas(FACTORS)
    table = alphas.tidy().rename(columns={"term": "portfolio"})
    spread = table.iloc[-1]
    labels = {"fee": "Fee", "1": "Cheapest", "5": "Costliest", "5 - 1": "Costliest less cheapest"}
    return Chapter(
        "Do costly funds earn their fees back?",
        f"{'No' if spread['conf_high'] < 0 else 'These data cannot tell'}. Each month the funds are sorted into "
        "fifths by their fee. A portfolio's alpha is the part of its return that four factors do not explain. In "
        f"percent a month, the costliest fifth's alpha less the cheapest fifth's is {with_interval(spread)}. Their "
        "fees differ by about 0.2.",
        (sort.plot(percent=True, labels=labels), "What one dollar in each portfolio grows to, after fees."),
        table[["portfolio", *ESTIMATE]],
        "1,000 simulated funds within 120 months, whose fees have nothing to do with their skill",
        "funds.portfolios",
        [alphas.summary()],
    )


def luck(_: Path, seed: int) -> Chapter:
    panel = fund_panel(funds=2000, months=180, slope=0, unbalanced=True, seed=seed)
    test = luck_test(panel, "ret", FACTORS, reps=1999, seed=seed)
    table = test.tidy()
    top = table.iloc[-1]
    return Chapter(
        "Are the best funds skilled, or only lucky?",
        f"{'Skilled' if top['p_value'] <= 0.05 else 'These data cannot tell'}. A fund's t ratio is its alpha over "
        f"that alpha's standard error. The top {1 - top['tau']:.0%} of funds have t ratios above "
        f"{top['estimate']:.2f}. If no fund had an alpha, luck would put that mark between {top['luck_low']:.2f} "
        f"and {top['luck_high']:.2f} in 95% of samples.",
        (
            test.plot(),
            "The funds' t ratios beside those of luck alone. The share of funds below a value is its tau.",
        ),
        table[["tau", "estimate", "expected", "luck_low", "luck_high", "p_value"]],
        "2,000 simulated funds within 180 months, whose true alphas have a standard deviation of 0.1% a month",
        "funds.luck_test",
        [test.summary()],
    )


def skill(_: Path, seed: int) -> Chapter:
    panel, daily, liquidity = timing_panel(seed=seed)
    taus = [i / 20 for i in range(1, 20)]
    fit = timing_model(panel, daily=daily, liquidity=liquidity, tau=taus, debias=True, reps=299, seed=seed)
    table = fit.tidy().query("term == 'intercept' and design == 'deterministic' and tau in (0.1, 0.5, 0.9)")
    table = table.assign(truth=np.quantile(panel["true_alpha"], table["tau"]))
    low, high = table.iloc[0], table.iloc[-1]
    return Chapter(
        "How much does skill differ between funds?",
        f"A tenth of the funds have an alpha below {low['estimate']:.2f}% a month, and a tenth above "
        f"{high['estimate']:.2f}%. The true marks are {low['truth']:.2f}% and {high['truth']:.2f}%. Each fund's "
        "alpha is estimated with noise, which spreads the estimates out; these figures have it removed.",
        (
            fit.plot(["intercept", "return_timing"]),
            "Quantiles across funds of alpha (the intercept), and of skill in timing the market's return.",
        ),
        table[["tau", "truth", "estimate", "conf_low", "conf_high"]],
        f"{panel.sizes['unit']} simulated funds over {panel.sizes['time']} months, with four factors and three "
        "timing terms",
        "funds.timing_model, with debias=True",
        [fit.summary()],
    )


def young_funds(_: Path, seed: int) -> Chapter:
    panel = garch_panel(funds=200, days=500, correlation=0.7, seed=seed)
    fit = overlap_ols(panel, "ret", "market", auxiliary="long_lived", reps=None, seed=seed)
    alphas = fit.tidy().query("term == 'intercept'")
    plain, improved = (alphas[name].mean() for name in ("ols_std_error", "std_error"))
    misses = [np.sqrt(((alphas[name] - ALPHA) ** 2).mean()) for name in ("ols_estimate", "estimate")]
    return Chapter(
        "Can a young fund's alpha be made more precise?",
        f"{'Yes' if improved < plain else 'Not here'}. A young fund shares shocks with older ones, whose long record "
        f"shows how unusual its few years were. With that record, the standard error of its alpha is on average "
        f"{improved / plain:.0%} of what it is without.",
        (fit.plot(), "Intervals without and with the longer series, for the funds that gain most."),
        pd.DataFrame(
            {
                "estimator": ["least squares", "with the longer series"],
                "mean standard error": [plain, improved],
                "root mean square miss": misses,
            }
        ),
        "200 simulated funds of 500 days, beside a series of 5,000 days",
        "overlap_ols",
        [fit.summary()],
    )
