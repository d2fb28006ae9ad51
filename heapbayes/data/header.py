"""Which row holds the names of the columns."""

from collections.abc import Sequence
from functools import cache

from heapbayes.data.cells import MISSING, is_number
from heapbayes.data.names import Wanted, loosely, tidy
from heapbayes.errors import DataError

HEADER_ROWS = 200


def column_names(header: Sequence[str]) -> list[str]:
    return [tidy(cell) or f"column_{i + 1}" for i, cell in enumerate(header)]


def find_header(rows: Sequence[Sequence[str]], wanted: Wanted, name: str) -> int:
    """The row with the most wanted names; failing that, the first full row of words."""
    tidied, loose = cache(tidy), cache(loosely)  # most cells of a wide file are repeats
    sought = set(map(loosely, wanted.names))
    filled = [list(filter(None, map(tidied, row))) for row in rows]
    if not any(filled):
        raise DataError(f"{name} is empty. Check the path, or export the data again.")
    hits = [(len(sought.intersection(map(loose, set(row)))), len(row)) for row in filled]
    if max(hits)[0]:
        return hits.index(max(hits))
    widest = max(map(len, filled))
    has_number = [any(map(is_number, row)) for row in filled]
    if widest == 1 and any(has_number):
        words = [
            i for i in range(has_number.index(True)) if filled[i] and filled[i][0] not in MISSING
        ]
        candidates = words[-1:]
    else:
        # A header may lack the name of a column of row labels, and may hold years.
        full = [i for i, row in enumerate(filled) if len(row) >= max(widest - 1, min(widest, 2))]
        # A first record with no number in it is no header if its cells are missing.
        worded = [i for i in full[:3] if not (has_number[i] or set(filled[i]) <= set(MISSING))]
        candidates = worded or full[:1]
    if not candidates or all(map(is_number, filled[candidates[0]])):
        raise DataError(f"{name} has no row of column names. Add one above the data.")
    return candidates[0]
