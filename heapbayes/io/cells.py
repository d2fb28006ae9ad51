"""From cells as people write them to numbers, text and missing values.

Throughout the readers, `name` is the file's name, for messages.
"""

import re
import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from heapbayes.errors import DataError, warn
from heapbayes.io.names import Wanted, is_identifier
from heapbayes.validate.types import FLOATS_EXACT_BELOW

# "None" is left out: it is a common answer, as in "education: None".
MISSING = ["", ".", "NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null"]
MISSING += ["#N/A", "#NULL!", "<NA>"]
MISSING += [f".{letter}" for letter in string.ascii_lowercase + "_"]  # Stata's and SAS's
_MISSING_IN_ARROW = pa.array(MISSING, pa.large_string())
_TRUTH = {"True": True, "TRUE": True, "true": True, "False": False, "FALSE": False, "false": False}

_BOTH_MARKS = {".", ","}
_NO_MARK = "plain"
"""The reading of a column of numbers to which the file's decimal mark makes no difference."""
_LONGEST_PADDED_NUMBER = 2
"""In characters. "01" is how people write a month or a day, but "001" is how they write an ID."""


def _number_pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    return rf"[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"


_NUMBER_BY_MARK = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_STANDARD_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:inf(?:inity)?))"
_INTEGER = r"[+-]?\d+"

is_number = re.compile("|".join(_NUMBER_BY_MARK.values())).fullmatch
"""Whether a cell is a number under either decimal mark."""


@dataclass(frozen=True)
class Marks:
    """How a file writes its numbers."""

    decimal: str | None
    """The decimal mark, if the user gave it."""
    usual: Mapping[str, str]
    """The decimal mark to assume for cells like 1.234 and like 1,234, where nothing else in the
    file settles it. A mark that it lacks is ambiguous."""
    standard: bool = False
    """Whether 1.234, inf and TRUE mean what they do to a program, as in a file with commas."""


def clean(cells: pa.Array) -> pa.Array:
    """Strip the cells of padding, and make those null that stand for a missing value."""
    text = pc.utf8_trim_whitespace(cells)
    is_missing = pc.is_in(text, _MISSING_IN_ARROW)
    return pc.if_else(is_missing, pa.scalar(None, text.type), text)


def _plain_digits(text: pa.Array) -> pa.Array:
    """Replace full-width digits, special spaces and the true minus sign by their ASCII forms."""
    if pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        return text
    return pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")


def _matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def _all_match(text: pa.Array, pattern: str) -> bool:
    return bool(pc.all(_matches(text, pattern), min_count=0).as_py())


def _standardised(text: pa.Array, decimal: str) -> pa.Array:
    """Write numbers with a decimal point, and without a plus sign or thousands separators."""
    thousands = "," if decimal == "." else "."
    text = pc.replace_substring_regex(text, f"^[+]|[{thousands} '’]", "")
    return pc.replace_substring(text, ",", ".")


def _floats(text: pa.Array) -> np.ndarray:
    return text.cast(pa.float64()).to_numpy(zero_copy_only=False)


def any_numbers(text: pa.Array, decimal: str) -> np.ndarray:
    """The cells as floats, NaN if they are not numbers, with the mark that suits the most cells."""
    if decimal == "." or not pc.any(pc.match_substring(text, ".")).as_py():
        try:
            return _floats(text)
        except pa.ArrowInvalid:
            pass
    coded = text.dictionary_encode()
    spellings = _plain_digits(coded.dictionary)
    # `decimal` comes first, so that it wins a tie.
    fits = {mark: _matches(spellings, _NUMBER_BY_MARK[mark]) for mark in (decimal, ".", ",")}
    best_mark = max(fits, key=lambda mark: fits[mark].true_count)
    null = pa.scalar(None, text.type)
    numbers = pc.if_else(fits[best_mark], _standardised(spellings, best_mark), null)
    return _floats(numbers.cast(pa.float64()).take(coded.indices))


def whole_with_gaps(values: np.ndarray, is_missing: np.ndarray) -> Any:
    """Hold integers with gaps as floats where that is exact, or else as nullable integers."""
    if not is_missing.any():
        return values
    largest = np.abs(values[~is_missing].astype(float)).max(initial=0)
    if largest < FLOATS_EXACT_BELOW:
        return np.where(is_missing, np.nan, values)
    return pd.arrays.IntegerArray(values, is_missing)


def warn_if_rounded(values: np.ndarray, exact_below: int, column: str, name: str) -> None:
    """Warn of whole numbers that are too long for the floats in which a file stored them."""
    sizes = np.abs(values[np.isfinite(values)])
    if sizes.max(initial=0) >= exact_below and (sizes % 1 == 0).all():
        warn(
            f"In {name}, {column!r} holds numbers as long as {sizes.max():.0f}, whose last digits "
            "the file does not keep. If they are IDs, different ones may have become the same; "
            "export them again as text."
        )


def _readings(spellings: pa.Array, standard: bool) -> set[str]:
    """The decimal marks under which every cell is a number. A column of text has none."""
    if _all_match(spellings, _STANDARD_NUMBER if standard else _INTEGER):
        return {_NO_MARK}
    text = _plain_digits(spellings)
    marks = {mark for mark, pattern in _NUMBER_BY_MARK.items() if _all_match(text, pattern)}
    if marks and _all_match(text, "[^.,]*"):
        return {_NO_MARK}
    return marks


def _exact_numbers(text: pa.Array, column: str, name: str) -> np.ndarray | None:
    """Floats, or integers where floats would lose digits; None if integers are too short too."""
    values = _floats(text)
    if np.abs(values).max(initial=0) < FLOATS_EXACT_BELOW:
        return values
    digits = pc.replace_substring_regex(text, r"\.0*$", "")
    if not _all_match(digits, r"-?\d+"):
        warn_if_rounded(values, FLOATS_EXACT_BELOW, column, name)
        return values
    integer_type = pa.int64() if values.max() < 2**63 else pa.uint64()
    try:
        return digits.cast(integer_type).to_numpy()
    except pa.ArrowInvalid:
        return None


def _equal_pairs(text: pa.Array, values: np.ndarray) -> list[tuple[str, str]]:
    """Pairs of spellings of the same number, such as "01" and "1"."""
    order = np.argsort(values, kind="stable")
    ascending = values[order]
    ties = np.flatnonzero(ascending[1:] == ascending[:-1])
    firsts = text.take(order[ties]).to_pylist()
    seconds = text.take(order[ties + 1]).to_pylist()
    return list(zip(firsts, seconds, strict=True))


def _longer_length(pair: tuple[str, str]) -> int:
    return max(map(len, pair))


def _possible_ids(pairs: list[tuple[str, str]], column: str) -> tuple[str, str] | None:
    """A pair of spellings of one number that may be two different IDs, if there is one."""
    padded = [pair for pair in pairs if any(re.fullmatch(r"0\d+", cell) for cell in pair)]
    if padded:
        return max(padded, key=_longer_length)
    if pairs and is_identifier(column):
        # 1.1 and 1.10 may be household 1, persons 1 and 10.
        for pair in pairs:
            if all(re.search(r"\.\d*[1-9]", cell) for cell in pair):
                return pair
    return None


def _numbers(spellings: pa.Array, decimal: str, column: str, name: str) -> np.ndarray | None:
    """The number for each spelling; None if numbers would merge what the text tells apart."""
    text = _standardised(_plain_digits(spellings), decimal)
    values = _exact_numbers(text, column, name)
    if values is None:
        return None
    pair = _possible_ids(_equal_pairs(text, values), column)
    if pair is None:
        return values
    first, second = pair
    clash = f"In {name}, {column!r} holds both {first!r} and {second!r}"
    if is_identifier(column) or _longer_length(pair) > _LONGEST_PADDED_NUMBER:
        warn(f"{clash}, so it is kept as text. If they are one number, write them alike.")
        return None
    warn(f"{clash}, which are read as one number. If they are IDs, put a letter before them.")
    return values


def _text_column(coded: pa.DictionaryArray, standard: bool) -> Any:
    """A column of text, or of booleans if a standard file has only true and false in it."""
    words = pc.utf8_normalize(coded.dictionary, "NFC")
    if standard and len(words) <= len(_TRUTH) and not coded.null_count:
        truths = [_TRUTH.get(word) for word in words.to_pylist()]
        if None not in truths:
            return np.array(truths)[coded.indices.to_numpy()]
    return pd.array(words.take(coded.indices), dtype="str")


def _number_column(coded: pa.DictionaryArray, values: np.ndarray) -> Any:
    """A column of numbers, from the value of each of its spellings."""
    if not len(values):
        return np.full(len(coded), np.nan)
    is_missing = coded.is_null().to_numpy(zero_copy_only=False)
    by_row = values[coded.indices.fill_null(0).to_numpy()]
    if values.dtype.kind != "f":
        return whole_with_gaps(by_row, is_missing)
    return np.where(is_missing, np.nan, by_row)


def _whole_if_possible(column: Any) -> Any:
    if column.dtype.kind != "f":
        return column
    values = np.asarray(column)
    if (np.abs(values) < FLOATS_EXACT_BELOW).all() and (values == np.floor(values)).all():
        return values.astype(np.int64)
    return values


def _proven_marks(readings: Mapping[int, set[str]]) -> set[str]:
    """The decimal marks of the columns that can be read in only one way."""
    return {mark for mark in _BOTH_MARKS if {mark} in readings.values()}


def _first_with_mark(spellings: pa.Array) -> str:
    text = _plain_digits(spellings)
    return text.filter(pc.match_substring_regex(text, "[.,]"))[0].as_py()


def _likely_mark(example: str, marks: Marks, proven: set[str]) -> str | None:
    """The decimal mark of a column that either would suit, such as one with `example` 1,234.

    The user's word comes first, then the file's other columns, then the custom of such files.
    """
    if marks.decimal is not None:
        return marks.decimal
    if len(proven) == 1:
        return next(iter(proven))
    last_mark = re.findall("[.,]", example)[-1]
    return marks.usual.get(last_mark)


def _ambiguous(name: str, column: str, example: str) -> DataError:
    return DataError(
        f"In {name}, {column!r} holds {example!r}, which may have a decimal mark or "
        'a thousands separator. Save it without separators, or give decimal="." or '
        'decimal="," to read_table, or in a model file: '
        f'data = {{ path = "{name}", decimal = "," }}.'
    )


def _typed(
    coded: pa.DictionaryArray, reading: set[str], standard: bool, column: str, name: str
) -> Any:
    """A column as numbers if it has a reading as such, and otherwise as text."""
    if reading:
        decimal = "," if reading == {","} else "."
        values = _numbers(coded.dictionary, decimal, column, name)
        if values is not None:
            return _number_column(coded, values)
    return _text_column(coded, standard)


def interpret(
    columns: dict[int, Any],
    names: Sequence[str],
    name: str,
    wanted: Wanted,
    marks: Marks,
    is_partial: bool,
) -> pd.DataFrame | None:
    """Name the columns, and turn the text of those that hold only numbers into numbers.

    `columns` goes by position in the header, and is emptied on the way to save memory. If some of
    the file's columns were not read (`is_partial`) and may settle a decimal mark, this gives None.
    """
    text_positions = [i for i in columns if isinstance(columns[i], pa.Array)]
    coded = {i: columns.pop(i).dictionary_encode() for i in text_positions}
    readings = {i: _readings(coded[i].dictionary, marks.standard) for i in text_positions}
    proven = _proven_marks(readings)
    is_unsettled = _BOTH_MARKS in readings.values() and marks.decimal is None and not proven
    if is_unsettled and is_partial:
        return None

    for i, reading in readings.items():
        if reading == _BOTH_MARKS:
            example = _first_with_mark(coded[i].dictionary)
            mark = _likely_mark(example, marks, proven)
            if mark is None and wanted.includes(names[i]):
                raise _ambiguous(name, names[i], example)
            reading = set() if mark is None else {mark}
        columns[i] = _typed(coded.pop(i), reading, marks.standard, names[i], name)

    positions = sorted(columns)
    frame = pd.DataFrame({i: _whole_if_possible(columns.pop(i)) for i in positions})
    return frame.set_axis([names[i] for i in positions], axis=1)
