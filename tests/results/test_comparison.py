"""Event-study and coefficient plots show the estimates where they belong."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot

import daskpanel as dp

ODD = "_$\\frac{$"


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"fund": np.arange(480) // 12, "year": np.tile([*range(-5, 6), 10], 40)})
    frame = frame.assign(treated=frame["fund"] % 2, x=random.normal(size=480))
    return frame.assign(
        y=frame["treated"] * (frame["year"] >= 0) + random.normal(size=480),
        day=pd.to_datetime((2010 + frame["year"]).astype(str)),
        name=[f"{ODD}:{year + 20}" for year in frame["year"]],
    )


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def texts(artists):
    return [each.get_text() for each in artists]


def test_an_event_study_stands_at_its_levels_with_the_reference_at_zero(frame, tmp_path):
    fit = dp.feols("y ~ x + i(year, treated, ref=-1) | fund + year", frame)
    fit.save(tmp_path / "fit.zarr")
    figure, ax = pyplot.subplots()
    assert (
        dp.plot_event_study(dp.load_result(tmp_path / "fit.zarr"), ax=ax, labels={"year": "Years since"})
        is figure
    )
    tidy = fit.tidy()[1:]
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [-5, -4, -3, -2, 0, 1, 2, 3, 4, 5, 10])
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), tidy["estimate"])
    np.testing.assert_array_equal(
        np.array(ax.collections[0].get_segments())[:, :, 1], tidy[["conf_low", "conf_high"]]
    )
    assert ax.lines[1].get_xydata().tolist() == [[-1, 0]]
    assert (ax.get_xlabel(), texts(ax.get_legend().get_texts())) == ("Years since", ["Reference: -1"])


def test_dates_and_text_as_levels(frame):
    ax = dp.plot_event_study(dp.feols("y ~ i(day) | fund", frame)).axes[0]
    assert [dates.num2date(line.get_xdata()[-1]).year for line in ax.lines[:2]] == [2020, 2005]
    fits = {ODD: dp.feols("y ~ name + i(treated)", frame), "b": dp.feols("y ~ name | fund", frame)}
    figure, ax = pyplot.subplots()
    dp.plot_event_study(fits, ax=ax, labels={"y": ODD, "name": ODD})
    figure.savefig(io.BytesIO(), dpi=30)  # as mathematics these names would raise
    assert texts(ax.get_xticklabels()) == sorted(set(frame["name"]))
    assert texts(ax.get_legend().get_texts())[:2] == [ODD, "b"]
    with pytest.raises(dp.PanelError, match="one of those in"):
        dp.plot_event_study(fits, "year")
    with pytest.raises(dp.PanelError, match="no i"):
        dp.plot_event_study(dp.feols("y ~ x", frame))


def test_coefficients_of_several_models(frame):
    fits = dp.feols("y ~ x + treated | csw0(fund)", frame)
    figure, ax = pyplot.subplots()
    dp.plot_coefficients(fits, labels={"x": ODD, "y": ODD}, order="treated", ax=ax)
    figure.savefig(io.BytesIO(), dpi=30)
    assert texts(ax.get_yticklabels()) == ["treated", ODD]
    for line, fit in zip(ax.lines, fits.values(), strict=False):
        np.testing.assert_array_equal(line.get_xdata(), fit.coef()[["treated", "x"]])
    assert texts(ax.get_legend().get_texts()) == ["(1)", "(2)", "Not identified"]


def test_an_event_study_without_a_reference_says_what_it_lacks(frame):
    with pytest.raises(dp.PanelError, match="no dummy of 'year' is identified.*ref="):
        dp.plot_event_study(dp.feols("y ~ i(year, treated) | fund + year", frame))
