"""Values from independent NumPy fits of real data, through Python and through the command line."""

import pandas as pd
import pytest

import daskpanel as dp
from daskpanel.cli._main import main

pytestmark = pytest.mark.filterwarnings(
    "ignore:The slope of .* rests on few", "ignore:Units share shocks", "ignore:Shared shocks persist"
)

MODELS = {
    "spain_funds": ("fund", "quarter", "ret", "lag(log(tna))", ["market"], 8),
    "us_industries": ("industry", "month", "ret - rf", "lag(log(cap))", ["mktrf", "smb", "hml", "umd"], 24),
}
CASES = [
    ("spain_funds", None, None, (-0.0991563737, 0.02398866, -0.0966689220, 897, 26_323)),
    ("spain_funds", 12, "2019-10-01", (-0.1944346438, 0.07418637, -0.1838432105, 591, 6_097)),
    ("us_industries", None, None, (-0.0192526431, 0.01728931, -0.0189571908, 49, 33_616)),
    ("us_industries", 60, "2018-12-01", (-0.9745121060, 0.73984602, -0.9242704315, 49, 2_940)),
]


def from_python(command, path, window, _):
    unit, time, y, x, factors, least = MODELS[path.name.split(".")[0]]
    estimator = getattr(dp, command.replace("-", "_"))
    return estimator(
        dp.read(path, unit=unit, time=time), y, x, factors=factors, min_periods=least, window=window
    ).tidy()


def from_command_line(command, path, window, folder):
    unit, time, y, x, factors, least = MODELS[path.name.split(".")[0]]
    store, out = str(folder / "panel.zarr"), str(folder / "out.csv")
    assert main(["import", str(path), store, "--unit", unit, "--time", time, "--overwrite"]) == 0
    model = ["--y", y, "--x", x, "--factors", ",".join(factors), "--min-periods", str(least)]
    assert main([command, store, *model, "--out", out, *(["--window", str(window)] if window else [])]) == 0
    return pd.read_csv(out)


@pytest.mark.parametrize("run", [from_python, from_command_line])
@pytest.mark.parametrize(("name", "window", "end", "expected"), CASES)
def test_reference_values(real_data, tmp_path, run, name, window, end, expected):
    tables = [
        run(command, real_data / "funds" / f"{name}.csv.gz", window, tmp_path)
        for command in ("one-step", "two-step")
    ]
    one, two = ((table[table["time"] == end] if window else table).iloc[0] for table in tables)
    found = (one["estimate"], one["clustered_error"], two["estimate"], one["n_units"], one["n_rows"])
    assert found == pytest.approx(expected, abs=1e-8, rel=0)
    if name == "spain_funds":
        assert one["std_error"] == pytest.approx(one["clustered_error"], rel=0.05)
