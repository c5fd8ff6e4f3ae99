"""Adding series, or another panel, to a panel."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel.engine._grids import some_units
from daskpanel.panel._attributes import Record
from daskpanel.panel._calendar import FREQUENCIES, Calendar, period_labels, period_numbers
from daskpanel.panel._checks import require_dataset
from daskpanel.panel._dates import parse_times
from daskpanel.panel._delay import carried, latest_reports
from daskpanel.panel._exact import extended, positions_of
from daskpanel.panel._magnitudes import FACTOR_NAME, log_magnitude, unit_mismatch
from daskpanel.panel._missing import is_missing

_RETURN_NAME = re.compile(
    r"(?:^|[^a-z])(?:(?:[md]|ex|excess)?ret(?:x|urns?)?|excess)(?:$|[^a-z])", re.IGNORECASE
)
_UNITS_SAMPLED = 500
_FEWEST_DATES_THAT_FIX_A_FREQUENCY = 3


def joined(panel: xr.Dataset, other: xr.Dataset, delay: int | None = None) -> xr.Dataset:
    """Both sides have been checked."""
    clashes = [name for name in other.data_vars if name in panel.data_vars]
    if clashes:
        raise PanelError(
            f"both sides have {listing(map(repr, clashes))}; rename or drop on one side before joining"
        )
    counts = Record()
    problems: list[str] = []
    if delay is not None and "time" not in other.dims:
        raise PanelError("delay needs dates on the other side, which has only units")
    if "time" in other.dims and delay is None:
        other = _match_periods(panel, other, counts, problems)
    if "unit" in other.dims:
        other = _match_units(require_dataset(panel), other, counts, problems)
    if delay is not None:
        other = _match_reports(panel, other, delay, counts, problems)
    if problems:
        warn(f"join: {'; '.join(problems)}")
    _check_magnitudes(panel, other)
    _check_magnitudes(other, panel)
    return panel.assign({name: other[name].variable for name in other.data_vars}).assign_attrs(join=counts)


def _match_periods(
    panel: xr.Dataset, other: xr.Dataset, counts: dict[str, int], problems: list[str]
) -> xr.Dataset:
    freq, theirs = panel["time"].attrs["freq"], other["time"].attrs["freq"]
    ours, stamps = panel["time"].to_numpy(), other["time"].to_numpy()
    if {freq, theirs} == {"yearly", "integer"}:
        ours, stamps = (parse_times(pd.Index(times), "time", "yearly").values for times in (ours, stamps))
        freq = theirs = "yearly"
    too_few_to_tell = len(stamps) < _FEWEST_DATES_THAT_FIX_A_FREQUENCY and "integer" not in (freq, theirs)
    if freq != theirs and not (too_few_to_tell and len(set(period_numbers(stamps, freq))) == len(stamps)):
        longer = freq != "integer" and (
            theirs == "integer" or FREQUENCIES.index(theirs) < FREQUENCIES.index(freq)
        )
        raise PanelError(
            f"the panel is {freq} but the other side is {theirs}; "
            + "give delay=, the periods that pass until a report is known, or " * longer
            + "bring it to the panel's frequency first "
            "(daskpanel.funds.compound does that for returns), "
            "or give freq when building it if that was inferred wrongly"
        )
    positions = Calendar(freq, period_numbers(ours, freq)).positions(stamps)
    found = positions >= 0
    if not found.any():
        spans = [" to ".join(period_labels(times[[0, -1]], freq)) for times in (ours, stamps)]
        raise PanelError(
            f"no period matches: the panel runs from {spans[0]} and the other side from {spans[1]}"
        )
    other = other.isel(time=np.flatnonzero(found)).assign_coords(time=positions[found])
    # A whole calendar has periods that the source lacked. For series that shows as all values missing.
    present = positions[found]
    if "unit" not in other.dims:
        series = [~is_missing(other[name].to_numpy()) for name in other.data_vars if other[name].ndim]
        present = present[np.any(series, axis=0)] if series else present
    _count_periods(
        ours, freq, np.setdiff1d(np.arange(len(ours)), present), int((~found).sum()), counts, problems
    )
    return extended(other, "time", np.arange(len(ours)))


def _match_reports(
    panel: xr.Dataset, other: xr.Dataset, delay: int, counts: dict[str, int], problems: list[str]
) -> xr.Dataset:
    time, reported = panel["time"], other["time"]
    sources = latest_reports(time, reported, delay)
    if (sources < 0).all():
        spans = [
            " to ".join(period_labels(each.to_numpy()[[0, -1]], each.attrs["freq"]))
            for each in (time, reported)
        ]
        raise PanelError(
            f"no period matches with delay={delay}: the panel runs from {spans[0]} and the other side from {spans[1]}"
        )
    unused = len(reported) - len(np.unique(sources[sources >= 0]))
    _count_periods(time.to_numpy(), time.attrs["freq"], np.flatnonzero(sources < 0), unused, counts, problems)
    return carried(panel, other, sources)


def _count_periods(
    times: Any, freq: str, lacking: Any, unused: int, counts: dict[str, int], problems: list[str]
) -> None:
    counts.update(periods_without_match=len(lacking), other_periods_unused=unused)
    if len(lacking):
        labels = listing(period_labels(times[lacking[:6]], freq))
        problems.append(f"no match for {counted(len(lacking), 'period')} of the panel ({labels})")


def _match_units(
    panel: xr.Dataset, other: xr.Dataset, counts: dict[str, int], problems: list[str]
) -> xr.Dataset:
    ours, theirs = panel.get_index("unit"), other.get_index("unit")
    lacking, unused = ours[positions_of(ours, theirs) < 0], theirs[positions_of(theirs, ours) < 0]
    if len(lacking) == len(ours):
        raise PanelError(
            "no unit matches: "
            f"the panel has ids like {ours.tolist()[0]!r} and the other side like {theirs.tolist()[0]!r}"
        )
    counts.update(units_without_match=len(lacking), other_units_unused=len(unused))
    for units, side in ((lacking, "the panel"), (unused, "the other side")):
        if len(units):
            problems.append(f"no match for {counted(len(units), 'unit')} of {side} ({listing(units)})")
    return extended(other, "unit", ours)


def _magnitude(variable: xr.DataArray) -> Any:
    if variable.ndim < 2:
        return log_magnitude(np.atleast_1d(variable.to_numpy()))
    first = some_units(variable, 0, _UNITS_SAMPLED)
    return log_magnitude(first.values, first.cells)


def _check_magnitudes(with_returns: xr.Dataset, with_factors: xr.Dataset) -> None:
    def magnitudes(side: xr.Dataset, pattern: Any) -> dict[str, Any]:
        names = [str(name) for name in side.data_vars if side[name].dtype.kind == "f" and pattern(str(name))]
        return {name: _magnitude(side[name]) for name in names}

    factors = magnitudes(with_factors, FACTOR_NAME.fullmatch)
    for name, returns in magnitudes(with_returns, _RETURN_NAME.search).items() if factors else ():
        if message := unit_mismatch(name, returns, factors):
            warn(message)
