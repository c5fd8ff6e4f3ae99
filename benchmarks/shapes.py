"""Simulated panels in the shapes that users have, from one generator.

A unit lives for one unbroken stretch of exponential length, placed at random. It has one of 30 styles and one of
800 families. There are three regressors, and four factors that each row repeats, as in a merged download.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

X, FACTORS = ["x1", "x2", "x3"], ["f1", "f2", "f3", "f4"]
_SHORTEST = 6


@dataclass(frozen=True)
class Shape:
    """`life` is the mean of the lengths, and None for units that live throughout."""

    units: int
    periods: int
    life: float | None


# Each has about five million rows.
SHAPES = {
    "full": Shape(10_684, 468, None),
    "funds": Shape(42_000, 720, 120),
    "daily": Shape(6_000, 12_000, 830),
}


def simulated_frame(shape: Shape, scale: float = 1.0, seed: int = 0) -> pd.DataFrame:
    """Rows in order of unit and time, with `scale` times the shape's units."""
    random, units = np.random.default_rng(seed), round(scale * shape.units)
    lengths = np.full(units, shape.periods)
    if shape.life is not None:
        lengths = random.exponential(shape.life, units).round().astype(int).clip(_SHORTEST, shape.periods)
    births = random.integers(0, shape.periods - lengths + 1)
    unit = np.arange(units).repeat(lengths)
    time = np.arange(len(unit)) + (births - lengths.cumsum() + lengths)[unit]
    factors = np.random.default_rng(1).normal(0.4, 3, (len(FACTORS), shape.periods))
    own, shared = random.normal(size=units)[unit], random.normal(size=shape.periods)[time]
    frame = {"unit": unit, "time": time, "y": own + shared + random.normal(0, 1.5, len(unit))}
    for slope, name in zip((0.5, -0.2, 0.1), X, strict=True):
        frame[name] = 0.5 * own + 0.3 * shared + random.normal(size=len(unit))
        frame["y"] += slope * frame[name]
    for series, name in zip(factors, FACTORS, strict=True):
        frame[name] = series[time]
        frame["y"] += random.normal(0.3, 0.3, units)[unit] * frame[name]
    frame |= {"style": random.integers(0, 30, units)[unit], "family": random.integers(0, 800, units)[unit]}
    return pd.DataFrame(frame)
