"""Any table gives the same numbers, however it is ordered, labelled, scaled, cut or run."""

import os
import pickle
import tempfile

import dask
import dask.dataframe
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import daskpanel as dp
from daskpanel.cli._main import main
from daskpanel.engine import _memory, _spill
from daskpanel.engine._cluster import local_cluster
from daskpanel.estimators.effects import _scores, _system
from tests.estimators.feols.rows import ragged

FRAME = ragged(3, funds=150, months=30)
FORMULA, OPTIONS = "y ~ x + v:style | fund + style^month", {"cluster": ["fund", "month"], "weights": "w"}
SMALL = {"daskpanel.block-size": "24kB"}


def assert_same(fit, other, scale=1.0):
    assert fit.nobs == other.nobs
    assert_allclose(fit.coef() * scale, other.coef(), rtol=1e-9)
    assert_allclose(fit.se() * scale, other.se(), rtol=1e-9)


@pytest.fixture(scope="module")
def expected():
    return dp.feols(FORMULA, FRAME, **OPTIONS)


def written(write, path, **options):
    write(path, **options)
    return path


def stored(folder):
    dp.save(dp.from_frame(FRAME, unit="fund", time="month"), folder / "a.zarr")
    return folder / "a.zarr"


def parquet_files(folder):
    for month, rows in FRAME.groupby(FRAME.month // 8):
        rows.to_parquet(folder / f"{month}.parquet", row_group_size=150)
    return f"{folder}/*.parquet"


TABLES = {
    "indexed": lambda _: FRAME.set_index(["fund", "month"]),
    "nullable": lambda _: FRAME.convert_dtypes(),
    "arrow types": lambda _: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda _: FRAME.astype(object),
    "categories": lambda _: FRAME.astype({"style": "category", "fund": "category"}),
    "polars": lambda _: polars.from_pandas(FRAME).with_columns(polars.col("style").cast(polars.Categorical)),
    "lazy polars": lambda _: polars.from_pandas(FRAME).lazy(),
    "arrow": lambda _: pa.table(FRAME).append_column("unread", pa.array([[1]] * len(FRAME))),
    "dask": lambda _: dask.dataframe.from_pandas(FRAME.set_index("fund"), npartitions=3),
    "panel": lambda _: dp.from_frame(FRAME, unit="fund", time="month"),
    "store": stored,
    "parquet": parquet_files,
    "folders": lambda folder: written(FRAME.to_parquet, folder / "a", partition_cols=["style", "month"]),
    "csv": lambda folder: written(FRAME.to_csv, folder / "a.csv.gz", index=False),
    "indexed csv": lambda folder: written(FRAME.assign(time=0).to_csv, folder / "a.csv"),
    "stata": lambda folder: written(FRAME.to_stata, folder / "a.dta"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_any_table(kind, expected, tmp_path):
    data, ids = (
        TABLES[kind](tmp_path),
        {"unit": "fund", "time": "month"} if kind in ("panel", "store") else {},
    )
    with dask.config.set(SMALL):
        fit = dp.feols(FORMULA, data, **OPTIONS, **ids)
        assert_allclose(
            np.sort(fit.predict(data).dropna()), np.sort(expected.predict(FRAME).dropna()), atol=1e-7
        )
    assert_same(fit, expected)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 1000),
    effects=st.sampled_from(["fund + month", "fund[z1] + desk", "fund + style^month + family^month", "0"]),
    errors=st.sampled_from(
        [{"cluster": "fund + month"}, {"cluster": "style^month + family"}, {"vcov": "NW"}]
    ),
    scale=st.sampled_from([1e-9, 1.0, 1e9]),
    block=st.sampled_from(["16kB", "60kB", "32MiB"]),
)
def test_order_labels_scale_and_pieces_change_nothing(seed, effects, errors, scale, block):
    frame = pd.concat([FRAME, FRAME.sample(200, random_state=seed).assign(y=0.0)])
    names = np.random.default_rng(seed).permutation(1000)
    other = frame.sample(frac=1, random_state=seed).assign(
        fund=lambda rows: [f"fund {name}" for name in names[rows.fund]],
        family=lambda rows: names[rows.family] * 10**15,
        month=lambda rows: pd.date_range("2001-01-31", periods=40, freq="ME")[rows.month],
        x=lambda rows: rows.x * scale,
    )
    formula, options = f"y ~ 0 + x | {effects}", errors | {"unit": "fund", "time": "month"}
    with dask.config.set({"daskpanel.block-size": block}), pytest.MonkeyPatch.context() as patch:
        patch.setattr(_scores, "_MOST_DENSE_SUMS", 0)
        fit = dp.feols(formula, other, **options)
    assert_same(fit, dp.feols(formula, frame, **options), scale)


def test_an_interaction_with_far_more_combinations_than_rows():
    frame = FRAME.assign(a=FRAME.fund, b=FRAME.fund * 3 % 151, c=FRAME.month // 10)
    with dask.config.set(SMALL):
        fit = dp.feols("y ~ x | a^b^c + month", frame, cluster="a^b")
    other = dp.feols("y ~ x | fund^c + month", frame, cluster="fund")
    assert_same(fit, other)
    assert_allclose(fit.predict(frame), other.predict(frame), atol=1e-8)


def test_lags_of_a_table_follow_the_calendar(tmp_path):
    frame = FRAME.sample(frac=0.9, random_state=0)
    lagged = frame.merge(
        frame[["fund", "month", "x"]].assign(month=frame.month + 1), "left", ["fund", "month"]
    )
    other = dp.feols("y ~ x_y | fund[month]", lagged)
    for data in (frame, written(frame.to_parquet, tmp_path / "a.parquet", index=False)):
        fit = dp.feols("y ~ lag(x) | fund[month]", data, unit="fund", time="month")
        assert_same(fit, other)
    found = fit.predict(frame).reindex(pd.MultiIndex.from_frame(lagged[["fund", "month"]]))
    assert_allclose(found, other.predict(lagged), atol=1e-8)


def test_pieces_beyond_the_memory_setting_go_to_disk_and_are_removed(expected, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    load, loads = _spill.OnDisk.load, []
    monkeypatch.setattr(_spill.OnDisk, "load", lambda self: loads.append(1) or load(self))
    with dask.config.set(SMALL | {"daskpanel.table-memory": "20kB"}):
        assert_same(dp.feols(FORMULA, FRAME.sample(frac=1, random_state=0), **OPTIONS), expected)
    assert loads
    assert not list(tmp_path.iterdir())


def crowd():
    _memory.FILLED = _spill._SMALL = 0


def files_held(dask_worker):
    return sum(name.startswith("daskpanel-") for name in os.listdir(dask_worker.local_directory))


def test_a_crowded_cluster_agrees_with_threads_even_if_it_loses_a_worker(expected, tmp_path, monkeypatch):
    simple = dp.feols("y ~ x | fund", FRAME, cluster="month")
    with local_cluster(2) as client, dask.config.set({"daskpanel.block-size": "60kB"}):
        for kind in ("parquet", "csv", "dask"):
            assert_same(dp.feols("y ~ x | fund", TABLES[kind](tmp_path), cluster="month"), simple)
        solve = _system.System.solve
        client.run(crowd)

        def solve_after_a_loss(*arguments):
            monkeypatch.undo()
            held = client.has_what()
            assert all(client.run(files_held).values())
            client.run(os._exit, 1, workers=[max(held, key=lambda each: len(held[each]))], on_error="ignore")
            return solve(*arguments)

        monkeypatch.setattr(_system.System, "solve", solve_after_a_loss)
        assert_same(dp.feols(FORMULA, FRAME, **OPTIONS), expected)


def test_a_result_keeps_no_rows_and_can_be_saved(expected, tmp_path):
    assert len(pickle.dumps(expected)) < FRAME.x.nbytes
    assert_allclose(pickle.loads(pickle.dumps(expected)).predict(FRAME), expected.predict(FRAME))
    fit = dp.feols("y ~ x | fund | d ~ z1 + z2", FRAME, cluster="fund")
    for name in ("a.csv", "a.zarr", "a.html"):
        fit.save(tmp_path / name)
    assert_allclose(pd.read_csv(tmp_path / "a.csv")["estimate"], fit.coef())
    assert "overidentification" in (tmp_path / "a.html").read_text("utf-8")
    assert "First-stage F" in dp.table([fit, expected, fit.first_stage()["d"]])
    assert "style^month (" in expected.summary()


def test_the_command(expected, tmp_path, capsys):
    source, out = parquet_files(tmp_path), tmp_path / "out"
    out.mkdir()
    options = ["--cluster", "fund,month", "--weights", "w"]
    assert main(["feols", FORMULA, source, *options, "--out", str(out / "a.csv")]) == 0
    assert_allclose(pd.read_csv(out / "a.csv")["std_error"], expected.se(), rtol=1e-9)
    several = ["feols", "y ~ csw(x, v) | unit", str(stored(out))]
    assert main([*several, "--out", str(out / "a.tex"), "--plot", str(out / "a.png")]) == 0
    assert "(2) y ~ x + v | unit" in capsys.readouterr().out
    assert "toprule" in (out / "a.tex").read_text()
    assert main([*several, "--out", str(out / "b.csv")]) == 2
    assert "holds one model" in capsys.readouterr().err
