"""Intervals for slopes from inverting the score test, clustered by unit (Boos 1992).

Where σ varies, the units with the smallest σ carry the slopes. The estimate then settles where
none of them is a surprise, so their scores there, and the sandwich with them, are too small.
The score test takes its variance at the value under test, where those surprises count.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.mle.optimise import newton
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats

_GROWTH = 1.3
"""The statistic may fall again far out, so the search must not stride over a crossing."""
_FARTHEST = 100.0
"""In half-widths of the Wald interval."""
_PRECISION = 1e-4
"""In the same unit."""


class ScoreTest:
    """Tests of values of z[j], with the other parameters at their maximum given that value."""

    def __init__(
        self, likelihood: CompositeLikelihood, sample_design: SampleDesign, theta: Floats, j: int
    ) -> None:
        self._likelihood, self._units, self._z, self._j = likelihood, sample_design, theta, j
        box, self._others = likelihood.box(), np.arange(len(theta)) != j
        lower, upper = (np.where(self._others, end, 0.0) for end in (box.lower, box.upper))
        self._held = replace(box, lower=lower, upper=upper)
        self._tried = {0.0: (theta, 0.0)}
        self.converged = True

    def statistic(self, shift: float) -> float:
        """Of the hypothesis that z[j] lies `shift` from its estimate; |N(0, 1)| if that is true."""
        if shift not in self._tried:
            j, others = self._j, self._others
            start = self._tried[min(self._tried, key=lambda known: abs(known - shift))][0].copy()
            start[j] = self._z[j] + shift
            found = newton(self._likelihood, start, self._held)
            self.converged &= found.converged
            hessian, efficient = np.nan_to_num(found.hessian), np.ones(len(start))
            efficient[others] = -np.linalg.lstsq(hessian[others][:, others], hessian[others, j])[0]
            ((run, scores),) = self._likelihood.scores(found.theta)
            own = scores @ efficient[:, None]
            total = self._likelihood.weights @ own[:, 0]
            # About zero, which is the mean under the hypothesis.
            variance = self._units.variance_of_total([(run, own)])[0, 0]
            variance += total**2 / self._units.size
            self._tried[shift] = (
                found.theta,
                abs(total) / np.sqrt(variance) if variance > 0 else 0.0,
            )
        return self._tried[shift][1]

    def end(self, wald: float, critical: float) -> float:
        """The nearest rejected value on the side of the shift `wald`; infinite if there is none."""
        inside, outside = 0.0, wald
        while self.statistic(outside) < critical:
            if abs(outside) > _FARTHEST * abs(wald):
                return np.copysign(np.inf, wald)
            inside, outside = outside, outside * _GROWTH
        precision = _PRECISION * abs(wald)
        shift = brentq(lambda s: self.statistic(s) - critical, inside, outside, xtol=precision)
        return float(self._z[self._j] + shift)
