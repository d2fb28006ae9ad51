"""Coordinates in which the normal approximation at the mode is a standard normal.

They spare a large model most of its warm-up. The map is linear, so the posterior stays exact.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from heapbayes.validate.types import Floats, Ints

type LogDensity = Callable[[Floats], tuple[float, Floats]]

MOST_WHITENED = 400
"""Past so many variables, their Hessian costs more than the warm-up that it would spare."""
_STEP = 1e-5
_WIDEST = 10.0
"""A cap on a direction's scale, in units of the starting jitter, where the mode is flat."""


@dataclass(frozen=True)
class Whitened:
    density: LogDensity
    centre: Floats
    root: Floats

    def original(self, points: Floats) -> Floats:
        return self.centre + points @ self.root

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        value, gradient = self.density(self.original(point))
        return value, self.root @ gradient


def whiten(density: LogDensity, start: Floats, scale: Floats) -> Whitened:
    scaled = Whitened(density, start, np.diag(scale))

    def loss(point: Floats) -> tuple[float, Floats]:
        value, gradient = scaled(point)
        return (-value, -gradient) if np.isfinite(value) else (np.inf, np.zeros_like(point))

    def curvature(point: Floats) -> Floats:
        steps = _STEP * np.eye(len(point))
        change = np.array([loss(point + step)[1] for step in steps]) - loss(point)[1]
        return np.nan_to_num(change + change.T) / (2 * _STEP)

    # The mode need not be found exactly: the sampler's own adaptation makes up the rest.
    options = {"maxiter": 40, "gtol": 1e-2}
    mode = minimize(
        loss, 0 * start, jac=True, hess=curvature, method="trust-exact", options=options
    ).x
    sizes, directions = np.linalg.eigh(curvature(mode))
    root = (directions / np.sqrt(np.maximum(np.abs(sizes), _WIDEST**-2))) @ directions.T
    return Whitened(density, scaled.original(mode), root * scale)


def whiten_given(density: LogDensity, start: Floats, free: Ints, scale: Floats) -> Whitened:
    """Over the `free` entries, whose scales are `scale`, with the others held at `start`."""

    def given(point: Floats) -> tuple[float, Floats]:
        whole = start.copy()
        whole[free] = point
        value, gradient = density(whole)
        return value, gradient[free]

    return whiten(given, start[free], scale)
