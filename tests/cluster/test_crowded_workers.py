"""Workers whose memory is nearly full."""

import platform
import sys
import time

import numpy as np
import psutil
import pytest

import daskpanel as dp
from daskpanel.engine import _memory
from daskpanel.engine._cluster import local_cluster
from daskpanel.engine._shared import map_tasks

LIMIT = 700_000_000


@pytest.fixture
def small():
    with local_cluster(1, memory_limit=LIMIT) as client:
        yield client


def fill(keep_every):
    """Grow past the share at which Dask pauses a worker, and free all but every so many arrays."""
    _memory._STALLED_CHECKS = 4
    arrays = []
    while psutil.Process().memory_info().rss < 0.86 * LIMIT:
        arrays += [np.ones(10_000) for _ in range(50)]
    time.sleep(0.3)
    sys.kept = arrays[::-keep_every]


def eventually(condition):
    for _ in range(600):
        if condition():
            return True
        time.sleep(0.05)
    return False


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc keeps freed memory in this way")
def test_memory_that_is_already_free_does_not_stop_a_worker(small):
    map_tasks("fragment", fill, [50])
    assert eventually(
        lambda: max(small.run(lambda: psutil.Process().memory_info().rss).values()) < 0.7 * LIMIT
    )
    assert map_tasks("after", abs, [-1]) == [1]


def test_a_worker_that_stays_paused_warns_the_client(small, recwarn):
    map_tasks("hoard", fill, [1])
    assert eventually(lambda: any(each.category is dp.PanelWarning for each in recwarn))
    assert "give the workers more memory" in str(recwarn.pop(dp.PanelWarning).message)
