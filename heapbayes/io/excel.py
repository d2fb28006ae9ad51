"""Excel workbooks: which sheet, and its cells as a table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from heapbayes.errors import DataError
from heapbayes.io.cells import Marks, interpret, warn_if_rounded
from heapbayes.io.header import HEADER_ROWS, column_names, find_header
from heapbayes.io.names import Wanted
from heapbayes.io.rows import collect
from heapbayes.validate.options import suggest

_EXACT_BELOW = 10**15  # Excel keeps fifteen digits


def _cells(book: pd.ExcelFile, sheet: str, rows: int | None = None) -> np.ndarray:
    """A sheet's cells as they are stored, with none of pandas' guesses."""
    frame = pd.read_excel(book, sheet, nrows=rows, header=None, dtype=object, keep_default_na=False)
    return frame.to_numpy()


def _choose_sheet(book: pd.ExcelFile, name: str, wanted: Wanted, sheet: str | None) -> str:
    """The sheet that was named, or else the only one that has cells, or the wanted columns."""
    if sheet is not None:
        if sheet not in book.sheet_names:
            raise DataError(f"{name} has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        return sheet
    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    heads = {title: _cells(book, title, HEADER_ROWS) for title in book.sheet_names}
    titles = [title for title, head in heads.items() if head.size]
    if not titles:
        return book.sheet_names[0]
    matching = [title for title in titles if wanted.found_in(pd.unique(heads[title].ravel()))]
    if matching:
        titles = matching
    if len(titles) > 1:
        raise DataError(
            f"{name} has the sheets {', '.join(map(repr, titles))}. Give sheet= to "
            f'read_table, or in a model file: data = {{ path = "{name}", sheet = "..." }}.'
        )
    return titles[0]


def _text(row: np.ndarray) -> list[str]:
    # For a cell that shows an error pandas gives NaN, which alone differs from itself.
    return ["#N/A" if cell != cell else str(cell) for cell in row]


def _typed_or_text(stored: pd.Series, text: pa.Array, column: str, name: str) -> Any:
    """A column as Excel stored it if all its cells have one type, and otherwise its text."""
    numbers = [cell for cell in stored if isinstance(cell, int | float)]
    warn_if_rounded(np.array(numbers, dtype=float), _EXACT_BELOW, column, name)
    is_missing = text.is_null().to_numpy(zero_copy_only=False)
    typed = stored.mask(is_missing).infer_objects()
    # A long number that is held as text must not pass through a float.
    if typed.dtype.kind in "iubM" or (typed.dtype.kind == "f" and numbers):
        return typed
    return pa.array(text)


def read_excel(
    path: Path, name: str, wanted: Wanted, sheet: str | None, decimal: str | None
) -> pd.DataFrame:
    """Read one sheet of a workbook."""
    with path.open("rb") as file, pd.ExcelFile(file) as book:
        cells = _cells(book, _choose_sheet(book, name, wanted, sheet))
    header_row = find_header([_text(row) for row in cells[:HEADER_ROWS]], wanted, name)
    header = _text(cells[header_row])
    names = column_names(header)
    marks = Marks(decimal, usual={".": "."})
    likely_decimal = "." if decimal is None else decimal

    def read(positions: list[int]) -> pd.DataFrame | None:
        # Each row gets a further cell, since one empty cell alone is how text files write a
        # missing value.
        rows = ((i + 1, [*_text(cells[i]), ""]) for i in range(header_row + 1, len(cells)))
        body = collect(rows, [*header, ""], positions, name, likely_decimal, unit="row")
        columns = {}
        for position, text in body.columns.items():
            stored = pd.Series(cells[body.lines - 1, position], dtype=object)
            columns[position] = _typed_or_text(stored, text, names[position], name)
        is_partial = len(positions) < len(names)
        return interpret(columns, names, name, wanted, marks, is_partial)

    frame = read(wanted.positions(names))
    if frame is None:
        # The other columns may show which the decimal mark is.
        frame = read(list(range(len(names))))
    return frame
