"""Row order, labels, scale, chunks and threads change nothing."""

import dask
import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from tests.samples import FACTORS, as_panel, assert_same_inference, fund_frame

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak", "ignore:.* few units")


@pytest.fixture(params=[dp.one_step, dp.two_step, dp.recursive_iv])
def fit(request):
    return lambda panel: request.param(
        panel, "y", ["size", "flow"], factors=FACTORS, window=14, step=2, reps=700, seed=5
    )


@pytest.mark.parametrize("seed", range(2))
def test_row_order(fit, seed):
    frame = fund_frame(seed=seed)
    assert_same_inference(
        fit(as_panel(frame.sample(frac=1, random_state=seed))), fit(as_panel(frame)), rtol=1e-14
    )


@pytest.mark.parametrize(
    "relabel",
    [
        lambda ids: ids.astype(str),
        lambda ids: ids.map("{:05d}".format),
        lambda ids: ids.map("Fund {}".format),
        lambda ids: ids - 20,
        lambda ids: (ids - 20).astype(str),
        lambda ids: ids + 2**62,
        lambda ids: ids.astype(object) + 10**30,
        lambda ids: pd.Categorical(ids, categories=[99, *range(44, -1, -1)]),
    ],
)
def test_labels(fit, relabel):
    frame = fund_frame()
    assert_same_inference(fit(as_panel(frame.assign(fund=relabel(frame["fund"])))), fit(as_panel(frame)))


def test_labels_in_another_order_change_only_the_draws():
    frame = fund_frame()
    both = [as_panel(frame), as_panel(frame.assign(fund=-frame["fund"]))]
    assert_same_inference(*(dp.one_step(panel, "y", "size", factors=FACTORS, reps=None) for panel in both))


@pytest.mark.filterwarnings("ignore:.*percent")
@pytest.mark.parametrize("scale", [1e-30, 1e12])
def test_units_of_measure(fit, scale):
    frame = fund_frame()
    scaled = frame.assign(
        size=(frame["size"] + 1000) * scale,
        flow=frame["flow"] / scale,
        f1=frame["f1"] * scale,
        y=frame["y"] * 1e6,
    )
    plain, other = fit(as_panel(frame)), fit(as_panel(scaled))
    np.testing.assert_allclose(other.tidy()["statistic"], plain.tidy()["statistic"], rtol=1e-8)
    np.testing.assert_allclose(
        other.constancy_test()["statistic"], plain.constancy_test()["statistic"], rtol=1e-8
    )


@pytest.mark.parametrize(("block_size", "threads"), [("1kB", 1), ("9kB", 3), ("20kB", 8)])
def test_blocks_passes_and_threads(fit, block_size, threads):
    panel = as_panel(fund_frame())
    expected = fit(panel)
    with dask.config.set({"daskpanel.block-size": block_size, "num_workers": threads}):
        found = fit(panel)
    assert_same_inference(found, expected)
    np.testing.assert_allclose(found.bands()["conf_low"], expected.bands()["conf_low"], rtol=1e-10)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-8)
    assert found.to_xarray().attrs == expected.to_xarray().attrs


def test_chunks_stores_and_the_users_own_layout(fit, tmp_path):
    panel = as_panel(fund_frame())
    with dask.config.set({"daskpanel.chunk-size": "2kB"}):
        dp.save(panel, tmp_path / "panel.zarr")
    own = (
        panel.isel(unit=slice(None, None, -1), time=slice(None, None, -1))
        .transpose("time", "unit")
        .drop_attrs()
    )
    own = own.assign({name: own[name].max("unit") for name in FACTORS})
    for other in (dp.load(tmp_path / "panel.zarr"), panel.chunk(unit=7, time=4), own, own.chunk(unit=11)):
        assert_same_inference(fit(other), fit(panel))
