"""Programs that use only the public interface, on small simulated panels. Releases record what they return.

Add programs as the interface grows, but never change one that a release has recorded.
"""

import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import daskpanel as dp

DATA = Path(__file__).parents[2] / "data"
FACTORS = ["mktrf", "smb"]
SIZE = ["lag(log(tna))", "flow"]
# These end in a numerical optimiser, which magnifies rounding. Within one release, a change in the last bit of the
# returns moves the GARCH screen by up to 6e-5.
TOLERANCES = {"overlap_ols nonlinear": 1e-7, "garch_screen": 1e-3}
# Nearly singular local fits, and a bias that is a small difference, magnify the order in which rows are added.
TOLERANCES |= {"local_poly": 1e-9, "cost_function": 1e-9}


def _funds(days=False):
    """Late births, early deaths, gaps, blank cells, a one-row fund, and a month in which no fund has a row."""
    random = np.random.RandomState(7)  # the one generator whose stream NumPy never changes
    units, periods = 37, 64
    unit, time = (grid.ravel() for grid in np.indices((units, periods)))
    factors = random.normal(0.4, 3, (periods, 2))
    size = (random.normal(5, 1, (units, 1)) + random.normal(0, 0.2, (units, periods)).cumsum(axis=1)).ravel()
    loadings = random.normal(0.7, 0.3, (units, 2))
    shock = random.normal(0, 1, periods)
    flow = random.normal(0, 1, len(unit)) + 0.2 * size
    noise = random.standard_t(5, len(unit)) * random.uniform(0.5, 2, units)[unit] + 0.5 * shock[time]
    dates = (pd.bdate_range if days else partial(pd.date_range, freq="ME"))("2001-01-31", periods=periods)
    frame = pd.DataFrame(
        {
            "fund": [f"F{each}" for each in unit],
            "date": dates[time],
            "ret": (loadings[unit] * factors[time]).sum(axis=1) - 0.3 * size + 0.4 * flow + noise,
            "tna": np.exp(size),
            "flow": np.where(random.random(len(unit)) < 0.04, np.nan, flow),
            "family": [f"family {each % 9}" for each in unit],
            "style": ((unit + time // 20) % 5).astype(float),
        }
    )
    frame.loc[random.random(len(unit)) < 0.005, "tna"] = 0.0
    birth = np.maximum(random.randint(-20, 40, units), 0)
    death = birth + random.randint(10, 90, units)
    death[3], death[4] = birth[3], birth[4] + 2
    alive = (time >= birth[unit]) & (time <= death[unit])
    frame = frame[alive & ((random.random(len(unit)) > 0.05) | (unit == 3)) & (time != 45)]
    series = pd.DataFrame(factors, dates, FACTORS).assign(
        rf=0.1 + 0.01 * np.arange(periods) % 0.2,
        old=factors @ [0.9, 0.2] + shock,
        dividend_yield=random.normal(0, 0.3, periods).cumsum(),
    )
    return dp.join(dp.from_frame(frame, unit="fund", time="date"), series)


funds = cache(_funds)


@cache
def unbroken():
    """Funds without gaps, for models of the errors' own past. One starts later."""
    panel = dp.simulate.garch_panel(funds=5, days=120, auxiliary_days=400, ar=[0.3], seed=3)
    return panel.assign(
        ret=panel["ret"].where(
            panel["ret"].notnull().cumsum("time") > 7 * (panel["unit"] == panel["unit"][1])
        )
    )


@cache
def banks():
    panel = dp.simulate.bank_panel(banks=260, quarters=5, curvature=0.2, seed=2)
    kept = np.random.RandomState(1).random(panel["cost"].shape) > 0.15
    return panel.assign(cost=panel["cost"].where(kept))


def _with(result, *methods):
    """The result, and what these of its methods return without arguments."""
    return {"result": result} | {name: getattr(result, name)() for name in methods}


def _slopes(estimator, **options):
    fit = estimator(funds(), "ret - rf", SIZE, factors=FACTORS, reps=99, seed=5, **options)
    if "window" not in options:
        return fit.to_xarray(draws=estimator is dp.one_step)
    return _with(fit, "bands", "compare_windows", "constancy_test") | {"draws": fit.to_xarray(draws=True)}


def _ols(**options):
    return dp.ols(funds(), "ret", SIZE, **options)


def _ols_methods(**options):
    fit = _ols(**options)
    return _with(fit, "residuals", "compare_errors", "correlations") | {
        "wald": fit.wald(SIZE),
        "r_squared": (fit.r_squared, fit.within_r_squared),
        "compare_bootstraps": fit.compare_bootstraps(reps=99, seed=2),
    }


def _bootstrap(fit, **options):
    return _with(_ols(**fit).bootstrap(reps=199, seed=4, **options), "draws", "critical_values")


def _quantiles(**options):
    fit = dp.coef_quantiles(funds(), "ret", FACTORS, reps=49, seed=6, min_periods=12, **options)
    return _with(fit, "draws", "unit_coefficients", "bands")


def _overlap(**options):
    return dp.overlap_ols(funds(), "ret", FACTORS, auxiliary="old", seed=8, **options)


def _local(**options):
    terms = ["log(assets)", "log(price_labor)"]
    fit = dp.local_poly(banks(), "log(cost)", terms, discrete="holding_company", **options)
    points = pd.DataFrame({"assets": [5e4, 5e5], "price_labor": 40, "holding_company": [0, 1]})
    return _with(fit, "fitted") | {name: getattr(fit, name)(points) for name in ("predict", "derivatives")}


def _cost_function():
    model = dp.banks.cost_function(banks(), **dp.banks.CALL_REPORT_MODEL, components=3, neighbors=300, seed=1)
    paths = model.expansion_path(reps=49)
    return _with(model, "fitted", "describe") | {
        "paths": _with(paths, "counts", "quartiles"),
        "ray": model.ray_scale(reps=49),
        "equity": model.equity_test(reps=49, neighbors=500),
        "translog": model.translog_test(),
    }


def _crsp():
    with tempfile.TemporaryDirectory() as folder:
        classes = dp.funds.read_crsp(**dp.simulate.crsp_exports(folder, funds=14, months=50, seed=1))
    combined = dp.funds.family_size(dp.funds.combine_classes(dp.funds.flows(classes)))
    sample = dp.funds.filter_sample(dp.funds.winsorize(combined, ["expense", "flow"], 0.05), min_periods=6)
    return {"classes": classes, "combined": combined, "sample": sample}


def _timing():
    panel, daily, liquidity = dp.simulate.timing_panel(funds=12, months=50, seed=2)
    return dp.funds.timing_model(panel, daily=daily, liquidity=liquidity, tau=[0.2, 0.5], reps=29, seed=1)


def _nonlinear():
    return dp.overlap_ols(
        unbroken(),
        "ret",
        "market",
        auxiliary="long_lived",
        reps=29,
        function=lambda x, alpha, beta, bend: alpha + beta * x + bend * np.abs(x),
        start={"alpha": 0, "beta": 1, "bend": 0},
    )


def _read():
    panel = dp.read(DATA / "simulated_funds.csv", unit="fund", time="month")
    joined = dp.join(panel, dp.read(DATA / "simulated_factors.csv", unit=None, time="month"))
    return joined.isel(unit=slice(8))


def _simulated():
    simulate = dp.simulate
    return (
        simulate.fund_panel(funds=4, months=12, unbalanced=True, seed=1),
        simulate.exogenous_size_panel(funds=4, months=12, seed=1),
        simulate.clustered_panel(funds=4, months=6, seed=1),
        simulate.lognormal_panel(units=4, periods=6, seed=1),
        simulate.random_slope_panel(units=4, periods=6, regressors=2, seed=1),
        simulate.bank_panel(banks=6, quarters=3, seed=1),
        simulate.monte_carlo(lambda random: {"draw": random.normal()}, reps=5, seed=1),
    )


TERMS = (
    "lag(log(tna), 2)",
    "diff(flow, 3) * mktrf",
    "rolling_mean(ret - rf, 4)",
    "winsorize(ret, 0.05) / sqrt(abs(lag(smb)))",
    "lag(mktrf) + 1",
    "winsorize(mktrf, 0.1) * exp(-flow ** 2)",
)
WINDOWS = {"window": 24, "step": 5, "min_periods": 10}
BOTH = ["unit", "time"]
OLS = {
    "pooled": {},
    **{f"unit effects, {vcov}": {"absorb": "unit", "vcov": vcov} for vcov in ("HC0", "HC1", "HC2", "HC3")},
    "time effects": {"absorb": "time", "cluster": "time"},
    "both effects": {"absorb": BOTH, "cluster": BOTH},
    "both effects, HC3": {"absorb": BOTH, "vcov": "HC3"},
    "both effects, weighted": {"absorb": BOTH, "weights": "tna", "cluster": ["family", "time"]},
    "loadings": {"absorb": "unit", "factors": FACTORS, "cluster": "unit"},
    "loadings and time": {"absorb": BOTH, "factors": FACTORS, "cluster": "style"},
    "jackknife": {"absorb": BOTH, "cluster": "family", "vcov": "CRV3"},
    "jackknife by time": {"absorb": "unit", "cluster": "time", "vcov": "CRV3"},
    "driscoll-kraay": {"absorb": "unit", "vcov": "driscoll-kraay", "lags": 3},
    "per-term": {"absorb": "unit", "cluster": ["style", "family"], "correction": "per-term"},
}
BOOTSTRAPS = {
    "wild": ({"absorb": BOTH, "cluster": "unit"}, {}),
    "wild, two-way": ({"absorb": "unit", "cluster": BOTH}, {"weights": "webb", "by": "time"}),
    "wild, loadings": ({"absorb": "unit", "factors": FACTORS, "cluster": "style"}, {"weights": "mammen"}),
    "wild, White": (
        {"absorb": BOTH, "vcov": "HC1"},
        {"impose_null": False, "weights": "normal", "by": "unit"},
    ),
    "pairs": ({"absorb": BOTH, "cluster": "family"}, {"kind": "pairs"}),
    "pairs by time": ({"absorb": "unit", "cluster": "time"}, {"kind": "pairs"}),
}
QUANTILES = {
    "both designs": {"design": "both", "tau": [0.1, 0.5, 0.9]},
    "blocks": {"block": 4, "tau": [0.25, 0.75], "interval": "basic", "centered": True},
    "median first step": {"first_step": "quantile", "quantile": 0.5, "tau": 0.5},
    "characteristics": {"characteristics": "log(tna)", "tau": 0.5},
}

PROGRAMS = {
    "from_frame": funds,
    "read": _read,
    "info": lambda: dp.info(funds()),
    "evaluate": lambda: {term: dp.evaluate(funds(), term) for term in TERMS},
    "evaluate, daily": lambda: {term: dp.evaluate(_funds(days=True), term) for term in TERMS[:3]},
    "moments": lambda: dp.moments(funds(), ["ret", "lag(flow)", "mktrf"]),
    **{
        f"{estimator}{label}": lambda estimator=estimator, options=options: _slopes(
            getattr(dp, estimator), **options
        )
        for estimator in ("one_step", "two_step", "recursive_iv")
        for label, options in (("", {}), (", windows", WINDOWS))
    },
    "one_step, unit coefficients": lambda: _with(
        dp.one_step(funds(), "ret", SIZE, factors=FACTORS, unit_coefficients=True, reps=None, **WINDOWS),
        "unit_coefficients",
    ),
    **{f"ols, {label}": partial(_ols, **options) for label, options in OLS.items()},
    "ols, methods": partial(_ols_methods, absorb=BOTH, cluster="unit"),
    **{f"bootstrap, {label}": partial(_bootstrap, fit, **more) for label, (fit, more) in BOOTSTRAPS.items()},
    "table": lambda: [
        dp.table([_ols(), _ols(absorb=BOTH, cluster="unit")], format=kind)
        for kind in ("text", "markdown", "latex", "html")
    ],
    "fama_macbeth": lambda: _with(dp.fama_macbeth(funds(), "ret", SIZE), "by_period"),
    "fama_macbeth, loadings": lambda: dp.fama_macbeth(funds(), "ret", SIZE, factors=FACTORS, min_periods=12),
    "unit_ols": lambda: _with(dp.unit_ols(funds(), "ret", [*FACTORS, "lag(flow)"]), "ks_test"),
    **{
        f"unit_ols, windows, {vcov}": lambda vcov=vcov: dp.unit_ols(
            funds(), "ret", "mktrf", vcov=vcov, **WINDOWS
        )
        for vcov in ("iid", "HC1", "newey-west")
    },
    "ivx": lambda: _with(dp.ivx(funds(), "ret", ["dividend_yield", "log(tna)"], factors="mktrf"), "wald"),
    **{f"coef_quantiles, {label}": partial(_quantiles, **options) for label, options in QUANTILES.items()},
    "overlap_ols": lambda: _with(_overlap(reps=99, transform="intercept / mktrf"), "conclusions"),
    "overlap_ols, closed form": partial(_overlap, reps=None),
    "overlap_ols, autoregressive": lambda: dp.overlap_ols(
        unbroken(), "ret", "market", auxiliary="long_lived", ar=1, reps=49, seed=1
    ),
    "overlap_ols nonlinear": _nonlinear,
    "garch_screen": lambda: dp.funds.garch_screen(unbroken(), "ret", "market", auxiliary="long_lived"),
    "local_poly": _local,
    "local_poly, quadratic": partial(_local, degree=2, neighbors=150, smoothing=0.7),
    "cost_function": _cost_function,
    "size_cap": lambda: dp.banks.size_cap(measure=0.95, cost=4.0, assets=100.0, total_assets=900.0, cap=20.0),
    "fund sample": _crsp,
    "size_quintiles": lambda: dp.funds.size_quintiles(funds(), ["ret", "flow"], groups=3, lags=2),
    "longest_lived_mean": lambda: dp.funds.longest_lived_mean(funds(), "ret", count=4),
    "compound": lambda: dp.funds.compound(funds(), freq="quarterly", last="tna", percent=True),
    "returns_from_navs": lambda: dp.funds.returns_from_navs(
        _funds(days=True)[["tna"]].rename(tna="nav"), limit=80.0
    ),
    "timing_model": _timing,
    "simulate": _simulated,
}

# What a release saves, for every later one to open.
SAVED = {
    "panel.zarr": lambda path: dp.save(funds(), path),
    "ols.zarr": lambda path: _ols(absorb=BOTH, cluster=BOTH).save(path),
    "one_step.zarr": lambda path: _slopes(dp.one_step, **WINDOWS)["result"].save(path),
    "unit_ols.zarr": lambda path: dp.unit_ols(funds(), "ret", "mktrf", store=path, **WINDOWS),
    "coef_quantiles.zarr": lambda path: _quantiles(tau=[0.2, 0.8])["result"].save(path),
}
