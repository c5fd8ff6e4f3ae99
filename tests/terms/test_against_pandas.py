"""Every term against plain pandas, on a ragged panel with ties, gaps and missing values."""

import dask
import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from tests.samples import fund_frame

UNITS, MONTHS = 120, pd.date_range("2008-07-01", periods=20, freq="MS")


def rows():
    frame, random = fund_frame(UNITS, len(MONTHS)), np.random.default_rng(5)

    def blanked(values, share=0.08):
        return pd.Series(values).mask(random.random(len(frame)) < share)

    styles = np.array(["growth", "value", "blend"])
    return pd.DataFrame(
        {
            "fund": frame["fund"],
            "month": MONTHS[frame["t"]],
            "y": frame["y"],
            "x": blanked(frame["size"].round(1)),
            "w": blanked(frame["flow"].abs().round()),
            "style": blanked(styles[(frame["fund"] + (frame["t"] > frame["fund"])) % 3], 0.03),
            "family": blanked(frame["fund"] % 17, 0.03),
            "born": frame.groupby("fund")["t"].transform("min").map(dict(enumerate(MONTHS))),
        }
    )


ROWS = rows()
FEES, RATES = np.arange(UNITS) % 7 / 4, np.arange(len(MONTHS)) % 5 - 1.5
PANEL = dp.from_frame(ROWS, unit="fund", time="month").assign(
    fee=("unit", FEES), rate=("time", RATES), house=("unit", np.array(list("abcd") * (UNITS // 4), object))
)
# Every cell is a row of this frame, so that shifting rows is shifting periods.
D = ROWS.set_index(["fund", "month"]).reindex(pd.MultiIndex.from_product([range(UNITS), MONTHS]))
D = D.rename_axis(["unit", "time"]).reset_index()
D = D.assign(fee=FEES[D["unit"]], rate=np.tile(RATES, UNITS), house=D["unit"] % 4)
ALIVE, TIME, UNIT, X, Y, W = D["y"].notna(), D["time"], D["unit"], D["x"], D["y"], D["w"]
STYLE, FAMILY = D["style"], D["family"]


def flag(test, *operands):
    return test.astype(float).where(pd.concat(operands, axis=1).notna().all(axis=1))


def shift(values, k=1):
    return values.groupby(UNIT).shift(k)


def rolling(values, k, how):
    return getattr(values.groupby(UNIT).rolling(k), how)().droplevel(0)


def within(values, keys, how, **options):
    return values.groupby(keys).transform(how, **options)


def ntile(values, k, keys, among=None):
    def cut(own):
        cutting = (own if among is None else own[among[own.index] == 1]).dropna()
        if len(cutting) < k:
            return own * np.nan
        cuts = np.quantile(cutting, np.arange(1, k) / k).round(10)
        return pd.Series(1 + np.searchsorted(cuts, own.round(10)), own.index).where(own.notna())

    return within(values, keys, cut)


def clipped(values, keys, p):
    return within(values, keys, lambda own: own.clip(*own.quantile([p, 1 - p])))


def weighted(values, weights, keys):
    return within(values * weights, keys, "sum") / within(weights.where(values.notna()), keys, "sum")


EXPECTED = {
    "x < 5": flag(X < 5, X),
    "(x <= w + 3) + 2 * (x >= 5) + 4 * (x == 5)": flag(X <= W + 3, X, W) + 2 * (X >= 5) + 4 * (X == 5),
    "y > 0 and x != 5 or not w": flag((Y > 0) & (X != 5) | (W == 0), X, W),
    "4 < x <= 5": flag((X > 4) & (X <= 5), X),
    "lag(y < 0)": shift(flag(Y < 0, Y)),
    "if_else(y > 0, x, w)": X.where(Y > 0, W),
    "lag(if_else(rate > 0, x, 0))": shift(X.where(D["rate"] > 0, 0).where(ALIVE)),
    "min(x, 5, w + 3) - max(y, 0)": np.minimum(X.clip(upper=5), W + 3) - Y.clip(lower=0),
    "isna(x) + 2 * isna(style)": (X.isna() + 2 * STYLE.isna()).where(ALIVE),
    "lag(isna(x))": shift(flag(X.isna(), Y)),
    "isna(lag(log(w)))": flag(~(shift(W) > 0), Y),
    "style == 'growth'": flag(STYLE == "growth", STYLE),
    '"value" != lag(style)': flag(shift(STYLE) != "value", shift(STYLE)),
    "style != lead(style)": flag(shift(STYLE, -1) != STYLE, STYLE, shift(STYLE, -1)),
    "(house == 'b') * y": (D["house"] == 1) * Y,
    "lead(x) - lead(y, 3)": shift(X, -1) - shift(Y, -3),
    "lead(lag(x, 2))": shift(shift(X, 2), -1),
    "rolling_sum(x, 3)": rolling(X, 3, "sum"),
    "rolling_sum(y < 0, 3) == 2": flag((losses := rolling(flag(Y < 0, Y), 3, "sum")) == 2, losses),
    "rolling_std(lead(y), 4)": rolling(shift(Y, -1), 4, "std"),
    "rolling_mean(carry(x, 2), 5)": rolling(X.groupby(UNIT).ffill(limit=2), 5, "mean"),
    "carry(style, 1) == 'blend'": flag((held := STYLE.groupby(UNIT).ffill(limit=1)) == "blend", held),
    "100 * year(time) + month(time)": 100.0 * TIME.dt.year + TIME.dt.month,
    "year(born) + (time == born)": D["born"].dt.year + (D["born"] == TIME),
    "(time >= '2009-03-31') + (time <= '2009Q3') + (time == '2008')": (
        1.0 * (TIME >= "2009-03") + (TIME < "2009-10") + (TIME.dt.year == 2008)
    ),
    "born < '2008-09'": flag(D["born"] < "2008-09", D["born"]),
    "rank(x)": X.groupby(TIME).rank(pct=True),
    "rank(lag(x), by=style^time)": shift(X).groupby([STYLE, TIME]).rank(pct=True),
    "lag(rank(x, by=time^family))": shift(X.groupby([FAMILY, TIME]).rank(pct=True)),
    "rank(x, by=unit)": X.groupby(UNIT).rank(pct=True),
    "rank(x, by=house^year(time))": X.groupby([D["house"], TIME.dt.year]).rank(pct=True),
    "rank(fee)": D["fee"].where(ALIVE).groupby(TIME).rank(pct=True),
    "rank(fee, by=house)": D["fee"][:: len(MONTHS)].groupby(D["house"]).rank(pct=True).repeat(len(MONTHS)),
    "ntile(x, 10)": ntile(X, 10, TIME),
    "ntile(y, 5)": within(Y, TIME, lambda own: pd.qcut(own, 5, labels=False)) + 1,
    "ntile(lag(y), 3, among=style == 'value')": ntile(shift(Y), 3, TIME, STYLE == "value"),
    "ntile(y, 2, by=ntile(x, 3)^time)": ntile(Y, 2, [ntile(X, 3, TIME), TIME]),
    "mean(x, by=time)": within(X, TIME, "mean"),
    "x - mean(x, by=unit)": X - within(X, UNIT, "mean"),
    "mean(lag(x), by=style^time)": within(shift(X), [STYLE, TIME], "mean"),
    "mean(lag(x), by=house^time)": within(shift(X), [D["house"], TIME], "mean").where(ALIVE),
    "mean(y, by=family^time, weights=w)": weighted(Y, W, [FAMILY, TIME]),
    "lag(mean(y, by=time, among=x > 5))": shift(within(Y.where(X > 5), TIME, "mean")),
    "mean(rank(x), by=lag(style))": within(X.groupby(TIME).rank(pct=True), shift(STYLE), "mean"),
    "mean(rate, by=year(time)) + sum(rate)": within(D["rate"], TIME.dt.year, "mean") + RATES.sum(),
    "sum(x, by=family^style^time)": within(X, [FAMILY, STYLE, TIME], "sum", min_count=1),
    "std(x, by=family^time)": within(X, [FAMILY, TIME], "std"),
    "std(x, by=(y > 0))": within(X, flag(Y > 0, Y), "std"),
    "median(x, by=style^time)": within(X, [STYLE, TIME], "median"),
    "median(y, by=time) + median(x, by=house)": within(Y, TIME, "median") + within(X, D["house"], "median"),
    "count(x, by=family^time)": within(X, [FAMILY, TIME], "count"),
    "count(style, by=unit) + count(unit, by=time)": within(STYLE, UNIT, "count") + within(Y, TIME, "count"),
    "(x - mean(x)) / std(x) + median(x)": (X - X.mean()) / X.std() + X.median(),
    "winsorize(y, 0.1, by=time)": clipped(Y, TIME, 0.1),
    "winsorize(rank(x), 0.2, by=style)": clipped(X.groupby(TIME).rank(pct=True), STYLE, 0.2),
}


def check(panel, term):
    found = dp.evaluate(panel, term).to_numpy().ravel()
    np.testing.assert_allclose(found, EXPECTED[term].to_numpy(float), rtol=1e-11, atol=1e-12, err_msg=term)


@pytest.mark.parametrize("term", EXPECTED)
def test_terms_equal_pandas_in_one_block_and_in_many(term):
    for size in ("10MB", "8kB"):
        with dask.config.set({"daskpanel.block-size": size}):
            check(PANEL, term)


NESTED = ["ntile(y, 2, by=ntile(x, 3)^time)", "mean(rank(x), by=lag(style))", "mean(lag(x), by=house^time)"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    with dask.config.set({"daskpanel.chunk-size": "4kB"}):
        dp.save(PANEL, path := tmp_path_factory.mktemp("terms") / "panel.zarr")
    return dp.load(path)


@pytest.mark.parametrize("term", [*NESTED, "rank(x, by=unit)", "median(y, by=time) + median(x, by=house)"])
def test_terms_equal_pandas_through_the_disk(stored, term):
    with dask.config.set({"daskpanel.block-size": "12kB", "daskpanel.read-memory": "1kB"}):
        check(stored, term)
        check(PANEL.isel(unit=slice(None, None, -1)).chunk(unit=50), term)


def test_terms_equal_pandas_on_workers(stored, client, monkeypatch):
    with dask.config.set({"daskpanel.block-size": "24kB", "daskpanel.read-memory": "1kB"}):
        check(PANEL, NESTED[1])
        check(stored, NESTED[0])
        monkeypatch.setattr("daskpanel.engine._scratch._reachable", lambda _: False)
        check(stored, "rank(x)")
