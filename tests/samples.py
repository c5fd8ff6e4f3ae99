"""Small simulated inputs that many tests share."""

import numpy as np
import pandas as pd

import daskpanel as dp

FACTORS = ["f1", "f2"]
INFERENCE = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def fund_frame(units=45, periods=30, seed=0, missing=0.15):
    """A long frame with late births, early deaths, gaps and blank cells. Time is an integer."""
    random = np.random.default_rng(seed)
    factors = random.normal(0.5, 3, (periods, 2))
    size = random.normal(5, 1, (units, 1)) + random.normal(0, 0.3, (units, periods)).cumsum(axis=1)
    flow = random.normal(0, 1, (units, periods)) + 0.2 * factors[:, 0] + 0.3 * size
    noise = random.normal(0, 1, (units, periods)) * random.uniform(0.5, 2, (units, 1))
    y = (
        random.normal(0, 1, (units, 1))
        + random.normal(1, 0.3, (units, 2)) @ factors.T
        - 0.3 * size
        + 0.5 * flow
        + noise
    )
    unit, time = (grid.ravel() for grid in np.indices((units, periods)))
    frame = pd.DataFrame(
        {"fund": unit, "t": time, "y": y.ravel(), "size": size.ravel(), "flow": flow.ravel()}
    )
    frame[FACTORS] = factors[time]
    if not missing:
        return frame
    birth, death = (
        random.integers(-periods, periods // 2, units),
        random.integers(periods // 2, 2 * periods, units),
    )
    frame.loc[random.random(len(frame)) < missing / 5, "flow"] = np.nan
    return frame[
        (time >= birth[unit]) & (time <= death[unit]) & (random.random(len(frame)) > missing)
    ].reset_index(drop=True)


def as_panel(frame):
    return dp.from_frame(frame, unit="fund", time="t")


def assert_same_inference(left, right, rtol=1e-10):
    left, right = left.tidy(), right.tidy()
    np.testing.assert_allclose(left[INFERENCE], right[INFERENCE], rtol=rtol * 100, atol=rtol)
    np.testing.assert_allclose(left[INFERENCE[:2]], right[INFERENCE[:2]], rtol=rtol, atol=rtol / 1000)
    assert left[["status", "n_units", "n_rows"]].equals(right[["status", "n_units", "n_rows"]])
