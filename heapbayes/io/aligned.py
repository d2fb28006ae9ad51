"""Text whose cells are set apart by spaces, where a blank cell shows only in the positions."""

import re
from collections.abc import Sequence

from heapbayes.io.cells import is_number

type _Word = re.Match[str]

_WORD = re.compile(r'"(?:[^"]|"")*"(?!\S)|\S+')
_PADDING = re.compile(r"^ |\S  +\S|\t")
_CELL_AFTER_SPACE = re.compile(r' ("(?:[^"]|"")*"|[^ ]*)')


def _words(line: str) -> list[_Word]:
    return list(_WORD.finditer(line.expandtabs()))


def _overlap(word: _Word, heading: _Word) -> bool:
    return word.start() < heading.end() and heading.start() < word.end()


def is_quoted(cell: str) -> bool:
    return len(cell) > 1 and cell[0] == cell[-1] == '"'


def _unquoted(word: str) -> str:
    if is_quoted(word):
        return word[1:-1].replace('""', '"')
    return word


class Layout:
    """Where the columns lie, learnt from the header and the lines that have every cell."""

    def __init__(self, header: str, lines: Sequence[str], width: int) -> None:
        self.headings = _words(header)
        self.width = width
        full_lines = [line for line in lines if len(_WORD.findall(line)) == width]
        is_padded = any(_PADDING.search(line) for line in [header, *full_lines])
        self.is_single_spaced = not is_padded
        self.is_aligned = is_padded and len(self.headings) == width and self._most_fit(full_lines)

    def _fits_headings(self, words: list[_Word]) -> bool:
        """Whether there is one word under each heading."""
        return len(words) == self.width and all(map(_overlap, words, self.headings))

    def _most_fit(self, lines: Sequence[str]) -> bool:
        fitting = sum(all(map(_overlap, _words(line), self.headings)) for line in lines)
        return fitting >= len(lines) / 2

    def _columns_of(self, words: list[_Word]) -> list[list[int]]:
        """The headings above each word. A word under none goes with the word one space from it."""
        columns = []
        for word in words:
            above = [i for i, heading in enumerate(self.headings) if _overlap(word, heading)]
            columns.append(above)
        joined = [i for i in range(len(words) - 1) if words[i + 1].start() - words[i].end() == 1]
        for i in joined:
            if not columns[i + 1]:
                columns[i + 1] = columns[i]
        for i in reversed(joined):
            if not columns[i]:
                columns[i] = columns[i + 1]
        return columns

    def _by_position(self, words: list[_Word]) -> list[str] | None:
        """Put each word under its heading; None if that is in doubt."""
        columns = self._columns_of(words)
        if any(len(candidates) != 1 for candidates in columns):
            return None
        cells: list[list[str]] = [[] for _ in self.headings]
        for word, (column,) in zip(words, columns, strict=True):
            cells[column].append(_unquoted(word.group()))
        # Only text has several words in a cell.
        if any(len(cell) > 1 and any(map(is_number, cell)) for cell in cells):
            return None
        return [" ".join(cell) for cell in cells]

    def split(self, line: str) -> list[str] | None:
        """The cells of a line; None if some are blank and nothing shows which."""
        if not self.is_aligned and '"' not in line:
            plain_cells = line.split()
            if len(plain_cells) == self.width:
                return plain_cells
        words = _words(line)
        if self.is_aligned and not self._fits_headings(words):
            placed_cells = self._by_position(words)
            if placed_cells:
                return placed_cells
        if len(words) >= self.width:
            return [_unquoted(word.group()) for word in words]
        if self.is_single_spaced:
            # Two spaces in a row then have a blank cell between them.
            cells = _CELL_AFTER_SPACE.findall(" " + line)
            if len(cells) == self.width:
                return [_unquoted(cell) for cell in cells]
        return None
