"""What tells one installation's code from another's."""

import hashlib
from pathlib import Path

from daskpanel._version import __version__


def _digest() -> str:
    root, digest = Path(__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        digest.update((root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:10]


IDENTITY = f"{__version__} (source {_digest()})"
