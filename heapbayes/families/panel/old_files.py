"""GMM results of early releases, which left out the noise in the weights.

Only loading a file leads here. Such a result keeps its numbers.
"""

import numpy as np

from heapbayes.families.panel.estimates import TwoStepGmm
from heapbayes.mle.estimate import PointEstimate
from heapbayes.validate.types import Floats


class TextbookGmm(TwoStepGmm):
    """Two-step GMM with the textbook's errors, Wald intervals and J. Its `correction` is None."""

    j_correction = ""

    def interval(self, level: float) -> tuple[Floats, Floats]:
        return PointEstimate.interval(self, level)

    def degrees_of_freedom(self) -> float:
        return np.inf

    def method(self, level: float) -> str:
        return f"Errors: efficient GMM, clustered by unit. {level * 100:g}% intervals: Wald"

    def error_notes(self) -> list[str]:
        return ["These errors leave out the noise in the weights, and run small. Fit again."]
