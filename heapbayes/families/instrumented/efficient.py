"""The optimal weights of Theorem 3, and the one step (21) that uses them.

Moving θ by δ moves a person's U by δ′G(U), where G(u) = ∫₀ᵘ Z and Z is the design on their own
clock. Given covariates and instrument, the cumulative hazard of U then moves by −δ′κ(u) m(u), with
m(u) = E[G(u) | U = u] = Σ_d π_d(u) G_d(u), and π_d the chance of treatment d among exits at u. So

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
from heapbayes.families.instrumented.solver import Root, slopes_at
from heapbayes.families.instrumented.statistic import RankStatistic, WeightTerm, quantiles
from heapbayes.validate.types import Floats, Mask

_FEWEST_EXITS = 20


@dataclass(frozen=True)
class _TakeUp:
    """On one side of the instrument. Without series, the share is the same at all times."""

    share: float
    densities: tuple[Series, Series] | None

    def __call__(self, u: Floats) -> tuple[Floats, Floats]:
        """π₁ and its derivative."""
        if self.densities is None:
            return np.full(len(u), self.share), np.zeros(len(u))
        no, yes = self.densities
        odds = np.log(self.share / (1 - self.share)) + yes.log_density(u) - no.log_density(u)
        chance = expit(odds)
        return chance, chance * (1 - chance) * (yes.density_slope(u) - no.density_slope(u))


@dataclass(frozen=True)
class OptimalWeights:
    law: Series
    take_up: tuple[_TakeUp, ...]
    top: float
    """Past this time, where few are at risk, the series are not trusted and the weights hold."""

    @classmethod
    def fit(cls, paths: Paths, theta: Floats, weights: Floats | None = None) -> "OptimalWeights":
        weights = np.ones(len(paths.ended)) if weights is None else weights
        times, ended = paths.transformed(theta, paths.rates(theta))
        top, treated = (
            float(quantiles(times[ended], weights[ended], 0.995)),
            (paths.treated & (paths.lived > 0)).any(axis=0),
        )

        def series(own: Mask | slice) -> Series:
            return fit_series(times[own], ended[own], top, weights[own])

        def side(own: Mask) -> _TakeUp:
            no, yes = own & ~treated, own & treated
            densities = None
            if min(weights @ (ended & no), weights @ (ended & yes)) >= _FEWEST_EXITS:
                densities = series(no), series(yes)
            return _TakeUp(float(np.average(treated[own], weights=weights[own])), densities)

        return cls(series(slice(None)), (side(~paths.offered), side(paths.offered)), top)

    def __call__(self, paths: Paths, rates: Rates, times: Floats) -> Iterator[WeightTerm]:
        u = np.minimum(times, self.top)
        bend = self.law.density_slope(u) + self.law.hazard(u)
        chance, slope = np.stack([side(u) for side in self.take_up], axis=1)
        effects = np.equal.outer(range(len(paths.design[paths.effects])), paths.interval)
        for treated, share, change in ((False, 1 - chance, -slope), (True, chance, slope)):
            edges, design = paths.clock(rates, treated), paths.design.copy()
            design[paths.effects] = effects & paths.allowed & treated
            # On a segment G(u) = Z u + offset, and the offset keeps G continuous.
            on_g = change + share * bend
            on_g = on_g * (u / np.maximum(times, 1e-300))
            yield WeightTerm(edges, design, share + times * on_g)
            if len(edges):
                offset = np.zeros_like(design)
                offset[:, 1:] = -np.cumsum(np.diff(design, axis=1) * edges, axis=1)
                yield WeightTerm(edges, offset, on_g)


def one_step(statistic: RankStatistic, first: Root) -> tuple[RankStatistic, Root]:
    """Q is a numerical derivative, so the step and its errors hold even if the series fit badly."""
    weighting = OptimalWeights.fit(statistic.paths, first.theta, statistic.weights)
    optimal = replace(statistic, weighting=weighting)
    slopes = slopes_at(optimal, first.theta, first.covariance, sets=4)
    theta = first.theta - np.linalg.lstsq(slopes, optimal(first.theta))[0]
    return optimal, replace(
        first, theta=theta, slopes=slopes, variance=optimal.variance(first.theta)
    )
