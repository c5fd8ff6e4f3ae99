"""What the data say against the intervals of `coef_quantiles`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskpanel._errors import counted, listing
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.quantiles._deconvolution import Denoised
from daskpanel.estimators.quantiles._second_steps import SecondStep, sample_quantiles

_SINGULAR_SHARE = 0.05
_FEWEST_BLOCKS = 10
# Each takes a 95% interval to about 88%: a bias in standard errors, and a variance left out, as a share.
_MOST_BIAS, _MOST_LEFT_OUT = 0.75, 0.6
# A first autocorrelation of r adds about 2r to the variance of a mean.
_MOST_AUTOCORRELATION = 0.03
_WEAKEST_SIGNAL = 3.0


def design_cautions(about: Mapping[str, Any], designs: Sequence[str], rows: Any) -> list[str]:
    """The first step's noise spreads the quantiles by about 1/T, so T is the harmonic mean of the rows."""
    units, periods, cautions = len(rows), 1 / np.mean(1 / rows), []
    sizes = f"With {units:,} units of about {periods:,.0f} rows"
    if about["second_step"] == "quantile" and not about["debias"]:
        for design, rate, limit in (
            ("stochastic", "T^2", periods**2),
            ("deterministic", "T^1.5", 2 * periods**1.5),
        ):
            if design in designs and units > limit:
                cautions.append(
                    f"{sizes}, N is far above the {design} design's rate of {rate}: estimation noise widens "
                    "the quantiles by more than the intervals allow for. Raise min_periods, or use longer histories."
                )
        if "deterministic" in designs and units < np.sqrt(periods) / 2:
            cautions.append(
                f"{sizes}, N is far below the deterministic design's rate of sqrt(T): "
                "a quantile rests on one unit, and its interval is that unit's."
            )
    cautions += few_blocks(about["block"], rows, "unit", "so the intervals are too narrow")
    troubled = max(about["resamples_redrawn"], about["resamples_singular"])
    if troubled > _SINGULAR_SHARE * units * about["reps"]:
        cautions.append(
            f"{counted(troubled, 'resample')} ({troubled / (units * about['reps']):.0%}) were singular; "
            "raise min_periods, or drop regressors that seldom vary."
        )
    return cautions


def few_blocks(block: int | None, rows: Any, unit: str, harm: str) -> list[str]:
    if (block or 1) <= max(1, np.median(rows) / _FEWEST_BLOCKS):
        return []
    return [
        f"The median {unit}'s {np.median(rows):,.0f} rows hold fewer than {_FEWEST_BLOCKS} blocks of {block}, "
        f"{harm}. Take shorter blocks."
    ]


def autocorrelated(lagged: Floats, block: int | None, harm: str) -> list[str]:
    """`lagged` comes from `Bases.lagged_products`. The error is clustered by period."""
    products, pairs = lagged
    correlation = products.sum() / max(pairs.sum(), 1)
    error = np.linalg.norm(products - correlation * pairs) / max(pairs.sum(), 1)
    if (block or 1) > 1 or abs(correlation) <= max(_MOST_AUTOCORRELATION, 3 * error):
        return []
    return [
        f"Residuals are autocorrelated ({correlation:.2f} at one lag, on average), {harm}. "
        "Give block=, a number of periods well beyond that memory."
    ]


def denoising_cautions(names: Sequence[str], fits: Sequence[Denoised]) -> list[str]:
    weak = [name for name, fit in zip(names, fits, strict=True) if fit.signal < _WEAKEST_SIGNAL]
    unsettled = [name for name, fit in zip(names, fits, strict=True) if not fit.settled]
    return [
        f"The spread of {listing(weak, 20)} across units cannot be told from estimation noise. The true "
        "coefficients may all be equal, even where the intervals of two quantiles do not overlap."
    ] * bool(weak) + [
        f"The distribution of {listing(unsettled, 20)} could not be fitted, so its debiased quantiles are not "
        "reliable; raise min_periods, or leave out units with wild estimates."
    ] * bool(unsettled)


@dataclass(frozen=True)
class Spread:
    """The estimates around their fit on the characteristics, measured so that a few wild units do not count.

    `noise` is a typical standard error and `deviations` are the estimates', by (term, 1). `distances` are the
    quantiles' from the median, and `errors` their draws' deviations at the mean characteristics, by (term, tau).
    """

    names: Sequence[str]
    noise: Floats
    deviations: Floats
    distances: Floats
    errors: Floats

    @classmethod
    def of(
        cls, names: Sequence[str], estimates: Floats, errors: Floats, second: SecondStep, draws: Floats
    ) -> "Spread":
        """`estimates` and their `errors` are by (term, unit); `draws` are those of the result."""
        design = np.column_stack([np.ones(estimates.shape[1]), second.characteristics])
        if design.shape[1] > 1:
            medians = SecondStep(second.characteristics, np.full((len(names), 1), 0.5))(estimates[None])
            estimates = estimates - medians[0, :, 0] @ design.T
        levels = np.full((len(names), 1), 0.5) if second.levels is None else second.levels
        wanted = np.hstack([np.tile([0.25, 0.5, 0.75], (len(names), 1)), levels])
        found = sample_quantiles(estimates[None].copy(), wanted)[0]
        noise = np.minimum(errors, 2 * np.median(errors, axis=1, keepdims=True))
        central = np.einsum("dtjcb,c->djtb", draws, design.mean(axis=0))
        central = central[..., ~np.isnan(central).any(axis=(0, 1, 2))]
        return cls(
            names,
            np.sqrt((noise**2).mean(axis=1, keepdims=True)),
            (found[:, 2:3] - found[:, :1]) / 1.349,
            found[:, 3:] - found[:, 1:2],
            central.std(axis=-1).min(axis=0) if central.size else np.full(levels.shape, np.inf),
        )

    @property
    def shares(self) -> Floats:
        ratios = np.divide(self.noise, self.deviations, out=np.sign(self.noise), where=self.deviations > 0)
        return np.minimum(ratios, 1) ** 2

    def _worst(self, harm: Floats, limit: float) -> tuple[str, float]:
        """The terms for which the harm passes `limit` standard errors at some tau, and the most that it reaches."""
        ratios = np.divide(harm, self.errors, out=np.zeros_like(harm), where=self.errors > 0).max(axis=1)
        return listing(
            (name for name, ratio in zip(self.names, ratios, strict=True) if ratio > limit), 20
        ), ratios.max()

    def biased(self, remedy: str) -> list[str]:
        """The bias is that of normal coefficients under normal noise."""
        terms, most = self._worst(np.abs(self.distances) * (1 - np.sqrt(1 - self.shares)), _MOST_BIAS)
        return [
            f"Estimation noise pushes outer quantiles of {terms} outwards, by up to {most:.1f} times the "
            f"deviation of their draws. {remedy}"
        ] * bool(terms)

    def dependent(self, excess: Floats) -> list[str]:
        """`excess` comes from `Probe`."""
        shift, stretch, blur = excess[..., None]
        variance = self.noise**2 * shift + self.distances**2 * self.shares * (
            stretch + self.shares * blur / 4
        )
        terms, most = self._worst(np.sqrt(variance), np.sqrt(_MOST_LEFT_OUT))
        return [
            f"The units' errors share shocks, which the bootstrap leaves out: the results for {terms} "
            f"vary up to {np.hypot(1, most):.1f} times as much as their draws. Give block=1, which draws periods "
            "for all units together."
        ] * bool(terms)
