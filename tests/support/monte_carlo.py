"""Tolerances for figures that come from a posterior's draws.

A seed repeats the draws on one machine. Another processor rounds differently, and its chains are
as good as independent, so a figure can be held only to its Monte Carlo error.
"""

import numpy as np
from arviz_stats.base import array_stats

ERRORS_ALLOWED = 4
"""A normal error passes this once in 16,000 tries."""


def error_of_mean(draws, chains=4):
    """The Monte Carlo standard error of the mean of one quantity's draws, chain after chain."""
    return float(array_stats.mcse(np.reshape(draws, (chains, -1)), method="mean"))


def error_of_quantile(draws, probability, chains=4):
    """The same for a quantile."""
    by_chain = np.reshape(draws, (chains, -1))
    return float(array_stats.mcse(by_chain, method="quantile", prob=probability))


def between_two_runs(error):
    """How far two runs may differ, when each has this error."""
    return ERRORS_ALLOWED * np.sqrt(2) * error
