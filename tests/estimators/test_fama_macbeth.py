import numpy as np
import pytest

import daskpanel as dp
from tests.samples import as_panel, fund_frame


def test_a_period_of_two_units_draws_a_warning_and_can_be_left_out():
    frame = fund_frame(missing=0).query("t > 0 or fund < 2").reset_index(drop=True)
    frame.loc[frame["t"] == 0, "flow"] = [1.0, 1.001]
    with pytest.warns(dp.PanelWarning, match=r"fewer than 4 units in 1 period \(0\).*min_units=4"):
        assert abs(dp.fama_macbeth(as_panel(frame), "y", "flow").coef()["flow"]) > 10
    fit, without = dp.fama_macbeth(as_panel(frame), "y", "flow", min_units=4), frame.query("t > 0")
    np.testing.assert_allclose(fit.vcov(), dp.fama_macbeth(as_panel(without), "y", "flow").vcov())
    assert "its period has fewer than 4 units" in str(fit)
    with pytest.raises(dp.PanelError, match="fewer than 50 units"):
        dp.fama_macbeth(as_panel(frame), "y", "flow", min_units=50)


def test_without_regressors_it_is_the_mean_of_the_periods_means():
    panel = dp.simulate.fund_panel(funds=50, months=24)
    fit = dp.fama_macbeth(panel, "ret", [])
    assert fit.tidy()["estimate"].item() == pytest.approx(float(panel["ret"].mean()))
