"""The series (19): the density a e^{−au} (Σ b_l L_l(au))² / Σ b_l², fitted to censored times."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import laguerre, polynomial
from scipy.optimize import minimize

from heapbayes.validate.types import Floats, Mask

_MAX_DEGREE = 3
_BINS = 200


@cache
def _tables(size: int) -> tuple[Floats, Floats]:
    """In powers of t: each L_l; and for each product of two, e^t ∫ e^{−s} L_k L_l ds from t on."""
    powers = np.array(
        [np.r_[laguerre.lag2poly(row), np.zeros(size)][:size] for row in np.eye(size)]
    )
    tails = np.array([[np.convolve(a, b) for a in powers] for b in powers])
    for power in range(2 * size - 2, 0, -1):
        tails[..., power - 1] += power * tails[..., power]
    return powers, tails


@dataclass(frozen=True)
class Series:
    rate: float
    coefficients: Floats

    @cached_property
    def _polynomials(self) -> tuple[Floats, Floats]:
        """In t = au: the normalised series, and S e^t."""
        b = self.coefficients / np.linalg.norm(self.coefficients)
        powers, tails = _tables(len(b))
        return b @ powers, b @ (b @ tails)

    def log_density(self, u: Floats) -> Floats:
        t = self.rate * u
        return np.log(self.rate * polynomial.polyval(t, self._polynomials[0]) ** 2 + 1e-300) - t

    def log_survival(self, u: Floats) -> Floats:
        return np.log(polynomial.polyval(self.rate * u, self._polynomials[1])) - self.rate * u

    def hazard(self, u: Floats) -> Floats:
        return np.exp(self.log_density(u) - self.log_survival(u))

    def density_slope(self, u: Floats) -> Floats:
        """f′ / f."""
        t, root = self.rate * u, self._polynomials[0]
        ratio = polynomial.polyval(t, polynomial.polyder(root)) / polynomial.polyval(t, root)
        return self.rate * (2 * ratio - 1)

    def vanishes_below(self, top: float) -> bool:
        values = polynomial.polyval(np.linspace(0, self.rate * top, 200), self._polynomials[0])
        return bool(np.ptp(np.sign(values)))


def _binned(times: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The means and sizes of runs of the sorted times, so that a fit costs the same at any N."""
    if not len(times):
        return times, times
    opening = np.unique(np.linspace(0, len(times), _BINS, endpoint=False).astype(int))
    order = np.argsort(times)
    sizes = np.add.reduceat(weights[order], opening)
    return np.add.reduceat((weights * times)[order], opening) / sizes, sizes


def fit_series(times: Floats, ended: Mask, top: float, weights: Floats | None = None) -> Series:
    """By maximum likelihood, with the degree that the BIC picks.

    A density with a zero below `top` would give infinite weights, and is passed over.
    """
    weights = np.ones(len(times)) if weights is None else weights
    (exits, n_exits), (stays, n_stays) = (_binned(times[s], weights[s]) for s in (ended, ~ended))
    count, people = float(n_exits.sum()), weights.sum()

    def series(point: Floats) -> Series:
        return Series(float(np.exp(np.clip(point[0], -300, 300))), np.r_[1, point[1:]])

    def loss(point: Floats) -> tuple[float, Floats]:
        one = series(point)
        b, t, s = one.coefficients, one.rate * exits, one.rate * stays
        powers, tails = _tables(len(b))
        basis = powers @ np.vander(t, len(b), increasing=True).T
        half = b @ tails @ np.vander(s, tails.shape[-1], increasing=True).T
        value = n_exits @ one.log_density(exits) + n_stays @ one.log_survival(stays)
        in_rate = n_exits @ (1 + exits * one.density_slope(exits)) - n_stays @ (
            stays * one.hazard(stays)
        )
        in_b = basis / (b @ basis) @ n_exits + half / (b @ half) @ n_stays - people * b / (b @ b)
        return -float(value) / count, -np.r_[in_rate, 2 * in_b[1:]] / count

    best = last = exponential = np.array([np.log(count / (weights @ times))])
    lowest = loss(best)[0]
    for degree in range(1, _MAX_DEGREE + 1):
        # At the exponential the first coefficient has no slope of its own, so start on both sides.
        starts = [
            np.r_[exponential + shift, b, np.zeros(degree - 1)]
            for shift, b in ((-0.5, 0.3), (0.5, -0.3))
        ]
        with np.errstate(all="ignore"):
            found = [
                minimize(loss, start, jac=True, tol=1e-3) for start in (*starts, np.r_[last, 0.05])
            ]
        for one in sorted(found, key=lambda one: -one.fun):
            if np.isfinite(one.fun) and not series(one.x).vanishes_below(top):
                last = one.x
                if (penalised := one.fun + degree * np.log(count) / (2 * count)) < lowest:
                    best, lowest = one.x, penalised
        last = np.r_[last, np.zeros(degree + 1 - len(last))]
    return series(best)
