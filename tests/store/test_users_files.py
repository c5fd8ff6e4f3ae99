"""A store's folder may hold other files, lie on any system, and be served by any server."""

import os
import stat
import uuid
import warnings
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

import daskpanel as dp
from daskpanel.cli._main import main
from tests.samples import as_panel, fund_frame
from tests.servers import serving

PANEL = as_panel(fund_frame(units=6, periods=8, missing=0))
EARLY, LATE = PANEL.isel(time=slice(5)), PANEL.isel(time=slice(5, None))
NOTES = ["NOTES.txt", "y/why.txt", "size/c/0/mine", "figures/c/1", ".git/HEAD", "_daskpanel/mine"]
CHANGES = {
    "append": (lambda store: dp.append(LATE, store), PANEL),
    "overwrite": (lambda store: dp.save(dp.load(store)[["y"]], store, overwrite=True), EARLY[["y"]]),
}


@pytest.fixture
def store(tmp_path):
    dp.save(EARLY, tmp_path / "p.zarr")
    return tmp_path / "p.zarr"


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("place", ["disk", "memory", "s3"])
def test_other_files_outlast_a_save(change, place, tmp_path, request):
    root = (
        request.getfixturevalue("bucket")
        if place == "s3"
        else "memory://p"
        if place == "memory"
        else tmp_path
    )
    store, (apply, expected) = f"{root}/{uuid.uuid4().hex}.zarr", CHANGES[change]
    dp.save(EARLY, store)
    files = fsspec.get_mapper(store)
    files.update({key: key.encode() for key in NOTES})
    apply(store)
    files.fs.invalidate_cache()
    assert [files[key].decode() for key in NOTES] == NOTES
    assert ("flow/c/0/0" in files) == (change == "append")
    xr.testing.assert_equal(dp.load(store), expected)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("can_link", [True, False])
def test_modes_links_and_empty_folders_are_kept(store, change, can_link, monkeypatch):
    def unsupported(*_, **__):
        raise OSError("no hard links")

    if not can_link:
        monkeypatch.setattr(os, "link", unsupported)
    (store / "empty").mkdir(mode=0o750)
    (store / "key").touch(mode=0o600)
    (store / "up").symlink_to("..")
    store.chmod(0o700)
    CHANGES[change][0](store)
    assert [mode(store / name) for name in ("", "empty", "key")] == [0o700, 0o750, 0o600]
    assert os.readlink(store / "up") == ".."
    assert list(store.parent.iterdir()) == [store]


def test_a_replaced_table_keeps_its_mode(tmp_path):
    (tmp_path / "fit.csv").touch(mode=0o600)
    dp.ols(PANEL, "y", "flow").save(tmp_path / "fit.csv")
    assert mode(tmp_path / "fit.csv") == 0o600


def test_what_cannot_stay_beside_the_new_variables_stops_the_save(store):
    (store / "fee").write_text("mine")
    with pytest.raises(dp.PanelError, match="holds fee, which daskpanel did not write"):
        dp.save(PANEL.assign(fee=PANEL["y"]), store, overwrite=True)
    zarr.create_array(store / "theirs", data=np.ones(3))
    with pytest.raises(dp.PanelError, match="holds theirs, which daskpanel did not write"):
        dp.save(PANEL, store, overwrite=True)
    assert (store / "fee").read_text() == "mine"
    assert zarr.open_array(store / "theirs")[:].sum() == 3


@pytest.mark.parametrize("version", [2, 3])
def test_of_another_programs_store_only_the_arrays_are_replaced(tmp_path, version):
    store = tmp_path / "p.zarr"
    PANEL[["flow"]].to_zarr(store, zarr_format=version, consolidated=version == 2)
    PANEL[["size"]].to_zarr(store, group="inner", zarr_format=version, consolidated=False)
    dp.save(PANEL[["y"]], store, overwrite=True)
    assert {path.name for path in store.iterdir()} == {
        "_daskpanel",
        "inner",
        "time",
        "unit",
        "y",
        "zarr.json",
    }
    xr.testing.assert_equal(dp.load(store), PANEL[["y"]])
    assert "size" in xr.open_zarr(store / "inner", consolidated=False)


def test_a_consolidated_store_opens(store):
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(store)
    xr.testing.assert_equal(dp.load(store), EARLY)
    dp.append(LATE, store)
    xr.testing.assert_equal(dp.load(store), PANEL)
    zarr.open_group(store).attrs["edited"] = 1
    with pytest.raises(dp.PanelError, match="cut or changed"):
        dp.load(store)


@pytest.mark.parametrize("saves", [0, 1, 3])
def test_a_store_opens_over_http(tmp_path, saves, capsys):
    """One that was saved to a bucket has commits."""
    panel, url = PANEL.rename(size="50% a/b"), f"memory://{uuid.uuid4().hex}"
    for _ in range(saves):
        dp.save(panel, url, overwrite=True)
    if saves:
        fsspec.filesystem("memory").get(f"{url}/", str(tmp_path / "funds"), recursive=True)
    else:
        dp.save(panel, tmp_path / "funds")
    with serving(tmp_path) as host:
        xr.testing.assert_equal(dp.load(f"http://{host}/funds/"), panel)
        assert main(["ols", f"http://{host}/funds", "--y", "y", "--x", "flow"]) == 0
        with pytest.raises(dp.PanelError, match="no store at"):
            dp.load(f"http://{host}/absent.zarr")
        (tmp_path / "funds/y/c/0/0").unlink()
        with pytest.raises(dp.PanelError, match="y/c/0/0 is missing"):
            dp.load(f"http://{host}/funds").compute()


def test_a_server_without_conditional_writes(bucket, monkeypatch):
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication

    answer, refusals = DomainDispatcherApplication.__call__, []

    def without_conditions(self, request, respond):
        if "HTTP_IF_NONE_MATCH" not in request:
            return answer(self, request, respond)
        refusals.append(request["wsgi.input"].read(int(request["CONTENT_LENGTH"])))
        respond("501 Not Implemented", [("Content-Type", "application/xml")])
        return [b"<Error><Code>NotImplemented</Code><Message>An unknown header</Message></Error>"]

    monkeypatch.setattr(DomainDispatcherApplication, "__call__", without_conditions)
    dp.save(EARLY, f"{bucket}/plain.zarr")
    dp.append(LATE, f"{bucket}/plain.zarr")
    xr.testing.assert_equal(dp.load(f"{bucket}/plain.zarr"), PANEL)
    assert refusals


def test_every_file_and_folder_reaches_the_disk(tmp_path, monkeypatch):
    synced, sync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda handle: (synced.add(os.fstat(handle).st_ino), sync(handle)))
    dp.save(PANEL, tmp_path / "new/p.zarr")
    dp.ols(PANEL, "y", "flow").save(tmp_path / "tables/fit.csv")
    assert [path for path in (tmp_path, *tmp_path.rglob("*")) if path.stat().st_ino not in synced] == []


def test_no_path_is_one_that_windows_refuses(tmp_path):
    names = ["aux", "CON", "nul.ret", "com1", "lpt9 ", "x" * 79 + ".y", "auxiliary"]
    panel = xr.Dataset({name: ("unit", [float(i)]) for i, name in enumerate(names)}, {"unit": [1]})
    dp.save(panel, tmp_path / "p.zarr")
    paths = os.listdir(tmp_path / "p.zarr")
    assert not {path.split(".")[0].strip().lower() for path in paths} & {"aux", "con", "nul", "com1", "lpt9"}
    assert not any(path.endswith((".", " ")) for path in paths)
    assert "auxiliary" in paths
    xr.testing.assert_identical(dp.load(tmp_path / "p.zarr"), panel)


@pytest.mark.parametrize("litter", [[], [".DS_Store"]])
def test_an_empty_folder_takes_a_store_where_nothing_is_renamed_over_it(tmp_path, litter, monkeypatch):
    rename = Path.rename

    def as_on_windows(source, target):
        if os.path.exists(target):
            raise FileExistsError(target)
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", as_on_windows)
    monkeypatch.setattr("sys.platform", "win32")
    (tmp_path / "p").mkdir(mode=0o700)
    for name in litter:
        (tmp_path / "p" / name).touch()
    dp.save(PANEL, tmp_path / "p")
    xr.testing.assert_equal(dp.load(tmp_path / "p"), PANEL)
    assert mode(tmp_path / "p") == 0o700
