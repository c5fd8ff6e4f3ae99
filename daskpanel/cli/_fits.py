"""The commands that make one fit, print its summary, and write its table, its plot and a few extras."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

import daskpanel
from daskpanel._errors import PanelError
from daskpanel.cli._files import cluster, given, open_panel, output_paths, write_result
from daskpanel.results import _export
from daskpanel.results._report import Section, report_html
from daskpanel.results._summary import Summary, Table

_TABLES = ("bands", "unit_coefficients", "estimates", "intervals")
_QUANTILE_OPTIONS = (
    *("tau", "design", "interval", "reps", "centered", "first_step", "quantile", "characteristics"),
    *("block", "min_periods", "level", "seed"),
)


@dataclass(frozen=True)
class Fitted:
    """`extras` make the table or the figure that an option of the same name asks for."""

    result: Any
    caption: str
    extras: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    summaries: tuple[Summary, ...] = ()
    saved: bool = False


def fit_and_report(arguments: Namespace) -> None:
    paths = output_paths(
        arguments,
        out=(*_export.TABLE_SUFFIXES, ".zarr", ".html"),
        **dict.fromkeys(("plot", "persistence"), _export.FIGURE_SUFFIXES),
        **dict.fromkeys(_TABLES, _export.TABLE_SUFFIXES),
    )
    panel = open_panel(arguments)
    with cluster(arguments, panel):
        fitted = FITS[arguments.command](panel, arguments)
        fit, out = fitted.result, paths.pop("out", None)
        summaries = [fit.summary(), *fitted.summaries]
        if out is not None and out.suffix == ".html":
            section = Section(vars(arguments).get("y", "Coverage"))
            for summary in summaries:
                section.summary(summary)
            section.figure(fit.plot(), fitted.caption)
            _export.write_text(report_html(Path(arguments.source).name, [section]), out)
        elif out is not None and not fitted.saved:
            write_result(fit, out, arguments)
        for name, path in paths.items():
            write = _export.write_table if name in _TABLES else _export.write_figure
            write({"plot": fit.plot, **fitted.extras}[name](), path)
    print(*summaries, sep="\n\n")


def _ks_test(fit: Any, term: str) -> Summary:
    return Summary(
        f"Kolmogorov-Smirnov tests: is the scaled {term} standard normal?", {}, [Table(fit.ks_test(term))]
    )


def _unit_ols(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    options = given(arguments, "window", "step", "min_periods", "vcov", "lags", "level")
    streamed = bool(arguments.window) and str(arguments.out).lower().rstrip("/").endswith(".zarr")
    options |= {"store": arguments.out, "overwrite": arguments.overwrite} if streamed else {}
    fit = daskpanel.unit_ols(panel, arguments.y, arguments.x or (), **options)
    tests = (_ks_test(fit, arguments.ks_test),) if arguments.ks_test else ()
    return Fitted(fit, "The coefficients across units.", summaries=tests, saved=streamed)


def _ivx(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    fit = daskpanel.ivx(
        panel, arguments.y, arguments.x, **given(arguments, "factors", "min_periods", "level")
    )
    terms = [arguments.y, *(arguments.factors or ()), *arguments.x]
    return Fitted(
        fit, "Each unit's p-values.", {"persistence": partial(daskpanel.plot_persistence, panel, terms)}
    )


def _quantiles(fit: Any, *summaries: Summary) -> Fitted:
    extras = {"bands": fit.bands, "unit_coefficients": fit.unit_coefficients}
    return Fitted(fit, "Each coefficient across units, with its intervals.", extras, summaries)


def _coef_quantiles(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    if arguments.bands and arguments.second_step == "mean":
        raise PanelError("--bands run over tau, and --second-step mean has none")
    options = given(arguments, *_QUANTILE_OPTIONS, "second_step")
    return _quantiles(daskpanel.coef_quantiles(panel, arguments.y, arguments.x or (), **options))


def _timing(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    funds, factors = daskpanel.funds, arguments.factors or ["mktrf", "smb", "hml", "umd"]
    series: dict[str, Any] = {
        "daily": daskpanel.read_french(arguments.daily),
        "liquidity": daskpanel.read_liquidity(arguments.liquidity),
    }
    series |= given(arguments, "history")
    fit = funds.timing_model(
        panel, arguments.y, factors=factors, **series, **given(arguments, *_QUANTILE_OPTIONS)
    )
    timed = funds.timing_terms(panel, market=factors[0], **series)
    alphas = daskpanel.unit_ols(
        timed, arguments.y, [*factors, *funds.TIMING_TERMS], min_periods=arguments.min_periods
    )
    return _quantiles(fit, _ks_test(alphas, "intercept"))


def _overlap_ols(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    names, model = arguments.auxiliary, (arguments.y, arguments.x or ())
    if names and arguments.longest:
        raise PanelError("--longest builds the auxiliary series; give it or --auxiliary")
    if not names:
        series = daskpanel.funds.longest_lived_mean(panel, arguments.y, count=arguments.longest)
        name = f"mean of {series.attrs['funds']} longest"
        panel, names = panel.assign({name: series}), [f"`{name}`"]
    screen = None
    if arguments.screen is not None:
        if len(names) > 1 or not (arguments.estimates or arguments.intervals):
            raise PanelError("--screen needs one auxiliary series, and --estimates or --intervals")
        screen = daskpanel.funds.garch_screen(
            panel, *model, auxiliary=names[0], auxiliary_x=arguments.auxiliary_x, threshold=arguments.screen
        )
    options = given(arguments, "auxiliary_x", "ar", "transform", "min_periods", "level", "seed")
    fit = daskpanel.overlap_ols(panel, *model, auxiliary=names, reps=arguments.reps, **options)
    extras = {
        "estimates": partial(fit.table_estimates, screen),
        "intervals": partial(fit.table_intervals, screen),
    }
    return Fitted(fit, "Both intervals, for the units that gain most.", extras)


def _local_poly(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    options = given(
        arguments, "discrete", "degree", "neighbors", "smoothing", "holdout", "cv_rows", "level", "seed"
    )
    components = None if arguments.components == "none" else arguments.components
    fit = daskpanel.local_poly(
        panel,
        arguments.y,
        arguments.x,
        components=components,
        standardize=not arguments.no_standardize,
        **options,
    )
    return Fitted(fit, "The local polynomial fit.")


def _info(panel: xr.Dataset, _: Namespace) -> Fitted:
    return Fitted(daskpanel.info(panel), "Coverage over time, and the length of the units' histories.")


FITS = {
    "info": _info,
    "unit-ols": _unit_ols,
    "ivx": _ivx,
    "coef-quantiles": _coef_quantiles,
    "timing": _timing,
    "overlap-ols": _overlap_ols,
    "local-poly": _local_poly,
}
