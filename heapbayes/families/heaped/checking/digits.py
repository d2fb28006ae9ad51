"""The classical indices of digit preference. They need no model.

Whipple's, Myers', Bachi's and Spoorenberg's indices are for ages in whole years. Each takes rising
`values` with their `counts`, and fits its range to the first and the last value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from heapbayes.parts.values import readable
from heapbayes.validate.types import Floats, Ints, Mask

DIGITS = 10
SCORE = "digit_preference"

_WHIPPLE_AGES = (23, 62)
_MYERS_AGES = (10, 89)
_BACHI_AGES = (23, 77)
_SPOORENBERG_AGES = (20, 64)
"""The conventional ranges of the four indices."""
_FEWEST_DECADES = 2
"""Myers' blend needs so many to give each last digit the same weight."""
_OLDEST = 130
"""A column with greater values holds no ages."""

_PILE_SHARE = 2 / 3
_PILE_LEVEL = 1e-3
"""An end is a pile if, at this level, its count is over twice the highest of those beside it. The
level is strict, since a pile is not tested as a heap."""

_FEWEST_ABSENT = 7
"""Where so many people are expected, none turns up by chance once in a thousand times."""
_LEAST_ABSENT_SHARE = 0.02
"""A smaller part of an index's range may be empty without moving the index much."""

_PLACES = {
    0.001: "third decimal",
    0.01: "second decimal",
    0.1: "first decimal",
    1: "last whole digit",
}


class DigitIndex(NamedTuple):
    """An index of digit preference, NaN if it cannot be computed, and the values it covers."""

    value: float
    lowest: int
    highest: int


def _within(values: Ints, counts: Floats, lowest: int, highest: int) -> Floats:
    """The counts, with zero outside this range."""
    return np.where((values >= lowest) & (values <= highest), counts, 0)


def whipple(values: Ints, counts: Floats) -> DigitIndex:
    """Compute Whipple's index: 500 times the share of values that end in 0 or 5.

    The range is 23 to 62 where the values span it, and otherwise whole fives from 3, 8, 13, ...
    """
    lowest, highest = _WHIPPLE_AGES
    if values[0] > lowest or values[-1] < highest:
        lowest = int(values[0] + (3 - values[0]) % 5)
        highest = int(values[-1] - (values[-1] - 2) % 5)
    in_range = _within(values, counts, lowest, highest)
    if not in_range.any():
        return DigitIndex(np.nan, lowest, highest)
    index = 500 * in_range[values % 5 == 0].sum() / in_range.sum()
    return DigitIndex(float(index), lowest, highest)


def myers(values: Ints, counts: Floats) -> DigitIndex:
    """Compute Myers' blended index: half the summed distances of the last digits' shares from 10%.

    Ten counts that start one value apart are blended, so that a falling trend favours no digit.
    """
    first_age, last_age = _MYERS_AGES
    lowest = int(values[0])
    if lowest <= first_age and values[-1] + 1 >= first_age + 10 * _FEWEST_DECADES:
        lowest = first_age
    most_decades = (last_age + 1 - first_age) // 10
    decades = min((values[-1] + 1 - lowest) // 10, most_decades)
    highest = int(lowest + 10 * decades - 1)

    times_counted = np.clip(np.minimum(values - lowest + 1, highest - values), 0, 10)
    blended = counts * times_counted
    if decades < _FEWEST_DECADES or not blended.any():
        return DigitIndex(np.nan, lowest, highest)
    percent_by_digit = 100 * np.bincount(values % 10, blended, minlength=10) / blended.sum()
    index = np.abs(percent_by_digit - 10).sum() / 2
    return DigitIndex(float(index), lowest, highest)


def bachi(values: Ints, counts: Floats) -> DigitIndex:
    """Compute Bachi's index: half the summed distances of the last digits' shares from 10%.

    A digit's share is the mean of those in two windows of whole decades, one year apart, that are
    centred on it or on the digit five away. The windows lose a decade where the ages end early.
    """
    lowest, last_age = _BACHI_AGES
    last_opening = lowest + 5
    decades = int(min(values[-1], last_age) + 1 - last_opening) // 10
    highest = last_opening + 10 * decades - 1
    shares = np.zeros(DIGITS)
    for digit in range(DIGITS):
        first_opening = lowest + (digit - lowest) % 5
        for opening in (first_opening, first_opening + 1):
            in_window = _within(values, counts, opening, opening + 10 * decades - 1)
            if not in_window.any():
                return DigitIndex(np.nan, lowest, highest)
            shares[digit] += in_window[values % 10 == digit].sum() / in_window.sum() / 2
    return DigitIndex(float(50 * np.abs(shares - 0.1).sum()), lowest, highest)


def spoorenberg(values: Ints, counts: Floats) -> DigitIndex:
    """Compute Spoorenberg's index: the summed distances of Noumbissi's ten ratios from one.

    A digit's ratio is that of its ages to the mean of the five ages around each of them.
    """
    first_age, last_age = _SPOORENBERG_AGES
    lowest = int(max(first_age, values[0] + 2))
    highest = int(min(last_age, values[-1] - 2))
    ages = np.arange(lowest, highest + 1)
    distances = np.abs(ages[:, None] - values)
    at_digit = np.bincount(ages % 10, (distances == 0) @ counts, DIGITS)
    around_digit = np.bincount(ages % 10, (distances <= 2) @ counts, DIGITS)
    if not around_digit.all():
        return DigitIndex(np.nan, lowest, highest)
    ratios = 5 * at_digit / around_digit
    return DigitIndex(float(np.abs(1 - ratios).sum()), lowest, highest)


AGE_INDICES: dict[str, Callable[[Ints, Floats], DigitIndex]] = {
    "whipple": whipple,
    "myers": myers,
    "bachi": bachi,
    "spoorenberg": spoorenberg,
}
NAMES = {
    "whipple": "Whipple's index",
    "myers": "Myers' index",
    "bachi": "Bachi's index",
    "spoorenberg": "Spoorenberg's index",
    SCORE: "Digit preference score",
}


def preference_score(shares: Floats) -> Floats:
    """Compute 100 √(χ² / (9 N)) from the ten digits' shares, which lie along the last axis."""
    return 100 * np.sqrt(distance_from_even(shares) / (DIGITS - 1))


def distance_from_even(shares: Floats) -> Floats:
    """Compute Pearson's χ² over N, against a tenth for each digit."""
    return DIGITS * ((shares - 1 / DIGITS) ** 2).sum(axis=-1)


def is_a_pile(count: float, neighbours: Floats | Ints) -> bool:
    """Whether the count at one end of a range towers over those beside it."""
    at_end = round(count)
    highest = round(neighbours.max(initial=0))
    return bool(at_end > 0 and bdtrc(at_end - 1, at_end + highest, _PILE_SHARE) < _PILE_LEVEL)


def piles(values: Ints, people: Floats) -> Mask:
    """Mark a pile on zero or on the largest value, which is a true answer whatever its digit.

    Each must tower over a whole decade, so that an ordinary heap is not taken for one. `people` are
    the independent people that each value is worth.
    """
    is_pile = np.zeros(len(values), dtype=bool)
    ends = [len(values) - 1]
    if values[0] == 0:
        ends.append(0)
    for end in ends:
        distances = np.abs(values - values[end])
        is_beside = (distances > 0) & (distances <= DIGITS)
        # A heap far out in a thin tail has no neighbours, and so the next values count too.
        is_beside[np.argsort(distances)[1 : 1 + DIGITS]] = True
        is_pile[end] = is_beside.any() and is_a_pile(people[end], people[is_beside])
    return is_pile


def piles_in_words(values: Ints, shares: Floats, unit: float) -> list[str]:
    """Say what was left out as a pile. `shares` are those of all the people."""
    notes = []
    for value, share in zip(values, shares, strict=True):
        what = f"the largest value, {readable(value * unit)}, which may stand for so much or more"
        if value == 0:
            what = "zero, which is more likely to mean none than to be rounded"
        notes.append(f"Left out the {100 * share:.3g}% at {what}.")
    return notes


@dataclass(frozen=True)
class DigitScale:
    """The values of a column, from which follow its last digit and its ranges of ages.

    Every group of the column is measured on this one scale, so that their indices can be compared.
    """

    lowest: int
    highest: int
    """In counts of the unit."""
    unit: float

    @property
    def place(self) -> float:
        """What one of the last digit is worth: 0.1 for a unit of 0.5. A sixtieth is its own."""
        for power in range(9, -5, -1):
            multiple = self.unit / 10.0**power
            if multiple > 0.5 and abs(multiple - round(multiple)) < 1e-9:
                return 10.0**power
        return self.unit

    def in_places(self, values: Ints) -> Ints:
        """Convert counts of the unit to the whole numbers whose last digit is the recorded one."""
        return values * round(self.unit / self.place)

    @property
    def spans_every_digit(self) -> bool:
        return round((self.highest - self.lowest + 1) * self.unit / self.place) >= DIGITS

    @property
    def spans_adult_ages(self) -> bool:
        first_age, last_age = _WHIPPLE_AGES
        return self.unit == 1 and self.lowest <= first_age and last_age <= self.highest <= _OLDEST

    def digit_shares(self, values: Ints, weights: Floats, group: Ints, n_groups: int) -> Floats:
        """The share of each last digit, with a row for each group; NaN for one that is empty."""
        cell = group * DIGITS + self.in_places(values) % DIGITS
        totals = np.bincount(cell, weights, n_groups * DIGITS).reshape(n_groups, DIGITS)
        with np.errstate(invalid="ignore"):
            return totals / totals.sum(axis=1, keepdims=True)

    @property
    def ages(self) -> Ints:
        return np.arange(self.lowest, self.highest + 1)

    def age_ranges(self) -> dict[str, tuple[int, int]]:
        """The first and the last age of each index; none unless the values span adult ages."""
        if not self.spans_adult_ages:
            return {}
        ranges = {}
        for name, index in AGE_INDICES.items():
            covered = index(self.ages, np.ones(len(self.ages)))
            ranges[name] = (covered.lowest, covered.highest)
        return ranges

    def by_age(self, values: Ints, weights: Floats, group: Ints, n_groups: int) -> Floats:
        """The total weight at each of `ages`, with a row for each group."""
        n_ages = len(self.ages)
        cell = group * n_ages + values - self.lowest
        return np.bincount(cell, weights, n_groups * n_ages).reshape(n_groups, n_ages)

    def indices(self, values: Ints, weights: Floats, group: Ints, n_groups: int) -> pd.DataFrame:
        """A row for each group, and a column for each index that suits these values."""
        columns = {}
        if self.spans_adult_ages:
            ages = self.ages
            by_age = self.by_age(values, weights, group, n_groups)
            for name, index in AGE_INDICES.items():
                columns[name] = np.array([index(ages, counts).value for counts in by_age])
        columns[SCORE] = preference_score(self.digit_shares(values, weights, group, n_groups))
        return pd.DataFrame(columns)

    def in_words(self) -> list[str]:
        """Say which digit and which ages the indices rest on, and what their values mean."""
        digit = f"last digit, in units of {readable(self.place)}"
        if self.place in _PLACES:
            digit = _PLACES[self.place]
        facts = [
            f"The digit preference score is for the {digit}: 0 if all ten digits are as common, "
            "100 if only one occurs."
        ]
        ranges = [
            f"{name} {lowest} to {highest}" for name, (lowest, highest) in self.age_ranges().items()
        ]
        if ranges:
            facts.append(
                f"The other indices take the values as ages: {', '.join(ranges)}. Without a "
                "preference, whipple is 100 and the rest are 0."
            )
        return facts


def lacks_ages(scale: DigitScale, by_age: Floats, people: Floats) -> dict[str, Mask]:
    """By index, mark the groups whose ages stop short of its range, as those of an age band do.

    The cut would count as a preference for the digits beside it.
    """
    has_age = by_age > 0
    has_younger = np.logical_or.accumulate(has_age, axis=1)
    has_older = np.logical_or.accumulate(has_age[:, ::-1], axis=1)[:, ::-1]
    is_beyond_group = ~(has_younger & has_older)
    lacking = {}
    for name, (lowest, highest) in scale.age_ranges().items():
        in_range = _within(scale.ages, by_age.sum(axis=0), lowest, highest)
        if not in_range.any():
            continue
        absent = is_beyond_group @ in_range
        absent_share = absent / in_range.sum()
        expected = people * absent / by_age.sum()
        lacking[name] = (absent_share > _LEAST_ABSENT_SHARE) & (expected > _FEWEST_ABSENT)
    return lacking
