"""The column of a varying intercept: its groups, and the group of each row."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError
from heapbayes.validate import limits
from heapbayes.validate.value_labels import Name, words_for

NEW = -1
"""The code of a group that the fit has not seen."""


def _key(value: Any) -> str:
    """One text however a value is stored: 2, 2.0 and "2" are one group."""
    is_whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    return str(int(value)) if is_whole else str(value)


@dataclass(frozen=True)
class Grouping:
    column: str
    levels: list[Any]
    words: dict[str, str]
    """The value labels of a Stata or SPSS file, by key."""

    @classmethod
    def learn(cls, frame: pd.DataFrame, column: str) -> "Grouping":
        """The groups come in a categorical's own order, or else sorted."""
        seen = frame[column].astype("category").cat.remove_unused_categories().cat.categories
        levels = {_key(level): level for level in seen}
        if len(levels) < 2:
            raise DataError(
                f"{column!r} has a single value, so (1 | {column}) has nothing to vary over. "
                "Leave that term out."
            )
        if len(levels) > limits.MAX_GROUPS:
            raise DataError(
                f"{column!r} has {len(levels):,} groups; the limit is {limits.MAX_GROUPS:,}. "
                "Use larger groups, or cluster= if only the errors matter."
            )
        labels = frame.attrs.get("value_labels", {}).get(column, {})
        words = words_for(list(levels), {_key(code): text for code, text in labels.items()})
        return cls(column, list(levels.values()), words)

    @property
    def keys(self) -> tuple[str, ...]:
        texts = map(_key, self.levels)
        return tuple(Name(key, self.words[key]) if key in self.words else key for key in texts)

    @property
    def shown(self) -> pd.Index:
        return pd.Index([self.words.get(_key(one), one) for one in self.levels], name=self.column)

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        place = {str(key): i for i, key in enumerate(self.keys)}
        place = {text: place[key] for key, text in self.words.items()} | place
        which, distinct = pd.factorize(frame[self.column])
        return np.array([place.get(_key(value), NEW) for value in distinct])[which]
