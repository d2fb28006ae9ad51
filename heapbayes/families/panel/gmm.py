"""Two-step GMM on the scores of the single pairs of cuts (Abrevaya and Muris, Remark 2).

Each pair of cuts gives the moments Σ (d − Λ(v)) ∂v/∂θ over its switchers, where d marks a switch
upwards and v = (Δx β − gap) / σ. The instruments ∂v/∂θ are held at the first step's estimate. A
moment that rests on a few surprising switches is far from normal, and would make the J test
reject. Those are summed into one set, so the composite score stays among the moments.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.families.panel.pairs import Pairs
from heapbayes.mle.optimise import Maximum, maximise, newton
from heapbayes.validate.types import Floats, Ints, Mask

_FEWEST_EFFECTIVE_SWITCHES = 15
"""A moment with fewer is too far from normal to stand alone."""
_UNITS_PER_MOMENT = 25
"""With fewer, the moments' variance is estimated too poorly to invert."""
_MAX_MOMENTS = 300
_UNITS_AT_ONCE = 20_000
"""These two bound the memory that the units' moments take."""
_REDUNDANT = 1e-6
"""A combination of standardised moments with less variance than this is left out."""
_TOLERANCE = 1e-7
_TINY = 1e-300
"""Turns 0 / 0 into 0."""


class Terms(NamedTuple):
    """The switches of one pair of cuts at one θ, with a column for each."""

    residual: Floats
    """d − Λ(v)."""
    variance: Floats
    """Λ(v) (1 − Λ(v))."""
    slopes: Floats
    """∂v/∂θ."""
    v: Floats


@dataclass(frozen=True)
class _Switchers:
    """The pairs that switch at one pair of cuts, in order of unit."""

    pair: Ints
    sign: Floats
    gap: float

    def terms(self, pairs: Pairs, theta: Floats) -> Terms:
        change = pairs.change.take(self.pair, axis=1)
        scale_x = pairs.scale.take(self.pair, axis=1)
        n_slopes = len(change)
        inverse_sigma = np.exp(-theta[n_slopes:] @ scale_x)
        v = (theta[:n_slopes] @ change - self.gap) * inverse_sigma
        opposite = expit(-self.sign * v)  # the probability of a switch the other way
        return Terms(
            residual=self.sign * opposite,
            variance=opposite * (1 - opposite),
            slopes=np.vstack([change * inverse_sigma, scale_x * -v]),
            v=v,
        )


def _switchers_by_cuts(pairs: Pairs) -> Iterator[_Switchers]:
    """The switchers of every pair of cuts that has any."""
    by_unit = np.argsort(pairs.unit, kind="stable")
    earlier_scheme, later_scheme = pairs.scheme[:, by_unit]
    for before, after in np.unique(pairs.scheme, axis=1).T:
        members = by_unit[(earlier_scheme == before) & (later_scheme == after)]
        earlier_band, later_band = pairs.band[:, members]
        for j, earlier_cut in enumerate(pairs.cuts[before]):
            for k, later_cut in enumerate(pairs.cuts[after]):
                sign = (later_band > k).astype(float) - (earlier_band > j)
                switched = np.flatnonzero(sign)
                if len(switched):
                    gap = (later_cut - earlier_cut) / pairs.span
                    yield _Switchers(members[switched], sign[switched], gap)


class CutPairMoments(NamedTuple):
    """What one pair of cuts adds to the moments."""

    pair: Ints
    rows: Ints
    """The moments that it enters."""
    columns: Ints
    """For each of them, the parameter whose ∂v/∂θ is the instrument."""
    held: Terms
    """At the first step."""
    now: Terms


class Moments:
    """The moments, and −J / 2 as an objective.

    The first `len(theta)` moments are the composite score; the others are the well-filled ones.
    """

    def __init__(self, likelihood: CompositeLikelihood, first: Floats) -> None:
        self.likelihood = likelihood
        self._first = first
        self._switchers = list(_switchers_by_cuts(likelihood.pairs))
        self._unit_weights = likelihood.pairs.unit_weights(likelihood.weights)
        # These two go by pair of cuts and parameter.
        self._is_kept = self._well_filled()
        self._row = (len(first) + np.cumsum(self._is_kept) - 1).reshape(self._is_kept.shape)
        self.size = len(first) + int(self._is_kept.sum())
        self.root = self._inverse_root()
        self.df = len(self.root) - len(first)

    def _effective_switches(self, switchers: _Switchers) -> Floats:
        """By parameter, the number of equal switches that would fill its moment as well."""
        pairs = self.likelihood.pairs
        terms = switchers.terms(pairs, self._first)
        weights = self.likelihood.weights[switchers.pair]
        # Pairs of one unit share their errors, so they count as one.
        is_first_of_unit = np.diff(pairs.unit[switchers.pair], prepend=-1) > 0
        units_per_pair = weights @ is_first_of_unit / (weights.sum() + _TINY)
        squares = terms.slopes * terms.slopes
        variance = terms.variance * weights
        return units_per_pair * (squares @ variance) ** 2 / (squares**2 @ variance + _TINY)

    def _well_filled(self) -> Mask:
        """The moments that stand alone: the best filled, as many as the units can support."""
        effective = np.zeros((len(self._switchers), len(self._first)))
        for i, switchers in enumerate(self._switchers):
            effective[i] = self._effective_switches(switchers)
        most = min(_MAX_MOMENTS, round(self._unit_weights.sum()) // _UNITS_PER_MOMENT)
        best = np.argsort(-effective.ravel(), kind="stable")[:most]
        is_kept = np.zeros(effective.size, dtype=bool)
        is_kept[best] = effective.ravel()[best] >= _FEWEST_EFFECTIVE_SWITCHES
        return is_kept.reshape(effective.shape)

    def parts(self, theta: Floats) -> Iterator[CutPairMoments]:
        """What each pair of cuts adds to the moments at theta."""
        pairs = self.likelihood.pairs
        parameters = np.arange(len(theta))
        for switchers, is_kept, row in zip(self._switchers, self._is_kept, self._row, strict=True):
            held = switchers.terms(pairs, self._first)
            now = held if theta is self._first else switchers.terms(pairs, theta)
            rows = np.concatenate([parameters, row[is_kept]])
            columns = np.concatenate([parameters, parameters[is_kept]])
            yield CutPairMoments(switchers.pair, rows, columns, held, now)

    def of_units(self) -> Iterator[tuple[Floats, Floats]]:
        """For some units at a time: their weights, and as columns their first step's moments."""
        for first_unit in range(0, len(self._unit_weights), _UNITS_AT_ONCE):
            weights = self._unit_weights[first_unit : first_unit + _UNITS_AT_ONCE]
            n_units = len(weights)
            totals = np.zeros((self.size, n_units))
            for part in self.parts(self._first):
                unit = self.likelihood.pairs.unit[part.pair] - first_unit
                start, stop = np.searchsorted(unit, [0, n_units])
                run = slice(start, stop)
                terms = part.held.slopes[part.columns, run] * part.held.residual[run]
                for row, values in zip(part.rows, terms, strict=True):
                    totals[row] += np.bincount(unit[run], values, n_units)
            yield weights, totals

    def _inverse_root(self) -> Floats:
        """R, where R′R is a generalised inverse of the moments' variance, clustered by unit."""
        variance = np.zeros((self.size, self.size))
        for weights, totals in self.of_units():
            variance += (totals * weights) @ totals.T
        inverse_sd = 1 / np.sqrt(np.diag(variance) + _TINY)
        eigenvalues, eigenvectors = np.linalg.eigh(variance * np.outer(inverse_sd, inverse_sd))
        kept = eigenvalues > _REDUNDANT
        return (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])).T * inverse_sd

    def whitened(self, theta: Floats) -> tuple[Floats, Floats]:
        """R times the moments, and R times their slopes."""
        moments = np.zeros(self.size)
        slopes = np.zeros((self.size, len(theta)))
        for part in self.parts(theta):
            instruments = part.held.slopes[part.columns] * self.likelihood.weights[part.pair]
            moments[part.rows] += instruments @ part.now.residual
            slopes[part.rows] -= instruments @ (part.now.slopes * part.now.variance).T
        return self.root @ moments, self.root @ slopes

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """−J / 2, its gradient, and the Hessian of Gauss and Newton."""
        moments, slopes = self.whitened(theta)
        return -float(moments @ moments) / 2, -moments @ slopes, -slopes.T @ slopes

    def value(self, theta: Floats) -> float:
        value, _, _ = self.derivatives(theta)
        return value


def second_step(likelihood: CompositeLikelihood, first: Floats) -> tuple[Maximum, Moments]:
    """The minimum of J, with the weights and the instruments of the first step's estimate."""
    moments = Moments(likelihood, first)
    return newton(moments, first, likelihood.box(), _TOLERANCE), moments


def reweighted_two_step(likelihood: CompositeLikelihood, weights: Floats) -> Floats | None:
    """Both steps on a resample; None if either does not converge."""
    likelihood = likelihood.reweighted(weights)
    first = maximise(likelihood, likelihood.starts())
    if not first.converged:
        return None
    second, _ = second_step(likelihood, first.theta)
    return second.theta if second.converged else None
