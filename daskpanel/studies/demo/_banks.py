"""The demo's chapter on banks."""

from pathlib import Path

from daskpanel.banks._call_reports import CALL_REPORT_MODEL
from daskpanel.banks._cost import cost_function
from daskpanel.simulate._banks import BINARY_COVARIATES, bank_panel
from daskpanel.studies.demo._chapter import Chapter, stored

_ELASTICITY = 0.85


def bank_scale(folder: Path, seed: int) -> Chapter:
    panel = stored(
        bank_panel(banks=1200, quarters=8, elasticity=_ELASTICITY, seed=seed), folder / "banks.zarr"
    )
    model = cost_function(panel, **CALL_REPORT_MODEL, discrete=BINARY_COVARIATES, seed=seed)
    paths = model.expansion_path()
    banks = paths.tidy()
    median, increasing = banks["elasticity"].median(), (banks["returns"] == "increasing").mean()
    shown = ["size_quartile", "truth", "elasticity", "increasing", "constant", "decreasing"]
    return Chapter(
        "Do larger banks have lower costs?",
        f"{'Yes' if increasing > 0.5 else 'These data cannot tell'}. When all of the median bank's outputs grow by "
        f"1%, its cost grows by {median:.2f}%. That number is the elasticity, and the truth is {_ELASTICITY}. For "
        f"{increasing:.0%} of the banks its whole interval lies below 1, which is called increasing returns.",
        (
            paths.plot(),
            "Each bank's average cost at 105% of its outputs, over that at 95%, with a 95% interval.",
        ),
        paths.quartiles().assign(truth=_ELASTICITY)[shown],
        f"{int(panel['cost'].count()):,} simulated bank-quarters",
        "banks.cost_function, and its expansion_path",
        [model.summary(), paths.summary()],
    )
