"""Durations and months that HeapedSpells predicts."""

from functools import cached_property

import numpy as np
import pandas as pd

from heapbayes.families.shared.predictions import Predictions, curve
from heapbayes.families.spells.problem import SpellsProblem
from heapbayes.families.spells.reports import (
    count_months,
    expected_months,
    mass_by_group,
    month_index,
    people_by_last_month,
    reported_durations,
)
from heapbayes.likelihood.averaging import Sample, Subsample
from heapbayes.likelihood.mass import average_mass, defined, true_mass
from heapbayes.validate.types import Floats, Ints, Quantity


class SpellPredictions(Predictions[SpellsProblem]):
    """Of durations in months. "reported" is among spells that are seen to end."""

    def values_of(self, kind: str) -> Ints:
        if kind != "reported":
            return super().values_of(kind)
        begin, end = self.problem.calendar.moves
        shortest = (
            np.minimum.accumulate(end.min(axis=1)[::-1])[::-1] - begin.max(axis=1)
        ).min() + 1
        return np.arange(shortest, self.structure.values.censor)

    def _reported(self, theta: Floats, mass: Floats, last_seen: Ints) -> Floats:
        rounding, values = theta[self.structure.by_group[0].kernel], self.values_of("reported")
        found = reported_durations(self.problem.calendar, rounding, mass, last_seen, values)
        return found / found.sum()

    @cached_property
    def _last_months(self) -> tuple[list[tuple[Floats, Floats]], Ints]:
        return people_by_last_month(self.problem.records.simulator)

    def people(self) -> list[tuple[Floats, Floats]]:
        return [(x, weights / self.problem.nobs) for x, weights in self._last_months[0]]

    def rows(self) -> tuple[Floats, Ints]:
        people = self.problem.records.simulator
        return people.x, np.searchsorted(self._last_months[1], people.last_seen)

    def curve_of(self, kind: str, theta: Floats, sample: Sample) -> Floats:
        structure = self.structure
        if kind == "reported":
            return self._reported(
                theta, mass_by_group(structure, defined(theta), sample), self._last_months[1]
            )
        index, shares = map(
            np.concatenate, zip(*((c.index, c.shares) for c in sample), strict=True)
        )
        return curve(structure, kind, average_mass(structure, theta, 0, index, shares))[:, 0]

    def for_rows(self, frame: pd.DataFrame, x: Floats, kind: str) -> Quantity:
        structure = self.structure
        whole_window = np.array([structure.periods - 1])

        def curves(theta: Floats) -> Floats:
            if kind != "reported":
                return curve(
                    structure, kind, true_mass(structure, theta, 0, theta[: len(x)] @ x)
                ).T.ravel()
            mass = true_mass(structure, defined(theta), 0, theta[: len(x)] @ x)
            return np.concatenate([self._reported(theta, m[:, None], whole_window) for m in mass.T])

        return curves

    def months(self) -> pd.DataFrame:
        def compute() -> pd.DataFrame:
            records, calendar = self.problem.records, self.problem.calendar
            theta = self.problem.space.internal(self.inference.estimate.estimates())
            sample = [
                Subsample.of(self.structure, theta, x, w * self.problem.nobs)
                for x, w in self.people()
            ]
            mass, last_seen = (
                mass_by_group(self.structure, defined(theta), sample),
                self._last_months[1],
            )
            expected = expected_months(
                calendar, theta[self.structure.by_group[0].kernel], mass, last_seen
            )
            observed = count_months(
                records.spells, calendar.months, records.sample_design.row_weights
            )
            index = month_index(self.problem.window)
            return pd.DataFrame({"observed": observed, "expected": expected}, index)

        return self.inference.remember("months", compute)
