"""Rows that sum up the others, known by their arithmetic first and by their label second."""

import re
from collections.abc import Iterable, Mapping
from enum import IntEnum

import numpy as np

from heapbayes.errors import warn
from heapbayes.validate.cells import MISSING, is_number

LAST_ROWS = 8
_BEYOND_CHANCE = 5  # terms in a sum that a record would hardly equal by luck
_WORDS = re.compile(
    r"(grand |sub-?)?tota(l|ls|le|les|al|lt|ux)( g[eé]n[eé]ral| geral)?|sum|summ[ae]|som|somm[ae]"
    r"|s[ou]ma|(ins)?gesamt(ergebnis|summe)?|razem|ogółem|celkem|összesen|yhteensä|i alt|toplam"
    r"|jumlah|jumla|итого|всего|разом|σύνολο"
    r"|合计|总计|合計|總計|총계|합계|المجموع|कुल|รวม|tổng( cộng)?"
    r"|mean|average|avg|mittelwert|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde|среднее"
    r"|平均值?|median|min(imum)?|max(imum)?|count|sd|st\.? ?dev|std\.?( dev\.?)?"
)

type Numbers = Mapping[int, np.ndarray]


class _Match(IntEnum):
    """How a value agrees with the others in its column, from weak to beyond chance."""

    NONE = 0
    OTHER_STATISTIC = 1
    LIKELY = 2
    MEAN = 3
    SUM = 4


def _match(value: float, others: np.ndarray) -> _Match:
    others = others[np.isfinite(others)]
    terms = np.count_nonzero(others)
    if terms < 2:
        return _Match.NONE
    decimals = len(np.format_float_positional(value, 8, trim="-").partition(".")[2])

    def equals(statistic: float) -> bool:
        return bool(abs(value - statistic) <= 0.5001 * 10.0**-decimals + 1e-12 * abs(statistic))

    if equals(others.sum()) and abs(value) > np.abs(others).max():
        return _Match.SUM if terms >= _BEYOND_CHANCE else _Match.LIKELY
    if equals(others.mean()) and others.min() < others.max():
        # A mean has more decimals than the records, or agrees to more digits than luck gives.
        finer = decimals and np.allclose(others, others.round(decimals - 1), 0, 1e-9)
        close = 10.0**-decimals < 1e-4 * others.std()
        imputed = value in others
        sure = (finer or close) and terms >= _BEYOND_CHANCE and not imputed
        return _Match.MEAN if sure else _Match.LIKELY
    rest = np.median(others), others.min(), others.max(), len(others), others.std(ddof=1)
    return _Match.OTHER_STATISTIC if any(map(equals, (*rest, others.std()))) else _Match.NONE


def _label(row: list[str], others: Iterable[list[str]]) -> tuple[bool, bool]:
    """Whether it has a word for a total that others lack, and a word where they have numbers."""
    known = misplaced = False
    others = [other for other in others if other is not row]
    for i, cell in enumerate(map(str.strip, row)):
        if cell.isdigit() or cell in MISSING or is_number(cell):
            continue
        beside = {other[i].strip() for other in others if i < len(other)}.difference(MISSING)
        known |= cell not in beside and bool(_WORDS.fullmatch(cell.casefold().rstrip(": ")))
        misplaced |= bool(beside) and all(map(is_number, beside))
    return known, misplaced


def _judge(numbers: Numbers, row: int, others: slice, label: tuple[bool, bool]) -> str | None:
    """One of "total", "doubtful" and None."""
    known, misplaced = label
    found = [_match(x[row], x[others]) for x in numbers.values() if np.isfinite(x[row])]
    least, most = min(found, default=_Match.NONE), max(found, default=_Match.NONE)
    signs = known, misplaced, most >= _Match.MEAN, least >= _Match.LIKELY
    if (sum(signs) > 1 and (known or most >= _Match.MEAN)) or found.count(_Match.SUM) > 1:
        return "total"
    return "doubtful" if known or most >= _Match.MEAN or (misplaced and least) else None


def _subtotals(x: np.ndarray) -> list[int]:
    """Rows that each sum those since the last, if they account for the whole column."""
    x = np.nan_to_num(x)
    if len(x) < 2 * _BEYOND_CHANCE or x.min() < 0:
        return []
    before, slack = np.r_[0, np.cumsum(x)], 1e-12 * x.sum()
    grand = abs(3 * x[-1] - before[-1]) <= slack
    rows, row = [], len(x) - 1 - grand
    while row >= 0:
        start = int(np.searchsorted(before, before[row] - x[row] - slack))
        if abs(before[row] - before[start] - x[row]) > slack or np.count_nonzero(x[start:row]) < 2:
            return []
        rows.append(row)
        row = start - 1
    if len(rows) < 2 or np.count_nonzero(x) < (_BEYOND_CHANCE + 1) * len(rows):
        return []
    return rows + [len(x) - 1] * int(grand)


def find_totals(
    numbers: Numbers, lines: np.ndarray, whole_rows: Mapping[int, list[str]], name: str, unit: str
) -> np.ndarray:
    """Which rows are totals: the last few, the first, or subtotals throughout.

    `numbers` holds some of the columns, and `whole_rows` the first and last rows by line.
    """
    count = len(lines)
    verdicts: dict[int, str | None] = {}
    plain = lines[: max(count - LAST_ROWS, count // 2, 2)]
    sample = [whole_rows[line] for line in plain[np.isin(plain, list(whole_rows))]]

    def judge(row: int, others: slice) -> str | None:
        return _judge(numbers, row, others, _label(whole_rows.get(lines[row], []), sample))

    for x in numbers.values():
        verdicts |= dict.fromkeys(_subtotals(x), "total")
    if not verdicts and count > 2:
        # A block of totals runs to the end, and each is of the records above the block.
        for end in range(max(count - LAST_ROWS, 2), count):
            if verdict := judge(end, slice(end)):
                block = {row: judge(row, slice(end)) for row in range(end + 1, count)}
                if all(block.values()):
                    verdicts = {end: verdict} | block
                    if "total" in verdicts.values():
                        verdicts = dict.fromkeys(verdicts, "total")
                    break
                if verdict == "total":
                    verdicts = {end: "doubtful"}
        verdicts[0] = judge(0, slice(1, min(verdicts, default=count)))

    def described(verdict: str) -> str:
        found = sorted(lines[row] for row, one in verdicts.items() if one == verdict)
        if not found:
            return ""
        shown = " ".join(" ".join(whole_rows.get(found[-1], [])[:20]).split())[:60]
        listed = f"{', '.join(map(str, found[:3]))}{', ...' if len(found) > 3 else ''}"
        return f"{unit}{'s' * (len(found) > 1)} {listed} of {name} ({shown!r})"

    if where := described("total"):
        warn(f"Left out {where}: a total or other summary of the rows, not a record.")
    if where := described("doubtful"):
        warn(f"Kept {where}, which may be a total of the other rows. If it is, delete it.")
    totals = np.zeros(count, dtype=bool)
    totals[[row for row, verdict in verdicts.items() if verdict == "total"]] = True
    return totals
