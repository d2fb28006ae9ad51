"""A windowed model as the sum of its parts, without its records."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType

import numpy as np

from heapbayes.core.parts import DefaultPrior, Part
from heapbayes.core.priors import Prior
from heapbayes.core.space import Group, Space
from heapbayes.core.types import Floats, Ints, Tensor
from heapbayes.families.hazards import Hazards
from heapbayes.families.windowed.laws import Law
from heapbayes.heaping.kernel import Kernel
from heapbayes.heaping.values import Range
from heapbayes.heaping.windows import Windows

ARM_SUFFIXES = ("", "_treated")
_STEEPEST = 8.0
"""Where the search for a slope of the rounding stops, in logits for a standard deviation. Without
heaping, chance alone would otherwise often send it to infinity."""
_SLOPE_SD = 2.5
"""Of the default prior, for a standard deviation of the covariate."""


class Predictor(Part):
    """Slopes on covariates, which the likelihood takes centred and scaled."""

    def __init__(
        self, name: str, covariates: tuple[str, ...], mean: Floats, spread: Floats, *, sign: int = 1
    ) -> None:
        """`sign` is 1 where a positive slope raises the index, and −1 where it lowers it."""
        self.covariates, self.mean, self.spread, self.sign = covariates, mean, spread, sign
        group = Group(name, covariates, "covariate", unit=tuple(spread))
        if name != "beta":
            group = replace(group, dim=f"{name}_covariate", internal_limits=(-_STEEPEST, _STEEPEST))
        self.groups = (group,) if covariates else ()

    @classmethod
    def empty(cls) -> "Predictor":
        return cls("", (), np.zeros(0), np.zeros(0))

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        return params

    def scaled(self, matrix: Floats) -> Floats:
        return (matrix - self.mean[:, None]) * (self.sign / self.spread[:, None])

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        return [
            DefaultPrior.of(group, Prior("Normal", mu=0, sigma=_SLOPE_SD / self.spread))
            for group in self.groups
        ]


@dataclass(frozen=True)
class Arm:
    """Where in z one treatment arm finds its parameters."""

    baseline: Ints
    kernel: Ints


@dataclass(frozen=True)
class Structure:
    law: Law
    baseline: Hazards
    windows: Windows
    values: Range
    n_arms: int
    outcome: Predictor
    rounding: Predictor = field(default_factory=Predictor.empty)

    @property
    def kernel(self) -> Kernel:
        return self.windows.kernel

    @property
    def periods(self) -> int:
        return self.windows.periods

    @property
    def top_label(self) -> str:
        return self.values.labels[-1] + "+" * (not self.values.is_bounded)

    @cached_property
    def typical(self) -> Ints:
        """A report in each period, and at the top: the heap in it, or else its middle."""
        values = self.values
        found = np.r_[values.centres(self.periods).astype(np.int64), values.censor]
        heaps = np.array(
            [heap for heap in self.kernel.heaps if heap < values.censor], dtype=np.int64
        )
        found[values.period_of(heaps)] = heaps
        return found

    @property
    def n_slopes(self) -> int:
        return len(self.outcome.covariates)

    @property
    def suffixes(self) -> tuple[str, ...]:
        return ARM_SUFFIXES[: self.n_arms]

    @property
    def parts(self) -> list[tuple[Part, str]]:
        """In the order of z, each with the ending of its names. An arm has its own copy."""
        return [
            (self.outcome, ""),
            *((self.baseline, end) for end in self.suffixes),
            (self.law, ""),
            *((self.kernel, end) for end in self.suffixes),
            (self.rounding, ""),
        ]

    @cached_property
    def space(self) -> Space:
        groups = (g.ending_in(end) for part, end in self.parts for g in part.groups)
        outcome, kernel = self.outcome, self.kernel
        aliases = {
            new.replace("[", end + "["): old.replace("[", end + "[")
            for end in self.suffixes
            for new, old in kernel.aliases.items()
        }
        space = Space(tuple(groups), outcome.sign * outcome.mean / outcome.spread, aliases=aliases)
        if kernel.recoding is None:
            return space
        places = (space.index(*(g.name + end for g in kernel.groups)) for end in self.suffixes)
        return replace(space, recoded=tuple((where, kernel.recoding) for where in places))

    def where(self, part: Part, end: str = "") -> Ints:
        return self.space.index(*(group.name + end for group in part.groups))

    @cached_property
    def arms(self) -> tuple[Arm, ...]:
        return tuple(
            Arm(self.where(self.baseline, e), self.where(self.kernel, e)) for e in self.suffixes
        )

    @cached_property
    def slopes(self) -> Ints:
        """Of the outcome and then of the rounding, as the rows of the covariates are."""
        return np.r_[self.where(self.outcome), self.where(self.rounding)]

    @cached_property
    def law_parameters(self) -> Ints:
        return self.where(self.law)

    @property
    def frailty(self) -> int | None:
        """The position of the frailty variance in z."""
        return int(self.law_parameters[0]) if len(self.law_parameters) else None

    def variance(self, z: Floats) -> float:
        return float(self.law.values(np, z[self.law_parameters])[0])

    def index(self, z: Floats, x: Floats) -> Floats:
        """The outcome's linear index, for covariates as the likelihood holds them."""
        return z[self.slopes[: self.n_slopes]] @ x[: self.n_slopes]

    def shift(self, z: Floats, x: Floats) -> Floats | None:
        """What the rounding's covariates add to the logit of each chance, if `x` holds any."""
        return (
            z[self.slopes[self.n_slopes :]] @ x[self.n_slopes :] if len(x) > self.n_slopes else None
        )

    def cumulative(self, z: Floats, arm: int) -> Floats:
        """H at the start of each true value and after the last; NaN where it is undefined."""
        total = np.concatenate(
            [[0.0], np.cumsum(self.baseline.values(np, z[self.arms[arm].baseline]))]
        )
        # What follows an infinite baseline is never reached, so it need not be defined.
        total[np.logical_or.accumulate(total == np.inf)] = np.inf
        return total

    def reference(self, hazard: float) -> Floats:
        """The baseline that gives everyone the same hazard in each period."""
        # Far in the tail the links' baselines explode; no data are there, so it is held level.
        reach = min(self.windows.latent, max(int(10 / hazard), 1))
        total = self.law.exposure(-hazard * np.arange(reach + 1.0), self.law.variance or 0.0)
        return np.diff(total)[np.minimum(np.arange(self.windows.latent), reach - 1)]
