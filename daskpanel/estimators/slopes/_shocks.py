"""Covariances and joint draws under the chosen clusters, and the evidence that units share shocks.

With V_c clustered by unit or by a variable, V_t by time, and V_ct by both at once, the two-way covariance is
V_c + (V_t - V_ct)+. The positive part is taken where V_t is the identity, so units of measure do not matter.
Draws add a weight for each period to the one for each cluster, scaled so that they have this covariance.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtri

from daskpanel.engine._random import wild_weights
from daskpanel.engine._resources import cut
from daskpanel.estimators._linear import Floats, diagonals, mirrored
from daskpanel.estimators.slopes._closures import rounded
from daskpanel.estimators.slopes._model import Model, Pass
from daskpanel.kernels._slopes import UNITS

FEW_CLUSTERS = 10
# Periods' keys to the random streams follow all units' keys.
_FIRST_PERIOD_KEY = 2**40
_DRAWS_AT_ONCE = 2**22
# Shocks count as shared where the variance by period is this many times that by cluster, and beyond chance.
_SHARED_RATIO, _SHARED_LEVEL = 1.6, 0.99
_PERSISTENT_Z = 2.3
# A persistent regressor weighs some periods far more than others, which divides their freedom by about this.
_UNEQUAL = 1.5


def clustered(
    model: Model,
    work: Pass,
    *,
    by_unit: Floats,
    by_cluster: Floats,
    by_period: Mapping[str, Floats],
    maps: Floats,
    counts: Floats,
    draws: Floats | None,
    spent: int,
    bias: Floats | float = 0.0,
) -> dict[str, Any]:
    """Each window's `covariance`, its degrees of `freedom`, its `draws`, and what `shared_shocks` needs.

    Args:
        by_unit: The covariance clustered by unit.
        by_cluster: The influences by (window, term, cluster), if the clusters are a variable's.
        by_period: The totals of `PeriodSums`. Where a row's score holds other periods' shocks, `by_shock` has
            the sums by the period of the shock, which is what overlapping windows share.
        maps: Take a row's statistics to its influence.
        draws: Under the clusters' weights. They are changed in place.
        spent: How many periods' worth of a shared shock the fit takes out of the residuals.
        bias: A bound on the slopes' bias, which moves the periods' scores without any shared shock.
    """
    clustering, wanted = work.clustering, work.by_period
    covariance, groups = by_unit, counts[:, UNITS]
    if clustering.count:
        covariance, groups = by_cluster @ by_cluster.swapaxes(1, 2), by_cluster.any(axis=1).sum(axis=1)
    series = by_period["sums"] @ maps[wanted].swapaxes(1, 2)
    periods = by_period["sums"].any(axis=2).sum(axis=1)
    drift = (
        np.nan_to_num(np.broadcast_to(bias, maps.shape[:2])[wanted]) ** 2 / np.maximum(periods, 1)[:, None]
    )
    found = _evidence(wanted, series, diagonals(covariance)[wanted] + drift, periods - spent - 1)
    found |= {
        "by_unit": by_unit,
        "groups": groups,
        "covariance": covariance,
        "freedom": np.full(len(groups), np.inf),
    }
    if clustering.plain:
        return found | {"draws": draws}

    lags, freedom = clustering.lags, _positive(groups - 1)
    scale = groups / freedom * (clustering.across is not None)
    covariance = covariance * scale[:, None, None]
    if draws is not None:
        draws *= np.sqrt(scale)[:, None, None]
    if clustering.time:
        left = _positive(periods - spent - 1 - 2 * lags)
        by_time = _long_run(series, lags)
        shrink = _scaling(by_time, by_time - _overlap(by_period, maps, lags))
        excess = shrink.swapaxes(1, 2) @ by_time @ shrink * (periods / left)[:, None, None]
        total = covariance + excess
        # Satterthwaite's rule, for the term that it leaves the fewest. Lags average over fewer independent spans.
        spans = (periods - spent - 1) / _UNEQUAL * 3 * (lags + 1) / (2 * (lags + 1) ** 2 + 1)
        shares = [diagonals(part) / _positive(diagonals(total)) for part in (covariance, by_time)]
        inverse = shares[0] ** 2 / freedom[:, None] + shares[1] ** 2 / _positive(spans)[:, None]
        covariance, freedom = total, 1 / np.fmax.reduce(inverse, axis=1)
        if draws is not None:
            shocks = by_period.get("by_shock", by_period["sums"]) @ maps.swapaxes(1, 2)
            _add_period_draws(draws, shocks @ _scaling(_long_run(shocks, lags), excess), work, model.seed)
    return found | {"covariance": covariance, "freedom": freedom, "draws": draws}


def _positive(values: Any) -> Floats:
    return np.where(values > 0, values, np.nan)


def _moving_sums(values: Floats, lags: int, axis: int) -> Floats:
    return sliding_window_view(values, lags + 1, axis).sum(axis=-1) / np.sqrt(lags + 1) if lags else values


def _long_run(series: Floats, lags: int) -> Floats:
    """Products under Bartlett's weights of values by (window, period, ..., term), summed over the further axes."""
    padding = [(0, 0), (lags, lags), *[(0, 0)] * (series.ndim - 2)]
    moving = _moving_sums(np.pad(series, padding), lags, 1).reshape(len(series), -1, series.shape[-1])
    return moving.swapaxes(1, 2) @ moving


def _overlap(by_period: Mapping[str, Floats], maps: Floats, lags: int) -> Floats:
    """V_ct, which is zero without clusters."""
    if len(by_period["cells"]):
        return _long_run(by_period["cells"] @ maps.swapaxes(1, 2)[:, None], lags)
    if len(by_period["own"]):
        return maps @ mirrored(by_period["own"]) @ maps.swapaxes(1, 2)
    return np.zeros((len(maps), maps.shape[1], maps.shape[1]))


def _scaling(actual: Floats, wanted: Floats) -> Floats:
    """The A with A' actual A = the positive part of `wanted`, which stretches along their common axes."""
    scale = np.sqrt(np.where(diagonals(actual) > 0, diagonals(actual), 1.0))[:, :, None]
    values, vectors = np.linalg.eigh(actual / scale / scale.swapaxes(1, 2))
    roots = np.sqrt(np.where(values > 1e-12, values, np.inf))[:, None, :]
    white, back = vectors / roots / scale, vectors * np.where(np.isinf(roots), 0, roots) * scale
    shares, axes = np.linalg.eigh(white.swapaxes(1, 2) @ np.nan_to_num(wanted) @ white)
    return (white @ axes * np.sqrt(np.where(shares > 1e-12, shares, 0))[:, None, :]) @ (back @ axes).swapaxes(
        1, 2
    )


def _add_period_draws(draws: Floats, shared: Floats, work: Pass, seed: int) -> None:
    """A period has the same weight in every window: a random sign, or with lags a moving sum of signs."""
    windows, lags = work.windows, work.clustering.lags
    keys = _FIRST_PERIOD_KEY + np.arange(
        work.chosen[0] * windows.step, work.chosen[-1] * windows.step + windows.width + lags
    )
    reps = draws.shape[-1]
    for batch in cut(range(reps), -(-reps * len(keys) // _DRAWS_AT_ONCE)):
        weights = _moving_sums(wild_weights("rademacher", seed, keys, batch), lags, 0)
        for w, own in enumerate(shared):
            draws[w, :, batch.start : batch.stop] += own.T @ weights[w * windows.step :][: windows.width]


def _evidence(wanted: Any, series: Floats, variance: Floats, freedom: Any) -> dict[str, Floats]:
    """By window: the variance by period over that by cluster, and the autocorrelation of the periods' scores."""
    squares = np.square(series).sum(axis=1)
    parts = {
        "period_ratio": squares / _positive(variance),
        "period_correlation": (series[:, 1:] * series[:, :-1]).sum(axis=1) / _positive(squares),
        "period_freedom": _positive(freedom),
    }
    found = {name: np.full((len(wanted), *values.shape[1:]), np.nan) for name, values in parts.items()}
    for name, values in parts.items():
        found[name][wanted] = values
    return found


def pooled_over_windows(model: Model, fit: Mapping[str, Any], name: str) -> tuple[Floats, Floats]:
    """Each term's mean of a statistic over windows that do not overlap, and its periods' degrees of freedom."""
    apart = model.whole.apart
    values, freedom = fit[name][apart], fit["period_freedom"][apart, None]
    weights = np.where(np.isfinite(values * freedom) & (fit["status"][apart] == "ok"), freedom, 0.0)
    total = _positive(weights.sum(axis=0))
    return (weights * np.nan_to_num(values)).sum(axis=0) / total, total


def shared_shocks(model: Model, fit: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The evidence for each term, and cautions on whatever the chosen clusters do not allow for."""
    clustering, terms = model.whole.clustering, model.whole.regressors
    ratio, freedom = pooled_over_windows(model, fit, "period_ratio")
    correlation = pooled_over_windows(model, fit, "period_correlation")[0]
    effective = np.fmin(fit["effective_units"], fit["groups"][:, None])
    others = pooled_over_windows(model, {**fit, "effective": effective}, "effective")[0]
    shared = ratio > np.maximum(
        _SHARED_RATIO, fdtri(freedom / _UNEQUAL, _positive(others - 1), _SHARED_LEVEL)
    )
    persistent = shared & (correlation * np.sqrt(freedom) > _PERSISTENT_Z)
    cautions, by = list(clustering.cautions), clustering.across or "unit"
    for j, term in enumerate(terms):
        if shared[j] and not clustering.time:
            cautions.append(
                f"Units share shocks: the error of {term} is {np.sqrt(ratio[j]):.1f} times as large by period as "
                f"by {by}, so its interval is too narrow. Give cluster=[{by!r}, 'time']."
            )
        if persistent[j] and not clustering.lags:
            cautions.append(
                f"Shared shocks persist: the periods' scores for {term} have autocorrelation "
                f"{correlation[j]:.2f}. With errors by time, give lags={suggested_lags(model.whole.windows.width)}."
            )
    used = fit["counts"][:, UNITS] > 0
    for name, counts in (
        (clustering.count and clustering.across, fit["groups"]),
        (clustering.time and "time", fit["period_freedom"] / (clustering.lags + 1)),
    ):
        if name and (used & ~(counts >= FEW_CLUSTERS)).any():
            cautions.append(
                f"There are in effect fewer than {FEW_CLUSTERS} clusters of {name}"
                f"{' in some windows' * model.whole.rolling}, so these errors are unreliable."
            )
    evidence = {
        term: {
            "error_ratio": rounded(np.sqrt(ratio[j])),
            "shared": bool(shared[j]),
            "autocorrelation": rounded(correlation[j]),
            "persistent": bool(persistent[j]),
            "freedom": rounded(freedom[j]),
        }
        for j, term in enumerate(terms)
    }
    return evidence, cautions


def suggested_lags(periods: int) -> int:
    """Newey and West's rule, as for Driscoll and Kraay's errors."""
    return int(4 * (periods / 100) ** (2 / 9))
