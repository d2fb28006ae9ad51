"""From cells as people write them to a header, numbers and missing values."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, warn

# "None" is left out: it is a common answer, as in "education: None".
MISSING = [
    *("", ".", "NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "#N/A", "#NULL!", "<NA>"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"),
]
HEADER_ROWS = 200


def _number_pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    return rf"[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()))


def tidy(cell: Any) -> str:
    text = "" if pd.isna(cell) else unicodedata.normalize("NFC", str(cell))
    return re.sub(r"\s+", " ", re.sub("[\u200b\ufeff]", "", text)).strip()


def loosely(name: str) -> str:
    """A name with case, padding and the kind of space set aside."""
    return re.sub(r"[\s_-]+", "_", tidy(name).casefold())


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str], name: str) -> int:
    """The row with the most wanted names; failing that, the first full row of words."""
    cells = [[tidy(cell) for cell in row] for row in rows]
    sought = set(map(loosely, wanted))
    filled = [[cell for cell in row if cell] for row in cells]
    if not any(filled):
        raise DataError(f"{name} is empty. Check the path, or export the data again.")
    hits = [(len(sought.intersection(map(loosely, row))), len(row)) for row in filled]
    if max(hits)[0]:
        return hits.index(max(hits))
    widest = max(map(len, filled))
    has_number = [any(map(_ANY_NUMBER.fullmatch, row)) for row in filled]
    if widest == 1 and any(has_number):
        words = [
            i for i in range(has_number.index(True)) if filled[i] and filled[i][0] not in MISSING
        ]
        candidates = words[-1:]
    else:
        # A header may lack the name of a column of row labels, and may hold years.
        full = [i for i, row in enumerate(filled) if len(row) >= max(widest - 1, min(widest, 2))]
        candidates = [i for i in full[:3] if not has_number[i]] or full[:1]
    if not candidates or all(map(_ANY_NUMBER.fullmatch, filled[candidates[0]])):
        raise DataError(f"{name} has no row of column names. Add one above the data.")
    return candidates[0]


def _strip(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct, dtype=object).astype(str).str.strip().str.normalize("NFC")
    text = text.mask(text.isin(MISSING))
    return pd.Series(text.array.take(codes, allow_fill=True), column.index, name=column.name)


def _plain_digits(text: pd.Series) -> pd.Series:
    return text.str.normalize("NFKC").str.replace("−", "-")


def _readings(column: pd.Series) -> set[str]:
    """The decimal marks under which every cell is a number; "plain" if it does not matter."""
    text = _plain_digits(pd.Series(column.dropna().unique(), dtype=str))
    marks = {mark for mark, pattern in _NUMBER.items() if text.str.fullmatch(pattern).all()}
    return {"plain"} if marks and not text.str.contains("[.,]").any() else marks


def _to_numbers(column: pd.Series, decimal: str) -> pd.Series:
    thousands = "," if decimal == "." else "."
    text = _plain_digits(column).str.replace(f"[{thousands} '’]", "", regex=True)
    return pd.to_numeric(text.str.replace(",", ".").astype(object))


def _drop_footer(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Blank rows, and remarks that stand alone under a blank row or start with '#'."""
    filled = frame.notna().sum(axis=1).to_numpy()
    if frame.shape[1] == 1 and filled.any():
        # With one column, a blank among the values can only be a missing value.
        return frame.iloc[filled.argmax() : len(frame) - filled[::-1].argmax()]
    if frame.size:
        first = frame.iloc[:, 0]
        end = len(frame)
        while end and (
            filled[end - 1] == 0
            or (
                filled[end - 1] == 1
                and isinstance(cell := first.iloc[end - 1], str)
                and not _ANY_NUMBER.fullmatch(cell)
            )
        ):
            end -= 1
        remarks = first.iloc[end:].dropna()
        if len(remarks) and (filled[end] == 0 or remarks.str.startswith("#").all()):
            warn(f"The remark under the table in {name} is not data: {remarks.iloc[0][:60]!r}.")
            frame, filled = frame.iloc[:end], filled[:end]
    return frame[filled > 0]


def interpret(
    frame: pd.DataFrame,
    header: Sequence[Any],
    name: str,
    wanted: Sequence[str],
    decimal: str | None,
    usual: dict[str, str],
) -> pd.DataFrame:
    """Name the columns and turn those that hold only numbers into numbers.

    `usual` gives the decimal mark to assume, for cells like 1.234 and like 1,234, where nothing
    else in the file settles it. A mark that it lacks is ambiguous.
    """
    names = [tidy(cell) for cell in header] + [""] * (frame.shape[1] - len(header))
    frame = (
        frame.apply(lambda c: c if c.dtype.kind in "iufbM" else _strip(c)) if len(frame) else frame
    )
    used = [i for i, label in enumerate(names) if label or frame.iloc[:, i].notna().any()]
    frame = _drop_footer(frame.iloc[:, used].set_axis(range(len(used)), axis=1), name)
    names = [names[i] or f"column_{i + 1}" for i in used]
    readings = {i: _readings(frame[i]) for i in frame.columns if frame[i].dtype.kind not in "iufbM"}
    settled = {mark for marks in readings.values() if len(marks) == 1 for mark in marks} - {"plain"}
    for i, marks in readings.items():
        if len(marks) == 2:
            example = frame[i][frame[i].str.contains("[.,]", na=False)].iloc[0]
            mark = decimal or (min(settled) if len(settled) == 1 else usual.get(example[-4]))
            if mark is None and (not wanted or loosely(names[i]) in map(loosely, wanted)):
                raise DataError(
                    f"In {name}, {names[i]!r} holds {example!r}, which may have a decimal mark or "
                    'a thousands separator. Save it without separators, or give decimal="." or '
                    'decimal="," to read_table, or in a model file: '
                    f'data = {{ path = "{name}", decimal = "," }}.'
                )
            marks = {mark} if mark else set()
        if marks:
            frame[i] = _to_numbers(frame[i], "," if marks == {","} else ".")
    for i in frame.columns:
        # A blank row makes whole numbers floats; the clean file's would not be.
        values = frame[i].to_numpy()
        if values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and (values % 1 == 0).all():
            frame[i] = values.astype(np.int64)
    return frame.set_axis(names, axis=1).reset_index(drop=True)
