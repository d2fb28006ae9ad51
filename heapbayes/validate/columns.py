"""Checks on the columns of a table. Each error names the column, the rows and the remedy."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from heapbayes.errors import DataError, SpecificationError
from heapbayes.validate import codebook
from heapbayes.validate.arrow import decimals_as_floats
from heapbayes.validate.options import choice, suggest

_YES_NO = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def refuse(column: pd.Series, bad: NDArray[np.bool_], what: str, remedy: str) -> None:
    """Raise if any row is bad. `what` completes "values that are ..."."""
    count = int(bad.sum())
    if not count:
        return
    shown = ", ".join(
        f"{repr(value[:40]) if isinstance(value, str) else value} in row {row}"
        for row, value in column[bad].head(3).items()
    )
    raise DataError(
        f"{column.name!r} has {plural(count, 'value')} that {'is' if count == 1 else 'are'} "
        f"{what} ({shown}{', ...' if count > 3 else ''}).\n{remedy}"
    )


def _in_numpy(column: pd.Series) -> pd.Series:
    """Arrow's and sparse columns in the forms that the rest of the library meets."""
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
    """The named columns, each once."""
    names = list(names)
    for name in names:
        if not isinstance(name, str):
            raise SpecificationError(
                f"Columns are given by name, but a {type(name).__name__} was given. "
                "Add it to the data and pass its name."
            )
        if name not in frame.columns:
            raise DataError(f"The data have no column {name!r}. {suggest(name, frame.columns)}")
    chosen = frame[list(dict.fromkeys(names))]
    if chosen.columns.has_duplicates:
        twice = chosen.columns[chosen.columns.duplicated()][0]
        raise DataError(f"The data have more than one column named {twice!r}. Rename one.")
    for name, column in chosen.items():
        if (plain := _in_numpy(column)) is not column:
            chosen[name] = plain.array
    chosen.attrs = codebook.of_columns(frame.attrs, names)
    return chosen


def new_rows(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The named columns of a table to predict for, with no missing value."""
    chosen = select(frame, names)
    if not len(chosen):
        raise DataError("The new data have no rows. Check the filter that made them.")
    for _, column in chosen.items():
        refuse(
            column, column.isna().to_numpy(), "missing", "Fill them in, or leave those rows out."
        )
    return chosen


def complete(
    frame: pd.DataFrame, missing: str, excused: Mapping[str, NDArray[np.bool_]] | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The rows with no missing value, and a note of how many went.

    `excused` gives, by column, the rows that need no value.
    """
    choice("missing", missing, ["raise", "drop"])
    if not len(frame):
        raise DataError("The data have no rows. Check the file or the filter that made them.")
    absent = frame.isna().to_numpy(dtype=bool, copy=True)
    for name, rows in (excused or {}).items():
        absent[rows, frame.columns.get_loc(name)] = False
    if not absent.any():
        return frame, []
    if missing == "raise":
        for name, bad in zip(frame.columns, absent.T, strict=True):
            refuse(frame[name], bad, "missing", 'Fill them in, or pass missing="drop".')
    gone = absent.any(axis=1)
    where = ", ".join(map(repr, frame.columns[absent.any(axis=0)]))
    if gone.all():
        raise DataError(f"Every row has a missing value in {where}. Leave out the empty column.")
    return frame[~gone], [
        f"Dropped {plural(int(gone.sum()), 'row')} of {len(frame):,} with missing values "
        f"in {where}."
    ]


def numbers(column: pd.Series) -> NDArray[np.floating]:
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


def non_negative(column: pd.Series) -> NDArray[np.floating]:
    values = numbers(column)
    refuse(column, values < 0, "negative", "If they are codes for no answer, make them missing.")
    return values


def whole(column: pd.Series, remedy: str) -> NDArray[np.int64]:
    values = non_negative(column)
    refuse(column, values != np.floor(values), "not whole numbers", remedy)
    refuse(column, values > 2**53, "too large to count with", "Check that the column is right.")
    return values.astype(np.int64)


def binary(column: pd.Series, meaning: str) -> NDArray[np.bool_]:
    """A 0/1 column, which may be written yes/no or true/false."""
    parsed = column
    if column.dtype.kind not in "iufb":
        words = column.astype(str).str.strip().str.casefold()
        parsed = words.map(_YES_NO).astype(float).fillna(pd.to_numeric(words, errors="coerce"))
    values = parsed.to_numpy(dtype=float, na_value=np.nan)
    refuse(column, (values != 0) & (values != 1), "not 0 or 1", f"Recode it: {meaning}.")
    return values == 1


def clusters(column: pd.Series, among: str = "") -> NDArray[np.int64]:
    codes = pd.factorize(column)[0]
    if not codes.any():
        raise DataError(
            f"{column.name!r} has a single cluster{among}, which gives no standard errors. "
            "Name the column of sampling units, or leave cluster= out."
        )
    return codes
