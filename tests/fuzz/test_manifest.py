"""A store whose manifest was changed gives the values that were saved, or is refused."""

import json
from functools import cache

import fsspec
import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import daskpanel as dp
from daskpanel.store import _format
from tests.fuzz.budget import examples, outcome, refused

ROOT = "memory://fuzz/panel.zarr"
KINDS = [
    "float64",
    "float32",
    "int64",
    "bool",
    "text",
    "digits",
    "object",
    "datetime64[D]",
    "datetime64[ns]",
    "datetime64[us]",
]
VALUES = st.recursive(
    st.one_of(st.none(), st.booleans(), st.integers(-2, 9), st.integers(), st.floats(), st.text(max_size=2))
    | st.sampled_from([*KINDS, "unit", "time", "ret", "count", "../ret"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["name", "freq"]), inner, max_size=1)
    ),
    max_leaves=3,
)


@cache
def saved():
    grid = ("unit", "time")
    panel = xr.Dataset(
        {
            "ret": (grid, [[1.5, np.nan, 2.5], [np.nan, np.nan, 4.0]]),
            "count": (grid, [[0, 0, 3], [0, 0, 0]]),
            "style": (grid, np.array([["a", np.nan, "b"], [np.nan, "a", "a"]], object)),
            "born": ("unit", np.array(["1990-01-02", "NaT"], "datetime64[us]")),
            "rf": ("time", [0.1, 0.2, 0.3]),
        },
        {"unit": [3, 7], "time": pd.date_range("2020-01", periods=3, freq="MS")},
    )
    dp.save(panel, ROOT)
    files = fsspec.filesystem("memory")
    (path,) = (path for path in files.find(ROOT) if path.endswith(_format.MANIFEST))
    return dp.load(ROOT).compute(), path, files.cat(path)


def loaded_with(content):
    fsspec.filesystem("memory").pipe(saved()[1], content)
    return outcome(lambda: dp.load(ROOT).compute(scheduler="synchronous"))[0]


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from places(node[key])


@examples(40)
@given(
    st.floats(0, 1),
    st.integers(0, 5),
    st.binary(max_size=3) | st.text('0 9"{}[],:', max_size=3).map(str.encode),
)
def test_changed_bytes(share, length, noise):
    panel, _, content = saved()
    at = int(share * len(content))
    found = loaded_with(content[:at] + noise + content[at + length :])
    assert refused(found) or found.identical(panel)


@examples(100)
@given(st.integers(0, 10_000), VALUES, st.booleans())
def test_changed_entries_under_a_valid_checksum(choice, value, remove):
    panel, _, content = saved()
    manifest = json.loads(content)["attributes"]["manifest"]
    # Like a name or an attribute, what integers hold between their stretches is the manifest's to say.
    found_places = [
        (node, key) for node, key in places(manifest) if key != "blank" or value not in [*range(256)]
    ]
    node, key = found_places[choice % len(found_places)]
    if remove:
        del node[key]
    else:
        node[key] = value
    found = loaded_with(_format.manifest_file(manifest))
    if not refused(found):
        names = {entry["name"]: entry["path"] for entry in manifest["variables"]}
        xr.testing.assert_equal(found.rename_vars(names), panel)
        assert found.rename_vars(names).dtypes == panel.dtypes
