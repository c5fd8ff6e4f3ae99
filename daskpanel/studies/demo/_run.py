"""Runs the demo's chapters, and writes them as one report."""

from collections.abc import Callable
from pathlib import Path

from daskpanel._errors import PanelError, silenced
from daskpanel.engine._shared import map_tasks
from daskpanel.kernels._jit import compile_modules
from daskpanel.results._export import check_output, write_text
from daskpanel.results._report import report_html
from daskpanel.results._summary import Summary
from daskpanel.studies.demo._alphas import fees, luck, skill, young_funds
from daskpanel.studies.demo._banks import bank_scale
from daskpanel.studies.demo._chapter import TITLE
from daskpanel.studies.demo._regressions import clustering, event
from daskpanel.studies.demo._size import fund_size, real_funds

_CHAPTERS = (fund_size, real_funds, event, clustering, fees, luck, skill, young_funds, bank_scale)
# Shared out at the start. Otherwise every process would compile each of these for itself, at the same moment.
_SLOW_TO_COMPILE = (
    "_local_grid",
    "_slopes",
    "_recursive",
    "_local_fit",
    "_unit_fits",
    "_unit_noise",
    "_effects",
    "_luck_signs",
)
_OPENING = (
    "Each section asks one question of simulated funds or banks. The simulations' true values are known, "
    "so you can see how near each method comes."
)


def check_folder(folder: Path) -> None:
    """Only an earlier demo's files are replaced. Its report vouches for the stores beside it."""
    report = folder / "report.html"
    check_output(report, [".html"], overwrite=True)
    if report.exists() and f"<title>{TITLE}".encode() not in report.read_bytes():
        raise PanelError(f"{report} is not a demo's report, so it is never replaced; choose another folder")


def run_demo(folder: Path, seed: int, show: Callable[[Summary], None]) -> Path:
    """Run each chapter, showing its headline as it ends. Returns the report's path."""
    map_tasks("compiling", compile_modules, [[name] for name in _SLOW_TO_COMPILE])
    sections = []
    for make in _CHAPTERS:
        with silenced():  # some fits are wrong on purpose, and their summaries keep the cautions
            chapter = make(folder, seed)
        show(chapter.headline())
        sections.append(chapter.section())
    report = folder / "report.html"
    write_text(report_html(TITLE, sections, _OPENING), report)
    return report
