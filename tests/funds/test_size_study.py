import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from daskpanel.cli._main import main
from tests.samples import INFERENCE

MODEL = {"y": "ret", "x": "lag(log(tna))", "factors": ["mktrf", "smb", "hml", "umd"]}
TWO_WAY = {"cluster": ["unit", "time"]}
quiet = pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")


def believed(study):
    return study.tidy().query("believed")["step"].tolist()


@quiet
def test_each_step_is_its_estimator():
    panel = dp.simulate.fund_panel(funds=500, closures="strong", omitted_factor=0.5, families=50)
    study = dp.funds.size_study(panel, **MODEL, cluster="family", lags=1, reps=50, seed=3)
    errors = {"cluster": ["family", "time"], "lags": 1}
    fits = [
        dp.one_step(panel, **MODEL, reps=50, seed=3),
        dp.one_step(panel, **MODEL, **errors, reps=None),
        dp.recursive_iv(panel, **MODEL, **errors),
        dp.recursive_iv(panel, **MODEL, **errors, attrition=True),
    ]
    assert study.tidy()["step"].tolist() == ["published", "shared shocks", "feedback", "closures"]
    np.testing.assert_allclose(study.tidy()[INFERENCE], pd.concat([fit.tidy() for fit in fits])[INFERENCE])
    assert study.plot().axes[0].get_yticklabels()[-1].get_text() == "closures (believed)"


@pytest.mark.parametrize(
    ("design", "step", "words"),
    [
        ({"feedback": 0}, "shared shocks", "survivorship bias of unknown size"),
        ({"slope": 0, "closures": (5, 0, 0)}, "feedback", "The published method finds that it is negative"),
        ({"closures": "strong", "omitted_factor": 1}, "closures", "Shared shocks Found."),
        ({"omitted_factor": 1, "size_correlation": -0.8, "persistence": 0.8}, "feedback", "3 lags"),
        ({"months": 14}, "feedback", "too few periods for errors by time"),
    ],
)
def test_the_verdict_follows_the_design(design, step, words):
    study = dp.funds.size_study(dp.simulate.fund_panel(funds=1000, **design), **MODEL, reps=None)
    assert believed(study) == [step]
    assert study.verdict().startswith(f"Believe the step '{step}'")
    assert words in " ".join(study.summary().split())


@pytest.mark.parametrize(("funds", "x", "words"), [(1000, "log(tna)", "Lag it"), (15, MODEL["x"], "weak")])
def test_no_step_is_believed_where_none_can_be(funds, x, words):
    with pytest.warns(dp.PanelWarning) as caught:
        study = dp.funds.size_study(dp.simulate.fund_panel(funds=funds, months=30), **MODEL | {"x": x})
    assert believed(study) == []
    assert words in study.verdict()
    assert any(words in str(each.message) for each in caught)


@quiet
def test_the_commands_equal_the_calls(tmp_path, capsys):
    panel = dp.simulate.fund_panel(funds=300, months=40, closures=(4.5, 0.3, 0.5))
    dp.save(panel, tmp_path / "funds.zarr")
    given = [str(tmp_path / "funds.zarr"), "--y", "ret", "--x", MODEL["x"], "--factors", "mktrf,smb,hml,umd"]
    iv = ["recursive-iv", *given, "--cluster", "unit,time", "--lags", "1", "--attrition"]
    for arguments, fit in (
        (["fund-scale", *given], dp.funds.size_study(panel, **MODEL)),
        (iv, dp.recursive_iv(panel, **MODEL, **TWO_WAY, lags=1, attrition=True)),
        (
            [*iv, "ret,log(tna)"],
            dp.recursive_iv(panel, **MODEL, **TWO_WAY, lags=1, attrition=["ret", "log(tna)"]),
        ),
    ):
        assert main([*arguments, "--out", str(tmp_path / "fit.zarr"), "--overwrite"]) == 0
        assert (
            capsys.readouterr().out.strip()
            == fit.summary()
            == dp.load_result(tmp_path / "fit.zarr").summary()
        )
    assert main(["fund-scale", *given, "--out", str(tmp_path / "report.html")]) == 0
    assert "Believe the step" in (tmp_path / "report.html").read_text("utf-8")


def test_the_spanish_funds(real_data):
    panel = dp.read(real_data / "funds/spain_funds.csv.gz", unit="fund", time="quarter")
    model = {"factors": "market", "min_periods": 8}
    study = dp.funds.size_study(panel, "ret", MODEL["x"], **model)
    row = study.tidy().query("believed").iloc[0]
    assert row[["estimate", "unit_error", "std_error"]].tolist() == pytest.approx(
        [0.193, 0.069, 0.117], abs=1e-3
    )
    assert "cannot be told from zero" in study.verdict()
    with pytest.warns(dp.PanelWarning, match="Lag it"):
        dp.recursive_iv(panel, "ret", "log(tna)", **model, **TWO_WAY)
