"""What the exact reports add, where a wide range is cut into classes.

The model knows only each report's class. A report off the heaps keeps its exact value in a
summary, and those who were moved spread evenly over the class that they go to.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heapbayes.families.heaped.unrounding.domain import Domain
from heapbayes.validate.types import Floats

type Functional = Callable[[Floats, Floats], Floats]
"""Its mean over the whole numbers from a first one up to a second, with a column a quantity."""


class WithinClasses:
    """For one group, and the quantities whose mean in each class is `class_scores`."""

    def __init__(self, group: Domain, score: Functional, class_scores: Floats) -> None:
        values = group.structure.values
        reports = np.minimum(group.records.reports.value[group.rows], values.censor)
        reports[group.cells == 2 * values.periods] = values.censor
        distinct, self._report_of_row = np.unique(reports, return_inverse=True)
        exact_scores = score(distinct, distinct + 1)
        self._period = values.period_of(distinct)
        heap_periods = values.period_of(np.array(group.structure.kernel.heaps))
        self._stays = ~np.isin(self._period, heap_periods)
        self._departures = self._stays[:, None] * (exact_scores - class_scores[self._period])
        self._group = group
        self._class_scores = class_scores
        shares = np.bincount(self._report_of_row, group.weights)
        self.reported: Floats = shares @ exact_scores
        self.addition: Floats = shares @ self._departures
        """To the figure that the classes alone give."""

    def _design_covariance(self, by_report: Floats) -> Floats:
        """Of the group's mean of a figure that is given for each distinct report."""
        group = self._group
        sample_design = group.sample_design
        shares = np.bincount(self._report_of_row, group.weights)
        centred = (by_report - shares @ by_report) / sample_design.row_weights[group.rows].sum()
        pattern = np.zeros(len(sample_design.pattern), dtype=np.int64)
        pattern[group.rows] = 1 + self._report_of_row
        rows = np.vstack([np.zeros(centred.shape[1]), centred])
        return replace(sample_design, pattern=pattern).variance_of_total([(slice(None), rows)])

    def covariance(self, theta: Floats, are_shares: bool) -> Floats:
        """What is to be added to that of the classes alone."""
        group = self._group
        transfers = group.transfers(theta)
        by_class = (transfers @ self._class_scores)[self._period]
        covariance = self._design_covariance(by_class + self._departures)
        covariance -= self._design_covariance(by_class)
        if are_shares:
            # Whoever is spread over a class that a threshold cuts may lie on either side. As for
            # the draw of the class, Rubin's rule counts that twice.
            squares = group.weights**2 / group.sample_design.counts[group.rows]
            of_moved = np.bincount(self._report_of_row, squares) * ~self._stays
            by_class_of_report = np.bincount(self._period, of_moved, len(self._class_scores))
            spread = self._class_scores * (1 - self._class_scores)
            covariance += np.diag(2 * (by_class_of_report @ transfers) @ spread)
        return covariance
