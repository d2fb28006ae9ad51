"""Which row holds the names of the columns."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

from heapbayes.errors import DataError
from heapbayes.io.cells import MISSING, is_number
from heapbayes.io.names import Wanted, loosely, tidy

HEADER_ROWS = 200
"""The rows at the top of a file among which the header is sought."""
_HEADER_DEPTH = 3  # census tables stack up to four rows of headings
_FULL_ROWS_TRIED = 3  # further down, a row of words is a record
_SHOWN_HEADINGS = 4
_YEARS = range(1800, 2200)


def column_names(header: Sequence[str]) -> list[str]:
    """The tidied headings. A column without one is named by its number."""
    names = []
    for number, cell in enumerate(header, 1):
        heading = tidy(cell)
        names.append(heading if heading else f"column_{number}")
    return names


def _several_rows(name: str, upper: Sequence[str], lower: Sequence[str]) -> DataError:
    return DataError(
        f"{name} has a header of several rows ({', '.join(upper[:_SHOWN_HEADINGS])}, ... above "
        f"{', '.join(lower[:_SHOWN_HEADINGS])}, ...). Replace it by one row that gives each column "
        "a name of its own, or read it with pandas, whose header= takes several rows."
    )


def _has_number(row: Sequence[str]) -> bool:
    return any(map(is_number, row))


def _is_row_of_words(row: Sequence[str]) -> bool:
    """Whether a row may be a row of headings: a title has one cell, and a record has numbers."""
    return len(row) > 1 and not _has_number(row)


def _numbers_are_headings(row: Sequence[str]) -> bool:
    """Whether a row's numbers are years or evenly spaced, as those that name columns are."""
    cells = [cell for cell in row if is_number(cell)]
    if not all(cell.isdecimal() for cell in cells):
        return False
    numbers = [int(cell) for cell in cells]
    steps = {after - before for before, after in pairwise(numbers)}
    are_evenly_spaced = len(numbers) > 2 and len(steps) == 1 and 0 not in steps
    return are_evenly_spaced or all(number in _YEARS for number in numbers)


def _header_by_names(rows: list[list[str]], wanted: Wanted, name: str) -> int | None:
    """The row with the most wanted names, and of those the fullest; None if no row has any."""
    key_of = cache(loosely)  # most cells of a wide file are repeats
    wanted_keys = set(map(loosely, wanted.names))
    hits = [wanted_keys.intersection(map(key_of, set(row))) for row in rows]
    best = max(range(len(rows)), key=lambda i: (len(hits[i]), len(rows[i])))
    if not hits[best]:
        return None
    absent_keys = wanted_keys - hits[best]
    nearby = range(max(best - _HEADER_DEPTH, 0), min(best + _HEADER_DEPTH + 1, len(rows)))
    for i in nearby:
        if absent_keys & hits[i] and _is_row_of_words(rows[i]):
            raise _several_rows(name, upper=rows[min(best, i)], lower=rows[max(best, i)])
    return best


def _last_word_above_numbers(rows: list[list[str]]) -> int | None:
    """The header of a single column of numbers, which may have titles above it."""
    header = None
    for i, row in enumerate(rows):
        if _has_number(row):
            break
        if row and row[0] not in MISSING:
            header = i
    return header


def _first_full_row(rows: list[list[str]], widest: int) -> int:
    """The first row of words among the first that span the table; or else the first of those."""
    # A header may lack the name of a column of row labels, and may hold years.
    least_width = widest - 1 if widest > 2 else widest
    full_rows = [i for i, row in enumerate(rows) if len(row) >= least_width]
    for i in full_rows[:_FULL_ROWS_TRIED]:
        # A first record with no number in it is no header if its cells are missing.
        is_all_missing = all(cell in MISSING for cell in rows[i])
        if not _has_number(rows[i]) and not is_all_missing:
            return i
    return full_rows[0]


def _header_by_shape(rows: list[list[str]], name: str) -> int:
    """The row that looks like a header, when no wanted name shows it."""
    widest = max(map(len, rows))
    if widest == 1 and any(map(_has_number, rows)):
        header = _last_word_above_numbers(rows)
    else:
        header = _first_full_row(rows, widest)
    if header is None or all(map(is_number, rows[header])):
        raise DataError(
            f"{name} has no row of column names. Add one above the data; or, if its columns have "
            "fixed widths, read it with pd.read_fwf and the positions in its codebook."
        )
    words_above = [row for row in rows[:header] if _is_row_of_words(row)]
    is_record = _has_number(rows[header]) and not _numbers_are_headings(rows[header])
    if is_record and len(words_above) > 1:
        raise _several_rows(name, upper=words_above[-2], lower=words_above[-1])
    return header


def find_header(rows: Sequence[Sequence[str]], wanted: Wanted, name: str) -> int:
    """Find the row with the most wanted names; failing that, the first full row of words."""
    tidied = cache(tidy)  # most cells of a wide file are repeats
    filled_rows = []
    for row in rows:
        filled_rows.append([cell for cell in map(tidied, row) if cell])
    if not any(filled_rows):
        raise DataError(f"{name} is empty. Check the path, or export the data again.")
    header = _header_by_names(filled_rows, wanted, name)
    if header is None:
        return _header_by_shape(filled_rows, name)
    return header
