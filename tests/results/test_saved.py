"""A saved result opens as a result again. saved-f625bae.tar.xz holds one of each kind as that release saved it,
with its `tidy()` as Parquet and its summary as text."""

import dataclasses
import datetime
import inspect
import io
import json
import pickle
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import daskpanel as dp
from daskpanel.results import _state
from tests.results.kinds import KINDS, funds

pytestmark = pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
HERE = Path(__file__).parent
# Only these may need the data.
FROM_DATA = {
    "ols": "bootstrap compare_bootstraps compare_errors correlations fixef plot_correlations residuals",
    "local_poly": "fitted",
    "cost_function": "cell_counts describe equity_test expansion_path fitted plot_sizes ray_scale "
    "robustness translog_test",
}


def listed(archive):
    with tarfile.open(HERE / archive) as opened:
        return [(archive, name[:-8]) for name in opened.getnames() if name.endswith(".parquet")]


def extract(archive, folder, start=""):
    with tarfile.open(HERE / archive) as opened:
        opened.extractall(folder, [each for each in opened if each.name.startswith(start)], filter="data")


def drawn(figure):
    pyplot.close(figure)
    lines = [np.ravel(line.get_xydata()) for axis in figure.axes for line in axis.lines]
    return [[(axis.get_title(), axis.get_xlabel()) for axis in figure.axes], np.concatenate([[], *lines])]


def assert_same(found, expected):
    if isinstance(expected, Figure):
        np.testing.assert_equal(drawn(found), drawn(expected))
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True, check_freq=False)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True, check_freq=False)
    elif isinstance(expected, xr.Dataset | xr.DataArray):
        xr.testing.assert_identical(found, expected)
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        for name in expected:
            assert_same(found[name], expected[name])
    elif hasattr(expected, "summary"):
        assert found.summary() == expected.summary()
    else:
        np.testing.assert_equal(found, expected)


def bare_calls(result):
    """Its public properties, and the methods that need no argument."""
    for name, member in inspect.getmembers(type(result)):
        if isinstance(member, property) and not name.startswith("_"):
            yield name, lambda each, name=name: getattr(each, name)
        elif inspect.isfunction(member) and not name.startswith("_"):
            _, *others = inspect.signature(member).parameters.values()
            if all(each.default is not each.empty or each.kind == each.VAR_POSITIONAL for each in others):
                yield name, member


def answer(call, result):
    try:
        return call(result)
    except dp.PanelError as error:
        return str(error)


@pytest.mark.parametrize("kind", KINDS)
def test_a_reopened_result_answers_as_it_did(kind, tmp_path):
    make, fit = KINDS[kind]
    result = fit(make())
    result.save(tmp_path / "fit.zarr")
    back = dp.load_result(tmp_path / "fit.zarr")
    assert type(back) is type(result)
    for name, call in bare_calls(result):
        found = answer(call, back)
        if isinstance(found, str) and "needs the data" in found:
            assert name in FROM_DATA.get(kind, "").split() or kind not in FROM_DATA
            assert name not in ("summary", "tidy", "plot", "to_xarray")
        else:
            assert_same(found, answer(call, result))
    assert answer(dp.table, [back]) == answer(dp.table, [result])
    assert pickle.loads(pickle.dumps(back)).summary() == result.summary()


@pytest.mark.parametrize(("archive", "kind"), listed("saved-f625bae.tar.xz"))
def test_what_an_earlier_version_saved_opens(archive, kind, tmp_path):
    extract(archive, tmp_path, f"{kind}.")
    back, tidy = dp.load_result(tmp_path / f"{kind}.zarr"), pd.read_parquet(tmp_path / f"{kind}.parquet")
    if kind == "info" and "f625bae" in archive:  # it saved only the counts over units and periods
        tidy = tidy.loc[tidy["over"] == "unit, time", ["variable", "values"]].reset_index(drop=True)
    pd.testing.assert_frame_equal(back.tidy()[list(tidy)], tidy, check_dtype=False, check_exact=True)
    assert back.summary().splitlines()[0] == (tmp_path / f"{kind}.txt").read_text("utf-8").splitlines()[0]
    for name, call in bare_calls(back):
        found = answer(call, back)
        if name in ("tidy", "to_xarray", "plot"):  # the fit along each variable was not saved
            assert not isinstance(found, str) or (name, kind) in {("plot", "cost_function")}, found
    pyplot.close("all")


def test_what_an_earlier_release_did_not_save_says_so(tmp_path):
    extract("saved-f625bae.tar.xz", tmp_path)
    rolling = dp.load_result(tmp_path / "one_step.zarr")
    assert len(rolling.compare_windows(method="independent")) == 2
    quantiles = dp.load_result(tmp_path / "coef_quantiles.zarr")
    for call in (rolling.bands, rolling.unit_coefficients, lambda: quantiles.with_interval("normal")):
        with pytest.raises(dp.PanelError, match="an earlier release did not save"):
            call()
    quantiles.save(tmp_path / "again.zarr")
    assert dp.load_result(tmp_path / "again.zarr").summary() == quantiles.summary()


def test_a_reopened_result_outlives_its_store_and_holds_no_rows(tmp_path):
    fit = dp.ols(funds(), "y", ["size", "flow"], cluster="unit")
    fit.save(tmp_path / "fit.zarr")
    back = dp.load_result(tmp_path / "fit.zarr")
    assert (tmp_path / "fit.zarr/_daskpanel/result.zip").stat().st_size < 5000
    shutil.rmtree(tmp_path / "fit.zarr")
    assert_same(back.wald({"size": 1, "flow": -1}), fit.wald({"size": 1, "flow": -1}))
    with pytest.raises(dp.PanelError, match="needs the data"):
        back.bootstrap(checkpoint=tmp_path / "checkpoint")


@pytest.mark.parametrize("options", [{}, {"window": 30, "step": 5}])
def test_unit_fits_reopen_from_either_kind_of_store(options, tmp_path):
    fit = dp.unit_ols(funds(), "y", "f1", store=tmp_path / "streamed.zarr", **options)
    fit.save(tmp_path / "saved.zarr")
    for name in ("streamed.zarr", "saved.zarr"):
        back = dp.load_result(tmp_path / name)
        assert back.summary() == fit.summary()
        pd.testing.assert_frame_equal(back.tidy(), fit.tidy())


def test_banks_that_come_and_go_can_be_saved(tmp_path):
    make, fit = KINDS["cost_function"]
    path = fit(make()).expansion_path(["2006Q3", "2006Q4"], reps=None)
    assert len(path.tidy()) < 2 * path.tidy()["unit"].nunique()
    path.save(tmp_path / "path.zarr")
    assert_same(dp.load_result(tmp_path / "path.zarr").tidy(), path.tidy())


def test_every_plain_value_comes_back_exactly():
    frame = pd.DataFrame(
        {
            "id": np.array([10**30, -1], dtype=object),
            "text": ["", None],
            "level": pd.Categorical(["b", "a"], ["c", "b", "a"], ordered=True),
            "count": pd.array([1, None], "Int64"),
            "month": pd.period_range("2001-01", periods=2, freq="M"),
            "day": pd.to_datetime(["2001-01-31", None]),
        },
        pd.MultiIndex.from_tuples([("007", 2**63 - 1), ("é", 0)], names=["a", None]),
    )
    values = {
        "frame": frame,
        "empty": frame[:0],
        (1, "key"): [np.inf, np.nan, 0.1 + 0.2, True, np.float32(0.1), ("list",), datetime.date(2001, 1, 1)],
        "array": np.array([["a", None]], dtype=object),
    }
    assert_same(_state.unpacked(_state.packed(values), ""), values)


def test_what_is_no_result_is_refused(tmp_path):
    dp.save(funds(), tmp_path / "panel.zarr")
    dp.ols(funds(), "y", "flow").save(tmp_path / "fit.zarr")
    state = tmp_path / "fit.zarr/_daskpanel/result.zip"
    state.write_bytes(state.read_bytes()[::-1])
    faults = {
        "panel.zarr": "holds a panel",
        "fit.csv": "as .zarr",
        "none.zarr": "no store",
        "fit.zarr": "damaged",
    }
    for name, fault in faults.items():
        with pytest.raises(dp.PanelError, match=fault):
            dp.load_result(tmp_path / name)


@pytest.mark.parametrize(
    ("index", "fault"),
    [
        ({"format": 99}, "newer format"),
        ({"format": 1, "result": ["object", "LaterResult", ["dict"]]}, "no result of the kind"),
        ({"format": 1, "result": ["object", "connect", ["dict"]]}, "no result of the kind"),
        ({"format": 1, "result": ["other"]}, "damaged"),
    ],
)
def test_only_known_kinds_are_built(index, fault):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("result.json", json.dumps(index))
    with pytest.raises(dp.PanelError, match=fault):
        _state.unpacked(content.getvalue(), "fit.zarr")


def test_every_public_result_can_be_saved():
    for package in (dp, dp.funds, dp.banks):
        for kind in (getattr(package, name) for name in package.__all__):
            if inspect.isclass(kind) and hasattr(kind, "tidy") and hasattr(kind, "save"):
                assert dataclasses.is_dataclass(kind)
                assert _state._saved_name(kind) == kind.__name__
