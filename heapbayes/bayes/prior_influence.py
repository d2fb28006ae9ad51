"""Measures of how much a posterior owes to its priors, from its draws alone."""

import numpy as np
from scipy.special import ndtri

from heapbayes.core.joint_prior import JointPrior
from heapbayes.validate.types import Floats, Mask

NOTICEABLE = 0.25
"""A shift in posterior standard deviations."""
DOMINATED = 0.7
"""At this share of the prior's width, prior and data have equal weight."""


def in_spreads(changes: Floats, values: Floats) -> Floats:
    """In standard deviations of the draws. What is the same in every draw does not move."""
    spread = values.std(axis=0, ddof=1)
    return changes / np.where(spread > 1e-12 * np.abs(values.mean(axis=0)), spread, np.inf)


def power_shift(values: Floats, log_density: Floats) -> Floats:
    """How far each mean moves, in standard deviations, when a density's power doubles.

    The slope of a mean in the log of the power is its covariance with the log density
    (Kallioinen et al. 2024); this carries that slope over log 2.
    """
    covariance = (log_density - log_density.mean()) @ (values - values.mean(axis=0)) / len(values)
    return in_spreads(np.log(2) * covariance, values)


def stated_log_priors(joint: JointPrior, draws: Floats) -> dict[str, Floats]:
    """By variable. A log-normal is stated on the log scale; its 1/x would pass for information.

    Of a hierarchy only the top level counts, as Kallioinen et al. advise.
    """
    density, parts = joint.log_density(draws), {}
    for block in (one for one in joint.blocks if one.is_stated):
        run = joint.runs[block.name]
        parts[block.key] = density[:, run].sum(axis=1)
        if block.prior.distribution == "LogNormal":
            parts[block.key] += np.log(draws[:, run]).sum(axis=1)
    return parts


def prior_pull(joint: JointPrior, draws: Floats, values: Floats) -> tuple[Floats, list[str]]:
    """Each value's `power_shift` under all the priors, and the prior that gives most of it."""
    parts = stated_log_priors(joint, draws)
    shifts = np.array([power_shift(values, density) for density in parts.values()])
    total = shifts.sum(axis=0)
    return total, [list(parts)[i] for i in (shifts * np.sign(total)).argmax(axis=0)]


def keeps_its_prior(values: Floats, prior_values: Floats) -> Mask:
    """Where the posterior is nearly as wide as its own prior, so that the data said little.

    Widths are between quartiles, on the scale that makes the prior normal. Beyond the prior's
    draws that scale is unknown, and the plain one serves.
    """
    quartiles = np.quantile(values, [0.25, 0.75], axis=0)
    scores = ndtri(np.mean(prior_values[:, None] < quartiles, axis=0))
    with np.errstate(all="ignore"):
        plain = np.diff(quartiles, axis=0) / np.diff(
            np.quantile(prior_values, [0.25, 0.75], 0), axis=0
        )
        normal = np.diff(scores, axis=0) / (2 * ndtri(0.75))
    return np.where((np.abs(scores) < 3).all(axis=0), normal[0], plain[0]) > DOMINATED
