"""`luck_test` against NumPy refits that are vectorised over funds, and the cost of `debias=True`."""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
from timing import describe_machine, peak_memory_mb, timed

import daskpanel as dp
from daskpanel.engine._random import wild_weights

FACTORS = ["mktrf", "smb", "hml", "umd"]
FUNDS, MONTHS, REPS, TIMED_REPS = 3000, 468, 10_000, 40
TAU = [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99]


def simulated(funds: int) -> Any:
    return dp.simulate.fund_panel(funds=funds, months=MONTHS, slope=0, unbalanced=True)[["ret", *FACTORS]]


class Baseline:
    """All that does not change between replicates is worked out beforehand, and is not timed."""

    def __init__(self, panel: Any) -> None:
        returns = panel["ret"].to_numpy()
        self.seen, self.y = np.isfinite(returns) * 1.0, np.nan_to_num(returns)
        self.x = np.column_stack([np.ones(MONTHS), panel[FACTORS].to_dataframe()])
        self.products, self.rows = (
            (self.x[:, :, None] * self.x[:, None]).reshape(MONTHS, -1),
            self.seen.sum(axis=1),
        )
        gram = (self.seen @ self.products).reshape(-1, 5, 5)
        self.inverse, moments = np.linalg.inv(gram), (self.y @ self.x)[..., None]
        self.residuals = (self.y - (self.inverse @ moments)[..., 0] @ self.x.T) * self.seen
        loadings = np.linalg.solve(gram[:, 1:, 1:], moments[:, 1:])[..., 0]
        self.restricted = (self.y - loadings @ self.x[:, 1:].T) * self.seen
        self.owners, self.months = np.nonzero(self.seen)
        self.firsts = (np.cumsum(self.rows) - self.rows).astype(int)[self.owners]
        self.pool, self.random = self.residuals[self.owners, self.months], np.random.default_rng(0)

    def _quantiles(self, y: Any, weighted: Any, inverse: Any, rows: Any) -> Any:
        moments = weighted @ self.x
        fits = np.einsum("iab,ib->ia", inverse, moments)
        squares = np.einsum("it,it->i", y, weighted) - np.einsum("ia,ia->i", fits, moments)
        ratios = fits[:, 0] / np.sqrt(squares / (rows - 5) * inverse[:, 0, 0])
        return np.quantile(ratios, TAU, method="averaged_inverted_cdf")

    def wild(self, replicate: int) -> Any:
        y = (
            self.restricted
            * wild_weights("rademacher", 0, np.arange(MONTHS), range(replicate, replicate + 1)).T
        )
        return self._quantiles(y, y, self.inverse, self.rows)

    def fama_french(self, _: int) -> Any:
        counts = np.bincount(self.random.integers(0, MONTHS, MONTHS), minlength=MONTHS)
        gram = (self.seen @ (counts[:, None] * self.products)).reshape(-1, 5, 5)
        return self._quantiles(self.residuals, self.residuals * counts, np.linalg.inv(gram), gram[:, 0, 0])

    def kosowski(self, _: int) -> Any:
        picks = (self.random.random(len(self.pool)) * self.rows[self.owners]).astype(int)
        y = np.zeros_like(self.y)
        y[self.owners, self.months] = self.pool[self.firsts + picks]
        return self._quantiles(y, y, self.inverse, self.rows)


def against_numpy() -> None:
    panel = simulated(FUNDS)
    baseline, test = Baseline(panel), partial(dp.funds.luck_test, panel, "ret", FACTORS)
    np.testing.assert_allclose(test(reps=2).draws().T, [baseline.wild(0), baseline.wild(1)], atol=1e-9)
    print(f"{FUNDS:,} funds, {MONTHS} months, {baseline.seen.mean():.0%} filled, {REPS:,} replicates")
    for method in ("wild", "fama-french", "kosowski"):
        refit = getattr(baseline, method.replace("-", "_"))
        theirs = timed(lambda each=refit: list(map(each, range(TIMED_REPS)))).cpu * REPS / TIMED_REPS
        ours = timed(partial(test, method=method, reps=REPS), repeats=2).cpu
        print(
            f"  {method}: {ours:.2f} CPU s; NumPy {theirs:.1f}, from {TIMED_REPS} replicates; {theirs / ours:.0f}x"
        )
    for debias in (False, True):
        fit = partial(dp.coef_quantiles, panel, "ret", FACTORS, tau=TAU, debias=debias)
        print(f"  coef_quantiles, 999 replicates, debias={debias}: {timed(fit, repeats=2).cpu:.2f} CPU s")


def from_store(store: str) -> None:
    panel, started = dp.load(store), time.process_time()
    dp.funds.luck_test(panel, "ret", FACTORS)
    taken = time.process_time() - started
    print(f"{panel.sizes['unit']:,} funds from a store: {taken:.1f} CPU s, {peak_memory_mb():,.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.PanelWarning)
    if sys.argv[1:]:
        from_store(sys.argv[1])
    else:
        print(describe_machine())
        against_numpy()
        with tempfile.TemporaryDirectory() as folder:
            dp.save(simulated(10 * FUNDS), f"{folder}/funds.zarr")
            subprocess.run([sys.executable, __file__, f"{folder}/funds.zarr"], check=True)
