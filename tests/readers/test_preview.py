import gzip
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel.cli._main import main
from daskpanel.readers._sources import Source

FRAME = pd.DataFrame(
    {
        "ret": [1.5, 2.5, 3.5, 4.5],
        "Fund ID": [7, 7, 8, 8],
        "as at": ["2020-01-31", "2020-02-29"] * 2,
        "style": "value",
    }
)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize(
    ("content", "options", "facts"),
    [
        (
            "Title\n\n" + FRAME.to_csv(index=False, sep=";") + "Source: simulated\n",
            {"unit": "Fund ID", "time": "as at"},
            {"Delimiter": ";", "Header": "line 3, below the titles 'Title'", "Encoding": "utf-8"},
        ),
        (
            "year month x\n2001 12 1.5\n2002  1 2.5\n",
            {"unit": None, "time": ["year", "month"]},
            {"Delimiter": "spaces"},
        ),
        ("Name,2020-01,2020-02\nAsh,1.5,2\n", {"unit": "Name", "time": None, "wide": "value"}, {}),
        ("P,a,b\nT,x,x\nDate,,\n2020-01,1.5,2\n", {"unit": None, "time": "Date"}, {"Header": "lines 1 to 3"}),
        (
            "A,2020-01,1.5\nB,2020-01,2.5\n",
            {"unit": "column_1", "time": "column_2", "header": False},
            {"Header": "none"},
        ),
    ],
)
def test_the_command_that_a_preview_shows_reads_the_file(tmp_path, capsys, content, options, facts):
    (tmp_path / "my file.csv").write_text(content)
    found = dp.preview("my file.csv")
    assert (found.options, found.problem) == (options, None)
    assert found.facts.items() >= facts.items()
    assert main(["import", "--preview", "my file.csv"]) == 0
    assert capsys.readouterr().out == f"{found}\n"
    assert main(shlex.split(found.command)[1:]) == 0
    xr.testing.assert_equal(dp.load("panel.zarr"), dp.read("my file.csv", **options))


@pytest.mark.parametrize("kind", ["parquet", "excel", "stata"])
def test_other_formats(kind):
    frame = FRAME.set_axis(["ret", "fund", "date", "style"], axis=1)
    getattr(frame, f"to_{kind}")("funds.xlsx", **{"write_index" if kind == "stata" else "index": False})
    found = dp.preview("funds.xlsx")
    assert found.columns == {"fund": "unit", "date": "time", "ret": "numbers", "style": "text"}
    assert found.facts["Format"] == kind.capitalize()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_large_file_is_only_sampled(tmp_path, monkeypatch, pack):
    rows = "".join(
        f"F{i // 12},2020-{i % 12 + 1:02},{value:.12f}\n"
        for i, value in enumerate(np.linspace(0, 1, 200_000))
    )
    (tmp_path / "big").write_bytes(pack(f"fund,month,ret\n{rows}Total,,5\n".encode()))
    sizes, head = [], Source.head
    monkeypatch.setattr(Source, "head", lambda self, size: sizes.append(size) or head(self, size))
    found = dp.preview("big")
    assert (found.options, found.problem) == ({"unit": "fund", "time": "month"}, None)
    assert max(sizes) < len(rows) / 4
    assert ("'Total'; first at big, near the end" in str(found)) == (pack is bytes)


def test_a_problem_is_shown_and_text_stays_text(tmp_path):
    (tmp_path / "f.csv").write_text("date,<b>\x1b[2J\n01/02/2020,1.5\n01/03/2020,2\n")
    found = dp.preview("f.csv")
    assert "date_format='dmy'" in found.problem
    assert "\x1b" not in str(found)
    assert "<b>" not in found._repr_html_()
    assert dp.preview("f.csv", date_format="dmy").command.endswith("--date-format=dmy")
    with pytest.raises(dp.PanelError, match="did you mean 'date_format'"):
        dp.preview("f.csv", dateformat="dmy")


def test_flags_for_rows_and_headers(tmp_path, capsys):
    (tmp_path / "f.csv").write_text("Total,1,9\nA,1,1\nB,1,2\n")
    command = ["import", "f.csv", "p.zarr", "--overwrite", "--unit=id", "--time=t", "--header=id,t,x"]
    assert main(command) == 2
    assert "--skip='Total', or keep it with --keep='Total'" in capsys.readouterr().err
    for flag, total in (("--skip=Total", 3), ("--skip=1", 3), ("--keep=Total", 12), ("--keep", 12)):
        assert main([*command, flag]) == 0
        assert dp.load("p.zarr")["x"].sum() == total
