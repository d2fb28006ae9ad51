"""The distribution of the true value: for each person, on average, and as draws."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from heapbayes.likelihood.structure import Structure
from heapbayes.validate.types import Floats, Ints

_FEW_VALUES = 50
_MAX_CELLS_AT_ONCE = 2_000_000


def true_mass(structure: Structure, theta: Floats, arm: int, index: Floats) -> Floats:
    """P(true value) for each linear index, as columns; the last row is all that lies beyond."""
    with np.errstate(all="ignore"):
        exposure = structure.cumulative(theta, arm)[:, None] * np.exp(index)
        log_survival = structure.law.log_survival(np, exposure, structure.variance(theta))
        mass = np.exp(log_survival)
        mass[:-1] *= np.where(mass[:-1] == 0, 0, -np.expm1(np.diff(log_survival, axis=0)))
    return mass + 0.0  # turns −0 into 0


def _lagrange(index: Floats, count: int, degree: int) -> Iterator[tuple[Ints, Floats]]:
    """Among even nodes, each of the few nearest to each index, with its polynomial's value."""
    position = (index - index.min()) * ((count - 1) / np.ptp(index))
    first = np.clip(position.astype(np.intp) - degree // 2, 0, count - 1 - degree)
    near = range(degree + 1)
    for k in near:
        yield (
            first + k,
            np.asarray(math.prod((position - first - j) / (k - j) for j in near if j != k)),
        )


def _on_nodes(index: Floats, weights: Floats, count: int, degree: int) -> tuple[Floats, Floats]:
    """Even nodes, among the nearest of which Lagrange's polynomials share each weight out."""
    shared = np.zeros((len(weights), count))
    for node, part in _lagrange(index, count, degree):
        shared += [np.bincount(node, row * part, count) for row in weights]
    return np.linspace(index.min(), index.max(), count), shared


def nodes_for(index: Floats, count: int, degree: int) -> tuple[Floats, sparse.csc_array]:
    """The same nodes, and the share of each index in each as a matrix."""
    nodes, parts = (
        np.stack(own, axis=1).ravel() for own in zip(*_lagrange(index, count, degree), strict=True)
    )
    opening = np.arange(len(index) + 1) * (degree + 1)
    sharing = sparse.csc_array((parts, nodes, opening), (count, len(index)))
    return np.linspace(index.min(), index.max(), count), sharing


def average_mass(
    structure: Structure, theta: Floats, arm: int, index: Floats, weights: Floats
) -> Floats:
    """The weighted sum of `true_mass` over people, with a column for each row of `weights`.

    The mass depends on a person through one number, so a large sample is first shared out among
    nodes. Where the values are many, fewer nodes of a higher degree are as exact, and cheaper.
    """
    weights = np.atleast_2d(weights)
    count, degree = (1024, 1) if structure.windows.latent <= _FEW_VALUES else (96, 3)
    if len(index) and not np.ptp(index):
        index, weights = index[:1], weights.sum(axis=1, keepdims=True)
    elif len(index) > 2 * count:
        index, weights = _on_nodes(index, weights, count, degree)
    pieces = 1 + len(index) * structure.windows.latent // _MAX_CELLS_AT_ONCE
    runs = zip(np.array_split(index, pieces), np.array_split(weights.T, pieces), strict=True)
    return np.asarray(sum(true_mass(structure, theta, arm, i) @ w for i, w in runs))


def draw_true(
    structure: Structure,
    theta: Floats,
    arm: int,
    index: Floats,
    at_least: Ints | int,
    rng: np.random.Generator,
) -> Ints:
    """True values, counted from start, given that they are `at_least` so much."""
    law, variance, risk = structure.law, structure.variance(theta), np.exp(index)
    total = structure.cumulative(defined(theta), arm)
    with np.errstate(all="ignore"):
        reached = law.log_survival(np, total[at_least] * risk, variance)
        exposure = law.exposure(reached - rng.exponential(size=len(risk)), variance) / risk
    return np.maximum(np.searchsorted(total, np.minimum(exposure, 1e300)) - 1, at_least)


def defined(theta: Floats) -> Floats:
    """Nobody in the data was at risk in an undefined period, so nobody simulated exits there."""
    return np.where(np.isnan(theta), 0.0, theta)
