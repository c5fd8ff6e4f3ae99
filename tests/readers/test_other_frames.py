"""Polars and Arrow frames, ids in several columns, and rows in any order."""

import datetime

import dask
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel.engine._grids import contents

COLUMNS = {
    "fund": ["b", "a", "b", "a"],
    "day": [datetime.date(2020, month, 28) for month in (1, 2, 2, 4)],
    "ret": [1.5, None, -2.0, 3.0],
    "count": [1, 2, None, 4],
    "lei": [2**62 + 1, None, 2**62 + 2, 2**62 + 1],
    "style": ["value", "", None, "grówth"],
    "passive": [True, None, False, True],
    "filed": [datetime.datetime(2020, 5, 1, 12), None, None, datetime.datetime(2021, 1, 1)],
    "nothing": [None] * 4,
}


@pytest.mark.parametrize(
    "make",
    [
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
        pa.record_batch,
        lambda columns: pa.table(columns).to_reader(max_chunksize=1),
        lambda columns: pl.DataFrame(columns).cast(
            {"fund": pl.Enum(["z", "b", "a"]), "style": pl.Categorical}
        ),
    ],
)
def test_any_frame_gives_the_panel_that_pandas_does(make):
    frame = pd.DataFrame(COLUMNS | {"lei": pd.array(COLUMNS["lei"], "Int64")})
    expected = dp.from_frame(frame, unit="fund", time="day")
    found = dp.from_frame(make(COLUMNS), unit="fund", time="day")
    xr.testing.assert_identical(found, expected)
    assert found["lei"].sel(unit="b").values[:2].tolist() == [str(2**62 + 1), str(2**62 + 2)]


def test_lists_are_left_out_and_a_series_is_no_frame():
    with pytest.warns(dp.PanelWarning, match="left out 'tags'"):
        assert list(
            dp.from_frame(pl.DataFrame({"t": [1, 2], "v": [1, 2], "tags": [[1], []]}), unit=None, time="t")
        ) == ["v"]
    with pytest.raises(dp.PanelError, match="frame.*Series"):
        dp.from_frame(pl.Series([1, 2]), unit=None, time="t")


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
def test_ids_in_several_columns(make):
    columns = {
        "firm": ["a / b", "a", "a", "a"],
        "line": ["c", "b / c", "c", "c"],
        "t": [1, 1, 1, 2],
        "v": [1, 2, 3, 4],
    }
    panel = dp.from_frame(make(columns | {"fund": [7.0] * 4}), unit=["fund", "firm", "line"], time="t")
    assert panel["unit"].values.tolist() == ["7 / a / b // c", "7 / a / c", "7 / a // b / c"]
    np.testing.assert_array_equal(panel["v"], [[2, np.nan], [3, 4], [1, np.nan]])
    assert panel["firm"].values[:, 0].tolist() == ["a", "a", "a / b"]
    with pytest.raises(dp.PanelError, match="'line' is missing in 1 row"):
        dp.from_frame(make(columns | {"line": ["c", None, "c", "c"]}), unit=["firm", "line"], time="t")


@pytest.mark.parametrize("order", [["id", "t"], ["t", "id"], ["v"]])
def test_rows_in_any_order_are_packed_and_do_not_share_the_frames_memory(order):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": random.integers(0, 30, 400), "t": random.integers(0, 25, 400), "v": random.random(400)}
    )
    frame = (
        frame.drop_duplicates(["id", "t"])
        .sort_values(order)
        .assign(name=lambda rows: (rows["id"] % 3).astype(str))
    )
    expected = frame.pivot(index="id", columns="t", values="v").to_numpy()
    with dask.config.set({"daskpanel.chunk-size": "1kB"}):
        panel = dp.from_frame(frame, unit="id", time="t")
    frame.loc[:, "v"] = 0.0
    (names,) = contents(panel["name"]).chunks
    assert (len(names.values), sorted(names.labels)) == (len(frame), ["0", "1", "2"])
    assert "v        (unit, time) float64" in repr(panel)
    np.testing.assert_array_equal(panel["v"], expected)
