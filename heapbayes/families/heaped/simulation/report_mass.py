"""From the distribution of the true value to that of its report, and to draws of it."""

import numpy as np

from heapbayes.likelihood.averaging import Subsample
from heapbayes.likelihood.mass import average_mass
from heapbayes.likelihood.structure import Structure
from heapbayes.parts.kernel import ValueKernel, shifted
from heapbayes.validate.types import Floats, Ints

_FEWEST_NODES, _MOST_NODES = 8, 64


def reported_mass(
    structure: Structure, theta: Floats, arm: int, mass: Floats, shift: Floats | None
) -> Floats:
    """P(report) from `true_mass`, with a `shift` of the rounding for each column.

    The last row is `censor` or more.
    """
    chances = structure.kernel.values(np, theta[structure.by_group[arm].kernel])[:, :, None]
    if shift is not None:
        chances = shifted(chances, np.exp(np.clip(shift, -300, 300)))
    moving = (chances * mass[:-1, None]).reshape(-1, mass.shape[1])
    staying = np.vstack([mass[: structure.periods], mass[structure.periods :].sum(axis=0)])
    return staying + structure.windows.transfers @ moving


def _shift_nodes(shift: Floats) -> tuple[Floats, Floats]:
    """Nodes, and each person's share in each: their own values if few, or else Chebyshev's."""
    count = min(_FEWEST_NODES + int(2 * np.ptp(shift)), _MOST_NODES)
    if len(distinct := np.unique(shift)) <= _MOST_NODES // 2:
        return distinct, 1.0 * (distinct[:, None] == shift)
    middle, half = (distinct[-1] + distinct[0]) / 2, np.ptp(shift) / 2
    nodes = np.polynomial.chebyshev.chebpts1(count)
    at_nodes, at_people = (
        np.polynomial.chebyshev.chebvander(points, count - 1).T
        for points in (nodes, (shift - middle) / half)
    )
    return middle + half * nodes, np.linalg.solve(at_nodes, at_people)


def average_reports(structure: Structure, theta: Floats, arm: int, subsample: Subsample) -> Floats:
    """The weighted sum of `reported_mass` over people, as one column."""
    nodes, shares = (
        (None, 1.0)
        if subsample.shift is None or not len(subsample.shift)
        else _shift_nodes(subsample.shift)
    )
    mass = average_mass(structure, theta, arm, subsample.index, subsample.shares * shares)
    return reported_mass(structure, theta, arm, mass, nodes).sum(axis=1, keepdims=True)


def draw_reports(
    structure: Structure,
    theta: Floats,
    arm: int,
    true: Ints,
    shift: Floats | None,
    rng: np.random.Generator,
) -> Ints:
    kernel, report = structure.kernel, np.full(len(true), structure.periods)
    assert isinstance(kernel, ValueKernel)
    near = np.flatnonzero(true < structure.windows.n_true)
    at_least = kernel.values(np, theta[structure.by_group[arm].kernel])[true[near]]
    if shift is not None:
        at_least = shifted(at_least, np.exp(np.clip(shift[near, None], -300, 300)))
    # The options are the truth, and then each tie of each way.
    _, ways, ties = kernel.destinations.shape
    each = (-np.diff(at_least, append=0, axis=1) / ties).repeat(ties, axis=1)
    remaining = np.cumsum(each[:, ::-1], axis=1)[:, ::-1]
    option = (rng.random((len(near), 1)) >= 1 - remaining).sum(axis=1)
    options = np.column_stack(
        [true[near], kernel.destinations[true[near]].reshape(len(near), ways * ties)]
    )
    report[near] = options[np.arange(len(near)), option]
    return report
