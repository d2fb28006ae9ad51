"""Kaplan and Meier's estimate for reports that may be censored, or may enter late."""

from functools import cached_property

import numpy as np

from heapbayes.parts.cells import ValueCells
from heapbayes.validate.types import Floats, Ints

_ROUNDING_ERROR = 1e-9
"""A hazard this close to one is one, and a survival this close to zero is zero."""


def _sums_from_each(values: Floats) -> Floats:
    return np.cumsum(values[::-1], axis=0)[::-1]


class KaplanMeier:
    """By period below the top. A record has a cell, as in a likelihood, and a period of entry."""

    def __init__(self, cells: Ints, entry: Ints, weights: Floats, periods: int) -> None:
        self._cells = ValueCells.of(periods)
        totals = np.bincount(cells, weights, len(self._cells))
        # The cells are in order of time, and a censoring comes before the events of its period.
        reaching = _sums_from_each(totals)[self._cells.reported]
        waiting = _sums_from_each(np.bincount(entry, weights, periods + 1))[1:]
        # The two sums add the same weights in different orders, so they differ by rounding.
        self.is_observed = reaching - waiting > 1e-12 * reaching
        """Whether anyone is at risk."""
        self.at_risk = np.where(self.is_observed, reaching - waiting, 0.0)
        self.events = totals[self._cells.reported]
        self.hazard = np.minimum(self._per_weight_at_risk(self.events), 1)
        self.survival = np.r_[1, np.cumprod(1 - self.hazard)]
        """The share who reach each period, and last the top."""
        self.event_weight = self._per_weight_at_risk(self.survival[:-1])
        """The share of the population for which an event of weight one stands."""
        runs_out = ~self.is_observed | (self.hazard > 1 - _ROUNDING_ERROR)
        self.has_gap = bool((runs_out & (waiting > 0)).any())
        """Whether those at risk run out before others enter."""
        self._total = weights.sum()

    def _per_weight_at_risk(self, values: Floats) -> Floats:
        return np.divide(values, self.at_risk, out=np.zeros(len(values)), where=self.is_observed)

    @property
    def end_of_follow_up(self) -> int:
        """The first period from which nobody is at risk, or else the top."""
        return int(np.flatnonzero(self.is_observed).max(initial=-1)) + 1

    @property
    def unfollowed(self) -> float:
        """The share who outlast a follow-up that ends below the top."""
        if self.end_of_follow_up == len(self.hazard) or self.survival[-1] < _ROUNDING_ERROR:
            return 0.0
        return float(self.survival[-1])

    def influence(self, scores: Floats, cells: Ints, entry: Ints) -> Floats:
        """How weight in these cells moves the mean of `scores`, through the hazards."""
        effects = self.event_weight[:, None] * _contrasts(scores, self.survival)
        effects = np.vstack([effects, np.zeros(scores.shape[1])])
        expected = effects * np.r_[self.hazard, 0][:, None]
        expected_before = np.cumsum(np.roll(expected, 1, axis=0), axis=0)
        period = self._cells.lowest[cells]
        ended = self._cells.ended[cells]
        first_not_at_risk = np.where(ended, period + 1, period)
        while_at_risk = expected_before[first_not_at_risk] - expected_before[entry]
        return np.where(ended[:, None], effects[period], 0.0) - while_at_risk

    @cached_property
    def _followed(self) -> Floats:
        """By period, the part of the sample that would be at risk if nobody ever had the event."""
        is_known = self.is_observed & (self.survival[:-1] > _ROUNDING_ERROR)
        followed = np.zeros(len(self.hazard))
        followed[is_known] = 1 / (self.event_weight[is_known] * self._total)
        # Where nobody is left, the last risk set speaks for the rest.
        end = self.end_of_follow_up
        if end:
            followed[end:] = followed[end - 1]
        return np.maximum(followed, _ROUNDING_ERROR)

    @property
    def retention(self) -> Floats:
        """At each period and the top, the part who are followed, over that part at its largest."""
        return np.r_[self._followed, self._followed[-1]] / self._followed.max()

    @property
    def least_inflation(self) -> float:
        """That of the best followed period. It is one, unless some enter late."""
        return float(1 / self._followed.max())

    def inflation(self, scores: Floats, people: float) -> Floats:
        """For the mean of each column, its variance over what it would be under full follow-up.

        Greenwood's variance has a term for each period, which grows as fewer are followed to it.
        A period that does not bear on the mean has no term, so an early share owes nothing to the
        late survivors. The sample is worth so many `people` of equal weight.
        """
        # A period without events has no term either, though it may only have had too few at risk.
        # So each gets one more event, and the time at risk that gives it at the overall hazard.
        person = self._total / people
        overall = (self.events.sum() + person) / (self.at_risk.sum() + 2 * person)
        hazard = (self.events + person) / (self.at_risk + person / overall)
        survival = np.r_[1, np.cumprod(1 - hazard)]
        terms = (survival[1:] * hazard)[:, None] * _contrasts(scores, survival) ** 2
        complete = terms.sum(axis=0)
        actual = (1 / self._followed) @ terms
        # A constant has no variance, and what rounding leaves of it means nothing.
        varies = (np.ptp(scores, axis=0) > 0) & (complete > 0)
        return np.divide(actual, complete, out=np.ones(len(actual)), where=varies)


def _contrasts(scores: Floats, survival: Floats) -> Floats:
    """By period, the score of an event there less the mean score of those who outlast it."""
    shares = survival - np.r_[survival[1:], 0]
    later = _sums_from_each(shares[:, None] * scores)[1:]
    survivors = survival[1:, None]
    return scores[:-1] - np.divide(later, survivors, out=np.zeros_like(later), where=survivors > 0)
