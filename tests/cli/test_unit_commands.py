import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel.cli._main import main
from tests.samples import INFERENCE

MODEL = ["funds.zarr", "--y", "ret", "--x", "market"]


@pytest.fixture(autouse=True)
def panel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel = dp.simulate.garch_panel(
        funds=12, days=[400] * 2 + [200] * 10, auxiliary_days=400, correlation=0.8
    )
    dp.save(panel, "funds.zarr")
    return panel


@pytest.mark.parametrize(
    ("command", "flags", "options"),
    [
        (
            "unit-ols",
            "--window 50 --step 25 --vcov newey-west --lags 2",
            {"window": 50, "step": 25, "vcov": "newey-west", "lags": 2},
        ),
        ("ivx", "--level 0.9 --persistence acf.png", {"level": 0.9}),
        (
            "coef-quantiles",
            "--tau 0.2:0.8:0.3 --design both --reps 50 --block 3 --seed 2 --bands b.csv",
            {"tau": [0.2, 0.5, 0.8], "design": "both", "reps": 50, "block": 3, "seed": 2},
        ),
        (
            "overlap-ols",
            "--auxiliary long_lived --ar 1,0 --reps 50",
            {"auxiliary": "long_lived", "ar": (1, 0), "reps": 50},
        ),
    ],
)
def test_commands_mirror_python(panel, command, flags, options, capsys, tmp_path):
    assert main([command, *MODEL, *flags.split(), "--out", "out.parquet", "--plot", "plot.svg"]) == 0
    fit = getattr(dp, command.replace("-", "_"))(panel, "ret", "market", **options)
    np.testing.assert_allclose(pd.read_parquet("out.parquet")[INFERENCE], fit.tidy()[INFERENCE], rtol=1e-10)
    assert capsys.readouterr().out.strip() == fit.summary()
    assert (tmp_path / "plot.svg").stat().st_size > 1000


def test_rolling_fits_stream_to_their_store(panel):
    assert main(["unit-ols", *MODEL, "--window", "50", "--out", "fits.zarr"]) == 0
    np.testing.assert_allclose(
        dp.load("fits.zarr")["estimate"],
        dp.unit_ols(panel, "ret", "market", window=50).to_xarray()["estimate"],
    )


def test_overlap_builds_its_own_auxiliary_and_the_papers_tables(capsys):
    assert (
        main(
            [
                "overlap-ols",
                *MODEL,
                "--reps",
                "none",
                "--screen",
                "0.2",
                "--estimates",
                "3.csv",
                "--intervals",
                "4.csv",
            ]
        )
        == 0
    )
    assert "mean of 2 longest" in capsys.readouterr().out
    assert (pd.read_csv("3.csv")["intercept_variance_ratio"][:10] < 0.95).all()
    assert {"correlation", "changed"} <= set(pd.read_csv("4.csv"))


def test_timing_from_the_publishers_layouts(tmp_path, capsys):
    panel, daily, liquidity = dp.simulate.timing_panel(funds=20, months=60)
    dp.save(panel[["ret"]], "timing.zarr")
    for name, series, pattern in (
        ("monthly", panel[["mktrf", "smb", "hml", "umd", "rf"]], "%Y%m"),
        ("daily", daily, "%Y%m%d"),
    ):
        series.to_dataframe().to_csv(f"{name}.csv", date_format=pattern, index_label="")
    (liquidity / 100).to_dataframe().assign(a=0.0, b=-99).to_csv(
        "liquidity.txt", sep="\t", date_format="%Y%m", header=False
    )
    files = ["--french", "monthly.csv", "--daily", "daily.csv", "--liquidity", "liquidity.txt"]
    assert (
        main(
            [
                "timing",
                "timing.zarr",
                "--y",
                "ret - rf",
                *files,
                "--tau",
                "0.5",
                "--reps",
                "20",
                "--out",
                "out.csv",
            ]
        )
        == 0
    )
    expected = dp.funds.timing_model(panel, daily=daily, liquidity=liquidity, tau=0.5, reps=20).tidy()
    np.testing.assert_allclose(pd.read_csv("out.csv")[INFERENCE], expected[INFERENCE], rtol=1e-8)
    assert "Kolmogorov-Smirnov" in capsys.readouterr().out
    assert main(["import", "monthly.csv", "factors.zarr", "--kind", "french"]) == 0
    xr.testing.assert_allclose(dp.load("factors.zarr")["umd"], panel["umd"])


def test_info_writes_a_report(tmp_path):
    assert main(["info", "funds.zarr", "--out", "info.html"]) == 0
    assert "200 to 400 rows" in (tmp_path / "info.html").read_text("utf-8")
