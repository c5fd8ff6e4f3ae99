"""The fund-sample tools give the same from memory and from a store, and never gather a stored sample."""

import pickle
from collections import Counter
from functools import cache

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel import funds
from daskpanel.engine import _scratch
from daskpanel.engine._chunks import Held, Stored
from daskpanel.engine._cluster import local_cluster
from daskpanel.engine._grids import contents
from daskpanel.engine._packed import Packed
from daskpanel.store._load import _Chunk
from tests.funds.samples import GRID, assert_same, daily_navs, outcomes, share_classes

pytestmark = pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
SMALL = {"daskpanel.chunk-size": "3kB", "daskpanel.block-size": "40kB"}


@cache
def in_memory(seed):
    return outcomes(share_classes(seed), daily_navs(seed))


@pytest.fixture(autouse=True)
def _as_if_too_large_for_memory():
    with dask.config.set({"daskpanel.read-memory": "1kB"}):
        yield


def stored(panel, path):
    dp.save(panel, path)
    return dp.load(path)


def from_stores(seed, folder):
    return outcomes(
        stored(share_classes(seed), folder / "c.zarr"), stored(daily_navs(seed), folder / "n.zarr")
    )


@pytest.mark.parametrize(
    ("seed", "chunk", "block"), [(0, "1kB", "15kB"), (1, "20kB", "30kB"), (1, "3kB", "1MB")]
)
def test_a_store_and_the_sizes_of_its_chunks_and_blocks_change_nothing(seed, chunk, block, tmp_path):
    expected = in_memory(seed)
    with dask.config.set({"daskpanel.chunk-size": chunk, "daskpanel.block-size": block}):
        found = from_stores(seed, tmp_path)
        dp.save(found[0]["sample"], tmp_path / "sample.zarr")
    assert_same(found, expected)
    xr.testing.assert_allclose(dp.load(tmp_path / "sample.zarr"), expected[0]["sample"])
    for name in ("combined", "sample", "traded", "months"):
        assert found[0][name].chunks["unit"]  # xarray refuses this if the variables are cut differently


@pytest.mark.parametrize("seed", [0, 1])
def test_the_order_of_units_and_a_users_own_chunks_change_nothing(seed):
    random, expected = np.random.default_rng(seed), in_memory(seed)
    panels = [
        each.isel(unit=random.permutation(each.sizes["unit"]))
        for each in (share_classes(seed), daily_navs(seed))
    ]
    with dask.config.set(SMALL):
        assert_same(outcomes(*(each.chunk(unit=40, time=30) if seed else each for each in panels)), expected)


def test_workers_that_cannot_read_this_disk_give_the_same(tmp_path, monkeypatch):
    expected = in_memory(1)
    with dask.config.set(SMALL):
        earlier = funds.combine_classes(stored(share_classes(1), tmp_path / "earlier.zarr"))
        monkeypatch.setattr(_scratch, "_reachable", lambda _: False)
        assert_same(from_stores(1, tmp_path), expected)
        assert isinstance(contents(earlier["ret"]).part(0, 2), Packed)
        xr.testing.assert_allclose(dp.evaluate(earlier, "ret"), expected[0]["combined"]["ret"])


def test_funds_outlive_their_cluster_and_their_store_and_can_be_pickled(tmp_path):
    def chain(classes):
        sample, _ = funds.filter_sample(funds.family_size(funds.combine_classes(classes)), min_periods=3)
        return sample, funds.size_quintiles(sample, groups=2)

    expected = chain(share_classes(0))
    with dask.config.set(SMALL), local_cluster(1):
        sample, table = chain(stored(share_classes(0), tmp_path / "c.zarr"))
    dp.save(sample, tmp_path / "c.zarr", overwrite=True)
    pd.testing.assert_frame_equal(table, expected[1])
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(sample)), expected[0])


def test_a_panel_in_memory_comes_back_in_memory_and_its_own():
    classes = share_classes(0)
    with dask.config.set({"daskpanel.chunk-size": "1kB"}):
        found = outcomes(classes, daily_navs(0))[0]
    for name, variable in [("combined", "flow"), ("sample", "ret"), ("classes", "tna"), ("months", "ret")]:
        assert not found[name].chunks
        found[name][variable].values[:] = 7
        assert (found[name][variable] == 7).all()
    xr.testing.assert_identical(classes, share_classes(0))


def test_a_stored_sample_is_neither_filled_nor_gathered_nor_read_again_and_again(tmp_path, monkeypatch):
    classes = share_classes(1, units=600)[["ret", "tna", "expense", "wficn", "family", "name"]]
    reads, sizes = Counter(), []

    def counted(chunk, read=_Chunk.__call__):
        reads[chunk.key] += 1
        return read(chunk)

    def measured(packed, *fields, make=Packed.__init__, **named):
        make(packed, *fields, **named)
        sizes.append(len(packed.values))

    with dask.config.set({"daskpanel.chunk-size": "2kB", "daskpanel.block-size": "20kB"}):
        panel = stored(classes, tmp_path / "c.zarr")
        monkeypatch.setattr(Packed, "dense", lambda _: pytest.fail("a rectangle was filled"))
        monkeypatch.setattr(Held, "of", lambda *_: pytest.fail("a variable was gathered"))
        monkeypatch.setattr(Packed, "__init__", measured)
        monkeypatch.setattr(_Chunk, "__call__", counted)
        combined = funds.family_size(funds.combine_classes(funds.flows(panel)))
        sample, _ = funds.filter_sample(funds.winsorize(combined, "flow"), incubation=0.5, min_periods=3)
        funds.size_quintiles(sample)
        funds.longest_lived_mean(sample, "ret")
        dp.save(sample, tmp_path / "sample.zarr")
        dp.save(funds.compound(sample, freq="yearly", last="tna"), tmp_path / "years.zarr")
    assert isinstance(contents(combined["ret"]), Stored)
    assert max(sizes) < classes["tna"].count() / 2
    assert reads["expense/c/3/0"] == 1
    assert max(reads.values()) <= 3


def test_crsps_intervals_are_filled_on_the_rows_alone(tmp_path, monkeypatch):
    files = dp.simulate.crsp_exports(tmp_path, funds=14, months=50)
    expected = funds.read_crsp(**files)
    with dask.config.set(SMALL | {"daskpanel.read-memory": "10kB"}), monkeypatch.context() as patch:
        patch.setattr(Packed, "dense", lambda _: pytest.fail("a rectangle was filled"))
        dp.save(funds.read_crsp(**files), tmp_path / "c.zarr")
    xr.testing.assert_identical(dp.load(tmp_path / "c.zarr").compute(), expected)


@pytest.mark.parametrize("seed", range(3))
def test_tied_sizes_in_different_blocks_share_their_mean_rank(seed, tmp_path):
    panel = share_classes(seed)[["ret", "tna"]]
    rows = panel.assign(size=panel["tna"].shift(time=1)).to_dataframe().dropna(subset=["ret", "size"])
    rows["group"] = rows.groupby("time")["size"].transform(lambda size: 4 * (size.rank() - 1) // len(size))
    means = rows.groupby(["time", "group"])["ret"].mean().unstack().dropna()
    with dask.config.set({"daskpanel.chunk-size": "1kB", "daskpanel.block-size": "10kB"}):
        table = funds.size_quintiles(stored(panel, tmp_path / "p.zarr"), groups=4)
    np.testing.assert_allclose(table.loc["ret"].iloc[1:5], means.mean())


def test_a_flag_is_read_by_the_letters_of_the_whole_panel():
    """N alone would be an exchange-traded note; beside a Y in another block it is a no."""
    flags = np.array(["N"] * 39 + ["Y"], object)[:, None].repeat(30, axis=1)
    panel = xr.Dataset({"ret": (GRID, np.ones(flags.shape)), "et_flag": (GRID, flags)})
    with dask.config.set({"daskpanel.block-size": "10kB"}):
        assert funds.filter_sample(panel, passive_flags="et_flag")[0].sizes["unit"] == 39


def test_a_share_that_stays_at_the_bound_passes():
    panel = xr.Dataset({"ret": (GRID, np.ones((1, 30))), "equity_share": ("unit", [80.1])})
    assert funds.filter_sample(panel, min_equity=80.1)[0]["ret"].count() == 30


def test_text_is_not_compared_with_a_bound():
    classes = share_classes(0)
    with pytest.raises(dp.PanelError, match="'age' holds text"):
        funds.filter_sample(classes.assign(age=classes["objective"]))


def test_a_sample_that_loses_whole_chunks_can_be_used_further(tmp_path):
    classes = share_classes(0).assign(index_fund=("unit", np.arange(70) // 14 % 2 == 0))

    def used(panel):
        return funds.flows(funds.filter_sample(panel, min_periods=None)[0])

    with dask.config.set({"daskpanel.chunk-size": "1kB", "daskpanel.block-size": "20kB"}):
        found = stored(used(stored(classes, tmp_path / "c.zarr")), tmp_path / "sample.zarr")
    xr.testing.assert_identical(found.compute(), used(classes))


def test_funds_from_a_store_come_back_in_memory_if_they_fit(tmp_path):
    with dask.config.set({"daskpanel.read-memory": "1GB"}):
        classes = dp.funds.read_crsp(**dp.simulate.crsp_exports(tmp_path, funds=9, months=30))
        funds = dp.funds.family_size(dp.funds.combine_classes(stored(classes, tmp_path / "classes.zarr")))
    for name in ("ret", "family_tna"):
        funds[name].values[0, 0] = 7
        assert funds[name][0, 0].item() == 7
