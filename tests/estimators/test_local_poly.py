import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.nonparametric._kernel_base import kernel_func
from statsmodels.nonparametric.kernel_regression import KernelReg

import daskpanel as dp
from daskpanel.estimators.local import _rows, _smoother
from daskpanel.estimators.local._index import Index
from daskpanel.kernels._neighbors import nearest_distances
from tests.estimators import brute_force
from tests.samples import as_panel

pytestmark = pytest.mark.filterwarnings("ignore:.* local fits were singular", "ignore:Cross-validation is at")


def curved_frame(units=60, periods=6, dimensions=3, seed=0, lattice=False):
    """Persistent, correlated x; a unit effect; a binary and a three-level covariate."""
    random = np.random.default_rng(seed)
    unit, time = (grid.ravel() for grid in np.indices((units, periods)))
    x = random.normal(size=(units, dimensions))[unit] + random.normal(0, 0.4, (len(unit), dimensions))
    x = np.round(x) if lattice else x + 0.5 * x[:, :1]
    frame = pd.DataFrame(x, columns=[f"x{j}" for j in range(dimensions)]).assign(fund=unit, t=time)
    frame["owned"], frame["form"] = (
        random.integers(0, 2, units)[unit],
        random.choice(["a", "b", "c"], len(unit)),
    )
    effect = random.normal(0, 0.3, units)[unit] + random.normal(0, 0.1, len(unit))
    return frame.assign(y=np.sin(x[:, 0]) + 0.3 * x[:, -1] ** 2 + 0.5 * frame["owned"] + effect)


def terms(frame):
    return [name for name in frame if name.startswith("x")]


def brute_predictions(frame, points, k, degree, discrete, smoothing, **space):
    x = terms(frame)
    centre, matrix = brute_force.project(frame[x].to_numpy(), **space)
    if space == {"standardize": False}:
        centre = 0  # so that ties on a lattice stay exact
    z, found, degrees = (frame[x].to_numpy() - centre) @ matrix, [], []
    for _, point in points.iterrows():
        weights = brute_force.discrete_weights(frame[discrete], point, smoothing)
        rows, reached = brute_force.smoother_rows(
            z, (point[x].to_numpy(float) - centre) @ matrix, k, degree, weights
        )
        coefficients = rows @ frame["y"].to_numpy()
        found.append([coefficients[0], *(matrix @ coefficients[1:])])
        degrees.append(reached)
    return np.array(found), np.array(degrees)


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize(
    ("dimensions", "discrete", "space"),
    [
        (1, [], {}),
        (3, ["owned", "form"], {}),
        (8, ["owned"], {"components": 4}),
        (7, [], {"standardize": False}),
        (3, [], {"components": 2, "standardize": False}),
    ],
)
def test_fits_and_derivatives_equal_brute_force(degree, dimensions, discrete, space):
    frame = curved_frame(units=150, dimensions=dimensions)
    points = pd.concat([frame[:20], curved_frame(units=5, dimensions=dimensions, seed=1)], ignore_index=True)
    fit = dp.local_poly(
        as_panel(frame),
        "y",
        terms(frame),
        discrete=discrete,
        degree=degree,
        neighbors=130,
        smoothing=0.8,
        **space,
    )
    expected, _ = brute_predictions(frame, points, 130, degree, discrete, 0.8, **space)
    np.testing.assert_allclose(fit.predict(points), expected[:, 0], rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(fit.fitted().values.ravel()[:20], expected[:20, 0], rtol=1e-9, atol=1e-11)
    if degree:
        np.testing.assert_allclose(fit.derivatives(points), expected[:, 1:], rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("k", [5, 90, 2500, 9000])
def test_the_search_is_exact_through_all_levels_of_a_clustered_index(k):
    frame = curved_frame(units=450, periods=20, dimensions=2)
    frame.loc[:4000, ["x0", "x1"]] *= 1e-3
    points = frame[::300].assign(x1=lambda rows: rows["x1"] * 3)
    fit = dp.local_poly(as_panel(frame), "y", ["x0", "x1"], degree=0, neighbors=k)
    np.testing.assert_allclose(
        fit.predict(points), brute_predictions(frame, points, k, 0, [], 1)[0][:, 0], rtol=1e-9
    )


def test_nearest_distances_leave_out_the_group():
    random = np.random.default_rng(0)
    points, groups = random.standard_t(2, (5000, 4)), np.arange(5000) // 1000
    found = np.empty(40)
    nearest_distances(
        Index.of(1000, (points, np.zeros(5000), groups, np.arange(5000))).arrays,
        np.column_stack([points, groups])[::125].copy(),
        1,
        found,
    )
    expected = [
        np.linalg.norm(points[groups != groups[i]] - points[i], axis=1).min() for i in range(0, 5000, 125)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("holdout", ["unit", "row"])
@pytest.mark.parametrize("lattice", [False, True])
def test_cross_validation_scores_equal_brute_force(degree, holdout, lattice):
    # On the lattice most distances tie and many points repeat, so every fallback is met.
    frame = curved_frame(units=30, dimensions=2, lattice=lattice)
    counts, smoothings, discrete = (
        [8, 9, 50, 170] if lattice else [40, 41, 170],
        [0.5, 0.9] + [1.0] * lattice,
        ["owned", "form"],
    )
    options = {"discrete": discrete, "degree": degree, "holdout": holdout, "standardize": False}
    fit = dp.local_poly(as_panel(frame), "y", ["x0", "x1"], neighbors=counts, smoothing=smoothings, **options)
    z, y = frame[["x0", "x1"]].to_numpy(), frame["y"].to_numpy()
    groups = frame["fund"].to_numpy() if holdout == "unit" else np.arange(len(frame))
    surface = fit.surface()
    for row in surface.itertuples():
        predicted = brute_force.held_out(z, y, groups, row.neighbors, degree, frame[discrete], row.smoothing)
        assert row.criterion == pytest.approx(np.mean((y - predicted) ** 2), rel=1e-9)
        if (row.neighbors, row.smoothing) == (fit.neighbors, fit.smoothing):
            assert row.criterion == surface["criterion"].min()
            np.testing.assert_allclose(
                fit.fitted(hold_out=True).values.ravel(), predicted, rtol=1e-9, atol=1e-11
            )
    assert (surface["fallback_share"].max() > 0) == lattice


def test_equals_statsmodels_where_the_kernels_coincide(monkeypatch):
    monkeypatch.setitem(kernel_func, "gaussian", lambda h, rows, x: np.maximum(1 - ((rows - x) / h) ** 2, 0))
    frame = curved_frame(dimensions=1)
    fit = dp.local_poly(as_panel(frame), "y", "x0", neighbors=80)
    for point in (-1.0, 0.3):
        reach = np.sort(abs(frame["x0"] - point))[79]
        mean, slope = KernelReg(frame["y"], frame["x0"], "c", bw=[reach], rng=0).fit([point])
        at = pd.DataFrame({"x0": [point]})
        assert (fit.predict(at)[0], fit.derivatives(at).iloc[0, 0]) == pytest.approx(
            (mean[0], slope[0, 0]), rel=1e-9
        )


def test_singular_fits_fall_back_and_are_flagged():
    frame = curved_frame(units=100, dimensions=2, lattice=True)
    points = pd.DataFrame({"x0": [0, 0.5, 1.2, 9, 0.1], "x1": [0, 0, 1.1, 9, np.nan]})
    fit = dp.local_poly(as_panel(frame), "y", ["x0", "x1"], neighbors=70, standardize=False)
    expected, degrees = brute_predictions(frame, points[:4], 70, 1, [], 1, standardize=False)
    found = fit.diagnose(points)
    np.testing.assert_allclose(found["estimate"], [*expected[:, 0], np.nan], rtol=1e-9)
    assert found["status"].tolist() == [*_smoother.statuses(degrees, 1), "a term is missing"]
    assert {-1, 1} <= set(degrees)
    line = dp.local_poly(as_panel(frame), "y", "x0", neighbors=int((frame["x0"] == 0).sum()) + 1).diagnose(
        points[2:3] * 0.1
    )
    assert (line["estimate"].item(), line["status"].item()) == (
        pytest.approx(frame.query("x0 == 0")["y"].mean()),
        "singular: degree 0 used",
    )
    assert found["outside"].tolist()[3]
    with pytest.warns(dp.PanelWarning, match="fell back"):
        assert (
            dp.local_poly(as_panel(frame), "y", ["x0", "x1"], neighbors=5).fitted()["fallback"].mean() > 0.8
        )


def test_points_off_the_data_are_flagged_even_along_a_dropped_component():
    frame = curved_frame(units=200, dimensions=2).assign(x1=lambda frame: frame["x0"] + 0.05 * frame["x1"])
    fit = dp.local_poly(as_panel(frame), "y", ["x0", "x1"], neighbors=100, components=1)
    assert fit.diagnose(pd.DataFrame({"x0": [0.5, 1, 20], "x1": [0.5, -1, 20]}))["outside"].tolist() == [
        False,
        True,
        True,
    ]


@pytest.mark.parametrize("scouted", [15, 10_000])
def test_the_search_finds_the_minimum_of_a_fine_grid(monkeypatch, scouted):
    monkeypatch.setattr("daskpanel.estimators.local._model._SCOUTED_ROWS", scouted)
    monkeypatch.setattr("daskpanel.estimators.local._search._FIRST_REACH", 30)
    panel = as_panel(curved_frame(units=200, dimensions=2))
    found = dp.local_poly(panel, "y", ["x0", "x1"], discrete="owned")
    fine = dp.local_poly(panel, "y", ["x0", "x1"], discrete="owned", neighbors=list(range(20, 600, 4)))
    assert found.surface()["criterion"].min() < 1.002 * fine.surface()["criterion"].min()
    assert found.smoothing > 0.9
    assert (
        dp.local_poly(panel, "y", ["x0", "x1"], discrete="owned", holdout="row").neighbors < found.neighbors
    )


@pytest.mark.parametrize("noise", [0, 0.5])
def test_a_straight_line_ends_at_the_bound_with_a_notice(noise):
    frame = curved_frame(dimensions=1)
    frame["y"] = 1 + 2 * frame["x0"] + noise * np.random.default_rng(3).normal(size=len(frame))
    with pytest.warns(dp.PanelWarning, match="upper bound of 354"):
        fit = dp.local_poly(as_panel(frame), "y", "x0")
    assert fit.surface()["neighbors"].max() == 354
    assert "upper bound" in fit.summary()


@pytest.mark.parametrize("lattice", [False, True])
def test_row_order_labels_scale_chunks_and_tasks_change_nothing(monkeypatch, lattice):
    frame = curved_frame(units=100, lattice=lattice)

    def fit(panel):
        return dp.local_poly(
            panel, "y", terms(frame), discrete=["owned", "form"], cv_rows=400, standardize=not lattice
        )

    expected = fit(as_panel(frame))
    other = frame.sample(frac=1, random_state=0).assign(
        fund=lambda rows: rows["fund"].map("b{}".format), form=frame["form"].map({"a": 9, "b": 2, "c": 5})
    )
    if not lattice:
        other = other.assign(x0=other["x0"] * 1e9, x1=other["x1"] / 1e6 + 3e-6)
    monkeypatch.setattr(_smoother, "_TASK_NEIGHBOURS", (1, 1))
    monkeypatch.setattr(_rows, "PIECE_CELLS", 100)
    with dask.config.set({"num_workers": 3, "daskpanel.block-size": "3kB"}):
        found = fit(as_panel(other).chunk(unit=7))
    # Cells fitted apart on a few neighbours give nearly singular fits, which magnify the rounding of x.
    pd.testing.assert_frame_equal(found.surface(), expected.surface(), rtol=1e-7)
    np.testing.assert_allclose(
        found.fitted().sel(unit=[f"b{i}" for i in range(100)]), expected.fitted(), rtol=1e-9
    )
    assert "a sample (seed 0) of 400 rows" in " ".join(found.summary().split())


def test_terms_missing_rows_and_the_result_interface():
    frame = curved_frame(dimensions=2).assign(size=lambda frame: np.exp(frame["x0"]))
    frame.loc[3, "size"], frame.loc[9, "form"] = 0, None
    fit = dp.local_poly(as_panel(frame), "y", ["log(size)", "x1"], discrete="form", neighbors=[60, 90])
    assert fit.to_xarray().attrs["rows_left_out"] == {"log(size) is not finite": 1, "form is missing": 1}
    fitted = fit.fitted()
    np.testing.assert_allclose(fit.predict(frame), fitted.values.ravel(), rtol=1e-9)
    assert fitted.isnull().sum() == 2
    xr.testing.assert_identical(pickle.loads(pickle.dumps(fit)).fitted(), fitted)

    rows = frame.drop([3, 9])
    middle = pd.DataFrame(
        {"log(size)": [rows["x0"].median()], "x1": rows["x1"].median(), "form": rows["form"].mode()}
    )
    np.testing.assert_allclose(
        fit.tidy()["estimate"], [fit.predict(middle)[0], *fit.derivatives(middle).iloc[0]], rtol=1e-9
    )
    assert fit.plot().axes[0].lines[-2].get_ydata().min() == fit.surface()["criterion"].min()
    assert len(dp.local_poly(as_panel(frame), "y", ["x0", "x1"], neighbors=60).plot().axes) == 2
    with pytest.raises(dp.PanelError, match="'form' is never 'z'"):
        fit.predict(frame.assign(form="z"))
    with pytest.raises(dp.PanelError, match="column named 'x1'"):
        fit.predict(frame.drop(columns="x1"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 3}, "0, 1 or 2"),
        ({"neighbors": 3}, "at least 4"),
        ({"neighbors": 999}, "360 usable rows"),
        ({"neighbors": [358]}, "can leave 354 rows"),
        ({"discrete": "owned", "smoothing": 0.2}, "from 0.5"),
        ({"components": 3}, "more than the 2"),
        ({"x": ["x0", "2 * x0", "x1"]}, "'x0', '2 . x0' are collinear"),
        ({"x": ["x0", "0 * x1"]}, "the same in all"),
        ({"x": ["x0", "form"]}, "holds text"),
        ({"holdout": "bank"}, "'unit', 'row'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.local_poly(as_panel(curved_frame(dimensions=2)), **{"y": "y", "x": ["x0", "x1"]} | options)


@pytest.mark.parametrize("k", [1, 40, 700])
def test_neighbours_are_exact_where_single_precision_cannot_tell_rows_apart(k):
    random = np.random.default_rng(0)
    points = np.concatenate(
        [random.normal(size=(3000, 3)), 1e3 + 1e-9 * random.normal(size=(3000, 3)), [[1e12] * 3]]
    )
    queries = np.concatenate([points[::200], [[1e3 + 1e-4] * 3, [-1e40, 0, 0]]])
    index = Index.of(None, (points, np.zeros(6001), np.zeros(6001, np.int32), np.arange(6001)))
    found = np.empty(len(queries))
    nearest_distances(index.arrays, _smoother.as_queries(queries), k, found)
    expected = [np.sort(np.linalg.norm(points - query, axis=1))[k - 1] for query in queries]
    np.testing.assert_allclose(found, expected, rtol=1e-14)
