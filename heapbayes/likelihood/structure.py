"""A windowed model as the sum of its parts, without its records."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.parts import Part
from heapbayes.formula.groups import NEW
from heapbayes.likelihood.links import Link
from heapbayes.likelihood.predictor import Intercepts, Predictor
from heapbayes.parts.hazards import Hazards
from heapbayes.parts.kernel import Kernel
from heapbayes.parts.values import Range
from heapbayes.parts.windows import Windows
from heapbayes.validate.types import Floats, Ints

ARM_SUFFIXES = ("", "_treated")


@dataclass(frozen=True)
class Arm:
    """Where in z one treatment arm finds its parameters."""

    baseline: Ints
    kernel: Ints


@dataclass(frozen=True)
class Structure:
    law: Link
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
            *((part, "") for part in self.intercepts),
        ]

    @property
    def intercepts(self) -> tuple[Intercepts, ...]:
        return *self.outcome.intercepts, *self.rounding.intercepts

    @property
    def has_penalised_shape(self) -> bool:
        """Whether the baseline or the rounding is penalised, as against only the intercepts."""
        return any(group.shrinkage for group in (*self.baseline.groups, *self.kernel.groups))

    @cached_property
    def space(self) -> ParameterSpace:
        groups = (g.ending_in(end) for part, end in self.parts for g in part.groups)
        outcome, kernel = self.outcome, self.kernel
        aliases = {
            new.replace("[", end + "["): old.replace("[", end + "[")
            for end in self.suffixes
            for new, old in kernel.aliases.items()
        }
        space = ParameterSpace(
            tuple(groups), outcome.sign * outcome.mean / outcome.spread, aliases=aliases
        )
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
        """Of the outcome and then of the rounding."""
        return np.r_[self.where(self.outcome), self.where(self.rounding)]

    @cached_property
    def varying(self) -> dict[Intercepts, Ints]:
        """Where each term has its intercepts, and after them their standard deviation."""
        return {part: self.where(part) for part in self.intercepts}

    @cached_property
    def linear(self) -> Ints:
        """The slopes, and then the varying intercepts."""
        return np.concatenate([self.slopes, *(where[:-1] for where in self.varying.values())])

    def with_other_groups(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """With every varying intercept drawn afresh from its population."""
        theta = theta.copy()
        for where in self.varying.values():
            theta[where[:-1]] = rng.normal(0, theta[where[-1]], len(where) - 1)
        return theta

    @cached_property
    def law_parameters(self) -> Ints:
        return self.where(self.law)

    @property
    def frailty(self) -> int | None:
        """The position of the frailty variance in z."""
        return int(self.law_parameters[0]) if len(self.law_parameters) else None

    def variance(self, theta: Floats) -> float:
        return float(self.law.values(np, theta[self.law_parameters])[0])

    def _predicted(self, predictor: Predictor, slopes: Ints, theta: Floats, x: Floats) -> Floats:
        total = theta[slopes] @ x[: len(slopes)]
        for part, codes in zip(predictor.intercepts, x[len(slopes) :], strict=False):
            total += np.where(codes == NEW, 0.0, theta[self.varying[part]][codes.astype(np.intp)])
        return total

    def index(self, theta: Floats, x: Floats) -> Floats:
        """The outcome's linear index, for covariates as the likelihood holds them."""
        return self._predicted(self.outcome, self.slopes[: self.n_slopes], theta, x)

    def shift(self, theta: Floats, x: Floats) -> Floats | None:
        """What the rounding's covariates add to the logit of each chance, if `x` holds any."""
        if len(x) == self.outcome.rows:
            return None
        slopes = self.slopes[self.n_slopes :]
        return self._predicted(self.rounding, slopes, theta, x[self.outcome.rows :])

    def cumulative(self, theta: Floats, arm: int) -> Floats:
        """H at the start of each true value and after the last; NaN where it is undefined."""
        total = np.concatenate(
            [[0.0], np.cumsum(self.baseline.values(np, theta[self.arms[arm].baseline]))]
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
