"""The series (19): the density a e^{−au} (Σ b_l L_l(au))² / Σ b_l², fitted to censored times.

L_l is the Laguerre polynomial of degree l, a is the rate, and t stands for au.
"""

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
    powers = np.zeros((size, size))
    for degree, unit_vector in enumerate(np.eye(size)):
        powers[degree, : degree + 1] = laguerre.lag2poly(unit_vector)
    tails = np.array([[np.convolve(first, second) for first in powers] for second in powers])
    # Integration by parts, from the highest power down.
    for power in range(2 * size - 2, 0, -1):
        tails[..., power - 1] += power * tails[..., power]
    return powers, tails


@dataclass(frozen=True)
class Series:
    """A distribution of the form (19), with the rate a and the coefficients b."""

    rate: float
    coefficients: Floats

    @cached_property
    def _normalised(self) -> Floats:
        return self.coefficients / np.linalg.norm(self.coefficients)

    @cached_property
    def _amplitude(self) -> Floats:
        """The normalised series Σ b_l L_l, in powers of t."""
        powers, _ = _tables(len(self.coefficients))
        return self._normalised @ powers

    @cached_property
    def _scaled_survival(self) -> Floats:
        """The survival function times e^t, in powers of t."""
        _, tails = _tables(len(self.coefficients))
        return self._normalised @ (self._normalised @ tails)

    def log_density(self, u: Floats) -> Floats:
        t = self.rate * u
        return np.log(self.rate * polynomial.polyval(t, self._amplitude) ** 2 + 1e-300) - t

    def log_survival(self, u: Floats) -> Floats:
        t = self.rate * u
        return np.log(polynomial.polyval(t, self._scaled_survival)) - t

    def hazard(self, u: Floats) -> Floats:
        return np.exp(self.log_density(u) - self.log_survival(u))

    def log_density_slope(self, u: Floats) -> Floats:
        t = self.rate * u
        amplitude = polynomial.polyval(t, self._amplitude)
        derivative = polynomial.polyval(t, polynomial.polyder(self._amplitude))
        return self.rate * (2 * (derivative / amplitude) - 1)

    def vanishes_below(self, top: float) -> bool:
        """Whether the density has a zero before this time."""
        amplitude = polynomial.polyval(np.linspace(0, self.rate * top, 200), self._amplitude)
        return bool(np.ptp(np.sign(amplitude)))


def _binned(times: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The means and sizes of runs of the sorted times, so that a fit costs the same at any N."""
    if not len(times):
        return times, times
    starts = np.unique(np.linspace(0, len(times), _BINS, endpoint=False).astype(int))
    order = np.argsort(times)
    sizes = np.add.reduceat(weights[order], starts)
    return np.add.reduceat((weights * times)[order], starts) / sizes, sizes


def _series_at(point: Floats) -> Series:
    """The series of an optimiser's point: log a, and then every coefficient but b₀ = 1."""
    log_rate = np.clip(point[0], -300, 300)
    return Series(float(np.exp(log_rate)), np.r_[1, point[1:]])


class _Loss:
    """Minus the log-likelihood per exit, of binned exits and censored times; and its gradient."""

    def __init__(self, times: Floats, ended: Mask, weights: Floats) -> None:
        self._exits, self._exit_counts = _binned(times[ended], weights[ended])
        self._censored, self._censored_counts = _binned(times[~ended], weights[~ended])
        self._n_people = weights.sum()
        self.n_exits = float(self._exit_counts.sum())

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        series = _series_at(point)
        exits = self._exits
        censored = self._censored
        value = self._exit_counts @ series.log_density(exits)
        value += self._censored_counts @ series.log_survival(censored)
        in_log_rate = self._exit_counts @ (1 + exits * series.log_density_slope(exits))
        in_log_rate -= self._censored_counts @ (censored * series.hazard(censored))

        # The density and the survival are quadratic in b, so each slope has a factor of two.
        b = series.coefficients
        powers, tails = _tables(len(b))
        basis = powers @ np.vander(series.rate * exits, len(b), increasing=True).T
        tail = b @ tails @ np.vander(series.rate * censored, tails.shape[-1], increasing=True).T
        from_exits = basis / (b @ basis) @ self._exit_counts
        from_censored = tail / (b @ tail) @ self._censored_counts
        from_norm = self._n_people * b / (b @ b)
        in_b = 2 * (from_exits + from_censored - from_norm)
        return -float(value) / self.n_exits, -np.r_[in_log_rate, in_b[1:]] / self.n_exits


def _starts(log_rate: float, previous: Floats) -> list[Floats]:
    """Points of one degree more than `previous`, from the exponential's log rate and from it."""
    higher = np.zeros(len(previous) - 1)
    # At the exponential the first coefficient has no slope of its own, so start on both sides.
    return [
        np.r_[log_rate - 0.5, 0.3, higher],
        np.r_[log_rate + 0.5, -0.3, higher],
        np.r_[previous, 0.05],
    ]


def fit_series(times: Floats, ended: Mask, top: float, weights: Floats) -> Series:
    """The series of maximum likelihood, with the degree that the BIC picks.

    A density with a zero below `top` would give infinite weights, and is passed over.
    """
    loss = _Loss(times, ended, weights)
    log_rate = float(np.log(loss.n_exits / (weights @ times)))
    best = np.array([log_rate])
    lowest_bic, _ = loss(best)
    previous = best
    for degree in range(1, _MAX_DEGREE + 1):
        with np.errstate(all="ignore"):
            minima = [
                minimize(loss, start, jac=True, tol=1e-3) for start in _starts(log_rate, previous)
            ]
        penalty = degree * np.log(loss.n_exits) / (2 * loss.n_exits)
        previous = np.r_[previous, 0.0]
        # From the worst to the best, so that the best usable one starts the next degree.
        for minimum in sorted(minima, key=lambda minimum: -minimum.fun):
            if not np.isfinite(minimum.fun) or _series_at(minimum.x).vanishes_below(top):
                continue
            previous = minimum.x
            if minimum.fun + penalty < lowest_bic:
                best = minimum.x
                lowest_bic = minimum.fun + penalty
    return _series_at(best)
