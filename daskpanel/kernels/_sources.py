"""Digests of the kernels' source files, as they were when the package was imported.

numba's cache watches only a kernel's own file, and looks at it at the first call. It would miss an edit to a
helper in another file, and would store old code as new after an upgrade under a running program.
"""

import functools
import hashlib
import re
from pathlib import Path

FOLDER = Path(__file__).parent

_IMPORT = re.compile(rb"^from daskpanel\.kernels\.(\w+) import", re.MULTILINE)
_AT_IMPORT = {path.stem: path.read_bytes() for path in FOLDER.glob("*.py")}


@functools.cache
def needed_by(module: str) -> frozenset[str]:
    """A kernel module, and those that it imports directly or through others."""
    imported = _IMPORT.findall(_AT_IMPORT.get(module, b""))
    return frozenset({module}).union(*(needed_by(name.decode()) for name in imported))


@functools.cache
def digest(module: str) -> str:
    """Of all the source that can go into the module's kernels."""
    sources = (_AT_IMPORT.get(name, b"") for name in sorted(needed_by(module)))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def unchanged(module: str) -> bool:
    """Whether the files are still those of the digest. If so, it describes whatever was loaded from them."""
    try:
        return all((FOLDER / f"{name}.py").read_bytes() == _AT_IMPORT.get(name) for name in needed_by(module))
    except OSError:
        return False
