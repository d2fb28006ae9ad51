"""Text whose cells are set apart by spaces, where a blank cell shows only in the positions."""

import re
from collections.abc import Sequence

from heapbayes.validate.cells import is_number

_WORD = re.compile(r'"(?:[^"]|"")*"(?!\S)|\S+')


def _words(line: str) -> list[re.Match[str]]:
    return list(_WORD.finditer(line.expandtabs()))


def _overlap(one: re.Match[str], other: re.Match[str]) -> bool:
    return one.start() < other.end() and other.start() < one.end()


def _unquoted(word: str) -> str:
    return word[1:-1].replace('""', '"') if len(word) > 1 and word[0] == word[-1] == '"' else word


class Layout:
    """Where the columns lie, learnt from the header and the lines that have every cell."""

    def __init__(self, header: str, lines: Sequence[str], width: int) -> None:
        self.headings, self.width = _words(header), width
        full = [line for line in lines if len(_WORD.findall(line)) == width]
        padded = any(re.search(r"^ |\S  +\S|\t", line) for line in (header, *full))
        self.aligned = (
            padded
            and len(self.headings) == width
            and 2 * sum(self._in_line(_words(line)) for line in full) >= len(full)
        )
        self.single_spaced = not padded

    def _in_line(self, words: list[re.Match[str]]) -> bool:
        return all(map(_overlap, words, self.headings))

    def _by_position(self, words: list[re.Match[str]]) -> list[str] | None:
        """Each word goes under its heading, or with the word one space from it."""
        under = [[i for i, one in enumerate(self.headings) if _overlap(w, one)] for w in words]
        pairs = [
            (i, i + 1) for i in range(len(words) - 1) if words[i + 1].start() - words[i].end() == 1
        ]
        for source, target in [*pairs, *(pair[::-1] for pair in reversed(pairs))]:
            under[target] = under[target] or under[source]
        if any(len(places) != 1 for places in under):
            return None
        cells: list[list[str]] = [[] for _ in self.headings]
        for word, (place,) in zip(words, under, strict=True):
            cells[place].append(_unquoted(word[0]))
        if any(len(cell) > 1 and any(map(is_number, cell)) for cell in cells):
            return None
        return [" ".join(cell) for cell in cells]

    def split(self, line: str) -> list[str] | None:
        """The cells; None if some are blank and nothing shows which."""
        if not self.aligned and '"' not in line and len(plain := line.split()) == self.width:
            return plain
        words = _words(line)
        full = len(words) == self.width
        if (
            self.aligned
            and not (full and self._in_line(words))
            and (cells := self._by_position(words))
        ):
            return cells
        if len(words) >= self.width:
            return [_unquoted(word[0]) for word in words]
        if self.single_spaced:
            cells = re.findall(r' ("(?:[^"]|"")*"|[^ ]*)', " " + line)
            if len(cells) == self.width:
                return list(map(_unquoted, cells))
        return None
