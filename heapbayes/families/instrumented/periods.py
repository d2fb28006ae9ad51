"""Exits that share a period or a time, set apart by a rule that the order of rows cannot affect.

Tied at midpoints, they make the equations step only where the clocks of two midpoints cross, and
the estimate sticks to such a step however large the sample.
"""

import numpy as np

from heapbayes.families.instrumented.reading import Durations
from heapbayes.validate.types import Floats, Ints

_GOLDEN = (np.sqrt(5) - 1) / 2
"""Every run of its multiples, less their whole parts, is evenly spread over (0, 1)."""


def _histories(spells: Durations, x: Floats) -> Floats:
    """A column for each person, with the covariates, treatment and entry of all their rows."""
    n_people = len(spells.duration)
    by_row = np.vstack([x, spells.treated, spells.entry])
    row_of_person = np.arange(len(spells.person)) - spells.first_row[spells.person]
    histories = np.zeros((row_of_person.max() + 1, len(by_row), n_people))
    histories[row_of_person, :, spells.person] = by_row.T
    return histories.reshape(-1, n_people)


def _exits_in_order(spells: Durations, x: Floats) -> Ints:
    """The exits, with similar people together. Only those alike in everything keep their order."""
    keys = [
        spells.duration,
        spells.offered,
        spells.took_up,
        *_histories(spells, x),
        spells.censor,
        *spells.sample_design.sort_keys,
    ]
    exits = np.flatnonzero(spells.ended)
    return exits[np.lexsort([key[exits] for key in reversed(keys)])]


def periods_and_shares(spells: Durations, x: Floats) -> Floats:
    """The start of each exit's period, or the censoring time; and the exit's quantile in it."""
    exits = _exits_in_order(spells, x)
    shares = np.zeros(len(spells.duration))
    shares[exits] = (0.5 + np.arange(len(exits)) * _GOLDEN) % 1
    return np.array([np.floor(spells.duration), shares])


def spread_ties(spells: Durations, x: Floats) -> Floats:
    """The durations, with heavily tied exits spread over the smallest gap between them."""
    duration = spells.duration.copy()
    exits = np.flatnonzero(spells.ended)
    distinct = np.unique(duration[exits])
    is_heavily_tied = 1 < len(distinct) < len(exits) / 2
    if not is_heavily_tied:
        return duration
    # Irrational coefficients give different covariates different sums.
    likeness = np.sqrt(np.arange(len(x)) + np.pi) @ x[:, exits]
    order = np.lexsort(
        (likeness.round(8), spells.took_up[exits], spells.offered[exits], duration[exits])
    )
    exits = exits[order]
    shift = np.arange(len(exits)) * _GOLDEN % 1 - 0.5
    duration[exits] = np.abs(duration[exits] + np.diff(distinct).min() * shift)
    return np.minimum(duration, spells.censor)
