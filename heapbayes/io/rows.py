"""Which of the rows under a header are records. Every cell is seen, but few are kept.

In messages, `name` is the file's name, and `unit` is "line" for text and "row" for a sheet.
"""

from array import array
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heapbayes.errors import DataError, warn
from heapbayes.io.cells import MISSING, any_numbers, clean, is_number
from heapbayes.io.names import tidy
from heapbayes.io.totals import LAST_ROWS, find_totals, name_lines
from heapbayes.validate.columns import plural
from heapbayes.validate.types import Mask

type NumberedRows = Iterable[tuple[int, list[str]]]
"""The cells of each row, after the number of its line."""

_CELLS_AT_ONCE = 200_000  # Python's strings take far more room than Arrow's
_LEADING_COLUMNS = 3  # always read, to tell what a row is
_MOST_SEARCHED_COLUMNS = 30  # for totals and repeated headers
_FIRST_WHOLE_ROWS = 20
_LAST_WHOLE_ROWS = 8 * LAST_ROWS  # those that may be totals, and records to compare them with
_REMARK_CHARACTERS = 60

# The kinds of row, in rising order of content.
_EMPTY = 0  # no cells
_BLANK = 1  # only blank cells
_LONE_TEXT = 2  # only text in the first column, which may be a remark
_FULL = 3


@dataclass(frozen=True)
class Body:
    """The records of a table."""

    columns: dict[int, pa.Array]
    """Text by position in the header, null where missing."""
    lines: np.ndarray
    """The line of each record, counted from one."""


def _named_positions(header: Sequence[str]) -> list[int]:
    return [i for i, cell in enumerate(header) if tidy(cell)]


def _picker(positions: list[int]) -> Callable[[list[str]], Sequence[str]]:
    """A fast function that takes a row's cells at these positions."""
    if len(positions) > 1:
        return itemgetter(*positions)
    # Given one index, `itemgetter` would give the bare cell.
    return itemgetter(slice(positions[0], positions[0] + 1))


class _Scan:
    """One pass over the rows. Whole rows are kept only from the start and the end.

    `lines`, `kinds` and `sizes` give each row's line, its kind and its number of cells.
    """

    def __init__(
        self, rows: NumberedRows, header: Sequence[str], positions: list[int], name: str
    ) -> None:
        self.name = name
        self.width = len(header)
        self.named = _named_positions(header)
        self.remarks: dict[int, str] = {}
        """By line, the text of the rows that may be remarks."""
        self._positions = positions
        self._chunks: list[pa.Array] = []
        self._first_rows: dict[int, list[str]] = {}
        self._last_rows: deque[tuple[int, list[str]]] = deque(maxlen=_LAST_WHOLE_ROWS)
        self._read(rows)

    def _read(self, rows: NumberedRows) -> None:
        width = self.width
        pick = _picker(self._positions)
        # A row of the right width with a cell in this column is full, and needs no closer look.
        second_column = self.named[1] if len(self.named) > 1 else None
        lines = array("q")
        unusual_rows = array("q")
        unusual_kinds = array("b")
        unusual_sizes = array("q")
        cells: list[str] = []
        for line, row in rows:
            kind = _FULL
            if len(row) != width or second_column is None or not row[second_column].strip():
                kind = self._classify(line, row)
                unusual_rows.append(len(lines))
                unusual_kinds.append(kind)
                unusual_sizes.append(len(row))
                row = row + [""] * (width - len(row))
            if kind == _FULL:
                self._last_rows.append((line, row))
            if len(self._first_rows) < _FIRST_WHOLE_ROWS and any(row):
                self._first_rows[line] = row
            lines.append(line)
            cells += pick(row)
            if len(cells) >= _CELLS_AT_ONCE:
                self._chunks.append(pa.array(cells, pa.large_string()))
                cells.clear()
        self._chunks.append(pa.array(cells, pa.large_string()))

        self.lines = np.array(lines)
        self.kinds = np.full(len(lines), _FULL, np.int8)
        self.kinds[unusual_rows] = unusual_kinds
        self.sizes = np.full(len(lines), width)
        self.sizes[unusual_rows] = unusual_sizes

    def _classify(self, line: int, row: list[str]) -> int:
        """Give the kind of a row, and note its text if it may be a remark."""
        if any(cell.strip() not in MISSING for cell in row[self.width :]):
            raise DataError(
                f"Line {line} of {self.name} has more cells than the header's {self.width}. Look "
                "there for a stray separator or quote; text or decimals that hold the separator "
                "need quotes around them."
            )
        after_first_column = self.named[0] + 1
        if any(map(str.strip, row[after_first_column:])):
            return _FULL
        filled = [cell for cell in map(str.strip, row[:after_first_column]) if cell]
        if not filled:
            return _BLANK if row else _EMPTY
        if len(filled) > 1 or filled[0] in MISSING or is_number(filled[0]):
            return _FULL
        if len(self.named) > 1:
            self.remarks[line] = filled[0][:_REMARK_CHARACTERS]
        return _LONE_TEXT

    def whole_rows(self) -> dict[int, list[str]]:
        """Every cell of the first and the last rows, by line."""
        return self._first_rows | dict(self._last_rows)

    def take_columns(self) -> dict[int, pa.Array]:
        """Hand over the text by column. One with neither a name nor a value is left out."""
        cells = clean(pa.concat_arrays(self._chunks))
        self._chunks.clear()
        row_starts = np.arange(0, len(cells), len(self._positions))
        named = set(self.named)
        columns = {}
        for offset, position in enumerate(self._positions):
            text = cells.take(row_starts + offset)
            if position in named or text.null_count < len(text):
                columns[position] = text
        return columns


def _records_of_one_column(scan: _Scan) -> Mask:
    """The rows from the first value to the last: a blank among them can only be a missing value."""
    keep = scan.kinds >= _LONE_TEXT
    is_one_blank_cell = (scan.kinds == _BLANK) & (scan.sizes == 1)
    stated = np.flatnonzero(keep | is_one_blank_cell)
    if len(stated):
        keep[stated[0] : stated[-1] + 1] = True
    return keep


def _records_of_several_columns(scan: _Scan) -> Mask:
    """The rows that are not blank, nor closing remarks under a blank row or after a '#'."""
    keep = scan.kinds >= _LONE_TEXT
    table_end = int(np.flatnonzero(scan.kinds == _FULL).max(initial=-1)) + 1
    remarks = [scan.remarks[line] for line in scan.lines[table_end:] if line in scan.remarks]
    if not remarks:
        return keep
    are_set_apart = scan.kinds[table_end] < _LONE_TEXT
    are_marked = all(remark.startswith(("#", "```")) for remark in remarks)
    if are_set_apart or are_marked:
        warn(f"The remark under the table in {scan.name} is not data: {remarks[0]!r}.")
        keep[table_end:] = False
    return keep


def _is_mostly_numbers(text: pa.Array, decimal: str) -> bool:
    return bool(np.isfinite(any_numbers(text, decimal)).mean() > 0.5)


def _repeated_headers(
    columns: dict[int, pa.Array], header: Sequence[str], scan: _Scan, decimal: str, unit: str
) -> Mask:
    """The rows that name the columns again, as when files are joined end to end."""
    row_count = len(scan.lines)
    is_repeat = np.zeros(row_count, dtype=bool)
    headings = {i: tidy(header[i]).lower() for i in columns if i in scan.named}
    if all(map(is_number, headings.values())):
        return is_repeat

    # Column by column, narrow down to the rows in which every cell is some heading.
    all_headings = pa.array([tidy(cell).lower() for cell in header], pa.large_string())
    suspects = np.arange(row_count)
    is_in_order = np.ones(row_count, dtype=bool)
    for i, heading in headings.items():
        text = pc.utf8_lower(pc.utf8_trim(columns[i].take(suspects), '\ufeff"'))
        is_this_heading = pc.equal(text, heading).fill_null(False)
        is_in_order[suspects] &= is_this_heading.to_numpy(zero_copy_only=False)
        is_some_heading = pc.is_in(text, all_headings)
        suspects = suspects[is_some_heading.to_numpy(zero_copy_only=False)]

    reordered = suspects[~is_in_order[suspects]]
    # In a table of text alone, a record may well hold the words of the header.
    if len(reordered) and any(_is_mostly_numbers(columns[i], decimal) for i in headings):
        raise DataError(
            f"{scan.name} names its columns again in another order "
            f"({name_lines(scan.lines[reordered], unit)}). Read the parts apart, and join them "
            "by name."
        )
    is_repeat[suspects] = is_in_order[suspects]
    if is_repeat.any():
        where = name_lines(scan.lines[is_repeat], unit)
        warn(f"Skipped the repeated header of {scan.name} ({where}).")
    return is_repeat


def _warn_if_blank(scan: _Scan, keep: Mask, unit: str) -> None:
    """Warn of rows of blank cells that were skipped above the last record."""
    last_record = np.flatnonzero(keep).max(initial=0)
    is_inside = np.arange(len(keep)) < last_record
    lines = scan.lines[(scan.kinds == _BLANK) & ~keep & is_inside]
    if len(lines):
        warn(
            f"Skipped {plural(len(lines), 'row')} of {scan.name} with every cell empty "
            f"({name_lines(lines, unit)}). If they are records, write NA in them."
        )


def _warn_if_ragged(scan: _Scan, keep: Mask) -> None:
    """Warn of records that end before the last heading, or that are oddly long."""
    has_content = keep & (scan.kinds >= _LONE_TEXT)
    sizes = scan.sizes[has_content]
    usual_size = np.bincount(sizes, minlength=1).argmax()
    is_short = sizes <= scan.named[-1]
    is_long = (sizes > scan.width) & (sizes != usual_size)
    is_ragged = is_short | is_long
    if is_ragged.any():
        lines = scan.lines[has_content][is_ragged]
        warn(
            f"{scan.name} has {plural(len(lines), 'row')} without the header's {scan.width} cells "
            f"({name_lines(lines, 'line')}). They are read from the left; if a separator is lost "
            "or stray there, values are in the wrong columns."
        )


def _leading_positions(header: Sequence[str]) -> list[int]:
    """The first named columns and the unnamed ones just before them, where labels stand."""
    named = _named_positions(header)
    up_to_first_named = list(range(named[0] + 1))
    return up_to_first_named[-_LEADING_COLUMNS:] + named[:_LEADING_COLUMNS]


def collect(
    rows: NumberedRows,
    header: Sequence[str],
    positions: list[int],
    name: str,
    decimal: str,
    unit: str = "line",
) -> Body:
    """Collect the records' cells at `positions`, without blank rows, remarks, headers or totals."""
    leading = _leading_positions(header)
    scan = _Scan(rows, header, sorted({*positions, *leading}), name)
    columns = scan.take_columns()
    if len(scan.named) == len(columns) == 1:
        keep = _records_of_one_column(scan)
    else:
        keep = _records_of_several_columns(scan)

    searched = {i: columns[i] for i in leading + positions[:_MOST_SEARCHED_COLUMNS] if i in columns}
    keep &= ~_repeated_headers(searched, header, scan, decimal, unit)
    numbers = {i: any_numbers(text, decimal)[keep] for i, text in searched.items()}
    is_total = find_totals(numbers, scan.lines[keep], scan.whole_rows(), name, unit)
    keep[keep] = ~is_total
    _warn_if_blank(scan, keep, unit)
    _warn_if_ragged(scan, keep)

    # Each column is let go as soon as it is filtered, so that the table is never held twice.
    searched.clear()
    keep_in_arrow = pa.array(keep)
    records = {i: columns.pop(i).filter(keep_in_arrow) for i in positions if i in columns}
    return Body(records, scan.lines[keep])
