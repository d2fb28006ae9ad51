"""What the noise in its weights does to two-step GMM: to its variance, its mean and its J.

The second step solves G′Ω⁻¹g = 0. The textbook lets only the moments g vary, though the same
units also give their slopes G and their variance Ω.
"""

from collections.abc import Iterator

import numpy as np

from heapbayes.families.panel.gmm import Moments, Terms
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats, Ints

_MOST_SKEWING_UNITS = 1000


def _by_unit(unit: Ints, rows: Floats, count: int) -> Floats:
    return np.array([np.bincount(unit, row, count) for row in rows])


def _curvature(terms: Terms, scale: Floats, weight: Floats) -> Floats:
    """The weighted sum of the second derivatives of v."""
    cross = (terms.slopes * weight) @ scale.T
    return -cross - cross.T - (scale * (weight * terms.v)) @ scale.T


def influence(moments: Moments, theta: Floats, first_step: Floats) -> Floats:
    """The derivative of z in each unit's weight, from the same rows for the first step.

    It holds Windmeijer's (2005) term, the first step's effect on Ω, and also the unit's own
    entries in Ω and G. With A = Ω⁻¹G and λ = Ω⁻¹g held, G′Ω⁻¹g changes as G′λ + A′g − A′Ωλ does.
    """
    pairs, (count, size) = moments.likelihood.pairs, first_step.shape
    weights = pairs.unit_weights(moments.likelihood.weights)
    solved = moments.root.T @ np.column_stack(moments.whitened(theta)[::-1])

    def groups() -> Iterator[tuple[Ints, Floats, Floats, Terms, Terms]]:
        """With each group, [A, λ] as they act on its instruments."""
        for pair, rows, columns, held, now in moments.parts(theta):
            own, scale = np.zeros((size, size + 1)), np.zeros_like(held.slopes)
            np.add.at(own, columns, solved[rows])
            scale[len(pairs.change) :] = pairs.scale.take(pair, axis=1)
            yield pairs.unit[pair], own, scale, held, now

    # Ω is the sum of the squares of the units' moments, so A′Ωλ is the sum of these products.
    projected = sum(
        _by_unit(unit, own.T @ held.slopes * held.residual, count)
        for unit, own, _, held, _ in groups()
    )
    on_a, on_l = np.split(projected, [size])
    direct, in_second, in_first = -on_a * on_l, np.zeros((size, size)), np.zeros((size, size))
    for unit, own, scale, held, now in groups():
        a, multiplier, w = own[:, :size].T, own[:, size], weights[unit]
        mixed, pull, tilt = a @ held.slopes, multiplier @ held.slopes, multiplier @ scale
        pull_slopes = -held.slopes * tilt - scale * (pull + held.v * tilt)
        steep = now.slopes * now.variance
        direct += _by_unit(unit, mixed * now.residual - steep * pull, count)

        steep = steep * w
        in_second += (steep * (pull * np.tanh(now.v / 2))) @ now.slopes.T - mixed @ steep.T
        in_second -= _curvature(now, scale, w * pull * now.variance)

        own_l, held_steep = on_l[0, unit], held.slopes * held.variance
        in_first += a @ _curvature(held, scale, w * (now.residual - own_l * held.residual))
        in_first += (mixed * (w * own_l)) @ held_steep.T - steep @ pull_slopes.T
        in_first -= (on_a[:, unit] * w) @ (pull_slopes * held.residual - held_steep * pull).T
    return -np.linalg.solve(in_second, direct + in_first @ first_step.T).T


def skewness_effects(moments: Moments, theta: Floats) -> tuple[Floats, float]:
    """The bias of z, and the mean of J over its degrees of freedom, both to order 1 / N.

    Skewed moments are correlated with their own estimated variance (Newey and Smith 2004). With
    P the products of the units' whitened moments, once the part that fits z is taken out,
    J gains the sum of Pᵢⱼ³ + Pᵢᵢ Pᵢⱼ Pⱼⱼ.
    """
    slopes = moments.whitened(theta)[1]
    inverse, skew = np.linalg.pinv(slopes), np.zeros(len(slopes))
    spare, largest = np.eye(len(slopes)) - slopes @ inverse, np.zeros((len(slopes), 0))
    for weights, totals in moments.of_units():
        # A unit enters both the moments and their variance, so a cube has its weight twice.
        whitened = moments.root @ totals * weights ** (2 / 3)
        left = spare @ whitened
        skew += whitened @ (left**2).sum(axis=0)
        # All pairs of units would be too many, and the cubes of the others are slight.
        largest = np.hstack([largest, left])
        largest = largest[:, np.argsort((largest**2).sum(axis=0))[-_MOST_SKEWING_UNITS:]]
    products = largest.T @ largest
    excess = np.vdot(products * products, products) + skew @ spare @ skew
    return inverse @ skew, 1 + float(excess) / moments.df


def design_effects(moments: Moments, theta: Floats, people: SampleDesign) -> tuple[float, int]:
    """What J must be divided by under a survey design, and its degrees of freedom then.

    J is a weighted sum of chi-squares, whose first two moments are matched (Rao and Scott 1984).
    The squares of estimated weights sum to too much, by an amount that their own df gives.
    """
    slopes = moments.whitened(theta)[1]
    spare = (np.eye(len(slopes)) - slopes @ np.linalg.pinv(slopes)) @ moments.root
    rows = np.vstack([totals.T @ spare.T for _, totals in moments.of_units()])
    variance = people.variance_of_total([(slice(None), rows)])
    total, free = np.trace(variance), min(people.occupied - 1, people.df())
    squares = max(np.vdot(variance, variance) - total**2 / free, total**2 / moments.df)
    df = max(round(total**2 / squares), 1)
    return float(total / df), df
