"""Spells as a likelihood, new spells for the same people, and the true spells behind a report."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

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

BEGIN = 0
END = 1
"""How a `Calendar` numbers the two dates."""


def encode(spells: Spells, months: int) -> Ints:
    """One number a report: 2 · (begin · months + end), plus 1 for a spell that ended."""
    return 2 * (spells.begin * months + spells.end) + spells.ended


def decode(codes: Ints, months: int, last_seen: Ints) -> Spells:
    """The reports that `encode` numbered."""
    dates, ended = np.divmod(codes, 2)
    begin, end = np.divmod(dates, months)
    return Spells(begin, end, ended == 1, last_seen)


@dataclass(frozen=True)
class SpellPopulation:
    """The people in the data, without their dates."""

    structure: Structure
    calendar: Calendar
    x: Floats
    last_seen: Ints
    sample_design: SampleDesign
    has_breslow_ties: bool = False

    def likelihood_of(self, spells: Spells) -> tuple[WindowedLikelihood, Ints]:
        """The likelihood of these people's reports, and the pattern of each."""
        months = self.calendar.months
        shortest, longest = spells.durations(self.calendar)
        # Narrow windows come first, so that a block is seldom padded far.
        sort_key = (longest - shortest) * months + spells.last_seen
        n_codes = 2 * months**2
        keys = sort_key * n_codes + encode(spells, months)
        _, example, cell = np.unique(keys, return_index=True, return_inverse=True)
        windows = date_windows(self.calendar, spells.take(example))
        structure = replace(self.structure, windows=windows)

        rows, pattern = merge_rows(cell, self.x)
        weights = np.bincount(pattern, self.sample_design.row_weights).astype(float)
        observations = Observations.of_one_group(windows.cells, cell[rows])
        likelihood = WindowedLikelihood(
            Patterns(structure, observations, self.x.take(rows, axis=1)),
            weights,
            dispersion=self.sample_design.kish,
            has_breslow_ties=self.has_breslow_ties,
        )
        return likelihood, pattern

    def draw(self, theta: Floats, rng: np.random.Generator) -> Spells:
        """New reports: a true begin, a true duration, and then the rounding of each date."""
        theta = defined(theta)
        rounding = theta[self.structure.by_group[0].kernel]
        cumulative = np.cumsum(self.calendar.begins(np, rounding))
        uniforms = rng.random(len(self.last_seen))
        begin = np.searchsorted(cumulative, uniforms * cumulative[self.last_seen])

        index = theta[: len(self.x)] @ self.x
        end = begin + draw_true(self.structure, theta, 0, index, 0, rng)
        ended = end <= self.last_seen
        end = np.minimum(end, self.last_seen)

        reported_begin = self._rounded(BEGIN, begin, rounding, rng)
        reported_end = np.where(ended, self._rounded(END, end, rounding, rng), end)
        return Spells(reported_begin, reported_end, ended, self.last_seen)

    def _rounded(self, date: int, true: Ints, rounding: Floats, rng: np.random.Generator) -> Ints:
        """True months after each has gone back, gone forward or stayed."""
        edges = np.cumsum(self.calendar.choices(np, rounding, date))[:2]
        choice = np.searchsorted(edges, rng.random(len(true)), "right")
        return self.calendar.moves[date, true, choice]

    def __call__(self, theta: Floats, rng: np.random.Generator) -> WindowedLikelihood:
        likelihood, _ = self.likelihood_of(self.draw(theta, rng))
        return likelihood


class CompletionProbabilities(NamedTuple):
    """What the E-step gives."""

    of_pattern: Floats
    completion_given_pattern: Floats
    pair_given_slot: Floats


class Completions:
    """Each pattern with each true duration that it might have: the complete data of EM.

    A slot is a report with one duration. It gathers the pairs of months that have that duration.
    """

    def __init__(self, likelihood: WindowedLikelihood) -> None:
        structure = likelihood.structure
        windows = structure.windows
        kernel = structure.kernel
        assert isinstance(kernel, DateKernel)
        self.kernel = kernel

        n_durations = windows.width - windows.ended
        shortest = windows.first + windows.ended
        first_slot = np.cumsum(n_durations) - n_durations
        self.n_slots = int(n_durations.sum())
        duration_of_pair = kernel.end - kernel.begin + 1
        self.slot_of_pair = (first_slot - shortest)[kernel.cell] + duration_of_pair

        pattern, offset = ranges(n_durations[likelihood.observations.cell])
        cell = likelihood.observations.cell[pattern]
        exact_cell = ValueCells.number(windows.first[cell] + offset, windows.ended[cell])
        order = np.argsort(exact_cell, kind="stable")
        self.pattern = pattern[order]
        self.slot = (first_slot[cell] + offset)[order]

        exact = replace(structure, windows=value_windows(Exact(windows.periods), windows.periods))
        observations = Observations.of_one_group(exact.cells, exact_cell[order])
        self.likelihood = WindowedLikelihood(
            Patterns(exact, observations, likelihood.x[:, self.pattern]),
            np.ones(len(order)),
            has_breslow_ties=likelihood.has_breslow_ties,
        )
        self._n_hazard_parameters = exact.space.size

    def split(self, theta: Floats) -> tuple[Floats, Floats]:
        """The hazard's parameters, and those of the dates."""
        return theta[: self._n_hazard_parameters], theta[self._n_hazard_parameters :]

    def posterior(self, theta: Floats) -> CompletionProbabilities:
        """The probabilities of the reports, and of the true spells given the reports."""
        hazard, dates = self.split(theta)
        of_pair = self.kernel.values(np, dates)[self.kernel.kind]
        of_slot = np.bincount(self.slot_of_pair, of_pair, self.n_slots)
        of_duration = np.nan_to_num(np.exp(self.likelihood.pointwise(hazard)))
        of_completion = of_slot[self.slot] * of_duration
        of_pattern = np.bincount(self.pattern, of_completion).astype(float)
        pair_given_slot = np.divide(
            of_pair, of_slot[self.slot_of_pair], out=np.zeros_like(of_pair), where=of_pair > 0
        )
        return CompletionProbabilities(
            of_pattern, of_completion / of_pattern[self.pattern], pair_given_slot
        )


def _choose(groups: Ints, probabilities: Floats, wanted: Ints, rng: np.random.Generator) -> Ints:
    """One entry from each wanted group. The probabilities sum to one within a group."""
    possible = np.flatnonzero(probabilities > 0)
    order = possible[np.argsort(groups[possible], kind="stable")]
    first = np.searchsorted(groups[order], wanted, "left")
    after = np.searchsorted(groups[order], wanted, "right")
    cumulative = np.r_[0, np.cumsum(probabilities[order])]
    chosen = np.searchsorted(cumulative, cumulative[first] + rng.random(len(wanted)), "right") - 1
    # Rounding in the sums must not carry a draw into the next group.
    return order[np.clip(chosen, first, after - 1)]


class SpellRecords:
    """The fitted spells and their likelihood."""

    def __init__(self, frame: pd.DataFrame, spells: Spells, people: SpellPopulation) -> None:
        self.frame = frame
        self.spells = spells
        self.simulator = people
        self.likelihood, pattern = people.likelihood_of(spells)
        self.sample_design = replace(people.sample_design, pattern=pattern)

    def with_breslow_ties(self) -> Self:
        people = replace(self.simulator, has_breslow_ties=True)
        return type(self)(self.frame, self.spells, people)

    @cached_property
    def completions(self) -> Completions:
        return Completions(self.likelihood)

    def impute(self, theta: Floats, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """One true begin and end for each record: first a duration, then months that have it."""
        completions = self.completions
        posterior = completions.posterior(theta)
        completion = _choose(
            completions.pattern, posterior.completion_given_pattern, self.sample_design.pattern, rng
        )
        slot = completions.slot[completion]
        pair = _choose(completions.slot_of_pair, posterior.pair_given_slot, slot, rng)
        return completions.kernel.begin[pair], completions.kernel.end[pair]
