"""The demo: each method on simulated data with a known truth, from a store, into one report."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.banks._call_reports import CALL_REPORT_MODEL
from daskpanel.banks._cost import cost_function
from daskpanel.estimators.ols._ols import ols
from daskpanel.estimators.slopes._one_step import one_step
from daskpanel.estimators.slopes._recursive_iv import recursive_iv
from daskpanel.estimators.slopes._report import add_slopes
from daskpanel.estimators.slopes._two_step import two_step
from daskpanel.results._export import check_output, write_text
from daskpanel.results._report import Section, report_html
from daskpanel.results._summary import Summary, Table
from daskpanel.simulate._banks import BINARY_COVARIATES, bank_panel
from daskpanel.simulate._clustered import clustered_panel
from daskpanel.simulate._funds import FACTORS, fund_panel
from daskpanel.store._load import load
from daskpanel.store._save import save
from daskpanel.studies._demo_units import skill, young_funds

_TITLE = "daskpanel demo on simulated data"
_SLOPE = -0.5
_SIZE = "lag(log(tna))"


def check_folder(folder: Path) -> None:
    """Only an earlier demo's files are replaced. Its report vouches for the stores beside it."""
    report = folder / "report.html"
    check_output(report, [".html"], overwrite=True)
    if report.exists() and f"<title>{_TITLE}".encode() not in report.read_bytes():
        raise PanelError(f"{report} is not a demo's report, so it is never replaced; choose another folder")


def run_demo(folder: Path, seed: int, show: Callable[[Summary], None]) -> Path:
    """Run each part, showing its headline as it ends. Returns the report's path."""
    sections = []
    for part in _PARTS:
        headline, section = part(folder, seed)
        show(headline)
        sections.append(section)
    report = folder / "report.html"
    write_text(report_html(_TITLE, sections), report)
    return report


def _stored(panel: xr.Dataset, path: Path) -> xr.Dataset:
    if path.exists():
        attributes = load(path).attrs
        vouched = attributes.get("source") == "simulated" and (path.parent / "report.html").exists()
        if not (vouched or attributes.get("title") == _TITLE):
            raise PanelError(f"{path} is not a demo's store, so it is never replaced; choose another folder")
    save(panel.assign_attrs(title=_TITLE), path, overwrite=True)
    return load(path)


def _fund_size(folder: Path, seed: int) -> tuple[Summary, Section]:
    panels = {
        label: _stored(
            fund_panel(funds=10_000, months=60, slope=_SLOPE, feedback=feedback, unbalanced=True, seed=seed),
            folder / name,
        )
        for label, feedback, name in (("no", 0.0, "funds.zarr"), ("yes", 1.3, "funds-feedback.zarr"))
    }
    rows = []
    for label, panel in panels.items():
        for estimator in (one_step, two_step, recursive_iv):
            row = estimator(panel, "ret", _SIZE, factors=FACTORS, min_periods=12, seed=seed).tidy().iloc[0]
            figures = {
                name: round(row[name], 4) for name in ("estimate", "std_error", "conf_low", "conf_high")
            }
            rows.append({"feedback": label, "estimator": estimator.__name__, "truth": _SLOPE} | figures)
    sizes = panels["no"].sizes
    headline = Summary(
        "Fund size and performance, on simulated funds",
        {
            "Panel": f"{sizes['unit']:,} funds, {sizes['time']} months, unbalanced",
            "Model": f"ret on {_SIZE}, four factors",
        },
        [Table(pd.DataFrame(rows))],
        [
            "Without feedback one_step is unbiased and the most precise, "
            "while two_step shrinks towards zero. When "
            "returns feed back into size, as in real funds, only recursive_iv stays centred on the truth."
        ],
    )
    section = Section("Fund size and performance")
    section.summary(headline)
    section.text(
        f"Below are 36-month windows of the panel with feedback. The true slope is {_SLOPE} in each."
    )
    rolling = [
        estimator(panels["yes"], "ret", _SIZE, factors=FACTORS, window=36, min_periods=12, seed=seed)
        for estimator in (one_step, two_step, recursive_iv)
    ]
    add_slopes(section, *rolling)
    return headline, section


def _bank_scale(folder: Path, seed: int) -> tuple[Summary, Section]:
    panel = _stored(bank_panel(banks=1200, quarters=8, elasticity=0.85, seed=seed), folder / "banks.zarr")
    model = cost_function(panel, **CALL_REPORT_MODEL, discrete=BINARY_COVARIATES, seed=seed)
    paths = model.expansion_path()
    figures = {
        "truth": float(panel["true_expansion_path"].mean()),
        "median estimate": paths.tidy()["estimate"].median(),
    }
    headline = Summary(
        "Bank returns to scale, on simulated banks",
        {
            "Panel": f"{int(panel['cost'].count()):,} bank-quarters",
            "Bandwidth": f"{model.neighbors:,} neighbours, cross-validated",
        },
        [
            Table(
                paths.counts().drop(columns="time").assign(**figures).round(4),
                "Banks by returns to scale; the expansion-path measure",
            )
        ],
    )
    section = Section("Bank returns to scale")
    for summary in (headline, model.summary()):
        section.summary(summary)
    section.figure(
        model.plot(), "The cross-validation criterion, with each bank held out of its own predictions."
    )
    section.summary(paths.summary())
    section.figure(paths.plot(), "Each bank's measure. An interval below 1 means increasing returns.")
    section.figure(model.ray_scale().plot(), "Average cost along the median bank's ray.")
    return headline, section


def _clustering(folder: Path, seed: int) -> tuple[Summary, Section]:
    panel = _stored(clustered_panel(seed=seed), folder / "clustered.zarr")
    white, both = (
        ols(panel, "ret", "market", vcov="HC1"),
        ols(panel, "ret", "market", cluster=["unit", "time"]),
    )
    wild = both.bootstrap(null={"market": 1.0}, seed=seed)
    results = {"White's errors": white, "two-way errors": both, "wild bootstrap": wild}
    slopes = pd.DataFrame(
        [result.tidy().iloc[1][["estimate", "conf_low", "conf_high"]] for result in results.values()]
    ).astype(float)
    shown = pd.DataFrame({"inference": list(results), "truth": 1.0}).join(
        slopes.round(4).reset_index(drop=True)
    )
    note = "All funds share each month's shock, so White's interval is far too short."
    headline = Summary("A market beta with clustered errors, on simulated funds", {}, [Table(shown)], [note])
    section = Section("Clustered inference")
    for summary in (headline, both.summary(), wild.summary()):
        section.summary(summary)
    section.figure(
        both.plot_correlations(), "Residuals are correlated within a month, and so is the regressor."
    )
    section.figure(wild.plot_draws(), "The bootstrap's t ratios under the null.")
    return headline, section


_PARTS = (_fund_size, _bank_scale, _clustering, skill, young_funds)
