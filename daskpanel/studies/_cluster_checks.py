"""How often each test rejects a true null when returns share fund and month shocks."""

from functools import partial
from typing import Any

import numpy as np

from daskpanel.estimators.ols._ols import ols
from daskpanel.simulate._clustered import clustered_panel
from daskpanel.studies._comparison import Study, averages

_REPS = 399
_BOTH = ("unit", "time")


def _experiment(funds: int, months: int, random: np.random.Generator) -> list[dict[str, Any]]:
    panel = clustered_panel(funds=funds, months=months, slope=0, seed=random)
    fit = ols(panel, "ret", "market", cluster=_BOTH)
    rejects = {"two-way errors": fit.tidy()["p_value"][1] <= 0.05}
    for name, options in (
        ("White's errors", {"vcov": "HC1"}),
        ("errors clustered by fund", {"cluster": "unit"}),
    ):
        rejects[name] = ols(panel, "ret", "market", **options).tidy()["p_value"][1] <= 0.05  # type: ignore[arg-type]
    boot = partial(fit.bootstrap, terms="market", reps=_REPS, seed=int(random.integers(2**63)))
    default, other = boot(), "unit" if months < funds else "time"
    runs = {
        "wild, default": default,
        f"wild, by {other}": boot(by=other),
        "pairs, default": boot(kind="pairs"),
    }
    rejects |= {name: run.tidy()["p_value"][0] <= 0.05 for name, run in runs.items()}
    published = boot(by="unit", weights="mammen", impose_null=False)
    statistic, replicates = published.tidy()["statistic"][0], published._replicates["market"]
    low, high = published.critical_values().loc["market", [0.025, 0.975]]
    variances = replicates.numbers[2]
    rejects["published: bootstrap critical values"] = not low <= statistic <= high
    rejects["published: over the mean bootstrap error"] = (
        abs(replicates.estimate) > 1.96 * np.sqrt(variances[variances > 0]).mean()
    )
    rejects["(the default warns of its dimension)"] = any(
        "better choice" in note for note in default.to_xarray().attrs["notes"]
    )
    return [{"test": name, "rejects at 5%": float(value)} for name, value in rejects.items()]


_NOTE = "The paper's own rates compare replicates with each other, not with a known truth."
STUDIES = {
    name: Study(
        f"A true null on a market regressor: {funds} funds, {months} months",
        partial(averages, partial(_experiment, funds, months), ("test",)),
        1500,
        (_NOTE,),
    )
    for name, funds, months in (("cluster-size", 54, 48), ("cluster-few-funds", 12, 120))
}
