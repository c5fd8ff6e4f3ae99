"""Conditions, groups and `where` in the estimators, and the warnings for what a user did not mean."""

import argparse

import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from daskpanel.cli._parser import build_parser
from daskpanel.terms._language import latest, parse_term
from tests.terms.test_against_pandas import EXPECTED, PANEL, ROWS

TERMS = ["lag(y < 0)", "rank(lag(x), by=style^time)", "mean(y, by=family^time, weights=w)"]
WHERE = "time >= '2008-10' and ntile(x, 10) > 1 and style != 'blend'"
FITS = {
    "ols": lambda *given, **where: dp.ols(*given, absorb="unit", cluster="unit", **where),
    "feols": lambda panel, y, x, **where: dp.feols(f"{y} ~ {' + '.join(x)} | unit", panel, **where),
    "fama_macbeth": dp.fama_macbeth,
    "one_step": lambda *given, **where: dp.one_step(*given, reps=None, **where),
    "unit_ols": lambda panel, y, x, **where: dp.unit_ols(panel, y, x[1], **where),
}


@pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
@pytest.mark.parametrize("name", FITS)
def test_a_fit_equals_that_on_variables_from_pandas(name):
    def grid(values):
        return ("unit", "time"), np.asarray(values).reshape(PANEL["y"].shape)

    made = PANEL.assign({f"v{i}": grid(EXPECTED[term]) for i, term in enumerate(TERMS)})
    made["tile"] = grid(EXPECTED["ntile(x, 10)"])
    kept = (
        (made["time"] >= pd.Timestamp("2008-10"))
        & (made["tile"] > 1)
        & made["style"].isin(["growth", "value"])
    )
    found = FITS[name](PANEL, "y", TERMS, where=WHERE)
    expected = FITS[name](made.assign(y=made["y"].where(kept.T)), "y", ["v0", "v1", "v2"])
    np.testing.assert_allclose(
        *(fit.tidy()[["estimate", "std_error"]] for fit in (found, expected)), rtol=1e-8
    )
    unknown = ROWS[["x", "style"]].isna().any(axis=1).sum()
    text = " ".join(str(found).split())
    assert f"{len(ROWS) - unknown - int(kept.sum()):,}: {WHERE} is false" in text
    assert f"{unknown}: {WHERE} is not known" in text
    with pytest.raises(dp.PanelError, match="x > 50 is false"):
        FITS[name](PANEL, "y", TERMS, where="x > 50")


OTHERS = {
    "two_step": lambda *given, **where: dp.two_step(*given, factors="rate", reps=None, **where),
    "recursive_iv": lambda *given, **where: dp.recursive_iv(*given, reps=None, **where),
    "ivx": dp.ivx,
    "coef_quantiles": lambda *given, **where: dp.coef_quantiles(*given, tau=0.5, reps=49, **where),
    "local_poly": lambda *given, **where: dp.local_poly(*given, neighbors=100, **where),
    "overlap_ols": lambda panel, y, x, **where: dp.overlap_ols(
        panel, y, auxiliary="rate", reps=None, **where
    ),
    "binscatter": lambda panel, y, x, **where: dp.binscatter(f"{y} ~ {x}", panel, bins=4, **where),
}
BLANKED = PANEL.assign(kept=PANEL["y"].where(PANEL["y"].shift(time=1) > -4), all=PANEL["y"])


@pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")
@pytest.mark.parametrize("name", OTHERS)
def test_where_equals_a_blanked_outcome(name):
    found = OTHERS[name](BLANKED, "all", "lag(rank(x))", where="lag(y) > -4")
    expected = OTHERS[name](BLANKED, "kept", "lag(rank(x))")
    pd.testing.assert_frame_equal(*(fit.tidy().select_dtypes("number") for fit in (found, expected)))
    failed = int(((PANEL["y"].shift(time=1) <= -4) & PANEL["y"].notnull()).sum())
    assert f"{failed}: lag(y) > -4 is false" in " ".join(str(found).split())
    with pytest.raises(dp.PanelError, match="x > 50 is false"):
        OTHERS[name](PANEL, "y", "lag(w)", where="x > 50")


def test_where_in_moments_and_size_groups():
    for call in (
        lambda y, **where: dp.moments(BLANKED, y, **where).drop(columns="term"),
        lambda y, **where: dp.funds.size_quintiles(BLANKED, "lag(w)", returns=y, assets="x", **where),
    ):
        pd.testing.assert_frame_equal(call("all", where="lag(y) > -4"), call("kept"))
        with pytest.raises(dp.PanelError, match="x > 50"):
            call("y", where="x > 50")


def test_every_command_that_fits_takes_where():
    (commands,) = (each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
    flags = {name: parser._option_string_actions for name, parser in commands.choices.items()}
    assert [name for name, own in flags.items() if "--plot" in own and "--where" not in own] == ["info"]


@pytest.mark.parametrize("ids", [{"time": "month"}, {"unit": "fund", "time": "month"}])
def test_groups_and_text_in_a_table_that_need_be_no_panel(ids):
    rows = ROWS if "unit" in ids else pd.concat([ROWS, ROWS[:50]], ignore_index=True)
    plain = rows.assign(
        a=rows["x"].groupby(rows["month"]).rank(pct=True),
        b=rows["x"].groupby([rows["style"], rows["month"].dt.year]).transform("mean") ** 2,
        c=(rows["style"] == "value") * rows["w"].where(rows["style"].notna()),
    )
    for terms, names in (
        ("rank(x) + I(mean(x, by=style^year(time))^2)", "a + b"),
        ("I(style == 'value'):w", "c"),
    ):
        found = dp.feols(f"y ~ {terms} | family", rows, where="time > '2008-08' and born < '2009'", **ids)
        expected = dp.feols(f"y ~ {names} | family", plain.query("month > '2008-08' and born < '2009'"))
        np.testing.assert_allclose(found.coef(), expected.coef(), rtol=1e-9)
        np.testing.assert_allclose(found.predict(rows), expected.predict(plain), rtol=1e-9)
    with pytest.raises(dp.PanelError, match=r"rank\(x, by=time\) needs time="):
        dp.feols("y ~ rank(x)", rows)


def test_predictions_keep_the_fits_own_mean():
    fit = dp.feols("y ~ I((x - mean(x)) / std(x))", ROWS)
    np.testing.assert_allclose(fit.predict(ROWS[:7]), fit.predict(ROWS)[:7])


def test_groups_too_small_for_their_tiles_are_counted():
    sizes = ROWS.groupby(["family", "month"])["y"].transform("count")
    with pytest.warns(
        dp.PanelWarning, match=f"missing in {(sizes < 5).sum()} rows, since .* fewer than 5 values"
    ):
        assert dp.evaluate(PANEL, "ntile(y, 5, by=family^time)").count() == (sizes >= 5).sum()


def test_equal_values_have_no_deviation():
    assert np.nanmax(abs(dp.evaluate(PANEL, "std(0.1 + 0 * y, by=time) + rolling_std(0.1 + 0 * y, 3)"))) == 0
    np.testing.assert_allclose(
        *(dp.evaluate(PANEL, f"std({x}, by=time)") for x in ("1e9 + y", "y")), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ntile(y, 500)", "every group has fewer than 500 values"),
        ("ntile(y, 2, among=x > 50)", "values that meet among="),
        ("ntile(y, 1)", "whole number k from 2"),
        ("mean(x, by=time, weights=y)", "weights of .* are negative"),
        ("mean(x, by='time')", "name without quotes"),
        ("mean(x, by=x > 5)", "in parentheses"),
        ("rank(x, weights=w)", "rank takes x, by"),
        ("rank(style)", "holds text"),
        ("if_else(x, 1)", "lacks b"),
        ("x = 1", "compare with =="),
        ("(x > 1) & (y > 1)", "write and"),
        ("time >= 2009", "put a label or a date in quotes"),
        ("time >= '1/2/2009'", "is no date such as"),
        ("x == '5'", "holds numbers"),
        ("style < 'value'", "needs dates"),
        ("year(family)", "needs dates"),
    ],
)
def test_bad_terms(term, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.evaluate(PANEL, term).compute()


@pytest.mark.parametrize(
    ("term", "message"),
    [("style != 'Value'", "style is never 'Value'; it holds .*'value'"), ("isna(x) or x > 5", "if_else")],
)
def test_doubtful_conditions_warn(term, message):
    with pytest.warns(dp.PanelWarning, match=message):
        dp.evaluate(PANEL, term)


@pytest.mark.parametrize(
    "made", [lambda y: y < 0, lambda y: 1.0 * (y < 0), lambda y: y.fillna(0).chunk(unit=50)]
)
def test_a_variable_that_is_filled_in_before_birth_warns_and_makes_no_rows(made):
    panel = PANEL.assign(loss=made(PANEL["y"]))
    for y, x in (("y", "lag(loss)"), ("loss", "lag(y)")):
        with pytest.warns(dp.PanelWarning, match="'loss' is never missing"):
            dp.ols(panel, y, x)
    dp.ols(panel, "x", "loss")
    with pytest.warns(dp.PanelWarning, match="'loss' is never missing"):
        assert dp.info(panel).tidy().set_index("variable")["values"]["loss"] == len(ROWS)
    with pytest.warns(dp.PanelWarning, match="'loss' is never missing"):
        assert len(dp.to_frame(panel)) == len(ROWS)
    dp.ols(PANEL.assign(trend=PANEL["fee"] * PANEL["rate"]), "y", "lag(trend)")


def test_what_a_formula_would_read_otherwise_warns():
    for term, message in (
        ("x * lag(w, 2)", r"\['x', 'lag\(w, 2\)', 'x \* lag\(w, 2\)'\], or feols\('y ~ x \* lag\(w, 2\)'"),
        ("log(x) - 1", r"feols\('y ~ 0 \+ log\(x\)'"),
        ("0 + x", r"feols\('y ~ 0 \+ x'"),
    ):
        with pytest.warns(dp.PanelWarning, match=message):
            dp.ols(PANEL, "y", term)
    for terms in (["x", "w", "x*w"], "(x * w)", "x / lag(x) - 1", "2 * x", "x ** 2"):
        dp.ols(PANEL, "y", terms)
    coded = dp.from_frame(ROWS.astype({"family": "category"}), unit="fund", time="month")
    with pytest.warns(dp.PanelWarning, match=r"'family' was a Categorical.*i\(family\)"):
        dp.ols(coded, "y", "family")
    assert len(dp.feols("y ~ i(family)", coded).tidy()) == 17


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("rank(lag(x, 2), by=style^time)", 0),
        ("lag(ntile(rolling_sum(x, 3), 5)) * fee", -1),
        ("lag(x) + lead(x, 2)", 2),
        ("lag(mean(x, by=unit))", np.inf),
    ],
)
def test_the_latest_period_that_a_term_reads(term, expected):
    assert latest(parse_term(term, ["x", "style", "fee"]), ["fee"]) == expected


@pytest.mark.parametrize("step", [1, 3])
def test_expanding_windows_equal_fits_on_the_periods_so_far(step):
    options = {"min_periods": 5, "vcov": "newey-west", "lags": 1}
    found = dp.unit_ols(
        PANEL, "y", ["x", "rate"], window=12, step=step, expanding=True, **options
    ).to_xarray()
    whole = dp.unit_ols(PANEL, "y", ["x", "rate"], window=12, step=step, **options).to_xarray()
    np.testing.assert_allclose(found["estimate"].sel(time=whole["time"]), whole["estimate"], rtol=1e-9)
    assert found["time"][0] == PANEL["time"][4 if step == 1 else 5]
    early = dp.unit_ols(PANEL.isel(time=slice(9)), "y", ["x", "rate"], **options).to_xarray()
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(found[name].sel(time=PANEL["time"][8]), early[name].squeeze(), rtol=1e-8)
