"""The corrected distribution at as many values as a figure has room for.

Intervals cannot be added up, so those of bins and of cumulative shares are found afresh. Each
table has the columns value, reported, estimate, lower and upper, and comes group by group.
"""

import numpy as np
import pandas as pd

from heapbayes.families.heaped.quantities.shares import share_between
from heapbayes.families.heaped.quantities.summaries import Summaries, frame_of
from heapbayes.families.heaped.unrounding.within_classes import Functional
from heapbayes.parts.values import Range, in_unit
from heapbayes.report.corrected import binning
from heapbayes.report.corrected.binning import Shares
from heapbayes.validate.types import Floats

_COLUMNS = ["value", "reported", "estimate", "lower", "upper"]
_EVEN_POINTS = 150
_HEAPS_TRACED = 75
"""Among classes, a cumulative curve has evenly spaced points, and two at each large heap."""


def _table(
    summaries: Summaries, score: Functional | None, values: Floats, warns: bool
) -> pd.DataFrame:
    """`values` says, in counts of the resolution, where each column of `score` is drawn."""
    figures = summaries.means(score, "logit")
    interval = summaries.interval(figures)
    if warns:
        summaries.group_notes(figures, interval.errors)
    shown = in_unit(values, summaries.values.resolution)
    frame = frame_of(figures, interval).assign(value=np.tile(shown, len(summaries.index)))
    return frame[_COLUMNS]


def _mean_shares(summaries: Summaries) -> Shares:
    """The mean over the groups, under the model of everyone. It only settles what is in view."""
    first_values, _ = summaries.classes
    reported = [domain.reported for domain in summaries.domains]
    corrected = [domain.corrected(summaries.theta) for domain in summaries.domains]
    return Shares(first_values, np.mean(reported, axis=0), np.mean(corrected, axis=0))


def frequencies(summaries: Summaries, warns: bool = False) -> pd.DataFrame:
    """The share at each value; or, where they are many, in bins whose two ends take the tails.

    With `warns`, groups that contradict the model draw a warning.
    """
    first_values, _ = summaries.classes
    has_classes = bool(summaries.values.edges)
    if has_classes or len(first_values) > binning.MOST_POINTS:
        people = float(np.median([domain.people for domain in summaries.domains]))
        bins = binning.bins_for(_mean_shares(summaries), len(summaries.index), people)
        if has_classes or bins.width > 1:
            in_each_bin = share_between(bins.cuts[:-1], bins.cuts[1:])
            return _table(summaries, in_each_bin, bins.middles, warns)
    return _table(summaries, None, first_values, warns)


def _last_values(shares: Shares, values: Range) -> Floats:
    """The last value of each class that a cumulative curve reaches.

    An open top has none, and of many values the thin upper tail is left off.
    """
    last_values = shares.first_values[1:] - 1
    if values.is_bounded:
        last_values = np.r_[last_values, values.censor]
    if len(shares.first_values) <= binning.MOST_POINTS and not values.edges:
        return last_values
    low, high = binning.view(shares)
    first = max(np.searchsorted(last_values, low, "right") - 1, 0)
    return last_values[first : np.searchsorted(last_values, high) + 1]


def cumulative(summaries: Summaries, warns: bool = False) -> pd.DataFrame:
    """The share at or below each value. `warns` is as in `frequencies`."""
    shares = _mean_shares(summaries)
    points = _last_values(shares, summaries.values)
    if summaries.values.edges:
        even = np.linspace(points[0], points[-1], _EVEN_POINTS).round()
        largest = np.argsort(-shares.reported[:-1], kind="stable")[:_HEAPS_TRACED]
        around_heaps = np.r_[shares.first_values[largest], shares.first_values[largest + 1]] - 1
        points = np.union1d(even, np.intersect1d(around_heaps, points))
    at_or_below = share_between(np.array([-np.inf]), points + 1)
    return _table(summaries, at_or_below, points, warns)


def added_up(corrected: pd.DataFrame, values: Range) -> pd.DataFrame:
    """The table of `cumulative`, without its intervals, from that of `corrected()`."""
    first_values = values.bounds(values.periods).astype(float)
    shares = Shares(
        first_values, corrected["reported"].to_numpy(), corrected["estimate"].to_numpy()
    )
    points = _last_values(shares, values)
    sums = corrected[["reported", "estimate"]].cumsum()
    rows = np.searchsorted(first_values, points, "right") - 1
    return sums.iloc[rows].assign(value=in_unit(points, values.resolution))
