"""Plain delimited text to numbers and label codes, in one pass. Anything unusual is left to a general parser.

A number of up to 15 digits is a whole number over a power of ten, both exact in floating point, so one
division rounds it correctly (Clinger 1990). Other cells of a number column, and each new label, are copied
aside as text.
"""

from typing import Any

import numpy as np

from daskpanel.kernels._arrays import new_empty, new_zeros
from daskpanel.kernels._jit import (
    Bytes1,
    Floats2,
    InBytes1,
    InInts1,
    Ints1,
    Labels2,
    Words2,
    helper,
    kernel,
    routine,
)

SKIPPED, NUMBER, LABEL = range(3)
NOT_PLAIN, TABLE_FULL = -1, -2

_QUOTE, _NEWLINE, _RETURN, _MINUS, _ZERO = b'"\n\r-0'
_POWERS = 10.0 ** np.arange(16)
_QUEUED = 256
_EXACT_LENGTH = 15  # two words tell apart all labels up to this long


@helper
def _set_aside(text: InBytes1, start: Any, stop: Any, aside: Bytes1, ends: Ints1, entry: int) -> None:
    at = ends[entry]
    for i in range(stop - start):
        aside[at + i] = text[start + i]
    ends[entry + 1] = at + stop - start


@helper
def _number(text: InBytes1, at: Any, mark: int) -> tuple[float, Any]:
    """The number that starts here, or NaN, and where it ends."""
    one, negative = np.uint64(1), text[at] == _MINUS
    at += np.uint64(negative)
    start, whole, decimals, marks = at, 0, 0, 0
    while np.uint8(text[at] - _ZERO) < 10:
        whole = 10 * whole + (text[at] - _ZERO)
        at += one
    if text[start] == _ZERO and at - start > 1:  # a leading zero may make it a code
        return np.nan, at
    if text[at] == mark:
        at += one
        marks = 1
        while np.uint8(text[at] - _ZERO) < 10:
            whole = 10 * whole + (text[at] - _ZERO)
            at += one
            decimals += 1
    if not 0 < np.int64(at - start) - marks < len(_POWERS):
        return np.nan, at
    return whole / _POWERS[np.uint64(decimals)] * (1.0 - 2.0 * negative), at


@routine
def _look_up(
    text: InBytes1,
    queue: Words2,
    table: Words2,
    counts: Ints1,
    codes: Labels2,
    aside: Bytes1,
    ends: Ints1,
    owners: Ints1,
    entries: int,
) -> int:
    """Code the queued labels: two words of text, a tag of length and column, a slot, a start and a row."""
    for i in range(len(queue)):  # independent loads, whose cache misses overlap
        queue[i, 6] = table[queue[i, 3], 2]
    for i in range(len(queue)):
        head, tail, tag, slot = queue[i, 0], queue[i, 1], queue[i, 2], queue[i, 3]
        low, length, label = np.int64(queue[i, 4]), np.int64(tag) >> 24, (np.int64(tag) & 0xFFFFFF) - 1
        while table[slot, 2] != 0:
            if table[slot, 0] == head and table[slot, 1] == tail and table[slot, 2] == tag:
                same = True
                if length > _EXACT_LENGTH:
                    first = ends[table[slot, 3] >> np.uint64(32)]
                    for j in range(length):
                        same &= aside[first + j] == text[low + j]
                if same:
                    break
            slot = (slot + np.uint64(1)) & np.uint64(len(table) - 1)
        if table[slot, 2] == 0:
            table[slot, 0], table[slot, 1], table[slot, 2] = head, tail, tag
            table[slot, 3] = entries << 32 | counts[label]
            counts[label] += 1
            _set_aside(text, low, low + length, aside, ends, entries)
            owners[entries] = -1 - label
            entries += 1
        codes[label, queue[i, 5]] = table[slot, 3] & np.uint64(0xFFFFFFFF)
    return entries


@kernel
def parse_plain(
    text: InBytes1,
    delimiter: int,
    mark: int,
    kinds: InInts1,
    numbers: Floats2,
    codes: Labels2,
    table: Words2,
    aside: Bytes1,
    ends: Ints1,
    owners: Ints1,
) -> int:
    """Fill (column, row) `numbers` and `codes` from `text`, which ends in a newline; return the entries set aside.

    Entry i is `aside[ends[i] : ends[i + 1]]`. `owners[i]` is its flat position in `numbers`, or -1 - j for
    the next label of the j-th label column. `table` is an empty hash table whose length is a power of two.
    """
    at, one, entries, waiting = np.uint64(0), np.uint64(1), 0, 0
    counts, mask = new_zeros(len(codes), np.int64), np.uint64(len(table) - 1)
    queue = new_empty((_QUEUED + len(codes), 7), np.uint64)
    ends[0] = 0
    for row in range(numbers.shape[1]):
        number = label = 0
        for column in range(len(kinds)):
            quoted = text[at] == _QUOTE
            at += np.uint64(quoted)
            start, closer = at, _QUOTE if quoted else delimiter
            value, parsed, head, tail = np.nan, at, np.uint64(0), np.uint64(0)
            if kinds[column] == NUMBER:
                value, parsed = _number(text, at, mark)
                at = parsed
            while text[at] != closer and text[at] != _NEWLINE and text[at] != _RETURN:
                if at - start < 8:
                    head = head << np.uint64(8) | np.uint64(text[at])
                else:
                    tail = tail * np.uint64(257) + np.uint64(text[at])
                at += one
            low, high = np.int64(start), np.int64(at)

            if kinds[column] == NUMBER:
                numbers[number, row] = value
                if high > low and (at != parsed or np.isnan(value)):
                    _set_aside(text, low, high, aside, ends, entries)
                    owners[entries] = number * numbers.shape[1] + row
                    entries += 1
                number += 1
            elif kinds[column] == LABEL:
                tag = np.uint64((high - low) << 24 | (label + 1))
                slot = (head * np.uint64(0x9E3779B97F4A7C15) + tail + tag) * np.uint64(0xBF58476D1CE4E5B9)
                slot = (slot ^ slot >> np.uint64(29)) * np.uint64(0x94D049BB133111EB) >> np.uint64(32) & mask
                queue[waiting, 0], queue[waiting, 1], queue[waiting, 2] = head, tail, tag
                queue[waiting, 3], queue[waiting, 4], queue[waiting, 5] = slot, start, row
                waiting += 1
                label += 1

            if quoted and text[at] != _QUOTE:
                return NOT_PLAIN
            at += np.uint64(quoted)
            last = column == len(kinds) - 1
            at += np.uint64(last and text[at] == _RETURN)
            if text[at] != (_NEWLINE if last else delimiter):
                return NOT_PLAIN
            at += one
        if waiting >= _QUEUED or row == numbers.shape[1] - 1:
            if 2 * (counts.sum() + waiting) > len(table):
                return TABLE_FULL
            entries = _look_up(text, queue[:waiting], table, counts, codes, aside, ends, owners, entries)
            waiting = 0
    return entries
