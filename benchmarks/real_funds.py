"""The runs on real fund data that the docs report. `DASKPANEL_DATA` names the folder."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from timing import peak_memory_mb

import daskpanel as dp

DATA = Path(os.environ["DASKPANEL_DATA"])
TAU = [0.1, 0.5, 0.9]
SHOWN = ["tau", "design", "term", "estimate", "conf_low", "conf_high"]


def clocked(label: str, work: Callable[[], Any]) -> Any:
    started = time.process_time()
    result = work()
    print(f"\n{label}: {time.process_time() - started:.1f} CPU s, peak so far {peak_memory_mb():,.0f} MB")
    return result


def industries() -> None:
    panel = dp.read(DATA / "funds/us_industries.csv.gz", unit="industry", time="month")
    series = {
        "daily": dp.read_french(DATA / "factors/F-F_Research_Data_Factors_daily_CSV.zip"),
        "liquidity": dp.read_liquidity(DATA / "factors/liq_data_1962_2018.txt"),
    }
    table = clocked("Timing model", lambda: dp.funds.timing_model(panel, tau=TAU, block=1, **series)).tidy()
    print(table.loc[table["term"].str.contains("intercept|timing"), SHOWN].round(4).to_string())
    terms = ["mktrf", "smb", "hml", "umd", *dp.funds.TIMING_TERMS]
    print(dp.unit_ols(dp.funds.timing_terms(panel, **series), "ret - rf", terms).ks_test())
    print(dp.ivx(panel, "ret - rf", "log(cap)", factors="mktrf"))


def indian_panel() -> Any:
    nifty = dp.read(DATA / "funds/india_NIFTY50.csv.gz", unit=None, time="Date", columns="Close")
    navs = dp.read(DATA / "funds/india_nav_daily.parquet", unit="id", time="date", duplicates="drop")
    panel = dp.funds.returns_from_navs(navs, dates=nifty, limit=25)
    return dp.join(panel, dp.funds.returns_from_navs(nifty, "Close", name="market")).compute()


def indian_luck(daily: Any) -> None:
    panel = dp.funds.compound(daily, ["ret", "market"], min_periods=15)
    fits = dp.unit_ols(panel, "ret", "market", min_periods=24).to_xarray()
    equity = panel.isel(unit=(fits["estimate"].sel(term="market") > 0.5).to_numpy())
    for method, block in (("wild", None), ("wild", 6), ("fama-french", None), ("kosowski", None)):
        print(dp.funds.luck_test(equity, "ret", "market", min_periods=24, method=method, block=block))
    for debias in (False, True):
        print(dp.coef_quantiles(equity, "ret", "market", tau=TAU, min_periods=24, debias=debias))


def india() -> None:
    panel = clocked("Indian NAVs to returns", indian_panel)
    print(panel["ret"].attrs)
    for block in (None, 5):
        fit = clocked(
            f"Quantiles, block={block}",
            lambda b=block: dp.coef_quantiles(
                panel, "ret", "market", tau=TAU, design="both", min_periods=250, block=b
            ),
        )
        print(fit)
    indian_luck(panel)
    betas = (
        dp.unit_ols(panel, "ret", "market", min_periods=250)
        .to_xarray()["estimate"]
        .sel(term="market", drop=True)
    )
    equity = panel.isel(unit=(betas > 0.5).to_numpy())
    equity = equity.assign(long_lived=dp.funds.longest_lived_mean(equity, "ret", count=30))
    for reps in (10_000, None):
        fit = clocked(
            f"Overlap, reps={reps}",
            lambda r=reps: dp.overlap_ols(equity, "ret", "market", auxiliary="long_lived", reps=r),
        )
        print(fit)
    screen = clocked("Screen", lambda: dp.funds.garch_screen(equity, "ret", "market", auxiliary="long_lived"))
    print(screen["status"].value_counts(), screen["passes"].sum(), screen["correlation"].median())


def spain() -> None:
    raw = DATA / "funds/spain_cnmv_quarterly.csv.gz"
    columns = ["rentab_IIC_trim", "patrimonio"]
    panel = dp.read(raw, unit="fondo", time="end_date", columns=columns, invalid="missing", duplicates="drop")
    panel["ret"] = panel["rentab_IIC_trim"].where(abs(panel["rentab_IIC_trim"]) <= 60)
    panel["market"] = panel["ret"].mean("unit")
    print(dp.one_step(panel, "ret", "lag(log(patrimonio))", factors="market", min_periods=8))


def spanish_size() -> None:
    panel = dp.read(DATA / "funds/spain_funds.csv.gz", unit="fund", time="quarter").compute()
    volatility = panel["ret"].std("time", ddof=1).where(panel["ret"].count("time") >= 8)
    panel["calm"] = panel["ret"].where(volatility <= volatility.quantile(0.25)).mean("unit")
    for factors in (["market"], ["market", "calm"]):
        study = dp.funds.size_study(panel, "ret", "lag(log(tna))", factors=factors, min_periods=8)
        print(study.summary(), study.tidy()[["step", "unit_error"]], sep="\n")


if __name__ == "__main__":
    industries()
    india()
    spain()
    spanish_size()
