"""A parsed term, and what can be told about it without any data."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

UNIT, TIME = "@unit", "@time"  # the names under which terms read a panel's ids and periods

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
SHIFTS = ("lag", "lead", "carry")  # these move values as they are, so they also take text
OVER_TIME = (*SHIFTS, "diff", "rolling_mean", "rolling_sum", "rolling_std")
SUMMARIES = ("mean", "sum", "std", "median", "count")
OVER_GROUPS = (*SUMMARIES, "rank", "ntile", "winsorize")


@dataclass(frozen=True)
class Term:
    """A node: "name", "number" or "text" with its `value`, or an operation with its operands and any constant.

    The options of a function over groups follow its first operand, as nodes "by", "weights" and "among".
    """

    operation: str
    operands: tuple["Term", ...] = ()
    value: str | float | None = None

    def walk(self) -> Iterator["Term"]:
        """All nodes, operands first."""
        for operand in self.operands:
            yield from operand.walk()
        yield self

    @property
    def reads(self) -> list[str]:
        """The variables, and the ids."""
        return list(dict.fromkeys(str(node.value) for node in self.walk() if node.operation == "name"))

    @property
    def names(self) -> list[str]:
        return [name for name in self.reads if name not in (UNIT, TIME)]

    def option(self, name: str) -> tuple["Term", ...]:
        return next((each.operands for each in self.operands[1:] if each.operation == name), ())

    @property
    def origin(self) -> str | None:
        """The variable whose own values these are, if they are at most moved in time."""
        if self.operation in SHIFTS:
            return self.operands[0].origin
        return str(self.value) if self.operation == "name" else None

    def numeric_names(self, as_label: bool = False) -> Iterator[str]:
        """The variables that must hold numbers. With `as_label` the term itself may be text or dates."""
        if self.origin is not None:
            yield from () if as_label else (self.origin,)
            return
        for i, operand in enumerate(self.operands):
            yield from operand.numeric_names(
                self.operation in (*COMPARISONS, "isna", "year", "month", "by")
                or (self.operation, i) == ("count", 0)
            )

    def __str__(self) -> str:
        """For messages."""
        parts = [f"({each})" if not each.operation.isalpha() else str(each) for each in self.operands]
        if self.operation == "name":
            return str(self.value).removeprefix("@")
        if not parts:
            return repr(self.value) if self.operation == "text" else f"{self.value:g}"
        if self.operation in ("by", "weights", "among"):
            return f"{self.operation}={'^'.join(parts)}"
        if self.operation in ("negative", "not"):
            return f"{'not ' if self.operation == 'not' else '-'}{parts[0]}"
        if not self.operation.isidentifier() or self.operation in ("and", "or"):
            return f" {self.operation} ".join(parts)
        first, *others = map(str, self.operands)
        constant = [] if self.value is None else [f"{self.value:g}"]
        return f"{self.operation}({', '.join([first, *constant, *others])})"


ID = {name: Term("name", value=name) for name in (UNIT, TIME)}


def needs_other_rows(term: Term) -> list[str]:
    """The functions in a term that look beyond the row itself."""
    return sorted({node.operation for node in term.walk()} & {*OVER_TIME, *OVER_GROUPS})


def latest(term: Term, constant: Collection[str] = ()) -> float:
    """The last period that the term reads, counted from its own: -1 for a lag, and inf for a mean over a life.

    The `constant` variables do not vary over time, so that like numbers they give -inf.
    """
    if term.operation == "name":
        return -math.inf if term.value in (UNIT, TIME, *constant) else 0
    found = max((latest(each, constant) for each in term.operands), default=-math.inf)
    if term.operation in OVER_GROUPS and ID[TIME] not in term.option("by") and found > -math.inf:
        return math.inf
    return (
        found + {"lag": -1, "lead": 1}.get(term.operation, 0) * float(term.value or 0)
        if term.operands
        else found
    )
