import dask
import numpy as np
import pytest

from daskpanel.engine._across import across_blocks
from daskpanel.engine._blocks import Blocks
from daskpanel.engine._shared import Shared


def step(replicates, block):
    return (np.add.outer(1000 * np.array(replicates), block.variables["id"]),)


@pytest.mark.parametrize("rows", [1, 7, 50])
@pytest.mark.parametrize("block_size", ["400B", "2kB", "1MB"])
def test_each_replicate_meets_all_units_in_order(rows, block_size):
    ids = np.arange(50)
    with dask.config.set({"daskpanel.block-size": block_size, "num_workers": 2}):
        blocks = Blocks({"id": ids}, ids).cut_at(range(0, 50, rows))
        found = across_blocks(
            "test", blocks, step, lambda _, __, arrays: arrays[0], Shared(0), reps=40, replicate_bytes=400
        )
    np.testing.assert_array_equal(np.concatenate(found), np.add.outer(1000 * np.arange(40), ids))
