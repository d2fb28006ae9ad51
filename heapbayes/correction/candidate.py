"""A scheme that the search may choose."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heapbayes.families.heaped.scheme import PartsSpec
from heapbayes.parts.baseline import Smooth
from heapbayes.parts.ladders import is_multiple
from heapbayes.parts.preference import Preference
from heapbayes.parts.values import in_unit
from heapbayes.validate.types import Ints, Mask


@dataclass(frozen=True)
class Candidate:
    """A `Preference`, real spikes, and the spline's axis. All are in counts of the unit."""

    steps: tuple[float, ...] = ()
    digits: tuple[int, ...] = ()
    at: tuple[tuple[int, int], ...] = ()
    spikes: tuple[int, ...] = ()
    axis: str = "square-root"

    def with_steps(self, *steps: float) -> "Candidate":
        return replace(self, steps=tuple(sorted({*self.steps, *steps})))

    def without_step(self, step: float) -> "Candidate":
        return replace(self, steps=tuple(other for other in self.steps if other != step))

    def with_digit(self, digit: int) -> "Candidate":
        return replace(self, digits=tuple(sorted({*self.digits, digit})))

    def without_digit(self, digit: int) -> "Candidate":
        return replace(self, digits=tuple(other for other in self.digits if other != digit))

    def with_spike(self, value: int) -> "Candidate":
        plain = self.without_value(value)
        return replace(plain, spikes=tuple(sorted((*plain.spikes, value))))

    def with_single_heap(self, value: int) -> "Candidate":
        """It draws from a tenth of its value on each side, within two to five places."""
        plain = self.without_value(value)
        reach = int(np.clip(round(value / 10), 2, 5))
        return replace(plain, at=tuple(sorted((*plain.at, (value, reach)))))

    def without_value(self, value: int) -> "Candidate":
        """With no spike there, and no heap of its own."""
        spikes = tuple(spike for spike in self.spikes if spike != value)
        at = tuple((heap, reach) for heap, reach in self.at if heap != value)
        return replace(self, spikes=spikes, at=at)

    @property
    def single_values(self) -> tuple[int, ...]:
        return *self.spikes, *(heap for heap, _ in self.at)

    @property
    def terms(self) -> frozenset[tuple[str, Any]]:
        """What it is made of, so that the difference of two schemes names a move."""
        terms: list[tuple[str, Any]] = [("axis", self.axis)]
        terms += [("steps", step) for step in self.steps]
        terms += [("digits", digit) for digit in self.digits]
        terms += [("at", heap) for heap in self.at]
        terms += [("spikes", spike) for spike in self.spikes]
        return frozenset(terms)

    def draws_to(self, values: Ints) -> Mask:
        """Whether each value is a heap of a step or of a last digit."""
        is_heap = np.isin(values % 10, self.digits)
        for step in self.steps:
            is_heap |= is_multiple(values, step)
        return is_heap

    def heaping(self, unit: float = 1) -> Preference | None:
        if not (self.steps or self.at or self.digits):
            return None
        steps = [round(step * unit, 12) for step in self.steps]
        at = [(in_unit(heap, unit), in_unit(reach, unit)) for heap, reach in self.at]
        return Preference(steps, at, self.digits)

    @property
    def baseline(self) -> Smooth:
        return Smooth("auto", axis=self.axis)

    @property
    def parts(self) -> PartsSpec:
        return PartsSpec(self.heaping(), self.baseline, (), self.spikes)

    def name(self, unit: float) -> str:
        name = str(self.heaping(unit) or "no heaping")
        if self.spikes:
            name += f", spikes={in_unit(np.array(self.spikes), unit).tolist()}"
        return name
