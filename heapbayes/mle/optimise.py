"""Newton's method inside a box.

SciPy's bounded optimisers take milliseconds a step or stop short of a bound. Here a climb takes
a few steps in all, and an estimate that belongs on a bound lands exactly on it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf

from heapbayes.core.protocol import Box, Likelihood, Objective
from heapbayes.mle.penalised import Penalised
from heapbayes.validate.types import Floats, Mask

TOLERANCE = 1e-9
"""A maximum is reached when a full Newton step would gain less than this."""
_MAX_STEPS = 300
_PATIENCE = 20
"""Steps after which a climb is taken to be creeping."""
_MAX_LOG_STEP = 2.0
_MANY = 150
_MAX_UPDATES = 100
_SD_TOLERANCE = 3.0
"""Times the root of the tolerance, since the standard deviations converge only linearly."""


@dataclass(frozen=True)
class Maximum:
    theta: Floats
    value: float
    gradient: Floats
    hessian: Floats
    converged: bool
    """Whether the Karush–Kuhn–Tucker conditions hold."""
    steps: int

    def attracts(self, theta: Floats) -> bool:
        """Whether z is within about a third of a standard error, on the same bounds."""
        gap = np.nan_to_num(theta - self.theta)
        loss = abs(gap @ self.hessian @ gap) / 2 + np.abs(self.gradient * gap).sum()
        return self.converged and bool(loss < 0.05)


def _positive_definite(curvature: Floats) -> Floats:
    """Mirror negative eigenvalues, so that a step leaves a saddle instead of seeking it."""
    if len(curvature) > _MANY:  # a few Cholesky factors then cost less, and a ridge will do
        for ridge in np.geomspace(1e-3, 1, 6):
            if not dpotrf(curvature + ridge * np.eye(len(curvature)))[1]:
                return curvature + 2 * ridge * np.eye(len(curvature))
    sizes, directions = np.linalg.eigh(curvature)
    floor = max(1e-9, 1e-14 * np.abs(sizes).max())
    return (directions * np.maximum(np.abs(sizes), floor)) @ directions.T


def _newton_step(
    gradient: Floats, curvature: Floats, low: Floats, high: Floats
) -> tuple[Floats, float]:
    """Climb the quadratic model within [low, high]; return the step and its gain."""
    scale = 1 / np.maximum(np.sqrt(np.abs(curvature.diagonal())), 1e-4 / (high - low))
    curvature = curvature * scale * scale[:, None]
    curvature.flat[:: len(scale) + 1] += 1e-11
    gradient, floor, ceiling = gradient * scale, low / scale, high / scale
    _, direction, failed = dposv(curvature, gradient)
    if failed:
        curvature = _positive_definite(curvature)
        direction = np.linalg.solve(curvature, gradient)
    if ((direction >= floor) & (direction <= ceiling)).all():
        return direction * scale, 0.5 * float(gradient @ direction)

    # Go as far as the first wall, hold that coordinate there, and solve again for the rest.
    step, wall = np.zeros(len(scale)), np.zeros(len(scale))
    reduced, pull = curvature.copy(), gradient
    for _ in range(len(scale)):
        room = np.where(direction > 0, ceiling, floor) - step
        reach = np.divide(room, direction, out=np.ones(len(scale)), where=direction != 0)
        hit = int(reach.argmin())
        if reach[hit] >= 1:
            step += direction
            break
        step += reach[hit] * direction
        wall[hit] = np.sign(direction[hit])
        reduced[hit], reduced[:, hit], reduced[hit, hit] = 0, 0, 1
        pull = np.where(wall == 0, gradient - curvature @ step, 0.0)
        direction = dposv(reduced, pull)[1]
    gain = float(step @ (gradient - 0.5 * curvature @ step))
    return np.where(wall == 0, step * scale, np.where(wall > 0, high, low)), gain


class _Chart:
    """Coordinates around z. Near a bound that cannot be reached, the log of the distance to it.

    Those logs straighten the ridge along which (1 − p) · baseline stays constant.
    """

    def __init__(self, theta: Floats, free: Mask, box: Box) -> None:
        self.theta, self.free, self.here = theta, free, theta[free]
        self.lower, self.upper = box.lower[free], box.upper[free]
        below, above = box.open_lower[free], box.open_upper[free]
        self.logged = below | above
        self.unit = np.where(
            below, self.here - self.lower, np.where(above, self.here - self.upper, 1.0)
        )
        span = 2 * (np.abs(self.here) + box.stride[free])
        self.down, self.up = self.lower - self.here, self.upper - self.here
        self.low = np.where(self.logged, -_MAX_LOG_STEP, np.maximum(self.down, -span))
        far = np.where(above, self.down, self.up)
        self.far = np.where(self.logged, np.log1p(np.abs(far / self.unit)), self.up)
        self.high = np.minimum(self.far, np.where(self.logged, _MAX_LOG_STEP, span))

    def step(self, gradient: Floats, hessian: Floats) -> tuple[Floats, float]:
        slope = gradient[self.free] * self.unit
        curvature = hessian[self.free][:, self.free] * -self.unit * self.unit[:, None]
        curvature.flat[:: len(slope) + 1] -= slope * self.logged
        return _newton_step(slope, curvature, self.low, self.high)

    def moved(self, step: Floats) -> Floats:
        there = self.here + np.where(self.logged, self.unit * np.expm1(step * self.logged), step)
        # Rounding must not leave an estimate a hair inside its bound.
        there = np.where(step == self.far, np.where(self.unit > 0, self.upper, self.lower), there)
        theta = self.theta.copy()
        theta[self.free] = np.minimum(np.maximum(there, self.lower), self.upper)
        return theta


def _extended(objective: Objective, chart: _Chart, step: Floats, height: float) -> float:
    """The length, doubled as often as that climbs higher and stays within the chart."""
    length = 1.0
    while ((2 * length * step >= chart.low) & (2 * length * step <= chart.high)).all():
        further = objective.value(chart.moved(2 * length * step))
        if not further > height:
            break
        length, height = 2 * length, further
    return length


@np.errstate(all="ignore")
def newton(
    objective: Objective,
    theta: Floats,
    box: Box,
    tolerance: float = TOLERANCE,
    known: Maximum | None = None,
) -> Maximum:
    """The local maximum from one start. Entries of z that are not finite stay as they are.

    A climb that is plainly heading for the `known` maximum stops and returns it.
    """
    movable = np.isfinite(theta) & (box.lower < box.upper)
    value, gradient, hessian = objective.derivatives(theta)
    for steps in range(_MAX_STEPS):
        pressed = ((theta <= box.lower) & (gradient <= 0)) | (
            (theta >= box.upper) & (gradient >= 0)
        )
        free = movable & ~pressed
        if not np.isfinite(value + hessian.sum()):
            break
        if not free.any():
            return Maximum(theta, value, gradient, hessian, True, steps)
        chart = _Chart(theta, free, box)
        step, gain = chart.step(gradient, hessian)
        noise = 1e-14 * abs(value)
        trial = chart.moved(step)
        if gain < tolerance + noise:
            # The last step doubles the correct digits. Along a flat ridge it may be long,
            # and then the quadratic model is not to be trusted with it.
            if (np.abs(step) < 1e-2 * (chart.high - chart.low)).all():
                theta, value = trial, value + gain
            return Maximum(theta, value, gradient, hessian, True, steps)
        if known is not None and known.attracts(trial):
            return known
        reached = objective.derivatives(trial)
        length, height = 1.0, reached[0]
        while not height >= value + 1e-4 * length * gain - noise and length > 1e-9:
            length *= 0.4
            trial = chart.moved(length * step)
            height = objective.value(trial)
        if length <= 1e-9:
            return Maximum(theta, value, gradient, hessian, gain < 1e-6, steps)
        # A straight slope gains twice what the quadratic model expects. It is met where a spline
        # sinks without end over values that nobody reports, too flatly for the Hessian to show.
        if length == 1 and steps >= _PATIENCE and height - value > 1.5 * gain:
            length = _extended(objective, chart, step, height)
            trial = chart.moved(length * step)
        theta = trial
        value, gradient, hessian = reached if length == 1 else objective.derivatives(theta)
    return Maximum(theta, value if np.isfinite(value) else -np.inf, gradient, hessian, False, steps)


def marginal_maximum(
    likelihood: Likelihood, theta: Floats, tolerance: float = TOLERANCE
) -> Maximum:
    """The mode under the penalties that the data favour. Its value is the marginal likelihood."""
    objective, steps = Penalised(likelihood, theta), 0
    if not objective.terms:  # a null hypothesis holds them all
        return newton(objective, theta, objective.box(), tolerance)
    sds, loose, before = objective.sds, 0.03, None
    for _ in range(_MAX_UPDATES):
        found = newton(objective, theta, objective.box(), max(loose, tolerance))
        theta, steps = found.theta.copy(), steps + found.steps
        if not np.isfinite(found.value + found.hessian.sum()):
            break
        correction, used, following = objective.laplace(theta, found.hessian)
        at, move = np.log(theta[sds]), np.log(following / theta[sds])
        gain = float(used @ move**2)
        is_settled = gain < _SD_TOLERANCE * tolerance**0.5
        if is_settled and loose <= tolerance:
            return replace(found, value=found.value + correction, steps=steps)
        loose = tolerance if is_settled else min(loose / 2, gain / 100)
        # The plain update may creep or swing, so the secant sets its length.
        stride = np.ones(len(sds))
        if before is not None:
            with np.errstate(all="ignore"):
                stride = np.nan_to_num((at - before[0]) / (before[1] - move), nan=1)
                stride = np.where(stride > 0, np.clip(stride, 0.3, 4), 1.5)
        theta[sds], before = np.exp(at + np.clip(stride * move, -1.5, 1.5)), (at, move)
        objective.hold(theta)
    return replace(found, converged=False, steps=steps)


def maximise(
    likelihood: Likelihood, starts: Iterable[Floats], tolerance: float = TOLERANCE
) -> Maximum:
    """The best maximum from several starts, moved to infinity where that is no worse."""
    if likelihood.space.is_penalised:
        modes = [marginal_maximum(likelihood, start, tolerance) for start in starts]
        return max(modes, key=lambda one: (one.converged, one.value))
    box = likelihood.box()
    found: list[Maximum] = []
    for start in starts:
        found.append(newton(likelihood, start, box, tolerance, found[0] if found else None))
    highest = max(one.value for one in found)
    tied = [one for one in found if one.value >= highest - 100 * tolerance]
    best = next((one for one in tied if one.converged), tied[0])
    # Each arm may have a baseline to move, so look again after a move.
    while True:
        for point in likelihood.limit_points(best.theta):
            if likelihood.value(point) >= best.value - 10 * tolerance > -np.inf:
                again = newton(likelihood, point, box, tolerance)
                best = replace(again, steps=best.steps + again.steps)
                break
        else:
            return best


def maximum_likelihood(likelihood: Likelihood) -> Maximum:
    """The one search behind an estimate and each of its replicates.

    A replicate found from fewer starts, or less precisely, would have another distribution than
    the statistic that it stands for.
    """
    return maximise(likelihood, likelihood.starts())
