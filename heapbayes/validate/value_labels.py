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
    return str(getattr(name, "other", name))


def words_for(levels: Sequence[Any], labels: Mapping[Any, str]) -> dict[str, str]:
    """By the text of a level. A label that could be mistaken for another level keeps its code."""
    chosen = {str(level): str(labels[level]) for level in levels if level in labels}
    taken = Counter([*chosen.values(), *map(str, levels)])
    return {
        code: words if taken[words] == 1 else f"{words} ({code})"
        for code, words in chosen.items()
        if words != code
    }


def with_words(names: Iterable[str], words: Mapping[str, Mapping[str, str]]) -> tuple[str, ...]:
    """Columns of a model, each knowing its spelling in words. `words` goes by factor."""
    if not words:
        return tuple(names)
    factors = "|".join(map(re.escape, words))
    level = re.compile(rf"(?:^|(?<=:))({factors})\[([A-Z]\.)?([^\]]*)\]")

    def spelt(found: re.Match[str]) -> str:
        return f"{found[1]}[{found[2] or ''}{words[found[1]].get(found[3], found[3])}]"

    return tuple(
        name if (own := level.sub(spelt, name)) == name else Name(name, own) for name in names
    )


class _EitherSpelling(pd.Index):
    """Finds a `Name` under its other spelling too."""

    def _own(self, key: Any) -> Any:
        spellings = {name.other: name for name in self if isinstance(name, Name)}
        return spellings.get(key, key) if isinstance(key, str) else key

    def __contains__(self, key: Any) -> bool:
        return bool(super().__contains__(self._own(key)))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._own(key))

    def get_indexer(self, target: Any, *args: Any, **options: Any) -> Any:
        return super().get_indexer(pd.Index([*map(self._own, target)]), *args, **options)


def index_of(names: Sequence[str]) -> pd.Index:
    if not any(isinstance(name, Name) for name in names):
        return pd.Index(names)
    index = pd.Index(names, dtype=object)
    index.__class__ = _EitherSpelling  # pandas' constructor picks the class itself
    return index
