"""The unit in which an outcome was recorded."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from heapbayes.validate import columns

_AMOUNTS = tuple(size * 10**power for power in range(8, 0, -1) for size in (10, 5, 2.5))
FINEST_UNIT = 0.0001
_FRACTIONS = (0.5, 0.25, 1 / 7, 0.1, 1 / 12, 1 / 16, 0.05, 1 / 60, 0.01, 0.001, FINEST_UNIT)
"""With those of weeks and days, years and months, pounds and ounces, and hours and minutes."""
_MANY_VALUES = 20
"""With no more distinct values, multiples of ten are likelier to be rounding than a unit."""
_BEYOND_CHANCE = 0.001
_FEW_VALUES = 4
"""From hundreds up, a unit needs only more than so many."""


def is_off_the_grid(values: np.ndarray, resolution: float) -> NDArray[np.bool_]:
    counts = values / resolution
    # Single precision holds seven digits. Whole numbers are exact.
    tolerance = (1e-6 + np.minimum(2e-7 * counts, 0.01)) * min(resolution, 1)
    is_off = np.abs(values - np.round(counts) * resolution) > tolerance
    if round(resolution, 3) == resolution or resolution < 0.01:
        return is_off
    # A sixtieth has no exact decimal, so files hold it to two places or more.
    nearest = np.round(counts) * resolution
    is_written_short = (np.abs(values - nearest) < 1e-3) | (
        np.abs(values - nearest.round(2)) < 1e-6
    )
    return is_off & ~is_written_short


def in_counts(column: pd.Series, resolution: float) -> NDArray[np.int64]:
    """The outcome, in counts of its resolution."""
    remedy = "Give the finest unit recorded as resolution=, such as 0.1, or round them down."
    if resolution == 1:
        return columns.whole(column, remedy)
    values = columns.non_negative(column)
    is_off = is_off_the_grid(values, resolution)
    columns.refuse(column, is_off, f"no multiples of {resolution:g}", remedy)
    return columns.whole(pd.Series(np.round(values / resolution), column.index), remedy)


def _may_be_chance(values: np.ndarray, unit: float) -> bool:
    """Whether hundredths might only happen to look like this unit, written to two places."""
    if round(unit, 2) == unit or is_off_the_grid(values, 0.01).any():
        return False
    matches = ~is_off_the_grid(values, unit) & is_off_the_grid(values, 0.05)
    distinct_decimals = len(np.unique(np.round(values[matches] % 1, 2)))
    return bool((1 / unit / 100) ** distinct_decimals > _BEYOND_CHANCE)


def usual_units(values: np.ndarray) -> Iterator[float]:
    """For these distinct values, from coarse to fine. Fives alone are likelier rounding."""
    for unit in (*_AMOUNTS, 10):
        if len(values) > (_FEW_VALUES if unit >= 100 else _MANY_VALUES):
            yield int(unit)
    yield 1
    yield from (unit for unit in _FRACTIONS if unit < 0.01 or not _may_be_chance(values, unit))
