"""Pareto-smoothed leave-one-out densities for many records at once (Vehtari et al. 2024).

ArviZ takes most of a millisecond for a record, which is minutes for a census. These are the same
estimates, with the tail fitted as in Zhang and Stephens (2009), and a test holds them to ArviZ's.
Their θ is minus the generalised Pareto's shape over its scale.
"""

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from heapbayes.bayes.importance import CONSTANT_WITHIN, smooth
from heapbayes.compiled.jit import compiled
from heapbayes.validate.types import Floats

_RECORDS_AT_ONCE = 64
_PRIOR_K = 0.5
_PRIOR_DRAWS = 10
"""The shape is shrunk towards `_PRIOR_K`, with the weight of so many draws."""
_SHORTEST_TAIL = 5
_LARGEST_LOG_PRODUCT = 600
"""A double overflows at about exp(709)."""
_LARGEST_LOG_FACTOR = 100
"""Factors beyond it are taken one at a time."""


def leave_each_out(log_densities: Floats, efficiency: float) -> Floats:
    """Leave out each record, given the log densities as draws by records.

    The result has three rows: the left-out log density, the fitted one, and Pareto k.
    """
    n_draws, n_records = log_densities.shape
    tail_length = _tail_length(n_draws, efficiency)
    results = np.full((3, n_records), np.nan)
    if tail_length >= _SHORTEST_TAIL:
        for first in range(0, n_records, _RECORDS_AT_ONCE):
            batch = slice(first, first + _RECORDS_AT_ONCE)
            by_record = np.ascontiguousarray(log_densities[:, batch].T)
            results[:, batch] = _leave_rows_out(by_record, tail_length)

    # Those with no tail to fit, or with ratios beyond floating point, take the careful way.
    has_failed = ~np.isfinite(results).all(axis=0)
    is_constant = np.ptp(log_densities, axis=0) <= CONSTANT_WITHIN
    for i in np.flatnonzero(has_failed | is_constant):
        log_weights, k = smooth(-log_densities[:, i], efficiency)
        left_out = logsumexp(log_densities[:, i] + log_weights)
        fitted = logsumexp(log_densities[:, i]) - np.log(n_draws)
        results[:, i] = [left_out, fitted, k]
    return results


def _tail_length(n_draws: int, efficiency: float) -> int:
    """The number of the largest ratios that are smoothed, by ArviZ's rule."""
    if n_draws * efficiency > 225:
        return int(3 * (n_draws / efficiency) ** 0.5)
    return int(n_draws / 5)


@np.errstate(all="ignore")
def _leave_rows_out(log_densities: Floats, tail_length: int) -> Floats:
    """`leave_each_out` for records as rows. It works in place on one array, for speed."""
    n_unsmoothed = log_densities.shape[1] - tail_length
    least = log_densities.min(axis=1, keepdims=True)
    ratios = np.subtract(least, log_densities)
    np.exp(ratios, out=ratios)
    ratios.partition(n_unsmoothed - 1, axis=1)
    tail = np.sort(ratios[:, n_unsmoothed:], axis=1)
    cutoff = ratios[:, [n_unsmoothed - 1]]

    shape, scale = _fit_tails(tail - cutoff)
    exponential_quantiles = -np.log1p(-np.arange(0.5, tail_length) / tail_length)
    smoothed = np.minimum(cutoff + scale * np.expm1(shape * exponential_quantiles) / shape, 1)

    # A weight times its draw's density is the same for every draw that is not smoothed.
    total_weight = ratios[:, :n_unsmoothed].sum(axis=1) + smoothed.sum(axis=1)
    left_out = np.log((n_unsmoothed + (smoothed / tail).sum(axis=1)) / total_weight)
    fitted = np.log(np.reciprocal(ratios, out=ratios).mean(axis=1))
    return np.array([left_out + least[:, 0], fitted + least[:, 0], shape[:, 0]])


def _fit_tails(excess: Floats) -> tuple[Floats, Floats]:
    """The generalised Pareto's shape and scale for each sorted row, as columns."""
    length = excess.shape[1]
    n_points = 30 + int(length**0.5)
    grid = 1 - np.sqrt(n_points / np.arange(0.5, n_points))
    quartile = excess[:, [int(length / 4 - 0.5)]]
    thetas = 1 / excess[:, -1:] + grid / (3 * quartile)
    shapes = _mean_logs(thetas, excess)
    profile_log_likelihoods = length * (np.log(-thetas / shapes) - shapes - 1)
    theta = (thetas * softmax(profile_log_likelihoods, axis=1)).sum(axis=1, keepdims=True)
    shape = _mean_logs(theta, excess)
    shrunk = (length * shape + _PRIOR_DRAWS * _PRIOR_K) / (length + _PRIOR_DRAWS)
    has_spread = quartile > excess[:, :1]
    return np.where(has_spread, shrunk, np.nan), -shape / theta


@compiled()
def _mean_logs(thetas: Any, excess: Any) -> Any:
    """The mean of log(1 − θ x) over each row of `excess`, for each θ in that row of `thetas`.

    Factors are multiplied for as long as they cannot overflow, which saves most logarithms.
    """
    length = excess.shape[1]
    means = np.zeros(thetas.shape)
    product = np.empty(thetas.shape[1])
    for row in range(len(thetas)):
        theta = thetas[row]
        largest = excess[row, -1]
        log_factor = max(abs(np.log(1 - theta[0] * largest)), abs(np.log(1 - theta[-1] * largest)))
        n_factors = 1
        if log_factor < _LARGEST_LOG_FACTOR:
            n_factors += int(_LARGEST_LOG_PRODUCT / (log_factor + 1e-3))
        for first in range(0, length, n_factors):
            product.fill(1.0)
            for i in range(first, min(first + n_factors, length)):
                x = excess[row, i]
                for j in range(len(theta)):
                    product[j] *= 1 - theta[j] * x
            for j in range(len(theta)):
                means[row, j] += math.log(product[j]) / length
    return means
