"""Profile intervals for a label that is a function of several entries of theta, as a cut is."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from heapbayes.core.parameters import BoundedRecoding
from heapbayes.core.protocol import Profiled
from heapbayes.mle.optimise import newton
from heapbayes.mle.profile import INNER_TOLERANCE, MAX_OVERSHOOT, End, holding
from heapbayes.validate.types import Floats, Ints

_COMPLEX_STEP = 1e-30
_DIFFERENCE_STEP = 1e-5
_FARTHEST = 100.0
"""A cut this far from zero stands for infinity: no drift can make up for it."""
_FIRST_STRIDE = 0.25
_LONGEST_STRIDE = 8.0
_STRIDE_FROM_INFINITY = 4
_PRECISION = 1e-4
"""Of the label at an end."""


@dataclass(frozen=True)
class _Held:
    """The likelihood with one label held.

    It is a function of a `point`: theta, but with the entries at `where` in the coordinates that
    the recoding's `beside` gives.
    """

    likelihood: Profiled
    where: Ints
    recoding: BoundedRecoding
    entry: int
    label: float

    def _internal(self, others: Floats) -> Floats:
        """The recoded entries of theta, from the held label and the other coordinates."""
        return self.recoding.holding(self.entry, self.label, others)

    def theta_at(self, point: Floats) -> Floats:
        theta = point.copy()
        theta[self.where] = self._internal(point[self.where])
        lower, upper = self.likelihood.space.bounds
        return np.clip(theta, lower, upper)

    def value(self, point: Floats) -> float:
        return self.likelihood.value(self.theta_at(point))

    def _slopes(self, others: Floats) -> Floats:
        """The derivatives of `_internal` by complex steps, with a row for each coordinate."""
        moved = others[..., None, :] + 1j * _COMPLEX_STEP * np.eye(len(self.where))
        return self._internal(moved).imag / _COMPLEX_STEP

    def derivatives(self, point: Floats) -> tuple[float, Floats, Floats]:
        value, gradient, hessian = self.likelihood.derivatives(self.theta_at(point))
        others = point[self.where]
        block = np.ix_(self.where, self.where)
        chain = np.eye(len(point))
        chain[block] = self._slopes(others)
        hessian = chain @ hessian @ chain.T

        # The recoding's own curvature, by central differences made symmetric.
        steps = _DIFFERENCE_STEP * np.eye(len(others))
        slope_changes = self._slopes(others + steps) - self._slopes(others - steps)
        bend = slope_changes @ gradient[self.where]
        hessian[block] += (bend + bend.T) / (4 * _DIFFERENCE_STEP)
        return value, chain @ gradient, hessian


class _Trial(NamedTuple):
    """The maximum with the label held at one value."""

    point: Floats
    end: End
    excess: float
    """The root of the likelihood ratio, less its target."""


class RecodedProfile:
    """The profile of label j, around the maximum `value` at `theta`."""

    def __init__(self, likelihood: Profiled, theta: Floats, value: float, j: int) -> None:
        space = likelihood.space
        self.likelihood = likelihood
        self.theta = theta
        self.value = value
        self.where, recoding = next(
            (where, recoding) for where, recoding in space.recoded if j in where
        )
        assert isinstance(recoding, BoundedRecoding)
        self.recoding = recoding
        self.entry = j - int(self.where[0])
        self.estimate = float(space.natural(theta)[j])
        self.box = holding(likelihood.box(), j)

    @np.errstate(all="ignore")
    def end(self, side: int, target: float) -> End:
        """Where the root of the likelihood ratio reaches `target`, below (−1) or above (+1)."""
        if self.estimate == side * np.inf:
            return End(self.estimate, self.theta)

        first_start = self._point_with_entries_of(self.theta)
        # Where a grid is unused, what goes with it is not determined, and may have several maxima.
        spare_starts = []
        if not np.isfinite(self.estimate):
            spare_starts = list(map(self._point_with_entries_of, self.likelihood.starts()))
        trials: dict[float, _Trial] = {}

        def trial_at(label: float) -> _Trial:
            if label not in trials:
                starts = []
                if trials:
                    nearest = min(trials, key=lambda tried: abs(tried - label))
                    starts.append(trials[nearest].point)
                if spare_starts or not trials:
                    starts += [first_start, *spare_starts]
                trials[label] = self._trial(label, starts, target)
            return trials[label]

        def excess(label: float) -> float:
            return trial_at(label).excess

        # Bracket the end: first a label inside the interval, then strides until one is outside.
        inside = self.estimate
        if not np.isfinite(inside):
            inside = 0.0
            while excess(inside) > 0 and abs(inside) < _FARTHEST:
                inside -= _STRIDE_FROM_INFINITY * side
        stride = _FIRST_STRIDE
        outside = inside + side * stride
        while excess(outside) < 0:
            if side * outside > _FARTHEST:
                return End(side * np.inf, trial_at(outside).end.theta)
            inside = outside
            stride = min(2 * stride, _LONGEST_STRIDE)
            outside = inside + side * stride
        if excess(inside) > 0:
            return End(side * np.inf, self.theta, reliable=False)
        return trial_at(brentq(excess, inside, outside, xtol=_PRECISION)).end

    def _point_with_entries_of(self, theta: Floats) -> Floats:
        """The estimate as a point of `_Held`, with the recoded entries taken from this theta."""
        point = self.theta.copy()
        point[self.where] = self.recoding.beside(self.entry, theta[self.where])
        return point

    def _trial(self, label: float, starts: list[Floats], target: float) -> _Trial:
        held = _Held(self.likelihood, self.where, self.recoding, self.entry, label)
        maxima = [newton(held, start, self.box, INNER_TOLERANCE) for start in starts]
        best = max(maxima, key=lambda maximum: maximum.value)
        reliable = best.converged and best.value < self.value + MAX_OVERSHOOT
        # Brent's method needs a finite root even where the likelihood is zero.
        root = min(np.sqrt(2 * max(self.value - best.value, 0)), 10 * target)
        return _Trial(best.theta, End(label, held.theta_at(best.theta), reliable), root - target)
