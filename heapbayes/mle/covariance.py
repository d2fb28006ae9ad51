"""The covariance of the estimates, and derivatives for the delta method."""

from dataclasses import dataclass

import numpy as np

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.protocol import Likelihood, score_variance
from heapbayes.mle.penalised import Penalised, inverse_and_log_determinant
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats, Mask, Quantity

_FLAT_EIGENVALUE = 1e-8
"""Of an information with a unit diagonal. A direction with less is flat, up to rounding."""
_NEGLIGIBLE_SHARE = 1e-4
"""A parameter is determined if less of its squared length lies along flat directions."""


@dataclass(frozen=True)
class Covariance:
    """The covariance of the internal parameters, with those that lie on a bound held there.

    The names of its fields are keys of saved files.
    """

    matrix: Floats
    """The sandwich under weights or clusters, and otherwise equal to `model_based`."""
    model_based: Floats
    regular: Mask
    """Parameters off their bounds that the data determine: those with a Wald standard error."""

    @staticmethod
    def arrays(matrix: Floats) -> dict[str, np.ndarray]:
        """The fields for an estimator that has one covariance and no bounds."""
        return {"matrix": matrix, "model_based": matrix, "regular": np.ones(len(matrix), bool)}

    def design_effect(self, j: int) -> float:
        """Sandwich over model-based variance; for an estimate on a bound, the others' mean."""
        if not self.regular.any():
            return 1.0
        sandwich = np.diag(self.matrix)
        model_based = np.diag(self.model_based)
        if self.regular[j]:
            return float(sandwich[j] / model_based[j])
        return float(np.mean(sandwich[self.regular] / model_based[self.regular]))


def interior(theta: Floats, bounds: Floats) -> Mask:
    """The parameters that lie strictly between their bounds."""
    lower, upper = bounds
    return (theta > lower) & (theta < upper)


def penalised_mask(space: ParameterSpace) -> Mask:
    """The parameters on which a penalty is laid."""
    names = [group.name for group in space.groups if group.shrinkage]
    return space.mask(*names)


def invert_information(information: Floats, free: Mask) -> tuple[Floats, Mask]:
    """A generalised inverse on the free parameters, and those of them that it determines."""
    free = free & (np.diag(information) > 0)
    block = np.ix_(free, free)
    scale = 1 / np.sqrt(np.diag(information)[free])
    eigenvalues, eigenvectors = np.linalg.eigh(information[block] * np.outer(scale, scale))
    is_curved = eigenvalues > _FLAT_EIGENVALUE

    root = eigenvectors[:, is_curved] / np.sqrt(eigenvalues[is_curved]) * scale[:, None]
    inverse = np.zeros_like(information)
    inverse[block] = root @ root.T

    determined = free.copy()
    determined[free] = (eigenvectors[:, ~is_curved] ** 2).sum(axis=1) < _NEGLIGIBLE_SHARE
    return inverse, determined


def effective_parameters(
    likelihood: Likelihood, theta: Floats, hessian: Floats, among: Mask | bool = True
) -> float:
    """The number of parameters off their bounds, less the share that the penalties determine."""
    space = likelihood.space
    free = interior(theta, space.bounds) & ~space.is_spread
    counted = free & among
    if not space.is_penalised:
        return float(counted.sum())
    inverse, _ = inverse_and_log_determinant(-hessian[free][:, free])
    penalty = Penalised(likelihood, theta).penalty[free][:, free]
    penalty_shares = (inverse * penalty).sum(axis=1)
    return float((1 - penalty_shares) @ counted[free])


def penalised_covariance(
    likelihood: Likelihood,
    sample_design: SampleDesign,
    theta: Floats,
    hessian: Floats,
    overdispersion: float = 1.0,
) -> Covariance:
    """The posterior covariance given the penalties, which allows for the bias that they bring.

    Where the cells show `overdispersion`, the penalised terms are known that much less well.
    """
    space = likelihood.space
    objective = Penalised(likelihood, theta)
    penalty = objective.penalty.copy()
    data_information = (-hessian - penalty) * (likelihood.dispersion / sample_design.kish)
    sds = objective.sds
    if len(sds):
        penalty[sds, sds] = objective.information_on_log_sds(theta, hessian) / theta[sds] ** 2

    free = interior(theta, space.bounds)
    model_based, regular = invert_information(data_information + penalty, free)
    matrix = model_based
    if not sample_design.is_simple:
        meat = score_variance(likelihood, sample_design, theta) / sample_design.kish**2
        matrix = model_based @ (meat + penalty) @ model_based

    if overdispersion > 1:
        widened = free & penalised_mask(space) & ~space.is_intercept
        loose, _ = invert_information(data_information / overdispersion + penalty, widened)
        tight, _ = invert_information(data_information + penalty, widened)
        matrix = matrix + loose - tight
    return Covariance(matrix, model_based, regular)


def covariance(
    likelihood: Likelihood, sample_design: SampleDesign, theta: Floats, hessian: Floats
) -> Covariance:
    """The inverse information at a maximum, and under a survey design its sandwich."""
    if likelihood.space.is_penalised:
        return penalised_covariance(likelihood, sample_design, theta, hessian)
    inverse, regular = invert_information(-hessian, interior(theta, likelihood.space.bounds))
    if sample_design.is_simple:
        return Covariance(inverse, inverse, regular)
    meat = sample_design.variance_of_total(likelihood.scores(theta))
    return Covariance(inverse @ meat @ inverse, inverse, regular)


@np.errstate(all="ignore")
def jacobian(quantity: Quantity, theta: Floats, model_based: Floats, bounds: Floats) -> Floats:
    """Central differences, with steps far below a standard error and inside the bounds."""
    lower, upper = bounds
    errors = np.sqrt(np.diag(model_based))
    distance_to_bound = np.minimum(theta - lower, upper - theta)
    steps = np.minimum(1e-5 * errors, 1e-4 * (1 + np.abs(theta)))
    steps = np.minimum(steps, 1e-3 * distance_to_bound)

    slopes = np.zeros((len(quantity(theta)), len(theta)))
    for i in np.flatnonzero(steps > 0):
        above = theta.copy()
        above[i] += steps[i]
        below = theta.copy()
        below[i] -= steps[i]
        slopes[:, i] = (quantity(above) - quantity(below)) / (above[i] - below[i])
    return np.where(np.isfinite(slopes), slopes, 0.0)
