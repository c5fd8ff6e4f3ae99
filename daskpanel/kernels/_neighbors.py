"""Exact nearest neighbours, sifted for four nearby queries at a time.

The rows are in the order of `_tree`. Level 0 of the index has them in leaves of LANES; each higher level has
one row from each leaf below it. `leaves[node]` is (coordinate, lane), and level l's nodes start at
`levels[l]`. Above level 0, `boxes[node - levels[1]]` has in each lane the bounds of all rows under one child.
A level is thus both a layer of the tree and a thinned sample. The search descends once. At each level the
sample gives a radius that holds only slightly more rows than are needed, and that radius picks the children.
No step branches on the data, and a node is read once for the four queries.

Leaves and boxes are in single precision, shifted and scaled by `frame`, and only sift the rows. Distances are
then taken afresh from the double-precision `records`. A query is done when k of them lie within a radius
that allows for all the rounding in the sift; otherwise it is sifted again more widely. So nothing is
approximate.
"""

from collections import namedtuple
from typing import Any

import numpy as np

from daskpanel.kernels._arrays import new_empty, new_zeros
from daskpanel.kernels._jit import Floats1, InFloats2, Searchable, helper, kernel, routine
from daskpanel.kernels._lanes import (
    LANES,
    STRIP,
    append_lanes,
    append_values,
    as_lanes,
    as_strips,
    spread_single,
    where,
)
from daskpanel.kernels._local_moments import LINEAR, centre_on
from daskpanel.kernels._selection import kth_smallest, rough_kth_smallest
from daskpanel.kernels._strips import borrowed, prefetch, release, totals

TOGETHER = 4

# Scaled rows lie within 1 of the origin. Queries beyond _FAR are moved in, which only lets more rows through.
_FAR = 1e15
_EVERYTHING = 1e38
_ROUNDING = 2.0**-22
_AHEAD = 8  # nodes between asking for one and using it
_MARGIN = 2.0  # standard deviations of a sample's count

Search = namedtuple(
    "Search", "tile radii slack counts rows samples nodes needs centre distances spare labels"
)


@helper
def new_search(index: Searchable) -> Any:
    """Room for the worst case, in which every row is a candidate. Memory that is never touched costs nothing."""
    nodes, strips = index[2][1] + 3 * LANES, index[4].shape[1]
    return Search(
        new_zeros((index[0].shape[1], TOGETHER), np.float32),
        new_zeros(TOGETHER, np.float32),
        new_zeros(TOGETHER),
        new_zeros(TOGETHER, np.int64),
        new_empty((TOGETHER, nodes * LANES), np.int32),
        new_empty((TOGETHER, nodes // LANES + 1, LANES), np.float32),
        new_empty((2, nodes), np.int32),
        new_empty(len(index[2]), np.int64),
        new_zeros((2, strips, STRIP)),
        new_empty((nodes * LANES // STRIP, STRIP)),
        new_empty(nodes * LANES),
        new_empty(nodes * LANES, np.int32),
    )


@helper
def _to_rows(points: Any, node: Any, later: Any, tile: Any) -> Any:
    """Each query's squared distances to a node's rows. The `later` node is fetched meanwhile."""
    a = b = c = d = spread_single(0.0)
    for j in range(len(tile)):
        prefetch(points, later * len(tile) + j)
        x = points[node, j]
        p, q, r, s = x - tile[j, 0], x - tile[j, 1], x - tile[j, 2], x - tile[j, 3]
        a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
    return a, b, c, d


@helper
def _to_box(low: Any, high: Any, query: Any) -> Any:
    inside = where(low > query, low, query)
    return where(inside > high, high, inside) - query


@routine
def _children(index: Searchable, level: int, search: Any, nodes: Any, count: int, out: Any) -> int:
    """List the children of these nodes that any query's radius reaches."""
    boxes, tile, radii, first = as_lanes(index[1]), search.tile, search.radii, index[2][level] - index[2][1]
    found = 0
    for i in range(count):
        node, later = np.uint64(first + nodes[i]), first + nodes[i + _AHEAD // 2]
        a = b = c = d = spread_single(0.0)
        for j in range(len(tile)):
            prefetch(boxes, 2 * (later * len(tile) + j))
            prefetch(boxes, 2 * (later * len(tile) + j) + 1)
            low, high = boxes[node, 2 * j], boxes[node, 2 * j + 1]
            p, q = _to_box(low, high, tile[j, 0]), _to_box(low, high, tile[j, 1])
            r, s = _to_box(low, high, tile[j, 2]), _to_box(low, high, tile[j, 3])
            a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
        reached = (radii[0] >= a) + (radii[1] >= b) + (radii[2] >= c) + (radii[3] >= d)
        found += append_lanes(reached, nodes[i] * LANES, out, found)
    return found


@routine
def _narrow(index: Searchable, level: int, search: Any, nodes: Any, count: int) -> None:
    """Shrink each radius to one that holds as many of this level's rows as it needs."""
    points, tile, radii, out = as_lanes(index[0]), search.tile, search.radii, search.samples
    first, stride = index[2][level], out.shape[1] * LANES
    p, q, r, s = 0, stride, 2 * stride, 3 * stride
    for i in range(count):
        a, b, c, d = _to_rows(points, np.uint64(first + nodes[i]), first + nodes[i + _AHEAD], tile)
        p += append_values(radii[0] >= a, a, out, p)
        q += append_values(radii[1] >= b, b, out, q)
        r += append_values(radii[2] >= c, c, out, r)
        s += append_values(radii[3] >= d, d, out, s)
    for lane, end in enumerate((p, q, r, s)):
        if end - lane * stride >= search.needs[level]:
            reach = rough_kth_smallest(out[lane], end - lane * stride, search.needs[level])
            safe = (np.sqrt(reach) + 3 * search.slack[lane]) / _shrink(len(tile)) ** 3
            radii[lane] = min(radii[lane], safe**2)


@routine
def _collect(index: Searchable, search: Any, nodes: Any, count: int) -> None:
    """Add to each query's candidates the rows of these leaves that lie within its radius."""
    points, tile, out, counts = as_lanes(index[0]), search.tile, search.rows, search.counts
    ra, rb, rc, rd = search.radii[0], search.radii[1], search.radii[2], search.radii[3]
    stride = out.shape[1]
    p, q, r, s = counts[0], stride + counts[1], 2 * stride + counts[2], 3 * stride + counts[3]
    for i in range(count):
        a, b, c, d = _to_rows(points, np.uint32(nodes[i]), nodes[i + _AHEAD], tile)
        first = nodes[i] * LANES
        p += append_lanes(ra >= a, first, out, p)
        q += append_lanes(rb >= b, first, out, q)
        r += append_lanes(rc >= c, first, out, r)
        s += append_lanes(rd >= d, first, out, s)
    counts[0], counts[1], counts[2], counts[3] = p, q - stride, r - 2 * stride, s - 3 * stride


@helper
def _shrink(dimensions: int) -> float:
    return 1 - (dimensions + 8) * _ROUNDING


@routine
def _descend(index: Searchable, search: Any, need: int, margin: float) -> None:
    """Find about `need` candidates for each query whose radius is not negative."""
    levels, needs, nodes = index[2], search.needs, search.nodes
    needs[0], top = need, 0
    while (levels[top + 1] - levels[top]) * LANES > max(2 * needs[top], LANES * LANES):
        expected = needs[top] / LANES
        top += 1
        needs[top] = int(expected + margin * (np.sqrt(expected) + 0.5)) + 1
    root, count = len(levels) - 2, 1
    nodes[root % 2, 0] = 0
    for level in range(root, 0, -1):
        if level <= top:
            _narrow(index, level, search, nodes[level % 2], count)
        count = _children(index, level, search, nodes[level % 2], count, nodes[1 - level % 2])
    _collect(index, search, nodes[0], count)


@routine
def _measure(index: Searchable, search: Any, query: Floats1, lane: int) -> None:
    """Take the exact squared distances of a query's candidates."""
    records, rows, count = as_strips(index[4]), search.rows[lane], search.counts[lane]
    centre_on(query, 0.0, search.centre[0])
    search.centre[1] = 1.0
    search.centre[1, 0, :LINEAR] = 0.0
    centre, is_coordinate = as_strips(search.centre[0]), as_strips(search.centre[1])
    out = as_strips(search.distances)
    rows[count : count + STRIP] = 0
    for strip in range(len(centre)):
        at = (records, rows, strip, centre[strip], is_coordinate[strip])
        for run in range((count + STRIP - 1) // STRIP):
            i = run * STRIP
            a, b, c, d = _squares(at, i), _squares(at, i + 1), _squares(at, i + 2), _squares(at, i + 3)
            e, f, g, h = _squares(at, i + 4), _squares(at, i + 5), _squares(at, i + 6), _squares(at, i + 7)
            sums = totals((a, b, c, d, e, f, g, h))
            out[run] = out[run] + sums if strip else sums
    for i in range(count, count + STRIP):
        search.distances[i // STRIP, i % STRIP] = np.inf


@helper
def _squares(at: Any, i: int) -> Any:
    records, rows, strip, centre, is_coordinate = at
    prefetch(records, rows[np.uint64(i + 4 * _AHEAD)] * records.shape[1] + strip)
    gap = where(is_coordinate, records[np.uint32(rows[np.uint64(i)]), np.uint64(strip)] - centre, 0.0)
    return gap * gap


@routine
def visit(index: Searchable, search: Any, queries: InFloats2, q: int, need: int) -> None:
    """Make query q the current one, with about `need` candidates. Queries must be visited in order.

    A query is its coordinates and then its group, or -1.
    """
    frame, dimensions = index[3], queries.shape[1] - 1
    if q % TOGETHER == 0:
        for lane in range(TOGETHER):
            search.counts[lane], search.slack[lane] = 0, 0.0
            search.radii[lane] = _EVERYTHING if q + lane < len(queries) else -1.0
            for j in range(dimensions if q + lane < len(queries) else 0):
                scaled = min(max((queries[q + lane, j] - frame[j]) * frame[dimensions], -_FAR), _FAR)
                search.tile[j, lane] = scaled
                search.slack[lane] += _ROUNDING * abs(scaled) + 1e-19
        _descend(index, search, need, _MARGIN)
    _measure(index, search, queries[q], q % TOGETHER)


@helper
def most_in_a_group(index: Searchable) -> int:
    return int(index[3][-1])


@routine
def neighbours(index: Searchable, search: Any, queries: InFloats2, q: int, k: int, leave_out: bool) -> Any:
    """The current query's candidates, their squared distances, and the k-th smallest of those.

    They include all rows up to that distance. With `leave_out`, the query's group is infinitely far from now on.
    """
    lane, dimensions, groups, radii = q % TOGETHER, queries.shape[1] - 1, index[5], search.radii
    own, margin = np.int32(queries[q, dimensions] if leave_out else -1), _MARGIN
    while True:
        count = search.counts[lane]
        rows, distances = search.rows[lane, :count], search.distances.reshape(-1)[:count]
        for i in range(count if own >= 0 else 0):
            if groups[np.uint32(rows[i])] == own:
                distances[i] = np.inf
        whole = radii[lane] > _EVERYTHING / 2
        reach = max(np.sqrt(np.float64(radii[lane])) * _shrink(dimensions) - search.slack[lane], 0.0)
        complete = (reach / index[3][dimensions]) ** 2
        if whole:
            complete = 0.0
            for distance in distances:
                complete = distance if complete < distance < np.inf else complete
        limit = kth_smallest(search.distances, count, k, complete, search.spare, search.labels)
        if whole or limit >= 0:
            return rows, distances, limit if limit >= 0 else np.inf
        margin *= 3
        others = (radii[0], radii[1], radii[2], radii[3])
        radii[:] = -1.0
        radii[lane], search.counts[lane] = _EVERYTHING, 0
        _descend(index, search, k + most_in_a_group(index) * (own >= 0), margin)  # type: ignore[arg-type]
        for other in range(TOGETHER):
            radii[other] = radii[other] if other == lane else others[other]
        _measure(index, search, queries[q], lane)


@kernel
def nearest_distances(index: Searchable, queries: InFloats2, k: int, out: Floats1) -> None:
    """Each query's distance to the k-th nearest row outside its group."""
    room = new_search(index)
    shared, search = borrowed(index), borrowed(room)
    for q in range(len(queries)):
        visit(shared, search, queries, q, k + most_in_a_group(shared) * (queries[q, -1] >= 0))
        out[q] = np.sqrt(neighbours(shared, search, queries, q, k, k > 0)[2])
    release(room)
