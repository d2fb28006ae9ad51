"""Exits that share a period or a time, set apart by a rule that the order of rows cannot affect.

Tied at midpoints, they make the equations step only where the clocks of two midpoints cross, and
the estimate sticks to such a step however large the sample.
"""

import numpy as np

from heapbayes.families.instrumented.reading import Durations
from heapbayes.validate.types import Floats, Ints

_GOLDEN = (np.sqrt(5) - 1) / 2


def _in_order(spells: Durations, x: Floats) -> Ints:
    """The exits, with similar people together. Only those alike in everything keep their order."""
    by_row = np.vstack([x, spells.treated, spells.entry])
    place = np.arange(len(spells.person)) - spells.first_row[spells.person]
    history = np.zeros((place.max() + 1, len(by_row), len(spells.duration)))
    history[place, :, spells.person] = by_row.T
    sample_design = spells.sample_design
    keys = [
        spells.duration,
        spells.offered,
        spells.took_up,
        *history.reshape(-1, sample_design.nobs),
    ]
    keys += [
        spells.censor,
        sample_design.row_weights,
        *([] if sample_design.cluster is None else [sample_design.cluster]),
    ]
    exits = np.flatnonzero(spells.ended)
    return exits[np.lexsort([key[exits] for key in reversed(keys)])]


def periods_and_shares(spells: Durations, x: Floats) -> Floats:
    """The start of each exit's period, or the censoring time; and the exit's quantile in it."""
    shares, exits = np.zeros(len(spells.duration)), _in_order(spells, x)
    # Every run of this sequence is evenly spread over (0, 1).
    shares[exits] = (0.5 + np.arange(len(exits)) * _GOLDEN) % 1
    return np.array([np.floor(spells.duration), shares])


def spread_ties(spells: Durations, x: Floats) -> Floats:
    """For slopes: heavily tied exits, spread over the smallest gap between them."""
    duration, exits = spells.duration.copy(), np.flatnonzero(spells.ended)
    distinct = np.unique(duration[exits])
    if not 1 < len(distinct) < len(exits) / 2:
        return duration
    period, likeness = np.diff(distinct).min(), np.sqrt(np.arange(len(x)) + np.pi) @ x[:, exits]
    group = spells.took_up[exits] + 2 * spells.offered[exits]
    exits = exits[np.lexsort((likeness.round(8), group, duration[exits]))]
    shift = np.arange(len(exits)) * _GOLDEN % 1 - 0.5
    duration[exits] = np.abs(duration[exits] + period * shift)
    return np.minimum(duration, spells.censor)
