"""A rounding scheme from outside the package: some people drop to the multiple below."""

from dataclasses import dataclass

import numpy as np

from heapbayes.parts import Group, Heaping, ValueKernel


@dataclass(frozen=True)
class Truncation(Heaping):
    step: int

    def bind(self, values):
        return TruncationKernel(self.step, values)


class TruncationKernel(ValueKernel):
    groups = (Group("truncates", None, limits=(0, 1)),)
    no_heaping = np.zeros(1)
    starts = (np.array([0.2]), np.array([0.7]))

    def __init__(self, step, values):
        # True values a little past `censor` can still be reported below it.
        last = values.censor if values.is_bounded else -(-values.censor // step) * step
        true = np.arange(values.start, last)
        reports = np.maximum(true // step * step, values.start)
        self.destinations = (reports - values.start).reshape(-1, 1, 1)  # one way, and no ties
        self.heaps = tuple(int(heap) for heap in np.unique(reports) if heap < values.censor)

    def values(self, xp, params):
        return params[0] * np.ones((len(self.destinations), 1))
