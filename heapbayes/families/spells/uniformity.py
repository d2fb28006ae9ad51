"""Do the reported begins agree with true begins that are uniform over the window?

Reported begins do not depend on the hazard, and their expected counts are linear in the
probabilities of rounding, so weighted least squares fits them without the full likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from heapbayes.families.spells.records import BEGIN
from heapbayes.parts.dates import Calendar, Spells
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats

_LEVEL = 0.005
"""For each of two tests, so that one sample in a hundred warns without cause."""
_TREND_DEGREE = 3
_REWEIGHTINGS = 8
_SMALLEST_SHARE = 0.05
"""Of a month's first guess. Least squares could otherwise expect a count of zero or less."""
_SMALLEST_TYPICAL_COUNT = 5
"""The usual condition for Pearson's statistic to be chi-square."""


class _Regression(NamedTuple):
    coefficients: Floats
    pearson: float
    rank: int


def _regress(design: Floats, response: Floats, variance: Floats) -> _Regression:
    """Least squares, weighted by the inverse variance."""
    sd = np.sqrt(variance)
    coefficients, _, rank, _ = np.linalg.lstsq(design / sd[:, None], response / sd, rcond=1e-9)
    pearson = ((response - design @ coefficients) ** 2 / variance).sum()
    return _Regression(coefficients, float(pearson), int(rank))


def _true_begins(calendar: Calendar, spells: Spells, weights: Floats) -> tuple[Floats, Floats]:
    """The expected true begins by month if they are uniform, and their slopes in a cubic trend."""
    months = calendar.months
    basis = Calendar(months, calendar.heaps, min(_TREND_DEGREE, months - 1)).basis
    # Those last seen in a month began evenly over the months up to it.
    months_watched = np.arange(1, months + 1)
    leaving = np.bincount(spells.last_seen, weights, months)
    by_begin_and_last_month = np.triu(np.ones((months, months))) * leaving / months_watched
    begins = by_begin_and_last_month.sum(axis=1)
    mean_basis = np.cumsum(basis, axis=0) / months_watched[:, None]
    return begins, begins[:, None] * basis - by_begin_and_last_month @ mean_basis


def _by_choice(calendar: Calendar, true_counts: Floats) -> Floats:
    """The reports by month if everyone went back, went forward or stayed, as three columns."""
    moves = calendar.moves[BEGIN]
    return np.array([np.bincount(report, true_counts, calendar.months) for report in moves.T]).T


def uniformity_warning(
    calendar: Calendar, spells: Spells, sample_design: SampleDesign
) -> list[str]:
    """A warning if a cubic trend fits the begins better, or if Pearson's test rejects them."""
    weights = sample_design.row_weights / sample_design.kish
    true_begins, trend_slopes = _true_begins(calendar, spells, weights)
    by_choice = _by_choice(calendar, true_begins)
    is_possible = by_choice.any(axis=1)
    by_choice = by_choice[is_possible]
    observed = np.bincount(spells.begin, weights, calendar.months)[is_possible]

    if_all_stay = by_choice[:, 2]
    flows = by_choice[:, :2] - if_all_stay[:, None]
    excess = observed - if_all_stay
    first_guess = by_choice.mean(axis=1)
    expected = first_guess
    for _ in range(_REWEIGHTINGS):
        uniform = _regress(flows, excess, expected)
        fitted = if_all_stay + flows @ uniform.coefficients
        expected = np.maximum(fitted, _SMALLEST_SHARE * first_guess)

    choices = np.r_[uniform.coefficients, 1 - uniform.coefficients.sum()]
    trends = [_by_choice(calendar, slope)[is_possible] @ choices for slope in trend_slopes.T]
    with_trend = _regress(np.column_stack([flows, *trends]), excess, expected)
    if with_trend.rank > uniform.rank:
        pvalue = chdtrc(with_trend.rank - uniform.rank, uniform.pearson - with_trend.pearson)
        if pvalue < _LEVEL:
            return [
                f"The begins are not uniform over the window (trend test, p = {pvalue:.1g}), which "
                "biases the rounding probabilities. Try begin_trend=2; if people left the panel "
                "early, give last_seen=."
            ]

    df = len(observed) - 1 - uniform.rank
    if df > 0 and np.median(expected) >= _SMALLEST_TYPICAL_COUNT:
        pvalue = chdtrc(df, uniform.pearson)
        if pvalue < _LEVEL:
            return [
                f"The begins are not uniform over the window (Pearson's test, p = {pvalue:.1g}), "
                "and no smooth trend explains it. Look in plot() for seasons or for a missing heap."
            ]
    return []
