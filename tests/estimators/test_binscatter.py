import io

import dask
import docx
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

import daskpanel as dp
from daskpanel.cli._main import main


@pytest.fixture(scope="module")
def frame():
    random, rows = np.random.default_rng(0), 600
    frame = pd.DataFrame(
        {"fund": np.arange(rows) // 20, "month": np.arange(rows) % 20, "z": random.normal(size=rows)}
    )
    frame["x"] = frame["z"] + frame["fund"] / 15 + random.normal(size=rows)
    frame["y"] = np.maximum(frame["x"], 1) + 2 * frame["z"] + frame["fund"] % 3 + random.normal(0, 0.1, rows)
    frame.loc[random.random(rows) < 0.1, "z"] = np.nan
    frame.loc[random.random(rows) < 0.1, "x"] = np.nan
    return frame.assign(w=random.uniform(1, 3, rows))


def test_bins_equal_a_regression_on_dummies(frame):
    options = {"bins": 7, "weights": "w", "where": "month > 1"}
    found = dp.binscatter("y ~ x + z | fund", frame, **options).tidy()
    rows = frame.query("month > 1").dropna()
    rows["bin"] = pd.qcut(rows["x"], 7, labels=False)
    peer = smf.wls("y ~ 0 + C(bin) + z + C(fund)", rows, weights=rows["w"]).fit(cov_type="HC1")
    design, dummies = peer.model.exog, np.eye(7, len(peer.params))
    at_means = np.average(design, axis=0, weights=rows["w"])
    gaps = dummies - at_means * dummies.sum(axis=0)
    np.testing.assert_allclose(found["estimate"], (at_means + gaps) @ peer.params)
    np.testing.assert_allclose(found["std_error"], peer.t_test(gaps).sd)
    np.testing.assert_allclose(
        found["x"], [np.average(each["x"], weights=each["w"]) for _, each in rows.groupby("bin")]
    )
    assert found["rows"].tolist() == rows.groupby("bin").size().tolist()
    with dask.config.set({"daskpanel.block-size": "4kB"}):
        panel = dp.from_frame(frame.sample(frac=1, random_state=0), unit="fund", time="month")
        again = dp.binscatter("y ~ x + z | fund", panel, unit="fund", time="month", **options)
    pd.testing.assert_frame_equal(again.tidy(), found)


def test_a_kink_keeps_its_place_under_correlated_controls(frame):
    binned = dp.binscatter("y ~ x + z | fund", frame, bins=12, cluster="fund")
    table = binned.tidy()
    assert np.ptp(table["estimate"] - np.maximum(table["x"], 1)) < 0.2
    _, ax = pyplot.subplots()
    binned.plot(ax=ax, labels={"x": "$\\bad$"}).savefig(io.BytesIO(), dpi=30)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), table[["x", "estimate"]])
    run, rise = np.diff(ax.lines[1].get_xydata(), axis=0)[0]
    assert rise / run == pytest.approx(dp.feols("y ~ x + z | fund", frame).coef()["x"])


def test_ties_share_a_bin(frame):
    table = dp.binscatter("y ~ few", frame.assign(few=frame["fund"] % 3)).tidy()
    assert table["x"].tolist() == [0, 1, 2]
    np.testing.assert_allclose(table["estimate"], frame.groupby(frame["fund"] % 3)["y"].mean())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ fund | fund", "collinear"),
        ("y ~ i(month)", "one term of numbers"),
        ("y ~ 1 | fund", "one term of numbers"),
        ("y ~ sw(x, z)", "one model"),
        ("y ~ I(0 * x)", "only one of the bins"),
    ],
)
def test_mistakes_are_named(frame, formula, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.binscatter(formula, frame)


def test_commands(frame, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame.to_parquet("rows.parquet")
    assert main(["binscatter", "y ~ x | fund", "rows.parquet", "--bins", "4", "--out", "bins.csv"]) == 0
    assert capsys.readouterr().out == f"{dp.binscatter('y ~ x | fund', frame, bins=4).summary()}\n"
    assert len(pd.read_csv("bins.csv")) == 4
    assert main(["feols", "y ~ x | fund", "rows.parquet", "--out", "table.docx"]) == 0
    assert "Fund effects" in [cell.text for cell in docx.Document("table.docx").tables[0].column_cells(0)]
