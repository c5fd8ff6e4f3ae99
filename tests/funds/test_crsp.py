"""On simulated exports. The licensed data have not been read."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel import funds

NAN = np.nan
MONTHLY = "crsp_fundno,caldt,mret,mtna\n" + "".join(
    f"000007,{date},{ret},{tna}\n"
    for date, ret, tna in zip(
        (20050131, 20050228, 20050331, 20050429, 20050531),
        ("0.01", "0", "", "R", "-99"),
        (10, 0, -99, 12, 13),
        strict=True,
    )
)


@pytest.fixture
def files(tmp_path):
    def written(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return {name: tmp_path / f"{name}.csv" for name in texts}

    return written


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    return dp.simulate.crsp_exports(tmp_path_factory.mktemp("crsp"))


@pytest.fixture(scope="module")
def combined(exports):
    return as_funds(funds.read_crsp(**exports))


def as_funds(classes):
    with pytest.warns(dp.PanelWarning, match="'tna' is left missing"):
        return funds.family_size(funds.flows(funds.combine_classes(classes)))


def one_fund(tna, ret=1.0, **options):
    both, tna = ("unit", "time"), np.array(tna, float)
    variables = {"TNA": (both, tna), "RET": (both, ret + np.zeros(tna.shape), {"units": "percent"})}
    panel = xr.Dataset(variables | {"wficn": ("unit", np.ones(len(tna)))})
    return funds.combine_classes(panel, **options).isel(unit=0)


def test_codes_go_before_scaling_and_intervals_may_overlap(files):
    fees = "CRSP_FUNDNO,BEGDT,ENDDT,EXP_RATIO\n7,31JAN2005,29APR2005,0.02\n"
    fees += "7,01JAN2004,31JAN2005,0.01\n7,30APR2005,31DEC9999,-99\n"
    panel = funds.read_crsp(**files(monthly=MONTHLY, fees=fees))
    np.testing.assert_array_equal(panel["ret"].sel(unit=7), [1, 0, NAN, NAN, NAN])
    np.testing.assert_array_equal(panel["tna"][0], [10, NAN, NAN, 12, 13])
    np.testing.assert_array_equal(panel["expense"][0], [1, 2, NAN, 2, NAN])


def test_a_class_in_two_funds(files):
    paths = files(monthly=MONTHLY, links="crsp_fundno,wficn\n7,200\n7,100\n")
    with pytest.warns(dp.PanelWarning, match=r"unlinked: 1 \(7\)"):
        assert funds.read_crsp(**paths)["wficn"].isnull().all()
    assert funds.read_crsp(**paths, several_links="lowest")["wficn"].item() == 100


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"fees": "crsp_fundno,begdt,exp_ratio\n7,20050101,0.01\n"}, "lacks 'enddt'"),
        ({"links": "crsp_fundno,wficn\n8,1\n"}, "no crsp_fundno of the links file"),
        ({"monthly": MONTHLY.replace("0.01", "2.5")}, "looks like percent"),
    ],
)
def test_bad_exports(files, texts, message):
    with pytest.raises(dp.PanelError, match=message):
        funds.read_crsp(**files(**{"monthly": MONTHLY} | texts))


def test_stata_files_and_a_panel_on_disk_give_the_same(exports, combined, tmp_path):
    paths = {}
    for name, path in exports.items():
        table = pd.read_csv(path, na_values=["R"]).astype({"crsp_fundno": float})
        dates = [column for column in table if column.endswith("dt")]
        table[dates] = table[dates].astype(str).apply(pd.to_datetime, format="%Y%m%d")
        paths[name] = tmp_path / f"{name}.dta"
        table.to_stata(paths[name], write_index=False, convert_dates=dict.fromkeys(dates, "td"))
    with dask.config.set(
        {"daskpanel.read-memory": "50kB", "daskpanel.chunk-size": "20kB", "daskpanel.block-size": "100kB"}
    ):
        classes = funds.read_crsp(**paths)
        assert len(classes["objective"].chunks[0]) > 3
        xr.testing.assert_allclose(as_funds(classes), combined)


def test_funds_equal_a_literal_aggregation(exports, combined):
    rows = funds.read_crsp(**exports).to_dataframe().reset_index()
    rows["before"] = rows.groupby("unit")["tna"].transform(lambda tna: tna.ffill().shift())
    rows["before"] = rows["before"].fillna(rows["tna"] / (1 + rows["ret"].fillna(0) / 100))
    sizes = combined["tna"].to_pandas().ffill(axis=1, limit_area="inside")
    rows = rows[rows["ret"].notna() | rows["tna"].notna()]
    for (fund, time), group in list(rows.groupby(["wficn", "time"]))[::37]:
        ours = combined.sel(unit=int(fund), time=time)
        np.testing.assert_allclose(ours["tna"], group["tna"].sum(skipna=False))
        for name in ("ret", "expense", "turnover"):
            known = group.dropna(subset=name)
            weights = next(
                (known[each].fillna(0) for each in ("before", "tna") if known[each].sum() > 0), None
            )
            np.testing.assert_allclose(
                ours[name], np.average(known[name], weights=weights) if len(known) else NAN
            )
        assert ours["age"] == pytest.approx(
            max((time - group["first_offer"].min()).days / 365.25, 0), abs=0.09
        )
        family = sizes[time][(combined["family"] == ours["family"]).values]
        np.testing.assert_allclose(ours["family_tna"], family.sum() - ours["tna"], atol=1e-9)
    growth = combined["tna"] / combined["tna"].shift(time=1)
    np.testing.assert_allclose(combined["flow"], 100 * (growth - 1 - combined["ret"] / 100), atol=1e-10)


def test_classes_from_a_long_frame():
    frame = pd.DataFrame(
        {
            "id": [1, 1, 2, 2, 3],
            "t": [0, 1, 0, 1, 0],
            "fund": ["F"] * 4 + [None],
            "tna": [1, 9, 3, 1, 5],
            "ret": [0, 8, 4, 0, 0],
            "style": list("aabbc"),
        }
    )
    with pytest.warns(dp.PanelWarning, match="1 of 3 share classes"):
        fund = funds.combine_classes(dp.from_frame(frame, unit="id", time="t"), "fund").sel(unit="F")
    assert [fund[name].values.tolist() for name in ("tna", "ret", "style")] == [[4, 10], [3, 2], ["b", "a"]]
    with pytest.raises(dp.PanelError, match="changes over time within class 1"):
        funds.combine_classes(dp.from_frame(frame.assign(fund=list("FGFFF")), unit="id", time="t"), "fund")


def test_filters_equal_their_definitions_and_add_up(combined):
    sample, table = funds.filter_sample(combined)
    keep = (
        combined["ret"].notnull()
        & ~combined["name"].str.contains("Bond|Index")
        & (combined["equity_share"] >= 80)
        & (combined["age"] >= 2.995)
        & (combined["tna"].shift(time=1) >= 15)
    )
    keep &= keep.sum("time") >= 24
    xr.testing.assert_equal(sample["ret"], combined["ret"].where(keep).isel(unit=keep.any("time")))
    xr.testing.assert_equal(sample["tna"], combined["tna"].sel(unit=sample["unit"]))
    assert table["returns_removed"].sum() == combined["ret"].count() - keep.sum()
    assert (table["returns_removed"] > 0).sum() == 8
    assert funds.filter_sample(combined, assets_rule="reached")[1]["returns"].iloc[-1] > keep.sum()


def test_other_filters_and_absent_variables(combined):
    panel = combined[["ret", "tna"]].assign(
        ioc=("unit", np.arange(80) % 2 + 1.0), ticker=("unit", np.full(80, np.datetime64("2015-01-01")))
    )
    with pytest.warns(dp.PanelWarning, match="lacks 'objective'"):
        sample, table = funds.filter_sample(panel, incubation="ticker")
    assert set(sample["ioc"].values) == {2}
    assert sample["ret"].sel(time=slice("2014")).isnull().all()
    assert table["note"][1] == "skipped: no 'objective'"
    with pytest.raises(dp.PanelError, match="left after the filter 'lagged assets"):
        funds.filter_sample(combined, min_assets=1e9)


def test_winsorize(combined):
    low, high = np.nanquantile(combined["flow"], [0.005, 0.995])
    xr.testing.assert_allclose(funds.winsorize(combined, "flow")["flow"], combined["flow"].clip(low, high))


def test_quintiles_equal_a_pandas_sort(combined):
    rows = (
        combined[["ret", "flow"]]
        .assign(size=combined["tna"].shift(time=1))
        .to_dataframe()
        .dropna(subset=["ret", "size"])
    )
    rows["group"] = rows.groupby("time")["size"].transform(lambda size: 5 * (size.rank() - 1) // len(size))
    means = rows.groupby(["time", "group"])["flow"].mean().unstack()
    gaps, table = means[0] - means[4], funds.size_quintiles(combined)
    np.testing.assert_allclose(
        table.loc["flow"],
        [rows.groupby("time")["flow"].mean().mean(), *means.mean(), gaps.mean(), gaps.mean() / gaps.sem()],
    )
    assert table["all"]["funds"] == pytest.approx(len(rows) / len(means))
    assert abs(funds.size_quintiles(combined, lags=12)["t"]["tna"]) < abs(table["t"]["tna"]) / 2


def test_codes_ages_and_flags_from_a_long_file():
    random = np.random.default_rng(0)
    ids, months = np.tile(np.arange(40), 6), pd.period_range("2020-01", periods=6, freq="M").repeat(40)
    frame = pd.DataFrame(
        {"id": ids, "month": months, "tna": random.lognormal(5, 1, 240), "ret": 1.0, "wficn": ids // 2}
    )
    frame = frame.assign(
        family=10 + ids % 2 * 20, group=1001, first_offer="1990-01-15", etf=np.where(ids < 2, "Yes", "No")
    )
    found = funds.combine_classes(dp.from_frame(frame, unit="id", time="month"))
    assert (set(found["family"].values.ravel()), set(found["group"].values.ravel())) == ({10, 30}, {1001})
    np.testing.assert_allclose(found["age"][:, 0], 30, atol=0.05)
    assert (
        funds.combine_classes(dp.from_frame(frame.assign(age=ids), unit="id", time="month"))["age"][3] == 7
    ).all()
    off = dict.fromkeys(["objectives", "min_equity", "passive_names", "min_assets", "min_periods"])
    assert funds.filter_sample(found, passive_flags="etf", **off)[0]["unit"].values.tolist() == list(
        range(1, 20)
    )


@pytest.mark.parametrize("date", ["chgdt", "caldt"])
def test_a_header_history_does_not_look_ahead(files, date):
    header = (
        f"crsp_fundno,{date},mgmt_name,index_fund_flag\n7,20050420,New,\n7,20050510,,\n7,20050201,Old,D\n"
    )
    panel = funds.read_crsp(**files(monthly=MONTHLY, header=header))
    assert panel["family"][0, [0, 1, 3, 4]].values.tolist() == ["Old", "Old", "Old", "New"]
    assert panel["index_fund"].item()
    with pytest.raises(dp.PanelError, match="several 'mgmt_name' for crsp_fundno 7"):
        funds.read_crsp(**files(monthly=MONTHLY, header=header.replace(date, "other")))


def test_a_header_history_may_have_a_blank_column(files):
    header = "crsp_fundno,chgdt,fund_name,mgmt_name,et_flag\n7,20040101,A,,\n7,20050301,B,,\n"
    panel = funds.read_crsp(**files(monthly=MONTHLY, header=header))
    assert panel["name"][0, [0, 4]].values.tolist() == ["A", "B"]
    assert (int(panel["family"].count()), panel["etf"].item()) == (0, False)


@pytest.mark.parametrize(("flags", "expected"), [("FN ", [1, 1, 0]), ("YNN", [1, 0, 0])])
def test_exchange_traded_funds_and_notes_are_flagged(files, flags, expected):
    monthly = "crsp_fundno,caldt,mret\n1,20050131,0\n2,20050228,0\n3,20050331,0\n"
    header = "crsp_fundno,et_flag\n" + "".join(f"{i},{flag}\n" for i, flag in enumerate(flags, 1))
    panel = funds.read_crsp(**files(monthly=monthly, header=header))
    assert panel["etf"].values.tolist() == expected
    raw = panel.assign(ET_FLAG=("unit", np.array(list(flags), dtype=object)))
    off = dict.fromkeys(
        ["objectives", "min_equity", "passive_names", "incubation", "min_assets", "min_periods"]
    )
    assert funds.filter_sample(raw, passive_flags="ET_FLAG", **off)[0].sizes["unit"] == 3 - sum(expected)


@pytest.mark.filterwarnings("ignore:'RET' is left missing")
def test_a_large_class_without_assets_blanks_the_fund_and_a_small_one_does_not():
    tna, ret = [[5000, NAN, 5000, 5000, 5000], [NAN, 1, 2, NAN, 3]], np.ones((2, 5))
    ret[0, 1] = NAN
    with pytest.warns(dp.PanelWarning, match="'TNA' is left missing in 1 row "):
        np.testing.assert_array_equal(one_fund(tna, ret)["TNA"], [5000, NAN, 5002, 5002, 5003])
    np.testing.assert_array_equal(one_fund(tna, ret, max_unreported=1)["TNA"], [5000, 5001, 5002, 5002, 5003])
    with pytest.warns(dp.PanelWarning, match="3 rows"):
        assert one_fund(tna, ret, max_unreported=0)["TNA"].count() == 2
    with pytest.warns(dp.PanelWarning, match="2 rows"):
        assert one_fund([[5000, 5000], [NAN, NAN]])["TNA"].count() == 0
    assert one_fund([[5000, 5000], [2000, NAN]], [[1, 1], [1, NAN]])["TNA"].values.tolist() == [7000, 5000]


def test_weights_survive_a_gap_and_never_hold_the_periods_own_return():
    gapped = one_fund([[99, NAN, 99], [1, 1, 1]], [[1] * 3, [9] * 3], max_unreported=1)
    assert gapped["RET"][2] == pytest.approx(1.08)
    assert one_fund([[150, 150], [50, 50]], [[50, 0], [-50, 0]])["RET"][0] == pytest.approx(0)


@pytest.mark.parametrize("first", [NAN, 0])
def test_a_large_class_leads_while_its_assets_are_unreported(first):
    both = ("unit", "time")
    panel = xr.Dataset(
        {
            "tna": (both, [[first, 999, NAN, 999], [1] * 4]),
            "ret": (both, [[10.0] * 4, [0] * 4]),
            "family": (both, [[7] * 4, [8] * 4]),
            "wficn": ("unit", [1, 1]),
        }
    )
    fund, since = funds.combine_classes(panel, max_unreported=1), int(first == 0)
    np.testing.assert_allclose(fund["ret"][0, since:], 9.99)
    assert (fund["family"][0, since:] == 7).all()


def test_a_siblings_gap_does_not_shrink_the_family():
    both = ("unit", "time")
    family = np.array([["F", None, "F", None], ["F"] * 4], dtype=object)
    panel = xr.Dataset({"tna": (both, [[50, NAN, 70, NAN], [1, 2, 3, 4]]), "family": (both, family)})
    np.testing.assert_array_equal(funds.family_size(panel)["family_tna"], [[1, NAN, 3, NAN], [50, 50, 70, 0]])


def test_incubation_warns_of_ages_that_count_from_the_first_month(exports):
    undated = as_funds(funds.read_crsp(**exports).drop_vars("first_offer"))
    with pytest.warns(dp.PanelWarning, match=f"age of {int(undated['age'][:, 0].count())} funds"):
        funds.filter_sample(undated)
    with pytest.raises(dp.PanelError, match="objectives must be text"):
        funds.filter_sample(undated, objectives=3)


def test_other_missing_codes_and_fees_in_percent(files):
    fees = "crsp_fundno,begdt,enddt,exp_ratio\n7,20050101,20050131,.R\n7,20050201,20051231,Z\n"
    with pytest.raises(dp.PanelError, match="missing="):
        funds.read_crsp(**files(monthly=MONTHLY, fees=fees))
    assert funds.read_crsp(**files(monthly=MONTHLY, fees=fees), missing="Z")["expense"].count() == 0
    with pytest.raises(dp.PanelError, match="looks like percent"):
        funds.read_crsp(
            **files(monthly=MONTHLY, fees="crsp_fundno,begdt,enddt,exp_ratio\n7,20050101,20051231,1.2%\n")
        )


@pytest.mark.parametrize("month", [0, 1])
def test_a_sliver_of_a_fund_does_not_give_its_return(month):
    tna, ret = [[9999] * 3, [1] * 3], np.array([[1.0] * 3, [-50.0] * 3])
    ret[0, month] = ret[1, 2] = NAN
    with pytest.warns(dp.PanelWarning, match="'RET' is left missing in 1 row"):
        fund = one_fund(tna, ret)
    assert fund["RET"].isnull().values.tolist() == [month == 0, month == 1, False]
    assert fund.attrs["rows_with_incomplete_returns"] == 1
    assert one_fund(tna, ret, max_without_return=1)["RET"][month] == -50


def test_a_class_that_is_new_or_gone_lacks_no_return():
    fund = one_fund([[NAN, 900, NAN], [1, 1, 1]], np.array([[NAN] * 3, [1.0, 2, 3]]), max_unreported=1)
    assert fund["RET"].values.tolist() == [1, 2, 3]


def test_turnover_can_go_to_the_year_that_it_measures(files):
    fees = "crsp_fundno,begdt,enddt,turn_ratio,fiscal_yearend\n7,20050101,20050228,0.1,20041231\n"
    fees += "7,20050301,20050531,0.2,20050228\n7,20060331,20061231,0.3,\n"
    summary = "crsp_fundno,caldt,turn_ratio,fiscal_yearend\n7,20050331,0.2,20050228\n7,20060331,0.3,\n"
    paths = files(
        monthly=MONTHLY.replace(",,-99", ",0,11").replace("12\n", "T\n"), fees=fees, summary=summary
    )
    reported = funds.read_crsp(paths["monthly"], fees=paths["fees"])["turnover"]
    np.testing.assert_array_equal(reported[0], [10, 10, 20, NAN, 20])
    assert (reported.attrs["entries"], reported.attrs["entries_with_fiscal_yearend"]) == (3, 2)
    for table in ("fees", "summary"):
        fiscal = funds.read_crsp(paths["monthly"], **{table: paths[table]}, turnover_dates="fiscal")
        np.testing.assert_array_equal(fiscal["turnover"][0], [20, 20, NAN, NAN, 30])
    paths = files(monthly=MONTHLY, fees="crsp_fundno,begdt,enddt,turn_ratio\n7,20050101,20050228,0.1\n")
    with pytest.raises(dp.PanelError, match="needs 'fiscal_yearend'"):
        funds.read_crsp(**paths, turnover_dates="fiscal")


def test_short_and_hedged_funds_are_counted_or_dropped():
    codes = np.array(["EDYG", "EDYS", "EDYH", "ICQH"], dtype=object)
    panel = xr.Dataset({"ret": (("unit", "time"), np.ones((4, 3))), "objective": ("unit", codes)})
    off = dict.fromkeys(
        ("min_equity", "passive_flags", "passive_names", "incubation", "min_assets", "min_periods")
    )
    with pytest.warns(dp.PanelWarning, match="6 returns of 2 short or hedged funds"):
        assert funds.filter_sample(panel, **off)[0].sizes["unit"] == 3
    assert funds.filter_sample(panel, excluded_objectives=[], **off)[0].sizes["unit"] == 3
    sample, removed = funds.filter_sample(panel, excluded_objectives=["EDYS", "EDYH"], **off)
    assert (sample["objective"].values.tolist(), removed["funds_removed"].tolist()) == (["EDYG"], [0, 1, 2])
