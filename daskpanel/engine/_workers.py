"""What the client needs to know of a cluster's workers."""

import pkgutil
import weakref
from typing import Any

from daskpanel._errors import PanelError
from daskpanel._identity import IDENTITY

# Asked for through the standard library, which even a worker without this package has.
_WHERE = "daskpanel._identity:IDENTITY"
_checked: weakref.WeakKeyDictionary[Any, dict[str, float]] = weakref.WeakKeyDictionary()


def refuse_other(place: str, found: object, wanted: str = IDENTITY) -> None:
    if found != wanted:
        has = f"has daskpanel {found}" if isinstance(found, str) else f"cannot import daskpanel ({found})"
        raise PanelError(
            f"{place} {has}, and this client has {wanted}; install the same on the scheduler and every worker"
        )


def checked_workers(client: Any) -> dict[str, tuple[int, float]]:
    """Each worker's threads and memory limit, once all are known to run this very code. Waits for a first one."""
    if client not in _checked:
        try:
            found = client.run_on_scheduler(pkgutil.resolve_name, _WHERE)
        except ImportError as error:
            found = error
        refuse_other("the scheduler", found)
        _checked[client] = {}
    while not (threads := client.nthreads()):
        client.submit(int, pure=False).result()  # a waiting task is what makes an adaptive cluster grow
    limits = _checked[client]
    if new := [address for address in threads if address not in limits]:
        answers = client.run(pkgutil.resolve_name, _WHERE, workers=new, on_error="return")
        details = client.scheduler_info(n_workers=-1)["workers"]
        for address, found in answers.items():
            if not isinstance(found, OSError):  # a worker that has just gone
                refuse_other(f"the worker at {address}", found)
                limits[address] = details.get(address, {}).get("memory_limit") or float("inf")
    return {address: (count, limits.get(address, float("inf"))) for address, count in threads.items()}
