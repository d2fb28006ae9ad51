"""Everything about a windowed model that does not depend on its records."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heapbayes.core.space import Group, Space
from heapbayes.core.types import Floats, Ints
from heapbayes.families.baseline import Spline, Steps
from heapbayes.families.windowed.laws import Law
from heapbayes.heaping.kernel import Kernel
from heapbayes.heaping.windows import Windows

# Far above any variance that data can tell from infinity; a fit that reaches it says so.
MAX_FRAILTY_VAR = 1000.0
ARM_SUFFIXES = ("", "_treated")


@dataclass(frozen=True)
class Arm:
    """Where in z one treatment arm finds its parameters."""

    baseline: Ints
    kernel: Ints


@dataclass(frozen=True)
class Structure:
    """z is: slopes, each arm's baseline, the frailty variance, each arm's rounding."""

    law: Law
    baseline: Steps | Spline
    windows: Windows
    start: int
    n_arms: int
    covariates: tuple[str, ...]
    mean: Floats
    spread: Floats
    sign: int
    """1 where a positive slope raises the hazard, −1 where it raises the outcome."""

    @property
    def kernel(self) -> Kernel:
        return self.windows.kernel

    @property
    def periods(self) -> int:
        return self.windows.periods

    @property
    def censor(self) -> int:
        return self.start + self.periods

    @property
    def n_slopes(self) -> int:
        return len(self.covariates)

    @property
    def suffixes(self) -> tuple[str, ...]:
        return ARM_SUFFIXES[: self.n_arms]

    @cached_property
    def frailty(self) -> int | None:
        """The position of the frailty variance in z."""
        if self.law.variance is not None:
            return None
        return self.n_slopes + self.n_arms * len(self.baseline.group.labels)

    @cached_property
    def arms(self) -> tuple[Arm, ...]:
        size, rounding = len(self.baseline.group.labels), len(self.kernel.no_heaping)
        after = self.n_slopes + self.n_arms * size + (self.frailty is not None)
        return tuple(
            Arm(
                self.n_slopes + arm * size + np.arange(size),
                after + arm * rounding + np.arange(rounding),
            )
            for arm in range(self.n_arms)
        )

    @cached_property
    def space(self) -> Space:
        def by_arm(*groups: Group) -> list[Group]:
            return [replace(g, name=g.name + end) for end in self.suffixes for g in groups]

        level = by_arm(self.baseline.group)
        groups = [Group("beta", self.covariates, "covariate")] if self.covariates else []
        groups += level
        if self.frailty is not None:
            groups.append(Group("frailty_var", None, "", (0, np.inf), (0, MAX_FRAILTY_VAR)))
        names = tuple(group.name for group in level)
        recoding = self.kernel.recoding
        return Space(
            groups=(*groups, *by_arm(*self.kernel.groups)),
            spread=self.spread,
            centre=self.sign * self.mean / self.spread,
            tilted=names if isinstance(self.baseline, Steps) else (),
            shifted=names if isinstance(self.baseline, Spline) else (),
            recoded=tuple((arm.kernel, recoding) for arm in self.arms if recoding),
            aliases={
                new.replace("[", end + "["): old.replace("[", end + "[")
                for end in self.suffixes
                for new, old in self.kernel.aliases.items()
            },
        )

    def scaled(self, matrix: Floats) -> Floats:
        """Covariates as the likelihood takes them, so that η = z · x."""
        return (matrix - self.mean[:, None]) * (self.sign / self.spread[:, None])

    def variance(self, z: Floats) -> float:
        return float(z[self.frailty] if self.law.variance is None else self.law.variance)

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
