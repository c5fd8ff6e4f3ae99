"""Stores and results on a mock S3 server, and adding periods."""

import json
import subprocess
import sys
import uuid

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel.cli._main import main
from daskpanel.engine._storage import Location
from daskpanel.store import _commits, _save
from daskpanel.store._staging import Destination
from tests.samples import as_panel, fund_frame
from tests.store.test_store import assert_whole, varied_panel


@pytest.fixture
def url(bucket):
    url = f"{bucket}/{uuid.uuid4().hex}.zarr"
    dp.save(varied_panel(), url)
    return url


def doubled():
    return 2 * varied_panel()[["ret"]]


def test_round_trip_replacement_and_other_readers(url, tmp_path):
    assert_whole(url)
    with pytest.raises(dp.PanelError, match="already exists"):
        dp.save(doubled(), url)
    dp.save(2 * dp.load(url)[["ret"]], url, overwrite=True)
    xr.testing.assert_equal(dp.load(url), doubled())
    fsspec.filesystem("s3").get(f"{url}/", str(tmp_path / "copy"), recursive=True)
    xr.testing.assert_equal(dp.load(tmp_path / "copy"), doubled())
    opened = xr.open_zarr(url, consolidated=False)
    assert list(opened) == ["ret"]
    np.testing.assert_array_equal(opened["ret"], doubled()["ret"])
    assert not any(map(_commits.is_leftover, Location.of(url).sizes()))


def test_other_objects_are_never_replaced(bucket):
    Location.of(f"{bucket}/thesis/chapter.tex").write(b"precious")
    with pytest.raises(dp.PanelError, match="not a Zarr store"):
        dp.save(varied_panel(), f"{bucket}/thesis", overwrite=True)
    with pytest.raises(dp.PanelError, match="no store at s3://"):
        dp.load(f"{bucket}/absent.zarr")


def test_a_client_killed_mid_save_leaves_the_old_store(url):
    program = (
        "import os, sys, daskpanel as dp\n"
        "from daskpanel.store import _commits\n"
        "_commits.commit = lambda *_: os._exit(9)\n"
        "dp.save(dp.load(sys.argv[1])[['ret']], sys.argv[1], overwrite=True)"
    )
    assert subprocess.run([sys.executable, "-c", program, url]).returncode == 9
    assert_whole(url)


def test_a_save_cut_after_its_commit_is_whole_and_can_be_replaced(url, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Location, "copy", interrupted)
        with pytest.raises(KeyboardInterrupt):
            dp.save(doubled(), url, overwrite=True)
    xr.testing.assert_equal(dp.load(url), doubled())
    dp.save(varied_panel(), url, overwrite=True)
    assert_whole(url)
    assert "style" in xr.open_zarr(url, consolidated=False)


def test_the_slower_of_two_writers_is_refused(url):
    with _save.StoreWriter(Destination.at(url, True), varied_panel(), 2) as slower:
        dp.save(doubled(), url, overwrite=True)
        with pytest.raises(dp.PanelError, match="another writer"):
            slower.commit({})
    xr.testing.assert_equal(dp.load(url), doubled())


def test_full_storage_and_damaged_chunks(url, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(_save, "_write_block", full)
        with pytest.raises(dp.PanelError, match="cannot save s3://.*No space left"):
            dp.save(doubled(), url, overwrite=True)
    assert_whole(url)
    opened, chunk = dp.load(url), Location.of(url) / "ret/c/0/0"
    chunk.write(chunk.read()[:-3])
    with pytest.raises(dp.PanelError, match="1 file cut"):
        dp.load(url)
    chunk.discard()
    with pytest.raises(dp.PanelError, match="ret/c/0/0 is missing"):
        opened["ret"].compute()


@pytest.mark.filterwarnings("ignore:Units share shocks")
def test_the_command_line_reads_and_writes_urls(bucket):
    Location.of(f"{bucket}/funds.csv").write(fund_frame().to_csv(index=False).encode())
    assert main(["import", f"{bucket}/funds.csv", f"{bucket}/funds", "--unit", "fund", "--time", "t"]) == 0
    command = [
        "one-step",
        f"{bucket}/funds",
        "--y",
        "y",
        "--x",
        "flow",
        "--seed",
        "7",
        "--plot",
        f"{bucket}/plot.png",
    ]
    for name in ("fit.csv", "fit.zarr"):
        assert main([*command, "--out", f"{bucket}/{name}"]) == 0
    assert main([*command, "--out", f"{bucket}/funds/fit.csv"]) == 2
    expected = dp.one_step(as_panel(fund_frame()), "y", "flow", seed=7).tidy()["std_error"][0]
    assert pd.read_csv(f"{bucket}/fit.csv")["std_error"][0] == pytest.approx(expected, rel=1e-10)
    for record in (
        json.loads(Location.of(f"{bucket}/fit.csv.json").read()),
        dp.load(f"{bucket}/fit.zarr").attrs,
    ):
        assert (record["seed"], record["daskpanel_version"], record["command_line"]["x"]) == (
            7,
            dp.__version__,
            ["flow"],
        )
    assert Location.of(f"{bucket}/plot.png").read().startswith(b"\x89PNG")


def monthly(rows):
    return dp.from_frame(pd.DataFrame(rows, columns=["id", "month", "ret", "style"]), unit="id", time="month")


OLD = [("b", "2020-01", 1, "x"), ("d", "2020-01", 2, "y"), ("b", "2020-02", 3, "x")]
NEW = [("d", "2020-04", 4, None), ("a", "2020-04", 5, None)]


@pytest.mark.parametrize("path", ["memory://panels/p.zarr", "p.zarr"])
def test_append_matches_units_by_id(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dp.save(monthly(OLD).assign(family=("unit", ["F", "G"])), path, overwrite=True)
    dp.append(monthly(NEW).assign(family=("unit", ["E", "G"])), path)
    expected = monthly(OLD + NEW).assign(family=("unit", np.array(["E", "F", "G"], dtype=object)))
    xr.testing.assert_identical(dp.load(path), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: monthly(OLD[2:]), "already has the periods 2020-02"),
        (lambda new: new[["ret"]], "'style' is only in the store"),
        (lambda new: new.assign(fee=new["ret"]), "'fee' is only in the new periods"),
        (
            lambda new: new.assign(ret=new["ret"].astype(str)),
            "numbers over unit and time in the store, but text",
        ),
        (lambda new: new.assign(family=("unit", ["E", "H"])), "other values"),
        (lambda new: new.assign_coords(unit=[1, 2]), "no unit matches"),
        (lambda new: new.assign_coords(time=[5]), "the store is monthly"),
        (
            lambda new: new.assign_coords(time=("time", new["time"].values, {"freq": "quarterly"})),
            "are quarterly",
        ),
    ],
)
def test_a_refused_append_changes_nothing(change, message, tmp_path):
    old = monthly(OLD).assign(family=("unit", np.array(["F", "G"], dtype=object)))
    dp.save(old, tmp_path / "p.zarr")
    with pytest.raises(dp.PanelError, match=message):
        dp.append(change(monthly(NEW)), tmp_path / "p.zarr")
    xr.testing.assert_identical(dp.load(tmp_path / "p.zarr"), old)


def test_append_fills_an_empty_month_and_a_blank_column_and_matches_plain_ids(tmp_path):
    def read(name, text):
        (tmp_path / name).write_text("id,month,ret,style\n" + text)
        return dp.read(tmp_path / name, unit="id", time="month", freq="monthly")

    old, new, store = (
        "001,2020-01,1,\n100,2020-03,2,\n",
        "100,2020-02,3,x\n20,2020-02,4,y\n",
        tmp_path / "p.zarr",
    )
    dp.save(read("old.csv", old), store)
    dp.append(read("new.csv", new), store)
    xr.testing.assert_identical(dp.load(store), read("all.csv", old + new))
    with pytest.raises(dp.PanelError, match="ids 1 have leading zeros in the store"):
        dp.append(read("stripped.csv", "1,2020-04,1,x\n100,2020-04,1,x\n"), store)


def test_import_appends_a_single_day(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.csv").write_text("id,day,nav\n1,2020-01-02,1\n1,2020-01-03,2\n1,2020-01-06,3\n")
    (tmp_path / "new.csv").write_text("id,day,nav\n1,2020-01-07,4\n")
    for name, extra in (("old.csv", []), ("new.csv", ["--append"])):
        assert main(["import", name, "p.zarr", "--unit", "id", "--time", "day", *extra]) == 0
    assert dp.load("p.zarr")["nav"].values.tolist() == [[1, 2, 3, 4]]
    assert dp.load("p.zarr")["time"][-1] == np.datetime64("2020-01-07")
