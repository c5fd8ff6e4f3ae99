"""Records what a release promises: `python -m tests.promises.record NAME`, run on that release's code.

It writes tests/promises/releases/NAME, which the tests hold every later version to. Never record a name twice.
"""

import json
import lzma
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import daskpanel as dp
from tests.promises import interface
from tests.promises.programs import PROGRAMS, SAVED
from tests.promises.values import columns

RELEASES = Path(__file__).parent / "releases"


def contents(path):
    """A store's values and attributes."""
    data = dp.load(path)
    attributes = {str(name): each.attrs for name, each in data.variables.items()} | {"": data.attrs}
    return columns(data) | {"attributes": [json.dumps(attributes, sort_keys=True)]}


def record(folder):
    found = {"numbers": {name: columns(program()) for name, program in PROGRAMS.items()}, "saved": {}}
    folder.mkdir(parents=True)
    with (
        tempfile.TemporaryDirectory() as scratch,
        zipfile.ZipFile(folder / "saved.zip", "x", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name, save in SAVED.items():
            save(Path(scratch, name))
            found["saved"][name] = contents(Path(scratch, name))
        for path in sorted(path for path in Path(scratch).rglob("*") if path.is_file()):
            archive.write(path, path.relative_to(scratch))
    (folder / "values.json.xz").write_bytes(lzma.compress(json.dumps(found).encode()))
    for name, entries in (("names", interface.names()), ("commands", interface.commands())):
        lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.PanelWarning)
    (release,) = sys.argv[1:]
    print(f"recording {Path(dp.__file__).parent} as {release}")
    record(RELEASES / release)
