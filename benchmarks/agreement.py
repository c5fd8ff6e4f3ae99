"""`feols` against pyfixest and fereg, over a grid of models on simulated ragged rows: python benchmarks/agreement.py

All three should give the same rows and estimates, and the same errors before the correction for small samples.
After it the errors differ only where the packages count the effects' parameters differently.
fereg is not among the test packages; without it, only pyfixest is compared. pyfixest takes neither slopes among
the effects nor several instrumented regressors.
"""

import argparse
import importlib
import importlib.util
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import daskpanel as dp

EFFECTS = (
    "",
    "fund",
    "fund + month",
    "desk + family + month",
    "fund + style^month",
    "fund + style^month + family^month",
    "fund[market]",
    "fund[market] + month",
)
MODELS = (("x * v", ""), ("x", "d ~ z1 + z2"), ("x", "d + d2 ~ z1 + z2 + z3"))
ERRORS = ("iid", "hetero", {"CRV1": "fund"}, {"CRV1": "month"}, {"CRV1": "fund + month"})


def ragged(funds: int = 300, months: int = 40) -> pd.DataFrame:
    """With singletons, missing values, and shocks by fund and by month."""
    random = np.random.default_rng(0)
    lives = random.integers(1, months + 1, funds)
    fund = np.arange(funds).repeat(lives)
    month = np.concatenate([np.arange(n) + random.integers(0, months - n + 1) for n in lives])

    def shock() -> Any:
        return (
            random.normal(size=len(fund))
            + random.normal(size=funds)[fund]
            + random.normal(size=months)[month]
        )

    frame = pd.DataFrame({name: shock() for name in ("x", "v", "z1", "z2", "z3")}).assign(
        fund=fund,
        month=month,
        style=random.integers(0, 4, funds)[fund],
        family=random.integers(0, 12, funds)[fund],
        desk=random.integers(0, 15, len(fund)),
        w=random.uniform(0.5, 3, len(fund)),
        market=random.normal(size=months)[month],
    )
    frame["d"], frame["d2"] = frame.z1 + frame.z2 + shock(), frame.z3 - frame.z2 + shock()
    frame["y"] = frame.x - frame.v + frame.d + shock() * (1 + frame.x.abs())
    return frame.assign(x=frame.x.mask(random.random(len(fund)) < 0.03))


def gap(ours: pd.Series, theirs: pd.Series) -> float:
    theirs = theirs.rename({"Intercept": "intercept"})
    return float((ours[theirs.index] / theirs - 1).abs().max())


def fitted_by(name: str, formula: str, frame: pd.DataFrame, krylov: bool = False, **options: Any) -> Any:
    """pyfixest's default method does not converge on the banks, and its Krylov method fails on the grid."""
    peer = importlib.import_module(name)
    tight: dict[str, Any] = {"fixef_tol": 1e-12}
    if name == "pyfixest":
        lsmr = peer.LsmrDemeaner(fixef_atol=1e-13, fixef_btol=1e-13)
        tight = {"demeaner": lsmr if krylov else peer.MapDemeaner(**tight)}
    return peer.feols(formula, frame, **options, **tight)


def comparisons(name: str, frame: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for effects, (x, instrumented), weights, vcov in product(EFFECTS, MODELS, (None, "w"), ERRORS):
        if name == "pyfixest" and ("[" in effects or "d2" in instrumented):
            continue
        formula = " | ".join(filter(None, [f"y ~ {x}", effects, instrumented]))
        ours = dp.feols(formula, frame, vcov=vcov, weights=weights)
        theirs = fitted_by(name, formula, frame, vcov=vcov, weights=weights)
        rows, freedom = ours.nobs, ours.to_xarray().attrs["freedom"]
        if isinstance(vcov, dict):  # the K in (N - 1)/(N - K) G/(G - 1)
            bare = dp.feols(formula, frame, vcov=vcov, weights=weights, correction="none")
            factor = (ours.se()["x"] / bare.se()["x"]) ** 2 * freedom / (freedom + 1)
            count, same_freedom = round(rows - (rows - 1) / factor), freedom == theirs._df_t
        else:
            count, same_freedom = rows - freedom, rows - theirs._df_k == theirs._df_t
        yield {
            "peer": name,
            "effects": effects or "none",
            "fits": 1,
            "other rows or G": rows != theirs._N or not same_freedom,
            "other K": count != theirs._df_k,
            "estimates": gap(ours.coef(), theirs.coef()),
            "errors at their K": gap(
                ours.se() * np.sqrt((rows - count) / (rows - theirs._df_k)), theirs.se()
            ),
            "errors": gap(ours.se(), theirs.se()),
        }


def loadings(samples: int = 1000, funds: int = 200, months: int = 12) -> None:
    """Whether loadings that are nested in the clusters should count in K."""
    random, found = np.random.default_rng(0), []
    fund, month = np.divmod(np.arange(funds * months), months)
    for _ in range(samples):
        frame = pd.DataFrame(random.normal(size=(months, 4))[month], columns=["f1", "f2", "f3", "f4"])
        frame = frame.assign(fund=fund, x=random.normal(size=len(fund)), y=random.normal(size=len(fund)))
        fit = dp.feols("y ~ x | fund[f1, f2, f3, f4]", frame, cluster="fund")
        found.append((fit.coef()["x"], fit.se()["x"]))
    estimates, errors = np.transpose(found)
    counted = np.sqrt((len(fund) - 2) / (len(fund) - 2 - 4 * funds))
    print(f"\n{samples} samples of {funds} funds, {months} months and four loadings, clustered by fund:")
    for label, own in (("not counted", errors), ("counted", errors * counted)):
        covered = np.mean(np.abs(estimates) < 1.972 * own)
        print(
            f"  loadings {label}: error / deviation {own.mean() / estimates.std():.2f}, coverage {covered:.3f}"
        )


def banks(path: Path, peers: list[str]) -> None:
    formula, vcov = "equity ~ size + loans | CERT + STALP^REPDTE", {"CRV1": "CERT + REPDTE"}
    written = "I(100 * EQ / ASSET) ~ log(ASSET) + I(LNLSGR / ASSET) | CERT + STALP^REPDTE"
    ours = dp.feols(written, path, vcov=vcov)
    print(f"\n{ours.summary()}")
    frame = pd.read_parquet(path, columns=["CERT", "STALP", "REPDTE", "EQ", "ASSET", "LNLSGR"])
    frame = frame[frame.ASSET > 0].dropna().astype(dict.fromkeys(["EQ", "ASSET", "LNLSGR"], float))
    frame = frame.assign(
        equity=100 * frame.EQ / frame.ASSET,
        size=np.log(frame.ASSET),
        loans=frame.LNLSGR / frame.ASSET,
        REPDTE=frame.REPDTE.factorize()[0],
    )
    for name in peers:
        theirs = fitted_by(name, formula, frame, krylov=True, vcov=vcov)
        gaps = [
            gap(own.set_axis(other.index), other)
            for own, other in ((ours.coef(), theirs.coef()), (ours.se(), theirs.se()))
        ]
        print(
            f"{name}: {theirs._N:,} rows; relative gaps {gaps[0]:.1e} in estimates, {gaps[1]:.1e} in errors"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--fdic", type=Path, help="a Parquet file of the FDIC's filings, to compare on instead"
    )
    fdic = parser.parse_args().fdic
    warnings.simplefilter("ignore")
    frame, peers = ragged(), [name for name in ("pyfixest", "fereg") if importlib.util.find_spec(name)]
    if fdic:
        banks(fdic, peers)
        return
    found = pd.DataFrame(row for name in peers for row in comparisons(name, frame))
    groups = found.groupby(["peer", "effects"], sort=False)
    table = groups.sum().iloc[:, :3].join(groups.max().iloc[:, 3:])
    print(f"{len(frame):,} rows. Counts of fits, and the largest relative gaps.")
    print(table.to_string(float_format="{:.1e}".format))
    loadings()


if __name__ == "__main__":
    main()
