"""Spells as a likelihood, and new spells for the same people."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from heapbayes.likelihood.mass import defined, draw_true
from heapbayes.likelihood.observations import Observations
from heapbayes.likelihood.patterns import Patterns
from heapbayes.likelihood.structure import Structure
from heapbayes.likelihood.windowed import WindowedLikelihood
from heapbayes.parts.cells import ValueCells
from heapbayes.parts.dates import Calendar, DateKernel, Spells, date_windows
from heapbayes.parts.kernel import Exact
from heapbayes.parts.windows import ranges, value_windows
from heapbayes.survey.sample_design import SampleDesign, merge_rows
from heapbayes.validate.types import Floats, Ints


def encode(spells: Spells, months: int) -> Ints:
    """One number a report: 2 · (begin · months + end), plus 1 for a spell that ended."""
    return 2 * (spells.begin * months + spells.end) + spells.ended


def decode(codes: Ints, months: int, last_seen: Ints) -> Spells:
    begin, end = np.divmod(codes // 2, months)
    return Spells(begin, end, codes % 2 == 1, last_seen)


@dataclass(frozen=True)
class SpellPopulation:
    """The people in the data, without their dates."""

    structure: Structure
    calendar: Calendar
    x: Floats
    last_seen: Ints
    sample_design: SampleDesign
    has_breslow_ties: bool = False

    def index(self, spells: Spells) -> tuple[WindowedLikelihood, Ints]:
        """The likelihood of these people's reports, and the pattern of each."""
        shortest, longest = spells.durations(self.calendar)
        months = self.calendar.months
        # Narrow windows come first, so that a block is seldom padded far.
        codes = ((longest - shortest) * months + spells.last_seen) * 2 * months**2
        _, example, cell = np.unique(codes + encode(spells, months), True, True)
        structure = replace(
            self.structure, windows=date_windows(self.calendar, spells.take(example))
        )
        rows, pattern = merge_rows(cell, self.x)
        weights = np.bincount(pattern, self.sample_design.row_weights).astype(float)
        observations = Observations.of_one_group(structure.windows.cells, cell[rows])
        likelihood = WindowedLikelihood(
            Patterns(structure, observations, self.x.take(rows, axis=1)),
            weights,
            dispersion=self.sample_design.kish,
            has_breslow_ties=self.has_breslow_ties,
        )
        return likelihood, pattern

    def draw(self, theta: Floats, rng: np.random.Generator) -> Spells:
        calendar, count = self.calendar, len(self.last_seen)
        theta = defined(theta)
        rounding = theta[self.structure.by_group[0].kernel]
        total = np.cumsum(calendar.begins(np, rounding))
        begin = np.searchsorted(total, rng.random(count) * total[self.last_seen])
        end = begin + draw_true(self.structure, theta, 0, theta[: len(self.x)] @ self.x, 0, rng)
        ended, end = end <= self.last_seen, np.minimum(end, self.last_seen)

        def reported(date: int, true: Ints) -> Ints:
            edges = np.cumsum(calendar.choices(np, rounding, date))[:2]
            return calendar.moves[date, true, np.searchsorted(edges, rng.random(count), "right")]

        begin = reported(0, begin)
        return Spells(begin, np.where(ended, reported(1, end), end), ended, self.last_seen)

    def __call__(self, theta: Floats, rng: np.random.Generator) -> WindowedLikelihood:
        return self.index(self.draw(theta, rng))[0]


class Completions:
    """Each pattern with each true duration that it might have: the complete data of EM.

    A slot is a report with one duration. It gathers the pairs of months that have that duration.
    """

    def __init__(self, likelihood: WindowedLikelihood) -> None:
        structure, windows = likelihood.structure, likelihood.structure.windows
        assert isinstance(structure.kernel, DateKernel)
        self.kernel = kernel = structure.kernel
        size, shortest = windows.width - windows.ended, windows.first + windows.ended
        opening = np.cumsum(size) - size
        self.slots = int(size.sum())
        self.slot_of_pair = (opening - shortest)[kernel.cell] + kernel.end - kernel.begin + 1
        pattern, place = ranges(size[likelihood.observations.cell])
        cell = likelihood.observations.cell[pattern]
        keys = ValueCells.number(windows.first[cell] + place, windows.ended[cell])
        order = np.argsort(keys, kind="stable")
        self.pattern, self.slot = pattern[order], (opening[cell] + place)[order]
        exact = replace(structure, windows=value_windows(Exact(windows.periods), windows.periods))
        x = likelihood.x[:, self.pattern]
        observations = Observations.of_one_group(exact.cells, keys[order])
        self.likelihood = WindowedLikelihood(
            Patterns(exact, observations, x),
            np.ones(len(order)),
            has_breslow_ties=likelihood.has_breslow_ties,
        )
        self.size = exact.space.size

    def posterior(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """Each pattern's probability; each completion's share of it; each pair's of its slot."""
        chance = self.kernel.values(np, theta[self.size :])[self.kernel.kind]
        by_slot = np.bincount(self.slot_of_pair, chance, self.slots)
        joint = by_slot[self.slot] * np.nan_to_num(
            np.exp(self.likelihood.pointwise(theta[: self.size]))
        )
        total = np.bincount(self.pattern, joint).astype(float)
        within = np.divide(chance, by_slot[self.slot_of_pair], out=0 * chance, where=chance > 0)
        return total, joint / total[self.pattern], within


def _choose(groups: Ints, shares: Floats, wanted: Ints, rng: np.random.Generator) -> Ints:
    """One entry from each wanted group, with the shares that sum to one within a group."""
    order = np.flatnonzero(shares > 0)
    order = order[np.argsort(groups[order], kind="stable")]
    first, after = (np.searchsorted(groups[order], wanted, side) for side in ("left", "right"))
    total = np.r_[0, np.cumsum(shares[order])]
    found = np.searchsorted(total, total[first] + rng.random(len(wanted)), "right") - 1
    return order[np.clip(found, first, after - 1)]


class SpellRecords:
    def __init__(self, frame: pd.DataFrame, spells: Spells, people: SpellPopulation) -> None:
        self.frame, self.spells, self.simulator = frame, spells, people
        self.likelihood, pattern = people.index(spells)
        self.sample_design = replace(people.sample_design, pattern=pattern)

    def with_breslow_ties(self) -> Self:
        people = replace(self.simulator, has_breslow_ties=True)
        return type(self)(self.frame, self.spells, people)

    @cached_property
    def completions(self) -> Completions:
        return Completions(self.likelihood)

    def impute(self, theta: Floats, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """One true begin and end for each record."""
        complete = self.completions
        _, shares, within = complete.posterior(theta)
        slot = complete.slot[_choose(complete.pattern, shares, self.sample_design.pattern, rng)]
        pair = _choose(complete.slot_of_pair, within, slot, rng)
        return complete.kernel.begin[pair], complete.kernel.end[pair]
