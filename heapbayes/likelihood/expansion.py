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
"""For one cell. A cell that needs more stays exact."""
_VALUES_AT_ONCE = 500_000
"""The size of the largest working array."""


def powers_of(x: Floats) -> Floats:
    """For each column: 1, its entries, and their products in the order of an upper triangle."""
    n_slopes = len(x)
    powers = np.empty((count_of_powers(n_slopes), *x.shape[1:]))
    powers[0] = 1
    powers[1 : 1 + n_slopes] = x
    start = 1 + n_slopes
    for a in range(n_slopes):
        stop = start + n_slopes - a
        np.multiply(x[a:], x[a], out=powers[start:stop])
        start = stop
    return powers


def count_of_powers(n_slopes: int) -> int:
    """The number of rows that `powers_of` gives."""
    return (n_slopes + 1) * (n_slopes + 2) // 2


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
    """The polynomials cover the indices within `radius` of `middle`."""
    sums: Floats
    """The powers of β − centre, by the degree of the polynomial."""

    @classmethod
    def of(cls, x: Floats, weights: Floats, centre: Floats) -> "CellMoments":
        """Expand the sums over the columns of `x` to second order about the slopes `centre`."""
        n_slopes = len(centre)
        index = centre @ x
        middle = (index.max() + index.min()) / 2
        # The margin keeps records off the ends, where a polynomial's derivatives are poor.
        radius = 0.55 * np.ptp(index) + 0.1

        sums = np.zeros((count_of_powers(n_slopes), MOST_NODES))
        records_at_once = _VALUES_AT_ONCE // max(sums.shape) + 1
        for first in range(0, len(index), records_at_once):
            run = slice(first, first + records_at_once)
            polynomials = chebyshev.chebvander((index[run] - middle) / radius, MOST_NODES - 1)
            sums += powers_of(x[:, run]) @ (polynomials * weights[run, None])

        # Linear terms take the first derivative, products the second, and squares half of that.
        derivative = _differentiation() / radius
        a, b = np.triu_indices(n_slopes)
        taylor_factors = np.where(a == b, 0.5, 1)
        products = slice(1 + n_slopes, None)
        sums[1:] = sums[1:] @ derivative
        sums[products] = sums[products] @ derivative * taylor_factors[:, None]
        return cls(middle, radius, sums)

    def nodes(self, count: int) -> Floats:
        """The indices of so many pseudo-records."""
        return self.middle + self.radius * chebyshev.chebpts1(count)

    def on_nodes(self, count: int) -> Floats:
        """Their moments, with a column for each."""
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
        """The expansion without any pseudo-record."""
        return cls(
            keys=np.zeros(0, np.int64),
            index=np.zeros(0),
            moments=np.zeros((0, 0)),
            centre=np.zeros(0),
            wall=np.zeros((0, 0)),
        )

    def distance(self, theta: Floats) -> Floats:
        """The distance of the slopes from the centre, as a share of the way to the wall."""
        gap = theta[..., : len(self.centre)] - self.centre
        return np.sqrt(np.abs(((gap @ self.wall) * gap).sum(axis=-1)))
