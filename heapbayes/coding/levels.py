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

_NUMBER_AND_UNIT = re.compile(r"\s*(-?\d+(?:\.\d+)?)(?:\s+([^\W\d]+?)s?)?\s*")
_WORDS_SHOWN = 3


class UnreadableLevelsError(DataError):
    """The levels are mostly numbers, but do not give each record a value."""


def _plain_numbers(levels: Sequence[Any]) -> np.ndarray:
    """NaN for a word. Numbers may share a unit, as in "1 day" and "2 days"."""
    numbers = np.full(len(levels), np.nan)
    units: list[str | None] = [None] * len(levels)
    for i, level in enumerate(map(as_code, levels)):
        if not isinstance(level, str):
            numbers[i] = level
        elif parts := _NUMBER_AND_UNIT.fullmatch(level):
            numbers[i] = float(parts[1])
            units[i] = parts[2]
    stated = Counter(filter(None, units))
    shared = [unit for unit, count in stated.most_common(1) if count > 1]
    return np.where([unit in (None, *shared) for unit in units], numbers, np.nan)


def is_of_numbers(column: pd.Series) -> bool:
    """Whether it is an ordered categorical, and at least half of its levels are numbers."""
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
        return False
    levels = column.cat.categories
    if levels.dtype.kind == "b":
        return False
    return bool(np.isfinite(_plain_numbers(levels)).sum() >= max(len(levels) / 2, 2))


def _by_place(numbers: np.ndarray, i: int, word: str) -> float:
    """The value of a named point on a scale, such as the ends of one from 0 to 10; or NaN."""
    if len(re.findall(r"\d+", word)) > 1:  # a bracket, such as "2-5"
        return np.nan
    if i == 0:
        return float(numbers[1] - 1) if numbers[1] >= 1 else np.nan
    if i < len(numbers) - 1:
        return float(numbers[i - 1] + 1) if numbers[i + 1] - numbers[i - 1] == 2 else np.nan
    # A "None" that comes last is a code such as 88, and no top of a scale.
    is_scale = (np.diff(numbers[np.isfinite(numbers)]) == 1).all() and not means_zero(word)
    return float(numbers[i - 1] + 1) if is_scale else np.nan


def as_numbers(column: pd.Series, in_any_order: bool) -> tuple[pd.Series, dict[str, float]]:
    """The values of a column that `is_of_numbers`, and those of its words that their place gave."""
    levels = list(column.cat.categories)
    numbers = _plain_numbers(levels)
    for i in np.flatnonzero(np.isnan(numbers)):
        if (top := open_end(str(levels[i]))) is not None:
            numbers[i] = top
    placed = {}
    for i in np.flatnonzero(np.isnan(numbers)):
        numbers[i] = _by_place(numbers, int(i), str(levels[i]))
        placed[str(levels[i])] = numbers[i]
    places = column.cat.codes.to_numpy()
    used = np.unique(places[places >= 0])
    if words := [str(levels[i]) for i in used if np.isnan(numbers[i])][:_WORDS_SHOWN]:
        raise UnreadableLevelsError(
            f"{column.name!r} is an ordered categorical of numbers, among which "
            f"{', '.join(map(repr, words))} has no value. Give it one, as in "
            f"recode={dict.fromkeys(words[:1], 0)}, or None to leave those records out."
        )
    # Digits in text sort as "1", "10", "2", which is nobody's intended order.
    is_sorted_text = all(isinstance(level, str) for level in levels) and levels == sorted(levels)
    if not (in_any_order or is_sorted_text or (np.diff(numbers[used]) > 0).all()):
        raise UnreadableLevelsError(
            f"{column.name!r} is an ordered categorical of numbers that do not rise in its order. "
            "Convert it to numbers, or to its ranks with .cat.codes."
        )
    values = pd.Series(np.append(numbers, np.nan)[places], column.index, name=column.name)
    in_use = {str(levels[i]) for i in used}
    return values, {word: value for word, value in placed.items() if word in in_use}
