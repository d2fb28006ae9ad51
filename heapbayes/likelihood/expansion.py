"""Many records as a few pseudo-records, whose weights are quadratic in the slopes.

A record enters the likelihood through its cell c and its index η = xβ alone. So log P(c | η) is
interpolated on a few Chebyshev nodes n_k, and Σ_i log P(c | η_i) becomes Σ_k W_k(β) log P(c | n_k),
where W_k sums Lagrange's polynomial of the node over the records. Only W is expanded, to second
order about a centre. Nothing is expanded in the baseline, the frailty or the rounding.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from heapbayes.validate.types import Floats, Ints

MOST_NODES = 24
_VALUES_AT_ONCE = 500_000


def powers_of(x: Floats) -> Floats:
    """For each column: 1, its entries, and their products in the order of an upper triangle."""
    found, place = np.empty((count_of_powers(len(x)), *x.shape[1:])), 1 + len(x)
    found[0], found[1:place] = 1, x
    for a in range(len(x)):
        np.multiply(x[a:], x[a], out=found[place : place + len(x) - a])
        place += len(x) - a
    return found


def count_of_powers(slopes: int) -> int:
    return (slopes + 1) * (slopes + 2) // 2


@cache
def to_coefficients(count: int) -> Floats:
    """The matrix from a function's values at `count` nodes to its Chebyshev series."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))


@cache
def _differentiation() -> Floats:
    """The matrix from a Chebyshev series to that of its derivative."""
    return np.vstack([chebyshev.chebder(np.eye(MOST_NODES)), np.zeros(MOST_NODES)])


@dataclass(frozen=True)
class CellMoments:
    """The weighted sums of Chebyshev's polynomials over the records of one cell."""

    middle: float
    radius: float
    sums: Floats
    """The powers of β − centre, by the degree of the polynomial."""

    @classmethod
    def of(cls, x: Floats, weights: Floats, centre: Floats) -> "CellMoments":
        index, slopes = centre @ x, len(centre)
        # The margin keeps records off the ends, where a polynomial's derivatives are poor.
        middle, radius = (index.max() + index.min()) / 2, 0.55 * np.ptp(index) + 0.1
        sums = np.zeros((count_of_powers(slopes), MOST_NODES))
        size = _VALUES_AT_ONCE // max(sums.shape) + 1
        for run in (slice(first, first + size) for first in range(0, len(index), size)):
            polynomials = chebyshev.chebvander((index[run] - middle) / radius, MOST_NODES - 1)
            sums += powers_of(x[:, run]) @ (polynomials * weights[run, None])
        derivative, (a, b) = _differentiation() / radius, np.triu_indices(slopes)
        sums[1:] = sums[1:] @ derivative
        sums[1 + slopes :] = sums[1 + slopes :] @ derivative * np.where(a == b, 0.5, 1)[:, None]
        return cls(middle, radius, sums)

    def nodes(self, count: int) -> Floats:
        return self.middle + self.radius * chebyshev.chebpts1(count)

    def on_nodes(self, count: int) -> Floats:
        return self.sums[:, :count] @ to_coefficients(count)


@dataclass(frozen=True)
class Expansion:
    """Pseudo-records, sorted by their keys as patterns are."""

    keys: Ints
    index: Floats
    moments: Floats
    """Their weights, which may be negative, are `powers_of(β − centre) @ moments`."""
    centre: Floats
    wall: Floats
    """Far out the expansion may rise without end, so it stops where this quadratic form is 1."""

    @classmethod
    def empty(cls) -> "Expansion":
        nothing = np.zeros((0, 0))
        return cls(np.zeros(0, np.int64), np.zeros(0), nothing, np.zeros(0), nothing)

    def distance(self, theta: Floats) -> Floats:
        """From the centre, as a share of the way to the wall."""
        gap = theta[..., : len(self.centre)] - self.centre
        return np.sqrt(np.abs(((gap @ self.wall) * gap).sum(axis=-1)))
