"""The type of a covariate's column: learnt once, and imposed on every table after that."""

import decimal
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from heapbayes.errors import DataError
from heapbayes.validate import columns, limits

type Kind = Literal["number", "flag", "text", "category", "other"]

_FEW_DISTINCT = 10_000


def _number_or_none(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def as_levels(values: pd.Series, levels: Sequence[Any], ordered: bool = False) -> pd.Series:
    """A categorical of these levels. A value may be stored otherwise: 2, 2.0 and "2" are one."""
    by_value = {level: i for i, level in enumerate(levels)}
    by_text = {str(level): i for i, level in enumerate(levels)}
    as_numbers = np.array([_number_or_none(level) for level in levels], dtype=float)

    def place(value: Any) -> int:
        if value in by_value or str(value) in by_text:
            return by_value[value] if value in by_value else by_text[str(value)]
        number = _number_or_none(value)
        if number is None:
            return -1
        # Either side may have been stored in single precision.
        with np.errstate(over="ignore"):
            near = np.flatnonzero(as_numbers.astype(np.float32) == np.float32(number))
        same = np.flatnonzero(as_numbers == number) if number % 1 == 0 else near
        return int(same[0]) if len(same) == 1 else -1

    codes, distinct = pd.factorize(values)
    found = np.array([*map(place, distinct), -1])[codes]
    listed = ", ".join(map(str, levels[:12])) + (", ..." if len(levels) > 12 else "")
    remedy = f"Recode it to a level of the fitted data: {listed}."
    columns.refuse(values, found < 0, "of a level that the fit has not seen", remedy)
    return pd.Series(
        pd.Categorical.from_codes(found, levels, ordered), values.index, name=values.name
    )


def levels_of(values: pd.Series) -> list[Any]:
    """Those that occur: in a categorical's own order, or else sorted."""
    if (count := int(values.nunique())) > limits.MAX_FACTOR_LEVELS:
        raise DataError(
            f"{values.name!r} would be a factor with {count:,} levels; the limit is "
            f"{limits.MAX_FACTOR_LEVELS}. If it is a number, convert it; if it is an identifier, "
            "leave it out of the formula."
        )
    return list(values.astype("category").cat.remove_unused_categories().cat.categories)


def _holds_numbers(column: pd.Series) -> bool:
    """Numbers are numbers even in a column of objects, as a transposed row has them."""
    if column.dtype != object:
        return column.dtype.kind in "iuf"
    return all(
        isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)
        for value in column.unique()
    )


def refuse_numbers_as_text(column: pd.Series) -> None:
    """Numbers with a stray word among them must not turn into a factor unnoticed."""
    distinct = pd.to_numeric(pd.Series(column.unique(), dtype=object), errors="coerce")
    count = distinct.notna().sum()
    if count >= 20 or (count >= 5 and count > 0.7 * len(distinct)):
        remedy = f"Convert it to numbers, or write C({column.name}) for a factor."
        words = pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
        columns.refuse(column, words, "not numeric", remedy)
        raise DataError(
            f"{column.name!r} holds numbers stored as text. {remedy} In a file, one word among "
            "them does that, even in a row that was left out."
        )


def _wide_numbers(column: pd.Series) -> pd.Series:
    """As 64-bit integers or floats, whatever held them."""
    if column.dtype in (np.float64, np.int64):
        return column
    parsed = column
    if column.dtype.kind not in "iuf" or column.dtype == object:
        columns.numbers(column)
        parsed = pd.to_numeric(column.astype(object))
    fits = parsed.dtype.kind in "ib" or (parsed.dtype.kind == "u" and parsed.max() < 2**63)
    return pd.Series(parsed.to_numpy(np.int64 if fits else float), column.index, name=column.name)


def as_typed(column: pd.Series) -> pd.Series:
    """Floats for arithmetic. A single-precision 0.7 is again 0.7, so that `x >= 0.7` holds."""
    values = column.to_numpy(float)
    codes, distinct = pd.factorize(values)
    with np.errstate(over="ignore"):
        single = distinct.astype(np.float32)
    if len(distinct) <= _FEW_DISTINCT and (single == distinct).all():
        values = np.where(distinct % 1 == 0, distinct, single.astype(str).astype(float))[codes]
    return pd.Series(values, column.index, name=column.name)


@dataclass(frozen=True)
class ColumnType:
    """A text column with too many values for a factor has no `levels`."""

    kind: Kind
    levels: Sequence[Any] | None = None
    ordered: bool = False

    @classmethod
    def of(cls, column: pd.Series) -> "ColumnType":
        if column.dtype.kind == "b":
            return cls("flag")
        if _holds_numbers(column):
            return cls("number")
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        if column.dtype.kind in "mM":
            return cls("other")
        if column.nunique() > limits.MAX_FACTOR_LEVELS:
            return cls("category" if is_category else "text")
        if is_category:
            return cls("category", levels_of(column), bool(column.cat.ordered))
        return cls("text", levels_of(column))

    def impose(self, column: pd.Series) -> pd.Series:
        if self.kind == "number":
            return _wide_numbers(column)
        if self.kind == "flag":
            if _holds_numbers(column) and not column.isin([0, 1]).all():
                return _wide_numbers(column)  # a share, for a prediction in between
            flags = columns.binary(column, "1 for True and 0 for False")
            return pd.Series(flags, column.index, name=column.name)
        if self.levels is None:
            return column
        matched = as_levels(column, self.levels, self.ordered)
        if self.kind == "category":
            return matched
        stored = matched.cat.categories.dtype
        return matched.astype(object if stored.kind == "b" else stored)  # True is a level here
