"""What formulas mean, and how bad ones are refused."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import daskpanel as dp
from daskpanel.estimators.feols import _fit
from tests.estimators.feols.rows import ragged

FRAME = ragged().assign(
    **{"net flow": lambda rows: rows.z1, "a.b": lambda rows: rows.z2},
    late=lambda rows: rows.month > 12,
    size=lambda rows: pd.Categorical.from_codes(rows.desk % 3, ["small", "mid", "large"]),
    id=lambda rows: np.arange(len(rows)),
)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("1", "intercept"),
        ("x - 1", "x"),
        ("-1 + x + x", "x"),
        ("x * z1 * z2 - x:z1:z2 - z2:x", "intercept, x, z1, z2, x:z1, z1:z2"),
        ("(x + z1):late | fund", "x:late, z1:late"),
        ("`net flow` + log(abs(a.b)) + I(x^2 / 2) | fund", "net flow, log(abs(a.b)), I(x^2 / 2)"),
        ("style", "intercept, style::b, style::c"),
        ("size | fund", "size::mid, size::large"),
        ("i(style, x) | fund", "style::a:x, style::b:x, style::c:x"),
        ("x * C(style, ref='c') | fund + 0", "x, style::a, style::b, x:style::a, x:style::b"),
        ("i(I(desk * 0 + late), x, ref=c(0)) | month", "I(desk * 0 + late)::1:x"),
        ("C(late):C(style, ref=['a', 'b'])", "intercept, late::False:style::c, late::True:style::c"),
        ("x | d ~ z1", "intercept, d, x"),
    ],
)
def test_terms(terms, names):
    assert ", ".join(dp.feols(f"y ~ {terms}", FRAME).coef().index) == names


def test_all_combinations_of_two_categories_span_their_effect():
    fit = dp.feols("y ~ x + style:size", FRAME)
    assert (fit.tidy()["status"] == "ok").all()
    assert_allclose(fit.se()["x"], dp.feols("y ~ x | style^size", FRAME).se()["x"])
    assert_allclose(fit.predict(FRAME[::-7]), dp.feols("y ~ x | style^size", FRAME).predict(FRAME[::-7]))


def test_effects_alone():
    fit = dp.feols("y ~ 1 | style", FRAME, cluster="fund")
    assert_allclose(fit.fixef()["style"], FRAME.groupby("style").y.mean())
    assert "style (3)" in fit.summary()


def test_several_models_share_work_but_each_has_its_own_rows(monkeypatch):
    remove, calls = _fit.remove_effects, []
    monkeypatch.setattr(_fit, "remove_effects", lambda *given: calls.append(1) or remove(*given))
    fits = dp.feols("c(y, d) ~ x + csw0(z1, v) | sw(fund, fund + month)", FRAME, cluster="fund")
    assert (len(fits), len(calls)) == (12, 4)
    assert list(fits)[:2] == ["y ~ x | fund", "y ~ x + z1 | fund"]
    for formula, fit in fits.items():
        pd.testing.assert_frame_equal(fit.tidy(), dp.feols(formula, FRAME, cluster="fund").tidy(), rtol=1e-9)
    assert "y ~ x + z1 + v | fund + month" in dp.table(fits)


def test_split():
    fits = dp.feols("y ~ x + size | fund + month", FRAME, split="style")
    assert list(fits) == ["style = a", "style = b", "style = c"]
    for fit, (_, rows) in zip(fits.values(), FRAME.groupby("style"), strict=True):
        pd.testing.assert_frame_equal(
            fit.tidy(), dp.feols("y ~ x + size | fund + month", rows).tidy(), rtol=1e-9
        )
    with pytest.warns(dp.PanelWarning, match="no usable rows.*style = b"):
        fits = dp.feols("y + d ~ x", FRAME.assign(x=FRAME.x.where(FRAME["style"] != "b")), split="style")
    assert list(fits) == ["y ~ x, style = a", "d ~ x, style = a", "y ~ x, style = c", "d ~ x, style = c"]


def test_rows_left_out_are_counted_by_reason():
    frame = FRAME.assign(w=FRAME.w.mask(FRAME.id < 3, 0), style=FRAME["style"].mask(FRAME.id == 9, ""))
    frame.loc[20:21, "x"] = [np.nan, np.inf]
    summary = " ".join(dp.feols("y ~ x | style", frame, weights="w").summary().split())
    assert "(1: x is missing; 1: x is not finite; 1: style is not known; 3: the weight is zero)" in summary


@pytest.mark.parametrize(
    ("formula", "before", "problem"),
    [
        ("y ~ x + | fund", "y ~ x + ", "'|' stands where a variable should"),
        ("y ~ x | fnud", "y ~ x | ", "did you mean 'fund'?"),
        ("y ~ x + log(markt)", "y ~ x + ", "did you mean 'market'?"),
        ("y x", "y ", "'x' stands where '~' should"),
        ("y ~ x^2", "y ~ x", "arithmetic goes in I()"),
        ("y - x ~ v", "y ", "goes in I()"),
        ("y ~ log(x", "y ~ log(x", "it ends where ')' should follow"),
        ("y ~ x | fund[v", "y ~ x | fund[v", "it ends where ']' should follow"),
        ("y ~ eval(x)", "y ~ ", "there is no function 'eval'"),
        ("y ~ i(style, keep=1)", "y ~ i(style, ", "only the option ref="),
        ("y ~ x:sw(v, d)", "y ~ x:", "sw() cannot stand here"),
        ("y ~ x | fund | d", "y ~ x | fund | d", "this part is for instruments"),
        ("y ~ x | style:month", "y ~ x | style", "interacted with ^"),
        ("y ~ x + l(v, 1)", "y ~ x + ", "did you mean lag?"),
        ("y ~ np.log(w)", "y ~ ", "did you mean log?"),
    ],
)
def test_a_bad_formula_is_pointed_at(formula, before, problem):
    with pytest.raises(dp.PanelError, match=re.escape(problem)) as caught:
        dp.feols(formula, FRAME)
    assert str(caught.value).endswith(f"\n  {formula}\n  {' ' * len(before)}^")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ C(id):C(month)", {}, "over the limit of 2,000; absorb it"),
        ("y ~ " + "(" * 99 + "x" + ")" * 99, {}, "levels of brackets"),
        ("y ~ x" + " + sw(v, d)" * 20, {}, "10,000 models"),
        ("y ~ i(style, ref='z')", {}, "no level 'z'"),
        ("style ~ x", {}, "'style' holds text"),
        ("y ~ lag(x)", {}, r"lag\(\) needs unit= and time="),
        ("y ~ y + x", {}, "both the outcome and a regressor"),
        ("y ~ x | d ~ x", {}, "both a regressor and an instrument"),
        ("y ~ x | d + d2 ~ z1", {}, "2 instrumented regressors, but only 1"),
        ("y ~ x | month | d ~ market", {}, "instruments do not identify d"),
        ("y ~ x | id", {}, "no usable rows.*alone"),
        ("y ~ x", {"weights": "z1"}, "negative"),
        ("y ~ x", {"cluster": "v"}, "'v' is missing in .* groups the errors"),
        ("y ~ x", {"cluster": "I(0 * x)"}, "only one cluster"),
        ("y ~ x", {"cluster": "fund + month + desk + city + family"}, "up to 4"),
        ("y ~ x", {"cluster": "fund", "vcov": "iid"}, "takes no cluster"),
        ("y ~ x", {"vcov": "NW", "time": "month"}, "needs time= and unit="),
        ("y ~ x", {"vcov": "DK", "time": "month", "lags": 24}, "not below the 24 periods"),
        ("y ~ x", {"lags": 2}, "lags applies"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.feols(formula, FRAME, **options)


def test_numbers_held_as_text_draw_a_warning():
    frame = FRAME.assign(age=FRAME.desk.astype(str).mask(FRAME.id < 5, "n/a"))
    with pytest.warns(dp.PanelWarning, match=r"looks like numbers \(but for 'n/a'\)"):
        fit = dp.feols("y ~ age", frame)
    assert_allclose(fit.coef(), dp.feols("y ~ C(age)", frame).coef())


def test_an_outcome_is_not_repeated_over_a_panel():
    panel = dp.from_frame(FRAME[["fund", "month", "x"]], unit="fund", time="month")
    with pytest.raises(dp.PanelError, match="vary over both"):
        dp.feols("level ~ x", panel.assign(level=panel["x"].mean("time")))


def test_bad_data_are_refused():
    for data, message in (
        (FRAME[:0], "no usable rows"),
        (FRAME[FRAME.duplicated("fund", keep=False)][:2], "as many parameters"),
        ({"y": [1]}, "data must be a panel"),
        (pd.concat([FRAME, FRAME.x], axis=1), "share a name"),
        (FRAME.assign(x=FRAME.x * 1j), "must hold a number, text or a date"),
        (FRAME.assign(x=FRAME.x * 1e200), "too large"),
    ):
        with pytest.raises(dp.PanelError, match=message):
            dp.feols("y ~ x | fund", data)
    with pytest.raises(dp.PanelError, match="the data lack 'x'"):
        dp.feols("y ~ x", FRAME).predict(FRAME[["y"]])
    with pytest.raises(dp.PanelError, match="no instruments"):
        dp.feols("y ~ x", FRAME).first_stage()
