"""What a short pilot run teaches the main one: its coordinates, and how far to thin it.

A posterior with several penalised terms is close to normal in all but a few directions, which are
curved or have long tails. nutpie's metric takes those for narrower than they are, so that its paths
turn back before they have crossed them. The pooled draws of a pilot show which they are.
"""

import math

import numpy as np
from scipy.fft import dct

from heapbayes.bayes.convergence import Convergence
from heapbayes.bayes.sampling.whitening import LogDensity, Whitening
from heapbayes.validate.types import Floats

_FEWEST_DRAWS = 1000
_DRAWS_PER_VARIABLE = 10
_WIDER_THAN_BY_CHANCE = 2.0
"""With ten draws a variable, chance alone makes some direction's variance nearly twice its own."""
_RIDGE = 1e-8
"""It keeps the covariances invertible even if the pilot's chains were stuck."""
_SLOWEST_PACE = 12
"""In transitions for an independent draw. A pilot is too short to measure a slower one."""


def pilot_draws(size: int, chains: int) -> int:
    """The length of each of the pilot's chains, for a posterior of `size` variables."""
    in_all = max(_FEWEST_DRAWS, _DRAWS_PER_VARIABLE * size)
    return max(math.ceil(in_all / chains), _DRAWS_PER_VARIABLE)


def _power(matrix: Floats, exponent: float) -> Floats:
    """A power of a symmetric matrix whose eigenvalues are positive, but for rounding error."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, _RIDGE**2) ** exponent) @ vectors.T


def _covariance(rows: Floats) -> Floats:
    return np.cov(rows.T) + _RIDGE * np.eye(rows.shape[1])


def pilot_whitening(density: LogDensity, points: Floats) -> Whitening:
    """Coordinates for the main run, from the pilot's draws, which are the rows of `points`.

    With C the covariance of the draws and F that of their gradients, the metric M solves
    M F M = C. That is exact for a normal, however few the draws. Directions in which the draws are
    still clearly wider than M are then given their whole width.
    """
    gradients = np.array([density(point)[1] for point in points])
    scale = np.sqrt((points.std(axis=0) + _RIDGE) / (gradients.std(axis=0) + _RIDGE))
    of_draws = _covariance(points / scale)
    of_gradients = _covariance(gradients * scale)
    half = _power(of_gradients, 0.5)
    inverse_half = _power(of_gradients, -0.5)
    metric = inverse_half @ _power(half @ of_draws @ half, 0.5) @ inverse_half

    inverse_root = _power(metric, -0.5)
    variances, directions = np.linalg.eigh(inverse_root @ of_draws @ inverse_root)
    is_wide = variances > _WIDER_THAN_BY_CHANCE * np.median(variances)
    stretch = np.sqrt(np.where(is_wide, variances, 1.0))
    root = (directions * stretch).T @ _power(metric, 0.5) * scale
    # nutpie always learns a diagonal metric, which would undo a stretch along one axis. This
    # rotation spreads each stretch over all the axes.
    return Whitening(points.mean(axis=0), dct(root, norm="ortho", axis=0))


def thinning(draws: Floats, wanted_worth: float) -> int:
    """The transitions for each kept draw, for it to be worth so much of an independent one.

    `draws` are the pilot's, as chains by draws by variables. The slowest variable decides.
    """
    n_chains, n_draws, _ = draws.shape
    pace = n_chains * n_draws / Convergence.of(draws, 0).ess_bulk.min()
    return math.ceil(wanted_worth * np.fmin(pace, _SLOWEST_PACE))
