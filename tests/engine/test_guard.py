"""No output is an input, holds one, or lies inside a store."""

import os
import shutil
import uuid
import zipfile
from pathlib import Path

import fsspec
import pytest
import xarray as xr
import zarr

import daskpanel as dp
from daskpanel.cli._main import main
from tests.samples import as_panel, fund_frame

FRAME = fund_frame(units=12, periods=12, missing=0)
COLUMNS = ["--unit", "fund", "--time", "t"]
MODEL = ["--y", "y", "--x", "flow"]


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def _project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    FRAME.to_csv("data/funds.csv", index=False)
    dp.save(as_panel(FRAME), "a.zarr")
    os.symlink("data", "linked")
    os.symlink("data/funds.csv", "soft.csv")
    os.symlink("a.zarr", "linked.zarr")
    os.link("data/funds.csv", "hard.csv")


@pytest.fixture
def refused(capsys):
    def check(arguments, message):
        before = contents()
        assert main([word.format(here=Path.cwd()) for word in arguments]) == 2
        assert message in capsys.readouterr().err
        assert contents() == before

    return check


@pytest.mark.parametrize(
    ("source", "out"),
    [
        ("data/*.csv", "data/funds.csv"),
        ("d?ta/**", "linked/../data/funds.csv"),
        ("data", "soft.csv"),
        ("data/funds.csv", "hard.csv"),
        ("linked/*.csv", "file://{here}/data/funds.csv"),
        ("local://{here}/linked/funds.csv", "data/funds.csv"),
        ("data/funds.csv", "local://{here}/linked/funds.csv"),
        ("simplecache::file://{here}/data/funds.csv", "data/funds.csv"),
        ("data/funds.csv", "simplecache::file://{here}/data/funds.csv"),
    ],
)
def test_out_is_never_the_input(refused, source, out):
    refused(["ols", source, *COLUMNS, *MODEL, "--out", out], "it is the input")


def test_out_is_not_the_archive_behind_a_chained_url(refused):
    with zipfile.ZipFile("packed.csv", "w") as archive:
        archive.write("data/funds.csv", "funds.csv")
    source = "zip://funds.csv::file://{here}/packed.csv"
    refused(["ols", source, *COLUMNS, *MODEL, "--out", "packed.csv"], "it is the input")


def test_a_tables_record_is_not_the_input(refused):
    shutil.copy("data/funds.csv", "fit.csv.json")
    refused(["ols", "fit.csv.json", *COLUMNS, *MODEL, "--out", "fit.csv"], "it is the input")


@pytest.mark.parametrize("command", ["ols", "unit-ols --window 6", "one-step"])
def test_out_never_holds_the_input(refused, command):
    zarr.open_group("project.zarr")
    shutil.copy("data/funds.csv", "project.zarr")
    shutil.copytree("a.zarr", "project.zarr/funds.zarr")
    for source in (["project.zarr/funds.csv", *COLUMNS], ["project.zarr/funds.zarr"]):
        arguments = [*command.split(), *source, *MODEL, "--out", "project.zarr", "--overwrite"]
        refused(arguments, "it holds the input")


def test_an_import_never_holds_its_files(refused):
    shutil.copy("data/funds.csv", "a.zarr")
    refused(["import", "linked.zarr/*.csv", "a.zarr", *COLUMNS, "--overwrite"], "it holds the input")
    with pytest.raises(dp.PanelError, match="it holds the input"):
        dp.read("a.zarr/funds.csv", unit="fund", time="t", store="linked.zarr", overwrite=True)
    assert Path("a.zarr/funds.csv").exists()


@pytest.mark.parametrize(
    "flags",
    [
        "--out fit.csv --bands linked/../fit.csv",
        "--out fit.zarr --plot fit.zarr/plot.png",
        "--out fit.zarr --checkpoint fit.zarr/work",
        "--out fit.csv --checkpoint fit.csv.json",
    ],
)
def test_outputs_stay_apart(refused, flags):
    arguments = ["one-step", "a.zarr", *MODEL, "--window", "8", "--reps", "19", *flags.split()]
    refused(arguments, "would write over each other")


@pytest.mark.parametrize(
    "flags", ["--out linked.zarr/fit.csv", "--plot a.zarr/y/p.png", "--checkpoint a.zarr/w"]
)
def test_no_flag_writes_inside_another_store(refused, flags):
    refused(["ols", "data/funds.csv", *COLUMNS, *MODEL, *flags.split()], "inside the store")


@pytest.mark.parametrize(
    "write",
    [
        lambda panel, store: dp.ols(panel, "y", "flow").save(f"{store}/fit.zarr"),
        lambda panel, store: dp.ols(panel, "y", "flow").save(f"{store}/y/fit.html"),
        lambda panel, store: dp.save(panel, f"{store}/copy.zarr"),
        lambda panel, store: dp.unit_ols(panel, "y", store=f"{store}/fit.zarr"),
        lambda panel, store: dp.read("data/funds.csv", unit="fund", time="t", store=f"{store}/in.zarr"),
        lambda panel, store: dp.one_step(panel, "y", "flow", checkpoint=f"{store}/work"),
    ],
)
@pytest.mark.parametrize("at_url", [False, True])
def test_no_call_writes_inside_a_store(write, at_url):
    store = f"memory://{uuid.uuid4().hex}/a.zarr" if at_url else "linked.zarr"
    dp.save(as_panel(FRAME), store, overwrite=True)
    with pytest.raises(dp.PanelError, match="inside the store"):
        write(as_panel(FRAME), store)
    xr.testing.assert_equal(dp.load(store), as_panel(FRAME))


def test_simulated_exports_stay_out_of_stores():
    with pytest.raises(dp.PanelError, match="inside the store"):
        dp.simulate.crsp_exports("a.zarr", funds=2, months=12)


@pytest.mark.parametrize(
    "opened",
    [
        dp.load,
        lambda path: xr.merge([2 * dp.load(path)["y"], dp.load(path)["flow"]]).compute(),
        lambda path: xr.open_zarr(path, consolidated=False),
    ],
)
def test_a_result_never_replaces_its_store(opened):
    panel, before = opened("a.zarr"), contents()
    with pytest.raises(dp.PanelError, match="it is the input"):
        dp.unit_ols(panel, "y", "flow", store="linked.zarr", overwrite=True)
    assert contents() == before


def test_a_saved_result_never_replaces_what_was_read():
    url = f"memory://{uuid.uuid4().hex}/funds.csv"
    fsspec.filesystem("memory").pipe_file(url, Path("hard.csv").read_bytes())
    before = contents()
    for panel, path in [
        (dp.read("data/*.csv", unit="fund", time="t"), "soft.csv"),
        (dp.load("linked.zarr"), "a.zarr"),
        (dp.read(url, unit="fund", time="t"), url.replace("/funds", "//funds")),
    ]:
        with pytest.raises(dp.PanelError, match="it is the input"):
            dp.one_step(panel, "y", "flow").save(path, overwrite=True)
    assert contents() == before


@pytest.mark.parametrize("name", ["fit.csv", "fit.parquet", "fit.zarr"])
def test_a_result_that_was_read_back_may_be_replaced(name):
    for scale in (1, 2):
        fit = dp.unit_ols(dp.load("a.zarr"), f"{scale} * y", window=6)
        fit.save(name, overwrite=True)
        back = dp.load(name) if name == "fit.zarr" else dp.read(name, unit="unit", time="time")
        assert float(back["estimate"].sum()) == pytest.approx(fit.tidy()["estimate"].sum())


def test_the_demo_replaces_only_its_own_files(refused):
    Path("data/report.html").write_text("my report")
    refused(["demo", "data"], "not a demo's report")
    refused(["demo", "a.zarr"], "inside the store")


def test_finders_files_do_not_spoil_a_checkpoint():
    Path("work").mkdir()
    Path("work/.DS_Store").write_bytes(b"\0")
    fits = [dp.one_step(as_panel(FRAME), "y", "flow", checkpoint="work").tidy() for _ in range(2)]
    assert fits[0].equals(fits[1])
    assert Path("work/checkpoint.json").exists()
