"""Intervals for slopes from inverting the score test, clustered by unit (Boos 1992).

Where σ varies, the units with the smallest σ carry the slopes. The estimate then settles where
none of them is a surprise, so their scores there, and the sandwich with them, are too small.
The score test takes its variance at the value under test, where those surprises count.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.mle.optimise import Maximum, newton
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats

_GROWTH = 1.3
"""The statistic may fall again far out, so the search must not stride over a crossing."""
_FARTHEST = 100.0
"""In half-widths of the Wald interval."""
_PRECISION = 1e-4
"""In the same unit."""


class _Trial(NamedTuple):
    """The maximum under one hypothesis, and the test's statistic there."""

    theta: Floats
    statistic: float


class ScoreTest:
    """Tests of values of theta[j], with the other parameters at their maximum given that value."""

    def __init__(
        self, likelihood: CompositeLikelihood, sample_design: SampleDesign, theta: Floats, j: int
    ) -> None:
        self._likelihood = likelihood
        self._sample_design = sample_design
        self._j = j
        self._estimate = theta[j]
        self._others = np.arange(len(theta)) != j
        # Newton's method leaves a parameter where it starts if its two bounds are equal.
        box = likelihood.box()
        lower = np.where(self._others, box.lower, 0.0)
        upper = np.where(self._others, box.upper, 0.0)
        self._box = replace(box, lower=lower, upper=upper)
        self._trials = {0.0: _Trial(theta, 0.0)}
        self.converged = True

    def statistic(self, shift: float) -> float:
        """The statistic for theta[j] = estimate + shift, which is |N(0, 1)| if that is true."""
        if shift not in self._trials:
            nearest = min(self._trials, key=lambda tried: abs(tried - shift))
            start = self._trials[nearest].theta.copy()
            start[self._j] = self._estimate + shift
            maximum = newton(self._likelihood, start, self._box)
            self.converged &= maximum.converged
            self._trials[shift] = _Trial(maximum.theta, self._standardised_score(maximum))
        return self._trials[shift].statistic

    def _standardised_score(self, maximum: Maximum) -> float:
        """The efficient score of theta[j] over its standard deviation, without its sign."""
        others = self._others
        hessian = np.nan_to_num(maximum.hessian)
        # It is the score less its regression on the scores of the other parameters.
        contrast = np.ones(len(others))
        contrast[others] = -np.linalg.lstsq(hessian[others][:, others], hessian[others, self._j])[0]
        by_pair = self._likelihood.pair_scores(maximum.theta) @ contrast[:, None]
        total = self._likelihood.weights @ by_pair[:, 0]
        variance = self._sample_design.variance_of_total([(slice(None), by_pair)])[0, 0]
        # The variance is about zero, which is the mean under the hypothesis.
        variance += total**2 / self._sample_design.size
        return abs(total) / np.sqrt(variance) if variance > 0 else 0.0

    def end(self, wald: float, critical: float) -> float:
        """The nearest rejected value on the side of the shift `wald`; infinite if there is none."""
        inside = 0.0
        outside = wald
        while self.statistic(outside) < critical:
            if abs(outside) > _FARTHEST * abs(wald):
                return np.copysign(np.inf, wald)
            inside = outside
            outside *= _GROWTH

        def excess(shift: float) -> float:
            return self.statistic(shift) - critical

        return float(self._estimate + brentq(excess, inside, outside, xtol=_PRECISION * abs(wald)))
