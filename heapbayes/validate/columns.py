"""Checks on the columns of a table. Each error names the column, the rows and the remedy."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from heapbayes.errors import DataError, SpecificationError
from heapbayes.validate import codebook
from heapbayes.validate.options import choice, first_few, suggest
from heapbayes.validate.types import FLOATS_EXACT_BELOW, Floats, Ints, Mask

_YES_NO = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}
_SHOWN_ROWS = 3
_SHOWN_CHARACTERS = 40


def plural(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" and "1,200 rows"."""
    if count == 1:
        return f"{count:,} {noun}"
    return f"{count:,} {noun}s"


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return repr(value[:_SHOWN_CHARACTERS])
    return f"{value}"


def refuse(column: pd.Series, bad: Mask, what: str, remedy: str) -> None:
    """Raise if any row is bad. `what` completes "values that are ..."."""
    count = int(bad.sum())
    if not count:
        return
    # One row more than is shown, so that the list says when it goes on.
    first_rows = column[bad].head(_SHOWN_ROWS + 1)
    examples = [f"{_shown(value)} in row {row}" for row, value in first_rows.items()]
    verb = "is" if count == 1 else "are"
    raise DataError(
        f"{column.name!r} has {plural(count, 'value')} that {verb} {what} "
        f"({first_few(examples, _SHOWN_ROWS)}).\n{remedy}"
    )


def decimals_as_floats(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Convert Arrow's decimals to the floats that typing their digits gives.

    Arrow's direct cast makes 2.30 a little less.
    """
    return values.cast(pa.string()).cast(pa.float64())


def _in_numpy(column: pd.Series) -> pd.Series:
    """Convert Arrow's and sparse columns to the forms that the rest of the library meets."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if not isinstance(dtype, pd.ArrowDtype):
        return column
    values = pa.array(column.array)
    if pa.types.is_decimal(values.type):
        floats = decimals_as_floats(values).to_numpy(zero_copy_only=False)
        return pd.Series(floats, column.index)
    if dtype.kind in "iub" and values.null_count:
        return column.convert_dtypes(dtype_backend="numpy_nullable")
    if pa.types.is_string_view(values.type):
        values = values.cast(pa.large_string())
    return values.to_pandas(date_as_object=False).set_axis(column.index)


def select(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The named columns, each once, with their part of the codebook."""
    names = list(names)
    for name in names:
        if not isinstance(name, str):
            raise SpecificationError(
                f"Columns are given by name, but a {type(name).__name__} was given. "
                "Add it to the data and pass its name."
            )
        if name not in frame.columns:
            raise DataError(f"The data have no column {name!r}. {suggest(name, frame.columns)}")
    distinct_names = list(dict.fromkeys(names))
    chosen = frame[distinct_names]
    if chosen.columns.has_duplicates:
        repeated = chosen.columns[chosen.columns.duplicated()][0]
        raise DataError(f"The data have more than one column named {repeated!r}. Rename one.")
    for name, column in chosen.items():
        converted = _in_numpy(column)
        if converted is not column:
            chosen[name] = converted.array
    chosen.attrs = codebook.of_columns(frame.attrs, names)
    return chosen


def new_rows(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The named columns of a table to predict for, with no missing value."""
    chosen = select(frame, names)
    if not len(chosen):
        raise DataError("The new data have no rows. Check the filter that made them.")
    for _, column in chosen.items():
        is_missing = column.isna().to_numpy()
        refuse(column, is_missing, "missing", "Fill them in, or leave those rows out.")
    return chosen


def complete(
    frame: pd.DataFrame, missing: str, excused: Mapping[str, Mask] | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The rows with no missing value, and a note of how many went.

    `excused` gives, by column, the rows that need no value.
    """
    choice("missing", missing, ["raise", "drop"])
    if not len(frame):
        raise DataError("The data have no rows. Check the file or the filter that made them.")
    is_missing = frame.isna().to_numpy(dtype=bool, copy=True)
    if excused is not None:
        for name, rows in excused.items():
            is_missing[rows, frame.columns.get_loc(name)] = False
    if not is_missing.any():
        return frame, []
    if missing == "raise":
        for name, bad in zip(frame.columns, is_missing.T, strict=True):
            refuse(frame[name], bad, "missing", 'Fill them in, or pass missing="drop".')
    is_dropped = is_missing.any(axis=1)
    incomplete_columns = frame.columns[is_missing.any(axis=0)]
    where = ", ".join(map(repr, incomplete_columns))
    if is_dropped.all():
        raise DataError(f"Every row has a missing value in {where}. Leave out the empty column.")
    dropped = plural(int(is_dropped.sum()), "row")
    note = f"Dropped {dropped} of {len(frame):,} with missing values in {where}."
    return frame[~is_dropped], [note]


def numbers(column: pd.Series) -> Floats:
    """A column as finite floats. Text that spells numbers will do."""
    if column.dtype.kind in "mM":
        raise DataError(
            f"{column.name!r} holds dates or time spans. Convert it to a number, such as days."
        )
    parsed = column
    if column.dtype.kind not in "iufb":
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
    values = parsed.to_numpy(dtype=float, na_value=np.nan)
    refuse(column, np.isnan(values), "not numeric", "Recode them as numbers, or as missing.")
    refuse(column, np.isinf(values), "infinite", "Recode them as numbers, or as missing.")
    return values


def non_negative(column: pd.Series) -> Floats:
    """A column as finite floats, zero or more."""
    values = numbers(column)
    refuse(column, values < 0, "negative", "If they are codes for no answer, make them missing.")
    return values


def whole(column: pd.Series, remedy: str) -> Ints:
    """A column as integers, zero or more. `remedy` says what to do about fractions."""
    values = non_negative(column)
    refuse(column, values != np.floor(values), "not whole numbers", remedy)
    is_too_large = values > FLOATS_EXACT_BELOW
    refuse(column, is_too_large, "too large to count with", "Check that the column is right.")
    return values.astype(np.int64)


def binary(column: pd.Series, meaning: str) -> Mask:
    """A 0/1 column as booleans. It may be written yes/no or true/false."""
    parsed = column
    if column.dtype.kind not in "iufb":
        text = column.astype(str).str.strip().str.casefold()
        from_words = text.map(_YES_NO).astype(float)
        parsed = from_words.fillna(pd.to_numeric(text, errors="coerce"))
    values = parsed.to_numpy(dtype=float, na_value=np.nan)
    refuse(column, (values != 0) & (values != 1), "not 0 or 1", f"Recode it: {meaning}.")
    return values == 1


def clusters(column: pd.Series, among: str = "") -> Ints:
    """Number the clusters from zero. `among` tells the error which rows were counted."""
    codes, _ = pd.factorize(column)
    if not codes.any():
        raise DataError(
            f"{column.name!r} has a single cluster{among}, which gives no standard errors. "
            "Name the column of sampling units, or leave cluster= out."
        )
    return codes
