"""Two-step GMM on the scores of the single pairs of cuts (Abrevaya and Muris, Remark 2).

Each pair of cuts gives the moments Σ (d − Λ(v)) ∂v/∂z over its switchers, with ∂v/∂z held at the
first step's estimate. A moment that rests on a few surprising switches is far from normal, and
would make the J test reject. Those are summed into one set, so the composite score stays among
the moments.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.families.panel.pairs import Pairs
from heapbayes.mle.optimise import Maximum, maximise, newton
from heapbayes.validate.types import Floats, Ints

_FEWEST_EFFECTIVE_SWITCHES = 15
_UNITS_PER_MOMENT = 25
_MAX_MOMENTS = 300
_UNITS_AT_ONCE = 20_000
_TOLERANCE = 1e-7


class Terms(NamedTuple):
    """A column for each switch."""

    residual: Floats
    """d − Λ(v)."""
    variance: Floats
    slopes: Floats
    """∂v/∂z."""
    v: Floats


@dataclass(frozen=True)
class _Switchers:
    """The pairs that switch at one pair of cuts, in order of unit."""

    pair: Ints
    sign: Floats
    gap: float

    def expand(self, pairs: Pairs, theta: Floats) -> Terms:
        x, s = pairs.change.take(self.pair, axis=1), pairs.scale.take(self.pair, axis=1)
        rate = np.exp(-theta[len(x) :] @ s)
        v = (theta[: len(x)] @ x - self.gap) * rate
        miss = expit(-self.sign * v)
        return Terms(self.sign * miss, miss * (1 - miss), np.vstack([x * rate, s * -v]), v)


def _groups(pairs: Pairs) -> Iterator[_Switchers]:
    order = np.argsort(pairs.unit, kind="stable")
    for before, after in np.unique(pairs.scheme, axis=1).T:
        own = order[(pairs.scheme[0, order] == before) & (pairs.scheme[1, order] == after)]
        first, second = pairs.band[:, own]
        for (j, low), (k, high) in product(*(enumerate(pairs.cuts[i]) for i in (before, after))):
            sign = 1.0 * (second > k) - (first > j)
            if len(switched := np.flatnonzero(sign)):
                yield _Switchers(own[switched], sign[switched], (high - low) / pairs.span)


class CutPairMoments(NamedTuple):
    """What one pair of cuts adds to the moments."""

    pair: Ints
    rows: Ints
    """The moments that it enters."""
    columns: Ints
    """For each of them, the parameter whose ∂v/∂z is the instrument."""
    held: Terms
    """At the first step."""
    now: Terms


class Moments:
    """The first `len(z)` moments are the composite score; the others are the well-filled ones."""

    def __init__(self, likelihood: CompositeLikelihood, first: Floats) -> None:
        self.likelihood, self._first, pairs = likelihood, first, likelihood.pairs
        self._groups, size = list(_groups(pairs)), len(first)
        self._times = pairs.unit_weights(likelihood.weights)
        effective = np.zeros((len(self._groups), size))
        for row, group in zip(effective, self._groups, strict=True):
            _, variance, slopes, _ = group.expand(pairs, first)
            weights, squares = likelihood.weights[group.pair], slopes * slopes
            # Pairs of one unit share their errors, so they count as one.
            units = weights @ (np.diff(pairs.unit[group.pair], prepend=-1) > 0)
            weighted, share = variance * weights, units / (weights.sum() + 1e-300)
            row[:] = share * (squares @ weighted) ** 2 / (squares**2 @ weighted + 1e-300)
        room = min(_MAX_MOMENTS, round(self._times.sum()) // _UNITS_PER_MOMENT)
        best = np.argsort(-effective.ravel(), kind="stable")[:room]
        kept = np.zeros(effective.size, dtype=bool)
        kept[best] = effective.ravel()[best] >= _FEWEST_EFFECTIVE_SWITCHES
        self._kept = kept.reshape(effective.shape)
        self._row = (size + np.cumsum(kept) - 1).reshape(effective.shape)
        self.size = size + int(kept.sum())
        self.root = self._inverse_root()
        self.df = len(self.root) - size

    def parts(self, theta: Floats) -> Iterator[CutPairMoments]:
        pairs, every = self.likelihood.pairs, np.arange(len(theta))
        for group, kept, row in zip(self._groups, self._kept, self._row, strict=True):
            held = group.expand(pairs, self._first)
            now = held if theta is self._first else group.expand(pairs, theta)
            rows, columns = np.concatenate([every, row[kept]]), np.concatenate([every, every[kept]])
            yield CutPairMoments(group.pair, rows, columns, held, now)

    def of_units(self) -> Iterator[tuple[Floats, Floats]]:
        """For some units at a time: their weights, and as columns their first step's moments."""
        for first in range(0, len(self._times), _UNITS_AT_ONCE):
            own = self._times[first : first + _UNITS_AT_ONCE]
            totals = np.zeros((self.size, len(own)))
            for pair, rows, columns, held, _ in self.parts(self._first):
                unit = self.likelihood.pairs.unit[pair] - first
                run = slice(*np.searchsorted(unit, [0, len(own)]))
                terms = held.slopes[columns, run] * held.residual[run]
                for row, values in zip(rows, terms, strict=True):
                    totals[row] += np.bincount(unit[run], values, len(own))
            yield own, totals

    def _inverse_root(self) -> Floats:
        """R with R′R a generalised inverse of the moments' variance, clustered by unit."""
        variance: Floats = np.asarray(sum((own * times) @ own.T for times, own in self.of_units()))
        scale = 1 / np.sqrt(np.diag(variance) + 1e-300)
        sizes, directions = np.linalg.eigh(variance * np.outer(scale, scale))
        kept = sizes > 1e-6
        return (directions[:, kept] / np.sqrt(sizes[kept])).T * scale

    def whitened(self, theta: Floats) -> tuple[Floats, Floats]:
        """R times the moments, and R times their slopes."""
        moments, slopes = np.zeros(self.size), np.zeros((self.size, len(theta)))
        for pair, rows, columns, held, now in self.parts(theta):
            instruments = held.slopes[columns] * self.likelihood.weights[pair]
            moments[rows] += instruments @ now.residual
            slopes[rows] -= instruments @ (now.slopes * now.variance).T
        return self.root @ moments, self.root @ slopes

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """Of −J / 2, with the Hessian of Gauss and Newton."""
        moments, slopes = self.whitened(theta)
        return -float(moments @ moments) / 2, -moments @ slopes, -slopes.T @ slopes

    def value(self, theta: Floats) -> float:
        return self.derivatives(theta)[0]


def second_step(likelihood: CompositeLikelihood, first: Floats) -> tuple[Maximum, Moments]:
    moments = Moments(likelihood, first)
    return newton(moments, first, likelihood.box(), _TOLERANCE), moments


def reweighted_two_step(likelihood: CompositeLikelihood, weights: Floats) -> Floats | None:
    likelihood = likelihood.reweighted(weights)
    if not (first := maximise(likelihood, likelihood.starts())).converged:
        return None
    second, _ = second_step(likelihood, first.theta)
    return second.theta if second.converged else None
