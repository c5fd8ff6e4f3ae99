"""The runner of the manual's examples, and what it cannot check. `make docs` runs the examples."""

import ast
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import daskpanel as dp
from docs.builder.examples import ExampleError, agree, execute

ROOT = Path(__file__).parent.parent
PAGE = """Text.

```python
from matplotlib import pyplot

print(1 / 8)
pyplot.plot([1, 2])
```

```output
0.500
```

![A line.](pictures/line.png)

More text.
"""


def test_a_stale_page_is_found_and_rewritten(tmp_path):
    run = execute(PAGE, ROOT / "data")
    output, picture = run.stale(tmp_path)
    assert "line 3 shows another output" in output
    assert "line.png is missing" in picture
    run.write(tmp_path / "page.md")
    written = (tmp_path / "page.md").read_text("utf-8")
    assert written == PAGE.replace("0.500", "0.125")
    assert not list(execute(written, ROOT / "data").stale(tmp_path))


@pytest.mark.parametrize(
    "block",
    [
        "python\n1 / 0",
        "python\n1  # raises",
        "py\ndp.read('a.csv', unit='a', time='b', colums='c')",
        "py\ndp.funds.nothing()",
        "sh\ndaskpanel info absent.zarr",
    ],
)
def test_a_broken_example_fails(block):
    with pytest.raises(ExampleError, match="line 1 fails"):
        execute(f"```{block}\n```\n", ROOT / "data")


def test_outputs_may_differ_only_by_rounding():
    assert agree("a  0.1234 1.2e-05 -0.000", "a 0.1235 1.3e-05 0.000")
    assert not agree("a 0.1234", "a 0.1236")
    assert not agree("a 0.1234", "a -0.1234")
    assert not agree("12 rows", "13 rows")
    assert not agree("a 0.1", "b 0.1")
    assert not agree("", "0.1")


def texts(nodes):
    return [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]


def test_the_page_of_warnings_quotes_the_code():
    rows = re.findall(r'^\| (".+?") \|', (ROOT / "docs/warnings.md").read_text("utf-8"), re.MULTILINE)
    quoted = re.findall(r'"(.+?)"', " ".join(rows))
    sources = (
        path.read_text("utf-8") for path in ROOT.glob("daskpanel/**/*.py") if "kernels" not in path.parts
    )
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    written = "\n".join(texts(nodes))
    assert [words for words in quoted if words not in written] == []

    calls = (node for node in nodes if isinstance(node, ast.Call))
    messages = ["".join(texts(ast.walk(call))) for call in calls if getattr(call.func, "id", "") == "warn"]
    spelt_out = [message for message in messages if len(message.split()) > 4]
    assert [message for message in spelt_out if not any(words in message for words in quoted)] == []


def test_a_notebook_shows_each_plot_once(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    start = "import daskpanel as dp; info = dp.info(dp.simulate.clustered_panel())"
    cells = [nbformat.v4.new_code_cell(code) for code in (start, "info.plot()", "figure = info.plot()")]
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    images = [sum("image/png" in each.get("data", {}) for each in cell.outputs) for cell in notebook.cells]
    assert images == [0, 1, 1]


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
    assert "Log assets" in (tmp_path / "spain.tex").read_text("utf-8")
    assert scope["industries"].sizes["unit"] == 49
