"""Exact nearest neighbours for a tile of nearby queries, one per lane.

The rows are in the order of `_tree`. Level 0 of the index has them in leaves of LANES; each higher level has
one row from each leaf below it. `leaves[node]` is (coordinate, lane), `boxes[node]` bounds all rows under the
node, and level l's nodes start at `levels[l]`. A level is thus both a layer of the tree and a thinned sample.
The search runs from a coarse sample down, each level giving the next a radius that holds only slightly more
rows than it needs. A leaf is read once for the whole tile.

Leaves and boxes are in single precision, shifted and scaled by `frame`, and only sift the rows. Distances are
then taken afresh from the double-precision `records`. A query is done when k of them lie within a radius
that allows for all the rounding in the sift; otherwise it is searched again more widely. So nothing is
approximate.
"""

from typing import Any

import numpy as np

from daskpanel.kernels._jit import Floats1, InFloats2, Searchable, helper, kernel, routine
from daskpanel.kernels._lanes import (
    LANES,
    STRIP,
    append_lanes,
    append_values,
    as_lanes,
    as_strips,
    lane_bits,
    lowest_bit,
    spread_single,
    total,
    where,
)
from daskpanel.kernels._local_moments import LINEAR, centre_on
from daskpanel.kernels._selection import count_at_most, kth_smallest, rough_kth_smallest

# Scaled rows lie within 1 of the origin. Queries beyond _FAR are moved in, which only lets more rows through.
_FAR = 1e15
_EVERYTHING = 1e38
_ROUNDING = 2.0**-22


@helper
def candidate_room(capacity: int) -> Any:
    """For each lane: its candidates' squared distances, their rows, and how many there are."""
    shape = (LANES, capacity + LANES)
    return np.empty(shape), np.empty(shape, np.int32), np.zeros(LANES, np.int64)


@routine
def _sift(index: Searchable, level: int, tile: Any, radii: Any, found: Any, counts: Any) -> None:
    """Collect the rows of `level` within each lane's squared radius; a negative one leaves its lane alone.

    `found[lane]` gets the rows at level 0, and the bits of their squared distances at higher ones. A count
    beyond its capacity is right, though not all are then kept.
    """
    boxes, levels = index[1], index[2]
    points, queries, reach = as_lanes(index[0]), as_lanes(tile), as_lanes(radii)[0]
    squares_found = found.view(np.float32)
    stride = found.shape[1]
    for lane in range(LANES):
        counts[lane] = 0 if radii[0, lane] >= 0 else counts[lane]
    pending = np.empty((len(levels) * LANES, 2), np.int64)
    pending[0, 0], pending[0, 1] = len(levels) - 2, 0
    waiting = 1
    touched = np.empty(LANES, np.int64)
    while waiting:
        waiting -= 1
        depth, first = pending[waiting, 0], pending[waiting, 1]
        reached = 0
        for child in range(min(LANES, levels[depth + 1] - levels[depth] - first)):
            node = np.uint64(levels[depth] + first + child)
            nearest = spread_single(0.0)
            for j in range(len(tile)):
                below, above = boxes[node, j, 0] - queries[j], queries[j] - boxes[node, j, 1]
                gap = where(below > above, below, above)
                gap = where(gap > 0.0, gap, 0.0)
                nearest += gap * gap
            touched[child] = lane_bits(reach >= nearest)
            reached |= np.int64(touched[child] != 0) << child  # type: ignore[assignment]
        while reached:
            child = lowest_bit(reached)
            reached &= reached - 1
            if depth > level:
                pending[waiting, 0], pending[waiting, 1] = depth - 1, (first + child) * LANES
                waiting += 1
                continue
            node, touching = np.uint64(levels[depth] + first + child), touched[child]
            while touching:
                lane = lowest_bit(touching)
                touching &= touching - 1
                at = np.uint64(lane)
                squares = spread_single(0.0)
                for j in range(len(tile)):
                    gap = points[node, j] - tile[j, at]
                    squares += gap * gap
                inside, end = radii[0, at] >= squares, lane * stride + min(counts[at], stride - LANES)
                if level == 0:
                    counts[at] += append_lanes(inside, (first + child) * LANES, found, end)
                else:
                    counts[at] += append_values(inside, squares, squares_found, end)


@routine
def _measure(index: Searchable, query: Floats1, rows: Any, distances: Floats1) -> int:
    """Drop the rows of the query's group, take the others' exact squared distances, and return their number."""
    records, groups = as_strips(index[4]), index[5]
    count = len(rows)
    if query[-1] >= 0:
        own, kept = np.int32(query[-1]), np.uint64(0)
        for i in range(len(rows)):
            rows[kept] = rows[i]
            kept += np.uint64(groups[np.uint32(rows[i])] != own)
        count = np.int64(kept)  # type: ignore[assignment]
    room = np.zeros((2, records.shape[1], STRIP))
    centre_on(query, 0.0, room[0])
    room[1].reshape(-1)[LINEAR:] = 1.0
    centre, is_coordinate = as_strips(room[0]), as_strips(room[1])
    first_centre, first_mask = centre[0], is_coordinate[0]
    for i in range(count):
        row = np.uint32(rows[i])
        gap = where(first_mask, records[row, 0] - first_centre, 0.0)
        squares = gap * gap
        for strip in range(1, len(centre)):
            gap = records[row, strip] - centre[strip]
            squares += gap * gap
        distances[i] = total(squares)
    return count


@routine
def find_candidates(index: Searchable, queries: InFloats2, k: int, room: Any) -> Any:
    """Fill the room, for each of at most LANES queries, with its k nearest rows, any tied with them, and more.

    A query is its coordinates and then the group to leave out, or -1. Returns the room, which may be larger.
    """
    levels, frame = index[2], index[3]
    dimensions = queries.shape[1] - 1
    scale, group_rows = frame[dimensions], int(frame[dimensions + 1])
    tile, slack = np.zeros((dimensions, LANES), np.float32), np.zeros(LANES)
    for lane in range(len(queries)):
        for j in range(dimensions):
            tile[j, lane] = min(max((queries[lane, j] - frame[j]) * scale, -_FAR), _FAR)
            slack[lane] += _ROUNDING * abs(tile[j, lane]) + 1e-19
    shrink = 1 - (dimensions + 8) * _ROUNDING
    radii = np.empty((1, LANES), np.float32)
    short = np.arange(LANES) < len(queries)
    needs = np.empty(len(levels), np.int64)
    margin = 2.0
    while True:
        needs[0], top = k + group_rows * (queries[0, dimensions] >= 0), 0
        while (levels[top + 1] - levels[top]) * LANES > max(2 * needs[top], LANES * LANES):
            expected = needs[top] / LANES
            top += 1
            needs[top] = int(expected + margin * (np.sqrt(expected) + 0.5)) + 1
        for lane in range(LANES):
            radii[0, lane] = _EVERYTHING if short[lane] else -1.0
        for level in range(top, -1, -1):
            _sift(index, level, tile, radii, room[1], room[2])
            if room[2].max() > room[0].shape[1] - LANES:
                room = _enlarged(room)
                _sift(index, level, tile, radii, room[1], room[2])
            for lane in range(LANES):
                if level > 0 and short[lane] and room[2][lane] >= needs[level]:
                    reach = rough_kth_smallest(room[1][lane, : room[2][lane]], needs[level])
                    radii[0, lane] = ((np.sqrt(reach) + 3 * slack[lane]) / shrink**3) ** 2
        again = False
        for lane in range(LANES):
            if short[lane]:
                distances = room[0][lane]
                room[2][lane] = count = _measure(
                    index, queries[lane], room[1][lane, : room[2][lane]], distances
                )
                complete = max(np.sqrt(np.float64(radii[0, lane])) * shrink - slack[lane], 0.0) / scale
                short[lane] = (
                    radii[0, lane] < _EVERYTHING / 2 and count_at_most(distances[:count], complete**2) < k
                )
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
def nearest_distances(index: Searchable, queries: InFloats2, k: int, out: Floats1) -> None:
    """Each query's distance to the k-th nearest row outside its group."""
    room = candidate_room(LANES * LANES)
    for start in range(0, len(queries), LANES):
        tile = queries[start : start + LANES]
        room = find_candidates(index, tile, k, room)
        for lane in range(len(tile)):
            count = room[2][lane]
            out[start + lane] = np.sqrt(kth_smallest(room[0][lane, :count], k)) if count >= k else np.inf
