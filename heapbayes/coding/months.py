"""Months, given as whole numbers, dates or text."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from heapbayes.errors import DataError, SpecificationError
from heapbayes.validate import columns, limits

_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_SIGN = r"[-/. ]"
_YEAR_FIRST = re.compile(rf"(\d{{4}})(?:{_SIGN}|m)(\d\d?)(?:{_SIGN}\d\d?(?:[t ].*)?)?")
_YEAR_LAST = re.compile(rf"(\d\d?){_SIGN}(?:(\d\d?){_SIGN})?(\d{{4}})(?: .*)?")
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(\d\d)(?:[0-3]\d)?(?:\.0)?")  # 198410 or 19841031
_STATA_ORIGIN = 12 * 1960
_EXAMPLE = "Write months as whole numbers, as dates, or like 1985-04."


def month_of_year(text: str) -> int | None:
    """0 to 11 for an English name of at least three letters."""
    word = text.strip().casefold().rstrip(".")
    return next((i for i, name in enumerate(_NAMES) if word[2:] and name.startswith(word)), None)


def _readings(value: Any) -> tuple[float, float]:
    """Months since year zero if the day comes first, and if the month does; NaN if impossible."""

    def count(year: Any, month: Any) -> float:
        return 12 * int(year) + int(month) - 1 if 1 <= int(month) <= 12 else np.nan

    if isinstance(value, datetime.date | pd.Period):
        return (count(value.year, value.month),) * 2
    text = str(value).strip().casefold()
    if found := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return (count(found[1], found[2]),) * 2
    if found := _YEAR_LAST.fullmatch(text):
        return count(found[3], found[2] or found[1]), count(found[3], found[1])
    named = [month_of_year(word) for word in re.findall("[a-z]+", text)]
    if len(named) == 1 and named[0] is not None and (year := re.search(r"\d{4}", text)):
        return (count(year[0], named[0] + 1),) * 2
    return np.nan, np.nan


def _is_compact(column: pd.Series) -> bool:
    return bool(column.head(50).astype(str).str.strip().str.fullmatch(_COMPACT).mean() > 0.5)


def is_calendar(column: pd.Series) -> bool:
    if column.dtype.kind in "iufM" or isinstance(column.dtype, pd.PeriodDtype):
        return column.dtype.kind not in "iuf"
    return bool(pd.to_numeric(column.head(50).astype(str), errors="coerce").isna().mean() > 0.5)


def read_months(column: pd.Series, calendar: bool) -> NDArray[np.int64]:
    if not calendar:
        values = columns.numbers(column)
        columns.refuse(column, values != np.floor(values), "not whole months", _EXAMPLE)
        return values.astype(np.int64)
    codes, distinct = pd.factorize(column)
    both = np.array([_readings(value) for value in distinct]).reshape(-1, 2)[codes].T
    columns.refuse(column, np.isnan(both).all(axis=0), "not a month", _EXAMPLE)
    possible = ~np.isnan(both).any(axis=1)
    if possible.sum() != 1:
        columns.refuse(
            column,
            both[0] != both[1],
            "open to swapping day and month" if possible.all() else "in mixed day and month order",
            "Write them year first, like 1985-04-03, or convert the column with pd.to_datetime.",
        )
    return both[possible.argmax()].astype(np.int64)


@dataclass(frozen=True)
class Window:
    """The months of a panel, numbered from 0 inside."""

    first: int
    size: int
    calendar: bool

    @classmethod
    def between(cls, window: Any) -> "Window":
        if isinstance(window, str) or np.shape(window) != (2,):
            raise SpecificationError(f"window must be (first month, last month), not {window!r}.")
        ends = pd.Series(list(window), name="window")
        calendar = is_calendar(ends)
        if not calendar and _is_compact(ends):
            # Within one year, 198401 to 198412 count months as any other numbers do.
            low, high = _option(ends, calendar=False)
            calendar = low // 100 != high // 100 or low > 10**6
        first, last = _option(ends, calendar)
        if not 2 <= last - first + 1 <= limits.MAX_WINDOW_MONTHS:
            raise SpecificationError(
                f"The window has {last - first + 1:,} months; it needs at least 2, and the limit "
                f"is {limits.MAX_WINDOW_MONTHS}. {_EXAMPLE}"
            )
        return cls(first, last - first + 1, calendar)

    def label(self, month: int) -> int | str:
        year, rest = divmod(self.first + month, 12)
        return f"{year:04}-{rest + 1:02}" if self.calendar else int(self.first + month)

    def values(self, months: NDArray[np.int64]) -> Any:
        """As users see them: whole numbers, or monthly periods."""
        if self.calendar:
            return pd.PeriodIndex.from_ordinals(self.first + months - 12 * 1970, freq="M")
        return self.first + months

    def __str__(self) -> str:
        return f"{self.label(0)} to {self.label(self.size - 1)}"

    def _across(self, column: pd.Series) -> NDArray[np.int64]:
        """Dates in a window of numbers, or the reverse, if the numbers are Stata's for them."""
        if self.calendar:
            months = read_months(column, calendar=False) + _STATA_ORIGIN
        else:
            months = read_months(column, calendar=True) - _STATA_ORIGIN
        if ((months >= self.first) & (months < self.first + self.size)).mean() <= 0.5:
            raise DataError(
                f"{column.name!r} and the window, {self}, must both be dates or both be whole "
                "numbers. Convert one."
            )
        return months

    def _refuse_short_years(self, column: pd.Series, months: NDArray[np.int64]) -> None:
        seen = np.unique([self.first, *np.unique(months), self.first + self.size - 1])
        year, month = np.divmod(seen, 100)
        if len(seen) >= 8 and year[0] < year[-1] and ((month >= 1) & (month <= 12)).all():
            raise DataError(
                f"{column.name!r} looks like years and months run together, as in {seen[-1]}, so "
                "it would jump by 89 at each new year. Write it and the window with the whole "
                "year, like 198504 or 1985-04."
            )

    def read(self, column: pd.Series) -> NDArray[np.int64]:
        dated = is_calendar(column) or (self.calendar and _is_compact(column))
        if len(column) and dated != self.calendar:
            months = self._across(column)
        else:
            months = read_months(column, self.calendar)
            if not self.calendar:
                self._refuse_short_years(column, months)
        months = months - self.first
        outside = (months < 0) | (months >= self.size)
        columns.refuse(
            column,
            outside,
            f"outside the window, {self}",
            "Widen window=, or leave those spells out.",
        )
        return months

    def heaps(self, name: str, given: Any) -> tuple[int, ...]:
        """Heaping months; a name such as "Apr" stands for every such month in the window."""
        listed = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
        found: set[int] = set()
        for entry in listed:
            if isinstance(entry, str) and (month := month_of_year(entry)) is not None:
                if not self.calendar:
                    raise SpecificationError(
                        f"{name} names {entry!r}, but the months are plain numbers. Give their "
                        "numbers, or use dates."
                    )
                found |= set(range((month - self.first) % 12, self.size, 12))
                continue
            place = _option(pd.Series([entry], name=name), self.calendar)[0] - self.first
            if not 0 <= place < self.size:
                raise SpecificationError(f"{name} holds {entry!r}, outside the window, {self}.")
            found.add(place)
        return tuple(sorted(found))


def _option(values: pd.Series, calendar: bool) -> list[int]:
    try:
        return read_months(values, calendar).tolist()
    except DataError as error:
        raise SpecificationError(re.sub(r" in row \d+", "", str(error))) from None
