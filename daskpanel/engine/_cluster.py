"""Starting or reaching a cluster for the length of one command."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask

from daskpanel._errors import PanelError
from daskpanel._options import whole_number

# Dask's own setting makes glibc hand every array over 128 kB back to the system at once, and the page
# faults on the next one then take a fifth of a worker's time.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 128 << 20, "MALLOC_MMAP_THRESHOLD_": 32 << 20}
# Monitors that only feed the dashboard. With every core busy, their share comes out of the workers' time.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.tick.interval": "500ms",
    "distributed.scheduler.work-stealing-interval": "500ms",
}


@contextmanager
def local_cluster(workers: int, *, dashboard: bool = False) -> Iterator[Any]:
    """A client of `workers` single-threaded processes, with every port on loopback."""
    from distributed import Client, LocalCluster

    environment = dask.config.get("distributed.nanny.pre-spawn-environ") | _ALLOCATOR
    with (
        dask.config.set(
            {"distributed.nanny.pre-spawn-environ": environment} | ({} if dashboard else _UNWATCHED)
        ),
        LocalCluster(
            n_workers=whole_number("workers", workers, 1),
            threads_per_worker=1,
            protocol="tcp",
            host="127.0.0.1",
            # The scheduler serves HTTP even without a dashboard, and on all interfaces unless told.
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": dashboard},
            # A failed task is raised in the client. The workers' own report of it would only repeat that.
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def remote_cluster(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    from distributed import Client

    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise PanelError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield client
