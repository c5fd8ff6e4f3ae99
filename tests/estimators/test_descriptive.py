"""`describe`, `correlate` and `to_frame` against pandas."""

import dask
import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from daskpanel.cli._main import main
from tests.terms.test_against_pandas import ALIVE, PANEL, ROWS, D, shift

LONG = D.assign(**{"lag(x)": shift(D["x"]), "log(w)": np.log(D["w"].where(D["w"] > 0))})[ALIVE]
TERMS = ["y", "lag(x)", "log(w)", "fee", "rate"]


@pytest.fixture(params=["10MB", "30kB"], autouse=True)
def _blocks(request):
    with dask.config.set({"daskpanel.block-size": request.param}):
        yield


def literal(rows, term):
    values = rows[term].dropna()
    means = values.groupby(rows["unit"])
    spreads = [values.std(), (values - means.transform("mean")).std(), means.mean().std()]
    return [len(values), means.ngroups, values.mean(), *spreads, *values.quantile([0, 0.1, 0.5, 1])]


@pytest.mark.parametrize(("terms", "where"), [(TERMS, None), (["y", "x"], None), (TERMS, "x > 4.5")])
def test_describe_equals_pandas(terms, where):
    found = dp.describe(PANEL, terms, where=where, tau=[0.5, 0.1]).tidy()
    expected = [literal(LONG.query(where) if where else LONG, term) for term in terms]
    assert list(found)[-4:] == ["min", "p10", "p50", "max"]
    np.testing.assert_allclose(found.set_index("term"), expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    ("by", "keys", "first"),
    [
        ("style", ["style"], "blend"),
        ("time", ["time"], "2008-07"),
        ("year(time)^family", [LONG["time"].dt.year, "family"], "2008, 0"),
    ],
)
def test_describe_by_group_equals_pandas(by, keys, first):
    found = dp.describe(PANEL, ["lag(x)", "fee"], by=by, where="y < 6", tau=[0.1, 0.5]).tidy()
    groups = LONG[LONG["y"] < 6].groupby(keys)
    expected = [literal(rows, term) for _, rows in groups for term in ("lag(x)", "fee")]
    assert found["group"][0] == first
    np.testing.assert_allclose(found.set_index(["group", "term"]), expected, rtol=1e-11, atol=1e-13)


def test_correlations_equal_pandas():
    found = dp.correlate(PANEL, [*TERMS, "1e9 + x"], where="y < 6")
    rows = LONG[LONG["y"] < 6][[*TERMS, "x"]]
    np.testing.assert_allclose(found.matrix(), rows.corr(), atol=1e-7)
    np.testing.assert_allclose(found.matrix().iloc[:-1, :-1], rows[TERMS].corr(), atol=1e-13)
    assert found.tidy()["n_rows"].tolist() == (rows.notna().T * 1 @ rows.notna()).to_numpy().ravel().tolist()
    ranked = dp.correlate(PANEL, TERMS, where="y < 6", method="spearman").matrix()
    np.testing.assert_allclose(ranked, rows[TERMS].dropna().corr("spearman"), atol=1e-13)
    assert dp.correlate(PANEL, ["y", "0.1 + 0 * x"]).matrix().iloc[1].isna().all()


def test_the_summary_counts_what_where_removed_and_an_empty_subsample_is_an_error():
    met, unknown = (ROWS["x"] > 5).sum(), ROWS["x"].isna().sum()
    for call in (dp.describe, dp.correlate):
        text = " ".join(str(call(PANEL, ["y", "w"], where="x > 5")).split())
        assert f"{met:,} used, {len(ROWS) - met:,} left out" in text
        assert f"{unknown}: x > 5 is not known" in text
        with pytest.raises(dp.PanelError, match="no row meets where='x > 50'"):
            call(PANEL, ["y", "w"], where="x > 50")
    with pytest.raises(dp.PanelError, match="'x' has no finite value where isna"):
        dp.describe(PANEL, "x", where="isna(x)")


def test_to_frame_gives_the_rows_back():
    found = dp.to_frame(PANEL)
    expected = ROWS.rename(columns={"fund": "unit", "month": "time"})
    pd.testing.assert_frame_equal(found[list(expected)], expected, check_dtype=False)
    np.testing.assert_array_equal(found[["fee", "rate"]], LONG[["fee", "rate"]])
    assert found["house"].tolist() == ["abcd"[i] for i in LONG["house"]]
    lazy = dp.to_frame(PANEL, ["lag(x)", "lag(style)", "born", "rank(y)"], where="x > 5", lazy=True)
    some = lazy.compute()
    assert list(some.dtypes) == list(lazy.dtypes)
    np.testing.assert_array_equal(some["lag(x)"], LONG.query("x > 5")["lag(x)"])
    assert some["lag(style)"].fillna("").tolist() == shift(D["style"])[D["x"] > 5].fillna("").tolist()


def test_series_are_rows_too():
    series = PANEL[["rate"]]
    assert dp.to_frame(series).to_dict("list") == series.to_dataframe().reset_index().to_dict("list")
    assert dp.describe(series, "lag(rate)").tidy()["n_rows"][0] == PANEL.sizes["time"] - 1


def test_tables_and_commands(tmp_path, capsys):
    text = dp.table(dp.describe(PANEL, ["y", "x"], by="style"), labels={"x": "Size"})
    assert all(word in text for word in ("style = value", "Size", "Median", "Between SD"))
    assert f"{D['y'].corr(D['x']):.4f}" in dp.table(dp.correlate(PANEL, ["y", "x"]), digits=3)
    dp.save(PANEL, store := tmp_path / "panel.zarr")
    for command, options in (("describe", ["--by", "style"]), ("correlate", ["--method", "spearman"])):
        assert main([command, str(store), "--terms", "y,lag(x, 2)", "--where", "w > 0", *options]) == 0
        assert "w > 0 is false" in " ".join(capsys.readouterr().out.split())
