"""The report section of common-slope results."""

from daskpanel.estimators.slopes._result import SlopeResult
from daskpanel.results._report import Section


def add_slopes(section: Section, fit: SlopeResult, *others: SlopeResult) -> None:
    """Add the summaries, and each figure that these results allow."""
    for each in (fit, *others):
        section.summary(each.summary())
    if fit.to_xarray().sizes.get("time", 1) == 1:
        section.figure(fit.plot(*others), "The estimates and their intervals.")
        return
    section.figure(fit.plot(*others), "The slope, its standard error and its t statistic in each window.")
    section.figure(fit.plot_units(), "The number of units in each window.")
    if all("reps" in each.to_xarray().attrs for each in (fit, *others)):
        section.figure(
            fit.plot_comparison(*others),
            "Each window against the last, by a test that is valid under overlap.",
        )
    published = fit.plot_comparison(*others, method="independent")
    section.figure(published, "The same by the published test, which treats windows as independent samples.")
