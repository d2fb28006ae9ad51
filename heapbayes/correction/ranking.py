"""How far some values stand out from their kin. By that the search ranks its moves."""

import numpy as np

from heapbayes.correction.candidate import Candidate
from heapbayes.families.heaped.building.frequency_table import FrequencyTable
from heapbayes.parts.ladders import is_multiple, nth_multiple
from heapbayes.validate.types import Floats, Ints

_DISTANCES = np.arange(1, 6)
"""In multiples of a value's coarsest step, how far its kin are looked for."""


class Kin:
    """A value's kin are the nearest that a scheme treats alike: 20 and 40 for 30, under tens.

    No fitted curve comes into it, since a spline may have taken a missing step for real waves.
    """

    def __init__(self, table: FrequencyTable, scheme: Candidate) -> None:
        self._table = table
        self._scheme = scheme

    def _kind(self, values: Ints) -> Ints:
        kind = np.isin(values % 10, self._scheme.digits).astype(np.int64)
        for step in self._scheme.steps:
            kind = 2 * kind + is_multiple(values, step)
        return kind

    def _nearest(self, values: Ints, side: int, left_out: Ints) -> Floats:
        """On one side, each value's nearest kin that is not `left_out`; NaN if it has none."""
        coarsest = np.ones(len(values))
        for step in self._scheme.steps:
            coarsest[is_multiple(values, step)] = step
        places = np.round(values / coarsest)[:, None] + side * _DISTANCES
        others = nth_multiple(places, coarsest[:, None])
        is_kin = self._kind(others) == self._kind(values)[:, None]
        is_kin &= ~np.isin(others, [*left_out, *self._scheme.single_values])
        # The two ends of the range often hold a pile.
        is_kin &= (others > self._table.values[0]) & (others < self._table.values[-1])
        nearest = others[np.arange(len(values)), is_kin.argmax(axis=1)]
        return np.where(is_kin.any(axis=1), nearest, np.nan)

    def _excess(self, values: Ints, left_out: Ints) -> tuple[Floats, Floats]:
        """The log ratio of each count to the line through its kin, and the precision of that."""
        below = self._nearest(values, -1, left_out)
        above = self._nearest(values, 1, left_out)
        has_kin = np.isfinite(below + above)
        trio = np.nan_to_num([below, values, above]).astype(np.int64)
        counts = self._table.counts_at(trio)
        log_below, log_count, log_above = np.log(counts + 0.5)
        place = np.where(has_kin, (values - below) / (above - below), 0)
        excess = log_count - (1 - place) * log_below - place * log_above
        # The variance of that contrast is about 1.5 over the mean of the three counts.
        return excess, has_kin * counts.mean(axis=0) / 1.5

    def together(self, values: Ints) -> float:
        """The z statistic of their common excess; zero if they have no kin."""
        excess, precision = self._excess(values, left_out=values)
        if not precision.any():
            return 0.0
        return float(excess @ precision / np.sqrt(precision.sum()))

    def mean_excess(self, values: Ints) -> float:
        """The log of the ratio by which they outdo their kin; zero if they have none."""
        excess, precision = self._excess(values, left_out=values)
        return float(excess @ precision / precision.sum()) if precision.any() else 0.0

    def each(self, values: Ints) -> Floats:
        """The z statistic of each one's excess."""
        excess, precision = self._excess(values, left_out=values[:0])
        return excess * np.sqrt(precision)
