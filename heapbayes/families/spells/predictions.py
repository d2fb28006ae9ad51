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
    reported_durations,
)
from heapbayes.likelihood.averaging import Sample, Subsample
from heapbayes.likelihood.mass import average_mass, defined, true_mass
from heapbayes.validate.types import Floats, Ints, Quantity


class SpellPredictions(Predictions[SpellsProblem]):
    """Curves of durations in months. "reported" is among spells that are seen to end.

    People are grouped by the month in which they were last seen.
    """

    def values_of(self, kind: str) -> Ints:
        if kind != "reported":
            return super().values_of(kind)
        # Rounding can put the end before the begin, so a reported duration may be below one.
        begin_moves, end_moves = self.problem.calendar.moves
        latest_begin = begin_moves.max(axis=1)
        earliest_end_from_then_on = np.minimum.accumulate(end_moves.min(axis=1)[::-1])[::-1]
        shortest = (earliest_end_from_then_on - latest_begin).min() + 1
        return np.arange(shortest, self.structure.values.censor)

    def _reported(self, theta: Floats, mass: Floats, last_seen: Ints) -> Floats:
        """The distribution of reported durations, from each group's true one."""
        counts = reported_durations(
            self.problem.calendar,
            self.problem.date_parameters(theta),
            mass,
            last_seen,
            self.values_of("reported"),
        )
        return counts / counts.sum()

    @cached_property
    def _last_months(self) -> Ints:
        return np.unique(self.problem.records.simulator.last_seen)

    def people(self) -> list[tuple[Floats, Floats]]:
        population = self.problem.records.simulator
        shares = population.sample_design.row_weights / self.problem.nobs
        groups = []
        for month in self._last_months:
            members = population.last_seen == month
            groups.append((population.x[:, members], shares[members]))
        return groups

    def rows(self) -> tuple[Floats, Ints]:
        population = self.problem.records.simulator
        return population.x, np.searchsorted(self._last_months, population.last_seen)

    def curve_of(self, kind: str, theta: Floats, sample: Sample) -> Floats:
        structure = self.structure
        if kind == "reported":
            mass = mass_by_group(structure, defined(theta), sample)
            return self._reported(theta, mass, self._last_months)
        index = np.concatenate([group.index for group in sample])
        shares = np.concatenate([group.shares for group in sample])
        return curve(structure, kind, average_mass(structure, theta, 0, index, shares))[:, 0]

    def for_rows(self, frame: pd.DataFrame, x: Floats, kind: str) -> Quantity:
        structure = self.structure
        seen_throughout = np.array([structure.periods - 1])

        def curves(theta: Floats) -> Floats:
            index = theta[: len(x)] @ x
            if kind != "reported":
                return curve(structure, kind, true_mass(structure, theta, 0, index)).T.ravel()
            by_row = true_mass(structure, defined(theta), 0, index).T
            return np.concatenate(
                [self._reported(theta, mass[:, None], seen_throughout) for mass in by_row]
            )

        return curves

    def months(self) -> pd.DataFrame:
        """The observed and the expected number of begins and of ends in each month."""
        return self.inference.remember("months", self._compute_months)

    def _compute_months(self) -> pd.DataFrame:
        problem = self.problem
        records = problem.records
        theta = problem.space.internal(self.inference.estimate.estimates())
        sample = [
            Subsample.of(self.structure, theta, x, shares * problem.nobs)
            for x, shares in self.people()
        ]
        mass = mass_by_group(self.structure, defined(theta), sample)
        rounding = problem.date_parameters(theta)
        expected = expected_months(problem.calendar, rounding, mass, self._last_months)
        weights = records.sample_design.row_weights
        observed = count_months(records.spells, problem.calendar.months, weights)
        counts = {"observed": observed, "expected": expected}
        return pd.DataFrame(counts, month_index(problem.window))
