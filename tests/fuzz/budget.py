"""How long the fuzzers run. In CI they are seeded and short; `make fuzz` sets DASKPANEL_FUZZ to multiply them."""

import os
import warnings

import fsspec
from hypothesis import HealthCheck, settings

import daskpanel as dp

SCALE = int(os.environ.get("DASKPANEL_FUZZ", "1"))


def examples(count):
    return settings(
        max_examples=count * SCALE,
        derandomize=SCALE == 1,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def in_memory(name, content):
    fsspec.filesystem("memory").pipe(
        f"/fuzz/{name}", content.encode() if isinstance(content, str) else content
    )
    return f"memory://fuzz/{name}"


def outcome(call, *arguments, **options):
    """The result or the `PanelError`, and the warnings' texts. Any other exception fails the test."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dp.PanelWarning)
        try:
            found = call(*arguments, **options)
        except dp.PanelError as error:
            found = error
    return found, [str(each.message) for each in caught if each.category is dp.PanelWarning]


def refused(found):
    return isinstance(found, dp.PanelError)
