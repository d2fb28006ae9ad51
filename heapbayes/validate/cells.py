"""From cells as people write them to numbers, text and missing values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from heapbayes.errors import DataError, warn
from heapbayes.validate.names import Wanted, is_identifier

# "None" is left out: it is a common answer, as in "education: None".
MISSING = [
    *("", ".", "NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "#N/A", "#NULL!", "<NA>"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"),
]
_MISSING = pa.array(MISSING, pa.large_string())
_TRUTH = {"True": True, "TRUE": True, "true": True, "False": False, "FALSE": False, "false": False}


def _number_pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    return rf"[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_BARE = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:inf(?:inity)?))"
is_number = re.compile("|".join(_NUMBER.values())).fullmatch


@dataclass(frozen=True)
class Marks:
    """How a file writes its numbers."""

    decimal: str | None
    usual: Mapping[str, str]
    """The decimal mark to assume for cells like 1.234 and like 1,234, where nothing else in the
    file settles it. A mark that it lacks is ambiguous."""
    standard: bool = False
    """Whether 1.234, inf and TRUE mean what they do to a program, as in a file with commas."""


def clean(cells: pa.Array) -> pa.Array:
    """Without padding, and null where missing."""
    text = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(text, _MISSING), pa.scalar(None, text.type), text)


def _plain_digits(text: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        return text
    return pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")


def _matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def _all(text: pa.Array, pattern: str) -> bool:
    return bool(pc.all(_matches(text, pattern), min_count=0).as_py())


def _bare(text: pa.Array, decimal: str) -> pa.Array:
    thousands = "," if decimal == "." else "."
    text = pc.replace_substring_regex(text, f"^[+]|[{thousands} '’]", "")
    return pc.replace_substring(text, ",", ".")


def _floats(text: pa.Array) -> np.ndarray:
    return text.cast(pa.float64()).to_numpy(zero_copy_only=False)


def any_numbers(text: pa.Array, decimal: str) -> np.ndarray:
    """Cells as floats, NaN if they are not numbers, with the mark that suits the most cells."""
    if decimal == "." or not pc.any(pc.match_substring(text, ".")).as_py():
        try:
            return _floats(text)
        except pa.ArrowInvalid:
            pass
    coded = text.dictionary_encode()
    distinct = _plain_digits(coded.dictionary)
    fits = {mark: _matches(distinct, _NUMBER[mark]) for mark in (decimal, ".", ",")}
    mark = max(fits, key=lambda one: fits[one].true_count)
    numbers = pc.if_else(fits[mark], _bare(distinct, mark), pa.scalar(None, text.type))
    return _floats(numbers.cast(pa.float64()).take(coded.indices))


def whole_with_gaps(values: np.ndarray, absent: np.ndarray) -> Any:
    """Floats with NaN where that is exact, and otherwise integers that can be missing."""
    if not absent.any():
        return values
    if np.abs(values[~absent].astype(float)).max(initial=0) < 2**53:
        return np.where(absent, np.nan, values)
    return pd.arrays.IntegerArray(values, absent)


def warn_if_rounded(values: np.ndarray, exact_below: int, column: str, name: str) -> None:
    """For numbers that were stored as floats before they reached us."""
    sizes = np.abs(values[np.isfinite(values)])
    if sizes.max(initial=0) >= exact_below and (sizes % 1 == 0).all():
        warn(
            f"In {name}, {column!r} holds numbers as long as {sizes.max():.0f}, whose last digits "
            "the file does not keep. If they are IDs, different ones may have become the same; "
            "export them again as text."
        )


def _readings(distinct: pa.Array, standard: bool) -> set[str]:
    """The decimal marks under which every cell is a number; "plain" if it does not matter."""
    if _all(distinct, _BARE if standard else r"[+-]?\d+"):
        return {"plain"}
    text = _plain_digits(distinct)
    marks = {mark for mark, pattern in _NUMBER.items() if _all(text, pattern)}
    return {"plain"} if marks and _all(text, "[^.,]*") else marks


def _numbers(distinct: pa.Array, decimal: str, column: str, name: str) -> np.ndarray | None:
    """The number for each spelling; None if numbers would merge what the text tells apart."""
    text = _bare(_plain_digits(distinct), decimal)
    values = _floats(text)
    if np.abs(values).max(initial=0) >= 2**53:
        whole = pc.replace_substring_regex(text, r"\.0*$", "")
        if not _all(whole, r"-?\d+"):
            warn_if_rounded(values, 2**53, column, name)
        else:
            try:
                kind = pa.int64() if values.max() < 2**63 else pa.uint64()
                values = whole.cast(kind).to_numpy()
            except pa.ArrowInvalid:
                return None
    order = np.argsort(values, kind="stable")
    twins = np.flatnonzero(values[order][1:] == values[order][:-1])
    if not len(twins):
        return values
    pairs = list(zip(*(text.take(order[twins + i]).to_pylist() for i in (0, 1)), strict=True))
    padded = [pair for pair in pairs if any(re.fullmatch(r"0\d+", cell) for cell in pair)]
    longest = max(padded, key=lambda pair: max(map(len, pair)), default=None)
    # Household 1, persons 1 and 10.
    dotted = next((pair for pair in pairs if all(re.search(r"\.\d*[1-9]", c) for c in pair)), None)
    if (pair := longest or (dotted if is_identifier(column) else None)) is None:
        return values
    opening = f"In {name}, {column!r} holds both {pair[0]!r} and {pair[1]!r}"
    if is_identifier(column) or max(map(len, pair)) > 2:
        warn(f"{opening}, so it is kept as text. If they are one number, write them alike.")
        return None
    warn(f"{opening}, which are read as one number. If they are IDs, put a letter before them.")
    return values


def _column(coded: pa.DictionaryArray, values: np.ndarray | None, standard: bool) -> Any:
    absent = coded.is_null().to_numpy(zero_copy_only=False)
    codes = coded.indices.fill_null(0).to_numpy()
    if values is None:
        words = pc.utf8_normalize(coded.dictionary, "NFC")
        if standard and len(words) <= len(_TRUTH) and not absent.any():
            truth = [_TRUTH.get(word) for word in words.to_pylist()]
            if None not in truth:
                return np.array(truth)[codes]
        return pd.array(words.take(coded.indices), dtype="str")
    if not len(values):
        return np.full(len(codes), np.nan)
    if values.dtype.kind != "f":
        return whole_with_gaps(values[codes], absent)
    return np.where(absent, np.nan, values[codes])


def _whole_if_possible(column: Any) -> Any:
    if column.dtype.kind != "f":
        return column
    values = np.asarray(column)
    whole = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    return values.astype(np.int64) if whole else values


def interpret(
    columns: dict[int, Any],
    names: Sequence[str],
    name: str,
    wanted: Wanted,
    marks: Marks,
    read: int,
) -> pd.DataFrame | None:
    """Name the columns, and turn the text of those that hold only numbers into numbers.

    Gives None if only `read` of the columns were read, and the others may settle a decimal mark.
    """
    coded = {
        i: columns.pop(i).dictionary_encode()
        for i in list(columns)
        if isinstance(columns[i], pa.Array)
    }
    readings = {i: _readings(text.dictionary, marks.standard) for i, text in coded.items()}
    settled = {mark for found in readings.values() if len(found) == 1 for mark in found} - {"plain"}
    if not (marks.decimal or settled) and read < len(names) and {".", ","} in readings.values():
        return None
    for i, found in readings.items():
        text = coded.pop(i)
        if len(found) == 2:
            digits = _plain_digits(text.dictionary)
            example = digits.filter(pc.match_substring_regex(digits, "[.,]"))[0].as_py()
            usual = marks.usual.get(re.findall("[.,]", example)[-1])
            mark = marks.decimal or (min(settled) if len(settled) == 1 else usual)
            if mark is None and wanted.includes(names[i]):
                raise DataError(
                    f"In {name}, {names[i]!r} holds {example!r}, which may have a decimal mark or "
                    'a thousands separator. Save it without separators, or give decimal="." or '
                    'decimal="," to read_table, or in a model file: '
                    f'data = {{ path = "{name}", decimal = "," }}.'
                )
            found = {mark} if mark else set()
        decimal = "," if found == {","} else "."
        values = _numbers(text.dictionary, decimal, names[i], name) if found else None
        columns[i] = _column(text, values, marks.standard)
    places = sorted(columns)
    frame = pd.DataFrame({i: _whole_if_possible(columns.pop(i)) for i in places})
    return frame.set_axis([names[i] for i in places], axis=1)
