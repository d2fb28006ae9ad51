"""The reports of some rows, moved back to the true values that may have given them.

The corrected count at τ is Σ_i w_i · P(τ | report i, x_i). It equals the reported count wherever
no rounding reaches, so an error of the fitted curve matters only inside a heap's window.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from heapbayes.families.heaped.building.records import HeapedRecords
from heapbayes.families.heaped.unrounding.kaplan_meier import KaplanMeier
from heapbayes.likelihood.transfers import true_given_report
from heapbayes.validate.types import Floats, Ints

_ROUNDING_ERROR = 1e-12
"""A variance that is the difference of two moments means nothing below this."""


class Domain:
    """Some rows of the data. Each event weighs what Kaplan and Meier's estimate gives it.

    A figure is the mean of some `scores`: a matrix with a row for each period and the top, and a
    column for each quantity.
    """

    def __init__(self, records: HeapedRecords, rows: Ints) -> None:
        self.records = records
        self.rows = rows
        self.structure = records.likelihood.structure
        self.sample_design = records.sample_design
        cells = self.structure.cells
        observed = records.observations.take(rows)
        row_weights = self.sample_design.row_weights[rows]
        self._entry = observed.entry_or_start
        periods = self.structure.periods
        self.life_table = KaplanMeier(observed.cell, self._entry, row_weights, periods)
        self.total_weight = float(row_weights.sum())
        squared_weights = row_weights**2 / self.sample_design.counts[rows]
        self.people = self.total_weight**2 / squared_weights.sum()
        """The number of equal weights that their survey weights are worth."""
        self.has_censoring = bool(observed.is_lost.any())

        # Those censored after the last event are the rest, of whom only the top is known.
        last_event = observed.lowest[observed.ended].max(initial=-1)
        is_rest = observed.is_lost & (observed.lowest > last_event)
        self.has_rest = bool(is_rest.any())
        self.cell = np.where(is_rest, cells.top, observed.cell)
        self._period = cells.lowest[self.cell]

        share_of_a_weight = np.zeros(len(cells))
        share_of_a_weight[cells.reported] = self.life_table.event_weight
        weight_at_top = row_weights[self.cell == cells.top].sum()
        if weight_at_top:
            share_of_a_weight[cells.top] = self.life_table.survival[-1] / weight_at_top
        self.weights = row_weights * share_of_a_weight[self.cell]
        """The share of the domain for which each row stands."""
        self.reported = np.bincount(self._period, self.weights, periods + 1)
        self.rest = float(self.weights[is_rest].sum())

        pattern = self.sample_design.pattern[rows][~is_rest]
        patterns, pattern_of_row = np.unique(pattern, return_inverse=True)
        pattern_weights = np.bincount(pattern_of_row, self.weights[~is_rest], len(patterns))
        self._likelihood = records.likelihood.take(patterns).reweighted(pattern_weights)

    @property
    def is_one_cluster(self) -> bool:
        """Then the design has nothing to say of its variance."""
        one_group = np.zeros(len(self.rows), dtype=np.int64)
        return bool(self.sample_design.lie_in_one_cluster(one_group, self.rows).item())

    @property
    def is_one_person(self) -> bool:
        """Then nothing shows how its people vary."""
        return bool(self.sample_design.counts[self.rows].sum() == 1)

    @cached_property
    def movable(self) -> Floats:
        """The reported shares without the rest, whom no correction moves."""
        return np.r_[self.reported[:-1], self.reported[-1] - self.rest]

    @cached_property
    def _true_of_place(self) -> Ints:
        windows = self.structure.windows
        _, true = windows.places
        return np.minimum(true, windows.periods)

    def corrected(self, theta: Floats) -> Floats:
        """The share that is truly in each period, and at the top."""
        by_place = self._likelihood.shares(theta)
        shares = np.bincount(self._true_of_place, by_place, len(self.reported))
        shares[-1] += self.rest
        return shares

    def transfers(self, theta: Floats) -> sparse.csr_array:
        """P(true value | report) among these rows, under the model."""
        return true_given_report(self._likelihood, theta)

    def effective_sizes(self, transfers: sparse.csr_array, scores: Floats) -> Floats:
        """For the mean of each column, the people followed to the end that these are worth.

        What the reports settle rests on those at risk in the periods that bear on it. What the
        model shares out rests on the sample at its largest, as in `drawing_covariance`.
        """
        second_moment = self.reported @ (transfers @ scores**2)
        given_report = transfers @ scores
        variance = second_moment - (self.reported @ given_report) ** 2
        within_reports = second_moment - self.reported @ given_report**2
        shared_out = np.zeros(len(variance))
        np.divide(within_reports, variance, out=shared_out, where=variance > _ROUNDING_ERROR)
        settled = 1 - np.clip(shared_out, 0, 1)
        inflation = self.life_table.inflation(scores, self.people)
        least_inflation = self.life_table.least_inflation
        return self.people / (settled * inflation + (1 - settled) * least_inflation)

    def influence(self, transfers: sparse.csr_array, scores: Floats) -> "Influence":
        """How the weight of each row moves the means of `scores`."""
        n_entries = len(self.reported)
        kinds, kind_of_row = np.unique(self.cell * n_entries + self._entry, return_inverse=True)
        cell, entry = np.divmod(kinds, n_entries)
        by_kind = self.life_table.influence(transfers @ scores, cell, entry)
        return Influence(self, kind_of_row, by_kind)

    def drawing_covariance(self, transfers: sparse.csr_array, scores: Floats) -> Floats:
        """Of the means of `scores`, if each report's true value were drawn from `transfers`.

        The model draws on the whole sample, so this does not grow as follow-up thins.
        """
        given_report = transfers @ scores
        squared_weights = self.weights**2 / self.sample_design.counts[self.rows]
        by_report = np.bincount(self._period, squared_weights, len(given_report))
        by_report *= self.life_table.retention
        second_moments = (scores.T * (by_report @ transfers)) @ scores
        return second_moments - (given_report.T * by_report) @ given_report


class Influence(NamedTuple):
    """The linearisation of some figures of one domain. Rows of one kind move them alike."""

    domain: Domain
    kind_of_row: Ints
    by_kind: Floats
    """A row for each kind, and a column for each figure."""


def design_covariance(influences: Sequence[Influence]) -> Floats:
    """Of the figures of domains that share no row, side by side. They may share clusters."""
    sample_design = influences[0].domain.sample_design
    pattern = np.zeros(len(sample_design.pattern), dtype=np.int64)
    n_patterns = 1  # the first is that of rows in no domain
    for influence in influences:
        pattern[influence.domain.rows] = n_patterns + influence.kind_of_row
        n_patterns += len(influence.by_kind)
    by_pattern = block_diag(*(influence.by_kind for influence in influences))
    vectors = np.vstack([np.zeros(by_pattern.shape[1]), by_pattern])
    in_domain = block_diag(*(np.ones(influence.by_kind.shape) for influence in influences))
    is_member = np.vstack([np.zeros(in_domain.shape[1]), in_domain]) > 0
    return replace(sample_design, pattern=pattern).variance_of_means(vectors, is_member)
