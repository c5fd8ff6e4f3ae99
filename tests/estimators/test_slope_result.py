import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

import daskpanel as dp
from tests.samples import FACTORS, INFERENCE, as_panel, fund_frame

pytestmark = pytest.mark.filterwarnings("ignore:The slope of .* rests on few", "ignore:Units share shocks")
ODD = "<script>$a_b$ 50% \\frac"


@pytest.fixture(scope="module")
def panel():
    return as_panel(fund_frame(units=120).assign(**{ODD: lambda frame: frame["flow"]}))


@pytest.fixture(scope="module")
def fit(panel):
    return dp.one_step(panel, "y", ["size", ODD], factors=FACTORS, window=12, reps=999)


def test_tidy_columns(fit, panel):
    assert list(fit.tidy().columns[:9]) == ["time", "term", *INFERENCE, "status"]
    whole = dp.two_step(panel, "y", "size")
    assert list(whole.tidy().columns[:8]) == ["term", *INFERENCE, "status"]
    assert whole.to_xarray()["estimate"].dims == ("term",)


def test_results_are_immutable_and_picklable(fit):
    before = fit.tidy()
    fit.to_xarray()["estimate"].values[:] = 0
    fit.to_xarray().attrs["notes"].append("changed")
    changed = fit.tidy()
    changed.iloc[0, 2] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.anything = 1
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.tidy().equals(before)
    assert "changed" not in copy.summary()
    assert pickle.loads(pickle.dumps(fit.summary())) == fit.summary()


def test_window_tests_follow_their_formulas(fit):
    data = fit.to_xarray(draws=True).sel(term="size")
    estimate, error = data["estimate"].values, data["std_error"].values
    deviations = data["draws"].values - estimate[:, None]

    published = fit.compare_windows(method="independent").query("term == 'size'")
    t = (estimate - estimate[-1])[:-1] / np.sqrt(error[:-1] ** 2 + error[-1] ** 2)
    np.testing.assert_allclose(published["p_value"], 2 * stats.norm.sf(abs(t)))

    joint = fit.compare_windows(reference=11, level=0.9).query("term == 'size'")
    contrasts = deviations[1:] - deviations[0]
    spread = np.sqrt((contrasts**2).mean(axis=1))
    t = (estimate[1:] - estimate[0]) / spread
    np.testing.assert_allclose(joint["statistic"], t)
    np.testing.assert_allclose(joint["conf_high"], (t + stats.norm.ppf(0.95)) * spread)
    largest = abs(contrasts / spread[:, None]).max(axis=0)
    np.testing.assert_allclose(joint["p_adjusted"], [(1 + (largest >= abs(each)).sum()) / 1000 for each in t])

    band = fit.bands().query("term == 'size'")
    inside = (abs(deviations) <= (band["conf_high"].to_numpy() - estimate)[:, None] + 1e-12).all(axis=0)
    assert inside.sum() == 950

    weights = error**-2 / (error**-2).sum()
    gaps = deviations - weights @ deviations
    spread = np.sqrt((gaps**2).mean(axis=1))
    statistic = abs((estimate - weights @ estimate) / spread).max()
    row = fit.constancy_test().iloc[0]
    assert row["statistic"] == pytest.approx(statistic)
    assert row["p_value"] == (1 + (abs(gaps / spread[:, None]).max(axis=0) >= statistic).sum()) / 1000


def test_a_changing_slope_is_detected(panel):
    changing = panel.assign(y=panel["y"] + panel["flow"] * (panel["time"] > 15))
    fit = dp.one_step(changing, "y", ["size", "flow"], factors=FACTORS, window=10, reps=999)
    assert fit.constancy_test().set_index("term")["p_value"]["flow"] == 0.001


def test_windows_with_the_same_rows_or_none_are_not_tested():
    frame = fund_frame(missing=0).query("t < 5 or 20 <= t < 26")
    panel = as_panel(frame).reindex(time=range(28))
    table = dp.one_step(panel, "y", "size", window=8, reps=200).compare_windows().set_index("time")
    assert table.loc[[7, 15, 26], "status"].tolist() == [
        "ok",
        "no unit has enough periods",
        "same rows as the reference window",
    ]
    assert table["p_value"].notna().equals(table["status"] == "ok")


def test_a_reference_window_is_named_by_any_date_in_it():
    fit = dp.one_step(dp.simulate.fund_panel(funds=50, months=15), "ret", "lag(tna)", window=12, reps=50)
    assert 11 not in fit.compare_windows(reference="2018-11-30")["time"].dt.month.tolist()
    with pytest.raises(dp.PanelError, match="from 2018-09 to 2018-12"):
        fit.compare_windows(reference="2018-01")


def test_what_a_fit_cannot_give_is_explained(panel):
    with pytest.raises(dp.PanelError, match="rolling fit"):
        dp.one_step(panel, "y", "size", reps=50).bands()
    plain = dp.one_step(panel, "y", "size", window=12, reps=None)
    with pytest.raises(dp.PanelError, match="reps"):
        plain.compare_windows()
    with pytest.raises(dp.PanelError, match="unit_coefficients=True"):
        plain.unit_coefficients()
    with pytest.raises(dp.PanelError, match="all rolling"):
        plain.plot(dp.two_step(panel, "y", "size"))


def test_summary_states_the_sample_and_the_inference(fit):
    text = repr(fit)
    for part in (
        "Units      119 used, 1 left out",
        "left out",
        "random-weight bootstrap",
        "correction: none",
        "999 replicates, seed 0",
        ODD,
    ):
        assert part in text
    assert "<script>" not in fit._repr_html_()
    assert "&lt;script&gt;" in fit._repr_html_()


def test_plots_draw_the_results_numbers_and_users_text_as_text(fit, panel, tmp_path):
    other = dp.two_step(panel, "y", ["size", ODD], factors=FACTORS, window=12, reps=200)
    paths = fit.plot(other, labels=["_mine", ODD])
    for axis, column in zip(paths.axes[::2], ("estimate", "std_error", "statistic"), strict=True):
        for line, result in zip(axis.lines[:2], (fit, other), strict=True):
            np.testing.assert_array_equal(line.get_ydata(), result.tidy().query("term == 'size'")[column])
    assert [text.get_text() for text in paths.legends[0].texts] == ["_mine", ODD]
    band = fit.plot(simultaneous=True).axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.min() == fit.bands().query("term == 'size'")["conf_low"].min()
    counts = fit.plot_units()
    np.testing.assert_array_equal(counts.axes[0].lines[0].get_ydata(), fit.tidy()["n_units"][::2])
    tests = fit.plot_comparison(other, method="independent")
    np.testing.assert_array_equal(
        tests.axes[0].lines[1].get_ydata(), other.compare_windows(method="independent")["p_value"][::2]
    )
    whole = dp.one_step(panel, "y", ODD, reps=50)
    for number, figure in enumerate((paths, counts, tests, whole.plot(whole, labels=[ODD, "b"]))):
        figure.savefig(tmp_path / f"{number}.pdf")  # fails if a label is taken for mathematics
        assert b"/Type3" not in (tmp_path / f"{number}.pdf").read_bytes()
