"""The composite conditional likelihood in NumPy, with analytic derivatives.

A switch contributes log Λ(v), with v = sign · (Δx β − gap) / σ. The first entries of theta are the
slopes and the others make up log σ. The outcome is in units of the cuts' range.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.protocol import Box
from heapbayes.families.panel.pairs import Pairs, Switches
from heapbayes.validate.types import Floats

_SMALLEST_START_SIGMA = 1e-3
"""The midpoints may fit perfectly, and log σ must still start somewhere."""


class _Block(NamedTuple):
    """A run of pairs that share their switches, at one theta."""

    run: slice
    switches: Switches
    inverse_sigma: Floats
    v: Floats
    """By switch and pair."""


class _PairTerms(NamedTuple):
    """By pair, the log-likelihood and its derivatives in the index Δx β and in log σ."""

    value: Floats
    in_index: Floats
    in_scale: Floats
    in_index_twice: Floats
    in_both: Floats
    in_scale_twice: Floats


@dataclass(frozen=True)
class CompositeLikelihood:
    """The weighted sum over all pairs of periods and all pairs of cuts."""

    space: ParameterSpace
    pairs: Pairs
    weights: Floats
    dispersion = 1.0

    def _blocks(self, theta: Floats) -> Iterator[_Block]:
        pairs = self.pairs
        n_slopes = len(pairs.change)
        index = theta[:n_slopes] @ pairs.change
        inverse_sigma = np.exp(-theta[n_slopes:] @ pairs.scale)
        for run, switches in pairs.blocks():
            v = index[run] - switches.gap[:, None]
            v *= switches.sign[:, None]
            v *= inverse_sigma[run]
            yield _Block(run, switches, inverse_sigma[run], v)

    @np.errstate(all="ignore")
    def value(self, theta: Floats) -> float:
        total = 0.0
        for run, switches, _, v in self._blocks(theta):
            log_probability = np.minimum(v, 0) - np.log1p(np.exp(-np.abs(v)))
            total += switches.times @ log_probability @ self.weights[run]
        return -np.inf if np.isnan(total) else float(total)

    @np.errstate(all="ignore")
    def _pair_terms(self, theta: Floats) -> _PairTerms:
        terms = _PairTerms._make(np.zeros((len(_PairTerms._fields), len(self.weights))))
        for run, switches, inverse_sigma, v in self._blocks(theta):
            # Written with the odds of the less likely outcome, nothing can overflow.
            odds = np.exp(-np.abs(v))
            log_probability = np.minimum(v, 0) - np.log1p(odds)
            more_likely = 1 / (1 + odds)
            less_likely = np.multiply(odds, more_likely, out=odds)
            opposite = np.where(v > 0, less_likely, more_likely)  # 1 − Λ(v), the slope in v
            variance = less_likely * more_likely
            mixed = variance * v - opposite

            times = switches.times
            signed_times = times * switches.sign
            terms.value[run] = times @ log_probability
            terms.in_index[run] = signed_times @ opposite * inverse_sigma
            terms.in_scale[run] = -times @ (opposite * v)
            terms.in_index_twice[run] = -times @ variance * inverse_sigma * inverse_sigma
            terms.in_both[run] = signed_times @ mixed * inverse_sigma
            terms.in_scale_twice[run] = -times @ (mixed * v)
        return terms

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        change = self.pairs.change
        scale_x = self.pairs.scale
        terms = _PairTerms._make(row * self.weights for row in self._pair_terms(theta))
        gradient = np.r_[change @ terms.in_index, scale_x @ terms.in_scale]
        of_slopes = (change * terms.in_index_twice) @ change.T
        cross = change @ (scale_x * terms.in_both).T
        of_scale = (scale_x * terms.in_scale_twice) @ scale_x.T
        hessian = np.block([[of_slopes, cross], [cross.T, of_scale]])
        return float(terms.value.sum()), gradient, hessian

    def pair_scores(self, theta: Floats) -> Floats:
        """The unweighted gradient of each pair, as rows."""
        terms = self._pair_terms(theta)
        return np.vstack([self.pairs.change * terms.in_index, self.pairs.scale * terms.in_scale]).T

    def scores(self, theta: Floats) -> Iterator[tuple[slice, Floats]]:
        yield slice(None), self.pair_scores(theta)

    def covariate_moments(self) -> Floats:
        return (self.pairs.change * self.weights) @ self.pairs.change.T

    def box(self) -> Box:
        never = np.zeros(self.space.size, dtype=bool)
        lower, upper = self.space.bounds
        return Box(lower, upper, np.full(self.space.size, 0.5), never, never)

    def start(self) -> Floats:
        """Least squares on the changes in the brackets' midpoints."""
        change = self.pairs.change
        earlier, later = self.pairs.midpoints()
        outcome = later - earlier
        slopes = np.linalg.solve(self.covariate_moments(), change @ (outcome * self.weights))
        mean_square = np.average((outcome - slopes @ change) ** 2, weights=self.weights)
        # The difference of two standard logistics has variance 2π² / 3.
        sigma = max(np.sqrt(mean_square * 1.5) / np.pi, _SMALLEST_START_SIGMA)
        return np.r_[slopes, np.log(sigma), np.zeros(len(self.pairs.scale) - 1)]

    def starts(self) -> list[Floats]:
        """One start for one σ, where the objective is concave in (β, 1) / σ; otherwise two."""
        start = self.start()
        if len(self.pairs.scale) == 1:
            return [start]
        n_slopes = len(self.pairs.change)
        flatter = start.copy()
        flatter[:n_slopes] = 0
        flatter[n_slopes] += 1
        return [start, flatter]

    def feasible(self, theta: Floats) -> Floats:
        return theta

    def limit_points(self, theta: Floats) -> Iterator[Floats]:
        return iter(())

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, weights=weights)
