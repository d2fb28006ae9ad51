"""What the noise in its weights does to two-step GMM: to its variance, its mean and its J.

The second step solves G′Ω⁻¹g = 0. The textbook lets only the moments g vary, though the same
units also give their slopes G and their variance Ω. Below, A = Ω⁻¹G and λ = Ω⁻¹g.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from heapbayes.families.panel.gmm import Moments, Terms
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats, Ints

_MOST_SKEWING_UNITS = 1000
"""All pairs of units would be too many, and the cubes of the others are slight."""


class _Switches(NamedTuple):
    """The switches at one pair of cuts, with A and λ as they act on its instruments."""

    unit: Ints
    a_and_lambda: Floats
    """A row for each instrument; the last column is λ."""
    scale_x: Floats
    """∂ log σ / ∂θ, which is zero for the slopes."""
    held: Terms
    now: Terms


def _switches(moments: Moments, theta: Floats, a_and_lambda: Floats) -> Iterator[_Switches]:
    pairs = moments.likelihood.pairs
    for part in moments.parts(theta):
        by_instrument = np.zeros((len(theta), len(theta) + 1))
        np.add.at(by_instrument, part.columns, a_and_lambda[part.rows])
        scale_x = np.zeros_like(part.held.slopes)
        scale_x[len(pairs.change) :] = pairs.scale.take(part.pair, axis=1)
        yield _Switches(pairs.unit[part.pair], by_instrument, scale_x, part.held, part.now)


def _by_unit(unit: Ints, rows: Floats, n_units: int) -> Floats:
    """Each row's sums over the switches of each unit."""
    return np.array([np.bincount(unit, row, n_units) for row in rows])


def _curvature(terms: Terms, scale_x: Floats, weight: Floats) -> Floats:
    """The weighted sum of the second derivatives of v."""
    cross = (terms.slopes * weight) @ scale_x.T
    return -cross - cross.T - (scale_x * (weight * terms.v)) @ scale_x.T


def influence(moments: Moments, theta: Floats, first_step: Floats) -> Floats:
    """The derivative of θ in each unit's weight, as rows. `first_step` is that of the first step.

    It holds Windmeijer's (2005) term, the first step's effect on Ω, and also the unit's own
    entries in Ω and G. With A and λ held, G′Ω⁻¹g changes as F = G′λ + A′g − A′Ωλ does. So F is
    differentiated in the weights, in the second step's θ and in the first step's.
    """
    n_units, size = first_step.shape
    unit_weights = moments.likelihood.pairs.unit_weights(moments.likelihood.weights)
    whitened_moments, whitened_slopes = moments.whitened(theta)
    a_and_lambda = moments.root.T @ np.column_stack([whitened_slopes, whitened_moments])

    # Ω is the sum of the squares of the units' moments gᵢ, so A′Ωλ is the sum of (A′gᵢ)(λ′gᵢ).
    projected = np.zeros((size + 1, n_units))
    for switches in _switches(moments, theta, a_and_lambda):
        terms = switches.a_and_lambda.T @ switches.held.slopes * switches.held.residual
        projected += _by_unit(switches.unit, terms, n_units)
    a_moment = projected[:size]
    lambda_moment = projected[size]

    in_weights = -a_moment * lambda_moment
    in_second = np.zeros((size, size))
    in_first = np.zeros((size, size))
    for unit, by_instrument, scale_x, held, now in _switches(moments, theta, a_and_lambda):
        weight = unit_weights[unit]
        a = by_instrument[:, :size].T
        multiplier = by_instrument[:, size]
        a_instrument = a @ held.slopes
        lambda_instrument = multiplier @ held.slopes

        probability_slopes = now.slopes * now.variance
        terms = a_instrument * now.residual - probability_slopes * lambda_instrument
        in_weights += _by_unit(unit, terms, n_units)

        # The logistic density has the log-derivative −tanh(v / 2).
        weighted_slopes = probability_slopes * weight
        through_density = weighted_slopes * (lambda_instrument * np.tanh(now.v / 2))
        in_second += through_density @ now.slopes.T - a_instrument @ weighted_slopes.T
        in_second -= _curvature(now, scale_x, weight * lambda_instrument * now.variance)

        # The first step moves the instruments everywhere, and the residuals in Ω.
        lambda_scale = multiplier @ scale_x
        lambda_instrument_slopes = -held.slopes * lambda_scale - scale_x * (
            lambda_instrument + held.v * lambda_scale
        )
        held_probability_slopes = held.slopes * held.variance
        lambda_moment_slopes = (
            lambda_instrument_slopes * held.residual - held_probability_slopes * lambda_instrument
        )
        net_residual = now.residual - lambda_moment[unit] * held.residual
        in_first += a @ _curvature(held, scale_x, weight * net_residual)
        in_first += (a_instrument * (weight * lambda_moment[unit])) @ held_probability_slopes.T
        in_first -= weighted_slopes @ lambda_instrument_slopes.T
        in_first -= (a_moment[:, unit] * weight) @ lambda_moment_slopes.T
    return -np.linalg.solve(in_second, in_weights + in_first @ first_step.T).T


def skewness_effects(moments: Moments, theta: Floats) -> tuple[Floats, float]:
    """The bias of θ, and the mean of J over its degrees of freedom, both to order 1 / N.

    Skewed moments are correlated with their own estimated variance (Newey and Smith 2004). With
    P the products of the units' whitened moments, once the part that fits θ is taken out,
    J gains the sum of Pᵢⱼ³ + Pᵢᵢ Pᵢⱼ Pⱼⱼ.
    """
    _, slopes = moments.whitened(theta)
    n_moments = len(slopes)
    inverse_slopes = np.linalg.pinv(slopes)
    residual_maker = np.eye(n_moments) - slopes @ inverse_slopes
    skewness = np.zeros(n_moments)
    largest = np.zeros((n_moments, 0))
    for weights, totals in moments.of_units():
        # A unit enters both the moments and their variance, so a cube has its weight twice.
        whitened = moments.root @ totals * weights ** (2 / 3)
        residuals = residual_maker @ whitened
        skewness += whitened @ (residuals**2).sum(axis=0)
        candidates = np.hstack([largest, residuals])
        by_length = np.argsort((candidates**2).sum(axis=0))
        largest = candidates[:, by_length[-_MOST_SKEWING_UNITS:]]
    products = largest.T @ largest
    excess = np.vdot(products * products, products) + skewness @ residual_maker @ skewness
    return inverse_slopes @ skewness, 1 + float(excess) / moments.df


def design_effects(moments: Moments, theta: Floats, people: SampleDesign) -> tuple[float, int]:
    """What J must be divided by under a survey design, and its degrees of freedom then.

    J is a weighted sum of chi-squares, whose first two moments are matched (Rao and Scott 1984).
    The squares of estimated weights sum to too much, by an amount that their own df gives.
    """
    _, slopes = moments.whitened(theta)
    residual_maker = np.eye(len(slopes)) - slopes @ np.linalg.pinv(slopes)
    to_residuals = residual_maker @ moments.root
    residuals = np.vstack([totals.T @ to_residuals.T for _, totals in moments.of_units()])
    variance = people.variance_of_total([(slice(None), residuals)])
    design_df = people.variance_df
    sum_of_weights = np.trace(variance)
    sum_of_squares = np.vdot(variance, variance) - sum_of_weights**2 / design_df
    if_equal = sum_of_weights**2 / moments.df
    df = max(round(sum_of_weights**2 / max(sum_of_squares, if_equal)), 1)
    return float(sum_of_weights / df), df
