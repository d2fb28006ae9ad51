"""Profile-likelihood intervals, which hold on and near a bound where Wald's do not."""

from dataclasses import dataclass, replace

import numpy as np

from heapbayes.core.protocol import Profiled
from heapbayes.mle.optimise import Maximum, newton
from heapbayes.validate.types import Floats

_PRECISION = 1e-4
"""On the scale of the signed root of the likelihood ratio."""
INNER_TOLERANCE = 1e-7
_ROUGH = 2e-3, 5e-3
_ONE_STEP = 1e-2
_MAX_TRIALS = 60
_ENDLESS = 1e9
"""A baseline this many times its ordinary size stands for infinity."""
_FAR = 1e4
"""The same for a parameter on the log scale already, such as a slope or a spline's."""


@dataclass(frozen=True)
class End:
    """One end of an interval: the labelled value, and the parameters that attain it."""

    value: float
    theta: Floats
    reliable: bool = True


class _HeldAtZero:
    """The likelihood with a baseline held at covariates zero: z[j] = exp(level + centre · z)."""

    def __init__(self, likelihood: Profiled, j: int, level: float, centre: Floats) -> None:
        self.likelihood, self.j, self.level, self.centre = likelihood, j, level, centre

    def placed(self, theta: Floats) -> Floats:
        theta = theta.copy()
        theta[self.j] = np.exp(self.level + np.nansum(self.centre * theta))
        return theta

    def value(self, theta: Floats) -> float:
        return self.likelihood.value(self.placed(theta))

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        theta, j = self.placed(theta), self.j
        value, gradient, hessian = self.likelihood.derivatives(theta)
        carried = theta[j] * self.centre
        cross = np.outer(hessian[j], carried)
        own = (
            (hessian[j, j] * theta[j] + gradient[j]) * theta[j] * np.outer(self.centre, self.centre)
        )
        return value, gradient + gradient[j] * carried, hessian + cross + cross.T + own


class Profile:
    """The profile of parameter j along s: the log of a baseline, or else z[j] itself.

    The baseline is the labelled one, at covariates zero, unless `at_mean` is set.
    """

    def __init__(
        self,
        likelihood: Profiled,
        theta: Floats,
        value: float,
        covariance: Floats,
        j: int,
        at_mean: bool,
    ) -> None:
        space = likelihood.space
        self.likelihood, self.theta, self.value, self.j = likelihood, theta, value, j
        self.box = box = likelihood.box()
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[j] = upper[j] = 0
        self.held = replace(box, lower=lower, upper=upper)
        self.logged = bool(space.factors[j])
        self.range = (-np.inf, np.inf) if self.logged else (box.lower[j], box.upper[j])
        self.reliable = True

        self.centre = np.zeros(len(theta))
        self.centre[: len(space.centre)] = 0 if at_mean else space.centre
        self.offset = 0.0 if at_mean else space.offset(theta)
        slope = np.eye(len(theta))[j]
        self.estimate = theta[j]
        if self.logged:
            with np.errstate(divide="ignore"):
                self.estimate = np.log(theta[j]) - self.offset
            slope = slope / theta[j] - self.centre if np.isfinite(self.estimate) else 0 * slope
        self.error = float(np.sqrt(slope @ covariance @ slope))
        self.tangent = covariance @ slope / self.error**2 if self.error else 0 * slope

    def _at(self, s: float, start: Floats, tolerance: float) -> tuple[Maximum, float]:
        """The maximum with s held, and the root of its likelihood ratio."""
        if self.logged:
            held_at_zero = _HeldAtZero(self.likelihood, self.j, s, self.centre)
            found = newton(held_at_zero, start, self.held, tolerance)
            found = replace(found, theta=held_at_zero.placed(found.theta))
        else:
            start = start.copy()
            start[self.j] = s
            found = newton(self.likelihood, start, self.held, tolerance)
        self.reliable &= found.value < self.value + 1e-3
        return found, float(np.sqrt(2 * max(self.value - found.value, 0)))

    def _start(self, theta: Floats, move: Floats) -> Floats:
        """Go along the profile's tangent, but never more than part of the way to a bound."""
        with np.errstate(invalid="ignore"):
            moved = np.clip(
                theta + move,
                theta + 0.7 * (self.box.lower - theta),
                theta + 0.7 * (self.box.upper - theta),
            )
        return np.where(np.isfinite(moved), moved, theta)

    def _end(self, theta: Floats, value: float | None = None) -> End:
        labelled = self.likelihood.space.natural(theta)[self.j] if value is None else value
        return End(float(labelled), theta, self.reliable)

    def _is_endless(self, side: int, reached: float) -> bool:
        """Whether a value so far out stands for infinity."""
        ordinary = self.box.stride[self.j]
        if self.logged:
            return bool(side * np.log(reached / ordinary) > np.log(_ENDLESS))
        far = _FAR * ordinary + 2 * abs(self.estimate)
        return bool(np.isinf(self.range[side > 0]) and abs(reached - self.estimate) > far)

    @np.errstate(all="ignore")
    def end(self, side: int, target: float, guess: End | None = None, rough: bool = False) -> End:
        """Where the root of the likelihood ratio reaches `target`, below (−1) or above (+1).

        A `guess` is the same end on a surrogate likelihood, which is found only `rough`ly.
        """
        space, j = self.likelihood.space, self.j
        limit, farthest = self.range[side > 0], space.limits[int(side > 0), j]
        if np.isnan(self.estimate):
            return self._end(self.theta, farthest)
        if self.estimate == limit:
            return self._end(self.theta)

        last = self.theta if np.isfinite(self.theta[j]) else self.likelihood.feasible(self.theta)
        ordinary = np.log(self.box.stride[j]) - self.offset
        stride = 1.0 if self.logged else 0.25 * self.box.stride[j]
        inside, outside, tangent = self.estimate, None, self.tangent
        if np.isfinite(self.estimate):
            trusted = 0 < target * self.error < 3 * stride
            trusted |= not rough and bool(np.abs(tangent).max() * stride < 0.1)
            s = self.estimate + side * (target * self.error if trusted and self.error else stride)
            previous = self.estimate
        else:
            s = previous = ordinary - side
            last = np.where(np.arange(len(last)) == j, self.box.stride[j], last)
        tolerance, precision = _ROUGH if rough else (INNER_TOLERANCE, _PRECISION)
        if guess and guess.reliable:
            there = guess.theta[j]
            there = (
                np.log(there) - self.centre @ np.nan_to_num(guess.theta) if self.logged else there
            )
            if np.isfinite(there) and (there - self.estimate) * side > 0:
                last, s, previous = guess.theta, there, there
                if there != limit and not self._is_endless(side, guess.theta[j]):
                    tolerance = _ONE_STEP

        for _ in range(_MAX_TRIALS):
            s = min(s, limit) if side > 0 else max(s, limit)
            start = self._start(last, tangent * (s - previous))
            found, root = self._at(s, start, tolerance)
            if tolerance == _ONE_STEP:  # it improves the guess, and settles nothing
                step = np.where(np.arange(len(start)) == j, 0, np.nan_to_num(found.theta - start))
                pull = found.gradient[j] + found.hessian[j] @ step
                move = (root - target) * root / (pull * (found.theta[j] if self.logged else 1))
                last, tolerance = found.theta, INNER_TOLERANCE
                tangent = np.nan_to_num(
                    (last - self.theta) / (s - self.estimate), posinf=0, neginf=0
                )
                s += move if abs(move) < 0.1 * abs(s - self.estimate) else 0.0
                continue
            if rough and not np.isfinite(root):  # the surrogate does not reach so far
                break
            if abs(root - target) < precision:
                self.reliable &= found.converged
                return self._end(found.theta)
            if root < target:
                inside = s
                if s == limit:
                    return self._end(found.theta, farthest if np.isinf(farthest) else None)
                if outside is None and self._is_endless(side, found.theta[j]):
                    return self._end(found.theta, farthest)
            else:
                outside = s
            rate = -found.gradient[j] * (found.theta[j] if self.logged else 1) / root
            if np.isfinite(found.value):
                if s != previous:
                    tangent = np.nan_to_num(
                        (found.theta - last) / (s - previous), posinf=0, neginf=0
                    )
                last, previous = found.theta, s
            proposal = s + (target - root) / rate
            if outside is not None and np.isfinite(inside):
                if abs(outside - inside) < 1e-9 * stride:
                    return self._end(last)
                between = (proposal - inside) * (proposal - outside) < 0
                s = proposal if between else (inside + outside) / 2
            else:
                stride *= 2
                way = side if outside is None else -side
                s = proposal if 0 < (proposal - s) * way < stride else s + way * stride
        self.reliable = False
        return self._end(last, farthest)


def difference_interval(first: Floats, second: Floats, correlation: float) -> Floats:
    """For first − second, each given as estimate, lower and upper (Zou and Donner 2008)."""
    second = second[[0, 2, 1]]
    estimate, widest = first[0] - second[0], first[1:] - second[1:]
    if not np.isfinite(estimate):
        return np.where(np.isnan(widest), [-np.inf, np.inf], widest)
    a, b = np.abs(first[1:] - first[0]), np.abs(second[1:] - second[0])
    reach = np.sqrt(a**2 + b**2 - 2 * correlation * a * b)
    return np.where(np.isfinite(widest), estimate + reach * [-1, 1], widest)
