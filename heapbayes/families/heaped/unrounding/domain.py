"""The reports, moved back to the true values that may have given them.

The corrected count at τ is Σ_i w_i · P(τ | report i, x_i). It equals the reported count wherever
no rounding reaches, so an error of the fitted curve matters only inside a heap's window.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from heapbayes.families.heaped.building.records import HeapedRecords
from heapbayes.families.heaped.unrounding.kaplan_meier import LifeTable
from heapbayes.likelihood.transfers import true_given_report
from heapbayes.validate.types import Floats, Ints

_ROUNDING_ERROR = 1e-12
"""A variance that is the difference of two moments means nothing below this."""


class Domain:
    """Some rows of the data. Each event weighs what Kaplan and Meier's estimate gives it."""

    def __init__(self, records: HeapedRecords, rows: Ints) -> None:
        self.structure = records.likelihood.structure
        periods = self.structure.periods
        top = 2 * periods
        self.records = records
        self.rows = rows
        self.sample_design = records.sample_design
        pattern = self.sample_design.pattern[rows]
        weights = self.sample_design.row_weights[rows]
        cells = records.observations.cell[rows]
        self._entry = records.observations.entry_or_start[rows]
        self.life_table = LifeTable(cells, self._entry, weights, periods)
        self.has_gap = self.life_table.has_gap
        """Whether those at risk run out before others enter."""
        self.people = weights.sum() ** 2 / (weights**2 / self.sample_design.counts[rows]).sum()
        """The number of equal weights that their survey weights are worth."""

        # Those censored after the last event are the rest, of whom only the top is known.
        last_event = cells[cells % 2 == 1].max(initial=-1)
        self.cells = np.where(cells > last_event, top, cells)
        self.totals = np.bincount(self.cells, weights, top + 1)
        raised = np.zeros(top + 1)
        raised[1::2] = self.life_table.event_weight
        raised[top] = self.life_table.survival[-1] / (self.totals[top] or np.inf)
        self.weights = weights * raised[self.cells]
        self.reported = np.bincount(self.cells // 2, self.weights, periods + 1)

        known = cells == self.cells
        self.has_rest = not known.all()
        self._rest = self.weights[~known].sum()
        patterns, which = np.unique(pattern[known], return_inverse=True)
        self._likelihood = records.likelihood.take(patterns).reweighted(
            np.bincount(which, self.weights[known], len(patterns))
        )

    @property
    def is_one_cluster(self) -> bool:
        """Then the design has nothing to say of its variance."""
        return self.sample_design.cluster is not None and not np.ptp(
            self.sample_design.cluster[self.rows]
        )

    @cached_property
    def _true(self) -> Ints:
        windows = self.structure.windows
        return np.minimum(windows.places[1], windows.periods)

    def corrected(self, theta: Floats) -> Floats:
        found = np.bincount(self._true, self._likelihood.shares(theta), len(self.reported))
        found[-1] += self._rest
        return found

    def transfers(self, theta: Floats) -> sparse.csr_array:
        return true_given_report(self._likelihood, theta)

    def effective_sizes(self, theta: Floats, scores: Floats) -> Floats:
        """For the mean of each column, the people followed to the end that these are worth.

        What the reports settle rests on those at risk in the periods that bear on it. What the
        model shares out rests on the sample at its largest, as in `covariance`.
        """
        moves = self.transfers(theta)
        second_moment = self.reported @ (moves @ scores**2)
        given_report = moves @ scores
        variance = second_moment - (self.reported @ given_report) ** 2
        within_reports = second_moment - self.reported @ given_report**2
        shared_out = np.zeros(len(variance))
        np.divide(within_reports, variance, out=shared_out, where=variance > _ROUNDING_ERROR)
        settled = 1 - np.clip(shared_out, 0, 1)
        inflation = self.life_table.inflation(scores, self.people)
        least_inflation = self.life_table.least_inflation
        return self.people / (settled * inflation + (1 - settled) * least_inflation)

    def covariance(self, theta: Floats, scores: Floats, scatter: float) -> Floats:
        """Of the means of `scores`, a column a quantity, apart from what the parameters add.

        By Rubin's rule it is the variance with the true values known, plus that of drawing them.
        `scatter` widens the latter where the model fits loosely. The model draws on the whole
        sample, so that part does not grow as follow-up thins.
        """
        moves = self.transfers(theta)
        given_report = moves @ scores
        kinds = self.cells * len(self.reported) + self._entry
        used, which = np.unique(kinds, return_inverse=True)
        cells, entry = np.divmod(used, len(self.reported))
        influence = self.life_table.influence(given_report, cells, entry)
        pattern = np.zeros(len(self.sample_design.pattern), dtype=np.int64)
        pattern[self.rows] = 1 + which
        rows = np.vstack([np.zeros(scores.shape[1]), influence])
        design = replace(self.sample_design, pattern=pattern).variance_of_total(
            [(slice(None), rows)]
        )
        squares = self.weights**2 / self.sample_design.counts[self.rows]
        by_report = np.bincount(self.cells // 2, squares, len(given_report))
        by_report *= self.life_table.retention
        drawing = (scores.T * (by_report @ moves)) @ scores
        drawing -= (given_report.T * by_report) @ given_report
        return design + 2 * scatter * drawing
