"""The few values that would decide the unit or the range, if they were let."""

from collections.abc import Callable

import numpy as np

from heapbayes.coding.resolution import is_off_the_grid, usual_units
from heapbayes.errors import DataError
from heapbayes.validate.types import Floats, Mask

_STRAY_SHARE = 0.005
_MOST_STRAYS = 20
"""More distinct values than this are a part of the data, and too many to name."""
_FEWEST_PEOPLE = 50
"""Among fewer, no record is rare."""
_FAR = 3.0
"""A stray lies at least so many times as far from the median as any other value."""
_NARROW_GAP = 100
"""In counts of the unit. A spline bridges such a gap at no cost."""
_TAIL_LENGTH = 20
_LOG_ODDS = 10.0
"""Against a gap so wide in the tail's own power law."""


def _are_few(is_stray: Mask, people: Floats) -> bool:
    allowed = max(_STRAY_SHARE * float(people.sum()), float(people.sum() >= _FEWEST_PEOPLE))
    return bool(is_stray.sum() <= _MOST_STRAYS and people[is_stray].sum() <= allowed)


def unit_of_most(
    values: Floats, people: Floats, name: str, suits: Callable[[float], bool]
) -> tuple[float, Mask]:
    """The coarsest usual unit that holds all but a few of these distinct values; and those few.

    One that `suits` the user's other arguments goes first.
    """
    possible = []
    for unit in usual_units(values):
        is_off = is_off_the_grid(values, unit)
        # Where nearly everyone says zero, the others are the data.
        if not is_off.any() or _are_few(is_off, people * (values > 0)):
            possible.append((unit, is_off))
    if not possible:
        raise DataError(
            f"{name!r} has values with more than four decimals, as a computed column may. Round it "
            "to the unit in which it was recorded."
        )
    return next((pair for pair in possible if suits(pair[0])), possible[0])


def finest_unit(values: Floats) -> float | None:
    """The coarsest usual unit of which every value is a multiple, if there is one."""
    return next(
        (unit for unit in usual_units(values) if not is_off_the_grid(values, unit).any()), None
    )


def far_above(values: Floats, people: Floats, unit: float) -> Mask:
    """Of rising distinct values, the few that lie far beyond what the tail below them allows."""
    median = values[np.searchsorted(np.cumsum(people), people.sum() / 2)]
    distances = values - median
    for first in range(max(len(values) - _MOST_STRAYS, 1), len(values)):
        is_stray = np.arange(len(values)) >= first
        last_distance = distances[first - 1]
        is_apart = values[first] - values[first - 1] > _NARROW_GAP * unit
        if not (is_apart and last_distance > 0 and _are_few(is_stray, people)):
            continue
        # Hill's (1975) index says how long the tail is, as that of incomes may be.
        repeats = np.minimum(people[:first], _TAIL_LENGTH).astype(int)
        tail = distances[:first].repeat(repeats)[-_TAIL_LENGTH:]
        tail_index = np.log(tail[tail > 0] / tail[tail > 0].min()).mean()
        if np.log(distances[first] / last_distance) > max(np.log(_FAR), _LOG_ODDS * tail_index):
            return is_stray
    return np.zeros(len(values), dtype=bool)


def far_below(values: Floats, people: Floats, unit: float) -> Mask:
    return far_above(-values[::-1], people[::-1], unit)[::-1]
