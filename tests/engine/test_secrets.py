"""Credentials reach the workers, and nothing else. Pickles outlast their process."""

import base64
import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import dask
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel.cli._main import main
from tests.samples import as_panel, fund_frame
from tests.servers import serving

FRAME = fund_frame(units=12, periods=12, missing=0)
SECRET = "open-sesame"
BASIC = "Basic " + base64.b64encode(f"ann:{SECRET}".encode()).decode()
LOGINS = {
    "password": (f"http://ann:{SECRET}@{{}}/{{}}", None),
    "query": (f"http://{{}}/{{}}?token=a/{SECRET}", None),
    "option": ("http://{}/{}", {"headers": {"Authorization": f"Bearer {SECRET}"}}),
}


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    def admits(request):
        given = request.headers.get("Authorization", "")
        return "locked" not in request.path and (given == BASIC or SECRET in given + request.path)

    folder = tmp_path_factory.mktemp("served")
    FRAME.to_csv(folder / "funds.csv", index=False)
    (folder / "empty.csv").touch()
    dp.save(as_panel(FRAME), folder / "funds.zarr")
    with pytest.MonkeyPatch.context() as patch, serving(folder, admits) as address:
        patch.setenv("NO_PROXY", "*")
        yield address


def in_new_process(program, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", program, *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("login", ["password", "query"])
@pytest.mark.parametrize("source", ["funds.csv", "funds.zarr"])
def test_the_command_line_writes_no_credentials(host, login, source, tmp_path, capsys):
    url = LOGINS[login][0].format(host, source)
    command = ["ols", url, "--unit", "fund", "--time", "t", "--y", "y", "--x", "flow"]
    for name in ("fit.csv", "fit.parquet", "fit.zarr", "fit.html"):
        assert main([*command, "--out", str(tmp_path / name), "--checkpoint", str(tmp_path / "work")]) == 0
    with pytest.raises(SystemExit):
        main([*command[:2], url, *command[2:]])
    assert f"http://{host}/{source}" in (tmp_path / "fit.csv.json").read_text()
    assert not [
        path for path in tmp_path.rglob("*") if path.is_file() and SECRET.encode() in path.read_bytes()
    ]
    assert SECRET not in str(capsys.readouterr())


@pytest.mark.parametrize("login", LOGINS)
@pytest.mark.parametrize("name", ["absent.csv", "locked.csv", "empty.csv", "absent.zarr", "locked.zarr"])
def test_errors_hold_no_credentials(host, login, name):
    url, options = LOGINS[login]
    columns = {"unit": "fund", "time": "t"} if name.endswith(".csv") else {}
    with pytest.raises(dp.PanelError, match=name) as caught:
        (dp.read if columns else dp.load)(url.format(host, name), storage_options=options, **columns)
    error = caught.value
    while error is not None:
        assert SECRET not in f"{error} {error!r}"
        error = error.__cause__ or error.__context__


def test_an_unknown_scheme_is_shown_without_its_password():
    with pytest.raises(dp.PanelError, match=r"cannot open nowhere://127.0.0.1/p.zarr"):
        dp.load("nowhere://ann:p@ss:word@127.0.0.1/p.zarr")


@pytest.mark.parametrize("login", LOGINS)
def test_pickles_hold_no_credentials(host, login):
    url, options = LOGINS[login]
    panel = dp.load(url.format(host, "funds.zarr"), storage_options=options)
    fit = dp.ols(panel, "y", "flow")
    for dumps in (pickle.dumps, cloudpickle.dumps):
        assert SECRET.encode() not in dumps((panel, fit, fit.residuals()))
    assert SECRET not in repr(dict(fit.residuals().data.dask))
    for twin in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        pd.testing.assert_frame_equal(twin.compare_errors(), fit.compare_errors())


def test_a_pickle_asks_for_its_store_to_be_loaded_again(host, tmp_path):
    url = LOGINS["password"][0].format(host, "funds.zarr")
    fit = dp.ols(dp.load(url), "y", "flow")
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    program = (
        "import pickle, sys, daskpanel as dp\n"
        "fit = pickle.load(open(sys.argv[1], 'rb'))\n"
        "try: fit.residuals()\n"
        "except dp.PanelError as error: print(error)\n"
        "dp.load(sys.argv[2])\n"
        "print(int(fit.residuals().count()))"
    )
    refusal, count = in_new_process(program, tmp_path / "fit", url).splitlines()
    assert "first load the store again" in refusal
    assert int(count) == len(FRAME)


def test_pickles_carry_the_data_of_temporary_stores(tmp_path):
    FRAME.to_csv(tmp_path / "funds.csv", index=False)
    program = (
        "import dask, pickle, sys, daskpanel as dp\n"
        "dask.config.set({'daskpanel.result-memory': 1, 'daskpanel.read-memory': 2000})\n"
        "panel = dp.read(sys.argv[1], unit='fund', time='t')\n"
        "fits = dp.unit_ols(panel, 'y', 'flow', window=6), dp.ols(panel, 'y', 'flow')\n"
        "assert panel.chunks and fits[0].to_xarray().chunks\n"
        "open(sys.argv[2], 'wb').write(pickle.dumps(fits))"
    )
    in_new_process(program, tmp_path / "funds.csv", tmp_path / "fits")
    by_unit, pooled = pickle.loads(Path(tmp_path / "fits").read_bytes())
    pd.testing.assert_frame_equal(by_unit.tidy(), dp.unit_ols(as_panel(FRAME), "y", "flow", window=6).tidy())
    xr.testing.assert_allclose(pooled.residuals(), dp.ols(as_panel(FRAME), "y", "flow").residuals())


def test_a_temporary_store_too_large_to_pickle_names_save(monkeypatch):
    with dask.config.set({"daskpanel.result-memory": 1}):
        fit = dp.unit_ols(as_panel(FRAME), "y", "flow")
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 1000)
    with pytest.raises(dp.PanelError, match="keep them with save"):
        pickle.dumps(fit)


def test_workers_get_the_credentials(host, bucket, client):
    expected = dp.ols(as_panel(FRAME), "y", "flow").tidy()
    options = {"key": "dummy", "secret": SECRET, "endpoint_url": os.environ["AWS_ENDPOINT_URL"]}
    dp.save(as_panel(FRAME), f"{bucket}/funds.zarr", storage_options=options)
    stores = [(url.format(host, "funds.zarr"), given) for url, given in LOGINS.values()]
    for url, given in [*stores, (f"{bucket}/funds.zarr", options)]:
        panel = dp.load(url, storage_options=given)
        fit = dp.ols(panel, "y", "flow")
        pd.testing.assert_frame_equal(fit.tidy(), expected)
        xr.testing.assert_equal(panel.compute(), as_panel(FRAME))
        assert SECRET.encode() not in pickle.dumps(fit)
        assert options["endpoint_url"].encode() not in pickle.dumps(fit)
