"""Squared scores that are divided by a power of one less the row's leverage, for HC2 and HC3."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_LINKED_EFFECTS
from daskpanel.engine._pieces import Piece
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._inverse import EffectsInverse, Partition
from daskpanel.estimators.effects._matrices import leading_basis
from daskpanel.estimators.effects._within import Within
from daskpanel.estimators.feols._algebra import Block
from daskpanel.estimators.resampling._sums import summed

_FITTED_EXACTLY = 1e-10


def adjusted_products(within: Within, blocks: Sequence[Block], power: int) -> list[Floats]:
    """For each block. A row that is fitted exactly says nothing of its variance, so what rests on it is NaN."""
    inverse = None
    if within.layout.others:
        if not (partition := Partition.of(within)).affordable:
            raise PanelError(
                f"HC2 and HC3 need each row's leverage, for which the effects beyond the largest may have at most "
                f"{MOST_LINKED_EFFECTS:,} connected levels, and here have {partition.sizes.max():,}; "
                "use HC1 or clusters"
            )
        inverse = EffectsInverse.of(within, partition)
    found = summed(within.pieces, "leverage", partial(_products, inverse, list(blocks), power))
    for block, own in zip(blocks, found.values(), strict=True):
        whole = np.square(within.root @ block.influence.T).sum(axis=0)
        own["products"][own["unchecked"] > 1e-9 * whole] = np.nan
    return [own["products"] for own in found.values()]


def _products(
    inverse: EffectsInverse | None, blocks: list[Block], power: int, piece: Piece
) -> dict[int, dict[str, Floats]]:
    columns, found = piece["columns"], {}
    left = 1 - np.square(leading_basis(piece)).sum(axis=0) - (inverse.leverages(piece) if inverse else 0)
    for number, block in enumerate(blocks):
        spare = np.ones(len(left))
        if block.regression:
            spare = left - np.square(block.regression.hat @ columns).sum(axis=0)
        scores, exact = block.influence @ columns, spare <= _FITTED_EXACTLY
        unchecked = np.square(scores[:, exact]).sum(axis=1)
        scores *= (block.residuals @ columns / np.where(exact, np.inf, spare) ** (power / 2))[block.owners]
        found[number] = {"products": scores @ scores.T, "unchecked": unchecked}
    return found
