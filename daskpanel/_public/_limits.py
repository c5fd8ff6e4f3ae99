"""Limits on input. Each is well above real use, and turns a hang or a full memory into an error at once."""

import math

from daskpanel._errors import PanelError

# What each limit counts, as docs/limits.md lists it.
TABLE: dict[str, int] = {}


def _limit(most: int, what: str) -> int:
    TABLE[what] = most
    return most


MOST_REPLICATES = _limit(10_000_000, "Replicates, `reps`")
MOST_VALUES = _limit(4_000_000_000, "Numbers in one simulated panel, or in the bootstrap draws of one result")
MOST_UNITS = _limit(100_000_000, "Simulated units, funds or banks")
MOST_PERIODS = _limit(1_000_000, "Periods in a calendar, a window, a lag, a block or a simulation")
MOST_TERMS = _limit(5_000, "Terms in one argument, such as `x` or `factors`, and simulated regressors")
MOST_POINTS = _limit(100_000, "Values in a grid, such as `tau`, `theta` or `neighbors`, and size `groups`")
MOST_ITEMS = _limit(10_000_000, "Items in any other list, and characters in `passive_names`")
MOST_CHARACTERS = _limit(10_000, "Characters in a term, a name or a path")
MOST_WHOLE = _limit(2**63 - 1, "Any other whole number, except a `seed`")
MOST_SEED = _limit(2**64 - 1, "A `seed`")
MOST_WORKERS = _limit(1_024, "Local `workers`, and `threads` in each")
MOST_DIGITS = _limit(100, "`digits` in a table")
MOST_LOCAL_COEFFICIENTS = _limit(300, "Coefficients in each local fit")
MOST_DISCRETE_CELLS = _limit(20_000, "Combinations of the `discrete` covariates")
MOST_DUMMIES = _limit(2_000, "Dummies among the regressors and instruments of a formula")
MOST_MODELS = _limit(10_000, "Models from one formula, with `split`")
MOST_CLUSTER_WAYS = _limit(4, "Ways of clustering in `ols` and `feols`")
MOST_TOKENS = _limit(400, "Parts of a term: names, numbers and signs")
MOST_NESTING = _limit(40, "Depth to which a term nests")
MOST_TILES = _limit(10_000, "Groups of `ntile`")
MOST_TABLE_ROWS = _limit(50_000_000, "Rows in the table of a result by unit")
MOST_PORTFOLIO_RETURNS = _limit(5_000_000, "Periods times portfolios times the sorts held at once")
MOST_COEFFICIENT_BYTES = _limit(2 << 30, "Bytes of `unit_coefficients` in `one_step`")
MOST_LINKED_EFFECTS = _limit(15_000, "Connected effects beyond the largest, under HC2 or HC3")
MOST_REFITTED_ROWS = _limit(20_000_000, "Rows, where the jackknife or the pairs bootstrap needs refits")
MOST_CLUSTER_SUMS = _limit(200_000_000, "Cluster sums that a bootstrap holds")
LONGEST_LINE = _limit(8 << 20, "Bytes in a line of a text file")
MOST_TITLE_ROWS = _limit(200, "Lines of a file down to its header, which must also lie in the first megabyte")
MOST_COLUMNS = _limit(100_000, "Columns in a file")
UNPACKED_ALLOWANCE = _limit(256 << 20, "Bytes to which any compressed file may unpack")
MOST_UNPACKING = _limit(300, "Times its own size to which a file may unpack beyond that")
MOST_HELD_BYTES = _limit(1 << 30, "Bytes in a workbook or an unpacked R file, which are held in memory")
MOST_SHEET_CELLS = _limit(200_000_000, "Cells in an .xlsx sheet")


def check_size(what: str, **counts: int) -> None:
    """Refuse to hold as many numbers as the product of `counts`, which are named for the message."""
    if (values := math.prod(counts.values())) > MOST_VALUES:
        factors = " x ".join(f"{count:,} {name}" for name, count in counts.items())
        raise PanelError(
            f"{what} of {factors} would hold {values:,} numbers, over the limit of {MOST_VALUES:,}; ask for fewer"
        )
