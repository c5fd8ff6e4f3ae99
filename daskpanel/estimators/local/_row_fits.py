"""Fits at the index's own rows, made only where they are needed, and kept."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel.engine._shared import map_tasks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._index import Index
from daskpanel.estimators.local._smoother import Kernel, Smoother, task_ranges

_UNKNOWN = -100


@dataclass(frozen=True)
class RowFits:
    """By position in the index: the fit, and the degree that it reached."""

    values: Floats
    degrees: NDArray[np.int8]

    @classmethod
    def unknown(cls, rows: int) -> "RowFits":
        return cls(np.full(rows, np.nan), np.full(rows, _UNKNOWN, np.int8))


def fill(smoother: Smoother, fits: Mapping[tuple[int, bool], RowFits], wanted: NDArray[np.bool_]) -> None:
    """Make the `wanted` fits that are unknown, for each count of neighbours and choice of holding out.

    They share one search for neighbours.
    """
    lacking = {kind: wanted & (each.degrees == _UNKNOWN) for kind, each in fits.items()}
    kinds = [kind for kind in fits if lacking[kind].any()]
    if not kinds:
        return
    missing = np.logical_or.reduce([lacking[kind] for kind in kinds])
    positions = np.flatnonzero(missing)
    parts = [positions[part] for part in task_ranges(len(positions), sum(count for count, _ in kinds))]
    # A bit for each row keeps the graph small.
    items = [(int(part[0]), np.packbits(missing[part[0] : part[-1] + 1])) for part in parts]
    step = partial(_fit_rows, smoother.kernel, kinds, smoother.index.facts[0]["order"])
    for part, (values, degrees) in zip(
        parts, map_tasks("local-fit", step, items, smoother.index), strict=True
    ):
        for number, kind in enumerate(kinds):
            fits[kind].values[part], fits[kind].degrees[part] = values[number], degrees[number]


def require_order(index: Index, digest: int) -> None:
    """A lost index is built again, and unlike processors could round its rows into another order."""
    if index.digest != digest:
        raise PanelError("the index of this model's rows was lost, and came out differently; fit it again")


def _fit_rows(
    kernel: Kernel,
    kinds: list[tuple[int, bool]],
    digest: int,
    item: tuple[int, NDArray[np.uint8]],
    index: Index,
) -> tuple[Floats, NDArray[np.int8]]:
    require_order(index, digest)
    positions = item[0] + np.flatnonzero(np.unpackbits(item[1]))
    queries, codes = index.queries(positions, kinds[-1][1]), kernel.cells.codes[index.cells[positions]]
    fits = kernel.run_several(index, queries, codes, [count for count, _ in kinds])
    return np.array([each.coefficients[:, 0] for each in fits]), np.array(
        [each.degrees for each in fits], np.int8
    )
