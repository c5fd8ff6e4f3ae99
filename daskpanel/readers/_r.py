"""R's .rds and .rda files, which are held in memory whole."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError, listing, optional
from daskpanel.panel._checks import find_name
from daskpanel.readers._reading import Reading
from daskpanel.readers._rows import Batch
from daskpanel.readers._sources import Source
from daskpanel.readers._typed import frame_batches


def r_batches(source: Source, reading: Reading) -> Iterator[Batch]:
    """`sheet` chooses among the data frames of a workspace or a list."""
    frames = _frames(source, reading.options.encoding)
    chosen = [find_name(name, frames, f"data frame in {source.name}") for name in reading.options.sheet]
    if not chosen and len(frames) != 1:
        raise PanelError(
            f"{source.name} holds the data frames {listing(map(repr, frames))}; choose one or more with sheet="
            if frames
            else f"{source.name} is an R file without a data frame; save as.data.frame() of the object"
        )
    for name in chosen or frames:
        frame = frames[name].rename(columns=str)
        yield from frame_batches(source, [frame], reading.roles(list(frame.columns), source.name), reading)


def _frames(source: Source, encoding: str | None) -> dict[str, pd.DataFrame]:
    rdata = optional("rdata", "r", f"{source.name} is an R file, and reading it")
    content = source.whole("an R file", "Parquet")
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": partial(_dates, "D"),
        "POSIXct": partial(_dates, "s"),
        "yearmon": partial(_months, 12),
        "yearqtr": partial(_months, 4),
        "integer64": _long_integers,
    }
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", module="rdata"
            )  # of classes, such as a tibble's, that add nothing
            parsed = rdata.parser.parse_data(
                content, extension=".rda" if content.startswith(b"RD") else ".rds"
            )
            found = rdata.conversion.convert(parsed, classes, default_encoding=encoding)
    except Exception as error:  # the parser has no error of its own
        raise PanelError(
            f"cannot read the R file {source.name}, which may be damaged: {str(error)[:200]}; save it as Parquet"
        ) from error
    objects = found if isinstance(found, dict) else {"": found}
    return {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _dates(step: str, values: Any, attributes: Any) -> Any:
    """A time keeps the clock of its own time zone."""
    times = pd.to_datetime(np.floor(_floats(values)), unit=step)
    zone = str(next(iter(attributes.get("tzone", ())), ""))
    return (times.tz_localize("UTC").tz_convert(zone).tz_localize(None) if zone else times).to_numpy()


def _months(periods: int, values: Any, _: Any) -> Any:
    """zoo counts in years: 2020.25 is April, or the second quarter."""
    months = np.round((_floats(values) - 1970) * periods) * (12 // periods)
    return (np.datetime64("1970-01") + months.astype("timedelta64[M]")).astype("datetime64[s]")


def _long_integers(values: Any, _: Any) -> Any:
    """bit64 keeps an integer's bits in a float."""
    numbers = np.asarray(values, float).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)
