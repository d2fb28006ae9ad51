"""What a spell model expects to be reported, and what was."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from heapbayes.coding.months import Window
from heapbayes.families.spells.records import BEGIN, END
from heapbayes.likelihood.averaging import Sample
from heapbayes.likelihood.mass import average_mass
from heapbayes.likelihood.structure import Structure
from heapbayes.parts.dates import DATES, Calendar, Spells
from heapbayes.validate.types import Floats, Ints


def month_index(window: Window) -> pd.MultiIndex:
    """The labels of `count_months`."""
    months = [window.label(month) for month in range(window.size)]
    return pd.MultiIndex.from_product([DATES, months], names=["date", "month"])


def count_months(spells: Spells, months: int, weights: Floats) -> Floats:
    """Begins by month, then the ends of the spells that ended."""
    begins = np.bincount(spells.begin, weights, months)
    ends = np.bincount(spells.end, weights * spells.ended, months)
    return np.concatenate([begins, ends]).astype(float)


def mass_by_group(structure: Structure, theta: Floats, sample: Sample) -> Floats:
    """The summed probabilities of each duration, with one column a group."""
    return np.hstack(
        [average_mass(structure, theta, 0, group.index, group.shares) for group in sample]
    )


class _TrueSpells(NamedTuple):
    """Expected numbers before rounding. The last three have an entry for each pair of months."""

    begins_by_month: Floats
    begin: Ints
    end: Ints
    seen_to_end: Floats


def _true_spells(
    calendar: Calendar, rounding: Floats, mass: Floats, last_seen: Ints
) -> _TrueSpells:
    """`mass` has a column for each group, and `last_seen` says when that group left the panel."""
    rate = calendar.begins(np, rounding)
    is_watched = last_seen[:, None] >= np.arange(calendar.months)
    # A group's begins are spread over the months in which it was watched.
    by_duration_and_month = mass @ (is_watched / np.cumsum(rate)[last_seen, None])
    begin, end = np.triu_indices(calendar.months)
    return _TrueSpells(
        begins_by_month=rate * by_duration_and_month.sum(axis=0),
        begin=begin,
        end=end,
        seen_to_end=rate[begin] * by_duration_and_month[end - begin, end],
    )


def expected_months(calendar: Calendar, rounding: Floats, mass: Floats, last_seen: Ints) -> Floats:
    """What `count_months` is expected to give, from `mass_by_group`."""

    def rounded(date: int, true_counts: Floats) -> Floats:
        by_choice = np.outer(true_counts, calendar.choices(np, rounding, date))
        return np.bincount(calendar.moves[date].ravel(), by_choice.ravel()).astype(float)

    true = _true_spells(calendar, rounding, mass, last_seen)
    ends_by_month = np.bincount(true.end, true.seen_to_end).astype(float)
    return np.concatenate([rounded(BEGIN, true.begins_by_month), rounded(END, ends_by_month)])


def reported_durations(
    calendar: Calendar, rounding: Floats, mass: Floats, last_seen: Ints, values: Ints
) -> Floats:
    """The expected number of spells that end, by reported end − begin + 1."""
    true = _true_spells(calendar, rounding, mass, last_seen)
    # The axes are the pair of true months, the begin's choice and the end's choice.
    reported_begin = calendar.moves[BEGIN, true.begin][:, :, None]
    reported_end = calendar.moves[END, true.end][:, None, :]
    duration = reported_end - reported_begin + 1
    choices = np.outer(calendar.choices(np, rounding, BEGIN), calendar.choices(np, rounding, END))
    counts = true.seen_to_end[:, None, None] * choices
    return np.bincount((duration - values[0]).ravel(), counts.ravel(), len(values)).astype(float)
