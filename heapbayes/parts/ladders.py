"""The steps in which people count. They come in ladders, such as 5, 10, 15 and 30 minutes."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from heapbayes.validate.types import Ints, Mask

CONVERSIONS = {
    4.286: "days a week in 30 days",
    4.333: "months in weeks",
    4.35: "months in weeks",
    30.4: "months in days",
    365.25: "years in days",
    2.54: "inches in centimetres",
    28.35: "ounces in grams",
    56.7: "two ounces in grams",
    226.8: "half pounds in grams",
    453.6: "pounds in grams",
    0.4536: "pounds in kilograms",
    2.268: "five pounds in kilograms",
    2.205: "kilograms in pounds",
    83.333: "yearly thousands in months",
    416.667: "yearly five thousands in months",
    0.480769: "yearly thousands in hours of full-time work",
    2.403846: "yearly five thousands in hours of full-time work",
}
"""Round numbers of another unit."""

_DECIMAL = tuple(size * 10.0**power for power in range(-4, 13) for size in (1, 2, 2.5, 5))
_HOURLY = (0.480769, 2.403846)
"""Yearly thousands as hourly wages, which only cents can show."""
_CLOCKS_AND_CALENDARS: tuple[tuple[float, ...], ...] = (
    (5, 10, 15, 30, 60, 120),  # minutes
    (2, 7, 14, 30.4, 365.25),  # days
    (2, 4, 4.333, 13, 26, 52),  # weeks
    (2, 3, 6, 12, 24),  # months, and hours
    (2, 4, 8, 16),  # ounces
)
_LADDERS = (
    _DECIMAL,
    *_CLOCKS_AND_CALENDARS,
    (83.333, 416.667),  # a yearly amount, by the month
    (28.35, 56.7, 226.8, 453.6),  # ounces, in grams
    *((step,) for step in CONVERSIONS if step not in _HOURLY),
)
_TOLERANCE = 1e-9
"""How far floating point may leave a number from the whole or the half that it stands for."""


class Ladders:
    """The ladders that suit an outcome, in counts of its resolution.

    Each ladder stands twice: in the user's unit, and in counts. So the same incomes have the same
    steps in dollars as in thousands, and heights in metres have inches too. Counts of a sixtieth
    are minutes, which have no decimal steps.
    """

    def __init__(self, resolution: float) -> None:
        ladders = {_in_counts(ladder, resolution) for ladder in _LADDERS}
        if is_power_of_ten(resolution):
            ladders |= {_in_counts(ladder, 1) for ladder in _LADDERS}
            ladders.add(_in_counts(_HOURLY, 0.01))
        else:
            ladders |= {_in_counts(ladder, 1) for ladder in _CLOCKS_AND_CALENDARS}
        self._ladders = [set(ladder) for ladder in sorted(ladders)]
        self.steps = sorted(set().union(*self._ladders))

    def fewest_for(self, steps: Iterable[float]) -> int:
        """The least number of ladders that hold all these steps."""
        needed = set(steps)
        useful = {frozenset(ladder & needed) for ladder in self._ladders}
        for count in range(len(needed)):
            for chosen in combinations(useful, count):
                if needed <= set().union(*chosen):
                    return count
        return len(needed)

    def rungs_between(self, finer: float, coarser: float) -> list[tuple[float, ...]]:
        """For each ladder that holds both steps, any rungs that lie between them."""
        between = set()
        for ladder in self._ladders:
            if finer in ladder and coarser in ladder:
                rungs = sorted(step for step in ladder if finer < step < coarser)
                if rungs:
                    between.add(tuple(rungs))
        return sorted(between)


def _in_counts(ladder: tuple[float, ...], unit: float) -> tuple[float, ...]:
    """A ladder in counts of the unit, without the steps that the unit cannot show."""
    rungs = []
    for step in ladder:
        count = round(step / unit, 9)
        # Only a conversion may be a fraction of the unit.
        if count >= 2 and (count % 1 == 0 or step in CONVERSIONS):
            rungs.append(float(count))
    return tuple(rungs)


def is_power_of_ten(number: float) -> bool:
    exponent = np.log10(number)
    return bool(abs(exponent - round(exponent)) < _TOLERANCE)


def nth_multiple(n: np.ndarray, step: float | np.ndarray) -> Ints:
    """n · step as a whole number, with a half rounded up."""
    return np.floor(n * step + 0.5 + _TOLERANCE).astype(np.int64)


def is_multiple(values: Ints, step: float) -> Mask:
    """Whether each value is one of the step's rounded multiples."""
    return nth_multiple(np.round(values / step), step) == values
