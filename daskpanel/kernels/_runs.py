"""Zstandard frames (RFC 8878) of two kinds of block alone: raw bytes, and one byte repeated.

Any decoder turns such a frame into a whole rectangle, whereas we write and read only its observed stretches.
"""

import numpy as np

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import Bytes1, InBytes1, InInts1, InLabels1, Ints1, Ints2, Labels1, helper, kernel

_RAW, _REPEATED = 0, 1
_LARGEST_BLOCK = 1 << 17
# The magic number, then "eight bytes of content size follow", then a window of one block.
_OPENING = 0x38_C0_FD2FB528
_HEADER = 14


@helper
def _put(out: Bytes1, at: int, number: int, size: int) -> int:
    for i in range(size):
        out[np.uint64(at + i)] = number >> 8 * i & 255
    return at + size


@helper
def _get(data: InBytes1, at: int, size: int) -> int:
    number = 0
    for i in range(size):
        number |= int(np.int64(data[np.uint64(at + i)])) << 8 * i
    return number


@helper
def _copy(source: InBytes1, origin: int, out: Bytes1, at: int, size: int) -> int:
    for i in range(np.uint64(size)):
        out[np.uint64(at) + i] = source[np.uint64(origin) + i]
    return at + size


@kernel
def framed(data: InBytes1, starts: InInts1, sizes: InInts1, total: int, filler: int, word: int) -> Bytes1:
    """A frame of `total` bytes, in which runs of `data` begin at `starts` and all else is the `filler` byte.

    Empty blocks put each run on a multiple of `word`, so that shuffling the frame's bytes still helps to
    compress it.
    """
    blocks = len(starts) + len(data) // _LARGEST_BLOCK + 1
    out = new_empty(
        _HEADER + len(data) + (4 + 3 * word) * blocks + 4 * (total // _LARGEST_BLOCK + 2), np.uint8
    )
    at, done, taken, i = _put(out, _put(out, 0, _OPENING, 6), total, 8), 0, 0, 0
    while done < total:
        start = starts[i] if i < len(starts) else total
        while done < start:
            size = min(start - done, _LARGEST_BLOCK)
            at, done = _put(out, at, filler << 24 | size << 3 | _REPEATED << 1, 4), done + size
        end = start
        while i < len(starts) and starts[i] == end:
            end, i = end + sizes[i], i + 1
        while done < end:
            while (at + 3) % word:
                at = _put(out, at, 0, 3)
            size = min(end - done, _LARGEST_BLOCK)
            at = _copy(data, taken, out, _put(out, at, size << 3 | _RAW << 1, 3), size)
            done, taken = done + size, taken + size
    return out[: _put(out, at, 1, 3)]  # an empty block, marked as the last


@kernel
def unframed(frame: InBytes1, data: Bytes1) -> tuple[Ints2, int]:
    """Copy a frame's raw bytes to `data`, which is as long as the frame.

    Returns where each run of them starts and ends in the content, and the content's size; -1 if this is not such
    a frame.
    """
    runs, count, at, done, taken = new_empty((2, len(frame) // 8 + 1), np.int64), 0, _HEADER, 0, 0
    if len(frame) >= _HEADER and _get(frame, 0, 6) == _OPENING:
        while at + 3 <= len(frame):
            header = _get(frame, at, 3)
            kind, size, at = header >> 1 & 3, header >> 3, at + 3
            if kind > _REPEATED or at + (size if kind == _RAW else 1) > len(frame):
                break
            if kind == _RAW and size:
                if count == 0 or runs[1, count - 1] < done:
                    runs[0, count] = done
                    count += 1
                runs[1, count - 1], taken = done + size, _copy(frame, at, data, taken, size)
            at, done = at + (size if kind == _RAW else 1), done + size
            if header & 1:
                return runs[:, :count].copy(), done if done == _get(frame, 6, 8) else -1
    return runs[:, :0].copy(), -1


@kernel
def spell_rows(codes: InLabels1, offsets: InInts1, letters: InBytes1, out: Bytes1) -> None:
    """Each row's label, after its length in four bytes. `offsets` cut `letters` into the labels."""
    at = 0
    for code in codes:
        size = offsets[code + 1] - offsets[code]
        at = _copy(letters, offsets[code], out, _put(out, at, size, 4), size)


@kernel
def code_rows(
    data: InBytes1, ends: InInts1, counts: Ints1, codes: Labels1, offsets: Ints1, letters: Bytes1
) -> int:
    """Undo `spell_rows`, with a new label wherever the text differs from the row before.

    `counts` gets the rows in the runs of `data` that have these `ends`. Returns the number of labels, or -1 if
    the rows do not fit the runs.
    """
    at = row = labels = 0
    offsets[0] = 0
    for run in range(len(ends)):
        first = row
        while at + 4 <= ends[run]:
            size, at = _get(data, at, 4), at + 4
            if at + size > ends[run]:
                return -1
            different = labels == 0 or size != offsets[labels] - offsets[labels - 1]
            for i in range(np.uint64(0 if different else size)):
                different |= data[np.uint64(at) + i] != letters[np.uint64(offsets[labels - 1]) + i]
            if different:
                offsets[labels + 1] = _copy(data, at, letters, offsets[labels], size)
                labels += 1
            codes[row], row, at = labels - 1, row + 1, at + size
        if at != ends[run]:
            return -1
        counts[run] = row - first
    return labels
