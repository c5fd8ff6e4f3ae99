"""Who runs the work, and how it is cut to fit them."""

import sys
import threading
from typing import Any

import dask
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from daskpanel._options import whole_number
from daskpanel.engine._checkpoint import ACTIVE, Checkpoint
from daskpanel.engine._workers import checked_workers, expected_threads

thread = threading.local()

_BLOCK = 32 << 20
# A worker's libraries take this much, and a task works on this many times its block.
RESIDENT, _BLOCKS_PER_THREAD = 400 << 20, 40


def inside_task() -> bool:
    return getattr(thread, "inside", False)


def active_client() -> Any:
    """The `distributed.Client` that would run the work, or None."""
    if inside_task() or "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def active_checkpoint() -> Checkpoint | None:
    return None if inside_task() else ACTIVE.get()


def parallelism() -> int:
    """How many tasks to have ready at once. A checkpoint keeps its first answer, and so its tasks."""
    if inside_task():
        return 1
    if checkpoint := active_checkpoint():
        return checkpoint.threads
    if client := active_client():
        workers = checked_workers(client)
        present = sum(threads for threads, _ in workers.values())
        expected = dask.config.get("daskpanel.cluster-threads", expected_threads(client, workers))
        return max(present, whole_number("the setting daskpanel.cluster-threads", expected, 1))
    return dask.config.get("num_workers", None) or CPU_COUNT


def block_bytes() -> int:
    """The size aimed at for one block, over all its variables. It is smaller on workers with little memory."""
    if checkpoint := active_checkpoint():
        return checkpoint.block_bytes
    fitting = float(_BLOCK)
    if client := active_client():
        fitting = min(
            (limit - RESIDENT) / threads / _BLOCKS_PER_THREAD
            for threads, limit in checked_workers(client).values()
        )
    return byte_setting("block-size", int(min(max(fitting, _BLOCK // 8), _BLOCK)))


def chunk_bytes() -> int:
    """The size aimed at for one chunk of one variable."""
    return byte_setting("chunk-size", "4MiB")


def read_memory() -> int:
    """The rows of a panel that are held in memory when they could also stay on disk."""
    return byte_setting("read-memory", "256MiB")


def byte_setting(name: str, default: str | int) -> int:
    """The size that `daskpanel.<name>` gives in Dask's configuration."""
    return parse_bytes(dask.config.get(f"daskpanel.{name}", default))


def cut(whole: range, parts: int) -> list[range]:
    """Even pieces, at least one and none empty."""
    parts = max(1, min(parts, len(whole)))
    return [whole[len(whole) * i // parts : len(whole) * (i + 1) // parts] for i in range(parts)]


def batches(count: int, least: int, per_thread: int = 4) -> list[range]:
    """Cut `range(count)` into a few batches per thread, each of about `least` or more."""
    return cut(range(count), min(count // least, per_thread * parallelism()))
