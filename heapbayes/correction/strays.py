"""The few values that would decide the unit or the range, if they were let.

Throughout, `values` are distinct and rising, and `people` counts those who reported each.
"""

from collections.abc import Callable

import numpy as np

from heapbayes.coding.resolution import is_off_the_grid, usual_units
from heapbayes.errors import DataError
from heapbayes.validate.types import Floats, Mask

_STRAY_SHARE = 0.005
"""More of the people than this are a part of the data."""
_MOST_STRAYS = 20
"""So are more distinct values than this, which are also too many to name."""
_FEWEST_PEOPLE = 50
"""Among fewer, no record is rare. Among more, a single one always is."""
_FAR = 3.0
"""A stray lies at least so many times as far from the median as any other value."""
_NARROW_GAP = 100
"""In counts of the unit. A spline bridges such a gap at no cost."""
_TAIL_LENGTH = 20
"""The number of people whose values show how long the tail is."""
_LOG_ODDS = 10.0
"""Against a gap so wide, were the tail a Pareto distribution's."""


def _are_few(is_stray: Mask, people: Floats) -> bool:
    """Whether these values, and the people who gave them, are few enough to set aside."""
    n_people = float(people.sum())
    people_allowed = _STRAY_SHARE * n_people
    if n_people >= _FEWEST_PEOPLE:
        people_allowed = max(people_allowed, 1.0)
    return bool(is_stray.sum() <= _MOST_STRAYS and people[is_stray].sum() <= people_allowed)


def unit_of_most(
    values: Floats, people: Floats, name: str, suits: Callable[[float], bool]
) -> tuple[float, Mask]:
    """Find the coarsest usual unit that holds all but a few values, and mark those few.

    A unit that `suits` the user's other arguments goes first.
    """
    # Where nearly everyone says zero, the others are the data.
    people_above_zero = np.where(values > 0, people, 0)
    strays_by_unit = {}
    for unit in usual_units(values):
        is_off = is_off_the_grid(values, unit)
        if not is_off.any() or _are_few(is_off, people_above_zero):
            strays_by_unit[unit] = is_off
    if not strays_by_unit:
        raise DataError(
            f"{name!r} has values with more than four decimals, as a computed column may. Round it "
            "to the unit in which it was recorded."
        )
    for unit, is_off in strays_by_unit.items():
        if suits(unit):
            return unit, is_off
    coarsest = next(iter(strays_by_unit))
    return coarsest, strays_by_unit[coarsest]


def finest_unit(values: Floats) -> float | None:
    """Find the coarsest usual unit of which every value is a multiple, if there is one."""
    for unit in usual_units(values):
        if not is_off_the_grid(values, unit).any():
            return unit
    return None


def _tail_index(distances: Floats, people: Floats) -> float:
    """Compute Hill's (1975) index, which says how long a tail is, as that of incomes may be."""
    repeats = np.minimum(people, _TAIL_LENGTH).astype(int)
    tail = distances.repeat(repeats)[-_TAIL_LENGTH:]
    tail = tail[tail > 0]
    return float(np.log(tail / tail.min()).mean())


def far_above(values: Floats, people: Floats, unit: float) -> Mask:
    """Mark the few values that lie far beyond what the tail below them allows."""
    median = values[np.searchsorted(np.cumsum(people), people.sum() / 2)]
    distances = values - median
    for first in range(max(len(values) - _MOST_STRAYS, 1), len(values)):
        is_stray = np.arange(len(values)) >= first
        last_distance = distances[first - 1]
        is_apart = values[first] - values[first - 1] > _NARROW_GAP * unit
        if not (is_apart and last_distance > 0 and _are_few(is_stray, people)):
            continue
        log_jump = np.log(distances[first] / last_distance)
        tail_index = _tail_index(distances[:first], people[:first])
        if log_jump > max(np.log(_FAR), _LOG_ODDS * tail_index):
            return is_stray
    return np.zeros(len(values), dtype=bool)


def far_below(values: Floats, people: Floats, unit: float) -> Mask:
    """Mark the few values that lie far below the rest, as the mirror image of `far_above`."""
    return far_above(-values[::-1], people[::-1], unit)[::-1]
