"""The optimal weights of Theorem 3, and the one step (21) that uses them.

Moving θ by δ moves a person's U by δ′G(U), where G(u) = ∫₀ᵘ Z and Z is the design on their own
clock. Given covariates and instrument, the cumulative hazard of U then moves by −δ′κ(u) m(u). Here
κ is the hazard of U, m(u) = E[G(u) | U = u] = Σ_d π_d(u) G_d(u), and π_d is the probability of
treatment d among exits at u. So

    W(u) = (κ m)′ / κ = Σ_d π_d Z_d + G_d (π_d′ + π_d κ′ / κ).

For a constant covariate this is the paper's X (1 + u κ′ / κ). As there, π comes from a series for
each group of instrument and treatment, and does not depend on the covariates.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from heapbayes.families.instrumented.laguerre import Series, fit_series
from heapbayes.families.instrumented.paths import Paths, Rates
from heapbayes.families.instrumented.solver import ALL_SETS, Root, slopes_at
from heapbayes.families.instrumented.statistic import RankStatistic, WeightTerm, quantiles
from heapbayes.validate.types import Floats, Mask

_FEWEST_EXITS = 20
"""A group with fewer gets no series of its own."""
_TRUSTED_EXITS = 0.995
"""The share of the exits up to which the series are trusted."""


@dataclass(frozen=True)
class _TakeUp:
    """π₁ on one side of the instrument. Without series, it is the same at all times."""

    share: float
    densities: tuple[Series, Series] | None
    """Of U, among the untreated and among the treated."""

    def __call__(self, u: Floats) -> tuple[Floats, Floats]:
        """π₁ and its derivative."""
        if self.densities is None:
            return np.full(len(u), self.share), np.zeros(len(u))
        untreated, treated = self.densities
        prior_log_odds = np.log(self.share / (1 - self.share))
        probability = expit(prior_log_odds + treated.log_density(u) - untreated.log_density(u))
        log_odds_slope = treated.log_density_slope(u) - untreated.log_density_slope(u)
        return probability, probability * (1 - probability) * log_odds_slope


@dataclass(frozen=True)
class OptimalWeights:
    """The weights W(u), from series for the distribution of U and for the take-up."""

    distribution: Series
    take_up: tuple[_TakeUp, _TakeUp]
    """Among those who were not offered the treatment, and among those who were."""
    top: float
    """Past this time, where few are at risk, the series are not trusted and the weights hold."""

    @classmethod
    def fit(cls, paths: Paths, theta: Floats, weights: Floats) -> "OptimalWeights":
        """The series that fit the transformed times at theta."""
        times, ended = paths.transformed(theta, paths.rates(theta))
        top = float(quantiles(times[ended], weights[ended], _TRUSTED_EXITS))
        ever_treated = (paths.treated & (paths.lived > 0)).any(axis=0)

        def series_of(people: Mask) -> Series:
            return fit_series(times[people], ended[people], top, weights[people])

        def take_up_of(side: Mask) -> _TakeUp:
            untreated = side & ~ever_treated
            treated = side & ever_treated
            densities = None
            if min(weights @ (ended & untreated), weights @ (ended & treated)) >= _FEWEST_EXITS:
                densities = (series_of(untreated), series_of(treated))
            share = np.average(ever_treated[side], weights=weights[side])
            return _TakeUp(float(share), densities)

        distribution = fit_series(times, ended, top, weights)
        return cls(distribution, (take_up_of(~paths.offered), take_up_of(paths.offered)), top)

    def __call__(self, paths: Paths, rates: Rates, times: Floats) -> Iterator[WeightTerm]:
        u = np.minimum(times, self.top)
        log_hazard_slope = self.distribution.log_density_slope(u) + self.distribution.hazard(u)
        # Past `top`, this keeps a weight that grows with time at its value there.
        held = u / np.maximum(times, 1e-300)
        # These have a row for each side of the instrument.
        take_up, take_up_slope = np.stack([side(u) for side in self.take_up], axis=1)
        in_interval = paths.in_effect_interval()
        for treated in (False, True):
            probability = take_up if treated else 1 - take_up
            probability_slope = take_up_slope if treated else -take_up_slope
            factor_of_g = (probability_slope + probability * log_hazard_slope) * held
            edges = paths.clock(rates, treated)
            design = paths.design.copy()
            design[paths.effects] = in_interval & paths.allowed & treated
            # On a segment G(u) = Z u + offset, and the offset keeps G continuous.
            yield WeightTerm(edges, design, probability + times * factor_of_g)
            if len(edges):
                offset = np.zeros_like(design)
                offset[:, 1:] = -np.cumsum(np.diff(design, axis=1) * edges, axis=1)
                yield WeightTerm(edges, offset, factor_of_g)


def one_step(statistic: RankStatistic, first: Root) -> tuple[RankStatistic, Root]:
    """The statistic with optimal weights, and one Newton step on it from the first stage.

    Its slopes are numerical, so the step and its errors hold even if the series fit badly.
    """
    weighting = OptimalWeights.fit(statistic.paths, first.theta, statistic.weights)
    optimal = replace(statistic, weighting=weighting)
    slopes = slopes_at(optimal, first.theta, first.covariance, sets=ALL_SETS)
    theta = first.theta - np.linalg.lstsq(slopes, optimal(first.theta))[0]
    variance = optimal.variance(first.theta)
    return optimal, replace(first, theta=theta, slopes=slopes, variance=variance)
