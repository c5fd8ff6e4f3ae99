"""Starting a local cluster, or reaching a running one."""

import logging
import multiprocessing
import signal
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import dask
from dask.system import CPU_COUNT

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.engine._interrupts import interrupts_held
from daskpanel.engine._progress import COMPILING, progress_bar, say_compiling, shown
from daskpanel.engine._workers import checked_workers
from daskpanel.kernels._jit import compile_modules, kernel_modules

if TYPE_CHECKING:
    from distributed import Client, Security
    from distributed.deploy import Cluster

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


@public
def connect(
    scheduler: "str | Cluster | None" = None,
    *,
    workers: int | None = None,
    threads: int = 1,
    memory_limit: str | float = "auto",
    dashboard: bool | str = True,
    security: "Security | Mapping[str, Any] | bool | None" = None,
    warm: bool = True,
) -> "Client":
    """Start a local cluster, or connect to a scheduler. Later calls run there until the client is closed.

    The scheduler and the workers must have this very version of daskpanel. A local cluster listens on
    loopback only, and holds BLAS at one thread. In a script, call this under `if __name__ == "__main__":`.

    Args:
        scheduler: An address or a Dask cluster object. By default Dask's `scheduler-address` setting, if
            there is one and `workers` is not given.
        workers: Local processes; by default enough for all cores. Each has `threads`, and `memory_limit`,
            such as "4GB", which is by default an equal share of the machine's.
        dashboard: Serve Dask's dashboard, at `client.dashboard_link`; or its address, such as
            "127.0.0.1:8787". It needs the `dashboard` extra.
        security: TLS credentials; by default those in Dask's configuration. True makes temporary ones for a
            local cluster.
        warm: Compile or load every kernel on every worker now, so that the first estimate does not wait.

    Example:
        >>> with dp.connect(workers=1, dashboard=False, warm=False) as client:
        ...     print(len(client.nthreads()), "worker")
    """
    from distributed import Client

    if scheduler is not None and (workers, threads, memory_limit) != (None, 1, "auto"):
        raise PanelError(
            "workers, threads and memory_limit shape a local cluster; leave them out with a scheduler"
        )
    if scheduler is None and workers is None:
        scheduler = dask.config.get("scheduler-address", None)
    if scheduler is None:
        try:
            client = _local(workers, threads, memory_limit, dashboard, security)
        except RuntimeError as error:
            raise PanelError(
                f"the local cluster did not start ({' '.join(str(error).split())[:80]}). Each worker imports "
                "the script that starts it, so put a script's work under if __name__ == '__main__':"
            ) from error
    else:
        try:
            # A client that fails to connect would stay the default, and break every later call.
            Client(scheduler, security=security, set_as_default=False).close()
            client = Client(scheduler, security=security)
        except (OSError, ValueError, TypeError) as error:
            tls = "; a tls:// address needs security=, or Dask's distributed.comm.tls settings" * str(
                scheduler
            ).startswith("tls")
            raise PanelError(f"cannot reach a Dask scheduler at {scheduler}: {error}{tls}") from error
    try:
        addresses, modules = list(checked_workers(client)), kernel_modules()
        client.subscribe_topic(COMPILING, lambda _: say_compiling())
        # Each compiles a share into the cache on disk, from which workers on the same machine load the rest.
        for parts in (len(addresses), 1) if warm else ():
            client.gather(
                [
                    client.submit(
                        compile_modules,
                        modules[i % parts :: parts],
                        workers=[address],
                        allow_other_workers=True,
                        pure=False,
                    )
                    for i, address in enumerate(addresses)
                ]
            )
    except BaseException:
        client.close()
        raise
    return client


def _local(
    workers: int | None, threads: int, memory_limit: str | float, dashboard: bool | str, security: Any
) -> "Client":
    from distributed import Client, LocalCluster

    class OwningClient(Client):
        def close(self, *arguments: Any, **options: Any) -> None:
            super().close(*arguments, **options)
            cluster.close()

    settings = {
        "distributed.nanny.pre-spawn-environ": dask.config.get("distributed.nanny.pre-spawn-environ")
        | _ALLOCATOR,
        "scheduler-address": None,
    }
    encrypted = bool(security or dask.config.get("distributed.comm.require-encryption"))
    if memory_limit != "auto":
        try:
            dask.utils.parse_bytes(memory_limit)
        except (ValueError, AttributeError):
            raise PanelError(f"memory_limit must be a size such as '4GB', not {memory_limit!r}") from None
    with ExitStack() as unless_returned:
        with interrupts_held(), dask.config.set(settings | ({} if dashboard else _UNWATCHED)):
            cluster = LocalCluster(
                n_workers=max(1, CPU_COUNT // threads) if workers is None else workers,
                threads_per_worker=threads,
                memory_limit=memory_limit,
                security=security,
                protocol="tls" if encrypted else "tcp",
                host="127.0.0.1",
                # The scheduler serves HTTP even without a dashboard, and on all interfaces unless told.
                dashboard_address=dashboard if isinstance(dashboard, str) else "127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": bool(dashboard)},
                # A failed task is raised in the client. The workers' own report of it would only repeat that.
                silence_logs=logging.CRITICAL,
            )
            unless_returned.callback(cluster.close)
            client = OwningClient(cluster)
            unless_returned.callback(client.close)
        unless_returned.pop_all()
    return client


def compile_kernels() -> int:
    """Fill the cache on disk, from a process for each core. Returns the number of kernels."""
    modules = kernel_modules()
    workers, context = min(CPU_COUNT, len(modules)), multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(workers, context, _start_quietly) as pool,
        shown(progress_bar("compiling", len(modules))) as bar,
    ):
        count = 0
        for job in as_completed([pool.submit(compile_modules, [name]) for name in modules]):
            count += job.result()
            if bar:
                bar.advance()
    return count


def _start_quietly() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    dask.config.set({"daskpanel.progress": False})


@contextmanager
def local_cluster(workers: int, **options: Any) -> Iterator[Any]:
    """A plain local cluster for the length of one job."""
    with connect(workers=workers, dashboard=False, warm=False, **options) as client:
        yield client
