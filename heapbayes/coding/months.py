"""Months, given as whole numbers, dates or text. A calendar month is counted from year zero."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, SpecificationError
from heapbayes.validate import columns, limits
from heapbayes.validate.types import Ints

_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_SHORTEST_NAME = 3
_SIGN = r"[-/. ]"
_YEAR_FIRST = re.compile(
    rf"(?P<year>\d{{4}})(?:{_SIGN}|m)(?P<month>\d\d?)(?:{_SIGN}\d\d?(?:[t ].*)?)?"
)
_YEAR_LAST = re.compile(
    rf"(?P<first>\d\d?){_SIGN}(?:(?P<second>\d\d?){_SIGN})?(?P<year>\d{{4}})(?: .*)?"
)
_COMPACT = re.compile(r"(?P<year>(?:1[89]|2[01])\d\d)(?P<month>\d\d)(?:[0-3]\d)?(?:\.0)?")
"""Such as 198410 or 19841031."""
_LEAST_WITH_DAY = 10**6
"""A compact date past this has a day too."""
_STATA_ORIGIN = 12 * 1960
_PANDAS_ORIGIN = 12 * 1970
_ROWS_SAMPLED = 50
"""The first rows show how a column is written. Reading it then checks them all."""
_FEWEST_FOR_PATTERN = 8
"""Fewer distinct numbers might all end in 01 to 12 by accident."""
_EXAMPLE = "Write months as whole numbers, as dates, or like 1985-04."


def month_of_year(text: str) -> int | None:
    """Give 0 to 11 for an English name of at least three letters, and None for other text."""
    word = text.strip().casefold().rstrip(".")
    if len(word) < _SHORTEST_NAME:
        return None
    for month, name in enumerate(_NAMES):
        if name.startswith(word):
            return month
    return None


class _Readings(NamedTuple):
    """The month of a date such as 03/04/1985, read either way; NaN where that is impossible."""

    day_first: float
    month_first: float


def _month_number(year: int | str, month: int | str) -> float:
    if not 1 <= int(month) <= 12:
        return np.nan
    return 12 * int(year) + int(month) - 1


def _unambiguous(year: int | str, month: int | str) -> _Readings:
    number = _month_number(year, month)
    return _Readings(number, number)


def _readings(value: Any) -> _Readings:
    if isinstance(value, datetime.date | pd.Period):
        return _unambiguous(value.year, value.month)
    text = str(value).strip().casefold()
    for pattern in (_YEAR_FIRST, _COMPACT):
        if match := pattern.fullmatch(text):
            return _unambiguous(match["year"], match["month"])
    if match := _YEAR_LAST.fullmatch(text):
        if match["second"] is None:
            return _unambiguous(match["year"], match["first"])
        return _Readings(
            day_first=_month_number(match["year"], match["second"]),
            month_first=_month_number(match["year"], match["first"]),
        )
    words = re.findall("[a-z]+", text)
    month = month_of_year(words[0]) if len(words) == 1 else None
    year = re.search(r"\d{4}", text)
    if month is not None and year is not None:
        return _unambiguous(year.group(), month + 1)
    return _Readings(np.nan, np.nan)


def _is_compact(column: pd.Series) -> bool:
    """Whether most values run the year and the month together, as 198410 does."""
    texts = column.head(_ROWS_SAMPLED).astype(str).str.strip()
    return bool(texts.str.fullmatch(_COMPACT).mean() > 0.5)


def is_calendar(column: pd.Series) -> bool:
    """Whether a column holds dates, or text that is mostly no number."""
    if column.dtype.kind in "iuf":
        return False
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    numbers = pd.to_numeric(column.head(_ROWS_SAMPLED).astype(str), errors="coerce")
    return bool(numbers.isna().mean() > 0.5)


def read_months(column: pd.Series, calendar: bool) -> Ints:
    """Read a column of dates, or else of whole numbers."""
    if calendar:
        return _read_dates(column)
    values = columns.numbers(column)
    columns.refuse(column, values != np.floor(values), "not whole months", _EXAMPLE)
    return values.astype(np.int64)


def _read_dates(column: pd.Series) -> Ints:
    """Read dates in the one order of day and month that suits them all."""
    positions, distinct = pd.factorize(column)
    readings = np.array([_readings(value) for value in distinct]).reshape(-1, 2)
    day_first, month_first = readings[positions].T
    columns.refuse(column, np.isnan(day_first) & np.isnan(month_first), "not a month", _EXAMPLE)
    may_be_day_first = not np.isnan(day_first).any()
    may_be_month_first = not np.isnan(month_first).any()
    if may_be_day_first == may_be_month_first:  # both orders suit every row, or neither does
        if may_be_day_first:
            fault = "open to swapping day and month"
        else:
            fault = "in mixed day and month order"
        remedy = (
            "Write them year first, like 1985-04-03, or convert the column with pd.to_datetime."
        )
        columns.refuse(column, day_first != month_first, fault, remedy)
    months = day_first if may_be_day_first else month_first
    return months.astype(np.int64)


def _read_argument(values: pd.Series, calendar: bool) -> list[int]:
    """Read the months of an argument, whose errors are the specification's and name no row."""
    try:
        return read_months(values, calendar).tolist()
    except DataError as error:
        raise SpecificationError(re.sub(r" in row \d+", "", str(error))) from None


@dataclass(frozen=True)
class Window:
    """The months of a panel, numbered from 0 inside."""

    first: int
    size: int
    calendar: bool
    """Whether its months are dates, and not plain numbers."""

    @classmethod
    def between(cls, window: Any) -> "Window":
        """Read the user's pair of the first and the last month."""
        if isinstance(window, str) or np.shape(window) != (2,):
            raise SpecificationError(f"window must be (first month, last month), not {window!r}.")
        ends = pd.Series(list(window), name="window")
        calendar = is_calendar(ends)
        if not calendar and _is_compact(ends):
            # Within one year, 198401 to 198412 count months as any other numbers do.
            first, last = _read_argument(ends, calendar=False)
            spans_years = first // 100 != last // 100
            calendar = spans_years or first > _LEAST_WITH_DAY
        first, last = _read_argument(ends, calendar)
        size = last - first + 1
        if not 2 <= size <= limits.MAX_WINDOW_MONTHS:
            raise SpecificationError(
                f"The window has {size:,} months; it needs at least 2, and the limit "
                f"is {limits.MAX_WINDOW_MONTHS}. {_EXAMPLE}"
            )
        return cls(first, size, calendar)

    def label(self, month: int) -> int | str:
        """Write one of the window's months as users do: a whole number, or like 1985-04."""
        if not self.calendar:
            return int(self.first + month)
        year, month_in_year = divmod(self.first + month, 12)
        return f"{year:04}-{month_in_year + 1:02}"

    def values(self, months: Ints) -> Any:
        """Give the window's months for a table: whole numbers, or monthly periods."""
        if self.calendar:
            return pd.PeriodIndex.from_ordinals(self.first + months - _PANDAS_ORIGIN, freq="M")
        return self.first + months

    def __str__(self) -> str:
        return f"{self.label(0)} to {self.label(self.size - 1)}"

    def read(self, column: pd.Series) -> Ints:
        """Read a column as months of the window, and refuse any outside it."""
        holds_dates = is_calendar(column) or (self.calendar and _is_compact(column))
        if len(column) > 0 and holds_dates != self.calendar:
            months = self._read_as_stata(column)
        else:
            months = read_months(column, self.calendar)
            if not self.calendar:
                self._refuse_short_years(column, months)
        months = months - self.first
        columns.refuse(
            column,
            (months < 0) | (months >= self.size),
            f"outside the window, {self}",
            "Widen window=, or leave those spells out.",
        )
        return months

    def _read_as_stata(self, column: pd.Series) -> Ints:
        """Read dates for a window of numbers, or the reverse, if the numbers are Stata's."""
        if self.calendar:
            months = read_months(column, calendar=False) + _STATA_ORIGIN
        else:
            months = read_months(column, calendar=True) - _STATA_ORIGIN
        is_inside = (months >= self.first) & (months < self.first + self.size)
        if is_inside.mean() <= 0.5:
            raise DataError(
                f"{column.name!r} and the window, {self}, must both be dates or both be whole "
                "numbers. Convert one."
            )
        return months

    def _refuse_short_years(self, column: pd.Series, months: Ints) -> None:
        """Refuse numbers such as 8504, which stand for April 1985 and do not count months."""
        seen = np.unique([self.first, *np.unique(months), self.first + self.size - 1])
        year, month = np.divmod(seen, 100)
        all_end_in_months = ((month >= 1) & (month <= 12)).all()
        if len(seen) >= _FEWEST_FOR_PATTERN and year[0] < year[-1] and all_end_in_months:
            raise DataError(
                f"{column.name!r} looks like years and months run together, as in {seen[-1]}, so "
                "it would jump by 89 at each new year. Write it and the window with the whole "
                "year, like 198504 or 1985-04."
            )

    def heaps(self, name: str, given: Any) -> tuple[int, ...]:
        """Read the heaping months of the argument `name`, which gives one entry or several."""
        is_several = isinstance(given, Iterable) and not isinstance(given, str)
        entries = list(given) if is_several else [given]
        months: set[int] = set()
        for entry in entries:
            months.update(self._months_meant_by(name, entry))
        return tuple(sorted(months))

    def _months_meant_by(self, name: str, entry: Any) -> Iterable[int]:
        """Give one month, or every such month in the window for a name such as "Apr"."""
        named_month = month_of_year(entry) if isinstance(entry, str) else None
        if named_month is not None:
            if not self.calendar:
                raise SpecificationError(
                    f"{name} names {entry!r}, but the months are plain numbers. Give their "
                    "numbers, or use dates."
                )
            return range((named_month - self.first) % 12, self.size, 12)
        [number] = _read_argument(pd.Series([entry], name=name), self.calendar)
        month = number - self.first
        if not 0 <= month < self.size:
            raise SpecificationError(f"{name} holds {entry!r}, outside the window, {self}.")
        return [month]
