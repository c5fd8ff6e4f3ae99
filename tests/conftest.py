import os
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

from daskpanel.engine._cluster import local_cluster

matplotlib.use("agg")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("DASKPANEL_DATA")
    if not folder:
        pytest.skip("DASKPANEL_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="module")
def client():
    """Two worker processes on loopback. Tests in the module run on them from first use on."""
    with local_cluster(2) as running:
        yield running


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
