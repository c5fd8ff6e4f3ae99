"""Any result goes to netCDF, and its attributes still read as plain values."""

import json

import numpy as np
import pytest
import xarray as xr

import daskpanel as dp
from tests.results.kinds import KINDS, funds


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_a_result_goes_to_netcdf(kind, tmp_path):
    make, fit = KINDS[kind]
    data = fit(make()).to_xarray()
    data.to_netcdf(tmp_path / "fit.nc")
    back = xr.load_dataset(tmp_path / "fit.nc")
    xr.testing.assert_equal(back, data)
    for name, value in data.attrs.items():
        if isinstance(value, dict):
            assert json.loads(back.attrs[name]) == value
        else:
            assert np.ravel(back.attrs[name]).tolist() == np.ravel(value).tolist(), name


def test_truth_values_are_saved_as_such(tmp_path):
    run = KINDS["bootstrap"][1](funds())
    attributes = run.to_xarray().attrs
    assert (attributes["impose_null"], str(attributes["enumerated"])) == (True, "False")
    for name in ("fit.csv", "fit.zarr"):
        run.save(tmp_path / name)
    assert json.loads((tmp_path / "fit.csv.json").read_text())["impose_null"] is True
    assert dp.load(tmp_path / "fit.zarr").attrs["enumerated"] is False
