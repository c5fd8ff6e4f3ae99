"""The steps of the notebook that writes a paper, on real funds."""

import math
import shutil
import subprocess
from pathlib import Path

import docx
import nbformat
import numpy as np
import openpyxl
import pandas as pd
import pytest

import daskpanel as dp

NOTEBOOK = Path(__file__).parent.parent / "notebooks/short-paper.ipynb"


def by_hand(path, styles):
    """The notebook's second regression, with pandas."""
    rows = pd.read_csv(path, dtype={"fund": str}).pivot(index="quarter", columns="fund")
    ret, tna = rows["ret"], rows["tna"]
    flow = 100 * (tna / tna.shift() - 1) - ret
    flow = flow.clip(flow.quantile(0.01, axis=1), flow.quantile(0.99, axis=1), axis=0)
    past = ret.rolling(4).apply(math.fsum, raw=True)  # rounding in running sums would break ties
    rank = past.T.groupby(styles).rank(pct=True).T.shift()
    columns = {"flow": flow, "low": rank.clip(upper=0.2), "middle": (rank - 0.2).clip(0, 0.6)}
    columns |= {
        "high": (rank - 0.8).clip(lower=0),
        "size": np.log(tna).shift(),
        "risk": ret.rolling(4).std().shift(),
    }
    long = pd.DataFrame({name: each.stack() for name, each in columns.items()}).dropna().reset_index()
    cells = long.groupby([long["fund"].map(styles), "quarter"])[list(columns)]
    within = (long[list(columns)] - cells.transform("mean"))[cells.transform("size") > 1].to_numpy()
    return len(within), np.linalg.lstsq(within[:, 1:], within[:, 0])[0]


@pytest.mark.filterwarnings("ignore:The two-way covariance had a negative eigenvalue")
def test_the_paper_on_the_spanish_funds(real_data, tmp_path, monkeypatch):
    path = real_data / "funds/spain_funds.csv.gz"
    funds = dp.read(path, unit="fund", time="quarter", text="fund")
    # The file has no styles, so a fund's volatility stands in.
    risk = funds["ret"].to_pandas().std(axis=1).fillna(0)
    styles = pd.qcut(risk, 3, labels=["Calm", "Mixed", "Risky"]).astype(str)
    funds["style"] = ("unit", styles.to_numpy(object))
    scope = {
        "dp": dp,
        "funds": funds,
        "year": 4,
        "period": "quarter",
        "source": "Spanish funds, from the CNMV.",
    }
    monkeypatch.chdir(tmp_path)
    _, *steps = (cell.source for cell in nbformat.read(NOTEBOOK, 4).cells if cell.cell_type == "code")
    assert not any("pandas" in step or "pd." in step for step in steps)
    for step in steps:
        exec(step, scope)

    fit, (rows, slopes) = scope["fits"][1], by_hand(path, styles)
    assert fit.nobs == rows
    np.testing.assert_allclose(fit.coef(), slopes, rtol=1e-8)
    word = {row.cells[0].text: row.cells[2].text for row in docx.Document("flows.docx").tables[0].rows}
    assert (word["Observations"], word["Style \N{MULTIPLICATION SIGN} quarter effects"]) == (
        f"{fit.nobs:,}",
        "Yes",
    )
    excel = {row[0]: row[1:] for row in openpyxl.load_workbook("sorts.xlsx").active.values}
    spread = scope["sorts"]["Equal weights"].returns().pipe(lambda each: each[5] - each[1]).mean()
    assert excel["Winners less losers"][0] == pytest.approx(spread)
    if shutil.which("pdflatex"):
        run = subprocess.run(["pdflatex", "-halt-on-error", "paper"], capture_output=True, check=True)
        assert b"Overfull" not in run.stdout
