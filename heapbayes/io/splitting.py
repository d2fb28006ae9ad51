"""From lines to rows of cells, so that a stray quote cannot swallow the rows after it."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager

from heapbayes.errors import DataError, warn
from heapbayes.io.aligned import Layout, is_quoted
from heapbayes.io.cells import MISSING, is_number

_MAX_CELL_CHARACTERS = 2**24


@contextmanager
def long_cells() -> Iterator[None]:
    """Raise the `csv` module's limit on the length of a cell for a while."""
    previous_limit = csv.field_size_limit(_MAX_CELL_CHARACTERS)
    try:
        yield
    finally:
        csv.field_size_limit(previous_limit)


def _irregular(name: str, line: int, what: str) -> DataError:
    return DataError(
        f"{name} is not a regular table: the quote in line {line} {what}. "
        "Look there for a stray separator or quote."
    )


class _Feed:
    """The input of a `csv` reader: one waiting line, and further lines while a quote is open."""

    def __init__(self, lines: Iterator[tuple[int, str]]) -> None:
        self.lines = lines
        self.waiting: str | None = None
        self.further: list[str] = []
        """The lines that the reader took after the waiting one."""

    def __iter__(self) -> "_Feed":
        return self

    def __next__(self) -> str:
        if self.waiting is not None:
            line = self.waiting
            self.waiting = None
            return line + "\n"
        following = next(self.lines, None)
        if following is None:
            raise EOFError  # at a StopIteration, `csv` would close the quote in silence
        _, line = following
        self.further.append(line)
        return line + "\n"


def _split_literally(line: str, separator: str) -> list[str]:
    """Split at every separator, as if quotes were ordinary letters."""
    pieces = line.split() if separator == " " else line.split(separator)
    cells = [piece.strip() for piece in pieces]
    return [cell[1:-1] if is_quoted(cell) else cell for cell in cells]


def _is_well_quoted(lines: list[str], separator: str) -> bool:
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _has_numbers_at(row: list[str], positions: list[int]) -> bool:
    """Whether these cells hold some number, and otherwise only missing values."""
    cells = [row[i].strip('"') for i in positions]
    return any(map(is_number, cells)) and all(is_number(cell) or cell in MISSING for cell in cells)


def _are_swallowed_rows(lines: list[str], separator: str, width: int) -> bool:
    """Whether the lines of one quoted record are rows of the table, not lines of a cell's text."""
    rows = [_split_literally(line, separator) for line in lines if line.strip()]
    first_row = rows[0]
    later_rows = rows[1:]
    if _is_well_quoted(lines, separator):
        # Proper quotes are believed, unless the lines have numbers where the first one has.
        numeric = [i for i, cell in enumerate(first_row[:width]) if is_number(cell.strip('"'))]
        alike = [row for row in later_rows if len(row) == width and _has_numbers_at(row, numeric)]
    else:
        alike = [row for row in later_rows if len(row) >= width]
    return len(alike) > 0 and len(alike) >= len(later_rows) / 2


def _separate_rows(
    lines: list[str], first_number: int, separator: str, width: int, name: str
) -> list[list[str]]:
    """Split the lines that stray quotes would have joined, each as a row of its own."""
    last_number = first_number + len(lines) - 1
    rows = [_split_literally(line, separator) if line.strip() else [] for line in lines]
    if any(len(row) not in (0, width) for row in rows):
        raise _irregular(name, first_number, f"runs over the rows down to line {last_number}")
    warn(
        f"The quotes in lines {first_number} and {last_number} of {name} would join those rows "
        "into one, so they are read as ordinary letters. Remove them to be sure."
    )
    return rows


def _split_at_spaces(line: str, layout: Layout, is_after_gap: bool) -> list[str] | None:
    """The cells of a line, or the whole of a remark as one cell; None if they cannot be placed."""
    if line.lstrip().startswith("#"):
        return [line]
    cells = layout.split(line)
    if not is_after_gap:
        return cells
    # Under a gap, words that do not fill the columns are a remark.
    if cells and (len(cells) == layout.width or any(map(is_number, cells))):
        return cells
    return [line]


def split_rows(
    lines: Iterator[tuple[int, str]], separator: str, width: int, name: str, layout: Layout | None
) -> Iterator[tuple[int, list[str]]]:
    """Give each row with the number of its first line. An empty line has no cells.

    `layout` is given where spaces separate the cells.
    """
    feed = _Feed(lines)
    reader = csv.reader(feed, delimiter=separator, skipinitialspace=True)
    is_after_gap = False
    for number, line in lines:
        if not line.strip(" "):
            is_after_gap = True
            yield number, []
        elif layout is not None and line.count('"') % 2 == 0:
            cells = _split_at_spaces(line, layout, is_after_gap)
            if cells is None:
                raise DataError(
                    f"Line {number} of {name} has fewer cells than the header's {width}, and its "
                    "spaces do not show which are blank. Write NA in them, or save it as CSV."
                )
            is_after_gap = len(cells) == 1  # a remark may run on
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
            record_lines = [line, *feed.further]
            feed.further.clear()
            if _are_swallowed_rows(record_lines, separator, width):
                rows = _separate_rows(record_lines, number, separator, width, name)
                yield from enumerate(rows, number)
            else:
                yield number, cells
