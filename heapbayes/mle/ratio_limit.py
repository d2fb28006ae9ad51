"""The large-sample distribution of a likelihood ratio, for simulating from."""

from dataclasses import dataclass, replace

import numpy as np

from heapbayes.core.protocol import Box, FullLikelihood, Restriction, outer_information
from heapbayes.mle.optimise import newton
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats


def design_effect_noise(df: float, count: int, rng: np.random.Generator) -> Floats:
    """Draws of a true mean design effect over its estimate.

    Its `df` are the design's times the number of restrictions (Thomas and Rao 1987).
    """
    if df == np.inf:
        return np.ones(count)
    return df / rng.chisquare(df, count)


@dataclass(frozen=True)
class _Quadratic:
    """The objective score · d − d′ · information · d / 2, in the distance d from the null fit."""

    score: Floats
    information: Floats

    def value(self, theta: Floats) -> float:
        return float(theta @ (self.score - 0.5 * self.information @ theta))

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        return self.value(theta), self.score - self.information @ theta, -self.information


class RatioLimit:
    """The limit of the ratio at a null fit `theta`: a normal score, maximised within the bounds.

    With the information as the score's variance this is the chi-bar-square; with the variance
    from the survey design it is Rao and Scott's adjustment, carried over to bounds. In a
    stratified design that variance has few degrees of freedom, so the distribution is an F's.
    """

    def __init__(
        self,
        likelihood: FullLikelihood,
        sample_design: SampleDesign,
        restriction: Restriction,
        theta: Floats,
    ) -> None:
        self.information = outer_information(likelihood, theta)
        self.df = sample_design.df() * restriction.size
        score_variance = self.information
        if not sample_design.is_simple:
            score_variance = sample_design.variance_of_total(likelihood.scores(theta))
        self.score_root = _matrix_root(score_variance)

        self.ties = np.eye(len(theta))
        """The matrix that copies each leader's distance to the parameters that are tied to it."""
        for follower, leader in restriction.tied.items():
            self.ties[follower] = self.ties[leader]
        self.full_box = _box_of_distances(likelihood, theta)
        self.null_box = _held_at_zero(self.full_box, [*restriction.fixed, *restriction.tied])

    def __call__(self, rng: np.random.Generator) -> float | None:
        """One draw of the ratio, or None if a search failed."""
        size = len(self.score_root)
        score = self.score_root @ rng.normal(size=size)
        origin = np.zeros(size)
        tied = _Quadratic(score @ self.ties, self.ties.T @ self.information @ self.ties)
        null = newton(tied, origin, self.null_box)
        full = newton(_Quadratic(score, self.information), origin, self.full_box)
        if not (null.converged and full.converged):
            return None
        ratio = max(2 * (full.value - null.value), 0)
        return ratio * design_effect_noise(self.df, 1, rng).item()


def _matrix_root(variance: Floats) -> Floats:
    """A matrix R with R R′ = variance. The variance may be singular, and badly scaled."""
    scale = np.sqrt(np.diag(variance)) + 1e-150
    eigenvalues, eigenvectors = np.linalg.eigh(variance / scale / scale[:, None])
    return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) * scale[:, None]


def _box_of_distances(likelihood: FullLikelihood, theta: Floats) -> Box:
    """How far each parameter may move from theta. One that is not finite stays."""
    with np.errstate(invalid="ignore"):
        lower, upper = np.where(np.isfinite(theta), likelihood.space.bounds - theta, 0.0)
    # A quadratic can be trusted with long steps, and is finite on every bound.
    stride = 100 * likelihood.box().stride
    is_open = np.zeros(len(theta), dtype=bool)
    return Box(lower, upper, stride, is_open, is_open)


def _held_at_zero(box: Box, positions: list[int]) -> Box:
    lower = box.lower.copy()
    upper = box.upper.copy()
    lower[positions] = 0
    upper[positions] = 0
    return replace(box, lower=lower, upper=upper)
