"""Scaling a pseudo-posterior to the sandwich variance (Shaby 2014; Williams and Savitsky 2021)."""

import numpy as np

from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.matrices import matrix_power
from heapbayes.core.protocol import Records, outer_information, score_variance
from heapbayes.validate.types import Floats

_STEP = 1e-3
"""For finite differences, in posterior standard deviations."""


def scale_to_sandwich(draws: Floats, joint: JointPrior, records: Records) -> Floats:
    """Stretch draws about their mean, on the whole line so that they stay in range.

    With information H, score variance J and prior precision Π, the variance (H + Π)⁻¹ becomes
    (H + Π)⁻¹ (J + Π) (H + Π)⁻¹. What the prior alone determines is left as it was. The matrices are
    those of the standardised variables.
    """
    real = joint.to_real(draws.reshape(-1, draws.shape[-1]))
    mean = real.mean(axis=0)
    sd = real.std(axis=0)
    theta = joint.theta(joint.from_real(mean[None]))[0]
    jacobian = _jacobian_of_theta(joint, mean, sd)
    prior = _prior_precision(joint, mean, sd)
    information = outer_information(records.likelihood, theta)
    variance_of_score = score_variance(records.likelihood, records.sample_design, theta)

    precision = jacobian @ information @ jacobian.T + prior
    filling = jacobian @ variance_of_score @ jacobian.T + prior
    root = matrix_power(precision, -0.5)
    stretch = root @ matrix_power(root @ filling @ root, 0.5) @ matrix_power(precision, 0.5)
    stretched = mean + ((real - mean) / sd) @ stretch.T * sd
    return joint.from_real(stretched).reshape(draws.shape)


def _jacobian_of_theta(joint: JointPrior, mean: Floats, sd: Floats) -> Floats:
    """The derivatives of theta, with a row for each standardised variable."""
    steps = _STEP * np.diag(sd)
    above = joint.theta(joint.from_real(mean + steps))
    below = joint.theta(joint.from_real(mean - steps))
    return (above - below) / (2 * _STEP)


def _prior_precision(joint: JointPrior, mean: Floats, sd: Floats) -> Floats:
    """The curvature of each variable's log prior, given its parents, as a diagonal matrix.

    The likelihood does not see a parent, so it gets the precision 1 and is not stretched.
    """
    step = np.where(joint.is_parent, 0.0, _STEP * sd)
    log_densities = joint.log_density_of_real(np.array([mean - step, mean, mean + step]))
    curvature = -np.diff(log_densities, 2, axis=0)[0] / _STEP**2
    least = np.where(joint.is_parent, 1.0, 0.0)
    return np.diag(np.maximum(curvature, least))
