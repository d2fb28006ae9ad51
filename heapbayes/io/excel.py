"""Excel workbooks: which sheet, and its cells as a table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from heapbayes.errors import DataError
from heapbayes.io.header import HEADER_ROWS, column_names, find_header
from heapbayes.io.rows import collect
from heapbayes.validate.cells import Marks, interpret, warn_if_rounded
from heapbayes.validate.names import Wanted
from heapbayes.validate.options import suggest

_PLAIN: dict[str, Any] = {"header": None, "dtype": object, "keep_default_na": False}
_EXACT_BELOW = 10**15  # Excel keeps fifteen digits


def _sheet(book: pd.ExcelFile, name: str, wanted: Wanted, sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in book.sheet_names:
            raise DataError(f"{name} has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        return sheet
    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    heads = {t: pd.read_excel(book, t, nrows=HEADER_ROWS, **_PLAIN) for t in book.sheet_names}
    titles = [title for title, head in heads.items() if head.size] or list(heads)[:1]
    titles = [
        t for t in titles if wanted.found_in(pd.unique(heads[t].to_numpy().ravel()))
    ] or titles
    if len(titles) > 1:
        raise DataError(
            f"{name} has the sheets {', '.join(map(repr, titles))}. Give sheet= to "
            f'read_table, or in a model file: data = {{ path = "{name}", sheet = "..." }}.'
        )
    return titles[0]


def _text(row: np.ndarray) -> list[str]:
    # pandas gives NaN for a cell that shows an error.
    return ["#N/A" if cell != cell else str(cell) for cell in row]


def read_excel(
    path: Path, name: str, wanted: Wanted, sheet: str | None, decimal: str | None
) -> pd.DataFrame:
    with path.open("rb") as file, pd.ExcelFile(file) as book:
        cells = pd.read_excel(book, _sheet(book, name, wanted, sheet), **_PLAIN).to_numpy()
    top = find_header([_text(row) for row in cells[:HEADER_ROWS]], wanted, name)
    header = _text(cells[top])
    names = column_names(header)

    def read(places: list[int]) -> pd.DataFrame | None:
        # Two cells, since one empty cell alone is how text files write a missing value.
        rows = ((i + 1, [*_text(cells[i]), ""]) for i in range(top + 1, len(cells)))
        body = collect(rows, [*header, ""], places, name, decimal or ".", unit="row")
        columns: dict[int, Any] = {}
        for place, text in body.columns.items():
            stored = pd.Series(cells[body.lines - 1, place], dtype=object)
            absent = text.is_null().to_numpy(zero_copy_only=False)
            numbers = [cell for cell in stored if isinstance(cell, int | float)]
            warn_if_rounded(np.array(numbers, dtype=float), _EXACT_BELOW, names[place], name)
            typed = stored.mask(absent).infer_objects()
            # A long number that is held as text must not pass through a float.
            exact = typed.dtype.kind in "iubM" or (typed.dtype.kind == "f" and len(numbers))
            columns[place] = typed if exact else pa.array(text)
        return interpret(columns, names, name, wanted, Marks(decimal, {".": "."}), len(places))

    frame = read(wanted.positions(names))
    return read(list(range(len(names)))) if frame is None else frame
