"""The overlapping regression of 1,000 funds, against NumPy that is vectorised over replicates."""

from functools import partial
from typing import Any

import numpy as np
from timing import describe_machine, peak_memory_mb, timed

import daskpanel as dp
from daskpanel.estimators.overlap._replicates import period_weights

FUNDS, DAYS, REPS, SAMPLED = 1000, 5116, 10_000, 10


def one_fund(y: Any, x: Any, other: Any, weights: Any = None) -> Any:
    """Steps A(i) to A(iii), with every sum a matrix product. `weights` is (replicate, period)."""
    weights = np.random.default_rng(0).standard_exponential((REPS, DAYS)) if weights is None else weights
    rows = np.flatnonzero(np.isfinite(y))
    life, squares = slice(rows[0], rows[-1] + 1), (x[:, :, None] * x[:, None]).reshape(DAYS, 4)

    def statistics(w: Any) -> Any:
        whole = w @ np.column_stack([squares, x * other[:, None]])
        part = w[:, life] @ np.column_stack([squares, x * other[:, None], x * y[:, None]])[life]
        own, theirs = part[:, :4].reshape(-1, 2, 2), whole[:, :4].reshape(-1, 2, 2)
        delta = part[:, 4:6] - (own @ np.linalg.solve(theirs, whole[:, 4:, None]))[..., 0]
        return np.hstack([np.linalg.solve(own, part[:, 6:, None])[..., 0], delta / part[:, :1]])

    sample = statistics(np.ones((1, DAYS)))[0]
    deviations = statistics(weights) - sample
    moments = deviations.T @ deviations
    return sample[:2] - sample[2:] @ np.linalg.solve(moments[2:, 2:], moments[2:, :2])


def main() -> None:
    print(describe_machine())
    panel = dp.simulate.garch_panel(
        funds=FUNDS, days=np.linspace(250, 2000, FUNDS).round(), auxiliary_days=DAYS
    )
    fit = partial(dp.overlap_ols, panel, "ret", "market", auxiliary="long_lived")
    ours, closed = timed(fit).cpu, timed(partial(fit, reps=None)).cpu
    estimates = fit().to_xarray()["estimate"].to_numpy()
    print(f"Peak memory of the process, on all cores: {peak_memory_mb():,.0f} MB")
    print(f"With AR(1) errors: {timed(partial(fit, ar=1), repeats=1).cpu:.1f} CPU s")

    chosen = slice(FUNDS // SAMPLED // 2, None, FUNDS // SAMPLED)
    x, other = np.column_stack([np.ones(DAYS), panel["market"]]), panel["long_lived"].to_numpy()
    funds, weights = panel["ret"].to_numpy()[chosen], period_weights(0, np.arange(DAYS), range(REPS)).T.copy()
    np.testing.assert_allclose([one_fund(y, x, other, weights) for y in funds], estimates[chosen], rtol=1e-9)
    for label, given in (("each fund afresh", None), ("weights drawn once, not counted", weights)):
        numpy = (
            timed(lambda w=given: [one_fund(y, x, other, w) for y in funds], repeats=2).cpu * FUNDS / SAMPLED
        )
        print(
            f"NumPy, {label}: {numpy:.0f} CPU s, from {SAMPLED} funds. Bootstrap {ours:.2f}, "
            f"{numpy / ours:.0f}x; "
            f"closed form {closed:.2f}, {numpy / closed:.0f}x"
        )


if __name__ == "__main__":
    main()
