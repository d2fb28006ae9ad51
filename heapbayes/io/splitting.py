"""From lines to rows of cells, so that a stray quote cannot swallow the rows after it."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager

from heapbayes.errors import DataError, warn
from heapbayes.io.aligned import Layout
from heapbayes.validate.cells import MISSING, is_number

_MAX_CELL_CHARACTERS = 2**24


@contextmanager
def long_cells() -> Iterator[None]:
    before = csv.field_size_limit(_MAX_CELL_CHARACTERS)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _irregular(name: str, line: int, what: str) -> DataError:
    return DataError(
        f"{name} is not a regular table: the quote in line {line} {what}. "
        "Look there for a stray separator or quote."
    )


class _Feed:
    """Hands `csv` one line, and more only while a quote is open."""

    def __init__(self, lines: Iterator[tuple[int, str]]) -> None:
        self.lines = lines
        self.waiting: str | None = None
        self.further: list[str] = []

    def __iter__(self) -> "_Feed":
        return self

    def __next__(self) -> str:
        line, self.waiting = self.waiting, None
        if line is None:
            if (following := next(self.lines, None)) is None:
                raise EOFError
            self.further.append(line := following[1])
        return line + "\n"


def _literally(line: str, separator: str) -> list[str]:
    cells = line.split() if separator == " " else line.split(separator)
    return [c[1:-1] if len(c) > 1 and c[0] == c[-1] == '"' else c for c in map(str.strip, cells)]


def _well_quoted(lines: list[str], separator: str) -> bool:
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _swallowed(lines: list[str], separator: str, width: int) -> bool:
    """Whether the lines of one quoted record are rows of the table, not lines of a cell's text."""
    first, *rest = (_literally(line, separator) for line in lines if line.strip())
    numeric = [i for i, cell in enumerate(first[:width]) if is_number(cell.strip('"'))]
    alike = [row for row in rest if len(row) >= width]
    if _well_quoted(lines, separator):
        cells = ([row[i].strip('"') for i in numeric] for row in alike if len(row) == width)
        alike = [
            row
            for row in cells
            if any(map(is_number, row)) and all(is_number(c) or c in MISSING for c in row)
        ]
    return bool(alike) and 2 * len(alike) >= len(rest)


def split_rows(
    lines: Iterator[tuple[int, str]], separator: str, width: int, name: str, layout: Layout | None
) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its first line. An empty line has no cells."""
    feed = _Feed(lines)
    reader = csv.reader(feed, delimiter=separator, skipinitialspace=True)
    after_gap = False
    for number, line in lines:
        if not line.strip(" "):
            after_gap = True
            yield number, []
        elif layout is not None and line.count('"') % 2 == 0:
            cells = layout.split(line)
            first = (line.split() or [""])[0]
            if first.startswith("#") or (after_gap and not (cells and any(map(is_number, cells)))):
                cells = cells if cells and len(cells) == width and first[:1] != "#" else [line]
            if cells is None:
                raise DataError(
                    f"Line {number} of {name} has fewer cells than the header's {width}, and its "
                    "spaces do not show which are blank. Write NA in them, or save it as CSV."
                )
            after_gap = len(cells) == 1
            yield number, cells
        elif '"' not in line:
            yield number, line.split(separator)
        else:
            feed.waiting = line if layout is None else line.strip()
            try:
                cells = next(reader)
            except (EOFError, csv.Error):
                raise _irregular(name, number, "is never closed") from None
            if not feed.further:
                yield number, cells
                continue
            taken, feed.further = [line, *feed.further], []
            last = number + len(taken) - 1
            if not _swallowed(taken, separator, width):
                yield number, cells
                continue
            rows = [_literally(one, separator) if one.strip() else [] for one in taken]
            if any(len(row) not in (0, width) for row in rows):
                raise _irregular(name, number, f"runs over the rows down to line {last}")
            warn(
                f"The quotes in lines {number} and {last} of {name} would join those rows into "
                "one, so they are read as ordinary letters. Remove them to be sure."
            )
            yield from enumerate(rows, number)
