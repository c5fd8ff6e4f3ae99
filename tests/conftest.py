import logging
import os
import uuid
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


@pytest.fixture(scope="module")
def bucket():
    """The URL of an empty bucket on a mock S3 server on loopback. The environment points at it alone."""
    from moto.server import ThreadedMotoServer
    from s3fs import S3FileSystem

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in {
            "ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "ACCESS_KEY_ID": "dummy",
            "SECRET_ACCESS_KEY": "dummy",
            "DEFAULT_REGION": "us-east-1",
            "EC2_METADATA_DISABLED": "true",
            "CONFIG_FILE": os.devnull,
            "SHARED_CREDENTIALS_FILE": os.devnull,
        }.items():
            patch.setenv(f"AWS_{name}", value)
        patch.setenv("NO_PROXY", "*")
        S3FileSystem.clear_instance_cache()
        name = f"panels-{uuid.uuid4().hex}"
        S3FileSystem().mkdir(name)
        yield f"s3://{name}"
    S3FileSystem.clear_instance_cache()
    server.stop()
