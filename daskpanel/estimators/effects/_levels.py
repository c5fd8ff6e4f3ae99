"""Factors, which group rows by the labels of one or more terms, and the numbering of their levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel.engine._numbering import numbered as numbered
from daskpanel.kernels._codes import find_keys, take_codes, take_numbers, tally
from daskpanel.terms._language import Term

Codes = NDArray[np.int32]
Keys = NDArray[np.int64]
Factor = tuple[Term, ...]

_TAKES: dict[Any, Any] = {np.dtype(np.int32): take_codes, np.dtype(np.float64): take_numbers}


@dataclass(frozen=True)
class Levels:
    """A factor's levels in a sample, in the order of their labels.

    A level's key is its place in the grid of all parts' `labels`. `codes` are what stands for the levels in the
    sample's pieces, among `span` possible ones. `clumped` says that each level's rows come together.
    """

    labels: tuple[pd.Index, ...]
    keys: Keys
    codes: Keys
    span: int
    counts: Codes
    clumped: bool

    def __len__(self) -> int:
        return len(self.keys)

    def numbering(self, first: int = 0) -> Codes:
        """By code, the level's position from `first` on."""
        found = np.zeros(self.span, np.int32)
        found[self.codes] = np.arange(first, first + len(self), dtype=np.int32)
        return found

    def index(self) -> pd.Index:
        places = np.unravel_index(self.keys, [len(each) for each in self.labels])
        if len(places) == 1:
            return self.labels[0][places[0]]
        return pd.MultiIndex(self.labels, places, verify_integrity=False)


def taken(values: NDArray[Any], places: NDArray[Any], out: Any = None) -> NDArray[Any]:
    """`values[..., places]`, for places that are not negative. NumPy would first widen them, and check each."""
    kernel = _TAKES.get(values.dtype) if values.ndim == 1 and places.dtype == np.int32 else None
    if kernel is None:
        return values.take(places, -1, out, "clip")
    out = np.empty(len(places), values.dtype) if out is None else out
    kernel(np.ascontiguousarray(values), np.ascontiguousarray(places), out)
    return out


class Numbering:
    """The positions of keys among `distinct` ones. Their leading bits narrow the search to about one."""

    def __init__(self, distinct: Keys) -> None:
        self.distinct = distinct
        self._shift = (int(distinct.max(initial=0)) // max(len(distinct), 1)).bit_length()
        buckets = np.right_shift(
            distinct, self._shift, out=np.empty(len(distinct), np.int32), casting="unsafe"
        )
        self._firsts = np.zeros(buckets.max(initial=0) + 2, np.int32)
        tally(buckets, self._firsts[1:])
        self._firsts.cumsum(out=self._firsts)

    def __call__(self, keys: NDArray[Any]) -> Codes:
        codes = np.empty(len(keys), np.int32)
        find_keys(keys.astype(np.int64, copy=False), self.distinct, self._shift, self._firsts, codes)
        return codes


def crossed(codes: Sequence[NDArray[Any]], sizes: Sequence[int]) -> NDArray[Any]:
    """Each row's place in the grid of all combinations."""
    if len(codes) == 1:
        return codes[0]
    keys: Any = codes[0].astype(np.int32 if math.prod(sizes) < 2**31 else np.int64)
    for own, size in zip(codes[1:], sizes[1:], strict=True):
        keys *= size
        keys += own
    return keys


def combinations(codes: Sequence[Codes], sizes: Sequence[int]) -> tuple[Codes, int]:
    """A code for each combination that occurs, however many are possible, and their number."""
    found, size = codes[0], sizes[0]
    for own, other in zip(codes[1:], sizes[1:], strict=True):
        found, distinct = numbered(found.astype(np.int64) * other + own)
        size = len(distinct)
    return found, size


def united(parts: Sequence[pd.Index]) -> tuple[pd.Index, list[Codes]]:
    """All labels in order, and where each part's are among them. A last entry keeps the code -1 as it is."""
    filled = [part for part in parts if len(part)] or [parts[0]]
    if len({part.dtype for part in filled}) > 1:  # pandas would bring unlike numbers together as floats
        filled = [part.astype(object) for part in filled]
    joined = filled[0].append(filled[1:])
    try:
        codes, labels = joined.factorize(sort=True)
    except TypeError:
        codes, labels = joined.astype(str).factorize(sort=True)
    maps = np.split(codes, np.cumsum([len(part) for part in parts[:-1]]))
    return labels, [np.append(each, -1).astype(np.int32) for each in maps]
