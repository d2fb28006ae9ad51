"""Durations that come as time spans, or as text such as "7:30", in plain numbers."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

_CLOCK = re.compile(r"\s*(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*")
_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60}


def seconds_in(value: Any) -> float:
    """Of a time span, a time of day, or hours and minutes as text; NaN for anything else."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value).total_seconds()
    if isinstance(value, str | datetime.time) and (clock := _CLOCK.fullmatch(str(value))):
        hours, minutes, seconds = map(float, clock.groups("0"))
        return 3600 * hours + 60 * minutes + seconds
    return np.nan


def in_time_unit(value: Any, unit: str) -> Any:
    """A duration as a number of days, hours or minutes. Anything else stays as it is."""
    seconds = seconds_in(value)
    return value if np.isnan(seconds) else seconds / _SECONDS[unit]


def time_unit_of(column: pd.Series) -> str | None:
    """The unit in which its durations are read; None if it holds none.

    Text is in hours, as its first field is. Time spans are in the unit that suits most of them.
    """
    if column.dtype.kind in "iufbM":
        return None
    distinct = column.value_counts()
    seconds = np.array([seconds_in(value) for value in distinct.index], dtype=float)
    rows = distinct.to_numpy() * (seconds > 0)
    if not rows.any() or (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
        return None
    if isinstance(distinct.index[rows.argmax()], str):
        return "hours"
    if rows @ (seconds % _SECONDS["days"] == 0) > rows.sum() / 2:
        return "days"
    return "hours" if rows @ (seconds >= _SECONDS["hours"]) > rows.sum() / 2 else "minutes"


def with_durations_in_numbers(
    table: pd.DataFrame, outcome: str, entry: str | None
) -> tuple[pd.DataFrame, str | None]:
    """The table, and the unit that its outcome and its entry then share."""
    unit = time_unit_of(table[outcome])
    if unit is None:
        return table, None
    table = table.copy(deep=False)
    for name in filter(None, (outcome, entry)):
        places, distinct = pd.factorize(table[name])
        numbers = pd.Series([*(in_time_unit(value, unit) for value in distinct), np.nan])
        table[name] = numbers.to_numpy()[places]
    return table, unit
