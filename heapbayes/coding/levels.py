"""The numbers behind an ordered categorical, such as ages with one label, "85+"."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.coding.wording import means_zero, open_end
from heapbayes.errors import DataError
from heapbayes.validate.codebook import as_code
from heapbayes.validate.types import Floats

_NUMBER_AND_UNIT = re.compile(r"\s*(?P<number>-?\d+(?:\.\d+)?)(?:\s+(?P<unit>[^\W\d]+?)s?)?\s*")
_WORDS_SHOWN = 3


class UnreadableLevelsError(DataError):
    """The levels are mostly numbers, but do not give each record a value."""


def _plain_numbers(levels: Sequence[Any]) -> Floats:
    """Read each level as a number, or NaN. Numbers may share a unit: "1 day" and "2 days"."""
    numbers = np.full(len(levels), np.nan)
    units: dict[int, str] = {}
    for i, level in enumerate(map(as_code, levels)):
        if not isinstance(level, str):
            numbers[i] = level
        elif match := _NUMBER_AND_UNIT.fullmatch(level):
            numbers[i] = float(match["number"])
            if match["unit"] is not None:
                units[i] = match["unit"]
    shared_unit = _shared_unit(list(units.values()))
    for i, unit in units.items():
        if unit != shared_unit:
            numbers[i] = np.nan
    return numbers


def _shared_unit(units: list[str]) -> str | None:
    """Give the commonest unit, if more than one level has it."""
    if not units:
        return None
    [(unit, count)] = Counter(units).most_common(1)
    return unit if count > 1 else None


def is_of_numbers(column: pd.Series) -> bool:
    """Whether it is an ordered categorical, and at least half of its levels are numbers."""
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
        return False
    levels = column.cat.categories
    if levels.dtype.kind == "b":
        return False
    n_numbers = np.isfinite(_plain_numbers(levels)).sum()
    return bool(n_numbers >= max(len(levels) / 2, 2))


def _value_by_position(numbers: Floats, i: int, word: str) -> float:
    """Give the value of a named point on a scale, such as the ends of one from 0 to 10; or NaN."""
    if len(re.findall(r"\d+", word)) > 1:  # a bracket, such as "2-5"
        return np.nan
    if i == 0:
        return float(numbers[1] - 1) if numbers[1] >= 1 else np.nan
    if i < len(numbers) - 1:
        fills_a_gap = numbers[i + 1] - numbers[i - 1] == 2
        return float(numbers[i - 1] + 1) if fills_a_gap else np.nan
    # A "None" that comes last is a code such as 88, and no top of a scale.
    rises_by_ones = (np.diff(numbers[np.isfinite(numbers)]) == 1).all()
    return float(numbers[i - 1] + 1) if rises_by_ones and not means_zero(word) else np.nan


def _level_values(levels: list[Any]) -> tuple[Floats, dict[str, float]]:
    """Give each level's value or NaN, and the words that only their position could give one."""
    numbers = _plain_numbers(levels)
    for i in np.flatnonzero(np.isnan(numbers)):
        top_code = open_end(str(levels[i]))
        if top_code is not None:
            numbers[i] = top_code
    by_position = {}
    for i in np.flatnonzero(np.isnan(numbers)):
        word = str(levels[i])
        numbers[i] = _value_by_position(numbers, int(i), word)
        by_position[word] = numbers[i]
    return numbers, by_position


def as_numbers(column: pd.Series, in_any_order: bool) -> tuple[pd.Series, dict[str, float]]:
    """Convert a column that `is_of_numbers`. Also give the values that words got by position."""
    levels = list(column.cat.categories)
    numbers, by_position = _level_values(levels)
    positions = column.cat.codes.to_numpy()
    used = np.unique(positions[positions >= 0])

    unread = [str(levels[i]) for i in used if np.isnan(numbers[i])]
    if unread:
        example = {unread[0]: 0}
        raise UnreadableLevelsError(
            f"{column.name!r} is an ordered categorical of numbers, among which "
            f"{', '.join(map(repr, unread[:_WORDS_SHOWN]))} has no value. Give it one, as in "
            f"recode={example}, or None to leave those records out."
        )
    # Digits in text sort as "1", "10", "2", which is nobody's intended order.
    is_sorted_text = all(isinstance(level, str) for level in levels) and levels == sorted(levels)
    rises = (np.diff(numbers[used]) > 0).all()
    if not (in_any_order or is_sorted_text or rises):
        raise UnreadableLevelsError(
            f"{column.name!r} is an ordered categorical of numbers that do not rise in its order. "
            "Convert it to numbers, or to its ranks with .cat.codes."
        )

    # A blank has position -1, and so takes the last entry.
    values = pd.Series(np.append(numbers, np.nan)[positions], column.index, name=column.name)
    used_words = {str(levels[i]) for i in used}
    return values, {word: value for word, value in by_position.items() if word in used_words}
