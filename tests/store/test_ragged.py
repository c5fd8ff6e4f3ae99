"""Format 2's chunks are rectangles to Zarr, and stretches to us."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numcodecs import Blosc

import daskpanel as dp
from daskpanel.engine._grids import contents
from daskpanel.engine._packed import Packed
from daskpanel.store._ragged import RaggedCodec

GRID = ("unit", "time")


def sparse_panel(seed, units, periods):
    random = np.random.default_rng(seed)
    changes = random.random((units, periods)) < random.choice([1e-4, 0.01, 0.4])
    held = (changes.cumsum(axis=1) + random.integers(0, 2, (units, 1))) % 2 == 1
    words = np.array(["", "a", "Crédit 銀行", "x" * 300], object)[random.integers(0, 4, held.shape)]
    dates = random.integers(-(10**9), 10**9, held.shape).astype("datetime64[s]")
    variables = {
        "double": np.where(held, random.normal(size=held.shape), np.nan),
        "single": np.where(np.roll(held, 2), 1.5, np.nan).astype("float32"),
        "count": (held * 7).astype("int16"),
        "flag": held,
        "word": np.where(held & (words != ""), words, np.nan),
        "filed": np.where(held, dates, np.datetime64("NaT")).astype("datetime64[us]"),
        "nothing": np.full(held.shape, np.nan),
    }
    coordinates = {"unit": np.arange(units), "time": ("time", np.arange(periods), {"freq": "integer"})}
    return xr.Dataset({name: (GRID, values) for name, values in variables.items()}, coordinates)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("seed", "units", "periods"),
    [(0, 1, 1), (1, 9, 3), (2, 23, 61), (3, 40, 50), (4, 3, 20_000), (11, 3, 20_000)],
)
def test_xarray_and_load_see_the_same_rectangle(seed, units, periods, tmp_path):
    panel = sparse_panel(seed, units, periods)
    with dask.config.set({"daskpanel.chunk-size": 8 * periods * 4}):
        dp.save(panel, tmp_path / "p.zarr")
    xr.testing.assert_identical(dp.load(tmp_path / "p.zarr").compute(), panel)
    opened = xr.open_zarr(tmp_path / "p.zarr", consolidated=False).compute()
    assert opened["word"].to_numpy().tolist() == panel["word"].fillna("").to_numpy().tolist()
    xr.testing.assert_equal(opened.drop_vars("word"), panel.drop_vars("word"))


@pytest.mark.parametrize("name", ["double", "word"])
def test_a_chunk_that_is_not_ours_is_refused_or_fits_its_shape(name):
    grid = sparse_panel(2, 5, 40)[name].to_numpy()
    codec = RaggedCodec(name, "text" if name == "word" else "float64", grid.shape)
    frame, refused = Blosc().decode(codec.encode(Packed.of(grid))), 0
    random = np.random.default_rng(0)
    for _ in range(300):
        changed = np.frombuffer(frame, np.uint8)[: len(frame) - random.choice([0, 0, 0, 5])].copy()
        changed[random.integers(0, min(len(changed), 80))] = random.integers(0, 256)
        try:
            assert codec.decode(Blosc().encode(changed), len(grid)).dense().shape == grid.shape
        except ValueError:
            refused += 1
    assert refused > 50


def loans(first, count, periods=4000):
    """Ten rows for each loan, on a calendar whose rectangle has 400 cells for each of them."""
    random = np.random.default_rng(first)
    starts = first + np.arange(count) % (periods - 9)
    frame = pd.DataFrame(
        {"loan": np.arange(count).repeat(10), "day": np.add.outer(starts, np.arange(10)).ravel()}
    )
    return frame.assign(
        x=random.normal(size=len(frame)),
        y=random.normal(size=len(frame)),
        bank=(frame["loan"] % 12).map("b{}".format),
    )


@pytest.mark.parametrize("memory", ["1GB", "100kB"])
def test_a_sparse_panel_is_never_filled(tmp_path, monkeypatch, memory):
    dense = Packed.dense

    def narrow(packed):
        assert min(packed.shape[:2]) == 1, "a rectangle was filled"
        return dense(packed)

    frames, store = [loans(0, 4000), loans(4000, 4500)], tmp_path / "loans.zarr"
    frames[0].to_parquet(tmp_path / "loans.parquet")
    series = pd.Series(np.sin(np.arange(8000)), name="rate").rename_axis("time")
    monkeypatch.setattr(Packed, "dense", narrow)
    with dask.config.set({"daskpanel.read-memory": memory}):
        dp.read(tmp_path / "loans.parquet", unit="loan", time="day", freq="integer", store=store)
    dp.append(dp.from_frame(frames[1], unit="loan", time="day", freq="integer"), store)
    panel, rows = dp.join(dp.load(store), series), pd.concat(frames)
    panel["z"] = dp.evaluate(panel, "x * rate")
    dp.save(panel, tmp_path / "copy.zarr")
    panel = dp.load(tmp_path / "copy.zarr")
    assert contents(panel["z"]).rows.sum() == dp.info(panel).tidy()["values"][0] == len(rows)

    fit = dp.ols(panel, "y", "z", absorb="unit", cluster="bank")
    within = rows.assign(z=rows["x"] * np.sin(rows["day"])).set_index("loan")[["y", "z"]]
    within -= within.groupby("loan").transform("mean")
    assert fit.tidy()["estimate"][0] == pytest.approx(
        within["y"] @ within["z"].to_numpy() / (within["z"] ** 2).sum()
    )
    options = {"window": 8, "step": 2}
    tables = [
        dp.unit_ols(panel, "y", "x", store=each, **options).tidy(empty=False)
        for each in (None, tmp_path / "f.zarr")
    ]
    pd.testing.assert_frame_equal(*tables)
    assert tables[0]["n_rows"].between(1, 8).all()
