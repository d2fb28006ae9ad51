"""Text tables: which sign separates the cells, and where the table starts."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from heapbayes.errors import DataError
from heapbayes.io.aligned import Layout
from heapbayes.io.header import HEADER_ROWS, column_names, find_header
from heapbayes.io.rows import collect
from heapbayes.io.splitting import long_cells, split_rows
from heapbayes.io.text import ERRORS, find_encoding
from heapbayes.validate.cells import Marks, interpret
from heapbayes.validate.names import Wanted

_SEPARATORS = ("\t", ";", "|", ",")
# Of a wide file, fewer lines are enough to show the layout.
_ENOUGH_LINES, _ENOUGH_CHARACTERS, _MAX_CHARACTERS = 40, 250_000, 2_000_000
# What 1.234 and 1,234 usually mean. Semicolons come from places that write either.
_USUAL_DECIMAL = {",": {".": ".", ",": "."}, ";": {}}
_LEAST_FIXED_LINES = 3
# Nine digits in one word, where a heading may be a date of eight; or numbers throughout.
_FIXED_RECORD = re.compile(r"(?:\d[A-Za-z.-]*){9}|^(?=.{9})\s*(?:-?\d[\dA-Z.-]*(?:\s+|$))+$")


def _lines(path: Path, encoding: str) -> Iterator[str]:
    with path.open(encoding=encoding, errors=ERRORS) as file:
        for line in file:
            yield line.rstrip("\n\x1a").lstrip("\ufeff")


def _head(lines: Iterator[str]) -> list[str]:
    head, size = [], 0
    for line in islice(lines, HEADER_ROWS):
        head.append(line)
        size += len(line)
        if size > (_MAX_CHARACTERS if len(head) < _ENOUGH_LINES else _ENOUGH_CHARACTERS):
            break
    return head


def _split(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    """Each row, with the number of lines up to its end."""
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error:
        return []


def _separator(lines: list[str]) -> str:
    """The sign that gives most rows one width, a row of words among them."""

    def score(separator: str) -> int:
        rows = [row for _, row in _split(lines, separator) if any(row)]
        width, count = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        # In one column of decimal commas, only the header lacks the sign.
        worded = any(
            len(row) >= max(width - 1, 2) and not all(re.fullmatch(r"[\d\s.,+-]*", c) for c in row)
            for row in rows
        )
        return count if width > 1 and worded else 0

    best = max(_SEPARATORS, key=score)
    if score(best):
        return best
    ragged = [s for s in _SEPARATORS[:3] if sum(s in line for line in lines) > 1]
    return ragged[0] if ragged else " " if score(" ") else "\t"


def _refuse_fixed_widths(lines: list[str], name: str) -> None:
    """Records of one length, the first of which cannot be a header."""
    filled = [line for line in lines if line.strip()]
    if len(filled) < _LEAST_FIXED_LINES or len(set(map(len, filled))) > 1:
        return
    if _FIXED_RECORD.search(filled[0]) and not any(sign in filled[0] for sign in _SEPARATORS):
        raise DataError(
            f"{name} is fixed-width text, whose columns are only in its codebook. Read it with "
            "pd.read_fwf(path, colspecs=..., names=...) and pass the table, or use the Stata, SPSS "
            "or SAS version of the data."
        )


def read_delimited(
    path: Path,
    name: str,
    wanted: Wanted,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
) -> pd.DataFrame:
    with path.open("rb") as file:
        encoding = find_encoding(file, name, encoding)
    lines = _head(_lines(path, encoding)) or [""]
    if separator is None:
        _refuse_fixed_widths(lines, name)
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        separator, lines[0] = separator or declared[1], ""
    with long_cells():
        separator = separator or _separator(lines)
        rows = _split(lines, separator)
    skipped, header = rows[find_header([row for _, row in rows], wanted, name)]
    body = [row for end, row in rows if end > skipped and any(row)]
    if len(body) > 1 and all(len(row) == len(header) + 1 and row[-1] for row in body[:-1]):
        numbered = len({row[0] for row in body}) == len(body) and '"' in lines[skipped][:1]
        header = ["", *header] if numbered else header  # R leaves its row names without a heading
    layout = Layout(lines[skipped - 1], lines[skipped:], len(header)) if separator == " " else None
    usual = _USUAL_DECIMAL.get(separator, {".": "."})
    marks = Marks(decimal, usual, standard=separator == "," and decimal != ",")
    names = column_names(header)

    def read(places: list[int]) -> pd.DataFrame | None:
        numbered = islice(enumerate(_lines(path, encoding), 1), skipped, None)
        with long_cells():
            cells = split_rows(numbered, separator, len(header), name, layout)
            found = collect(cells, header, places, name, decimal or usual.get(".", ","))
        return interpret(found.columns, names, name, wanted, marks, len(places))

    frame = read(wanted.positions(names))
    return read(list(range(len(names)))) if frame is None else frame
