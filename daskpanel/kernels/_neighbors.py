"""Exact nearest neighbours for a tile of nearby queries, one per lane.

The rows are in the order of `_tree`. Level 0 of the index has them in leaves of LANES; each higher level has
one row from each leaf below it. `leaves[node]` is (coordinate, lane) with the rows' groups as a last
coordinate, `boxes[node]` bounds all rows under the node, and level l's nodes start at `levels[l]`.

A level is thus both a layer of the tree and a thinned sample. The search runs from a coarse sample down, each
level giving the next a radius that holds only slightly more rows than it needs. A leaf is read once for the
whole tile. If a radius proves too small the search is repeated with a wider one, so the result is exact.
"""

from typing import Any

import numpy as np

from daskpanel.kernels._jit import Floats1, Floats2, InFloats2, InFloats3, InInts1, helper, kernel, routine
from daskpanel.kernels._lanes import LANES, append_chosen, as_lanes, lane_bits, lowest_bit, spread, where

_EVERYTHING = 1e300
_BINS = 1024


@helper
def candidate_room(capacity: int) -> Any:
    """For each lane: its candidates' squared distances, their rows, and how many there are."""
    return (
        np.empty((LANES, capacity + LANES)),
        np.empty((LANES, capacity + LANES), np.int32),
        np.zeros(LANES, np.int64),
    )


@routine
def _collect(
    leaves: InFloats3, boxes: InFloats3, levels: InInts1, level: int, tile: Floats2, radii: Floats2, room: Any
) -> None:
    """Gather the rows of `level` within each lane's squared radius, but for those of the query's group.

    A count beyond the room's capacity is right, though the candidates then are not all kept.
    """
    distances, rows, counts = room
    points, queries, reach = as_lanes(leaves), as_lanes(tile), as_lanes(radii)[0]
    dimensions, stride = len(tile) - 1, distances.shape[1]
    for lane in range(LANES):
        counts[lane] = 0 if radii[0, lane] >= 0 else counts[lane]
    pending = np.empty((len(levels) * LANES, 2), np.int64)
    pending[0, 0], pending[0, 1] = len(levels) - 2, 0
    waiting = 1
    while waiting:
        waiting -= 1
        depth, first = pending[waiting, 0], pending[waiting, 1]
        for position in range(first, min(first + LANES, levels[depth + 1] - levels[depth])):
            node = np.uint64(levels[depth] + position)
            nearest = spread(0.0)
            for j in range(dimensions):
                below, above = boxes[node, j, 0] - queries[j], queries[j] - boxes[node, j, 1]
                gap = where(below > above, below, above)
                gap = where(gap > 0.0, gap, 0.0)
                nearest += gap * gap
            touching = lane_bits(reach >= nearest)
            if depth > level:
                pending[waiting, 0], pending[waiting, 1] = depth - 1, position * LANES
                waiting += touching != 0
                continue
            while touching:
                lane = lowest_bit(touching)
                touching &= touching - 1
                at = np.uint64(lane)
                squares = spread(0.0)
                for j in range(dimensions):
                    gap = points[node, j] - tile[j, at]
                    squares += gap * gap
                squares = where(
                    points[node, np.uint64(dimensions)] == tile[np.uint64(dimensions), at], np.inf, squares
                )
                end = lane * stride + min(counts[at], stride - LANES)
                counts[at] += (
                    append_chosen(radii[0, at] >= squares, squares, position * LANES, distances, rows, end)
                    - end
                )


@routine
def order_statistics(values: Floats1, ranks: InInts1, bins: Any, out: Floats1) -> None:
    """`out` becomes the values at ascending `ranks`, counted from 1. `bins` gets each value's histogram bin,
    and no value in a lower bin is greater than one in a higher."""
    a = b = c = d = 0.0
    for i in range(0, len(values) - 3, 4):
        a, b, c, d = max(a, values[i]), max(b, values[i + 1]), max(c, values[i + 2]), max(d, values[i + 3])
    largest = max(a, b, c, d, values[len(values) // 4 * 4 - 1 if len(values) > 3 else 0 :].max())
    size = min(_BINS, len(values))
    scale = (size - 1) / largest if largest > 1e-290 else 0.0
    for i in range(len(values)):
        bins[i] = np.int32(values[i] * scale)
    counts = np.zeros(size, np.int32)
    for i in range(len(values)):
        counts[np.uint32(bins[i])] += 1

    wanted = np.zeros(size, np.bool_)
    offsets = np.empty(len(ranks), np.int64)
    current = before = members = 0
    for r in range(len(ranks)):
        while before + counts[current] < ranks[r]:
            before += counts[current]
            current += 1
        if not wanted[current]:
            wanted[current] = True
            members += counts[current]
        offsets[r] = members - counts[current] + ranks[r] - before - 1
    chosen = np.empty(members)
    filled = 0
    for i in range(len(values)):
        if wanted[np.uint32(bins[i])]:
            chosen[filled] = values[i]
            filled += 1
    chosen.sort()
    for r in range(len(ranks)):
        out[r] = chosen[offsets[r]]


@routine
def find_candidates(
    leaves: InFloats3, boxes: InFloats3, levels: InInts1, queries: InFloats2, k: int, room: Any
) -> Any:
    """Fill the room, for each of at most LANES queries, with all rows within a radius that holds at least k.

    A query is its coordinates and then the group to leave out. Returns the room, which may be a larger one.
    """
    tile = np.zeros((queries.shape[1], LANES))
    for lane in range(len(queries)):
        for j in range(len(tile)):
            tile[j, lane] = queries[lane, j]
    radii = np.empty((1, LANES))
    short = np.arange(LANES) < len(queries)
    needs = np.empty(len(levels), np.int64)
    margin = 2.5
    while True:
        needs[0], top = k, 0
        while (levels[top + 1] - levels[top]) * LANES > max(2 * needs[top], LANES * LANES):
            expected = needs[top] / LANES
            top += 1
            needs[top] = int(expected + margin * (np.sqrt(expected) + 0.5)) + 1
        for lane in range(LANES):
            radii[0, lane] = _EVERYTHING if short[lane] else -1.0
        for level in range(top, -1, -1):
            _collect(leaves, boxes, levels, level, tile, radii, room)
            if room[2].max() > room[0].shape[1] - LANES:
                room = _enlarged(room)
                _collect(leaves, boxes, levels, level, tile, radii, room)
            distances, rows, counts = room
            for lane in range(LANES):
                if level > 0 and short[lane] and counts[lane] >= needs[level]:
                    found = distances[lane, : counts[lane]]
                    order_statistics(found, needs[level : level + 1], rows[lane], radii[0, lane : lane + 1])
        again = False
        for lane in range(LANES):
            short[lane] = short[lane] and room[2][lane] < k and radii[0, lane] < _EVERYTHING
            again |= short[lane]
        if not again:
            return room
        margin *= 3


@helper
def _enlarged(room: Any) -> Any:
    distances, rows, counts = room
    larger = candidate_room(counts.max() * 5 // 4)
    for lane in range(LANES):
        larger[2][lane] = counts[lane]
        for i in range(min(counts[lane], distances.shape[1])):
            larger[0][lane, i], larger[1][lane, i] = distances[lane, i], rows[lane, i]
    return larger


@kernel
def nearest_distances(
    leaves: InFloats3, boxes: InFloats3, levels: InInts1, queries: InFloats2, out: Floats1
) -> None:
    """Each query's distance to the nearest row outside its group."""
    room = candidate_room(LANES * LANES)
    for start in range(0, len(queries), LANES):
        tile = queries[start : start + LANES]
        room = find_candidates(leaves, boxes, levels, tile, 1, room)
        for lane in range(len(tile)):
            count = room[2][lane]
            out[start + lane] = np.sqrt(room[0][lane, :count].min()) if count else np.inf
