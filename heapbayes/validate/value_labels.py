"""A factor from Stata or SPSS is shown by its labels, and still answers to its codes."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import pandas as pd


class Name(str):
    """A name that has two spellings. It is one of them, and knows the other."""

    other: str

    def __new__(cls, text: str, other: str = "") -> Self:
        name = super().__new__(cls, text)
        name.other = other
        return name


def other_spelling(name: str) -> str:
    """A `Name`'s other spelling. Any other name has only its own."""
    if isinstance(name, Name):
        return str(name.other)
    return str(name)


def words_for(levels: Sequence[Any], labels: Mapping[Any, str]) -> dict[str, str]:
    """The words to show for each labelled level, by the text of the level.

    A label that could be mistaken for another level keeps its code beside it.
    """
    label_by_code = {str(level): str(labels[level]) for level in levels if level in labels}
    uses = Counter(label_by_code.values())
    uses.update(str(level) for level in levels)
    words = {}
    for code, label in label_by_code.items():
        if label == code:
            continue
        words[code] = label if uses[label] == 1 else f"{label} ({code})"
    return words


def with_words(names: Iterable[str], words: Mapping[str, Mapping[str, str]]) -> tuple[str, ...]:
    """The columns of a model, each knowing its spelling in words. `words` goes by factor."""
    if not words:
        return tuple(names)
    factors = "|".join(map(re.escape, words))
    # As in region[T.2], alone or after the colon of an interaction.
    level_pattern = re.compile(rf"(?:^|(?<=:))({factors})\[([A-Z]\.)?([^\]]*)\]")

    def in_words(match: re.Match[str]) -> str:
        factor, contrast, code = match.groups(default="")
        return f"{factor}[{contrast}{words[factor].get(code, code)}]"

    columns = []
    for name in names:
        spelt = level_pattern.sub(in_words, name)
        columns.append(name if spelt == name else Name(name, spelt))
    return tuple(columns)


class _EitherSpelling(pd.Index):
    """An index that finds a `Name` under its other spelling too."""

    def _as_stored(self, key: Any) -> Any:
        if not isinstance(key, str):
            return key
        by_other_spelling = {name.other: name for name in self if isinstance(name, Name)}
        return by_other_spelling.get(key, key)

    def __contains__(self, key: Any) -> bool:
        return bool(super().__contains__(self._as_stored(key)))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._as_stored(key))

    def get_indexer(self, target: Any, *args: Any, **options: Any) -> Any:
        keys = pd.Index([self._as_stored(key) for key in target])
        return super().get_indexer(keys, *args, **options)


def index_of(names: Sequence[str]) -> pd.Index:
    """An index of these names, in which a `Name` answers to both of its spellings."""
    if not any(isinstance(name, Name) for name in names):
        return pd.Index(names)
    index = pd.Index(names, dtype=object)
    index.__class__ = _EitherSpelling  # pandas' constructor picks the class itself
    return index
