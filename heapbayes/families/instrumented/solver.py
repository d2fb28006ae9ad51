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
_GOOD_ENOUGH = 0.2
_LONGEST_STEP = 0.5
"""In any parameter, which is a log rate for each standard deviation of its variable."""
_DIFFERENCE = 3.0
"""In standard errors."""
_FEWEST_EXITS = 0.1
_FAR = 1e6
_APART = 2.0
"""Roots within so many standard errors count as one."""


@dataclass(frozen=True)
class Root:
    theta: Floats
    distance: float
    converged: bool
    slopes: Floats
    """Q, the derivative of the statistic."""
    variance: Floats
    """Ω, its variance."""

    @property
    def covariance(self) -> Floats:
        inverse = np.linalg.pinv(self.slopes)
        return inverse @ self.variance @ inverse.T

    def errors_away(self, theta: Floats) -> float:
        return float(
            np.linalg.norm(matrix_power(self.variance, -0.5) @ self.slopes @ (theta - self.theta))
        )


def standardised(statistic: RankStatistic, variance: Floats, at: Floats | None = None) -> Equations:
    """Far out, the extra censoring takes all of an effect's exits, and S is zero for want of data.

    That is no root, so such points count as far from one. Given the point `at` which the variance
    holds, each effect's equation is also rescaled as its exits dwindle.
    """
    root = matrix_power(variance, -0.5)
    fewest = _FEWEST_EXITS * statistic.unscaled_exits
    usual = None if at is None else statistic.with_exits(at)[1]

    def equations(theta: Floats) -> Floats:
        total, exits = statistic.with_exits(theta)
        if not ((exits >= fewest).all() and exits.all() and np.isfinite(total).all()):
            return np.full(len(theta), _FAR)
        if usual is not None:
            total[statistic.paths.effects] *= np.sqrt(usual / exits)
        return root @ total

    return equations


def _capped(steps: Floats) -> Floats:
    return steps / np.maximum(np.abs(steps).max(axis=-1, keepdims=True) / _LONGEST_STEP, 1)


def slopes_at(statistic: RankStatistic, theta: Floats, covariance: Floats, sets: int = 1) -> Floats:
    """Q, by least squares on central differences along `sets` sets of axes of the covariance."""
    sizes, directions = np.linalg.eigh(covariance)
    shortest = 0.3 / np.sqrt(statistic.weights @ statistic.paths.ended)
    lengths = np.clip(_DIFFERENCE * np.sqrt(np.abs(sizes)), shortest, _LONGEST_STEP)
    axes, smooth = np.eye(len(theta)), statistic.smoothed
    turned = [dct(axes, kind, norm="ortho") * size for kind, size in ((2, 0.8), (4, 1.2), (3, 1.1))]
    steps = np.vstack([axes, *turned][:sets]) @ (directions * lengths) @ directions.T
    changes = np.array([smooth(theta + step) - smooth(theta - step) for step in steps]) / 2
    return np.linalg.lstsq(steps, changes)[0].T


def _approach(
    equations: Equations, theta: Floats, slopes: Floats | None, known: Root | None = None
) -> tuple[Floats, Floats]:
    """Broyden's method, to within a standard error. Returns the point and the slopes there."""
    here, fresh, failures = equations(theta), False, 0
    for _ in range(40):
        if slopes is None:
            slopes = (
                np.array([equations(theta + step) - here for step in 0.1 * np.eye(len(theta))]).T
                / 0.1
            )
            fresh = True
        if here @ here < 1 or (known is not None and known.errors_away(theta) < _APART):
            break
        step = _capped(-np.linalg.lstsq(slopes, here)[0])
        for length in (1, 0.3, 0.1) if fresh else (1,):
            if (there := equations(theta + length * step)) @ there < here @ here:
                step = length * step
                slopes = slopes + np.outer(there - here - slopes @ step, step) / (step @ step)
                theta, here, fresh = theta + step, there, False
                break
        else:
            if fresh or (failures := failures + 1) > 4:
                break
            slopes = None
    return theta, np.eye(len(theta)) if slopes is None else slopes


def settle(statistic: RankStatistic, near: Root) -> Root:
    """The point nearest to a root on a damped Newton path, with slopes and variance held."""
    equations = standardised(statistic, near.variance)
    inverse = np.linalg.pinv(matrix_power(near.variance, -0.5) @ near.slopes)
    theta = best = near.theta
    here, damping, crossed = equations(theta), 1.0, False
    least = size = float(np.linalg.norm(here))
    for _ in range(60):
        if least < TOLERANCE or damping * size < (3 * TOLERANCE if crossed else TOLERANCE / 5):
            break
        theta = theta - _capped(damping * inverse @ here)
        there, length = equations(theta), damping * size
        if there[0] == _FAR:
            break
        if there @ here < 0:
            # Where the equations jump across zero, as with tied durations, that is the root.
            between = here - (there - here) * (here @ (there - here)) / np.sum((there - here) ** 2)
            crossed |= bool(length < _GOOD_ENOUGH and between @ between < 0.25)
            damping *= 0.5 if there @ there > 0.25 * size**2 else 1
        elif there @ here > 0.8 * size**2:
            damping = min(1.3 * damping, 2)
        here, size = there, float(np.linalg.norm(there))
        if size <= least:
            best, least = theta, size
    return replace(
        near, theta=best, distance=least, converged=bool(least < _GOOD_ENOUGH or crossed)
    )


def _with_slopes(statistic: RankStatistic, root: Root) -> Root:
    """The differences are sized by the errors, so they are taken again if those were far off."""
    for _ in range(3):
        before = np.diag(root.covariance)
        root = replace(root, slopes=slopes_at(statistic, root.theta, root.covariance))
        after = np.diag(root.covariance)
        if ((after < 9 * before) & (before < 9 * after)).all():
            break
    return root


def _from_start(statistic: RankStatistic, start: Floats, known: Root | None) -> Root:
    variance = statistic.smoothed.variance(start) if known is None else known.variance
    guess = None if known is None else matrix_power(variance, -0.5) @ known.slopes
    theta, slopes = _approach(standardised(statistic.smoothed, variance), start, guess, known)
    if known is not None and known.errors_away(theta) < _APART:
        # On a coarse stair, another path may end nearer to zero.
        return (
            known
            if known.distance < _GOOD_ENOUGH
            else settle(statistic, replace(known, theta=theta))
        )
    found = Root(theta, np.inf, False, matrix_power(variance, 0.5) @ slopes, variance)
    for _ in range(4):
        found = _with_slopes(statistic, found)
        again = settle(statistic, replace(found, variance=statistic.variance(found.theta)))
        if again.converged:
            return again
        found = min(found, again, key=lambda one: one.distance)
    return found


def solve(statistic: RankStatistic, starts: list[Floats]) -> tuple[Root, list[Root]]:
    """The root from the first start that finds one, and any others that lie well apart."""
    roots: list[Root] = []
    for start in starts:
        roots.append(_from_start(statistic, start, next((r for r in roots if r.converged), None)))
    if (first := next((r for r in roots if r.converged), None)) is None:
        return min(roots, key=lambda r: r.distance), []
    best = min((r for r in roots if first.errors_away(r.theta) < _APART), key=lambda r: r.distance)
    best = replace(best, converged=True, variance=statistic.variance(best.theta))
    if statistic.paths.has_baseline:
        # Its weak direction has a small slope, which needs more differences to show.
        best = replace(best, slopes=slopes_at(statistic, best.theta, best.covariance, sets=4))
    return best, [r for r in roots if r.converged and first.errors_away(r.theta) >= _APART]
