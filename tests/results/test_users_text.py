"""A fund's name stays text wherever it is shown."""

import io

import pandas as pd
import pytest

import daskpanel as dp

NAMES = ["50% $A_B", "<script>", "=1+1", "_$\\frac{$"]


@pytest.fixture(scope="module")
def panel():
    return dp.simulate.garch_panel(funds=4, days=200, auxiliary_days=400).assign_coords(unit=NAMES)


@pytest.fixture(scope="module")
def fit(panel):
    return dp.overlap_ols(panel, "ret", "market", auxiliary="long_lived", reps=None)


def test_in_html(panel, tmp_path):
    few = dp.overlap_ols(panel.isel(unit=slice(3)), "ret", "market", auxiliary="long_lived", reps=None)
    few.save(tmp_path / "report.html")
    for page in (
        (tmp_path / "report.html").read_text("utf-8"),
        few._repr_html_(),
        dp.table([few], format="html"),
        dp.info(panel)._repr_html_(),
    ):
        assert "&lt;script&gt;" in page
        assert "<script>" not in page


def test_in_latex(fit):
    assert "50\\% \\$A\\_B, intercept &" in dp.table([fit], format="latex")


def test_in_plots(panel, fit):
    odd = panel.rename(market=NAMES[3])
    term = f"`{NAMES[3]}`"
    figures = [
        fit.plot(),
        dp.plot_persistence(odd, term, unit=NAMES[3]),
        dp.unit_ols(odd, "ret", term, window=50).plot(unit=NAMES[3]),
        dp.coef_quantiles(odd, "ret", term, second_step="mean", reps=9).plot(),
        dp.info(odd.rename(ret=NAMES[0] + "$\\bad")).plot(),
    ]
    for figure in figures:
        figure.savefig(io.BytesIO(), format="png", dpi=30)  # as mathematics these names would raise
    assert {label.get_text() for label in figures[0].axes[0].get_yticklabels()} == set(NAMES)


def test_in_spreadsheets_and_stores(fit, tmp_path):
    for suffix in ("csv", "parquet", "zarr"):
        fit.save(tmp_path / f"fit.{suffix}")
    assert "'=1+1" in set(pd.read_csv(tmp_path / "fit.csv")["unit"])
    saved = pd.read_parquet(tmp_path / "fit.parquet")
    assert saved["unit"].unique().tolist() == dp.load(tmp_path / "fit.zarr")["unit"].values.tolist() == NAMES
    assert saved.attrs["auxiliary"] == ["long_lived"]


@pytest.mark.parametrize("name", ["Fund\r=1+1", "Fund\n=1+1", 'Fund\r\n"=1+1",'])
def test_a_name_with_a_line_break_stays_one_cell(panel, name, tmp_path):
    fit = dp.unit_ols(panel.assign_coords(unit=["A", "B", "C", name]), "ret")
    fit.save(tmp_path / "fit.csv")
    saved = pd.read_csv(tmp_path / "fit.csv")
    assert saved["unit"].tolist() == ["A", "B", "C", name]
    assert saved["estimate"].tolist() == pytest.approx(fit.tidy()["estimate"].tolist())
