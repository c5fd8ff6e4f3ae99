"""The rows under a journal table's estimates: effects, errors, samples and statistics."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from daskpanel.results._labels import Labels, masked, split
from daskpanel.results.tables._sheet import Cell, Numbers

About = Mapping[str, Any]
# By name, the attribute that holds it, its row's heading, and its decimals.
STATISTICS = {
    "observations": ("rows_used", "Observations", 0),
    "units": ("units_used", "Units", 0),
    "periods": ("periods_used", "Periods", 0),
    "r_squared": ("r_squared", "R²", 3),
    "adjusted_r_squared": ("adjusted_r_squared", "Adjusted R²", 3),
    "within_r_squared": ("within_r_squared", "Within R²", 3),
    "first_stage_f": ("first_stage_f", "First-stage F", 1),
    "grs": ("grs", "GRS F", 2),
    "grs_p_value": ("grs_p_value", "GRS p-value", 3),
}
USUAL = tuple(name for name in STATISTICS if name not in ("units", "adjusted_r_squared"))
_CLUSTERED = "clustered by "


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _effect(name: str, labels: Labels) -> tuple[Any, str]:
    """What identifies an effect, however it was written, and its row's heading."""
    if found := re.fullmatch(r"unit loadings on (.*?)(, estimated first)?", name, re.DOTALL):
        return name, _capital(f"{labels.name('unit')} loadings on {labels.name(found[1])}{found[2] or ''}")
    name = name.removesuffix(" effects") if name in ("unit effects", "time effects") else name
    at = masked(name).find("[") if name.endswith("]") else -1
    group, slopes = (name, "") if at < 0 else (name[:at], name[at:])
    heading = f"{labels.group(group)} effects"
    if slopes:
        listed = ", ".join(labels.name(each.strip()) for each in split(slopes.strip("[]"), ","))
        heading = f"{labels.group(group) if slopes.startswith('[[') else heading + ' and'} slopes on {listed}"
    return (frozenset(split(group, r"\^")), slopes), _capital(heading)


def _absorbed(about: About) -> Sequence[str] | None:
    """The effects, if the result is a regression. The slope estimators always fit each unit's own model."""
    if about.get("method") in ("one-step", "two-step", "recursive IV"):
        return ["unit", *(f"unit loadings on {name}" for name in about["factors"])]
    return about.get("absorbed")


def _errors(about: About, labels: Labels) -> tuple[str, str]:
    """The clusters, or else the kind of errors."""
    text = about.get("errors") or (f"{about['kind']} bootstrap" if about.get("kind") else "")
    if not text.startswith(_CLUSTERED):
        text = re.sub(r", over [\d,]+ periods$", "", text).replace("heteroskedasticity-", "")
        return "", "Classical" if text == "iid" else _capital(text)
    ways, _, how = re.sub(r" \([\d,]+\)", "", text.removeprefix(_CLUSTERED)).partition("; ")
    return _capital(", ".join(map(labels.group, split(ways, " and ")))), _capital(how)


def _statistic(value: float | None, places: int, p_value: bool) -> Cell:
    if value is None:
        return Cell()
    return Cell("<0.001") if p_value and value < 0.001 else Numbers(places).cell(value)


def footer(
    abouts: Sequence[About], labels: Labels, statistics: Sequence[str], samples: bool
) -> tuple[dict[str, list[Cell]], dict[str, list[Cell]]]:
    """By heading, the rows that describe the models, and those with their statistics."""
    effects = [dict(_effect(name, labels) for name in _absorbed(about) or ()) for about in abouts]
    headings = {key: heading for own in effects for key, heading in own.items()}
    texts = {
        heading: [
            "Yes" if key in own else "" if _absorbed(about) is None else "No"
            for own, about in zip(effects, abouts, strict=True)
        ]
        for key, heading in headings.items()
    }
    errors = [_errors(about, labels) for about in abouts]
    texts |= {
        "Instrumented": [", ".join(map(labels.term, about.get("instrumented") or ())) for about in abouts],
        "Weights": [labels.name(about.get("weights") or "") * ("kind" not in about) for about in abouts],
        "Sample": [labels.name(about.get("where") or "") * samples for about in abouts],
        "Clustered by": [ways for ways, _ in errors],
        "Standard errors": [kind for _, kind in errors],
        "p-values test": [about.get("null") or "" for about in abouts],
    }
    numbers = {
        heading: [_statistic(about.get(key), places, key.endswith("p_value")) for about in abouts]
        for key, heading, places in map(STATISTICS.__getitem__, statistics)
    }
    return (
        {heading: list(map(Cell, row)) for heading, row in texts.items() if any(row)},
        {heading: row for heading, row in numbers.items() if any(cell.text for cell in row)},
    )
