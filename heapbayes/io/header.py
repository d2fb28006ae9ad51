"""Which row holds the names of the columns."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

from heapbayes.errors import DataError
from heapbayes.validate.cells import MISSING, is_number
from heapbayes.validate.names import Wanted, loosely, tidy

HEADER_ROWS = 200
_HEADER_DEPTH = 3  # census tables stack up to four rows of headings
_YEARS = range(1800, 2200)


def column_names(header: Sequence[str]) -> list[str]:
    return [tidy(cell) or f"column_{i + 1}" for i, cell in enumerate(header)]


def _several_rows(name: str, upper: Sequence[str], lower: Sequence[str]) -> DataError:
    return DataError(
        f"{name} has a header of several rows ({', '.join(upper[:4])}, ... above "
        f"{', '.join(lower[:4])}, ...). Replace it by one row that gives each column a name of its "
        "own, or read it with pandas, whose header= takes several rows."
    )


def _are_headings(row: Sequence[str]) -> bool:
    """Whether a row's numbers are years or evenly spaced, as those that name columns are."""
    cells = list(filter(is_number, row))
    if not all(map(str.isdecimal, cells)):
        return False
    numbers = list(map(int, cells))
    steps = {after - before for before, after in pairwise(numbers)}
    is_even = len(numbers) > 2 and len(steps) == 1 and 0 not in steps
    return is_even or all(number in _YEARS for number in numbers)


def find_header(rows: Sequence[Sequence[str]], wanted: Wanted, name: str) -> int:
    """The row with the most wanted names; failing that, the first full row of words."""
    tidied, loose = cache(tidy), cache(loosely)  # most cells of a wide file are repeats
    sought = set(map(loosely, wanted.names))
    filled = [list(filter(None, map(tidied, row))) for row in rows]
    if not any(filled):
        raise DataError(f"{name} is empty. Check the path, or export the data again.")
    hits = [(len(sought.intersection(map(loose, set(row)))), len(row)) for row in filled]
    if max(hits)[0]:
        top = hits.index(max(hits))
        absent = sought.difference(map(loose, filled[top]))
        for i in range(max(top - _HEADER_DEPTH, 0), min(top + _HEADER_DEPTH + 1, len(rows))):
            is_heading = len(filled[i]) > 1 and not any(map(is_number, filled[i]))
            if is_heading and absent.intersection(map(loose, filled[i])):
                raise _several_rows(name, filled[min(top, i)], filled[max(top, i)])
        return top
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
        raise DataError(
            f"{name} has no row of column names. Add one above the data; or, if its columns have "
            "fixed widths, read it with pd.read_fwf and the positions in its codebook."
        )
    top = candidates[0]
    headings = [filled[i] for i in range(top) if len(filled[i]) > 1 and not has_number[i]]
    if len(headings) > 1 and has_number[top] and not _are_headings(filled[top]):
        raise _several_rows(name, headings[-2], headings[-1])
    return top
