"""The rows of a block that a model can use, and the account of why it cannot use the others."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block
from daskpanel.engine._cells import Cells, Ints
from daskpanel.engine._packed import Packed
from daskpanel.kernels._series import count_coverage
from daskpanel.terms._evaluator import Evaluator, Values
from daskpanel.terms._language import Term


@dataclass(frozen=True)
class Windows:
    """`count` windows of `width` periods, `step` apart from the first period on. One may be the whole sample.

    With a `lead` they begin that many periods before the calendar, so that the first ones are shorter.
    """

    width: int
    step: int
    count: int
    lead: int = 0

    @classmethod
    def over(
        cls, periods: int, width: int | None = None, step: int = 1, shortest: int | None = None
    ) -> "Windows":
        """Windows of at least `shortest` periods come before the whole ones, which end where they otherwise do."""
        width = width or periods
        lead = (width - (shortest or width)) // step * step
        return cls(width, min(step, periods), max(periods + lead - width, 0) // step + 1, lead)

    @property
    def ends(self) -> Ints:
        """Each window's last period."""
        return self.step * np.arange(self.count) + self.width - 1 - self.lead

    def placed(self, cells: Cells) -> Cells:
        """The cells on a calendar that begins with the first window."""
        if not self.lead:
            return cells
        shape = cells.shape[0], cells.shape[1] + self.lead
        return Cells(shape, cells.starts + (cells.owners + 1) * self.lead, cells.lengths)


class Sample:
    """`cells` are those where all terms are finite and any `where` holds.

    `left_out` counts the other rows by their first reason. A row is a cell where the block's variables hold
    anything. Cells before a unit's birth or after its death are not rows, and are not counted. `groups` are
    further terms that must not be missing, and may be text.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        block: Block,
        terms: Mapping[str, Term],
        groups: Mapping[str, Term] | None = None,
    ) -> None:
        self.evaluator, self.block = evaluator, block
        self.frame = frame = evaluator.frame(block, terms.values())
        # A series stays by period; anything else is by row of the frame.
        self.series = {label for label, term in terms.items() if evaluator.spans(term) == {"time"}}
        self.values = {
            label: evaluator.narrow(term, block) if label in self.series else evaluator.at(term, block, frame)
            for label, term in terms.items()
        }
        for label, term in (groups or {}).items():
            codes = evaluator.labels(term, block, frame)[0]
            self.values.setdefault(label, np.where(codes < 0, np.nan, 0))
        usable = np.ones(len(frame), bool)
        for label, values in self.values.items():
            finite = np.isfinite(values)
            if not finite.all():
                usable &= frame.spread(finite) if label in self.series else finite
        if evaluator.where:
            self._condition = evaluator.at(evaluator.where.term, block, frame)
            usable &= np.isfinite(self._condition) & (self._condition != 0)
        self.cells = frame.where(usable)
        self.left_out = self._reasons(frame.where(~usable))

    def _reasons(self, lost: Cells) -> dict[str, int]:
        remaining, reasons = np.zeros(len(lost), bool), {}
        for variable in self.evaluator.rows(self.block):
            remaining |= variable.on(lost).known
        if where := self.evaluator.where:
            for reason, flags in where.failures(Packed(self.frame, self._condition).at(lost)):
                reasons[reason] = int(np.count_nonzero(remaining & flags))
                remaining &= ~flags
        for label in self.values:
            values = self._at(label, lost) if remaining.any() else np.zeros(len(lost))
            for reason, flags in (("is missing", np.isnan(values)), ("is not finite", np.isinf(values))):
                reasons[f"{label} {reason}"] = int(np.count_nonzero(remaining & flags))
                remaining &= ~flags
        return reasons

    def _at(self, label: str, cells: Cells, out: Values | None = None) -> Values:
        values = self.values[label]
        return (
            cells.spread(values, out) if label in self.series else Packed(self.frame, values).at(cells, out)
        )

    def __len__(self) -> int:
        return len(self.cells)

    def column(self, label: str) -> Values:
        """By usable row. It must not be changed."""
        return self._at(label, self.cells)

    def matrix(self, labels: Iterable[str | None]) -> Values:
        """A new (column, usable row) array. None is a column of ones."""
        listed = list(labels)
        found = np.empty((len(listed), len(self)))
        for label, out in zip(listed, found, strict=True):
            if label is None:
                out[:] = 1.0
            else:
                self._at(label, self.cells, out)
        return found

    def some_rows(self, labels: Iterable[str], rows: Ints) -> Values:
        """These of the usable rows, which are in order, by (column, row)."""
        cells = self.cells
        stretches = cells.offsets.searchsorted(rows, "right") - 1
        places = cells.starts[stretches] + rows - cells.offsets[stretches]
        stretches = self.frame.starts.searchsorted(places, "right") - 1
        rows = self.frame.offsets[stretches] + places - self.frame.starts[stretches]
        periods = places % cells.shape[1]
        found = [self.values[label][periods if label in self.series else rows] for label in labels]
        return np.array(found).reshape(len(found), len(rows))

    def combine(self, label: str, weights: Mapping[str, float]) -> None:
        """Put a weighted sum of columns in the place of one of them."""
        spread = set() if self.series.issuperset(weights) else self.series.intersection(weights)
        with np.errstate(invalid="ignore"):
            parts = [
                weight * (self.frame.spread(self.values[name]) if name in spread else self.values[name])
                for name, weight in weights.items()
            ]
            self.values[label] = np.sum(parts, axis=0)
        self.series -= spread & {label}

    def histories(self, labels: Iterable[str]) -> Iterator[tuple[Ints, Values]]:
        """Each unit's usable periods, and its (column, row) values."""
        columns, time = self.matrix(labels), self.cells.time
        for start, stop in pairwise(self.cells.bounds.tolist()):
            yield time[start:stop], columns[:, start:stop].copy()

    def keep(self, cells: Cells, reason: str | None = None) -> None:
        """Narrow the sample to these of its cells, and count the others under the reason."""
        if reason:
            self.left_out[reason] = self.left_out.get(reason, 0) + len(self) - len(cells)
        self.cells = cells

    def drop(self, rows: NDArray[np.bool_], reason: str | None = None) -> None:
        self.keep(self.cells.where(~rows), reason)

    def account(self, windows: Windows, min_periods: int) -> dict[str, Any]:
        """The rows and units that enter some window, and the other rows by their reason."""
        cells = windows.placed(self.cells)
        inside, used, units = count_coverage(
            cells.stretch_bounds,
            cells.firsts,
            cells.offsets,
            windows.width,
            windows.step,
            windows.count,
            min_periods,
        )
        left_out = self.left_out | {
            "in no window": len(cells) - inside,
            f"the unit has fewer than {min_periods} usable periods": inside - used,
        }
        return {"left_out": left_out, "rows": used, "units": units}
