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
    """Give one text however a value is stored: 2, 2.0 and "2" are one group."""
    is_whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    return str(int(value)) if is_whole else str(value)


@dataclass(frozen=True)
class Grouping:
    """The groups of one column in the fitted data. Saved files name these fields."""

    column: str
    levels: list[Any]
    words: dict[str, str]
    """The value labels of a Stata or SPSS file, by key."""

    @classmethod
    def learn(cls, frame: pd.DataFrame, column: str) -> "Grouping":
        """Find the groups: in a categorical's own order, or else sorted."""
        seen = frame[column].astype("category").cat.remove_unused_categories().cat.categories
        level_by_key = {_key(level): level for level in seen}
        n_groups = len(level_by_key)
        if n_groups < 2:
            raise DataError(
                f"{column!r} has a single value, so (1 | {column}) has nothing to vary over. "
                "Leave that term out."
            )
        if n_groups > limits.MAX_GROUPS:
            raise DataError(
                f"{column!r} has {n_groups:,} groups; the limit is {limits.MAX_GROUPS:,}. "
                "Use larger groups, or cluster= if only the errors matter."
            )
        labels = frame.attrs.get("value_labels", {}).get(column, {})
        label_by_key = {_key(code): label for code, label in labels.items()}
        words = words_for(list(level_by_key), label_by_key)
        return cls(column, list(level_by_key.values()), words)

    @property
    def keys(self) -> tuple[str, ...]:
        """The groups as they stand in the labels of parameters."""
        keys = [_key(level) for level in self.levels]
        return tuple(Name(key, self.words[key]) if key in self.words else key for key in keys)

    @property
    def shown(self) -> pd.Index:
        """The groups as the index of a table, with value labels in place of codes."""
        names = [self.words.get(_key(level), level) for level in self.levels]
        return pd.Index(names, name=self.column)

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        """Give the number of each row's group, or `NEW`. A row may hold a key or its label."""
        code_by_key = {str(key): i for i, key in enumerate(self.keys)}
        code_by_label = {label: code_by_key[key] for key, label in self.words.items()}
        code_by_text = code_by_label | code_by_key
        positions, distinct = pd.factorize(frame[self.column])
        return np.array([code_by_text.get(_key(value), NEW) for value in distinct])[positions]
