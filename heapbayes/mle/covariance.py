"""The covariance of the estimates, and derivatives for the delta method."""

from dataclasses import dataclass

import numpy as np

from heapbayes.core.protocol import Likelihood, score_variance
from heapbayes.mle.penalised import Penalised, inverse_and_log_determinant
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats, Mask, Quantity


@dataclass(frozen=True)
class Covariance:
    """In the internal parameters, with those that lie on a bound held there."""

    matrix: Floats
    """The sandwich under weights or clusters, and otherwise equal to `model_based`."""
    model_based: Floats
    regular: Mask
    """Parameters off their bounds that the data determine: those with a Wald error."""

    @staticmethod
    def arrays(matrix: Floats) -> dict[str, np.ndarray]:
        """The fields for an estimator that has one covariance and no bounds."""
        return {"matrix": matrix, "model_based": matrix, "regular": np.ones(len(matrix), bool)}


def interior(theta: Floats, bounds: Floats) -> Mask:
    return (theta > bounds[0]) & (theta < bounds[1])


def invert_information(information: Floats, free: Mask) -> tuple[Floats, Mask]:
    """A generalised inverse on the free parameters, and those of them that it determines."""
    free = free & (np.diag(information) > 0)
    block = np.ix_(free, free)
    scale = 1 / np.sqrt(np.diag(information)[free])
    sizes, directions = np.linalg.eigh(information[block] * np.outer(scale, scale))
    kept = sizes > 1e-8
    root = directions[:, kept] / np.sqrt(sizes[kept]) * scale[:, None]
    inverse = np.zeros_like(information)
    inverse[block] = root @ root.T
    determined = free.copy()
    determined[free] = (directions[:, ~kept] ** 2).sum(axis=1) < 1e-4
    return inverse, determined


def effective_parameters(
    likelihood: Likelihood, theta: Floats, hessian: Floats, among: Mask | bool = True
) -> float:
    """Those off their bounds, less what the penalties hold."""
    space = likelihood.space
    free = interior(theta, space.bounds) & ~space.is_spread
    if not space.is_penalised:
        return float((free & among).sum())
    inverse = inverse_and_log_determinant(-hessian[free][:, free])[0]
    held = (inverse * Penalised(likelihood, theta).penalty[free][:, free]).sum(axis=1)
    return float((1 - held) @ (free & among)[free])


def penalised_covariance(
    likelihood: Likelihood,
    sample_design: SampleDesign,
    theta: Floats,
    hessian: Floats,
    scatter: float = 1.0,
) -> Covariance:
    """That of the posterior given the penalties, which allows for the bias that they bring.

    Where the cells `scatter` beyond chance, the penalised terms are known that much less well.
    """
    objective, space = Penalised(likelihood, theta), likelihood.space
    sds, penalty, free = objective.sds, objective.penalty.copy(), interior(theta, space.bounds)
    data = (-hessian - penalty) * (likelihood.dispersion / sample_design.kish)
    if len(sds):
        penalty[sds, sds] = objective.information_on_log_sds(theta, hessian) / theta[sds] ** 2
    inverse, regular = invert_information(data + penalty, free)
    matrix = inverse
    if not sample_design.is_simple:
        meat = score_variance(likelihood, sample_design, theta) / sample_design.kish**2
        matrix = inverse @ (meat + penalty) @ inverse
    if scatter > 1:
        free &= space.mask(*(group.name for group in space.groups if group.shrinkage))
        free &= ~space.is_intercept
        loose, tight = (invert_information(data / by + penalty, free)[0] for by in (scatter, 1))
        matrix = matrix + loose - tight
    return Covariance(matrix, inverse, regular)


def covariance(
    likelihood: Likelihood, sample_design: SampleDesign, theta: Floats, hessian: Floats
) -> Covariance:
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
    steps = np.minimum(1e-5 * np.sqrt(np.diag(model_based)), 1e-4 * (1 + np.abs(theta)))
    steps = np.minimum(steps, 1e-3 * np.minimum(theta - bounds[0], bounds[1] - theta))
    slopes = np.zeros((len(quantity(theta)), len(theta)))
    for i in np.flatnonzero(steps > 0):
        up, down = theta.copy(), theta.copy()
        up[i] += steps[i]
        down[i] -= steps[i]
        slopes[:, i] = (quantity(up) - quantity(down)) / (up[i] - down[i])
    return np.where(np.isfinite(slopes), slopes, 0.0)
