"""The cache of compiled kernels, tried on a copy of the package that has two tiny kernels of its own."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from daskpanel.kernels import _sources

HELPER = "from daskpanel.kernels._jit import helper\n@helper\ndef amount():\n    return {}\n"
KERNEL = "from daskpanel.kernels._jit import kernel\n{}\n@kernel\ndef {}(value: int) -> int:\n    return {}\n"
UPGRADE = f"open('daskpanel/kernels/_amount.py', 'w').write({HELPER.format(100)!r})"
IMPORT = "from daskpanel.kernels._add import add; from daskpanel.kernels._negate import negate"
CALL = "print(add(1), negate(1))"


class Copy:
    def __init__(self, root):
        self.root, self.kernels = root, root / "daskpanel" / "kernels"
        shutil.copytree(_sources.FOLDER, self.kernels, ignore=shutil.ignore_patterns("__pycache__"))
        (root / "daskpanel" / "__init__.py").touch()
        for name, text in {
            "_amount": HELPER.format(1),
            "_between": "from daskpanel.kernels._amount import amount\n",
            "_add": KERNEL.format("from daskpanel.kernels._between import amount", "add", "value + amount()"),
            "_negate": KERNEL.format("", "negate", "-value"),
        }.items():
            (self.kernels / f"{name}.py").write_text(text)

    def run(self, *lines, **settings):
        clean = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        command = [sys.executable, "-B", "-c", "\n".join(lines or (IMPORT, CALL))]
        return subprocess.check_output(command, cwd=self.root, env=clean | settings, text=True).strip()

    def files(self, pattern="*"):
        return {path: path.stat().st_mtime_ns for path in self.kernels.glob(f"__pycache__/{pattern}")}


@pytest.fixture
def copy(tmp_path):
    return Copy(tmp_path)


def test_an_upgrade_between_import_and_first_call_does_not_poison_the_cache(copy):
    assert copy.run(IMPORT, UPGRADE, CALL) == "2 -1"
    assert copy.run() == "101 -1"


def test_a_cached_kernel_makes_arrays_without_starting_the_compiler(copy):
    program = (
        "import numpy as np; from numba.core.runtime import rtsys; from daskpanel.kernels._ordering import sorted_by",
        "print(*sorted_by(np.array([1, 0, 1], np.int32), 2, np.arange(3)), rtsys._init)",
    )
    assert copy.run(*program) == "1 0 2 True"
    assert copy.run(*program) == "1 0 2 False"


def test_an_upgrade_between_two_imports_does_not_poison_the_cache(copy):
    assert copy.run("import daskpanel.kernels._jit", UPGRADE, IMPORT, CALL) == "101 -1"
    (copy.kernels / "_amount.py").write_text(HELPER.format(1))
    assert copy.run() == "2 -1"


def test_an_edit_recompiles_only_what_it_affects_and_old_files_go(copy):
    copy.run()
    for path in copy.files():
        os.utime(path, (0, 0))
    affected, unaffected = copy.files("_add.*"), copy.files("_negate.*")
    assert copy.run(UPGRADE, IMPORT, CALL) == "101 -1"
    assert copy.files("_negate.*") == unaffected
    assert len(copy.files("_add.*")) == 2
    assert not affected.keys() & copy.files().keys()


@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[: len(data) // 2]], ids=["empty", "cut"])
def test_damaged_files_are_compiled_anew(copy, damage):
    copy.run()
    sizes = {path: path.stat().st_size for path in copy.files("_add.*.nbi") | copy.files("_negate.*.nbc")}
    for path in sizes:
        path.write_bytes(damage(path.read_bytes()))
    assert copy.run() == "2 -1"
    assert len(sizes) == 2
    assert all(path.stat().st_size > 0.9 * size for path, size in sizes.items())


def test_processors_and_bounds_checks_never_share_a_file(copy):
    for settings in {}, {"NUMBA_CPU_NAME": "generic"}, {"NUMBA_BOUNDSCHECK": "1"}:
        assert copy.run(**settings) == "2 -1"
    assert len(copy.files("_add.*.nbi")) == len(copy.files("_add.*.1.nbc")) == 3


@pytest.mark.parametrize("path", sorted(_sources.FOLDER.glob("_[a-z]*.py")), ids=lambda path: path.stem)
def test_a_digest_covers_everything_that_a_module_imports_from_the_package(path):
    imported = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            imported.add("daskpanel" if node.level else node.module)
        elif isinstance(node, ast.Import):
            imported.update(alias.name for alias in node.names)
    covered = {f"daskpanel.kernels.{name}" for name in _sources.needed_by(path.stem)}
    assert {name for name in imported if name.startswith("daskpanel")} <= covered


def test_a_read_only_installation_lends_its_kernels(copy, tmp_path):
    copy.run()
    count = "from daskpanel.kernels._notice import LISTENERS; LISTENERS.append(lambda: print('compiling'))"
    read_only = "import os; os.access = lambda *_: False"
    assert copy.run(count, read_only, IMPORT, CALL, NUMBA_CACHE_DIR=str(tmp_path / "a")) == "2 -1"
    assert copy.run(count, IMPORT, CALL, NUMBA_CACHE_DIR=str(tmp_path / "b")).count("compiling") == 2
