"""Measures of how much a posterior owes to its priors, from its draws alone."""

import numpy as np
from scipy.special import ndtri

from heapbayes.core.joint_prior import JointPrior
from heapbayes.validate.types import Floats, Mask

NOTICEABLE = 0.25
"""A shift in posterior standard deviations."""
DOMINATED = 0.7
"""At this share of the prior's width, prior and data have equal weight."""
_ROUNDING_ERROR = 1e-12
"""A standard deviation below this share of the mean is that of a constant."""
_FURTHEST_SCORE = 3
"""Beyond this normal score, the prior has too few draws to place a value."""


def in_standard_deviations(changes: Floats, values: Floats) -> Floats:
    """Changes over the draws' standard deviations. What is the same in every draw does not move."""
    sd = values.std(axis=0, ddof=1)
    varies = sd > _ROUNDING_ERROR * np.abs(values.mean(axis=0))
    return changes / np.where(varies, sd, np.inf)


def power_shift(values: Floats, log_density: Floats) -> Floats:
    """How far each mean moves, in standard deviations, when a density's power doubles.

    The slope of a mean in the log of the power is its covariance with the log density
    (Kallioinen et al. 2024); this carries that slope over log 2.
    """
    covariance = (log_density - log_density.mean()) @ (values - values.mean(axis=0)) / len(values)
    return in_standard_deviations(np.log(2) * covariance, values)


def stated_log_priors(joint: JointPrior, draws: Floats) -> dict[str, Floats]:
    """The log density of each prior that states a belief, at each draw.

    Of a hierarchy only the top level counts, as Kallioinen et al. advise. A log-normal is stated on
    the log scale, since its 1/x would pass for information.
    """
    log_density = joint.log_density(draws)
    by_prior = {}
    for block in joint.blocks:
        if not block.is_stated:
            continue
        run = joint.runs[block.name]
        by_prior[block.key] = log_density[:, run].sum(axis=1)
        if block.prior.distribution == "LogNormal":
            by_prior[block.key] += np.log(draws[:, run]).sum(axis=1)
    return by_prior


def prior_pull(joint: JointPrior, draws: Floats, values: Floats) -> tuple[Floats, list[str]]:
    """Each value's `power_shift` under all the priors, and the prior that gives most of it."""
    by_prior = stated_log_priors(joint, draws)
    shifts = np.array([power_shift(values, log_density) for log_density in by_prior.values()])
    total = shifts.sum(axis=0)
    strongest = (shifts * np.sign(total)).argmax(axis=0)
    names = list(by_prior)
    return total, [names[i] for i in strongest]


def keeps_its_prior(values: Floats, prior_values: Floats) -> Mask:
    """Where the posterior is nearly as wide as its own prior, so that the data said little.

    Widths are between quartiles, on the scale that makes the prior normal. Beyond the prior's
    draws that scale is unknown, and the plain one serves.
    """
    quartiles = np.quantile(values, [0.25, 0.75], axis=0)
    scores = ndtri(np.mean(prior_values[:, None] < quartiles, axis=0))
    with np.errstate(all="ignore"):
        prior_quartiles = np.quantile(prior_values, [0.25, 0.75], axis=0)
        plain_ratio = (quartiles[1] - quartiles[0]) / (prior_quartiles[1] - prior_quartiles[0])
        normal_ratio = (scores[1] - scores[0]) / (2 * ndtri(0.75))
    is_within_prior = (np.abs(scores) < _FURTHEST_SCORE).all(axis=0)
    return np.where(is_within_prior, normal_ratio, plain_ratio) > DOMINATED
