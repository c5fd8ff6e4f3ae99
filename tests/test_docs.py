"""The notebooks, and the Python examples in the README and the docs, run as written."""

import re
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import daskpanel as dp

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_shows_each_plot_once(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        images = [output for output in cell.outputs if "image/png" in output.get("data", {})]
        assert len(images) == cell.source.count(".plot"), cell.source


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    scope = {}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(example, scope)
    assert scope["dp"] is dp


def test_every_public_name_resolves_and_is_documented():
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
    for package in (dp, *(getattr(dp, name) for name in dp._SUBPACKAGES)):
        for name in set(package.__all__) - {"__version__"}:
            member = getattr(package, name)
            assert member.__doc__ or not callable(member), name  # a constant cannot carry a docstring
            assert name in manual
