"""The unit in which an outcome was recorded."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from heapbayes.validate import columns
from heapbayes.validate.types import Ints, Mask

_AMOUNTS = tuple(size * 10**power for power in range(8, 0, -1) for size in (10, 5, 2.5))
"""From a billion down to 25."""
FINEST_UNIT = 0.0001
_FRACTIONS = (0.5, 0.25, 1 / 7, 0.1, 1 / 12, 1 / 16, 0.05, 1 / 60, 0.01, 0.001, FINEST_UNIT)
"""With those of weeks and days, years and months, pounds and ounces, and hours and minutes."""
_MANY_VALUES = 20
"""With no more distinct values, multiples of ten are likelier to be rounding than a unit."""
_FEW_VALUES = 4
"""From hundreds up, a unit needs only more than so many."""
_COINCIDENCE = 0.001
"""A fraction is the unit only if hundredths would match it with no more than this probability."""

_LEAST_TOLERANCE = 1e-6
_SINGLE_PRECISION = 2e-7
_MOST_TOLERANCE = 0.01
"""The slack about a multiple, in units. It grows with the value, since a file may hold only seven
digits."""
_THREE_PLACES = 1e-3
"""A fraction that was written to three places or more is within this of its exact value."""


def is_off_the_grid(values: np.ndarray, resolution: float) -> Mask:
    """Mark the values that are no multiples of the resolution, allowing for how files hold them."""
    multiples = values / resolution
    nearest = np.round(multiples) * resolution
    distance = np.abs(values - nearest)
    slack = _LEAST_TOLERANCE + np.minimum(_SINGLE_PRECISION * multiples, _MOST_TOLERANCE)
    # Whole numbers are exact, so a coarser unit earns no more slack than theirs.
    is_off = distance > slack * min(resolution, 1)
    if round(resolution, 3) == resolution or resolution < 0.01:
        return is_off
    # A sixtieth has no exact decimal, so files hold it to two places or more.
    is_written_to_two = np.abs(values - nearest.round(2)) < _LEAST_TOLERANCE
    is_written_short = is_written_to_two | (distance < _THREE_PLACES)
    return is_off & ~is_written_short


def in_counts(column: pd.Series, resolution: float) -> Ints:
    """Give the outcome in counts of its resolution, and refuse a value between them."""
    remedy = "Give the finest unit recorded as resolution=, such as 0.1, or round them down."
    if resolution == 1:
        return columns.whole(column, remedy)
    values = columns.non_negative(column)
    is_off = is_off_the_grid(values, resolution)
    columns.refuse(column, is_off, f"no multiples of {resolution:g}", remedy)
    return columns.whole(pd.Series(np.round(values / resolution), column.index), remedy)


def _may_be_coincidence(values: np.ndarray, unit: float) -> bool:
    """Whether hundredths might only happen to look like this unit, written to two places."""
    if unit < 0.01 or round(unit, 2) == unit or is_off_the_grid(values, 0.01).any():
        return False
    # Multiples of 0.05 are common whatever the unit, so they are no evidence.
    is_evidence = ~is_off_the_grid(values, unit) & is_off_the_grid(values, 0.05)
    n_decimals = len(np.unique(np.round(values[is_evidence] % 1, 2)))
    match_probability = 1 / unit / 100
    return bool(match_probability**n_decimals > _COINCIDENCE)


def usual_units(values: np.ndarray) -> Iterator[float]:
    """Give the units worth trying for these distinct values, from coarse to fine.

    Five is not among them, since multiples of five alone are likelier to be rounding.
    """
    for amount in (*_AMOUNTS, 10):
        too_few = _FEW_VALUES if amount >= 100 else _MANY_VALUES
        if len(values) > too_few:
            yield int(amount)
    yield 1
    for fraction in _FRACTIONS:
        if not _may_be_coincidence(values, fraction):
            yield fraction
