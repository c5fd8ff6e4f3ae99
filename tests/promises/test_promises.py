"""Programs written against a release keep working with the same numbers, and what it saved still opens."""

import json
import lzma
import zipfile
from functools import cache

import pytest
import xarray as xr

import daskpanel as dp
from tests.promises import interface, programs
from tests.promises.record import RELEASES, contents
from tests.promises.values import columns, differences

pytestmark = pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
NAMES = sorted(path.name for path in RELEASES.iterdir() if path.is_dir())
each_release = pytest.mark.parametrize("release", NAMES)


@cache
def recorded(release):
    return json.loads(lzma.decompress((RELEASES / release / "values.json.xz").read_bytes()))


def listed(release, what):
    return json.loads((RELEASES / release / f"{what}.json").read_text("utf-8"))


def every(part):
    return [(release, name) for release in NAMES for name in recorded(release)[part]]


@pytest.fixture
def saved(release, tmp_path):
    with zipfile.ZipFile(RELEASES / release / "saved.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


@each_release
def test_names_and_signatures_still_serve(release):
    assert list(interface.broken_names(listed(release, "names"), interface.names())) == []


@each_release
def test_commands_and_flags_still_serve(release):
    assert list(interface.broken_commands(listed(release, "commands"), interface.commands())) == []


@pytest.mark.parametrize(("release", "name"), every("numbers"))
def test_a_program_gives_the_released_numbers(release, name):
    tolerance = programs.TOLERANCES.get(name, 1e-10)
    found = columns(programs.PROGRAMS[name]())
    assert list(differences(recorded(release)["numbers"][name], found, tolerance)) == []


@pytest.mark.parametrize(("release", "name"), every("saved"))
def test_what_a_release_saved_opens_whole(release, name, saved):
    assert list(differences(recorded(release)["saved"][name], contents(saved / name), 0)) == []


@each_release
@pytest.mark.parametrize("name", ["one_step, windows", "ols, both effects, weighted", "unit_ols"])
def test_a_released_store_gives_the_released_numbers(release, name, saved, monkeypatch):
    monkeypatch.setattr(programs, "funds", lambda: dp.load(saved / "panel.zarr"))
    found = columns(programs.PROGRAMS[name]())
    assert list(differences(recorded(release)["numbers"][name], found, 1e-10)) == []


@each_release
def test_a_released_store_takes_an_append(release, saved):
    old = dp.load(saved / "panel.zarr").compute()
    later = (old["time"][-3:].to_numpy().astype("datetime64[M]") + 3).astype("datetime64[ns]")
    new = old.isel(time=slice(-3, None)).assign_coords(time=later)
    dp.append(new, saved / "panel.zarr")
    xr.testing.assert_equal(dp.load(saved / "panel.zarr").compute(), xr.concat([old, new], "time"))


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda panel, y, *, reps=9, level=0.9: None, None),
        (lambda panel, y=None, reps=9: None, None),
        (lambda panel, y: None, "reps is gone"),
        (lambda y, panel, *, reps=9: None, "panel has moved"),
        (lambda panel, *, y, reps=9: None, "y is now KEYWORD_ONLY"),
        (lambda panel, y, *, reps=99: None, "reps no longer defaults to 9"),
        (lambda panel, y, *, reps=9, seed: None, "seed is new and required"),
    ],
)
def test_the_check_tells_a_break_from_an_addition(changed, fault):
    old = {"f": interface._signature(lambda panel, y, *, reps=9: None)}
    found = list(interface.broken_names(old, {"f": interface._signature(changed)}))
    assert found[:1] == ([f"f: {fault}"] if fault else [])


def test_the_check_sees_a_small_change_in_a_number():
    assert list(differences({"a": [1.0, 2.0]}, {"a": [1.0, 2.0 + 1e-12], "b": [0]}, 1e-10)) == []
    for changed in ([1.0, 2.0 + 1e-8], [1.0, float("nan")], [1.0]):
        assert list(differences({"a": [1.0, 2.0]}, {"a": changed}, 1e-10))
