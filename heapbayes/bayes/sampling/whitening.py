"""Coordinates in which the normal approximation at the mode is a standard normal.

They spare a large model most of its warm-up. The map is linear, so the posterior stays exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from heapbayes.validate.types import Floats

type LogDensity = Callable[[Floats], tuple[float, Floats]]

_DIFFERENCE_STEP = 1e-5
_WIDEST = 10.0
"""A cap on a direction's scale, in units of the starting jitter, where the mode is flat."""
_ROUGH_SEARCH = {"maxiter": 40, "gtol": 1e-2}
"""The mode need not be found exactly: the sampler's own adaptation makes up the rest."""


class Whitening(NamedTuple):
    """The map from w to the point centre + w @ root. An empty root is the identity."""

    centre: Floats
    root: Floats

    @classmethod
    def shift(cls, centre: Floats) -> "Whitening":
        """The map that only moves the origin."""
        return cls(centre, np.zeros((0, 0)))

    def point(self, w: Floats) -> Floats:
        if len(self.root) == 0:
            return self.centre + w
        return self.centre + w @ self.root


def whiten(density: LogDensity, start: Floats, scale: Floats) -> Whitening:
    """Find the mode from `start`, and a root of its covariance. `scale` has rough sizes."""
    scaled = Whitening(start, np.diag(scale))

    def loss(w: Floats) -> tuple[float, Floats]:
        value, gradient = density(scaled.point(w))
        if not np.isfinite(value):
            return np.inf, np.zeros_like(w)
        return -value, -(scaled.root @ gradient)

    def hessian(w: Floats) -> Floats:
        steps = _DIFFERENCE_STEP * np.eye(len(w))
        change = np.array([loss(w + step)[1] for step in steps]) - loss(w)[1]
        return np.nan_to_num(change + change.T) / (2 * _DIFFERENCE_STEP)

    origin = np.zeros(len(start))
    mode = minimize(
        loss, origin, jac=True, hess=hessian, method="trust-exact", options=_ROUGH_SEARCH
    ).x
    curvatures, directions = np.linalg.eigh(hessian(mode))
    curvatures = np.maximum(np.abs(curvatures), _WIDEST**-2)
    root = (directions / np.sqrt(curvatures)) @ directions.T
    return Whitening(scaled.point(mode), root * scale)
