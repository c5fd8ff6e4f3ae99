"""Elasticities, plain sentences, one bank's profile, and specifications side by side."""

import numpy as np
import pandas as pd
import pytest

import daskpanel as dp

MODEL = {**dp.banks.CALL_REPORT_MODEL, "neighbors": 400}


@pytest.fixture(scope="module")
def panel():
    panel = dp.simulate.bank_panel(banks=200, quarters=5, seed=4)
    names = np.array([f"Bank {unit} Trust" for unit in panel["unit"].values], object)
    names[[1, 2]] = "First National, N.A.", "First National of Erie"
    return panel.assign(name=("unit", names))


@pytest.fixture(scope="module")
def model(panel):
    return dp.banks.cost_function(panel, **MODEL)


@pytest.mark.parametrize("truth", [0.7, 1.0, 1.2])
def test_the_elasticity_of_a_power_law_is_its_exponent_in_every_measure_and_sentence(panel, truth):
    power = panel.assign(cost=panel["price_labor"] * panel["securities"] ** truth * panel["equity"] ** 0.1)
    variables = {"outputs": "securities", "prices": "price_labor", "fixed": "equity", "trend": None}
    model = dp.banks.cost_function(power, cost="cost", **variables, neighbors=100)
    paths, rays = model.expansion_path(reps=40), model.ray_scale(theta=[0.5, 2], reps=40)
    for table in (paths.tidy(), paths.quartiles(), rays.tidy()):
        np.testing.assert_allclose(table.filter(like="elasticity"), truth, rtol=1e-8)
    held, grown = (f"{100 * (1.1**power - 1):.1f}%" for power in (truth, truth + 0.1))
    for result in (model, paths, rays, model.bank(2, reps=None), model.robustness(reps=None)):
        text = " ".join(str(result.summary()).split())
        assert f"raises cost by {held} with equity held fixed, and raises cost by {grown} if it grows" in text


def test_the_elasticitys_limits_are_the_measures_and_keep_their_order(model):
    paths = model.expansion_path(reps=40).tidy()
    np.testing.assert_allclose(
        paths[["elasticity", "elasticity_low", "elasticity_high"]],
        1 + np.log(paths[["estimate", "conf_low", "conf_high"]]) / np.log(1.05 / 0.95),
    )
    rays = model.ray_scale(theta=[0.5, 2], reps=40).tidy()
    assert (rays["elasticity_low"] < rays["elasticity_high"]).all()


@pytest.mark.parametrize("holdout", ["unit", "row"])
def test_a_profile_has_the_banks_paths_and_a_cost_fitted_from_the_others(panel, model, holdout):
    profile = dp.banks.cost_function(panel, **MODEL, holdout=holdout).bank(2, reps=None).tidy()
    paths = model.expansion_path(profile["time"].tolist(), units=[2], reps=None).tidy()
    np.testing.assert_allclose(profile["elasticity"], paths["elasticity"])
    others = model.fitted(hold_out=True).sel(unit=2).dropna("time")
    np.testing.assert_allclose(profile["fitted_cost"], others)
    np.testing.assert_allclose(profile["excess_cost"], profile["cost"] / others.values - 1)


def test_a_twin_is_the_nearest_peer_and_an_odd_bank_lies_outside(panel):
    changed = panel.copy(deep=True)
    for name in panel.data_vars.keys() - {"name"}:
        changed[name][7] = changed[name][8] = changed[name][1] * 1.001
    changed["securities"][8] *= 1e5
    model = dp.banks.cost_function(changed, **MODEL)
    profile, odd = model.bank(2, peers=3, reps=40), model.bank(9, reps=None)
    assert (profile.peers()["unit"].iloc[0], profile.peers()["name"].iloc[0]) == (8, "Bank 8 Trust")
    assert profile.peers()["distance"].is_monotonic_increasing
    assert odd.tidy()["outside"].all()
    assert not profile.tidy()["outside"].any()
    assert "far outside" in odd.summary()
    assert len(profile.plot().axes) == 2


def test_a_bank_is_found_by_id_or_name_and_never_guessed(model):
    for bank in (2, "2", "first national na", "National, N.A"):
        assert set(model.bank(bank, reps=None, peers=0).tidy()["unit"]) == {2}
    for bank, message in (("First National", "2 banks match"), ("Nation", "no bank"), (999, "no bank")):
        with pytest.raises(dp.PanelError, match=message):
            model.bank(bank)


def test_each_row_of_robustness_is_its_own_fit(panel, model):
    fewer = {"outputs": ["business_loans", "securities"]}
    result = model.robustness(specifications={"two outputs": fewer}, reps=40)
    table = result.tidy().set_index(["specification", "fixed_inputs", "size_quartile"]).sort_index()
    for name, changes in {
        "all components": {},
        "6 of 10 components": {"components": 6},
        "two outputs": fewer,
    }.items():
        paths = dp.banks.cost_function(panel, **MODEL | changes).expansion_path(scale_fixed=True, reps=40)
        columns = ["elasticity", "elasticity_low", "increasing"]
        np.testing.assert_allclose(table.loc[(name, "grow"), columns][:4], paths.quartiles()[columns])
    assert len(table) == 3 * 2 * 5
    assert isinstance(result.to_xarray()["elasticity"].to_series(), pd.Series)
    assert result.plot().axes
    with pytest.raises(dp.PanelError, match="outputs"):
        model.robustness(specifications={"misspelt": {"ouputs": "securities"}})


def test_a_bank_with_no_output_has_no_returns_to_scale(panel):
    idle = panel["unit"].values[panel["cost"][:, -1].notnull()][0]
    outputs = {name: panel[name].where(panel["unit"] != idle, 0) for name in MODEL["outputs"]}
    table = dp.banks.cost_function(panel.assign(outputs), **MODEL).expansion_path(reps=99).tidy()
    unknown = table.loc[table["returns"] == "unknown", ["unit", "status"]]
    assert unknown.to_numpy().tolist() == [[idle, "no output to scale"]]


def test_the_labels_of_a_large_banks_cost_axis_are_its_ticks(panel):
    model = dp.banks.cost_function(panel.assign(cost=1e5 * panel["cost"]), **MODEL)
    axis = model.bank("First National of Erie", reps=None).plot().axes[1].yaxis
    labels = [float(label.get_text()) for label in axis.get_ticklabels()]
    np.testing.assert_allclose(labels, axis.get_ticklocs())
