"""Simulated share classes with every awkward feature, and what all the tools make of them."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

import daskpanel as dp
from daskpanel import funds

GRID = ("unit", "time")


def _lives(random, units, periods):
    """Many are one period long, and some are empty, the first few among them."""
    births, lengths = (
        random.integers(-periods // 2, periods, units),
        random.choice([1, 9, 30, periods], units),
    )
    age = np.arange(periods) - births[:, None]
    return (age >= 0) & (age < lengths[:, None]) & (np.arange(units)[:, None] >= 6)


def share_classes(seed, units=70, periods=40):
    """A fund's classes lie far apart. Each variable has gaps of its own, and many sizes are tied."""
    random = np.random.default_rng(seed)
    alive, shape = _lives(random, units, periods), (units, periods)

    def seen(values, missing=np.nan, share=0.9):
        return np.where(
            np.roll(alive, random.integers(-1, 2), 1) & (random.random(shape) < share), values, missing
        )

    def words(*choices):
        picks = random.integers(0, len(choices), (units, 1)) + (random.random(shape) < 0.02).cumsum(axis=1)
        return seen(np.array(choices, object)[picks % len(choices)], share=0.7)

    ids = np.where(random.random(units) < 0.05, np.nan, random.integers(100, 100 + units // 2, units))
    dates = np.datetime64("1997-01-01", "us") + random.integers(0, 1500, (units, 1)).astype("timedelta64[D]")
    variables = {
        "ret": (GRID, seen(random.normal(0, 5, shape)), {"units": "percent"}),
        "tna": (
            GRID,
            seen(random.choice([0, 10, 20, 20, 50, 400, 3000.5], shape), share=0.97),
            {"note": "USD"},
        ),
        "expense": (GRID, seen(random.random(shape)).astype("float32")),
        "objective": (GRID, words("EDYG", "EDCI", "EDYB", "ED", "I")),
        "ioc": (GRID, seen(random.choice([2, 3, 3, 3, 3, 3, 3, 5], shape))),
        "etf": (GRID, random.random(shape) < 0.001),
        "et_flag": (
            GRID,
            seen(np.where(np.arange(units)[:, None] == 9, "F", "N").astype(object), share=0.01),
        ),
        "rank": (GRID, random.integers(0, 5, shape)),
        "ticker": (GRID, seen(dates + np.timedelta64(400, "D"), np.datetime64("NaT"))),
        "index_fund": ("unit", random.random(units) < 0.03),
        "rf": ("time", random.random(periods)),
    }
    names, families = ["Growth"] * 30 + ["Index 500"], [f"family {i}" for i in range(5)]
    if seed % 2:  # as a long file has them
        spelt = np.datetime_as_string(dates, "D").astype(object)
        variables |= {
            "wficn": (GRID, seen(ids[:, None])),
            "first_offer": (GRID, seen(spelt)),
            "name": (GRID, words(*names)),
            "family": (GRID, words(*families)),
            "equity_share": (GRID, seen(random.normal(85, 20, shape))),
        }
    else:
        variables |= {
            "wficn": ("unit", ids),
            "first_offer": ("unit", np.where(random.random(units) < 0.5, dates[:, 0], np.datetime64("NaT"))),
            "name": ("unit", random.choice(np.array(names, object), units)),
            "family": ("unit", random.choice(np.array([*families, np.nan], object), units)),
            "equity_share": ("unit", random.normal(90, 8, units)),
        }
    months = pd.date_range("2000-02", periods=periods, freq="MS")
    return xr.Dataset(variables, {"unit": np.arange(units), "time": ("time", months, {"freq": "monthly"})})


def daily_navs(seed, units=20, periods=130):
    random = np.random.default_rng(seed)
    shape, days = (units, periods), pd.bdate_range("2020-01-08", periods=periods)
    navs = random.lognormal(0, 0.02, shape).cumprod(axis=1) * random.choice([1] * 200 + [0, 100], shape)
    variables = {
        "nav": (GRID, np.where(_lives(random, *shape) & (random.random(shape) < 0.97), navs, np.nan)),
        "paid": (GRID, np.where(random.random(shape) < 0.2, 0.01, np.nan)),
        "index": ("time", random.lognormal(0, 0.01, periods).cumprod()),
    }
    return xr.Dataset(variables, {"unit": np.arange(units), "time": ("time", days, {"freq": "daily"})})


def outcomes(classes, navs):
    """Each tool's result, and the warnings of all."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dp.PanelWarning)
        combined = funds.family_size(funds.combine_classes(funds.flows(classes)))
        combined = funds.winsorize(combined, ["expense", "flow"], 0.05)
        sample, removed = funds.filter_sample(combined, incubation=0.5, min_periods=3)
        options = {"incubation": "ticker", "assets_rule": "reached", "passive_flags": ["et_flag", "absent"]}
        others, counts = funds.filter_sample(classes, min_periods=None, **options)
        trading = navs["time"].to_numpy()[np.arange(navs.sizes["time"]) % 7 > 0]
        daily = funds.returns_from_navs(funds.returns_from_navs(navs), "index", name="market")
        found = {
            "combined": combined,
            "sample": sample,
            "removed": removed,
            "classes": others,
            "classes removed": counts,
            "quintiles": funds.size_quintiles(sample, groups=3, lags=1),
            "tied quintiles": funds.size_quintiles(classes, ["ret - rf", "log(tna)"], groups=3),
            "long-lived": funds.longest_lived_mean(sample, "ret", count=3),
            "quarters": funds.compound(classes, freq="quarterly", last=["tna", "objective", "rank", "rf"]),
            "daily": daily,
            "traded": funds.returns_from_navs(navs, dates=trading, distribution="paid", limit=4, max_gap=3),
            "months": funds.compound(daily, ["ret", "market"], last="nav"),
            "partial months": funds.compound(daily, min_periods=5),
        }
    return found, [str(each.message) for each in caught if each.category is dp.PanelWarning]


def assert_same(found, expected):
    assert found[1] == expected[1]
    for name, theirs in expected[0].items():
        ours = found[0][name]
        if isinstance(ours, pd.DataFrame):
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-10, atol=1e-10, obj=name)
            continue
        ours, theirs = (
            each if isinstance(each, xr.Dataset) else each.to_dataset() for each in (ours, theirs)
        )
        described = [
            (each.attrs, [(key, each[key].dims, each[key].dtype, each[key].attrs) for key in each.data_vars])
            for each in (ours, theirs)
        ]
        assert described[0] == described[1], name
        xr.testing.assert_allclose(ours.compute(), theirs.compute(), rtol=1e-10, atol=1e-10)
