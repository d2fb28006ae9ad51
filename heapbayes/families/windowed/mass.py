"""The distribution of the true value: for each person, on average, and as draws."""

import numpy as np

from heapbayes.core.types import Floats, Ints
from heapbayes.families.windowed.structure import Structure

_MAX_NODES = 1024
_MAX_CELLS_AT_ONCE = 2_000_000


def true_mass(structure: Structure, z: Floats, arm: int, index: Floats) -> Floats:
    """P(true value) for each linear index, as columns; the last row is all that lies beyond."""
    with np.errstate(all="ignore"):
        exposure = structure.cumulative(z, arm)[:, None] * np.exp(index)
        log_survival = structure.law.log_survival(np, exposure, structure.variance(z))
        mass = np.exp(log_survival)
        mass[:-1] *= np.where(mass[:-1] == 0, 0, -np.expm1(np.diff(log_survival, axis=0)))
    return mass + 0.0  # turns −0 into 0


def average_mass(
    structure: Structure, z: Floats, arm: int, index: Floats, weights: Floats
) -> Floats:
    """The weighted sum of `true_mass` over people, with a column for each row of `weights`.

    The mass depends on a person through one number, so a large sample is first shared out among
    evenly spaced nodes. The relative error is of the order of their spacing squared.
    """
    weights = np.atleast_2d(weights)
    if len(index) > 2 * _MAX_NODES and (span := np.ptp(index)) > 0:
        position = (index - index.min()) * ((_MAX_NODES - 1) / span)
        left = np.minimum(position.astype(np.intp), _MAX_NODES - 2)
        to_right = weights * (position - left)
        weights = np.array([np.bincount(left, row, _MAX_NODES) for row in weights - to_right])
        weights[:, 1:] += [np.bincount(left, row, _MAX_NODES - 1) for row in to_right]
        index = np.linspace(index.min(), index.max(), _MAX_NODES)
    pieces = 1 + len(index) * structure.windows.latent // _MAX_CELLS_AT_ONCE
    runs = zip(np.array_split(index, pieces), np.array_split(weights.T, pieces), strict=True)
    return np.asarray(sum(true_mass(structure, z, arm, i) @ w for i, w in runs))


def draw_true(
    structure: Structure,
    z: Floats,
    arm: int,
    index: Floats,
    at_least: Ints | int,
    rng: np.random.Generator,
) -> Ints:
    """True values, counted from start, given that they are `at_least` so much."""
    law, variance, risk = structure.law, structure.variance(z), np.exp(index)
    total = structure.cumulative(defined(z), arm)
    with np.errstate(all="ignore"):
        reached = law.log_survival(np, total[at_least] * risk, variance)
        exposure = law.exposure(reached - rng.exponential(size=len(risk)), variance) / risk
    return np.maximum(np.searchsorted(total, np.minimum(exposure, 1e300)) - 1, at_least)


def defined(z: Floats) -> Floats:
    """Nobody in the data was at risk in an undefined period, so nobody simulated exits there."""
    return np.where(np.isnan(z), 0.0, z)
