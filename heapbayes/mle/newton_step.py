"""One step of Newton's method: the maximum of a quadratic model inside a box."""

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf

from heapbayes.core.protocol import Box
from heapbayes.validate.types import Floats, Mask

_MAX_LOG_STEP = 2.0
"""The most that one step changes the log of the distance to an open bound."""
_MANY_PARAMETERS = 150
"""With more, a few Cholesky factors cost less than one eigendecomposition."""
_JITTER = 1e-11
"""Added to a unit diagonal, so that a flat direction still has a Cholesky factor."""


class Coordinates:
    """The coordinates in which a step from theta is taken, for the parameters that are `free`.

    Near a bound that cannot be reached, a coordinate is the log of the distance to that bound.
    Those logs straighten the ridge along which (1 − p) · baseline stays constant. A step lies
    between `low` and `high`.
    """

    def __init__(self, theta: Floats, free: Mask, box: Box) -> None:
        self.theta = theta
        self.free = free
        self.origin = theta[free]
        self.lower = box.lower[free]
        self.upper = box.upper[free]
        to_lower = self.lower - self.origin
        to_upper = self.upper - self.origin

        open_lower = box.open_lower[free]
        open_upper = box.open_upper[free]
        self.logged = open_lower | open_upper
        self.unit = np.where(open_lower, -to_lower, np.where(open_upper, -to_upper, 1.0))
        """The derivative of each parameter in its coordinate."""

        # A logged coordinate grows away from its open bound, so towards the other one.
        to_far_bound = np.where(open_upper, to_lower, to_upper)
        self.far = np.where(self.logged, np.log1p(np.abs(to_far_bound / self.unit)), to_upper)
        """The positive step that lands on a bound."""

        longest = 2 * (np.abs(self.origin) + box.stride[free])
        self.low = np.where(self.logged, -_MAX_LOG_STEP, np.maximum(to_lower, -longest))
        self.high = np.minimum(self.far, np.where(self.logged, _MAX_LOG_STEP, longest))

    def step(self, gradient: Floats, hessian: Floats) -> tuple[Floats, float]:
        """Newton's step from these derivatives in theta, and the gain that it expects."""
        slope = gradient[self.free] * self.unit
        curvature = hessian[self.free][:, self.free] * -self.unit * self.unit[:, None]
        # On the diagonal, the chain rule gives a logged coordinate a second term.
        curvature.flat[:: len(slope) + 1] -= np.where(self.logged, slope, 0.0)
        return _bounded_step(slope, curvature, self.low, self.high)

    def allows(self, step: Floats) -> bool:
        return bool(((step >= self.low) & (step <= self.high)).all())

    def moved(self, step: Floats) -> Floats:
        """The whole of theta after a step."""
        log_step = np.where(self.logged, step, 0.0)
        values = self.origin + np.where(self.logged, self.unit * np.expm1(log_step), step)
        # Rounding must not leave an estimate a hair inside its bound.
        far_bound = np.where(self.unit > 0, self.upper, self.lower)
        values = np.where(step == self.far, far_bound, values)
        theta = self.theta.copy()
        theta[self.free] = np.minimum(np.maximum(values, self.lower), self.upper)
        return theta


def _bounded_step(
    gradient: Floats, curvature: Floats, low: Floats, high: Floats
) -> tuple[Floats, float]:
    """Climb gradient · step − step′ · curvature · step / 2 within [low, high].

    It returns the step and its gain.
    """
    # Scale to a unit diagonal. Where there is next to no curvature, the room sets the scale.
    scale = 1 / np.maximum(np.sqrt(np.abs(curvature.diagonal())), 1e-4 / (high - low))
    curvature = curvature * scale * scale[:, None]
    curvature.flat[:: len(scale) + 1] += _JITTER
    gradient = gradient * scale
    floor = low / scale
    ceiling = high / scale

    _, direction, failed = dposv(curvature, gradient)
    if failed:
        curvature = _positive_definite(curvature)
        direction = np.linalg.solve(curvature, gradient)
    if ((direction >= floor) & (direction <= ceiling)).all():
        return direction * scale, 0.5 * float(gradient @ direction)

    step, walls = _step_along_walls(gradient, curvature, direction, floor, ceiling)
    gain = float(step @ (gradient - 0.5 * curvature @ step))
    at_wall = np.where(walls > 0, high, low)
    return np.where(walls == 0, step * scale, at_wall), gain


def _step_along_walls(
    gradient: Floats, curvature: Floats, direction: Floats, floor: Floats, ceiling: Floats
) -> tuple[Floats, Floats]:
    """Go as far as the first wall, hold that coordinate there, and solve again for the rest.

    It returns the step, and where each coordinate is held: −1 at its floor, +1 at its ceiling, or
    0 nowhere.
    """
    size = len(gradient)
    step = np.zeros(size)
    walls = np.zeros(size)
    reduced_curvature = curvature.copy()
    for _ in range(size):
        room = np.where(direction > 0, ceiling, floor) - step
        fractions = np.divide(room, direction, out=np.ones(size), where=direction != 0)
        first = int(fractions.argmin())
        if fractions[first] >= 1:
            step += direction
            break
        step += fractions[first] * direction
        walls[first] = np.sign(direction[first])
        reduced_curvature[first] = 0
        reduced_curvature[:, first] = 0
        reduced_curvature[first, first] = 1
        reduced_gradient = np.where(walls == 0, gradient - curvature @ step, 0.0)
        _, direction, _ = dposv(reduced_curvature, reduced_gradient)
    return step, walls


def _positive_definite(curvature: Floats) -> Floats:
    """Mirror negative eigenvalues, so that a step leaves a saddle instead of seeking it.

    For a large matrix, a ridge will do instead.
    """
    if len(curvature) > _MANY_PARAMETERS:
        identity = np.eye(len(curvature))
        for ridge in np.geomspace(1e-3, 1, 6):
            _, failed = dpotrf(curvature + ridge * identity)
            if not failed:
                return curvature + 2 * ridge * identity
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    sizes = np.abs(eigenvalues)
    least = max(1e-9, 1e-14 * sizes.max())
    return (eigenvectors * np.maximum(sizes, least)) @ eigenvectors.T
