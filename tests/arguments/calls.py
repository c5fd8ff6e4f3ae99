"""Every public call that takes arguments, with a small valid use of it.

An argument's value follows from its name, so a new function that uses the usual words needs nothing here.
"""

import inspect
import shutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pandas as pd

import daskpanel as dp
from tests.banks import test_call_reports as reports
from tests.banks import test_filings as filings
from tests.readers.test_factors import FRENCH, LIQUIDITY


@cache
def funds():
    panel = dp.simulate.fund_panel(funds=8, months=30)
    return panel.assign(old=panel["ret"].mean("unit"), nav=panel["tna"], family=panel["unit"] % 2)


@cache
def banks():
    return dp.simulate.bank_panel(banks=80, quarters=2)


@cache
def timing():
    panel, daily, liquidity = dp.simulate.timing_panel(funds=6, months=30)
    return {"panel": panel, "daily": daily, "liquidity": liquidity}


def written(name, text):
    Path(name).write_text(text)
    return name


def stored():
    dp.save(funds().isel(time=slice(20)), "old.zarr")
    return "old.zarr"


def crsp():
    return dp.simulate.crsp_exports(".", funds=4, months=30)


@cache
def classes():
    return dp.funds.read_crsp(**crsp())


# Given wherever the name occurs: these keep the calls small.
SMALL = {"reps": 40, "funds": 4, "banks": 10, "auxiliary_days": 300}
# Given where the name has no default.
NEEDED = {
    "panel": funds,
    "y": lambda: "ret",
    "x": lambda: ["mktrf"],
    "term": lambda: "ret",
    "terms": lambda: ["ret"],
    "variables": lambda: ["ret"],
    "auxiliary": lambda: "old",
    "path": lambda: "new.zarr",
    "folder": lambda: ".",
    "unit": lambda: "fund",
    "time": lambda: "month",
    "frame": lambda: banks().to_dataframe().dropna()[:3],
    "other": lambda: funds()["ret"].rename("copy").to_dataset(),
    "results": lambda: [result("OlsResult")],
    "restrictions": lambda: ["mktrf"],
    "formula": lambda: "ret ~ mktrf | unit",
    "data": funds,
    "weights": lambda: {"mktrf": 1},
    "interval": lambda: "normal",
    "calendar": lambda: "weekdays",
    "cap": lambda: 1e5,
    "experiment": lambda: lambda random: {"draw": random.random()},
}
SLOPES = {"x": ["lag(log(tna))"], "window": 20, "step": 5}
# Calls that need more than that. Files are made in the current folder.
SPECIAL = {
    "annualize": lambda: {"panel": reports.as_panel(reports.filings()), "variables": ["RIAD4073"]},
    "append": lambda: {"panel": funds().isel(time=slice(20, None)), "path": stored()},
    "bank": lambda: {"bank": 2},
    "coef_quantiles": lambda: {"x": ["mktrf"], "tau": [0.3, 0.5]},
    "combine_classes": lambda: {"panel": classes()},
    "compound": lambda: {"freq": "quarterly", "percent": True},
    "correlate": lambda: {"terms": ["ret", "tna"]},
    "cost_function": lambda: {
        "panel": banks(),
        "cost": "cost",
        "outputs": ["business_loans"],
        "prices": ["price_funds", "price_labor"],
        "fixed": ["equity"],
        "neighbors": 60,
    },
    "equity_test": lambda: {"neighbors": 60},
    "fama_macbeth": lambda: {"x": ["log(tna)"]},
    "feols": lambda: {"cluster": "unit"},
    "filter_sample": lambda: {"panel": classes()},
    "flows": lambda: {"percent": True},
    "from_call_reports": lambda: {"panel": reports.as_panel(reports.filings())},
    "from_fdic": lambda: {"panel": filings.fdic_panel(filings.fdic_rows())},
    "from_y9c": lambda: {"panel": filings.y9c_panel(10)},
    "from_frame": lambda: {"frame": pd.DataFrame({"fund": [1, 1], "month": [1, 2], "ret": 0.5})},
    "garch_screen": lambda: {
        "panel": dp.simulate.garch_panel(funds=1, days=120, auxiliary_days=150),
        "auxiliary": "long_lived",
    },
    "load": lambda: {"path": stored()},
    "load_result": lambda: result("OlsResult").save("fit.zarr", overwrite=True) or {"path": "fit.zarr"},
    "local_poly": lambda: {"panel": banks(), "y": "log(cost)", "x": ["log(assets)"], "neighbors": 30},
    "luck_test": lambda: {"factors": ["mktrf"]},
    "one_step": lambda: SLOPES,
    "ols": lambda: {"cluster": "unit"},
    "overlap_ols": lambda: {"x": ["mktrf"]},
    "plot_event_study": lambda: {"results": [dp.feols("ret ~ i(family, ref=0)", funds())]},
    "portfolios": lambda: {"returns": "ret", "by": "lag(ret)", "groups": 2},
    "preview": lambda: {"path": written("funds.csv", "fund,month,ret\n1,2001-01,0.5\n")},
    "read": lambda: {"path": written("funds.csv", "fund,month,ret\n1,2001-01,0.5\n1,2001-02,0.2\n")},
    "read_crsp": lambda: {"monthly": crsp()["monthly"]},
    "read_ffiec": lambda: {"paths": reports.archive(Path(), reports.FILES)},
    "read_french": lambda: {"path": written("french.csv", FRENCH)},
    "read_liquidity": lambda: {"path": written("liquidity.txt", LIQUIDITY)},
    "recursive_iv": lambda: SLOPES,
    "replicate": lambda: {"name": "scale-table4", "reps": 2},
    "returns_from_navs": lambda: {"name": "growth"},
    "FamaMacBethResult.lincom": lambda: {"weights": {"log(tna)": 1}},
    "FamaMacBethResult.wald": lambda: {"restrictions": ["log(tna)"]},
    "PortfolioAlphas.lincom": lambda: {"weights": {"1": 1}},
    "PortfolioAlphas.wald": lambda: {"restrictions": ["1"]},
    "banks.size_cap": lambda: {"measure": 0.95, "cost": 1, "assets": 10, "total_assets": 30, "cap": 5},
    "set_calendar": lambda: {"panel": timing()["daily"]},
    "size_study": lambda: {"x": ["lag(log(tna))"]},
    "timing_model": lambda: timing() | {"tau": 0.5, "reps": 40},
    "timing_terms": timing,
    "top_tier": filings.family,
    "two_step": lambda: SLOPES,
}
# The call that makes each kind of result.
MAKERS = {
    "BankProfile": "CostFunction.bank",
    "BinscatterResult": "binscatter",
    "BootstrapResult": "OlsResult.bootstrap",
    "Correlations": "correlate",
    "Description": "describe",
    "CostFunction": "banks.cost_function",
    "EquityTest": "CostFunction.equity_test",
    "ExpansionPath": "CostFunction.expansion_path",
    "FamaMacBethResult": "fama_macbeth",
    "FeolsResult": "feols",
    "IvxResult": "ivx",
    "LocalPolyResult": "local_poly",
    "LuckResult": "funds.luck_test",
    "OlsResult": "ols",
    "OverlapResult": "overlap_ols",
    "PanelInfo": "info",
    "PortfolioAlphas": "Portfolios.alphas",
    "Portfolios": "funds.portfolios",
    "QuantileResult": "coef_quantiles",
    "RayScale": "CostFunction.ray_scale",
    "Robustness": "CostFunction.robustness",
    "SizeStudy": "funds.size_study",
    "SlopeResult": "one_step",
    "TranslogTest": "CostFunction.translog_test",
    "UnitOlsResult": "unit_ols",
}


@dataclass(frozen=True)
class Call:
    name: str
    function: object
    owner: str | None = None

    @property
    def parameters(self):
        listed = list(inspect.signature(self.function).parameters.values())[bool(self.owner) :]
        return {each.name: each for each in listed if each.kind != each.VAR_KEYWORD}

    def valid(self):
        """Arguments with which the call succeeds."""
        special = SPECIAL.get(self.name) or SPECIAL.get(self.function.__name__, dict)
        given = {name: value for name, value in SMALL.items() if name in self.parameters} | special()
        for name, each in self.parameters.items():
            if name not in given and each.default is each.empty and each.kind != each.VAR_POSITIONAL:
                given[name] = NEEDED[name]()
        return given

    def __call__(self, arguments):
        starred = [name for name, each in self.parameters.items() if each.kind == each.VAR_POSITIONAL]
        first = [result(self.owner)] if self.owner else []
        first += [arguments[name] for name in starred if name in arguments]
        return self.function(
            *first, **{name: each for name, each in arguments.items() if name not in starred}
        )


def _calls():
    packages = {"": dp} | {f"{name}.": getattr(dp, name) for name in dp._SUBPACKAGES}
    for prefix, package in packages.items():
        for name in package.__all__:
            member = getattr(package, name)
            if inspect.isfunction(member):
                yield Call(prefix + name, member)
            elif inspect.isclass(member) and not issubclass(member, Exception):
                for key, method in inspect.getmembers(member, inspect.isfunction):
                    if not key.startswith("_"):
                        yield Call(f"{name}.{key}", method, name)


CALLS = {call.name: call for call in _calls() if call.parameters}


@cache
def result(kind):
    maker = CALLS[MAKERS[kind]]
    return maker(maker.valid())


def empty_folder():
    """Remove what an earlier call wrote in the current folder."""
    for path in Path().iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
