"""Pareto-smoothed importance weights, through ArviZ, and resampling by them."""

import numpy as np
from scipy.special import logsumexp

from heapbayes.validate.types import Floats, Ints

CONSTANT_WITHIN = 1e-9
"""Log ratios that span no more than this differ only by rounding error."""
_HARMLESS_WEIGHT = 10
"""Without a fitted tail, weights are trusted if none is this many times their mean."""


def reliable_below(draws: int) -> float:
    """The largest Pareto k that so many draws can bear (Vehtari et al. 2024)."""
    return min(1 - 1 / np.log10(max(draws, 11)), 0.7)


def smooth(log_ratios: Floats, efficiency: float = 1.0) -> tuple[Floats, float]:
    """Normalised log weights and Pareto k. Harmless weights with no tail to fit get k = 0."""
    from arviz_stats.base import array_stats

    count = len(log_ratios)
    if np.isnan(log_ratios).any() or not np.isfinite(log_ratios.max()):
        return np.full(count, -np.log(count)), np.inf
    if np.ptp(log_ratios) > CONSTANT_WITHIN:
        try:
            with np.errstate(all="ignore"):
                # ArviZ takes log-likelihoods, so it negates what it is given.
                log_weights, k = array_stats.psislw(-log_ratios, r_eff=efficiency)
            if np.isfinite(k):
                return log_weights, float(k)
        except ValueError:
            pass  # "All tail values are the same", as under a flat prior
    log_weights = log_ratios - logsumexp(log_ratios)
    is_harmless = log_weights.max() < np.log(_HARMLESS_WEIGHT / count)
    return log_weights, 0.0 if is_harmless else np.inf


def resampled_in_order(log_weights: Floats, rng: np.random.Generator) -> Ints:
    """Systematic resampling within each row: the draw that takes each place."""
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    count = weights.shape[1]
    chosen = []
    for cumulative in np.cumsum(weights, axis=1):
        targets = (np.arange(count) + rng.random()) / count * cumulative[-1]
        chosen.append(np.searchsorted(cumulative, targets))
    return np.array(chosen)
