import pytest

import daskpanel as dp
from daskpanel.cli._main import main
from tests.samples import as_panel, fund_frame

ODD = r"<b>50% $A_B|*\x"
PANEL = as_panel(fund_frame().assign(**{ODD: lambda frame: frame["flow"]}))
FITS = {
    "pooled": dp.ols(PANEL, "y", ["size", ODD]),
    "within": dp.ols(PANEL, "y", "size", absorb="unit", cluster="unit"),
}


def test_text_sets_each_estimate_over_its_error():
    lines = [line.split() for line in dp.table(FITS, digits=3, stars=False).splitlines()]
    at = [line[:1] for line in lines].index(["size"])
    rows = [fit.tidy().set_index("term").loc["size"] for fit in FITS.values()]
    assert lines[0] == ["pooled", "within"]
    assert [float(text) for text in lines[at][1:]] == [float(f"{row['estimate']:.3g}") for row in rows]
    assert [float(text.strip("()")) for text in lines[at + 1]] == [
        float(f"{row['std_error']:.3g}") for row in rows
    ]
    assert "***" in next(line for line in dp.table(FITS).splitlines() if line.startswith(ODD))


@pytest.mark.parametrize(
    ("format", "expected"),
    [
        ("html", r"&lt;b&gt;50% $A_B|*\x"),
        ("markdown", r"\<b\>50% \$A\_B\|\*\\x"),
        ("latex", r"\textless{}b\textgreater{}50\% \$A\_B\textbar{}*\textbackslash{}x"),
    ],
)
def test_users_text_stays_text(format, expected):
    assert dp.table(list(FITS.values()), labels=[ODD, "b"], format=format).count(expected) == 2


def test_stars_against_another_null_say_so():
    assert "size = 1" in dp.table([FITS["within"].bootstrap(reps=99, null=1)])


def test_every_kind_of_result_fits_in_a_table():
    banks = dp.banks.cost_function(
        dp.simulate.bank_panel(banks=200, quarters=2), **dp.banks.CALL_REPORT_MODEL, neighbors=150
    )
    results = [
        dp.one_step(PANEL, "y", "size", window=29, reps=50),
        FITS["within"].bootstrap(reps=99),
        dp.fama_macbeth(PANEL, "y", "size"),
    ]
    text = dp.table(
        [
            *results,
            banks,
            banks.ray_scale(theta=[2], reps=50),
            banks.expansion_path(reps=None),
            banks.translog_test(),
        ]
    )
    assert {"29, size", "size", "intercept", "2006Q4, all, 2", "2006Q4, all"} <= {
        line.split("  ")[0] for line in text.splitlines()
    }


def test_commands_mirror_python(tmp_path, capsys):
    dp.save(PANEL, tmp_path / "p.zarr")
    model = [str(tmp_path / "p.zarr"), "--y", "y", "--x", "size"]
    command = [
        "ols",
        *model,
        "--absorb",
        "unit",
        "--cluster",
        "unit",
        "--bootstrap",
        "wild",
        "--reps",
        "99",
        "--seed",
        "3",
    ]
    assert main([*command, "--out", str(tmp_path / "t.tex"), "--plot", str(tmp_path / "p.png")]) == 0
    results = [FITS["within"], FITS["within"].bootstrap(reps=99, seed=3)]
    assert capsys.readouterr().out == f"{results[0].summary()}\n\n{results[1].summary()}\n"
    assert (tmp_path / "t.tex").read_text() == dp.table(results, format="latex") + "\n"
    assert main([*command, "--compare", "--out", str(tmp_path / "r.html")]) == 0
    assert (tmp_path / "r.html").read_text(encoding="utf-8").count("<img") == 3
    assert main(["fama-macbeth", *model, "--lags", "1", "--out", str(tmp_path / "f.zarr")]) == 0
    assert dp.fama_macbeth(PANEL, "y", "size", lags=1).summary() in capsys.readouterr().out
    assert main(["ols", *model, "--reps", "99"]) == 2
