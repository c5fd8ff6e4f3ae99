import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel.store import _folders, _save, _staging


def varied_panel():
    """One variable of each kind. `format-N.zip` holds this panel as format N wrote it; never rewrite one."""
    numbers = np.arange(15.0).reshape(5, 3)
    numbers[2:4] = np.nan
    dates = np.full((5, 3), "2001-02-03T04:05", "datetime64[us]")
    dates[0, 0] = "NaT"
    return xr.Dataset(
        {
            "ret": (("unit", "time"), numbers, {"units": "percent"}),
            "style": (("unit", "time"), np.array([["growth", np.nan, "válue"]] * 5, dtype=object)),
            "filed": (("unit", "time"), dates),
            "mktrf": ("time", np.array([1, 2, 3], "float32")),
            "family": ("unit", np.array([5, 5, 6, 7, 0], "int32")),
            "passive": ("unit", np.array([True, False, False, True, False])),
            "rate": ((), 0.5),
        },
        {
            "unit": np.array(["007", "<b>", "=1+1", "a", "é"], dtype=object),
            "time": (
                "time",
                pd.date_range("2020-01-01", periods=3, freq="QS", unit="ns"),
                {"freq": "quarterly"},
            ),
        },
        {"source": "simulated", "counts": {"a": 1}},
    )


@pytest.fixture
def store(tmp_path):
    with dask.config.set({"daskpanel.chunk-size": "48B"}):
        dp.save(varied_panel(), tmp_path / "p.zarr")
    return tmp_path / "p.zarr"


def assert_whole(store):
    loaded, expected = dp.load(store), varied_panel()
    xr.testing.assert_identical(loaded, expected)
    assert [(name, loaded[name].dtype) for name in loaded] == [
        (name, expected[name].dtype) for name in expected
    ]


def test_round_trip_is_exact_and_lazy(store):
    assert_whole(store)
    assert dp.load(store)["ret"].chunks == ((2, 2, 1), (3,))


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_still_opens(tmp_path, version):
    zipfile.ZipFile(Path(__file__).parent / f"format-{version}.zip").extractall(tmp_path / "old.zarr")
    assert_whole(tmp_path / "old.zarr")


@pytest.mark.filterwarnings("error")
def test_xarray_reads_a_store(store):
    opened = xr.open_zarr(store, consolidated=False)
    expected = varied_panel()
    for name in ("ret", "filed", "mktrf", "family", "passive", "time"):
        np.testing.assert_array_equal(opened[name], expected[name])
    assert opened["unit"].values.tolist() == expected["unit"].values.tolist()
    assert opened["style"].values[0].tolist() == ["growth", "", "válue"]
    assert opened.attrs["daskpanel_format"] == 2


def test_odd_names_stay_inside_the_store(tmp_path):
    names = [
        "a/b",
        "../up",
        "..",
        "zarr.json",
        "_daskpanel",
        "Ret",
        "ret",
        "50% $A",
        "",
        "x" * 300,
        "é" * 200,
    ]
    panel = xr.Dataset({name: ("unit", [float(i)]) for i, name in enumerate(names)}, {"unit": [1]})
    dp.save(panel, tmp_path / "p.zarr")
    xr.testing.assert_identical(dp.load(tmp_path / "p.zarr"), panel)
    assert [path.name for path in tmp_path.iterdir()] == ["p.zarr"]


def test_nothing_is_overwritten_unasked_and_other_folders_never(store, tmp_path):
    with pytest.raises(dp.PanelError, match="overwrite=True"):
        dp.save(varied_panel()[["ret"]], store)
    assert_whole(store)
    (tmp_path / "thesis.tex").write_text("precious")
    for path in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(dp.PanelError, match="not a Zarr store"):
            dp.save(varied_panel(), path, overwrite=True)
    assert (tmp_path / "thesis.tex").read_text() == "precious"


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_store_can_replace_its_own_source(store, monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(_folders, "_exchange", lambda *_: False)
    old = dp.load(store)
    dp.save(old.assign(ret=old["ret"] + 1), store, overwrite=True)
    np.testing.assert_array_equal(dp.load(store)["ret"], varied_panel()["ret"] + 1)
    assert list(store.parent.iterdir()) == [store]
    with pytest.raises(dp.PanelError, match="replaced after it was loaded"):
        old["ret"].compute()


def test_a_failed_save_leaves_the_old_store_and_no_litter(store, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(_save, "_write_block", full_disk)
    with pytest.raises(dp.PanelError, match="No space left"):
        dp.save(varied_panel(), store, overwrite=True)
    assert_whole(store)
    assert list(store.parent.iterdir()) == [store]


def test_a_killed_save_leaves_the_old_store_and_an_unfinished_one(store):
    program = (
        "import os, sys, daskpanel as dp\n"
        "from daskpanel.store import _save\n"
        "_save._write_block = lambda *_: os._exit(9)\n"
        "dp.save(dp.load(sys.argv[1]), sys.argv[1], overwrite=True)"
    )
    assert subprocess.run([sys.executable, "-c", program, str(store)]).returncode == 9
    assert_whole(store)
    with pytest.raises(dp.PanelError, match="unfinished"):
        dp.load(next(store.parent.glob(".*")))


@pytest.mark.parametrize("exists", [False, True])
def test_the_slower_of_two_writers_is_refused(tmp_path, exists):
    if exists:
        dp.save(varied_panel()[["ret"]], tmp_path / "p.zarr")
    with _save.StoreWriter(_staging.Destination.at(tmp_path / "p.zarr", True), varied_panel(), 2) as slower:
        dp.save(varied_panel(), tmp_path / "p.zarr", overwrite=True)
        with pytest.raises(dp.PanelError, match="another writer"):
            slower.commit({})
    assert_whole(tmp_path / "p.zarr")


def edit(path, change):
    document = json.loads(path.read_text())
    change(document["attributes"])
    path.write_text(json.dumps(document))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda root: (root / "ret/c/1/0").unlink(), r"damaged: 1 file missing \(ret/c/1/0\)"),
        (lambda root: (root / "ret/c/0/0").write_bytes(b"x"), "damaged: 1 file cut"),
        (lambda root: shutil.rmtree(root / "mktrf"), "damaged: 2 files missing"),
        (lambda root: shutil.copytree(root / "ret", root / "new"), "added by another program"),
        (lambda root: shutil.rmtree(root / "_daskpanel"), "unfinished"),
        (lambda root: (root / "_daskpanel/zarr.json").write_text("{"), "damaged"),
        (
            lambda root: edit(root / "_daskpanel/zarr.json", lambda a: a["manifest"]["variables"].pop()),
            "damaged: its manifest",
        ),
        (
            lambda root: edit(root / "zarr.json", lambda a: a.update(daskpanel_format=3)),
            "version 3, which is newer",
        ),
        (
            lambda root: varied_panel()[["ret"]].to_zarr(root, mode="w", consolidated=False),
            "not a daskpanel store",
        ),
        (shutil.rmtree, "no store"),
    ],
)
def test_a_store_that_is_not_whole_is_refused_with_the_reason(store, damage, message):
    damage(store)
    with pytest.raises(dp.PanelError, match=message):
        dp.load(store)


@pytest.mark.parametrize(
    "damage", [lambda path: path.write_bytes(path.read_bytes()[:-1] + b"\x01"), Path.unlink]
)
def test_damage_that_shows_only_on_reading_is_refused_then(store, damage):
    panel = dp.load(store)
    damage(store / "ret/c/0/0")
    with pytest.raises(dp.PanelError, match="damaged.*ret/c/0/0"):
        dp.evaluate(panel, "ret").compute()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda panel: panel.assign_attrs(odd=object()), "attribute 'odd'"),
        (lambda panel: panel.assign(z=("unit", np.ones(5, complex))), "complex"),
        (lambda panel: panel.assign(z=("unit", np.array([1, "a", 2, 3, 4], dtype=object))), "not text"),
        (lambda panel: panel.assign(z=("country", [1])), "only unit and time"),
    ],
)
def test_what_a_store_cannot_hold_is_named(tmp_path, change, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.save(change(varied_panel()), tmp_path / "p.zarr")
    assert not list(tmp_path.iterdir())
