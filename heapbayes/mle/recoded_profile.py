"""Profile intervals for a label that is a function of several entries of z, as a grid's cut is."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from heapbayes.core.parameters import BoundedRecoding
from heapbayes.core.protocol import Profiled
from heapbayes.mle.optimise import newton
from heapbayes.mle.profile import INNER_TOLERANCE, End
from heapbayes.validate.types import Floats, Ints

_COMPLEX_STEP = 1e-30
_STEP = 1e-5
_FARTHEST = 100.0
"""A cut this far from zero stands for infinity: no drift can make up for it."""


@dataclass(frozen=True)
class _Held:
    """The likelihood with one label held, in the coordinates of `beside`."""

    likelihood: Profiled
    where: Ints
    recoding: BoundedRecoding
    entry: int
    label: float

    def _internal(self, others: Floats) -> Floats:
        return self.recoding.holding(self.entry, self.label, others)

    def placed(self, w: Floats) -> Floats:
        theta = w.copy()
        theta[self.where] = self._internal(w[self.where])
        return np.clip(theta, *self.likelihood.space.bounds)

    def value(self, w: Floats) -> float:
        return self.likelihood.value(self.placed(w))

    def _slopes(self, others: Floats) -> Floats:
        """By complex steps, with one row for each coordinate that moves."""
        moved = others[..., None, :] + 1j * _COMPLEX_STEP * np.eye(len(self.where))
        return self._internal(moved).imag / _COMPLEX_STEP

    def derivatives(self, w: Floats) -> tuple[float, Floats, Floats]:
        value, gradient, hessian = self.likelihood.derivatives(self.placed(w))
        others, block = w[self.where], np.ix_(self.where, self.where)
        chain, steps = np.eye(len(w)), _STEP * np.eye(len(others))
        chain[block] = self._slopes(others)
        bend = (self._slopes(others + steps) - self._slopes(others - steps)) @ gradient[self.where]
        hessian = chain @ hessian @ chain.T
        hessian[block] += (bend + bend.T) / (4 * _STEP)
        return value, chain @ gradient, hessian


class RecodedProfile:
    def __init__(self, likelihood: Profiled, theta: Floats, value: float, j: int) -> None:
        space = likelihood.space
        self.likelihood, self.theta, self.value, self.j = likelihood, theta, value, j
        self.where, recoding = next(pair for pair in space.recoded if j in pair[0])
        assert isinstance(recoding, BoundedRecoding)
        self.recoding = recoding
        self.entry = j - int(self.where[0])
        self.estimate = float(space.natural(theta)[j])
        box = likelihood.box()
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[j] = upper[j] = 0
        self.box = replace(box, lower=lower, upper=upper)

    def _beside(self, theta: Floats, rounding: Floats) -> Floats:
        w = theta.copy()
        w[self.where] = self.recoding.beside(self.entry, rounding)
        return w

    @np.errstate(all="ignore")
    def end(self, side: int, target: float) -> End:
        """Where the root of the likelihood ratio reaches `target`, below (−1) or above (+1)."""
        if self.estimate == side * np.inf:
            return End(self.estimate, self.theta)
        own = self._beside(self.theta, self.theta[self.where])
        # Where a grid is unused, what goes with it is not determined, and may have several maxima.
        spare = [] if np.isfinite(self.estimate) else self.likelihood.starts()
        starts = [own, *(self._beside(self.theta, start[self.where]) for start in spare)]
        found: dict[float, tuple[Floats, End, float]] = {}

        def excess(label: float) -> float:
            if label not in found:
                held = _Held(self.likelihood, self.where, self.recoding, self.entry, label)
                nearest = [found[min(found, key=lambda at: abs(at - label))][0]] if found else []
                tried = [*nearest, *starts] if spare or not found else nearest
                climbs = (newton(held, start, self.box, INNER_TOLERANCE) for start in tried)
                best = max(climbs, key=lambda one: one.value)
                sound = best.converged and best.value < self.value + 1e-3
                root = min(np.sqrt(2 * max(self.value - best.value, 0)), 10 * target)
                found[label] = best.theta, End(label, held.placed(best.theta), sound), root - target
            return found[label][2]

        inside = self.estimate
        if not np.isfinite(inside):
            inside = 0.0
            while excess(inside) > 0 and abs(inside) < _FARTHEST:
                inside -= 4 * side
        stride = 0.25
        while excess(outside := inside + side * stride) < 0:
            if side * outside > _FARTHEST:
                return End(side * np.inf, found[outside][1].theta)
            inside, stride = outside, min(2 * stride, 8.0)
        if excess(inside) > 0:
            return End(side * np.inf, self.theta, reliable=False)
        label = brentq(excess, inside, outside, xtol=1e-4)
        excess(label)
        return found[label][1]
