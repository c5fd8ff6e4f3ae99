"""Sets of cells and packed variables behave as masks and rectangles do."""

import copy
import pickle

import dask
import numpy as np
import pytest
import xarray as xr

from daskpanel import PanelError
from daskpanel.engine._blocks import Blocks, reduce_blocks
from daskpanel.engine._cells import Cells
from daskpanel.engine._chunks import Held
from daskpanel.engine._grids import contents, deferred_grid, lazy_grid
from daskpanel.engine._packed import Packed

seeds = pytest.mark.parametrize("seed", range(12))


def masks(seed, count):
    random = np.random.default_rng(seed)
    shape = random.integers(1, 7), random.integers(1, 40)
    runs = random.random((count, *shape)) < random.choice([0.02, 0.2, 0.6])
    return (runs.cumsum(axis=2) + random.integers(0, 2, (count, shape[0], 1))) % 2 == 0


def cells_of(mask):
    return Cells.listed(mask.shape, np.flatnonzero(mask))


def shifted(mask, k):
    return np.roll(np.pad(mask, ((0, 0), (abs(k), abs(k)))), k, axis=1)[:, abs(k) : abs(k) + mask.shape[1]]


@seeds
def test_cells_are_masks(seed):
    a, b = masks(seed, 2)
    left, right = cells_of(a), cells_of(b)
    np.testing.assert_array_equal([left.unit, left.time], np.nonzero(a))
    np.testing.assert_array_equal(left.by_unit, a.sum(axis=1))
    np.testing.assert_array_equal(left.by_period, a.sum(axis=0))
    np.testing.assert_array_equal(left.every(3), np.flatnonzero(left.time % 3 == 0))
    assert (left | right).same(cells_of(a | b))
    assert (left & right).same(cells_of(a & b))
    assert left.where(b[a]).same(cells_of(a & b))
    for k in (-50, -2, 0, 3):
        assert left.moved(k).same(cells_of(shifted(a, k)))
    assert left.moved(-2, 0).same(cells_of(a | shifted(a, -1) | shifted(a, -2)))


@seeds
@pytest.mark.parametrize("dtype", ["float64", "float32", "datetime64[us]", "object"])
def test_a_packed_variable_is_its_rectangle(seed, dtype):
    a, b = masks(seed, 2)
    numbers = np.arange(a.size).reshape(a.shape) % 7
    grid = numbers.astype(str).astype(object) if dtype == "object" else numbers.astype(dtype)
    grid[~a] = "NaT" if dtype.startswith("date") else np.nan
    packed, same = Packed.of(grid), xr.testing.assert_equal
    assert len(packed.values) <= a.sum() + 3 * len(cells_of(a).starts)
    same(xr.Variable(("u", "t"), packed.dense()), xr.Variable(("u", "t"), grid))
    same(xr.Variable("row", packed.decoded(packed.at(cells_of(b)))), xr.Variable("row", grid[b]))
    halves = [Packed.of(half) for half in (grid[: len(grid) // 2], grid[len(grid) // 2 :])]
    same(xr.Variable(("u", "t"), Packed.stacked(halves).dense()), xr.Variable(("u", "t"), grid))
    np.testing.assert_array_equal(packed.digests(), packed.on(Cells.full(*a.shape)).digests())
    np.testing.assert_array_equal(packed.digests(), Packed.stacked(halves).digests())


def test_a_digest_sees_a_value_change_or_move():
    grid = np.array([[1.0, 2.0, np.nan]])
    others = [[1.0, 2.0 + 1e-15, np.nan]], [[2.0, 1.0, np.nan]], [[1.0, np.nan, 2.0]]
    assert len({int(Packed.of(np.array(each)).digests()[0]) for each in (grid, *others)}) == 4


@pytest.mark.parametrize("dtype", [object, "S1", "U1"])
def test_empty_text_is_missing(dtype):
    packed = Packed.of(np.array([["a", "", "", "b"]], dtype))
    assert packed.at(Cells.full(1, 4)).tolist() == [0, -1, -1, 1]


def test_lists_in_cells_are_refused():
    values = np.empty((1, 2), object)
    values[0] = [[1], [2, 3]]
    with pytest.raises(PanelError, match="not text"):
        Packed.of(values)


@pytest.fixture
def grid():
    return np.where(masks(3, 1)[0].repeat(9, axis=0), 1.5, np.nan)


def test_blocks_have_equal_rows_not_equal_units():
    lengths = np.r_[np.full(10, 900), np.full(990, 9)]
    packed = Packed.of(np.where(np.arange(1000) < lengths[:, None], 1.0, np.nan))
    with dask.config.set({"daskpanel.block-size": 40_000, "num_workers": 1}):
        blocks = Blocks({"v": Held.of(packed)}, np.arange(1000))
    rows = reduce_blocks("t", blocks, lambda block: [len(block.variables["v"].values)])
    assert len(rows) > 3
    assert np.ptp(rows) <= 900


@pytest.mark.parametrize("wrap", [deferred_grid, lambda held: lazy_grid("v", held)])
def test_chunks_are_found_behind_a_variable_until_it_is_changed(grid, wrap):
    held = Held.of(Packed.of(grid[:4]), Packed.of(grid[4:]))
    data = xr.Dataset({"v": (("unit", "time"), wrap(held))})
    assert contents(data.copy(deep=True).assign(w=1).transpose("unit", "time")["v"]) is held
    assert not isinstance(contents(data["v"] * 2), Held)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(data))["v"], grid)
    np.testing.assert_array_equal(data["v"].chunk(unit=2).T, grid.T)


@pytest.mark.parametrize(
    "use",
    [
        lambda data: data.to_dataframe().to_xarray(),
        lambda data: data.load(),
        lambda data: data.where(data["v"].notnull().any("time"), drop=True),
        lambda data: data.rolling(time=2).mean(),
        lambda data: data.isel(unit=[2, 0]).shift(time=1),
        lambda data: data.isel(unit=xr.DataArray([0, 1]), time=xr.DataArray([1, 0])),
        lambda data: xr.concat([data, data], "unit").fillna(0).astype("float32"),
        lambda data: data.stack(row=["unit", "time"]).reset_index("row"),
        lambda data: data.reindex(unit=[1, 99]).quantile(0.5, "time", skipna=False),
        lambda data: data.chunk().compute(),
        lambda data: data.rename(v="w").expand_dims("copy"),
        lambda data: data.assign(text=len(repr(data) + data._repr_html_()) > 0, total=np.nansum(data["v"])),
    ],
)
def test_xarray_treats_a_deferred_variable_as_an_array(grid, use):
    labels = {name: np.arange(size) for name, size in zip(("unit", "time"), grid.shape, strict=True)}
    sides = (deferred_grid(Held.of(Packed.of(grid))), grid)
    xr.testing.assert_identical(*(use(xr.Dataset({"v": (("unit", "time"), each)}, labels)) for each in sides))


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data["v"].values.__setitem__((0, 0), 7),
        lambda data: data["v"][0].__setitem__(0, 7),
        lambda data: data["v"].__setitem__(([0, 1], [0]), 7),
        lambda data: data["v"].T.__setitem__((0, 0), 7),
        lambda data: data.isel(unit=slice(2))["v"].data.fill(7),
        lambda data: data.__setitem__("v", data["v"].__imul__(2)),
    ],
)
def test_a_deferred_variable_takes_assignments_as_an_array_does(grid, change):
    held = Held.of(Packed.of(np.nan_to_num(grid)))
    ours, plain = (
        xr.Dataset({"v": (("unit", "time"), each)}) for each in (deferred_grid(held), np.nan_to_num(grid))
    )
    untouched = copy.deepcopy(ours)
    change(ours), change(plain)
    np.testing.assert_array_equal(contents(ours["v"]), plain["v"])
    np.testing.assert_array_equal(untouched["v"], np.nan_to_num(grid))
