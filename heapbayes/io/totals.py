"""Rows that sum up the others, known by their arithmetic first and by their label second."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum, IntEnum, auto
from typing import NamedTuple

import numpy as np

from heapbayes.errors import warn
from heapbayes.io.cells import MISSING, is_number
from heapbayes.validate.options import first_few
from heapbayes.validate.types import Mask

LAST_ROWS = 8
"""The rows at the end of a table that may be totals."""
_CONVINCING_TERMS = 5  # in a sum that a record would hardly equal by luck
_MOST_DECIMALS = 8
_HALF_A_DIGIT = 0.5001  # what rounding moves a printed statistic by, and a little more
_FLOAT_ERROR = 1e-12  # relative, of a sum
_CLOSE_TO_MEAN = 1e-4  # in standard deviations; a record is hardly so close by luck
_SHOWN_LINES = 3
_SHOWN_CELLS = 20
_SHOWN_CHARACTERS = 60
_SUMMARY_WORDS = re.compile(
    r"(grand |sub-?)?tota(l|ls|le|les|al|lt|ux)( g[eé]n[eé]ral| geral)?|sum|summ[ae]|som|somm[ae]"
    r"|s[ou]ma|(ins)?gesamt(ergebnis|summe)?|razem|ogółem|celkem|összesen|yhteensä|i alt|toplam"
    r"|jumlah|jumla|итого|всего|разом|σύνολο"
    r"|合计|总计|合計|總計|총계|합계|المجموع|कुल|รวม|tổng( cộng)?"
    r"|mean|average|avg|mittelwert|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde|среднее"
    r"|平均值?|median|min(imum)?|max(imum)?|count|sd|st\.? ?dev|std\.?( dev\.?)?"
)

type Numbers = Mapping[int, np.ndarray]
"""Columns by position in the header, with NaN for the cells that are not numbers."""


class _Match(IntEnum):
    """How a value agrees with the others in its column, from not at all to beyond luck."""

    NONE = 0
    OTHER_STATISTIC = 1
    LIKELY = 2
    MEAN = 3
    SUM = 4


class _Verdict(Enum):
    RECORD = auto()
    DOUBTFUL = auto()
    TOTAL = auto()


class _Label(NamedTuple):
    """What a row's text says of it."""

    names_summary: bool
    """It has a word such as "total", which the records lack."""
    is_misplaced: bool
    """It has a word where the records have numbers."""


def name_lines(lines: Sequence[int] | np.ndarray, unit: str) -> str:
    """Name some lines or rows for a message, as in "line 4" or "rows 4, 9, 12, ..."."""
    noun = f"{unit}s" if len(lines) > 1 else unit
    return f"{noun} {first_few(lines, _SHOWN_LINES)}"


def _is_too_exact_for_record(value: float, decimals: int, others: np.ndarray) -> bool:
    """Whether a value that equals the mean of the others can hardly be a record."""
    if value in others:
        return False  # the mean may have been imputed for missing values
    if decimals and np.allclose(others, others.round(decimals - 1), rtol=0, atol=1e-9):
        return True  # it has more decimals than the records
    return bool(10.0**-decimals < _CLOSE_TO_MEAN * others.std())


def _match(value: float, others: np.ndarray) -> _Match:
    """Find which statistic of the others a value is, to the decimals that it has."""
    others = others[np.isfinite(others)]
    terms = np.count_nonzero(others)
    if terms < 2:
        return _Match.NONE
    printed = np.format_float_positional(value, precision=_MOST_DECIMALS, trim="-")
    _, _, fraction = printed.partition(".")
    decimals = len(fraction)

    def equals(statistic: float) -> bool:
        tolerance = _HALF_A_DIGIT * 10.0**-decimals + _FLOAT_ERROR * abs(statistic)
        return bool(abs(value - statistic) <= tolerance)

    has_many_terms = terms >= _CONVINCING_TERMS
    if equals(others.sum()) and abs(value) > np.abs(others).max():
        return _Match.SUM if has_many_terms else _Match.LIKELY
    if equals(others.mean()) and others.min() < others.max():
        if has_many_terms and _is_too_exact_for_record(value, decimals, others):
            return _Match.MEAN
        return _Match.LIKELY
    statistics = [
        np.median(others),
        others.min(),
        others.max(),
        len(others),
        others.std(ddof=1),
        others.std(),
    ]
    if any(map(equals, statistics)):
        return _Match.OTHER_STATISTIC
    return _Match.NONE


def _label(row: list[str], records: Iterable[list[str]]) -> _Label:
    """Compare the words in a row with what some records have in the same columns."""
    others = [record for record in records if record is not row]
    names_summary = False
    is_misplaced = False
    for i, cell in enumerate(map(str.strip, row)):
        if cell.isdigit() or cell in MISSING or is_number(cell):
            continue
        same_column = {other[i].strip() for other in others if i < len(other)}.difference(MISSING)
        if cell not in same_column and _SUMMARY_WORDS.fullmatch(cell.casefold().rstrip(": ")):
            names_summary = True
        if same_column and all(map(is_number, same_column)):
            is_misplaced = True
    return _Label(names_summary, is_misplaced)


def _judge(numbers: Numbers, row: int, others: slice, label: _Label) -> _Verdict:
    """Judge whether a row sums up the others. A total takes two signs, one of them strong."""
    matches = []
    for column in numbers.values():
        if np.isfinite(column[row]):
            matches.append(_match(column[row], column[others]))
    weakest = min(matches, default=_Match.NONE)
    strongest = max(matches, default=_Match.NONE)
    strong_signs = [label.names_summary, strongest >= _Match.MEAN]
    weak_signs = [label.is_misplaced, weakest >= _Match.LIKELY]
    if all(strong_signs) or (any(strong_signs) and any(weak_signs)):
        return _Verdict.TOTAL
    if matches.count(_Match.SUM) > 1:
        return _Verdict.TOTAL
    if any(strong_signs) or (label.is_misplaced and weakest > _Match.NONE):
        return _Verdict.DOUBTFUL
    return _Verdict.RECORD


def _subtotals(column: np.ndarray) -> list[int]:
    """The rows that each sum those since the last, if they account for the whole column."""
    if np.isinf(column).any():
        return []
    values = np.nan_to_num(column)
    if len(values) < 2 * _CONVINCING_TERMS or values.min() < 0:
        return []
    sum_before = np.r_[0, np.cumsum(values)]
    tolerance = _FLOAT_ERROR * values.sum()
    last = len(values) - 1
    # The records, their subtotals and a grand total are each a third of the column's sum.
    has_grand_total = abs(3 * values[last] - sum_before[-1]) <= tolerance

    rows = []
    row = last - 1 if has_grand_total else last
    while row >= 0:
        start = int(np.searchsorted(sum_before, sum_before[row] - values[row] - tolerance))
        group_sum = sum_before[row] - sum_before[start]
        if abs(group_sum - values[row]) > tolerance or np.count_nonzero(values[start:row]) < 2:
            return []
        rows.append(row)
        row = start - 1
    if len(rows) < 2 or np.count_nonzero(values) < (_CONVINCING_TERMS + 1) * len(rows):
        return []
    if has_grand_total:
        rows.append(last)
    return rows


def _closing_block(judge: Callable[[int, slice], _Verdict], count: int) -> dict[int, _Verdict]:
    """Judge the last rows. A block of totals runs to the end, and each is of the records above."""
    verdicts = {}
    for start in range(max(count - LAST_ROWS, 2), count):
        records = slice(start)
        first_verdict = judge(start, records)
        if first_verdict is _Verdict.RECORD:
            continue
        block: dict[int, _Verdict] = {start: first_verdict}
        for row in range(start + 1, count):
            block[row] = judge(row, records)
        if _Verdict.RECORD not in block.values():
            if _Verdict.TOTAL in block.values():
                return dict.fromkeys(block, _Verdict.TOTAL)
            return block
        if first_verdict is _Verdict.TOTAL:
            # Records follow it, so it is only pointed out.
            verdicts = {start: _Verdict.DOUBTFUL}
    return verdicts


def _verdicts(
    numbers: Numbers, lines: np.ndarray, whole_rows: Mapping[int, list[str]]
) -> dict[int, _Verdict]:
    """Judge the rows that may be totals: subtotals throughout, or the last few and the first."""
    subtotals = []
    for column in numbers.values():
        subtotals += _subtotals(column)
    if subtotals:
        return dict.fromkeys(subtotals, _Verdict.TOTAL)
    count = len(lines)
    if count <= 2:
        return {}

    upper_lines = lines[: max(count - LAST_ROWS, count // 2, 2)]
    is_held_whole = np.isin(upper_lines, list(whole_rows))
    records = [whole_rows[line] for line in upper_lines[is_held_whole]]

    def judge(row: int, others: slice) -> _Verdict:
        label = _label(whole_rows.get(lines[row], []), records)
        return _judge(numbers, row, others, label)

    verdicts = _closing_block(judge, count)
    records_end = min(verdicts, default=count)
    verdicts[0] = judge(0, slice(1, records_end))
    return verdicts


def _described(lines: np.ndarray, whole_rows: Mapping[int, list[str]], name: str, unit: str) -> str:
    """Name some lines of a file, and quote the last of them."""
    cells = whole_rows.get(lines[-1], [])[:_SHOWN_CELLS]
    words = " ".join(cells).split()
    quotation = " ".join(words)[:_SHOWN_CHARACTERS]
    return f"{name_lines(lines, unit)} of {name} ({quotation!r})"


def find_totals(
    numbers: Numbers, lines: np.ndarray, whole_rows: Mapping[int, list[str]], name: str, unit: str
) -> Mask:
    """Find which rows are totals, and warn of them and of those in doubt.

    `numbers` holds some of the columns, and `whole_rows` the first and last rows by line.
    """
    is_total = np.zeros(len(lines), dtype=bool)
    is_doubtful = np.zeros(len(lines), dtype=bool)
    for row, verdict in _verdicts(numbers, lines, whole_rows).items():
        is_total[row] = verdict is _Verdict.TOTAL
        is_doubtful[row] = verdict is _Verdict.DOUBTFUL
    if is_total.any():
        where = _described(lines[is_total], whole_rows, name, unit)
        warn(f"Left out {where}: a total or other summary of the rows, not a record.")
    if is_doubtful.any():
        where = _described(lines[is_doubtful], whole_rows, name, unit)
        warn(f"Kept {where}, which may be a total of the other rows. If it is, delete it.")
    return is_total
