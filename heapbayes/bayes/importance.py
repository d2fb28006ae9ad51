"""Pareto-smoothed importance weights, through ArviZ."""

import numpy as np
from scipy.special import logsumexp

from heapbayes.validate.types import Floats, Ints


def reliable_below(draws: int) -> float:
    """The largest Pareto k that so many draws can bear (Vehtari et al. 2024)."""
    return min(1 - 1 / np.log10(max(draws, 11)), 0.7)


def smooth(log_ratios: Floats, efficiency: float = 1.0) -> tuple[Floats, float]:
    """Normalised log weights and Pareto k. Weights with no tail to fit get k = 0."""
    from arviz_stats.base import array_stats

    if np.isnan(log_ratios).any() or not np.isfinite(log_ratios.max()):
        return np.full(len(log_ratios), -np.log(len(log_ratios))), np.inf
    if np.ptp(log_ratios) > 1e-9:
        try:
            with np.errstate(all="ignore"):
                # ArviZ takes log-likelihoods, so it negates what it is given.
                weights, k = array_stats.psislw(-log_ratios, r_eff=efficiency)
            if np.isfinite(k):
                return weights, float(k)
        except ValueError:
            pass  # "All tail values are the same", as under a flat prior
    weights = log_ratios - logsumexp(log_ratios)
    return weights, 0.0 if weights.max() < np.log(10 / len(weights)) else np.inf


def resampled_in_order(log_weights: Floats, rng: np.random.Generator) -> Ints:
    """Systematic resampling within each row: the draw that takes each place."""
    total = np.cumsum(np.exp(log_weights - log_weights.max(axis=1, keepdims=True)), axis=1)
    places = np.arange(total.shape[1])
    return np.array(
        [np.searchsorted(row, (places + rng.random()) / len(row) * row[-1]) for row in total]
    )
