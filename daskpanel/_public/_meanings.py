"""What an argument's name adds to its annotation. A word means the same in every public call."""

import math
from dataclasses import dataclass

from daskpanel._public._limits import (
    MOST_CHARACTERS,
    MOST_DIGITS,
    MOST_DUMMIES,
    MOST_ITEMS,
    MOST_PERIODS,
    MOST_POINTS,
    MOST_REPLICATES,
    MOST_SEED,
    MOST_TERMS,
    MOST_UNITS,
    MOST_WHOLE,
    MOST_WORKERS,
)


@dataclass(frozen=True)
class Meaning:
    """Bounds on each value of an argument, and on how many there are.

    Attributes:
        least, most: The bounds of a whole number. `reals` names those of any other number.
        loose: The values are labels, so that a year may stand for text, and 2.0 for 2.
        may_be_blank: Text may be empty. With `may_be_missing` an item may be None or NaN.
        filled: A list must have an item. With `nested` it may be a list of lists.
        none_is_off: For a flag, None means False. `takes_none` lets it through for other kinds.
        foreign: What `Any` stands for, where that is an object of another library.
    """

    least: int = 0
    most: int = MOST_WHOLE
    reals: str = "a number"
    items: int = MOST_ITEMS
    characters: int = MOST_CHARACTERS
    loose: bool = False
    may_be_blank: bool = False
    may_be_missing: bool = False
    filled: bool = False
    nested: bool = False
    none_is_off: bool = True
    takes_none: bool = False
    foreign: str = ""


_SHARE, _FINITE, _POSITIVE = "a share between 0 and 1", "a finite number", "a positive finite number"
REALS = {
    "a number": lambda value: not math.isnan(value),
    "a positive number": lambda value: value > 0,
    "a finite number of at least 0": lambda value: 0 <= value < math.inf,
    "a correlation from -1 to 1": lambda value: -1 <= value <= 1,
    _FINITE: math.isfinite,
    _POSITIVE: lambda value: 0 < value < math.inf,
    _SHARE: lambda value: 0 < value < 1,
}

_WORDS = {
    # Counts
    "seed": Meaning(most=MOST_SEED),
    "reps": Meaning(1, MOST_REPLICATES),
    "banks families funds": Meaning(1, MOST_UNITS),
    "units": Meaning(1, MOST_UNITS, loose=True, nested=True),
    "auxiliary_days history hold periods quarters rebalance window": Meaning(1, MOST_PERIODS),
    "months": Meaning(1, MOST_PERIODS, filled=True),
    "block delay lags": Meaning(0, MOST_PERIODS),
    "ar": Meaning(0, MOST_PERIODS, _FINITE, MOST_TERMS, nested=True),
    "threads workers": Meaning(1, MOST_WORKERS),
    "digits": Meaning(1, MOST_DIGITS),
    "bins": Meaning(2, MOST_DUMMIES),
    "decimals": Meaning(0, MOST_DIGITS),
    "column_groups": Meaning(1, MOST_POINTS),
    "regressors": Meaning(1, MOST_TERMS),
    "groups": Meaning(2, MOST_POINTS),
    "components count cv_rows largest min_periods min_units rows": Meaning(1),
    "max_neighbors": Meaning(2),
    "peers": Meaning(0, MOST_POINTS),
    "max_gap": Meaning(takes_none=True),
    "step": Meaning(1, reals=_SHARE),
    # Other numbers
    "level quantile share threshold": Meaning(reals=_SHARE),
    "curvature elasticity equity_elasticity feedback null nulls offsets slope value": Meaning(reals=_FINITE),
    "bank_effect memory_limit noise omitted_factor": Meaning(reals="a finite number of at least 0"),
    "assets cost measure total_assets": Meaning(reals=_POSITIVE),
    "closures": Meaning(reals=_FINITE),
    "persistence size_correlation": Meaning(reals="a correlation from -1 to 1"),
    "cap": Meaning(reals="a positive number"),
    # Grids
    "tau": Meaning(reals=_SHARE, items=MOST_POINTS, nested=True),
    "theta": Meaning(reals=_POSITIVE, items=MOST_POINTS, filled=True, nested=True),
    "significance": Meaning(reals=_SHARE, items=MOST_POINTS, filled=True),
    "neighbors": Meaning(items=MOST_POINTS, loose=True),
    "price smoothing": Meaning(items=MOST_POINTS),
    "sizes": Meaning(items=MOST_POINTS, nested=True),
    # Terms, labels and other text
    "absorb attrition auxiliary auxiliary_x characteristics cluster discrete factors fixed outputs prices x": Meaning(
        items=MOST_TERMS
    ),
    "bank base_period excluded_ioc reference sheet": Meaning(loose=True),
    "columns numbers text wide": Meaning(loose=True, may_be_blank=True),
    "time unit": Meaning(loose=True, may_be_blank=True, filled=True),
    "codes drop extra_rows items labels missing passive_flags": Meaning(
        loose=True, may_be_blank=True, may_be_missing=True
    ),
    "excluded_objectives folder objectives": Meaning(may_be_blank=True),
    "passive_names": Meaning(characters=MOST_ITEMS, may_be_blank=True),
    "fees header holdings links monthly path paths styles summary": Meaning(filled=True),
    # In other packages, None asks for the usual stars.
    "stars": Meaning(none_is_off=False),
    # Other libraries' objects
    "frame": Meaning(foreign="a pandas, Polars, Arrow or Dask frame"),
    "other": Meaning(foreign="a pandas or xarray object"),
    "scheduler": Meaning(foreign="a Dask cluster"),
    "security": Meaning(foreign="a Dask Security"),
}
_MEANINGS = {word: meaning for words, meaning in _WORDS.items() for word in words.split()}


def meaning_of(name: str) -> Meaning:
    return _MEANINGS.get(name, Meaning())
