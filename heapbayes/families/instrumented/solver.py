"""Roots of the rank equations.

They are step functions, but close to linear over a few standard errors. So slopes come from
differences of about that size, and steps are Newton's, halved whenever they jump across the root.
Equations are multiplied by the inverse root of their variance, which frees them of all units:
a distance of 0.01 from zero is then a hundredth of a standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dct

from heapbayes.core.matrices import matrix_power
from heapbayes.families.instrumented.statistic import RankStatistic
from heapbayes.validate.types import Floats

type Equations = Callable[[Floats], Floats]

TOLERANCE = 0.005
"""The distance from zero at which the search stops."""
_GOOD_ENOUGH = 0.2
"""The distance that still counts as a root, since a step function may get no nearer."""
_LONGEST_STEP = 0.5
"""In any parameter, which is a log rate for each standard deviation of its variable."""
_DIFFERENCE = 3.0
"""The length of a difference for the slopes, in standard errors."""
_ROUGH_DIFFERENCE = 0.1
"""Its length in a parameter, before any standard errors are known."""
_FEWEST_EXITS = 0.1
"""The share of an effect's exits that the extra censoring must leave."""
_FAR = 1e6
"""The value of every equation where it leaves fewer."""
_APART = 2.0
"""Roots within so many standard errors count as one."""
_VARIANCE_RATIO = 9
"""Differences are taken again if they change a standard error more than threefold."""

_MAX_BROYDEN_STEPS = 40
_MAX_FRESH_SLOPES = 4
_MAX_NEWTON_STEPS = 60
_MAX_RESIZINGS = 3
_MAX_ATTEMPTS = 4

_TURNED_AXES = ((2, 0.8), (4, 1.2), (3, 1.1))
"""Further sets of orthogonal directions: a type of cosine transform, and a relative length."""
ALL_SETS = 1 + len(_TURNED_AXES)


@dataclass(frozen=True)
class Root:
    """Where a search ended, with what the sandwich needs."""

    theta: Floats
    distance: float
    """Of the equations from zero, in standard errors."""
    converged: bool
    slopes: Floats
    """Q, the derivative of the statistic."""
    variance: Floats
    """Ω, its variance."""

    @property
    def covariance(self) -> Floats:
        inverse = np.linalg.pinv(self.slopes)
        return inverse @ self.variance @ inverse.T

    @property
    def standardised_slopes(self) -> Floats:
        return matrix_power(self.variance, -0.5) @ self.slopes

    def is_near(self, theta: Floats) -> bool:
        """Whether a root at theta would count as this one."""
        return bool(np.linalg.norm(self.standardised_slopes @ (theta - self.theta)) < _APART)


def standardised(statistic: RankStatistic, variance: Floats, at: Floats | None = None) -> Equations:
    """The equations Ω^{−1/2} S.

    Far out, the extra censoring takes all of an effect's exits, and S is zero for want of data.
    That is no root, so such points count as far from one. Given the point `at` which the variance
    holds, each effect's equation is also rescaled as its exits dwindle.
    """
    whiten = matrix_power(variance, -0.5)
    fewest_exits = _FEWEST_EXITS * statistic.exits_at_zero
    usual_exits = None
    if at is not None:
        _, usual_exits = statistic.with_exits(at)

    def equations(theta: Floats) -> Floats:
        total, exits = statistic.with_exits(theta)
        has_exits = (exits >= fewest_exits).all() and exits.all()
        if not has_exits or not np.isfinite(total).all():
            return np.full(len(theta), _FAR)
        if usual_exits is not None:
            total[statistic.paths.effects] *= np.sqrt(usual_exits / exits)
        return whiten @ total

    return equations


def _capped(step: Floats) -> Floats:
    """The step, shortened if it would move any parameter too far."""
    return step / max(np.abs(step).max() / _LONGEST_STEP, 1)


def slopes_at(statistic: RankStatistic, theta: Floats, covariance: Floats, sets: int = 1) -> Floats:
    """Q, by least squares on central differences along `sets` sets of axes of the covariance."""
    variances, directions = np.linalg.eigh(covariance)
    # A much shorter difference would reorder too few exits to show a slope.
    shortest = 0.3 / np.sqrt(statistic.weights @ statistic.paths.ended)
    lengths = np.clip(_DIFFERENCE * np.sqrt(np.abs(variances)), shortest, _LONGEST_STEP)
    identity = np.eye(len(theta))
    axes = [identity]
    for kind, length in _TURNED_AXES[: sets - 1]:
        axes.append(dct(identity, kind, norm="ortho") * length)
    steps = np.vstack(axes) @ (directions * lengths) @ directions.T
    smoothed = statistic.smoothed
    changes = np.array([smoothed(theta + step) - smoothed(theta - step) for step in steps]) / 2
    return np.linalg.lstsq(steps, changes)[0].T


def _rough_slopes(equations: Equations, theta: Floats, values: Floats) -> Floats:
    steps = _ROUGH_DIFFERENCE * np.eye(len(theta))
    return np.array([equations(theta + step) - values for step in steps]).T / _ROUGH_DIFFERENCE


def _first_better(
    equations: Equations, theta: Floats, values: Floats, steps: list[Floats]
) -> tuple[Floats, Floats] | None:
    """The first step that brings the equations nearer to zero, and their values after it."""
    for step in steps:
        new_values = equations(theta + step)
        if new_values @ new_values < values @ values:
            return step, new_values
    return None


def _approach(
    equations: Equations, theta: Floats, slopes: Floats | None, known: Root | None
) -> tuple[Floats, Floats]:
    """A point within a standard error of a root, by Broyden's method; and the slopes there."""
    values = equations(theta)
    has_fresh_slopes = False
    failures = 0
    for _ in range(_MAX_BROYDEN_STEPS):
        if slopes is None:
            slopes = _rough_slopes(equations, theta, values)
            has_fresh_slopes = True
        if values @ values < 1 or (known is not None and known.is_near(theta)):
            break
        full_step = _capped(-np.linalg.lstsq(slopes, values)[0])
        # With fresh slopes a failure is the step's fault; with updated ones it may be theirs.
        lengths = (1, 0.3, 0.1) if has_fresh_slopes else (1,)
        better = _first_better(equations, theta, values, [length * full_step for length in lengths])
        if better is None:
            failures += 1
            if has_fresh_slopes or failures > _MAX_FRESH_SLOPES:
                break
            slopes = None
            continue
        step, new_values = better
        slopes = slopes + np.outer(new_values - values - slopes @ step, step) / (step @ step)
        theta = theta + step
        values = new_values
        has_fresh_slopes = False
    if slopes is None:
        slopes = np.eye(len(theta))
    return theta, slopes


def _passes_near_zero(before: Floats, after: Floats) -> bool:
    """Whether the line between two values of the equations comes within half an error of zero."""
    change = after - before
    nearest = before - change * (before @ change) / np.sum(change**2)
    return bool(nearest @ nearest < 0.25)


def settle(statistic: RankStatistic, near: Root) -> Root:
    """The point nearest to a root on a damped Newton path, with slopes and variance held."""
    equations = standardised(statistic, near.variance)
    inverse_slopes = np.linalg.pinv(near.standardised_slopes)
    theta = near.theta
    values = equations(theta)
    distance = float(np.linalg.norm(values))
    best = theta
    least_distance = distance
    damping = 1.0
    has_crossed = False
    for _ in range(_MAX_NEWTON_STEPS):
        step_length = damping * distance
        shortest_step = 3 * TOLERANCE if has_crossed else TOLERANCE / 5
        if least_distance < TOLERANCE or step_length < shortest_step:
            break
        theta = theta - _capped(damping * inverse_slopes @ values)
        new_values = equations(theta)
        if new_values[0] == _FAR:
            break
        alignment = new_values @ values
        if alignment < 0:
            # Where the equations jump across zero, as with tied durations, that is the root.
            if step_length < _GOOD_ENOUGH and _passes_near_zero(values, new_values):
                has_crossed = True
            if new_values @ new_values > 0.25 * distance**2:  # it did not halve the distance
                damping *= 0.5
        elif alignment > 0.8 * distance**2:  # it hardly moved the equations
            damping = min(1.3 * damping, 2)
        values = new_values
        distance = float(np.linalg.norm(values))
        if distance <= least_distance:
            best = theta
            least_distance = distance
    converged = least_distance < _GOOD_ENOUGH or has_crossed
    return replace(near, theta=best, distance=least_distance, converged=converged)


def _with_slopes(statistic: RankStatistic, root: Root) -> Root:
    """The root with new slopes. Their differences are sized by the errors, which they change."""
    for _ in range(_MAX_RESIZINGS):
        before = np.diag(root.covariance)
        root = replace(root, slopes=slopes_at(statistic, root.theta, root.covariance))
        after = np.diag(root.covariance)
        if ((after < _VARIANCE_RATIO * before) & (before < _VARIANCE_RATIO * after)).all():
            break
    return root


def _from_start(statistic: RankStatistic, start: Floats, known: Root | None) -> Root:
    """Where the search from one start ends. It stops early on coming near a known root."""
    if known is None:
        variance = statistic.smoothed.variance(start)
        first_slopes = None
    else:
        variance = known.variance
        first_slopes = known.standardised_slopes
    equations = standardised(statistic.smoothed, variance)
    theta, slopes = _approach(equations, start, first_slopes, known)
    if known is not None and known.is_near(theta):
        if known.distance < _GOOD_ENOUGH:
            return known
        # On a coarse stair, another path may end nearer to zero.
        return settle(statistic, replace(known, theta=theta))

    best = Root(theta, np.inf, False, matrix_power(variance, 0.5) @ slopes, variance)
    for _ in range(_MAX_ATTEMPTS):
        best = _with_slopes(statistic, best)
        attempt = settle(statistic, replace(best, variance=statistic.variance(best.theta)))
        if attempt.converged:
            return attempt
        if attempt.distance < best.distance:
            best = attempt
    return best


def _nearest_to_zero(ends: list[Root]) -> Root:
    return min(ends, key=lambda end: end.distance)


def solve(statistic: RankStatistic, starts: list[Floats]) -> tuple[Root, list[Root]]:
    """The root from the first start that finds one, and any others that lie well apart."""
    ends = []
    first = None
    for start in starts:
        end = _from_start(statistic, start, first)
        ends.append(end)
        if first is None and end.converged:
            first = end
    if first is None:
        return _nearest_to_zero(ends), []

    best = _nearest_to_zero([end for end in ends if first.is_near(end.theta)])
    best = replace(best, converged=True, variance=statistic.variance(best.theta))
    if statistic.paths.has_baseline:
        # Its weak direction has a small slope, which needs more differences to show.
        slopes = slopes_at(statistic, best.theta, best.covariance, sets=ALL_SETS)
        best = replace(best, slopes=slopes)
    others = [end for end in ends if end.converged and not first.is_near(end.theta)]
    return best, others
