"""Exact quantiles of more values than fit in memory."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from daskpanel.engine._blocks import Blocks, reduce_blocks

_DIGIT_BITS = 16
_MOST_GATHERED = 1_000_000
_SIGN = np.uint64(1 << 63)

Values = Callable[[Any], NDArray[np.float64]]


def exact_quantiles(blocks: Blocks, values: Values, levels: Sequence[float]) -> NDArray[np.float64]:
    """`numpy.quantile` of the finite `values(block)` over all blocks; NaN if there are none."""
    return searched_quantiles(partial(reduce_blocks, "quantiles", blocks), values, levels)


def searched_quantiles(
    reduced: Callable[[Any], Any], values: Values, levels: ArrayLike
) -> NDArray[np.float64]:
    """The same for any parts, where `reduced(step)` merges `step(part)` over them.

    Floats are mapped to integers in the same order. Each pass counts the next 16 bits of those that
    could still be a wanted order statistic, until they are few enough to gather.
    """
    found = reduced(partial(_narrow, values, 0, {0: False}))
    total = int(found[0].sum())
    if total == 0:
        return np.full(np.shape(levels), np.nan)
    positions = (total - 1) * np.asarray(levels)
    ranks = np.stack([np.floor(positions), np.ceil(positions)]).astype(np.int64)

    searches = {int(rank): (0, int(rank)) for rank in ranks.ravel()}  # rank: (prefix, rank within it)
    keys: dict[int, int] = {}
    for bits in range(_DIGIT_BITS, 65, _DIGIT_BITS):
        gather: dict[int, bool] = {}
        for rank, (prefix, within) in list(searches.items()):
            if isinstance(found[prefix], list):
                keys[rank] = int(np.partition(np.concatenate(found[prefix]), within)[within])
                del searches[rank]
                continue
            counts = found[prefix]
            digit = int(np.searchsorted(counts.cumsum(), within, side="right"))
            longer = prefix << _DIGIT_BITS | digit
            searches[rank] = (longer, within - int(counts[:digit].sum()))
            gather[longer] = bool(counts[digit] <= _MOST_GATHERED)
        if bits == 64 or not searches:
            break
        found = reduced(partial(_narrow, values, bits, gather))
    keys.update({rank: prefix for rank, (prefix, _) in searches.items()})

    ordered = np.array([[keys[rank] for rank in row] for row in ranks.tolist()], dtype=np.uint64)
    low, high = np.where(ordered & _SIGN, ordered ^ _SIGN, ~ordered).view(np.float64)
    return low + (high - low) * (positions - ranks[0])


def _narrow(values: Values, bits: int, gather: dict[int, bool], block: Any) -> dict[int, Any]:
    """For each prefix of `bits` bits: the keys that have it, or the counts of their next digit."""
    numbers = values(block)
    raw = (numbers if (finite := np.isfinite(numbers)).all() else numbers[finite]).view(np.int64)
    keys = (raw >> 63).view(np.uint64)
    keys |= _SIGN
    keys ^= raw.view(np.uint64)
    if len(gather) > 1:  # one sifting by the first digit serves all prefixes
        wanted = np.zeros(1 << _DIGIT_BITS, bool)
        wanted[[prefix >> bits - _DIGIT_BITS for prefix in gather]] = True
        keys = keys.compress(wanted.take((keys >> np.uint64(64 - _DIGIT_BITS)).view(np.int64)))
    found: dict[int, Any] = {}
    for prefix, few in gather.items():
        inside = keys[keys >> np.uint64(64 - bits) == prefix] if bits else keys
        if few:
            found[prefix] = [inside]
        else:
            digits = (inside << np.uint64(bits) if bits else inside) >> np.uint64(64 - _DIGIT_BITS)
            found[prefix] = np.bincount(digits.view(np.int64), minlength=1 << _DIGIT_BITS)
    return found
