"""The people in the data, without their outcomes: for predicting and simulating."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heapbayes.families.heaped.simulation.follow_up import FollowUp
from heapbayes.families.heaped.simulation.report_mass import (
    average_reports,
    draw_reports,
    reported_mass,
)
from heapbayes.likelihood.averaging import Subsample
from heapbayes.likelihood.entry import likelihood_of
from heapbayes.likelihood.mass import defined, draw_true, true_mass
from heapbayes.likelihood.observations import Observations
from heapbayes.likelihood.windowed import WindowedLikelihood
from heapbayes.parts.cells import ValueCells
from heapbayes.survey.sample_design import merge_rows
from heapbayes.validate.types import Floats, Ints

_CELLS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Population:
    """Groups of `counts` people who share covariates, arm, survey weight and entry."""

    likelihood: WindowedLikelihood
    x: Floats
    arm: Ints
    counts: Ints
    weights: Floats | None
    entry: Ints | None = None

    def merged(self) -> tuple["Population", Ints]:
        """The population with equal groups joined, and the new group of each old one."""
        others = [one for one in (self.weights, self.entry) if one is not None]
        traits = np.vstack([self.x, *others], dtype=float) if others else self.x
        rows, group = merge_rows(self.arm, traits)
        counts = np.bincount(group, self.counts).astype(np.int64)
        return replace(self.take(rows), counts=counts), group

    def take(self, rows: Ints) -> "Population":
        weights = None if self.weights is None else self.weights[rows]
        entry = None if self.entry is None else self.entry[rows]
        own = self.x.take(rows, axis=1), self.arm[rows], self.counts[rows]
        return Population(self.likelihood, *own, weights, entry)

    @property
    def totals(self) -> Floats:
        return self.counts * (1.0 if self.weights is None else self.weights)

    @cached_property
    def by_arm(self) -> list[tuple[Ints, Floats, Floats]]:
        """Each arm's groups, their covariates and their total weights."""
        members = [np.flatnonzero(self.arm == a) for a in range(self.likelihood.structure.n_groups)]
        if len(members) == 1:
            return [(members[0], self.x, self.totals)]
        return [(groups, self.x[:, groups], self.totals[groups]) for groups in members]

    @cached_property
    def censoring(self) -> list[tuple[Floats, Ints]]:
        """By arm, the distributions of follow-up as rows, and the row that holds for each group."""
        periods = self.likelihood.structure.periods
        if self.entry is None and not self.likelihood.observations.is_lost.any():
            to_the_end = np.eye(1, periods + 1, periods)
            return [(to_the_end, np.zeros(len(groups), np.int64)) for groups, _, _ in self.by_arm]
        follow_up = FollowUp(self.likelihood)
        return [
            follow_up.stops(arm, x, None if self.entry is None else self.entry[groups])
            for arm, (groups, x, _) in enumerate(self.by_arm)
        ]

    def _cell_mass(self, reported: Floats, stops: Floats) -> Floats:
        """The probability of each observable cell, from columns of reports and of follow-up."""
        reported = np.maximum(reported, 0)
        cells = self.likelihood.structure.cells
        mass = np.empty((len(cells), reported.shape[1]))
        mass[cells.at_least] = stops * np.cumsum(reported[::-1], axis=0)[::-1]
        mass[cells.reported] = reported[:-1] * np.cumsum(stops[::-1], axis=0)[::-1][1:]
        return mass

    def _chances(self, theta: Floats, arm: int) -> Iterator[tuple[Ints, Floats]]:
        """Some groups at a time, with the probability of each cell as a row."""
        structure, (groups, x, _) = self.likelihood.structure, self.by_arm[arm]
        stops, own = self.censoring[arm]
        size = _CELLS_AT_ONCE // structure.windows.n_true + 1
        for run in (slice(first, first + size) for first in range(0, len(groups), size)):
            mass = true_mass(structure, theta, arm, structure.index(theta, x[:, run]))
            reported = reported_mass(structure, theta, arm, mass, structure.shift(theta, x[:, run]))
            if self.entry is not None:
                waited = np.arange(len(reported))[:, None] - self.entry[groups[run]]
                # Under a hazard so high that nobody gets there, those who do exit at once.
                reported = reported * (waited >= 0) + 1e-300 * (waited == 0)
            chances = self._cell_mass(reported, stops[own[run]].T).T
            yield groups[run], chances / chances.sum(1, keepdims=True)

    def expected(self, theta: Floats) -> Floats:
        """The expected weight in each cell, with one row an arm."""
        structure, theta, rows = self.likelihood.structure, defined(theta), list[Floats]()
        for arm, (_, x, weights) in enumerate(self.by_arm):
            if self.entry is not None:
                parts = [self.totals[own] @ each for own, each in self._chances(theta, arm)]
                rows.append(np.sum(parts, axis=0))
                continue
            stops, own = self.censoring[arm]
            alike = [own == i for i in range(len(stops))] if len(stops) > 1 else [slice(None)]
            crowds = (Subsample.of(structure, theta, x[:, rows], weights[rows]) for rows in alike)
            reported = np.hstack(
                [average_reports(structure, theta, arm, subsample) for subsample in crowds]
            )
            rows.append(self._cell_mass(reported, stops.T).sum(axis=1))
        return np.array(rows)

    @property
    def is_table(self) -> bool:
        """Whether a table of groups by cells is smaller than a list of people."""
        cells = len(self.likelihood.structure.windows.first)
        return len(self.counts) * cells <= int(self.counts.sum())

    def _draw_people(self, theta: Floats, arm: int, rng: np.random.Generator) -> Ints:
        """The cell of each new person of an arm, in the order of their groups."""
        structure, (groups, x, _) = self.likelihood.structure, self.by_arm[arm]
        people, periods = x.repeat(self.counts[groups], axis=1), structure.periods
        true = draw_true(structure, theta, arm, structure.index(theta, people), 0, rng)
        report = draw_reports(structure, theta, arm, true, structure.shift(theta, people), rng)
        stop, (stops, own) = np.full(len(true), periods), self.censoring[arm]
        if (stops[:, -1] < 1).any():
            # Each row of follow-up has a stretch of length two in one sorted table.
            edges = np.cumsum(stops, axis=1)[:, :-1] + 2 * np.arange(len(stops))[:, None]
            own = own.repeat(self.counts[groups])
            stop = np.searchsorted(edges.ravel(), 2 * own + rng.random(len(true))) - own * periods
        return ValueCells.number(np.minimum(report, stop), report < stop)

    def draw(self, theta: Floats, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
        """A new data set, as the group, the cell and the number of people of each entry."""
        theta, parts = defined(theta), []
        for arm, (groups, _, _) in enumerate(self.by_arm):
            if self.is_table or self.entry is not None:
                for own, chances in self._chances(theta, arm):
                    table = rng.multinomial(self.counts[own], chances)
                    row, cell = np.nonzero(table)
                    parts.append((own[row], cell, table[row, cell]))
            else:
                people = groups.repeat(self.counts[groups])
                parts.append((people, self._draw_people(theta, arm, rng), np.ones_like(people)))
        group, cell, count = map(np.concatenate, zip(*parts, strict=True))
        return group, cell, count

    def observations(self, group: Ints, cell: Ints) -> Observations:
        """Of people from these groups, who were observed in these cells."""
        entry = None if self.entry is None else self.entry[group]
        return Observations(self.likelihood.structure.cells, cell, self.arm[group], entry)

    def _weighted(
        self, theta: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Observations, Floats]:
        group, cell, count = self.draw(theta, rng)
        weights = count * (1.0 if self.weights is None else self.weights[group])
        return group, self.observations(group, cell), weights

    def draw_totals(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """The weight in each cell of a new data set, with one row an arm."""
        _, observations, weights = self._weighted(theta, rng)
        return observations.totals(weights, self.likelihood.structure.n_groups)

    def __call__(self, theta: Floats, rng: np.random.Generator) -> WindowedLikelihood:
        """Of a new study, in which the groups of a varying intercept are new too."""
        structure = self.likelihood.structure
        theta = structure.with_other_groups(theta, rng)
        group, observations, weights = self._weighted(theta, rng)
        pairs = observations.keys * len(self.counts) + group
        _, distinct, pattern = np.unique(pairs, return_index=True, return_inverse=True)
        totals = np.bincount(pattern, weights).astype(float)
        x = self.x[:, group[distinct]]
        drawn = likelihood_of(structure, observations.take(distinct), x, totals)
        return drawn.with_dispersion(self.likelihood.dispersion)
