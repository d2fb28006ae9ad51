"""Pareto-smoothed leave-one-out densities for many records at once (Vehtari et al. 2024).

ArviZ takes most of a millisecond for a record, which is minutes for a census. These are the same
estimates, with the tail fitted as in Zhang and Stephens (2009), and a test holds them to ArviZ's.
"""

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from heapbayes.bayes.importance import smooth
from heapbayes.compiled.jit import compiled
from heapbayes.validate.types import Floats

_RECORDS_AT_ONCE = 64
_PRIOR_K, _PRIOR_DRAWS = 0.5, 10


@compiled()
def _mean_logs(theta: Any, excess: Any) -> Any:
    """The mean of log(1 − θ x) over each row of `excess`, for each θ in that row of `theta`.

    Factors are multiplied for as long as they cannot overflow, which saves most logarithms.
    """
    found, product, length = np.zeros(theta.shape), np.empty(theta.shape[1]), excess.shape[1]
    for row in range(len(theta)):
        own, largest = theta[row], excess[row, -1]
        widest = max(abs(np.log(1 - own[0] * largest)), abs(np.log(1 - own[-1] * largest)))
        factors = int(600 / (widest + 1e-3)) + 1 if widest < 100 else 1
        for first in range(0, length, factors):
            product.fill(1.0)
            for i in range(first, min(first + factors, length)):
                x = excess[row, i]
                for j in range(len(own)):
                    product[j] *= 1 - own[j] * x
            for j in range(len(own)):
                found[row, j] += math.log(product[j]) / length
    return found


def _fit_tails(excess: Floats) -> tuple[Floats, Floats]:
    """The generalised Pareto's shape and scale for each sorted row, as columns."""
    length = excess.shape[1]
    points = 30 + int(length**0.5)
    grid, quartile = (
        1 - np.sqrt(points / np.arange(0.5, points)),
        excess[:, [int(length / 4 - 0.5)]],
    )
    theta = 1 / excess[:, -1:] + grid / (3 * quartile)
    shapes = _mean_logs(theta, excess)
    weights = softmax(length * (np.log(-theta / shapes) - shapes - 1), axis=1)
    mean = (theta * weights).sum(axis=1, keepdims=True)
    shape = _mean_logs(mean, excess)
    shrunk = (length * shape + _PRIOR_DRAWS * _PRIOR_K) / (length + _PRIOR_DRAWS)
    return np.where(quartile > excess[:, :1], shrunk, np.nan), -shape / mean


@np.errstate(all="ignore")
def _of_rows(logs: Floats, length: int) -> Floats:
    draws, least = logs.shape[1], logs.min(axis=1, keepdims=True)
    ratios = np.subtract(least, logs)
    np.exp(ratios, out=ratios)
    ratios.partition(draws - length - 1, axis=1)
    tail, cutoff = np.sort(ratios[:, -length:], axis=1), ratios[:, [-length - 1]]
    shape, scale = _fit_tails(tail - cutoff)
    levels = -np.log1p(-np.arange(0.5, length) / length)
    smoothed = np.minimum(cutoff + scale * np.expm1(shape * levels) / shape, 1)
    # A weight times its draw's density is the same for every draw that is not smoothed.
    total = ratios[:, :-length].sum(axis=1) + smoothed.sum(axis=1)
    left_out = np.log((draws - length + (smoothed / tail).sum(axis=1)) / total)
    fitted = np.log(np.reciprocal(ratios, out=ratios).mean(axis=1))
    return np.array([left_out + least[:, 0], fitted + least[:, 0], shape[:, 0]])


def leave_each_out(logs: Floats, efficiency: float) -> Floats:
    """From log densities as draws by records: the left-out ones, the fitted ones, and Pareto k."""
    draws, records = logs.shape
    length = int(3 * (draws / efficiency) ** 0.5 if draws * efficiency > 225 else draws / 5)
    found = np.full((3, records), np.nan)
    for first in range(0, records if length >= 5 else 0, _RECORDS_AT_ONCE):
        run = slice(first, first + _RECORDS_AT_ONCE)
        found[:, run] = _of_rows(np.ascontiguousarray(logs[:, run].T), length)
    # Those with no tail to fit, or with ratios beyond floating point, take the careful way.
    for i in np.flatnonzero(~np.isfinite(found).all(axis=0) | (np.ptp(logs, axis=0) <= 1e-9)):
        weights, k = smooth(-logs[:, i], efficiency)
        found[:, i] = logsumexp(logs[:, i] + weights), logsumexp(logs[:, i]) - np.log(draws), k
    return found
