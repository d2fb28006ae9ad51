"""A baseline from outside the package: Weibull's, whose summed baseline is a power of time."""

from dataclasses import dataclass

from heapbayes.parts import Baseline, Group, Hazards


@dataclass(frozen=True)
class Weibull(Baseline):
    """What users pass. Its fields, had it any, would go into saved files and model files."""

    def bind(self, periods):
        return WeibullHazards(periods)


class WeibullHazards(Hazards):
    # One group holds the level, so that covariates can be centred.
    groups = (Group("log_scale", None, level="term"), Group("log_shape", None))

    def __init__(self, periods):
        self.end = periods.elapsed + 1.0

    def values(self, xp, params):
        shape = xp.exp(params[1])
        return xp.exp(params[0]) * (self.end**shape - (self.end - 1 + 1e-300) ** shape)
