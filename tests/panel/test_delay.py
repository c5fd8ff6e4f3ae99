"""Reports of quarters and years, carried into a panel."""

import dask
import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from tests.terms.test_against_pandas import PANEL, ROWS, UNITS

pytestmark = pytest.mark.filterwarnings("ignore:join. no match")


def reports(freq):
    random, periods = np.random.default_rng(0), pd.period_range("2007", "2009-12", freq=freq)
    frame = pd.MultiIndex.from_product([range(3, UNITS + 5), periods], names=["fund", "period"]).to_frame(
        False
    )
    frame = frame[random.random(len(frame)) < 0.8]
    return frame.assign(cost=random.normal(size=len(frame)), grade=random.choice(["A", "B"], len(frame)))


@pytest.mark.parametrize(("freq", "months", "delay"), [("Q", 3, 0), ("Q", 3, 2), ("Y", 12, 6), ("M", 1, 1)])
def test_reports_equal_a_merge_of_what_was_known(freq, months, delay, tmp_path):
    frame = reports(freq)
    known = frame.assign(month=(frame["period"].dt.asfreq("M", "end") + delay).dt.start_time.dt.as_unit("us"))
    rows = ROWS.assign(month=ROWS["month"].dt.as_unit("us")).sort_values("month")
    tolerance = pd.Timedelta(days=int(30.4 * months) - 15)
    expected = pd.merge_asof(rows, known.sort_values("month"), on="month", by="fund", tolerance=tolerance)
    expected = expected.sort_values(["fund", "month"])
    other = dp.from_frame(frame, unit="fund", time="period")
    dp.save(other, tmp_path / "reports.zarr")
    with dask.config.set({"daskpanel.block-size": "20kB"}):
        for side in (other, dp.load(tmp_path / "reports.zarr")):
            found = dp.to_frame(dp.join(PANEL, side, delay=delay))
            np.testing.assert_array_equal(found["cost"], expected["cost"])
            assert found["grade"].fillna("").tolist() == expected["grade"].fillna("").tolist()


def test_years_as_numbers_and_a_daily_panel():
    days = pd.bdate_range("2010-12-28", "2011-01-12")
    panel = dp.from_frame(pd.DataFrame({"id": 1, "day": days, "ret": 0.1}), unit="id", time="day")
    growth = pd.Series([1, 2, 3], pd.Index([2009, 2010, 2011], name="time"), name="growth")
    for delay, first in ((0, "2010-12-31"), (1, "2011-01-03"), (10, "2011-01-10")):
        assert dp.join(panel, growth, delay=delay)["growth"].values.tolist() == list(1 + (days >= first))


def test_bad_delays():
    quarterly = dp.from_frame(reports("Q"), unit="fund", time="period")
    for panel, other, delay, message in [
        (PANEL, quarterly, None, "give delay="),
        (PANEL, quarterly, -1, "delay"),
        (PANEL, quarterly, 100_000, "no period matches with delay"),
        (quarterly, PANEL, 1, "panel is quarterly and the other side monthly"),
        (quarterly, PANEL["fee"], 1, "needs dates"),
    ]:
        with pytest.raises(dp.PanelError, match=message):
            dp.join(panel, other, delay=delay)
