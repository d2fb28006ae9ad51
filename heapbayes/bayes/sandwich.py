"""Scaling a pseudo-posterior to the sandwich variance (Shaby 2014; Williams and Savitsky 2021)."""

import numpy as np

from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.matrices import matrix_power
from heapbayes.core.protocol import Records, outer_information, score_variance
from heapbayes.validate.types import Floats


def scale_to_sandwich(draws: Floats, joint: JointPrior, records: Records) -> Floats:
    """Stretch draws about their mean, on the whole line so that they stay in range.

    With information H, score variance J and prior precision Π, the variance (H + Π)⁻¹ becomes
    (H + Π)⁻¹ (J + Π) (H + Π)⁻¹. What the prior alone determines is left as it was.
    """
    real = joint.to_real(draws.reshape(-1, draws.shape[-1]))
    mean, spread = real.mean(axis=0), real.std(axis=0)
    step = 1e-3
    up, down = (
        joint.theta(joint.from_real(mean + side * step * np.diag(spread))) for side in (1, -1)
    )
    slopes = (up - down) / (2 * step)
    theta = joint.theta(joint.from_real(mean[None]))[0]
    moves = step * np.array([[-1], [0], [1]]) * spread * ~joint.is_parent
    bends = -np.diff(joint.log_density_of_real(mean + moves), 2, axis=0)[0] / step**2
    prior = np.diag(np.maximum(bends, 1.0 * joint.is_parent))
    likelihood = records.likelihood
    precision = slopes @ outer_information(likelihood, theta) @ slopes.T + prior
    variance = slopes @ score_variance(likelihood, records.sample_design, theta) @ slopes.T + prior
    root = matrix_power(precision, -0.5)
    stretch = root @ matrix_power(root @ variance @ root, 0.5) @ matrix_power(precision, 0.5)
    moved = mean + ((real - mean) / spread) @ stretch.T * spread
    return joint.from_real(moved).reshape(draws.shape)
