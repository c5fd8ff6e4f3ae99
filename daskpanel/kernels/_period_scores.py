"""Sums of rows' scores across the units of each period, for errors that allow for shared shocks."""

from typing import Annotated, Any

import numpy as np
from numba import types

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import Floats3, routine
from daskpanel.kernels._lanes import LANES, Lanes, as_lanes, spread, total
from daskpanel.kernels._moments import lane_vector

# Where a tile's scores go:
#   entries[window]                        its place in the next three arrays, or -1 if it is not wanted
#   sums[entry, period, score]
#   own[entry, score, score]               the units' own long-run products, as upper triangles; may be empty
#   cells[entry, period, cluster, score]   may be empty
#   clusters[lane]
#   places[slot, lane]                     the periods of a tile that does not keep to the calendar, else empty
#   origin                                 the period of a window's first slot in one that does
#   lags
Sink = Annotated[
    tuple[Any, ...],
    types.Tuple(
        [
            types.int64[::1],
            types.float64[:, :, ::1],
            types.float64[:, :, ::1],
            types.float64[:, :, :, ::1],
            types.int64[::1],
            types.int32[:, ::1],
            types.int64,
            types.int64,
        ]
    ),
]


@routine
def score_room(sink: Sink, width: int) -> Floats3:
    """For one window's scores by (slot, score, lane)."""
    return new_empty((width + sink[7], sink[1].shape[2], LANES))


@routine
def collect_scores(room: Floats3, window: int, sink: Sink) -> None:
    """Add a window's scores to the sink. They are overwritten."""
    entries, sums, own, cells, clusters, places, origin, lags = sink
    scores, entry, width, size = as_lanes(room), entries[window], len(room) - lags, room.shape[1]
    for t in range(width):
        period, apart = origin + t, 0
        if len(places):
            period = places[t, 0]
            for lane in range(LANES):
                apart |= places[t, lane] ^ period
        if apart:
            for lane in range(LANES):
                if places[t, lane] >= 0:
                    for a in range(size):
                        sums[entry, np.uint32(places[t, lane]), np.uint64(a)] += room[t, np.uint64(a), lane]
        elif period >= 0:
            for a in range(size):
                sums[entry, period, a] += total(scores[t, a])
    if len(cells):
        for t in range(width):
            for lane in range(len(clusters)):
                for a in range(size):
                    cells[entry, origin + t, clusters[lane], a] += room[t, a, lane]
    if len(own):
        # The products of moving sums over lags + 1 periods give Bartlett's weights.
        for t in range(len(room) - 1 if lags else 0, 0, -1):
            for a in range(size):
                moving = spread(0.0)
                for s in range(max(t - lags, 0), min(t + 1, width)):
                    moving += scores[s, a]
                scores[t, a] = moving
        for a in range(size):
            for b in range(a + 1):
                product = spread(0.0)
                for t in range(len(room)):
                    product += scores[t, a] * scores[t, b]
                own[entry, b, a] += total(product) / (lags + 1)


@routine
def row_statistics(
    tile: Lanes, start: int, width: int, factors: int, moments: Lanes, varies: Lanes, room: Floats3
) -> None:
    """Each row's share of its unit's Q = X'MX and S = X'My, from `moments` after `remove_factors`."""
    scores, x, size = as_lanes(room), factors + 1, room.shape[1]
    k = int((np.sqrt(9 + 8 * size) - 3) / 2 + 0.5)
    loadings = lane_vector(x)
    # The residuals wait in the last k + 1 scores: a product is written only where none is still needed.
    first = size - k - 1
    for a in range(k + 1):
        intercept = moments[0, x + a]
        for j in range(factors, 0, -1):
            loading = moments[x + a, j]
            for i in range(j + 1, x):
                loading -= loadings[i] * moments[i, j]
            loadings[j] = loading
            intercept -= loading * moments[0, j]
        kept, target = varies[x + a], first + (a + 1) % (k + 1)
        for t in range(width):
            residual = tile[start + t, x + a] - intercept
            for j in range(1, x):
                residual -= loadings[j] * tile[start + t, j]
            scores[t, target] = residual * tile[start + t, 0] * kept
    for t in range(width):
        y, entry = scores[t, first], 0
        for a in range(first + 1, size):
            value = scores[t, a]
            for b in range(a, size):
                scores[t, entry] = value * scores[t, b]
                entry += 1
            scores[t, a] = value * y
