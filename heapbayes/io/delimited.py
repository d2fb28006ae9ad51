"""Text tables: which sign separates the cells, and where the table starts."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from heapbayes.errors import DataError
from heapbayes.io.aligned import Layout
from heapbayes.io.cells import Marks, interpret
from heapbayes.io.header import HEADER_ROWS, column_names, find_header
from heapbayes.io.names import Wanted
from heapbayes.io.rows import collect
from heapbayes.io.splitting import long_cells, split_rows
from heapbayes.io.text import ERRORS, find_encoding

_RARE_IN_TEXT = ("\t", ";", "|")
_SEPARATORS = (*_RARE_IN_TEXT, ",")

# Of a wide file, fewer lines are enough to show the layout.
_ENOUGH_LINES = 40
_ENOUGH_CHARACTERS = 250_000
_MAX_CHARACTERS = 2_000_000

# What 1.234 and 1,234 usually mean, by separator. Semicolons come from places that write either.
_USUAL_DECIMAL = {",": {".": ".", ",": "."}, ";": {}}
_USUAL_DECIMAL_OTHERWISE = {".": "."}

_LEAST_FIXED_LINES = 3
# Nine digits in one word, where a heading may be a date of eight; or numbers throughout.
_FIXED_RECORD = re.compile(r"(?:\d[A-Za-z.-]*){9}|^(?=.{9})\s*(?:-?\d[\dA-Z.-]*(?:\s+|$))+$")
_WORDLESS = re.compile(r"[\d\s.,+-]*")
_EXCEL_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?')


class _Row(NamedTuple):
    last_line: int
    """Counted from one. A quoted cell may run over several lines."""
    cells: list[str]


def _lines(path: Path, encoding: str) -> Iterator[str]:
    """The lines, without byte-order marks or DOS's end-of-file mark."""
    with path.open(encoding=encoding, errors=ERRORS) as file:
        for line in file:
            yield line.rstrip("\n\x1a").lstrip("\ufeff")


def _head(lines: Iterator[str]) -> list[str]:
    """The first lines, from which the layout is learnt. An empty file has one empty line."""
    head = []
    characters = 0
    for line in islice(lines, HEADER_ROWS):
        head.append(line)
        characters += len(line)
        limit = _MAX_CHARACTERS if len(head) < _ENOUGH_LINES else _ENOUGH_CHARACTERS
        if characters > limit:
            break
    if not head:
        return [""]
    return head


def _split(lines: list[str], separator: str) -> list[_Row]:
    """Split the first lines into rows; none if this separator cannot split them."""
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        return [_Row(reader.line_num, cells) for cells in reader]
    except csv.Error:
        return []


def _regular_rows(lines: list[str], separator: str) -> int:
    """Count the rows to which a separator gives the commonest width; 0 if it gives no table."""
    rows = [row.cells for row in _split(lines, separator) if any(row.cells)]
    if not rows:
        return 0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    if width == 1:
        return 0
    # A table has a split row of words. In one column of decimal commas, the header has no comma.
    least_header_width = max(width - 1, 2)
    for row in rows:
        if len(row) >= least_header_width and not all(map(_WORDLESS.fullmatch, row)):
            return count
    return 0


def _find_separator(lines: list[str]) -> str:
    """The sign that gives the most rows one width."""
    scores = {separator: _regular_rows(lines, separator) for separator in _SEPARATORS}
    best = max(scores, key=lambda separator: scores[separator])
    if scores[best]:
        return best
    # The rows are ragged, or set apart by spaces, or there is one column.
    for separator in _RARE_IN_TEXT:
        if sum(separator in line for line in lines) > 1:
            return separator
    if _regular_rows(lines, " "):
        return " "
    return "\t"


def _refuse_fixed_widths(lines: list[str], name: str) -> None:
    """Raise if the lines are records of one length, the first of which cannot be a header."""
    filled = [line for line in lines if line.strip()]
    lengths = {len(line) for line in filled}
    if len(filled) < _LEAST_FIXED_LINES or len(lengths) > 1:
        return
    first = filled[0]
    if _FIXED_RECORD.search(first) and not any(sign in first for sign in _SEPARATORS):
        raise DataError(
            f"{name} is fixed-width text, whose columns are only in its codebook. Read it with "
            "pd.read_fwf(path, colspecs=..., names=...) and pass the table, or use the Stata, SPSS "
            "or SAS version of the data."
        )


def _has_row_names(header: _Row, rows: list[_Row], lines: list[str]) -> bool:
    """Whether each record opens with R's row name, which is quoted and has no heading."""
    body = [row.cells for row in rows if row.last_line > header.last_line and any(row.cells)]
    if len(body) < 2:
        return False
    # The last row may be cut short where the first lines end.
    if not all(len(cells) == len(header.cells) + 1 and cells[-1] for cells in body[:-1]):
        return False
    are_distinct = len({cells[0] for cells in body}) == len(body)
    line_under_header = lines[header.last_line]
    return are_distinct and line_under_header.startswith('"')


def read_delimited(
    path: Path,
    name: str,
    wanted: Wanted,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
) -> pd.DataFrame:
    """Read a table in text. The options that are None are found from its contents."""
    with path.open("rb") as file:
        encoding = find_encoding(file, name, encoding)
    lines = _head(_lines(path, encoding))
    if separator is None:
        _refuse_fixed_widths(lines, name)
    declaration = _EXCEL_SEPARATOR_LINE.fullmatch(lines[0])
    if declaration:
        lines[0] = ""
        if separator is None:
            separator = declaration.group(1)
    with long_cells():
        if separator is None:
            separator = _find_separator(lines)
        rows = _split(lines, separator)

    header_row = rows[find_header([row.cells for row in rows], wanted, name)]
    body_start = header_row.last_line
    header = header_row.cells
    if _has_row_names(header_row, rows, lines):
        header = ["", *header]
    names = column_names(header)

    layout = None
    if separator == " ":
        layout = Layout(lines[body_start - 1], lines[body_start:], len(header))
    usual = _USUAL_DECIMAL.get(separator, _USUAL_DECIMAL_OTHERWISE)
    marks = Marks(decimal, usual, standard=separator == "," and decimal != ",")
    likely_decimal = usual.get(".", ",") if decimal is None else decimal

    def read(positions: list[int]) -> pd.DataFrame | None:
        numbered_lines = islice(enumerate(_lines(path, encoding), 1), body_start, None)
        with long_cells():
            numbered_rows = split_rows(numbered_lines, separator, len(header), name, layout)
            body = collect(numbered_rows, header, positions, name, likely_decimal)
        is_partial = len(positions) < len(names)
        return interpret(body.columns, names, name, wanted, marks, is_partial)

    frame = read(wanted.positions(names))
    if frame is None:
        # The other columns may show which the decimal mark is.
        frame = read(list(range(len(names))))
    return frame
