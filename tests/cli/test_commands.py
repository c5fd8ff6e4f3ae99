import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel.cli._examples import EXAMPLES
from daskpanel.cli._main import main
from tests.samples import FACTORS, INFERENCE, as_panel, fund_frame

MODEL = ["--y", "y", "--x", "lag(size, 2),flow", "--factors", "f1", "--factors", "f2"]
READING = ["--unit", "fund", "--time", "t"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fund_frame(units=90).to_csv("funds.csv", index=False)
    dp.save(as_panel(fund_frame(units=90)), "funds.zarr")


def test_import_and_info(capsys):
    assert main(["import", "funds.csv", "new.zarr", *READING]) == 0
    xr.testing.assert_identical(dp.load("new.zarr"), dp.load("funds.zarr"))
    capsys.readouterr()
    assert main(["info", "new.zarr"]) == 0
    frame = fund_frame(units=90)
    flow = frame["flow"]
    expected = f"flow unit, time number {flow.count():,} {flow.isna().sum()} "
    expected += f"{flow.mean():.6g} {flow.min():.6g} {flow.max():.6g}"
    assert expected in " ".join(capsys.readouterr().out.split())


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("command", ["one-step", "two-step", "recursive-iv"])
@pytest.mark.parametrize("source", [["funds.zarr"], ["funds.csv", *READING]])
def test_commands_mirror_python(command, source, capsys):
    options = {"window": 15, "step": 5, "min_periods": 6, "reps": 300, "level": 0.9, "seed": 4}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    assert main([command, *source, *MODEL, *flags, "--out", "out.csv", "--bands", "bands.parquet"]) == 0
    fit = getattr(dp, command.replace("-", "_"))(
        dp.load("funds.zarr"), "y", ["lag(size, 2)", "flow"], factors=FACTORS, **options
    )
    np.testing.assert_allclose(pd.read_csv("out.csv")[INFERENCE], fit.tidy()[INFERENCE], rtol=1e-10)
    np.testing.assert_allclose(
        pd.read_parquet("bands.parquet")["conf_low"], fit.bands()["conf_low"], rtol=1e-10
    )
    assert capsys.readouterr().out == f"{fit.summary()}\n"


def test_outputs(tmp_path):
    rolling = ["one-step", "funds.zarr", *MODEL, "--window", "15", "--reps", "200"]
    assert main([*rolling, "--out", "r.zarr", "--plot", "new/p.png", "--comparisons", "c.csv"]) == 0
    assert xr.open_zarr("r.zarr", consolidated=False)["estimate"].shape == (16, 2)
    assert (tmp_path / "new/p.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv("c.csv")["method"].value_counts().to_dict() == {"joint": 30, "independent": 30}
    assert main([*rolling, "--out", "r.zarr"]) == 2
    assert main([*rolling, "--out", "r.html"]) == 0
    assert (tmp_path / "r.html").read_text(encoding="utf-8").count("<img") == 4


def test_users_text_stays_text_in_spreadsheets_and_reports(tmp_path):
    frame = fund_frame().rename(columns={"size": "<script>"})
    frame.assign(fund="=1+" + frame["fund"].astype(str)).to_csv("odd.csv", index=False)
    flags = ["--y", "y", "--x", "<script>", "--unit-coefficients", "units.csv", "--out", "r.html"]
    assert main(["one-step", "odd.csv", *READING, *flags]) == 0
    units = pd.read_csv("units.csv")
    assert units["unit"].str.startswith("'=1+").all()
    assert units["estimate"].dtype == float
    assert "<script>" not in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["import", "funds.csv", "funds.zarr", *READING], "replace it with --overwrite"),
        (["import", "funds.csv", "x.zarr", "--unit", "fund", "--time", "month"], "no column named 'month'"),
        (["import", "funds.csv", "x.zarr", "--unit", "f1", "--time", "t"], "--duplicates='first'"),
        (["info", "nothing.zarr"], "no store"),
        (["info", "funds.csv"], "--unit and --time"),
        (["info", "funds.zarr", "--missing=-99"], "--missing concerns reading a file"),
        (["one-step", "funds.zarr", "--y", "y"], "required: --x"),
        (["one-step", "funds.zarr", *MODEL, "--window", "99"], "--window=99 is longer"),
        (["one-step", "funds.zarr", *MODEL, "--workers", "0"], "workers must be"),
        (["one-step", "funds.zarr", *MODEL, "--out", "out.txt"], "end its name in .csv"),
        (["one-step", "funds.zarr", *MODEL, "--bands", "b.csv"], "need --window"),
        (["one-step", "funds.zarr", *MODEL, "--out", "funds.zarr", "--overwrite"], "it is the input"),
        (["one-step", "funds.csv", *READING, *MODEL, "--out", "funds.csv"], "it is the input"),
        (["one-step", "funds.zarr", *MODEL, "--plot", "funds.csv/p.png"], "not a folder"),
        (["replicate", "table9"], "scale-table2"),
    ],
)
def test_bad_input_is_one_line_and_status_2(arguments, message, capsys):
    try:
        status = main(arguments)
    except SystemExit as stop:
        status = stop.code
    output = capsys.readouterr()
    assert (status, output.out, output.err.count("\n")) == (2, "", 1)
    assert message in output.err


def test_replicate_prints_ours_beside_the_published(capsys):
    assert main(["replicate", "scale-table4", "--reps", "3", "--out", "t.csv"]) == 0
    ours = pd.read_csv("t.csv")["ours"][6]
    assert re.search(rf"two-step +-0.4 +bias +0.027196 +{ours:.6f}", capsys.readouterr().out)


def test_help_and_import_load_no_heavy_library():
    program = "import sys\nfrom daskpanel.cli._main import main\ntry: main(['--help'])\n"
    program += "finally: print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert "recursive-iv" in done.stdout
    assert not {"numpy", "pandas", "dask", "numba", "matplotlib"} & set(done.stderr.split())


def example_in_help(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    program, *words = shlex.split(capsys.readouterr().out.rpartition(":\n")[2].replace("\\\n", ""))
    assert [program, words[0]] == ["daskpanel", command]
    return words


@pytest.mark.parametrize("command", [name for name in EXAMPLES if name != "demo"])
def test_the_example_in_a_commands_help_runs(command, tmp_path, monkeypatch, capsys):
    shutil.copytree(Path(__file__).parents[2] / "data", tmp_path / "clone/data")
    monkeypatch.chdir("clone")
    assert main(example_in_help(command, capsys)) == 0
    assert capsys.readouterr().out


def test_demo(tmp_path, capsys):
    command = [sys.executable, "-m", "daskpanel", *example_in_help("demo", capsys)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    truth, estimate, error = map(float, re.search(r"no +one_step +(\S+) +(\S+) +(\S+)", done.stdout).groups())
    assert abs(estimate - truth) < 3 * error < abs(truth) / 3
    report = (tmp_path / "my-demo/report.html").read_text(encoding="utf-8")
    assert "simulated" in report
    assert set(re.findall(r'(?:src|href)="(#|\w+)', report)) == {"data", "#"}
    sections = report.split("<h2 ")[1:]
    assert len(sections) == report.count("<li>") == 9
    assert all(re.match(r'id="section-\d">[^<]+\?</h2>\s*<p>[^<]+</p>\s*<figure>', each) for each in sections)
