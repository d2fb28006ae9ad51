"""What a spell model expects to be reported, and what was."""

import numpy as np
import pandas as pd

from heapbayes.coding.months import Window
from heapbayes.families.spells.records import SpellPopulation
from heapbayes.likelihood.averaging import Sample
from heapbayes.likelihood.mass import average_mass
from heapbayes.likelihood.structure import Structure
from heapbayes.parts.dates import DATES, Calendar, Spells
from heapbayes.validate.types import Floats, Ints


def month_index(window: Window) -> pd.MultiIndex:
    months = [window.label(month) for month in range(window.size)]
    return pd.MultiIndex.from_product([DATES, months], names=["date", "month"])


def count_months(spells: Spells, months: int, weights: Floats) -> Floats:
    """Begins by month, then the ends of the spells that ended."""
    dates = (spells.begin, weights), (spells.end, weights * spells.ended)
    return np.concatenate([np.bincount(*date, months) for date in dates]).astype(float)


def people_by_last_month(people: SpellPopulation) -> tuple[list[tuple[Floats, Floats]], Ints]:
    """The covariates and weights of those last seen in each month, and those months."""
    months = np.unique(people.last_seen)
    groups = (people.last_seen == month for month in months)
    return [(people.x[:, own], people.sample_design.row_weights[own]) for own in groups], months


def mass_by_group(structure: Structure, theta: Floats, sample: Sample) -> Floats:
    """The summed probabilities of each duration, with one column a group."""
    return np.hstack([average_mass(structure, theta, 0, one.index, one.shares) for one in sample])


def _true_spells(
    calendar: Calendar, rounding: Floats, mass: Floats, last_seen: Ints
) -> tuple[Floats, Ints, Ints, Floats]:
    """The expected begins by month; and each pair of months with the expected spells seen whole."""
    rate = calendar.begins(np, rounding)
    watched = (last_seen[:, None] >= np.arange(calendar.months)) / np.cumsum(rate)[last_seen, None]
    by_end = mass @ watched
    begin, end = np.triu_indices(calendar.months)
    return rate * by_end.sum(axis=0), begin, end, rate[begin] * by_end[end - begin, end]


def expected_months(calendar: Calendar, rounding: Floats, mass: Floats, last_seen: Ints) -> Floats:
    """The counterpart of `count_months`, from `mass_by_group`."""
    begins, _, end, spells = _true_spells(calendar, rounding, mass, last_seen)
    reports = [
        np.bincount(moves.ravel(), np.outer(true, calendar.choices(np, rounding, date)).ravel())
        for date, (moves, true) in enumerate(
            zip(calendar.moves, (begins, np.bincount(end, spells)), strict=True)
        )
    ]
    return np.concatenate(reports)


def reported_durations(
    calendar: Calendar, rounding: Floats, mass: Floats, last_seen: Ints, values: Ints
) -> Floats:
    """The expected number of spells that end, by reported end − begin + 1."""
    _, begin, end, spells = _true_spells(calendar, rounding, mass, last_seen)
    chances = np.outer(*(calendar.choices(np, rounding, date) for date in (0, 1)))
    place = calendar.moves[1, end][:, None] - calendar.moves[0, begin][:, :, None] + 1 - values[0]
    weights = spells[:, None, None] * chances
    return np.bincount(place.ravel(), weights.ravel(), len(values)).astype(float)
