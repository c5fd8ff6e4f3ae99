"""The notebooks, and the Python examples in the README and the docs, run as written."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import daskpanel as dp
from daskpanel.cli._main import main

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


@pytest.mark.filterwarnings("ignore:The instruments are weak", "ignore:'tna' is left missing")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(example, scope)
    assert scope["dp"] is dp


def test_the_readmes_command_runs(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    (command,) = re.findall(
        r"^```sh\ndaskpanel (.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.S | re.M
    )
    assert main(shlex.split(command.replace("\\\n", ""))) == 0
    assert (tmp_path / "scale.csv").exists()


def test_every_public_name_resolves_and_is_documented():
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
    for package in (dp, *(getattr(dp, name) for name in dp._SUBPACKAGES)):
        for name in set(package.__all__) - {"__version__"}:
            member = getattr(package, name)
            assert member.__doc__ or not callable(member), name  # a constant cannot carry a docstring
            assert name in manual


def test_the_reference_is_current():
    assert runpy.run_path(str(ROOT / "docs/make_reference.py"))["reference"]() == (
        ROOT / "docs/reference.md"
    ).read_text("utf-8")


@pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
def test_recipes_run_on_the_real_files(real_data, tmp_path, monkeypatch):
    files = {path.name: path for path in (*real_data.glob("funds/*"), *real_data.glob("factors/liq*"))} | {
        "F-F_Research_Data_Factors_CSV.zip": real_data / "factors/F-F_Research_Data_Factors.CSV",
        "49_Industry_Portfolios_CSV.zip": real_data / "factors/49_Industry_Portfolios.CSV.gz",
    }
    for name, path in files.items():
        (tmp_path / name).symlink_to(path)
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/sources.md").read_text("utf-8")
    french, india, spain, *_ = re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    scope = {"dp": dp, "panel": dp.read(ROOT / "data/simulated_funds.csv", unit="fund", time="month")}
    for recipe in (french, india, spain):
        exec(recipe, scope)
    assert scope["spread"].to_xarray()["estimate"].sel(tau=0.9, term="market") == pytest.approx(
        0.914, abs=1e-3
    )
    assert scope["fit"].tidy()["estimate"][0] == pytest.approx(-0.0991563737, abs=1e-6)
    assert scope["industries"].sizes["unit"] == 49
