"""The search for a maximum, by Newton's method inside a box.

SciPy's bounded optimisers take milliseconds a step or stop short of a bound. Here a climb takes
a few steps in all, and an estimate that belongs on a bound lands exactly on it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from heapbayes.core.protocol import Box, Likelihood, Objective
from heapbayes.mle.newton_step import Coordinates
from heapbayes.mle.penalised import Penalised
from heapbayes.validate.types import Floats

TOLERANCE = 1e-9
"""A maximum is reached when a full Newton step would gain less than this."""
_MAX_STEPS = 300
_PATIENCE = 20
"""Steps after which a climb is taken to be creeping."""
_RELATIVE_NOISE = 1e-14
"""The rounding error of a log-likelihood, as a share of it."""
_SUFFICIENT_GAIN = 1e-4
"""Armijo's rule: a step is taken if it gains this share of what was expected."""
_SHORTENING = 0.4
_SHORTEST = 1e-9
"""The share of Newton's step at which a line search gives up."""
_STALLED_GAIN = 1e-6
"""A line search that gives up with less than this to gain is at the maximum, up to rounding."""
_ATTRACTING_LOSS = 0.05
"""The log-likelihood that is lost about a third of a standard error from the maximum."""

_MAX_SD_UPDATES = 100
_FIRST_TOLERANCE = 0.03
"""A mode need not be precise while the penalties are still far from their own maximum."""
_SD_TOLERANCE = 3.0
"""Times the root of the tolerance, since the standard deviations converge only linearly."""
_MAX_LOG_SD_STEP = 1.5


@dataclass(frozen=True)
class Maximum:
    """The point at which a climb ended."""

    theta: Floats
    value: float
    gradient: Floats
    hessian: Floats
    converged: bool
    """Whether the Karush–Kuhn–Tucker conditions hold."""
    steps: int

    def attracts(self, theta: Floats) -> bool:
        """Whether theta is within about a third of a standard error, on the same bounds."""
        gap = np.nan_to_num(theta - self.theta)
        loss = abs(gap @ self.hessian @ gap) / 2 + np.abs(self.gradient * gap).sum()
        return self.converged and bool(loss < _ATTRACTING_LOSS)


@np.errstate(all="ignore")
def newton(
    objective: Objective,
    theta: Floats,
    box: Box,
    tolerance: float = TOLERANCE,
    known: Maximum | None = None,
) -> Maximum:
    """The local maximum from one start. Entries of theta that are not finite stay as they are.

    A climb that is plainly heading for the `known` maximum stops and returns it.
    """
    movable = np.isfinite(theta) & (box.lower < box.upper)
    value, gradient, hessian = objective.derivatives(theta)
    for steps in range(_MAX_STEPS):
        if not np.isfinite(value + hessian.sum()):
            break
        pressed_down = (theta <= box.lower) & (gradient <= 0)
        pressed_up = (theta >= box.upper) & (gradient >= 0)
        free = movable & ~(pressed_down | pressed_up)
        if not free.any():
            return Maximum(theta, value, gradient, hessian, True, steps)

        coordinates = Coordinates(theta, free, box)
        step, gain = coordinates.step(gradient, hessian)
        trial = coordinates.moved(step)
        if gain < tolerance + _RELATIVE_NOISE * abs(value):
            # The last step doubles the correct digits. Along a flat ridge it may be long,
            # and then the quadratic model is not to be trusted with it.
            is_short = (np.abs(step) < 1e-2 * (coordinates.high - coordinates.low)).all()
            if is_short:
                return Maximum(trial, value + gain, gradient, hessian, True, steps)
            return Maximum(theta, value, gradient, hessian, True, steps)
        if known is not None and known.attracts(trial):
            return known

        # The full step is nearly always taken, so its derivatives are found along with its value.
        at_trial = objective.derivatives(trial)
        trial_value, _, _ = at_trial
        length = _shortened(objective, coordinates, step, gain, value, trial_value)
        if length <= _SHORTEST:
            return Maximum(theta, value, gradient, hessian, gain < _STALLED_GAIN, steps)
        # A straight slope gains twice what the quadratic model expects. It is met where a spline
        # sinks without end over values that nobody reports, too flatly for the Hessian to show.
        if length == 1 and steps >= _PATIENCE and trial_value - value > 1.5 * gain:
            length = _extended(objective, coordinates, step, trial_value)

        if length == 1:
            theta = trial
            value, gradient, hessian = at_trial
        else:
            theta = coordinates.moved(length * step)
            value, gradient, hessian = objective.derivatives(theta)
    if not np.isfinite(value):
        value = -np.inf
    return Maximum(theta, value, gradient, hessian, False, steps)


def _shortened(
    objective: Objective,
    coordinates: Coordinates,
    step: Floats,
    gain: float,
    value: float,
    trial_value: float,
) -> float:
    """The length of the step, cut from 1 until it climbs enough above `value`.

    The full step expects to `gain` so much, and reaches `trial_value`.
    """
    noise = _RELATIVE_NOISE * abs(value)
    length = 1.0
    while length > _SHORTEST:
        if trial_value >= value + _SUFFICIENT_GAIN * length * gain - noise:
            break
        length *= _SHORTENING
        trial_value = objective.value(coordinates.moved(length * step))
    return length


def _extended(
    objective: Objective, coordinates: Coordinates, step: Floats, trial_value: float
) -> float:
    """The length of the step, doubled from 1 as often as that is allowed and climbs higher."""
    length = 1.0
    while coordinates.allows(2 * length * step):
        further_value = objective.value(coordinates.moved(2 * length * step))
        if not further_value > trial_value:
            break
        length *= 2
        trial_value = further_value
    return length


class _SdUpdate(NamedTuple):
    """The logs of the penalties' standard deviations, and the plain update's move from them."""

    log_sds: Floats
    move: Floats


def marginal_maximum(
    likelihood: Likelihood, theta: Floats, tolerance: float = TOLERANCE
) -> Maximum:
    """The mode under the penalties that the data favour. Its value is the marginal likelihood.

    The search alternates between the mode and the penalties' standard deviations.
    """
    objective = Penalised(likelihood, theta)
    if not objective.terms:  # a null hypothesis holds them all
        return newton(objective, theta, objective.box(), tolerance)

    sds = objective.sds
    steps = 0
    mode_tolerance = _FIRST_TOLERANCE
    previous = None
    for _ in range(_MAX_SD_UPDATES):
        mode = newton(objective, theta, objective.box(), max(mode_tolerance, tolerance))
        theta = mode.theta.copy()
        steps += mode.steps
        if not np.isfinite(mode.value + mode.hessian.sum()):
            break

        laplace = objective.laplace(theta, mode.hessian)
        update = _SdUpdate(np.log(theta[sds]), np.log(laplace.next_sds / theta[sds]))
        gain = float(laplace.sd_weights @ update.move**2)
        is_settled = gain < _SD_TOLERANCE * tolerance**0.5
        if is_settled and mode_tolerance <= tolerance:
            return replace(mode, value=mode.value + laplace.correction, steps=steps)

        mode_tolerance = tolerance if is_settled else min(mode_tolerance / 2, gain / 100)
        theta[sds] = _next_sds(update, previous)
        previous = update
        objective.hold(theta)
    return replace(mode, converged=False, steps=steps)


def _next_sds(update: _SdUpdate, previous: _SdUpdate | None) -> Floats:
    """The plain update may creep or swing, so the secant sets its length."""
    move = update.move
    if previous is not None:
        with np.errstate(all="ignore"):
            secant = (update.log_sds - previous.log_sds) / (previous.move - update.move)
            secant = np.nan_to_num(secant, nan=1)
            # A negative secant says that the moves are growing, so the answer is still far ahead.
            length = np.where(secant > 0, np.clip(secant, 0.3, 4), 1.5)
        move = length * move
    return np.exp(update.log_sds + np.clip(move, -_MAX_LOG_SD_STEP, _MAX_LOG_SD_STEP))


def maximise(
    likelihood: Likelihood, starts: Iterable[Floats], tolerance: float = TOLERANCE
) -> Maximum:
    """The best maximum from several starts, moved to infinity where that is no worse."""
    if likelihood.space.is_penalised:
        modes = [marginal_maximum(likelihood, start, tolerance) for start in starts]
        return max(modes, key=lambda mode: (mode.converged, mode.value))

    box = likelihood.box()
    maxima: list[Maximum] = []
    for start in starts:
        known = maxima[0] if maxima else None
        maxima.append(newton(likelihood, start, box, tolerance, known))
    best = _highest(maxima, tolerance)

    # Each arm may have a baseline to move, so look again after a move.
    while True:
        point = _limit_point_as_high(likelihood, best, tolerance)
        if point is None:
            return best
        moved = newton(likelihood, point, box, tolerance)
        best = replace(moved, steps=best.steps + moved.steps)


def _highest(maxima: list[Maximum], tolerance: float) -> Maximum:
    """The first of those that tie for the highest, and one that converged if there is any."""
    highest = max(maximum.value for maximum in maxima)
    tied = [maximum for maximum in maxima if maximum.value >= highest - 100 * tolerance]
    converged = [maximum for maximum in tied if maximum.converged]
    return converged[0] if converged else tied[0]


def _limit_point_as_high(likelihood: Likelihood, best: Maximum, tolerance: float) -> Floats | None:
    """A point with one more parameter at infinity, if the likelihood is no lower there."""
    for point in likelihood.limit_points(best.theta):
        if likelihood.value(point) >= best.value - 10 * tolerance > -np.inf:
            return point
    return None


def maximum_likelihood(likelihood: Likelihood) -> Maximum:
    """The one search behind an estimate and each of its replicates.

    A replicate found from fewer starts, or less precisely, would have another distribution than
    the statistic that it stands for.
    """
    return maximise(likelihood, likelihood.starts())
