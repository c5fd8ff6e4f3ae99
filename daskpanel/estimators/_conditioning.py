"""Telling a column's variation from its rounding, for estimators that work on cross-products.

Cross-products lose half of the digits, so the cube of a calendar year seems collinear with the year and its square.
A survey of a few rows finds such columns. The fit is then repeated with each replaced by what it adds to the
earlier ones, which spans the same space, and the coefficients are turned back.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskpanel.engine._cells import Ints
from daskpanel.engine._packed import Packed
from daskpanel.estimators._linear import Flags, Floats, GramRoot
from daskpanel.terms._sample import Sample
from daskpanel.terms._tree import ID, Term

_SURVEYED_ROWS = 256
# Rounding, as a share of a value: in single precision, and after a few steps in double precision.
_SINGLE, _DOUBLE = 2.0**-23, 1e-12
# A column is replaced if the earlier ones leave less than this share of its deviation.
_FAINT = 1e-4
_WILD = 1e3


def precision(values: Floats) -> tuple[bool, bool]:
    """Whether single precision holds all the values, and whether a fraction among them needs its last digits.

    Panels and files may have widened a column, so its type does not tell. Whole numbers and quarters are exact.
    """
    for part in (values[:256], values):
        single = part.astype(np.float32)
        if ((single != part) & (part == part)).any():
            return False, False
    return True, bool(((single.view(np.uint32) & 15 > 0) & (np.abs(single - np.rint(single)) > 0)).any())


def _spread_over(size: int, count: int) -> Ints:
    """Steps by the golden ratio, which fall in with no period of the rows."""
    if size <= count:
        return np.arange(size)
    return np.sort((np.arange(count) * 0.6180339887498949 % 1 * size).astype(np.int64))


def _came_single(sample: Sample, term: Term) -> bool:
    for name in set(term.numeric_names()) - set(ID):
        held = sample.block.variables[name]
        values = np.asarray(held.values if isinstance(held, Packed) else held)
        with np.errstate(all="ignore"):
            if all(precision(values.flat[_spread_over(values.size, _SURVEYED_ROWS)].astype(np.float64))):
                return True
    return False


@dataclass(frozen=True)
class Glimpse:
    """A few of a block's usable rows, by (column, row), and the size of one value's rounding in single precision.

    `noise` is zero for a column that came in double precision.
    """

    values: Floats
    noise: Floats

    @classmethod
    def of(cls, sample: Sample, labels: Sequence[str], terms: Sequence[Term]) -> "Glimpse":
        values = sample.some_rows(labels, _spread_over(len(sample), max(_SURVEYED_ROWS, 2 * len(labels))))
        if not len(sample):
            return cls(values, np.zeros(len(labels)))
        sizes, middle = np.abs(values), values.shape[1] // 2
        typical = np.partition(sizes, middle)[:, middle, None]
        # One wild row would make any two columns look alike.
        tame = ((sizes <= _WILD * typical) | (typical == 0)).all(axis=0)
        return cls(values[:, tame], _SINGLE * typical[:, 0] * [_came_single(sample, term) for term in terms])

    def survey(self) -> "Survey":
        rows = np.vstack([np.ones(self.values.shape[1]), self.values]).T
        return Survey(GramRoot.of(rows[None]), len(rows) * self.noise**2)


@dataclass(frozen=True)
class Survey:
    """The root of a constant and the columns in the rows seen, and their squared rounding. It adds over blocks."""

    root: GramRoot
    noise: Floats

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(self.root + other.root, self.noise + other.noise)

    def basis(self, labels: Sequence[str], groups: Sequence[range]) -> "Basis | None":
        """A column is taken net only of earlier ones in its group. None if all can stay as they are."""
        root, matrix = self.root.rows[0], np.eye(len(labels))
        if len(root) <= len(labels) or not np.isfinite(root).all():
            return None
        columns = root[:, 1:] - np.outer(root[:, 0], root[:, 0] @ root[:, 1:]) / (root[:, 0] @ root[:, 0])
        lengths = np.linalg.norm(columns, axis=0)
        noise = np.sqrt(self.noise) + _DOUBLE * np.linalg.norm(root[:, 1:], axis=0)
        for group in groups:
            added = np.abs(np.diagonal(np.linalg.qr(columns[:, group], mode="r")))
            kept: list[int] = []
            for j, own in zip(group, added, strict=True):
                if not own > _FAINT * lengths[j] + noise[j]:
                    slopes, left = _regressed(columns, j, kept)
                    if left <= noise[j] + np.abs(slopes) @ noise[kept]:
                        continue
                    if left <= _FAINT * lengths[j]:
                        needed = np.array(kept)[np.abs(slopes) * lengths[kept] > 10 * left].tolist()
                        matrix[needed, j] = -_regressed(columns, j, needed)[0]
                kept.append(j)
        return Basis(tuple(labels), matrix) if np.triu(matrix, 1).any() else None


def _regressed(columns: Floats, j: int, others: list[int]) -> tuple[Floats, float]:
    """Column j's slopes on the others, and the length of what they leave."""
    lengths = np.linalg.norm(columns[:, others], axis=0)
    slopes = np.linalg.lstsq(columns[:, others] / lengths, columns[:, j], rcond=1e-15)[0] / lengths
    return slopes, float(np.linalg.norm(columns[:, j] - columns[:, others] @ slopes))


@dataclass(frozen=True)
class Basis:
    """The new columns are the old ones times `matrix`, so the old coefficients are `matrix` times the new."""

    labels: tuple[str, ...]
    matrix: Floats

    def part(self, chosen: slice) -> "Basis":
        return replace(self, labels=self.labels[chosen], matrix=self.matrix[chosen, chosen])

    def apply(self, sample: Sample) -> None:
        for j in reversed(range(len(self.labels))):
            if len(used := np.flatnonzero(self.matrix[:, j])) > 1:
                sample.combine(self.labels[j], {self.labels[i]: self.matrix[i, j] for i in used})

    def unknown(self, new: Flags) -> Flags:
        """Which old coefficients rest on one of these new ones. Both are on the last axis."""
        return new @ (self.matrix.T != 0)
