"""What a baseline offers, as a user chooses it and once it is tied to a model's periods."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Protocol

import numpy as np
from scipy.optimize import least_squares

from heapbayes.core.parts import Option, Part
from heapbayes.parts.values import Range
from heapbayes.validate.types import Floats, Ints, Mask, Tensor


class Survival(Protocol):
    """The distribution of the true value, as far as a baseline needs it."""

    variance: float | None
    """The variance of the frailty, or None where it is a parameter."""

    def log_survival(self, xp: ModuleType, u: Tensor, v: Tensor) -> Tensor:
        """The log probability of outlasting a cumulative hazard u, under frailty of variance v."""
        ...

    def exposure_at(self, xp: ModuleType, logit: Tensor) -> Tensor:
        """The cumulative hazard at which the probability of having ended has this logit."""
        ...


@dataclass(frozen=True)
class Periods:
    """The periods that need a baseline. Those from `censor` up keep the one before it."""

    values: Range
    count: int
    """The number of periods, with those past `censor` that can be reported below it."""
    law: Survival
    spikes: tuple[int, ...] = ()
    """Values that have a baseline of their own, so that the rest need not serve them."""
    power: float = 0.0
    """The axis along which the reports are smoothest: 1 linear, ½ square root, 0 log."""

    @property
    def elapsed(self) -> Ints:
        """For each period, the whole periods since `start`, held from `censor` on."""
        return np.minimum(np.arange(self.count), self.values.periods - 1)

    @property
    def served(self) -> Mask:
        """By period below `censor`, whether it is no spike."""
        first_values = self.values.bounds(self.values.periods)[:-1]
        return ~np.isin(first_values, self.spikes)


class Hazards(Part):
    """A part whose values are the baseline of each period.

    If a group has a `level`, labels are for covariates of zero; otherwise for their means.
    """

    follows_reports = False
    """Whether a search starts from the reports' own life table. If not, from a level one."""

    @cached_property
    def step(self) -> Ints:
        """For each period, the parameter that is its baseline as it stands, or −1.

        Such a parameter may be estimated as zero or infinite, or be undefined.
        """
        count = len(self.values(np, np.ones(self.size)))
        return np.full(count, -1)

    @cached_property
    def steps(self) -> tuple[Ints, Ints]:
        """The distinct parameters in `step`, and the first period of each."""
        parameters, first_periods = np.unique(self.step, return_index=True)
        is_parameter = parameters >= 0
        return parameters[is_parameter], first_periods[is_parameter]

    @property
    def is_stepped(self) -> bool:
        """Whether every period's baseline is a parameter as it stands."""
        return bool((self.step >= 0).all())

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        """The parameters that come closest to given values, each of which has a weight."""

        def residuals(params: Floats) -> Floats:
            return np.sqrt(trust) * np.log(self.values(np, params) / values)

        lower, upper = np.array([group.limits for group in self.groups for _ in group.labels]).T
        start = np.where(lower == 0, 0.5, 0.0)
        return least_squares(residuals, start, bounds=(lower, upper)).x


class Baseline(Option, ABC):
    """A choice for `baseline=`. The package asks of it only what is declared here."""

    allows_classes = False
    """Whether it can work on a `Range` that has `edges`."""

    @abstractmethod
    def bind(self, periods: Periods) -> Hazards:
        """The baseline over a model's periods."""

    def shape_in_words(self) -> str:
        """What completes "We took the baseline to be" in a report's account of the methods.

        Returns
        -------
        str
            By default, the option as it prints.
        """
        return str(self)
