import pickle
import tempfile

import dask
import numpy as np
import pandas as pd
import pytest
from dask.sizeof import sizeof
from numpy.testing import assert_array_equal

from daskpanel import PanelError
from daskpanel.engine._spill import OnDisk, Recipe, Room

VALUES = np.arange(60_000.0).reshape(3, -1)


@pytest.fixture
def room(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with dask.config.set({"daskpanel.table-memory": 0}):
        return Room()


def test_a_piece_comes_back_whole_from_disk_and_from_a_pickle(room):
    piece = {"whole": VALUES, "strided": VALUES[:, ::7], "none": np.empty((2, 0)), "rows": 3}
    (kept,) = room.put([piece | {"text": pd.Series(["a", None], dtype="category")}])
    assert isinstance(kept, OnDisk)
    assert sizeof(kept) > VALUES.nbytes
    for found in (kept.load(), pickle.loads(pickle.dumps(kept, protocol=5))):
        assert found.pop("text").isna().tolist() == [False, True]
        for key, values in piece.items():
            assert_array_equal(found[key], values, strict=True)


def test_an_array_is_written_once_and_lasts_as_long_as_any_piece_has_it(room, tmp_path):
    (first,) = room.put([{"a": VALUES}])
    values = first.load()["a"]
    second, third = Room().put([{"b": values[1]}, {"b": values[2, 5:]}])
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 1.01 * VALUES.nbytes
    del first, values
    assert_array_equal(second.load()["b"], VALUES[1])
    assert_array_equal(third.load()["b"], VALUES[2, 5:])
    del second, third
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("codes", "shrinks"),
    [
        (np.arange(300).repeat(100), True),
        (np.tile(np.arange(-1, 99), (2, 150)), True),
        (np.append(np.arange(30_000)[::-2], [2**31 - 1, -1, 7]), True),
        (np.random.default_rng(0).integers(0, 9, 30_000), False),
    ],
)
def test_codes_in_long_runs_are_written_as_those(room, codes, shrinks):
    codes = codes.astype(np.int32)
    (kept,) = room.put([{"codes": codes}])
    assert (sizeof(kept) < codes.nbytes / 10) == shrinks
    for found in (kept.load(), pickle.loads(pickle.dumps(kept, protocol=5))):
        assert_array_equal(found["codes"], codes, strict=True)


def test_a_recipe_stays_in_memory_and_goes_with_its_piece(room):
    recipe = Recipe(np.sum, VALUES)
    (kept,) = room.put([{"values": VALUES[0, :9], "origin": (recipe, 1)}])
    assert sizeof(kept) < 1000
    assert kept.load()["origin"][0] is recipe
    assert pickle.loads(pickle.dumps(kept))["origin"][0]() == VALUES.sum()


def test_a_folder_that_takes_no_file_is_named(room, tmp_path):
    tmp_path.rmdir()
    with pytest.raises(PanelError, match="cannot keep rows in .* set TMPDIR"):
        room.put([{"a": VALUES}])


@pytest.mark.parametrize(("memory", "held"), [(1 << 40, 400 << 20), (2400 << 20, 300 << 20)])
def test_a_table_holds_an_eighth_of_memory_up_to_a_limit(monkeypatch, memory, held):
    monkeypatch.setattr("daskpanel.engine._spill._memory", lambda: memory)
    room = Room()
    assert room._folder(held) is None
    assert room._folder(1) is not None
