"""A large likelihood for Newton's method, with a surrogate's Hessian in place of its own.

The value and the gradient stay exact, so the maximum is the same and is found as precisely.
"""

import numpy as np

from heapbayes.core.protocol import Box, FullLikelihood, Surrogate
from heapbayes.validate.types import Floats

_AGREEMENT = 0.5
"""Where the two log-likelihoods differ by more, the surrogate's curvature is not trusted."""


class SurrogateHessian:
    def __init__(self, exact: FullLikelihood, surrogate: Surrogate) -> None:
        self.exact, self.surrogate, self._routine = exact, surrogate, exact.routine()
        self.space = exact.space

    def box(self) -> Box:
        return self.exact.box()

    def starts(self) -> list[Floats]:
        return self.exact.starts()

    def feasible(self, theta: Floats) -> Floats:
        return self.exact.feasible(theta)

    def value(self, theta: Floats) -> float:
        value = self.exact.value_and_gradient(self._routine, theta)[0]
        return -np.inf if np.isnan(value) else value

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        value, gradient = self.exact.value_and_gradient(self._routine, theta)
        near, _, hessian = self.surrogate.derivatives(theta)
        if abs(near - value) < _AGREEMENT:
            return value, gradient, hessian
        return self.exact.derivatives(theta)
