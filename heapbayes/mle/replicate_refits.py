"""The slopes' covariance from refits on a survey's replicate weights, as survey software has it.

A sandwich whose filling comes from the replicates is the first term of such refits. It can be off
by several percent, since a replicate changes the information too. So the slopes are refitted. The
other parameters are not: many lie near a bound, where a half-sample can send them far away, and
the delta method would carry that into every prediction.
"""

from dataclasses import dataclass, replace

import numpy as np

from heapbayes.core.protocol import Likelihood, Objective
from heapbayes.mle.covariance import Covariance, interior, invert_information
from heapbayes.mle.optimise import newton
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats, Mask

_LOST_INFORMATION = 100.0
"""A slope with so many times its variance in the full sample is running off to infinity."""


@dataclass(frozen=True)
class _Difference:
    """The log-likelihood of the patterns with positive weight, less that of the negative ones."""

    positive: Likelihood
    negative: Likelihood

    def value(self, theta: Floats) -> float:
        return self.positive.value(theta) - self.negative.value(theta)

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        value, gradient, hessian = self.positive.derivatives(theta)
        less_value, less_gradient, less_hessian = self.negative.derivatives(theta)
        return value - less_value, gradient - less_gradient, hessian - less_hessian


def _refit(
    likelihood: Likelihood, weights: Floats, theta: Floats, full: Covariance, slopes: Mask
) -> Floats | None:
    """The slopes under these pattern weights, or None if the weights do not determine them."""
    positive = likelihood.reweighted(np.maximum(weights, 0))
    objective: Objective = positive
    if (weights < 0).any():
        objective = _Difference(positive, likelihood.reweighted(np.maximum(-weights, 0)))
    maximum = newton(objective, positive.feasible(theta), positive.box())
    if not maximum.converged:
        return None
    free = interior(maximum.theta, likelihood.space.bounds)
    inverse, determined = invert_information(-np.nan_to_num(maximum.hessian), free)
    is_informed = np.diag(inverse) < _LOST_INFORMATION * np.diag(full.model_based)
    if not (determined & is_informed)[slopes].all():
        return None
    return maximum.theta[slopes]


def with_refitted_slopes(
    sandwich: Covariance, likelihood: Likelihood, sample_design: SampleDesign, theta: Floats
) -> tuple[Covariance, str]:
    """The covariance, and words to add to the sandwich's. Other designs keep the sandwich.

    The other parameters follow the slopes along their profile, which keeps the covariances that
    cancel in a prediction. A replicate that does not determine the slopes keeps its first term.
    A penalised fit is left alone, since its covariance is a posterior's.
    """
    space = likelihood.space
    slopes = sandwich.regular & (np.arange(space.size) < space.n_slopes)
    replicates = sample_design.replicates
    if replicates is None or space.is_penalised or not slopes.any():
        return sandwich, ""

    inverse = sandwich.model_based
    profile = np.linalg.solve(inverse[np.ix_(slopes, slopes)], inverse[slopes])
    deviations = sample_design.replicate_deviations(likelihood.scores(theta)) @ inverse
    refitted = 0
    for number, deviation in enumerate(deviations):
        estimate = _refit(likelihood, sample_design.replicate(number), theta, sandwich, slopes)
        if estimate is not None:
            deviation += (estimate - theta[slopes] - deviation[slopes]) @ profile
            refitted += 1

    words = ", with the slopes refitted on each"
    if refitted < replicates.count:
        words = f", with the slopes refitted on the {refitted:,} that determine them"
    return replace(sandwich, matrix=replicates.scale * deviations.T @ deviations), words
