"""Column names as people write them, and which of a file's columns to read."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from heapbayes.validate import codebook
from heapbayes.validate.options import MOST_SUGGESTED

_IDENTIFIER = re.compile(
    r"(^|_)(\w*psu|cluster|strat(um|a)|unit|code|key|serial|person|household|hh)(_|\d|$)"
    r"|(^|_|case|hh|person|resp|[pu])id(_|\d|$)"
)


def tidy(cell: Any) -> str:
    """A heading with single spaces, composed accents and no invisible characters."""
    if isinstance(cell, str) and cell.isascii():
        return " ".join(cell.split())
    if pd.isna(cell):
        return ""
    composed = unicodedata.normalize("NFC", str(cell))
    visible = re.sub("[\u200b\ufeff]", "", composed)
    return re.sub(r"\s+", " ", visible).strip()


def loosely(name: Any) -> str:
    """A name with case, padding and the kind of space set aside."""
    return re.sub(r"[\s_-]+", "_", tidy(name).casefold())


def is_identifier(name: str) -> bool:
    """Whether a column's name suggests that it holds IDs, and not amounts."""
    return _IDENTIFIER.search(loosely(name)) is not None


def _positions_to_offer(absent: Sequence[str], header: Sequence[str]) -> set[int]:
    """The columns that `suggest` needs for its errors about the absent names."""
    position_of = {tidy(heading).casefold(): i for i, heading in enumerate(header)}
    positions = set()
    for name in absent:
        nearest = difflib.get_close_matches(name.casefold(), position_of, n=1)
        if nearest:
            positions.add(position_of[nearest[0]])
        else:
            # One more than the error lists, so that it ends with "...".
            positions.update(range(min(len(header), MOST_SUGGESTED + 1)))
    return positions


@dataclass(frozen=True)
class Wanted:
    """The names that find the sheet and the header. With `only`, other columns are not read."""

    names: tuple[str, ...] = ()
    only: bool = False

    def found_in(self, header: Sequence[Any]) -> bool:
        """Whether the header has every wanted name."""
        return set(map(loosely, self.names)) <= set(map(loosely, header))

    def includes(self, name: str) -> bool:
        """Whether this column is wanted. If none is named, all are."""
        return not self.names or loosely(name) in map(loosely, self.names)

    def positions(self, header: Sequence[str], exact: bool = False) -> list[int]:
        """The columns to read. For an absent name, those that its error will offer are added."""
        if not self.only:
            return list(range(len(header)))
        if not self.names:
            # As for the predictions of "y ~ 1". One column still counts the rows.
            return [0] if len(header) else []
        key_of: Callable[[Any], str] = str if exact else loosely
        header_keys = [key_of(heading) for heading in header]
        wanted_keys = {key_of(name) for name in self.names}
        positions = {i for i, key in enumerate(header_keys) if key in wanted_keys}
        absent = [name for name in self.names if key_of(name) not in header_keys]
        if absent:
            positions |= _positions_to_offer(absent, header)
        return sorted(positions)

    def rename(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Spell a file's headings as they are wanted. The value labels follow them."""
        present = set(map(tidy, frame.columns))
        wanted_spelling = {loosely(name): name for name in self.names if name not in present}

        def final_name(heading: Any) -> str:
            name = tidy(heading)
            if name in self.names:
                return name
            return wanted_spelling.get(loosely(name), name)

        attrs = codebook.renamed(frame.attrs, final_name)
        frame.attrs = {}  # or `rename` would copy them deeply
        frame = frame.rename(columns=final_name)
        frame.attrs = attrs
        return frame
