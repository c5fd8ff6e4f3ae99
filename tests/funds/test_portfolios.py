"""Portfolio sorts against a version that follows each fund through each period."""

import io
from fractions import Fraction

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from matplotlib import pyplot
from scipy import stats

import daskpanel as dp
from daskpanel.cli._main import main

BOTH = ("unit", "time")


def ragged(seed=0, funds=90, months=26):
    """Funds that open, close and miss months, with ties in `rating`."""
    random = np.random.default_rng(seed)
    births, time = random.integers(-12, months - 8, (funds, 1)), np.arange(months)
    alive = (time >= births) & (time < births + random.integers(10, 40, (funds, 1)))
    alive &= random.random(alive.shape) > 0.04
    market = random.normal(0.5, 4, months)
    values = {
        "ret": market + random.normal(size=alive.shape),
        "tna": random.lognormal(4, 1, alive.shape),
        "rating": random.integers(0, 40, alive.shape),
    }
    variables = {
        name: (BOTH, np.where(alive & (random.random(alive.shape) > 0.03), each, np.nan))
        for name, each in values.items()
    }
    variables |= {
        "listed": ("unit", np.arange(funds) % 3),
        "market": ("time", market),
        "rf": ("time", time / 100),
    }
    return xr.Dataset(
        variables, {"unit": np.arange(funds), "time": pd.date_range("2001", periods=months, freq="MS")}
    )


PANEL = ragged()


def literal_groups(values, reference, count):
    """None if there are too few funds. Fractions keep the quantiles exact."""
    ordered = sorted(map(Fraction, reference))
    if len(ordered) < count:
        return None
    positions = [Fraction(j * (len(ordered) - 1), count) for j in range(1, count)]
    cuts = [ordered[int(at)] + (ordered[int(at) + 1] - ordered[int(at)]) * (at % 1) for at in positions]
    return np.array([sum(Fraction(value) > cut for cut in cuts) for value in values], int)


def literal(returns, signals, groups, weights=None, chosen=None, rebalance=1, hold=None, conditional=False):
    """From (fund, period) arrays, in which the signals of a period are those known at its start."""
    periods, sorts = returns.shape[1], {}
    chosen = np.ones(len(returns), bool) if chosen is None else chosen
    for t in range(periods):
        funds = np.flatnonzero(np.all([np.isfinite(each[:, t]) for each in signals], axis=0))
        found = [
            literal_groups(each[funds, t], each[funds[chosen[funds]], t], count)
            for each, count in zip(signals, groups, strict=True)
        ]
        if (
            any(each is None for each in found[: 1 if conditional else 2])
            or (t - min(sorts, default=t)) % rebalance
        ):
            continue
        sorts[t] = []
        for first in range(groups[0]):
            own = funds[found[0] == first]
            second = found[-1][found[0] == first] if len(signals) == 2 and not conditional else 0 * own
            if conditional:
                second = literal_groups(signals[1][own, t], signals[1][own[chosen[own]], t], groups[1])
            sorts[t] += [own[:0] if second is None else own[second == j] for j in range([*groups, 1][1])]
    expected = np.full((periods, np.prod(groups)), np.nan)
    for t, portfolio in np.ndindex(expected.shape):
        means = []
        for members in (
            each[portfolio] for formed, each in sorts.items() if 0 <= t - formed < (hold or rebalance)
        ):
            own, weight = (
                returns[members, t],
                np.ones(len(members)) if weights is None else weights[members, t],
            )
            known = np.isfinite(own + weight)
            means += [np.average(own[known], weights=weight[known])] if known.any() else []
        expected[t, portfolio] = np.mean(means) if means else np.nan
    return expected


def lagged(panel, name, k=1):
    return panel[name].shift(time=k).to_numpy()


def on_calendar(sort, panel):
    return sort.returns().reindex(panel.get_index("time")).to_numpy()


@pytest.mark.filterwarnings("ignore:.*portfolio was empty")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("by", "groups", "options"),
    [
        (["ret"], [10], {}),
        (["rating"], [5], {"weights": "lag(tna)"}),
        (["ret"], [4], {"breakpoints": "listed", "rebalance": 3}),
        (["rating"], [3], {"hold": 4}),
        (["ret"], [3], {"rebalance": 2, "hold": 6, "weights": "lag(tna)"}),
        (["tna", "rating"], [3, 4], {"breakpoints": "listed"}),
        (["rating", "ret"], [4, 7], {"conditional": True, "breakpoints": "listed", "rebalance": 2}),
    ],
)
def test_sorts_equal_the_literal_version(by, groups, options, seed):
    panel = ragged(seed)
    given = {name: options[name] for name in ("rebalance", "hold", "conditional") if name in options}
    given |= {"weights": lagged(panel, "tna")} if "weights" in options else {}
    given |= {"chosen": panel["listed"].to_numpy() > 0} if "breakpoints" in options else {}
    expected = literal(panel["ret"].to_numpy(), [lagged(panel, name) for name in by], groups, **given)
    with dask.config.set({"daskpanel.block-size": "8kB" if seed else "32MiB"}):
        sort = dp.funds.portfolios(panel, "ret", [f"lag({name})" for name in by], groups=groups, **options)
    np.testing.assert_allclose(on_calendar(sort, panel), expected, rtol=1e-10)


@pytest.mark.parametrize("options", [{}, {"hold": 6}, {"weights": "lag(cap)", "rebalance": 12}])
def test_momentum_of_the_49_industries(real_data, options):
    path = real_data / "funds/us_industries.csv.gz"
    panel = dp.read(path, unit="industry", time="month")
    sort = dp.funds.portfolios(
        panel, "ret - rf", "lag(rolling_sum(log1p(ret / 100), 11), 2)", groups=5, **options
    )
    wide = pd.read_csv(path).pivot(index="month", columns="industry")
    past = (1 + wide["ret"] / 100).rolling(11).apply(np.prod, raw=True).shift(2)
    given = options | ({"weights": wide["cap"].shift().T.to_numpy()} if "weights" in options else {})
    expected = literal((wide["ret"] - wide["rf"]).T.to_numpy(), [past.T.to_numpy()], [5], **given)
    np.testing.assert_allclose(on_calendar(sort, panel), expected, atol=1e-10)
    assert sort.alphas(["mktrf", "smb", "hml"]).coef()["5 - 1"] > 0


def test_groups_are_those_of_ntile():
    sort = dp.funds.portfolios(PANEL, "ret", "lag(rating)", groups=4, breakpoints="listed == 1")
    top = dp.evaluate(PANEL, "lag(ntile(rating, 4, among=listed == 1))") == 4
    np.testing.assert_allclose(sort.returns()[4], PANEL["ret"].where(top).mean("unit")[1:])


def test_a_choice_of_periods_sets_the_calendar():
    sort = dp.funds.portfolios(PANEL, "ret", "lag(ret)", groups=3, rebalance=12, where="month(time) == 7")
    assert "from 2001-07 to 2003-02" in sort.summary()
    assert sort.to_xarray().attrs["sorts"] == 2


def small(returns, **others):
    variables = {"ret": (BOTH, np.array(returns, float))} | others
    return xr.Dataset(variables, {"unit": np.arange(len(returns)), "time": np.arange(len(returns[0]))})


def test_a_fund_that_closes_is_sorted_and_then_leaves():
    nan = np.nan
    returns = [[1, nan, nan], [2, 20, nan], [3, 30, 31], [4, 40, 41], [5, 50, 51], [6, 60, 61]]
    sort = dp.funds.portfolios(small(returns), "ret", "lag(ret)", groups=2, rebalance=2)
    assert sort.returns().to_numpy().tolist() == [[25, 50], [31, 51]]
    assert sort.counts().to_numpy().tolist() == [[2, 3], [1, 3]]
    assert "6 used" in sort.summary()
    assert "2 had no return by the end" in sort.summary()


def test_funds_that_are_not_alive_set_no_breakpoints():
    nan = np.nan
    panel = small(
        [[1, nan, nan], [1, nan, nan], [3, 3, 30], [4, 4, 40], [nan, nan, 9]], fee=("unit", [1, 2, 3, 4, 0])
    )
    for by in ("lag(ret, 2)", "fee"):
        sort = dp.funds.portfolios(panel, "ret", by, groups=2, where="lag(ret, 2)")
        assert sort.returns().to_numpy().tolist() == [[30, 40]]


@pytest.mark.parametrize(
    "options",
    [
        {"by": "ret"},
        {"by": "lag(ret) - tna"},
        {"weights": "tna"},
        {"where": "tna"},
        {"breakpoints": "rating"},
    ],
)
def test_what_is_not_yet_known_draws_a_warning(options):
    with pytest.warns(dp.PanelWarning, match=f"in {next(iter(options))} is not yet known"):
        sort = dp.funds.portfolios(PANEL, "ret", **{"by": "lag(ret)", "groups": 3} | options)
    assert "not yet known" in sort.alphas().summary()


def test_a_sort_must_precede_a_lagged_return():
    with pytest.warns(dp.PanelWarning, match="in by is not yet known"):
        dp.funds.portfolios(PANEL, "lag(ret)", "lag(tna)", groups=3)
    assert "not yet" not in dp.funds.portfolios(PANEL, "lag(ret)", "lag(tna, 2)", groups=3).summary()


def test_an_empty_portfolio_is_missing_and_counted():
    panel = small(np.arange(18).reshape(6, 3) ** 2, fee=("unit", [1, 1, 1, 1, 1, 2]))
    with pytest.warns(dp.PanelWarning, match="2 of the 6 portfolio returns are missing"):
        sort = dp.funds.portfolios(panel, "ret", "fee", groups=3)
    assert sort.counts().iloc[0].tolist() == [5, 0, 1]
    assert sort.tidy()["status"].tolist() == ["ok", "not identified: too few periods", "ok", "ok"]
    with pytest.raises(dp.PanelError, match="returns in only 0"):
        sort.grs()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": 200}, "no period has enough funds for 200 groups"),
        ({"where": "0 * listed"}, "no period has enough"),
        ({"by": "lag(market)"}, "same for all funds"),
        ({"groups": [2, 3]}, "one for each term"),
        ({"conditional": True}, "double sort"),
        ({"rebalance": 2, "hold": 3}, "multiple of rebalance"),
        ({"weights": "lag(ret)"}, "negative"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.funds.portfolios(PANEL, "ret", **{"by": "lag(ret)"} | options)


@pytest.fixture(scope="module")
def sort():
    return dp.funds.portfolios(PANEL, "ret", "lag(ret)", groups=3)


def test_alphas_equal_statsmodels(sort):
    returns = sort.returns().sub(PANEL["rf"].to_series(), axis=0).dropna()
    x = sm.add_constant(PANEL["market"].to_series()[returns.index])
    alphas = sort.alphas("market", risk_free="rf", lags=3)
    for term, y in {"1": returns[1], "3": returns[3], "3 - 1": returns[3] - returns[1]}.items():
        peer = sm.OLS(y, x).fit(cov_type="HAC", cov_kwds={"maxlags": 3, "use_correction": True}, use_t=True)
        found = alphas.tidy().set_index("term").loc[term, ["estimate", "std_error", "p_value"]]
        assert found.tolist() == pytest.approx(
            [each["const"] for each in (peer.params, peer.bse, peer.pvalues)]
        )
        assert alphas.loadings().loc[term].tolist() == pytest.approx([peer.params["market"], peer.rsquared])
    assert alphas.lincom({"3": 1, "1": -1})["std_error"] == pytest.approx(alphas.se()["3 - 1"])


def test_grs_equals_its_formula_in_sharpe_ratios(sort):
    assets = sort.returns().assign(market=PANEL["market"].to_series())

    def squared_sharpe(frame):
        return frame.mean() @ np.linalg.solve(frame.cov(ddof=0), frame.mean())

    ratio = (1 + squared_sharpe(assets)) / (1 + squared_sharpe(assets[["market"]]))
    statistic = (25 - 3 - 1) / 3 * (ratio - 1)
    assert sort.grs("market").tolist() == pytest.approx([statistic, 3, 21, stats.f.sf(statistic, 3, 21), 25])


def test_factors_that_a_long_file_repeats(sort):
    panel = PANEL.assign(market=PANEL["market"].broadcast_like(PANEL["ret"]).where(PANEL["ret"].notnull()))
    repeated = dp.funds.portfolios(panel, "ret", "lag(ret)", groups=3)
    pd.testing.assert_frame_equal(repeated.alphas("market").tidy(), sort.alphas("market").tidy())
    with pytest.raises(dp.PanelError, match="same for all funds, but 'tna' is not"):
        sort.alphas("tna")
    with pytest.raises(dp.PanelError, match="collinear"):
        sort.alphas(["market", "2 * market"])
    with pytest.warns(dp.PanelWarning, match="percent"):
        sort.grs("market / 100")


def test_a_reopened_sort_gives_its_alphas_and_tables(sort, tmp_path):
    sort.save(tmp_path / "sort.zarr")
    back = dp.load_result(tmp_path / "sort.zarr")
    tables = [
        dp.table({"Mean": each.alphas(), "CAPM": each.alphas("market")}, below="t") for each in (sort, back)
    ]
    assert tables[0] == tables[1]
    assert f"{sort.grs('market')['p_value']:.3f}" == tables[0].split("GRS p-value")[1].split()[1]
    assert dp.table(back, labels={"lag(ret)": "Past"}).splitlines()[1].split()[:3] == [
        "Portfolio",
        "Funds",
        "Past",
    ]


def test_a_double_sort_is_a_matrix():
    sort = dp.funds.portfolios(PANEL, "ret", ["lag(tna)", "lag(ret)"], groups=[2, 3], conditional=True)
    returns, alphas = sort.returns(), sort.alphas()
    difference = (returns[2, 3] - returns[2, 1] - returns[1, 3] + returns[1, 1]).mean()
    assert alphas.coef()["2 - 1, 3 - 1"] == pytest.approx(difference)
    (row,) = (line for line in dp.table(alphas, stars=False).splitlines() if line.startswith("2 - 1"))
    assert row.split()[3:] == [f"{alphas.coef()[f'2 - 1, {each}']:.3f}" for each in ("1", "2", "3", "3 - 1")]


def test_cumulative_returns(sort):
    figure, (summed, compounded) = pyplot.subplots(2)
    sort.plot(ax=summed, labels={"ret": "_$\\frac{$", "lag(ret)": "$\\bad$", "3": "$\\top{$"})
    assert [text.get_text() for text in summed.get_legend().get_texts()] == [
        "$\\top{$",
        "2",
        "1 (low)",
        "3 - 1",
    ]
    assert sort.plot(ax=compounded, percent=True) is figure
    figure.savefig(io.BytesIO(), dpi=30)
    np.testing.assert_allclose(summed.lines[0].get_ydata(), sort.returns()[3].cumsum())
    np.testing.assert_allclose(compounded.lines[2].get_ydata(), (1 + sort.returns()[1] / 100).cumprod())


def test_the_command(sort, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dp.save(PANEL, "p.zarr")
    command = "portfolios p.zarr --returns ret --by lag(ret) --groups 3 --factors market --series s.csv --out r.html"
    assert main(command.split()) == 0
    assert capsys.readouterr().out == f"{sort.summary()}\n\n{sort.alphas('market').summary()}\n"
    np.testing.assert_allclose(pd.read_csv("s.csv")["returns"], sort.returns().to_numpy().ravel())


def test_order_labels_stores_and_workers_change_nothing(request, tmp_path):
    def sort(panel):
        return dp.funds.portfolios(
            panel, "ret", ["lag(tna)", "lag(ret)"], groups=2, weights="lag(tna)", hold=2
        )

    expected = sort(PANEL)
    other = PANEL.isel(unit=np.random.default_rng(0).permutation(90)).assign_coords(
        unit=[f"f{i}" for i in range(90)]
    )
    dp.save(other.assign(tna=other["tna"] * 1e9), tmp_path / "p.zarr")
    request.getfixturevalue("client")
    with dask.config.set({"daskpanel.block-size": "80kB"}):
        found = sort(dp.load(tmp_path / "p.zarr"))
    pd.testing.assert_frame_equal(found.returns(), expected.returns(), rtol=1e-10)
    pd.testing.assert_frame_equal(found.alphas("market").tidy(), expected.alphas("market").tidy(), rtol=1e-9)
