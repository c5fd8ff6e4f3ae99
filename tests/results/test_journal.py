"""Journal tables, read back with each format's own reader."""

import json
import shutil
import subprocess
from pathlib import Path

import docx
import lxml.html
import openpyxl
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import daskpanel as dp
from tests.results.kinds import funds

PANEL = funds()
FITS = [
    dp.ols(PANEL, "y", ["size", "flow"]),
    dp.ols(PANEL, "y", "size", absorb="unit", cluster="unit"),
    dp.feols("flow ~ size * f1 | unit + family^time", PANEL, cluster=["family", "time"]),
]
ODD = ["=1+1", "<b>", r"50% & \up", "[a]_{$x^2#~|", "*a* _x0041_", "(-1)", "@SUM(A1) --"]


def html_rows(text):
    page = lxml.html.fromstring(text)
    return [[cell.text_content() for cell in row] for row in page.iter("tr")]


def rows(*arguments, **options):
    found = html_rows(dp.table(*arguments, format="html", **options))
    return [
        [cell.replace("\N{MINUS SIGN}", "-").replace("\N{MULTIPLICATION SIGN}", "x") for cell in row]
        for row in found
    ]


def named(*arguments, **options):
    return {name: cells for name, *cells in rows(*arguments, **options) if name}


@pytest.mark.parametrize("format", ["text", "markdown", "latex", "html"])
def test_a_released_call_keeps_its_output(format):
    released = json.loads(Path(__file__).with_name("tables-f625bae.json").read_text())
    assert (
        dp.table(FITS[:2], format=format, labels=[-1, "*<b>[50%"], digits=2, stars=False) == released[format]
    )


def test_labels_rename_terms_outcomes_effects_and_clusters():
    labels = {
        "size": "Size",
        "f1": "Market",
        "y": "Return",
        "unit": "Fund",
        "time": "month",
        "Observations": "N",
    }
    assert rows(FITS, labels=labels)[:2] == [["", "Return", "flow"], ["", "(1)", "(2)", "(3)"]]
    found = named(FITS, labels=labels)
    assert list(found)[:5] == ["Size", "flow", "Market", "Size x Market", "Intercept"]
    assert found["Market"] == ["", "", "n/a"]
    assert found["Fund effects"] == ["No", "Yes", "Yes"]
    assert found["Family x month effects"] == ["No", "No", "Yes"]
    assert found["Clustered by"] == ["", "Fund", "Family, month"]
    assert found["N"] == [f"{fit.nobs:,}" for fit in FITS]
    assert found["R²"] == [f"{fit.r_squared:.3f}" for fit in FITS]


@pytest.mark.parametrize(
    ("below", "form"),
    [
        ("std_error", "({std_error:.2f})"),
        ("t", "({statistic:.2f})"),
        ("p_value", "({p_value:.3f})"),
        ("interval", "[{conf_low:.2f}, {conf_high:.2f}]"),
    ],
)
def test_what_stands_below_an_estimate(below, form):
    row = FITS[1].tidy().iloc[0]
    assert 0.01 < row["p_value"] < 0.05
    found = rows(FITS[1], below=below, decimals=2, significance=[0.01, 0.05])
    assert found[2:4] == [["size", f"{row['estimate']:.2f}*"], ["", form.format(**row)]]


def test_a_small_coefficient_never_shows_as_zero():
    fit = dp.ols(PANEL, "y", "1e4 * size")
    assert float(rows(fit, journal=True)[3][1].strip("()")) == pytest.approx(fit.se().iloc[1], rel=0.05)
    assert named(fit, digits=4, stars=False, journal=True)["Intercept"] == [f"{fit.coef().iloc[0]:.4g}"]


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"keep": ["kind", "size"]}, ["kind = b:1", "kind = c", "size"]),
        ({"keep": "size*", "drop": "size"}, ["size x kind = b:1", "size x kind = c"]),
        ({"drop": ["kind", "size:kind", "R²"], "order": "intercept"}, ["Intercept", "size"]),
        ({"keep": "Big", "labels": {"size": "Big"}}, ["Big"]),
    ],
)
def test_keep_drop_and_order(options, shown):
    frame = PANEL.to_dataframe().assign(kind=lambda rows: [("a", "b:1", "c")[i % 3] for i in rows["family"]])
    found = list(named(dp.feols("y ~ size * kind", frame), **options))
    assert found[: found.index("Standard errors")] == shown
    assert ("R²" in found) != ("order" in options)


def test_panels_and_groups_of_columns():
    found = rows(
        {"Panel A": FITS[:2], "Panel B": FITS[1::-1]},
        keep="size",
        below=None,
        column_groups={"Pooled": 1, "Within": 1},
        extra_rows={"Controls": [True, "Some"]},
        statistics="units",
    )
    assert found[:4] == [["", "y"], ["", "Pooled", "Within"], ["", "(1)", "(2)"], ["Panel A"]]
    assert [row[0] for row in found[4:11]] == [
        *("size", "Controls", "Unit effects", "Clustered by", "Standard errors", "Units", "Panel B")
    ]
    assert found[5] == ["Controls", "Yes", "Some"]
    assert found[11][1:] == found[4][:0:-1]


def test_subsamples_are_named():
    split = dp.feols("y ~ size", PANEL.assign(half=PANEL["family"] % 2), split="half")
    assert rows(split, labels={"half": "Half", "half = 1": "Odd"})[1] == ["", "Half = 0", "Odd"]
    fits = [FITS[0], dp.ols(PANEL, "y", "size", where="family")]
    assert named(fits, labels={"family": "Later families"})["Sample"] == ["", "Later families"]


def test_frames_are_tables_too():
    frame = pd.DataFrame({"N": [1200, 3], "Mean": [-0.0001, 2.5], "SD": [0.5, None]}, ["size", "flow"])
    assert rows(frame, labels={"size": "Size"}) == [
        ["", "N", "Mean", "SD"],
        ["Size", "1,200", "0.000", "0.500"],
        ["flow", "3", "2.500", ""],
    ]
    assert rows(frame, drop=["SD", "size"]) == [["", "N", "Mean"], ["flow", "3", "2.500"]]
    assert [row[0] for row in rows(pd.concat({"Old": frame, "New": frame}), keep="flow")[1:]] == [
        *("Old", "flow", "New", "flow")
    ]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    dp.table(
        {ODD[5]: {ODD[0]: FITS[0], "\N{GREEK SMALL LETTER ALPHA} ≥ R₁²": FITS[1]}},
        labels={"size": ODD[1], "flow": ODD[2], "y": ODD[3], "intercept": ODD[4], "R²": ODD[6]},
        caption=" ".join(ODD),
        notes=["- " + " ".join(ODD), ODD[0]],
        anchor="tab:odd",
        path=[folder / f"t.{suffix}" for suffix in ("tex", "md", "txt", "html", "docx", "xlsx")],
    )
    return folder


def test_text_stays_text_in_every_format(written):
    document, page = docx.Document(written / "t.docx"), openpyxl.load_workbook(written / "t.xlsx").active
    marked = MarkdownIt().enable("table").render((written / "t.md").read_text("utf-8"))
    for cells in (
        html_rows((written / "t.html").read_text("utf-8")),
        html_rows(marked),
        [[cell.text for cell in row.cells] for row in document.tables[0].rows],
        pd.read_excel(written / "t.xlsx", header=None, engine="calamine").to_numpy().tolist(),
    ):
        assert set(ODD) <= {cell for row in cells for cell in row}
    assert "<li>" not in marked
    assert [each.text for each in document.paragraphs[:2]] == [" ".join(ODD), "- " + " ".join(ODD)]
    assert not any(cell.data_type == "f" for row in page for cell in row)
    assert all(each in (written / "t.txt").read_text("utf-8") for each in ODD)


def test_excel_holds_numbers_with_all_their_digits(written):
    page = openpyxl.load_workbook(written / "t.xlsx").active
    estimate = next(row for row in page if row[0].value == ODD[1])[1]
    assert estimate.value == pytest.approx(FITS[0].coef()["size"], rel=1e-14)
    assert estimate.number_format == '0.000"***";-0.000"***"'
    assert estimate.offset(1).value == pytest.approx(FITS[0].se()["size"], rel=1e-14)


def test_latex_escapes_and_compiles(written):
    text = (written / "t.tex").read_text("utf-8")
    assert text.isascii()
    assert r"50\% \& \textbackslash{}up &" in text
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        return
    (written / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{t}\end{document}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=written, check=True, capture_output=True)
    page = subprocess.run(["pdftotext", "paper.pdf", "-"], cwd=written, capture_output=True, text=True).stdout
    assert all(each in page for each in (*ODD[:3], ODD[5], "@SUM(A1) -"))


def test_the_slope_estimators_show_their_effects():
    fits = [
        each(PANEL, "y", "flow", factors="f1", reps=None)
        for each in (dp.one_step, dp.two_step, dp.recursive_iv)
    ]
    foot = named([FITS[0], *fits], journal=True)
    assert foot["Unit effects"] == foot["Unit loadings on f1"] == ["No", "Yes", "Yes", "Yes"]


def test_a_long_and_wordy_latex_table_stays_on_its_pages(tmp_path):
    fit = dp.feols("y ~ i(time)", PANEL)
    dp.table(
        [fit] * 6,
        extra_rows={"Kind": ["Weighted by the assets of funds"] * 6},
        caption="Long",
        path=tmp_path / "t.tex",
    )
    first, second = (tmp_path / "t.tex").read_text("utf-8").split("\n\n")
    assert [(r"\caption" in each, "& (6)" in each, "parentheses" in each) for each in (first, second)] == [
        (True, True, False),
        (False, True, True),
    ]
    assert (first + second).count("time = ") == 39
    if shutil.which("pdflatex"):
        start = r"\documentclass[11pt]{article}\usepackage[margin=1in]{geometry}\usepackage{booktabs}"
        (tmp_path / "paper.tex").write_text(start + r"\begin{document}\input{t}\end{document}")
        run = subprocess.run(
            ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, capture_output=True
        )
        assert b"Overfull" not in run.stdout
        assert b"too large" not in run.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "sise"}, "keep names 'sise', but the terms are"),
        ({"drop": "*"}, "leave no term"),
        ({"column_groups": {"A": 2}}, "covers 2 columns, but there are 3"),
        ({"extra_rows": {"A": [1]}}, "needs 3 values"),
        ({"digits": 4, "decimals": 2}, "not both"),
        ({"format": "docx"}, "path='table.docx'"),
        ({"path": "table.doc"}, "end it in"),
        ({"caption": "A", "anchor": "a}b"}, "anchor"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.table(FITS, **options)


def test_a_table_never_replaces_data(tmp_path):
    PANEL.to_dataframe()[["y", "size"]].dropna().reset_index().to_excel(tmp_path / "data.xlsx", index=False)
    fit = dp.ols(dp.read(tmp_path / "data.xlsx", unit="unit", time="time"), "y", "size")
    with pytest.raises(dp.PanelError, match="data.xlsx"):
        dp.table(fit, path=tmp_path / "data.xlsx")
