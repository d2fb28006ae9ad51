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
    """The law of the true value, as far as a baseline needs it."""

    variance: float | None

    def log_survival(self, xp: ModuleType, u: Tensor, v: Tensor) -> Tensor: ...

    def exposure_at(self, xp: ModuleType, logit: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Periods:
    """The periods that need a baseline. Those from `censor` up keep the one before it."""

    values: Range
    count: int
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
        return ~np.isin(self.values.bounds(self.values.periods)[:-1], self.spikes)


class Hazards(Part):
    """Its values are the baseline of each period.

    If a group has a `level`, labels are for covariates of zero; otherwise for their means.
    """

    follows_reports = False
    """Whether a search starts from the reports' own life table. If not, from a level one."""

    @cached_property
    def step(self) -> Ints:
        """For each period, the parameter that is its baseline as it stands, or −1.

        Such a parameter may be estimated as zero or infinite, or be undefined.
        """
        return np.full(len(self.values(np, np.ones(self.size))), -1)

    @cached_property
    def steps(self) -> tuple[Ints, Ints]:
        """Those parameters, and the first period of each."""
        parameter, opening = np.unique(self.step, return_index=True)
        return parameter[parameter >= 0], opening[parameter >= 0]

    @property
    def is_stepped(self) -> bool:
        return bool((self.step >= 0).all())

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        """The parameters that come closest to given values, each of which has a weight."""

        def gaps(params: Floats) -> Floats:
            return np.sqrt(trust) * np.log(self.values(np, params) / values)

        limits = np.array([group.limits for group in self.groups for _ in group.labels]).T
        return least_squares(gaps, np.where(limits[0] == 0, 0.5, 0.0), bounds=limits).x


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
