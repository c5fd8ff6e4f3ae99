"""Long ids stay apart, and missing text stays missing, wherever cells are added."""

from decimal import Decimal

import dask.dataframe
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from pyarrow import parquet

import daskpanel as dp

LONG = 2**60
A, B = str(LONG + 1), str(LONG + 2)


def panel(units, times, lei):
    cells = np.broadcast_to(np.array(lei)[:, None], (len(units), len(times)))
    variables = {"y": (("unit", "time"), np.ones(cells.shape)), "lei": (("unit", "time"), cells)}
    return xr.Dataset(variables, {"unit": units, "time": times})


def shown(variable):
    return variable.to_pandas().astype(object).fillna("-").to_numpy().tolist()


@pytest.fixture
def appended(tmp_path):
    def append(old, new):
        dp.save(old, tmp_path / "p.zarr")
        dp.append(new, tmp_path / "p.zarr")
        return dp.load(tmp_path / "p.zarr")

    return append


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (
            panel([1, 2], [1], [LONG + 1, LONG + 2]),
            panel([2, 3], [2], [LONG + 2, 5]),
            [[A, "-"], [B, B], ["-", "5"]],
        ),
        (panel([1, 2], [1], [LONG + 1, LONG + 2]), panel([1, 2], [2], [4.0, np.nan]), [[A, "4"], [B, "-"]]),
        (panel([1, 2], [1], [4.0, 5.0]), panel([1, 2], [2], [A, B]), [["4", A], ["5", B]]),
        (panel([1, 2], [1], [A, B]), panel([1, 2], [2], [4.0, 5.0]), [[A, "4"], [B, "5"]]),
        (
            panel([1, 2], [1], [LONG + 1, LONG + 2]),
            panel([1, 2], [3], [4, 5]),
            [[A, "-", "4"], [B, "-", "5"]],
        ),
    ],
)
def test_append_keeps_long_ids_apart(appended, old, new, expected):
    assert shown(appended(old, new)["lei"]) == expected


def test_append_keeps_long_ids_over_units_alone(appended):
    old = panel([1, 2], [1], [0, 0]).assign(lei=("unit", [LONG + 1, LONG + 2]))
    new = panel([2, 3], [2], [0, 0]).assign(lei=("unit", [LONG + 2, 7]))
    assert shown(appended(old, new)["lei"]) == [A, B, "7"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ([1, LONG + 1, LONG + 2], np.array([1, 2**63 + 1], np.uint64)),
        ([1, LONG + 1, LONG + 2], [1.0, 2.0]),
        ([1, 10**30], [1, 2]),
    ],
)
def test_append_keeps_units_of_unlike_types_apart(appended, old, new):
    found = appended(panel(old, [1], [0] * len(old)), panel(new, [2], [0, 0]))
    assert found["unit"].values.tolist() == sorted({*old, *map(int, new)})
    assert found["y"].count("time").values.tolist() == [2] + [1] * len(old)


@pytest.mark.parametrize("lazy", [False, True])
def test_filling_the_calendar_and_joining_keep_long_ids_apart(tmp_path, lazy):
    gappy = panel([1, 2], [1, 3], [LONG + 1, LONG + 2])
    gappy = gappy.chunk() if lazy else gappy
    dp.save(gappy, tmp_path / "p.zarr")
    assert shown(dp.load(tmp_path / "p.zarr")["lei"]) == [[A, "-", A], [B, "-", B]]
    with pytest.warns(dp.PanelWarning, match="no match"):
        joined = dp.join(panel([1, 2, 3], [1], [0, 0, 0])[["y"]], gappy[["lei"]].isel(time=[0]))
    assert shown(joined["lei"]) == [[A], [B], ["-"]]


def test_a_long_unit_does_not_match_the_float_next_to_it():
    other = xr.Dataset({"fee": ("unit", [1.0, 2.0])}, {"unit": [1.0, float(LONG)]})
    with pytest.warns(dp.PanelWarning, match="no match"):
        assert shown(dp.join(panel([1, LONG + 1], [1], [0, 0]), other)["fee"]) == [1, "-"]


@pytest.mark.parametrize("step", [1, -1])
def test_ids_that_are_long_in_only_some_parts(tmp_path, step):
    frame = pd.DataFrame({"id": range(4), "t": 1, "lei": [4, 5, LONG + 1, LONG + 2]})[::step]
    frame[:2].to_parquet(tmp_path / "a.parquet", index=False)
    frame[2:].to_parquet(tmp_path / "b.parquet", index=False)
    for found in (
        dp.read(tmp_path, unit="id", time="t"),
        dp.from_frame(dask.dataframe.from_pandas(frame, 2, sort=False), unit="id", time="t"),
    ):
        assert shown(found["lei"]) == [["4"], ["5"], [A], [B]]


def test_units_of_unlike_types_in_several_files(tmp_path):
    for name, ids in (("a", [LONG + 1, LONG + 2]), ("b", [3.0]), ("c", np.array([2**63 + 1], np.uint64))):
        pd.DataFrame({"id": ids, "t": 1, "y": 1.0}).to_parquet(tmp_path / f"{name}.parquet")
    assert dp.read(tmp_path, unit="id", time="t")["unit"].values.tolist() == [
        3,
        LONG + 1,
        LONG + 2,
        2**63 + 1,
    ]


@pytest.mark.parametrize("source", ["file", "frame"])
@pytest.mark.parametrize(
    "ids",
    [
        pa.array([LONG + 1, LONG + 2]).dictionary_encode(),
        pa.array([Decimal(LONG + 1), Decimal(LONG + 2)], pa.decimal128(22, 2)),
        pa.array([A, B]).dictionary_encode(),
    ],
    ids=["dictionary", "decimal", "text"],
)
def test_arrow_types(tmp_path, ids, source):
    table = pa.table(
        {"id": ids, "t": [1, 1], "lei": ids, "closed": pa.nulls(2, pa.date32()), "tags": [[1], [2, 3]]}
    )
    parquet.write_table(table, tmp_path / "p.parquet")
    spans = pa.array([(1, 0, 0)] * 2, pa.month_day_nano_interval())
    frame = table.append_column("span", spans).to_pandas(types_mapper=pd.ArrowDtype)
    make, data = (dp.read, tmp_path / "p.parquet") if source == "file" else (dp.from_frame, frame)
    with pytest.warns(dp.PanelWarning, match="left out 'tags'"):
        found = make(data, unit="id", time="t")
    assert list(map(str, found["unit"].values)) == [A, B]
    assert (list(found), shown(found["lei"]), found["closed"].count()) == (["lei", "closed"], [[A], [B]], 0)


def test_lists_among_pandas_objects_are_left_out():
    frame = pd.DataFrame({"id": [Decimal(7), Decimal(8)], "t": 1, "y": 1.0, "tags": [[1], {"a": 2}]})
    with pytest.warns(dp.PanelWarning, match="left out 'tags'"):
        assert dp.from_frame(frame, unit="id", time="t")["unit"].values.tolist() == [7, 8]


def test_empty_text_is_missing(appended):
    funds = panel([1, 2, 3, 4], [1], ["x", "x", "", ""])
    assert dp.info(funds).tidy().set_index("variable").loc["lei", "missing"] == 2
    assert shown(dp.funds.family_size(funds, family="lei", assets="y")["family_tna"]) == [
        [1],
        [1],
        ["-"],
        ["-"],
    ]
    with pytest.warns(dp.PanelWarning, match="2 of 4 share classes"):
        assert dp.funds.combine_classes(funds, "lei", assets="y")["unit"].values.tolist() == ["x"]
    with pytest.warns(dp.PanelWarning, match="no match for 1 period"):
        dp.join(panel([1], [1, 2], [0]), xr.Dataset({"era": ("time", ["a", ""])}, {"time": [1, 2]}))
    old, new = (
        panel([1, 2], [t], [0, 0]).assign(state=("unit", s)) for t, s in ((1, ["a", "b"]), (2, ["a", ""]))
    )
    assert shown(appended(old, new)["state"]) == ["a", "b"]


def test_a_joined_panel_goes_to_netcdf(tmp_path):
    frame = pd.DataFrame({"id": [1, 1, 2], "t": 1, "y": 1.0, "style": ["a", "a", None]})
    joined = dp.join(
        dp.from_frame(frame, unit="id", time="t", duplicates="last"),
        xr.Dataset({"f": ("time", [2.0])}, {"time": [1]}),
    )
    dp.save(joined, tmp_path / "p.zarr")
    dp.load(tmp_path / "p.zarr").compute().to_netcdf(tmp_path / "stored.nc")
    joined.to_netcdf(tmp_path / "p.nc")
    with xr.open_dataset(tmp_path / "p.nc") as back:
        assert back.attrs["join"] == '{"periods_without_match": 0, "other_periods_unused": 0}'
        assert dp.info(back).tidy()["missing"].tolist() == [0, 1, 0]
