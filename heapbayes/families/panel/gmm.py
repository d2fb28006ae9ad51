"""Two-step GMM on the scores of the single pairs of cuts (Abrevaya and Muris, Remark 2).

Each pair of cuts gives the moments Σ (d − Λ(v)) ∂v/∂z over its switchers, with ∂v/∂z held at the
first step's estimate. A moment that rests on a few surprising switches is far from normal, and
would make the J test reject. Those are summed into one set, so the composite score stays among
the moments.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import expit

from heapbayes.core.types import Floats, Ints
from heapbayes.errors import DataError
from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.families.panel.pairs import Pairs
from heapbayes.mle.optimise import Maximum, climb, refit

_FEWEST_EFFECTIVE_SWITCHES = 15
_UNITS_PER_MOMENT = 25
_MAX_MOMENTS = 300
_UNITS_AT_ONCE = 20_000


@dataclass(frozen=True)
class _Group:
    """The pairs that switch at one pair of cuts, in order of unit."""

    pair: Ints
    sign: Floats
    gap: float

    def expand(self, pairs: Pairs, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The residual d − Λ(v), its variance, and ∂v/∂z as columns."""
        x, s = pairs.change.take(self.pair, axis=1), pairs.scale.take(self.pair, axis=1)
        rate = np.exp(-z[len(x) :] @ s)
        v = (z[: len(x)] @ x - self.gap) * rate
        miss = expit(-self.sign * v)
        return self.sign * miss, miss * (1 - miss), np.vstack([x * rate, s * -v])


def _groups(pairs: Pairs) -> Iterator[_Group]:
    order = np.argsort(pairs.unit, kind="stable")
    for before, after in np.unique(pairs.scheme, axis=1).T:
        own = order[(pairs.scheme[0, order] == before) & (pairs.scheme[1, order] == after)]
        first, second = pairs.band[:, own]
        for (j, low), (k, high) in product(*(enumerate(pairs.cuts[i]) for i in (before, after))):
            sign = 1.0 * (second > k) - (first > j)
            if len(switched := np.flatnonzero(sign)):
                yield _Group(own[switched], sign[switched], (high - low) / pairs.span)


class Moments:
    """The first `len(z)` moments are the composite score; the others are the well-filled ones."""

    def __init__(self, likelihood: CompositeLikelihood, first: Floats) -> None:
        self._likelihood, self._first, pairs = likelihood, first, likelihood.pairs
        self._groups, size = list(_groups(pairs)), len(first)
        effective = np.zeros((len(self._groups), size))
        for row, group in zip(effective, self._groups, strict=True):
            _, variance, slopes = group.expand(pairs, first)
            weighted = variance * likelihood.weights[group.pair]
            # Pairs of one unit share their errors, so they count as one.
            per_unit = len(group.pair) / (1 + np.count_nonzero(np.diff(pairs.unit[group.pair])))
            row[:] = (slopes**2 @ weighted) ** 2 / (slopes**4 @ weighted + 1e-300) / per_unit
        room = min(_MAX_MOMENTS, (pairs.unit.max() + 1) // _UNITS_PER_MOMENT)
        best = np.argsort(-effective.ravel(), kind="stable")[:room]
        kept = np.zeros(effective.size, dtype=bool)
        kept[best] = effective.ravel()[best] >= _FEWEST_EFFECTIVE_SWITCHES
        self._kept = kept.reshape(effective.shape)
        self._row = (size + np.cumsum(kept) - 1).reshape(effective.shape)
        self.size = size + int(kept.sum())
        self._root = self._inverse_root()
        self.df = len(self._root) - size

    def _parts(self, z: Floats) -> Iterator[tuple[_Group, Ints, Floats, tuple[Floats, ...]]]:
        """For each group: the moments it enters, their instruments, and its expansion at z."""
        pairs, size = self._likelihood.pairs, len(z)
        for group, kept, row in zip(self._groups, self._kept, self._row, strict=True):
            held = group.expand(pairs, self._first)
            at_z = held if z is self._first else group.expand(pairs, z)
            yield group, np.r_[:size, row[kept]], np.vstack([held[2], held[2][kept]]), at_z

    def _inverse_root(self) -> Floats:
        """R with R′R a generalised inverse of the moments' variance, clustered by unit."""
        pairs, weights = self._likelihood.pairs, self._likelihood.weights
        times, variance = np.zeros(pairs.unit.max() + 1), np.zeros((self.size, self.size))
        times[pairs.unit] = weights
        for first in range(0, len(times), _UNITS_AT_ONCE):
            own = times[first : first + _UNITS_AT_ONCE]
            totals = np.zeros((self.size, len(own)))
            for group, rows, instruments, (residual, *_) in self._parts(self._first):
                unit = pairs.unit[group.pair] - first
                run = slice(*np.searchsorted(unit, [0, len(own)]))
                for row, values in zip(rows, instruments[:, run] * residual[run], strict=True):
                    totals[row] += np.bincount(unit[run], values, len(own))
            variance += (totals * own) @ totals.T
        scale = 1 / np.sqrt(np.diag(variance) + 1e-300)
        sizes, directions = np.linalg.eigh(variance * np.outer(scale, scale))
        kept = sizes > 1e-6
        return (directions[:, kept] / np.sqrt(sizes[kept])).T * scale

    def derivatives(self, z: Floats) -> tuple[float, Floats, Floats]:
        """Of −J / 2, with the Hessian of Gauss and Newton."""
        moments, slopes = np.zeros(self.size), np.zeros((self.size, len(z)))
        for group, rows, instruments, (residual, variance, in_z) in self._parts(z):
            weights = self._likelihood.weights[group.pair]
            moments[rows] += instruments @ (weights * residual)
            slopes[rows] -= instruments @ (in_z * (weights * variance)).T
        moments, slopes = self._root @ moments, self._root @ slopes
        return -float(moments @ moments) / 2, -moments @ slopes, -slopes.T @ slopes

    def value(self, z: Floats) -> float:
        return self.derivatives(z)[0]


def two_step(likelihood: CompositeLikelihood, first: Floats) -> tuple[Maximum, int]:
    """The second step from the first, and the number of overidentifying moments."""
    moments = Moments(likelihood, first)
    if moments.df < 1:
        raise DataError(
            "No single pair of cuts has enough switchers for moments of its own, so there is "
            "nothing to weight or to test. This needs more units; use fit()."
        )
    return climb(moments, first, likelihood.box(), 1e-7), moments.df


def reweighted_two_step(
    likelihood: CompositeLikelihood, near: Floats, weights: Floats
) -> Floats | None:
    likelihood = likelihood.reweighted(weights)
    if not (first := refit(likelihood, near)).converged:
        return None
    second = climb(Moments(likelihood, first.z), first.z, likelihood.box(), 1e-4)
    return second.z if second.converged else None
