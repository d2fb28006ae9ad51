"""The user's own table behind a heaped model, from which `by=` can read further columns."""

import copy
import os
import zlib
from dataclasses import replace
from pathlib import Path

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from heapbayes.errors import DataError
from heapbayes.io.readers import Data, DataFile, as_frame
from heapbayes.validate import columns
from heapbayes.validate.types import Ints

_CHUNK_BYTES = 2**20


def _checksum(path: Path) -> int | None:
    if not path.is_file():
        return None
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            checksum = zlib.crc32(chunk, checksum)
    return checksum


def _row_hashes(table: pd.DataFrame) -> np.ndarray:
    return pd.util.hash_pandas_object(table, index=False).to_numpy()


def _as_it_is_now(data: Data) -> Data:
    """A handle on the data that does not follow later changes, as far as that costs no memory."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)  # pandas copies on write
    if isinstance(data, str | os.PathLike):
        data = DataFile(data)
    if isinstance(data, DataFile):
        return replace(data, path=Path(data.path).expanduser().absolute())
    table = nw.from_native(data, pass_through=True)
    return table.clone().to_native() if isinstance(table, nw.DataFrame) else data


class Source:
    """A handle on the user's data, of which `table` has the model's columns. It is not saved."""

    def __init__(self, data: Data, table: pd.DataFrame) -> None:
        self._data = _as_it_is_now(data)
        self._names = list(table.columns)
        self._is_lazy = isinstance(nw.from_native(data, pass_through=True), nw.LazyFrame)
        if isinstance(self._data, DataFile):
            self._checksum = _checksum(Path(self._data.path))
        if not isinstance(data, pd.DataFrame):
            self._hashes = _row_hashes(table)
        self.index = table.index
        self.rows: Ints = np.arange(len(table))
        """The position of each fitted row."""

    def of_rows(self, rows: Ints) -> "Source":
        other = copy.copy(self)
        other.rows = rows
        return other

    def column(self, name: str) -> pd.DataFrame:
        """A table of that column alone, with its labels, for the fitted rows."""
        data = self._data
        if isinstance(data, pd.DataFrame):
            return columns.select(as_frame(data, [name]), [name]).iloc[self.rows]
        self._require_same_file(repr(name))
        names = [*self._names, name]
        table = columns.select(as_frame(data, names), names)
        return columns.select(table, [name]).iloc[self._places_in(table)[self.rows]]

    def table(self) -> pd.DataFrame:
        """Every column of the data, for the fitted rows."""
        self._require_same_file("its other columns")
        table = as_frame(self._data, self._names, others=True)
        if isinstance(self._data, pd.DataFrame):
            return table.iloc[self.rows]
        places = self._places_in(columns.select(table, self._names))
        return table.iloc[places[self.rows]].set_axis(self.index[self.rows])

    def _require_same_file(self, wanted: str) -> None:
        data = self._data
        if isinstance(data, DataFile) and _checksum(Path(data.path)) != self._checksum:
            raise DataError(
                f"The data file has changed or gone since the model was built, so {wanted} cannot "
                "be read for the fitted rows. Build the model again."
            )

    def _places_in(self, table: pd.DataFrame) -> Ints:
        """Where the rows are in a second reading, since a lazy query may give any order.

        Rows that agree in all of the model's columns can stand in for each other.
        """
        hashes = _row_hashes(table[self._names])
        before = np.argsort(self._hashes, kind="stable")
        now = np.argsort(hashes, kind="stable")
        if not np.array_equal(self._hashes[before], hashes[now]):
            raise DataError(
                "The data give other rows now than when the model was built, so by= cannot be "
                "matched to the fitted ones. Collect them into a DataFrame, and build it again."
            )
        places = np.empty(len(table), dtype=np.int64)
        places[before] = now
        return places

    def require_fixed_order(self) -> None:
        """A Series from elsewhere is joined by position, which a lazy query may not keep."""
        if not self._is_lazy:
            return
        table = columns.select(as_frame(self._data, self._names), self._names)
        if not np.array_equal(_row_hashes(table), self._hashes):
            raise DataError(
                "This lazy table gives its rows in another order each time, so a Series cannot be "
                "matched to them. Collect the table first; or, for by=, give a column's name."
            )
