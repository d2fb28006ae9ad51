"""Column names as people write them, and which of a file's columns to read."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from heapbayes.validate import codebook

_LISTED = 16  # one more than an error lists, so that it ends with "..."
_IDENTIFIER = re.compile(
    r"(^|_)(\w*psu|cluster|strat(um|a)|unit|code|key|serial|person|household|hh)(_|\d|$)"
    r"|(^|_|case|hh|person|resp|[pu])id(_|\d|$)"
)


def tidy(cell: Any) -> str:
    if isinstance(cell, str) and cell.isascii():
        return " ".join(cell.split())
    text = "" if pd.isna(cell) else unicodedata.normalize("NFC", str(cell))
    return re.sub(r"\s+", " ", re.sub("[\u200b\ufeff]", "", text)).strip()


def loosely(name: Any) -> str:
    """A name with case, padding and the kind of space set aside."""
    return re.sub(r"[\s_-]+", "_", tidy(name).casefold())


def is_identifier(name: str) -> bool:
    return _IDENTIFIER.search(loosely(name)) is not None


@dataclass(frozen=True)
class Wanted:
    """The names that find the sheet and the header. With `only`, other columns are not read."""

    names: tuple[str, ...] = ()
    only: bool = False

    def found_in(self, header: Sequence[Any]) -> bool:
        return set(map(loosely, self.names)) <= set(map(loosely, header))

    def includes(self, name: str) -> bool:
        return not self.names or loosely(name) in map(loosely, self.names)

    def positions(self, header: Sequence[str], exact: bool = False) -> list[int]:
        """The columns to read. For an absent name, those that its error will offer are added."""
        if not self.only:
            return list(range(len(header)))
        key: Any = str if exact else loosely
        keys, sought = list(map(key, header)), set(map(key, self.names))
        # With no names, as for the predictions of "y ~ 1", one column still counts the rows.
        chosen = {i for i, one in enumerate(keys) if one in sought or not (sought or i)}
        if absent := [name for name in self.names if key(name) not in keys]:
            folded = {tidy(name).casefold(): i for i, name in enumerate(header)}
            for name in absent:
                near = difflib.get_close_matches(name.casefold(), folded, n=1)
                chosen.update([folded[near[0]]] if near else range(len(header))[:_LISTED])
        return sorted(chosen)

    def rename(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A file's headers, spelt as they are wanted; the value labels follow them."""
        present = set(map(tidy, frame.columns))
        absent = {loosely(name): name for name in self.names if name not in present}

        def final(column: Any) -> str:
            name = tidy(column)
            return name if name in self.names else absent.get(loosely(name), name)

        attrs = codebook.renamed(frame.attrs, final)
        frame.attrs = {}
        frame = frame.rename(columns=final)
        frame.attrs = attrs
        return frame
