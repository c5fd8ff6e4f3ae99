"""Per-unit regressions and the bootstrap of their quantiles, against NumPy and statsmodels."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from typing import Any

import numpy as np
import statsmodels.api as sm
from statsmodels.regression.rolling import RollingOLS
from timing import describe_machine, peak_memory_mb, timed

import daskpanel as dp

FACTORS = ["mktrf", "smb", "hml", "umd"]
TERMS = [*FACTORS, *dp.funds.TIMING_TERMS]
REPS, TAU = 999, np.arange(1, 100) / 100


def timing_data(funds: int) -> Any:
    panel, daily, liquidity = dp.simulate.timing_panel(funds=funds)
    return dp.funds.timing_terms(panel, daily=daily, liquidity=liquidity)


def bootstrap() -> None:
    panel = timing_data(187)
    y, x = (panel["ret"] - panel["rf"]).to_numpy(), sm.add_constant(panel[TERMS].to_dataframe().to_numpy())
    random = np.random.default_rng(0)

    def batched() -> None:
        for fund in y:
            rows = random.integers(0, len(x), (REPS, len(x)))
            drawn = x[rows]
            np.linalg.solve(drawn.swapaxes(1, 2) @ drawn, drawn.swapaxes(1, 2) @ fund[rows][..., None])

    def loop() -> None:
        for rows in random.integers(0, len(x), (5 * REPS, len(x))):
            sm.OLS(y[0, rows], x[rows]).fit()

    fits = len(y) * REPS
    numpy, peer = timed(batched, repeats=5).cpu, timed(loop).cpu * len(y) / 5
    print(
        f"Refits alone, {fits:,} fits: batched NumPy {numpy:.2f} CPU s; statsmodels {peer:.1f}, from 5 funds"
    )
    for label, options in (
        ("one tau", {"tau": 0.7}),
        ("99 taus, both designs", {"tau": TAU, "design": "both"}),
    ):
        ours = timed(
            lambda o=options: dp.coef_quantiles(panel, "ret - rf", TERMS, **o).tidy(), repeats=10
        ).cpu
        print(
            f"coef_quantiles to its table, {label}: {ours:.3f} CPU s, "
            f"{numpy / ours:.1f}x and {peer / ours:.0f}x"
        )


def rolling() -> None:
    panel = dp.simulate.fund_panel(funds=3073, months=468)
    y, x = panel["ret"].to_numpy(), sm.add_constant(panel[FACTORS].to_dataframe().to_numpy())
    for ours, theirs in (("iid", "nonrobust"), ("HC0", "HC0")):
        peer = (
            timed(
                lambda t=theirs: [RollingOLS(fund, x, 36).fit(cov_type=t).bse for fund in y[:100]], repeats=2
            ).cpu
            * len(y)
            / 100
        )
        cpu = timed(partial(dp.unit_ols, panel, "ret", FACTORS, window=36, vcov=ours)).cpu
        print(
            f"Rolling, {ours} errors: {cpu:.2f} CPU s; RollingOLS {peer:.0f}, from 100 funds; "
            f"{peer / cpu:.0f}x"
        )


def many_funds(store: str) -> None:
    started = time.process_time()
    dp.coef_quantiles(dp.load(store), "ret - rf", TERMS, tau=TAU, design="stochastic").tidy()
    print(
        f"30,000 funds, {REPS} replicates: {time.process_time() - started:.0f} CPU s, "
        f"{peak_memory_mb():,.0f} MB"
    )


def main() -> None:
    print(describe_machine())
    bootstrap()
    rolling()
    with tempfile.TemporaryDirectory() as folder:
        dp.save(timing_data(30_000), f"{folder}/funds.zarr")
        subprocess.run([sys.executable, __file__, f"{folder}/funds.zarr"], check=True)


if __name__ == "__main__":
    many_funds(sys.argv[1]) if sys.argv[1:] else main()
