"""The user's own table behind a heaped model: its codes, and the columns that were not used."""

import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from heapbayes.coding import levels
from heapbayes.coding.codes import (
    Recode,
    codes_in_words,
    is_settled,
    meanings_for,
    remedy_for,
    written,
)
from heapbayes.coding.decoding import Decoded, Uses
from heapbayes.coding.suspects import far_block, suspected_codes
from heapbayes.coding.tabulated import refuse_stacked_total
from heapbayes.coding.wording import open_end
from heapbayes.errors import DataError
from heapbayes.families.heaped.records import Reports, Roles, ranks_numbers
from heapbayes.formula.formula import Formula
from heapbayes.io.readers import Data, DataFile, as_frame
from heapbayes.survey.out_of_domain import OutOfDomain
from heapbayes.validate import codebook, columns
from heapbayes.validate.codebook import Code
from heapbayes.validate.types import Ints

_ROW = "\0row"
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
    """It is not saved. `table` carries each row's position until `keep` has read it."""

    def __init__(self, data: Data, names: list[str]) -> None:
        table = columns.select(as_frame(data, names), names)
        self._data = _as_it_is_now(data)
        self._names = list(table.columns)
        self._is_lazy = isinstance(nw.from_native(data, pass_through=True), nw.LazyFrame)
        if isinstance(self._data, DataFile):
            self._checksum = _checksum(Path(self._data.path))
        if not isinstance(data, pd.DataFrame):
            self._hashes = _row_hashes(table)
        self.index = table.index
        self.table = table.assign(**{_ROW: np.arange(len(table))})

    def keep(self, kept: OutOfDomain) -> None:
        self.rows = kept.table.pop(_ROW).to_numpy()[~kept.outside]
        """The position of each fitted row."""
        del self.table

    def column(self, name: str) -> pd.DataFrame:
        """A table of that column alone, with its labels, for the fitted rows."""
        data = self._data
        if isinstance(data, pd.DataFrame):
            return columns.select(as_frame(data, [name]), [name]).iloc[self.rows]
        if isinstance(data, DataFile) and _checksum(Path(data.path)) != self._checksum:
            raise DataError(
                f"The data file has changed or gone since the model was built, so {name!r} cannot "
                "be read for the fitted rows. Build the model again."
            )
        names = [*self._names, name]
        table = columns.select(as_frame(data, names), names)
        return columns.select(table, [name]).iloc[self._places_in(table)[self.rows]]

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
                "matched to them. Give by= the name of a column, or collect the table first."
            )


def _outcome_as_numbers(
    table: pd.DataFrame, name: str, recode: Recode, whole_or_ranks: bool
) -> tuple[pd.DataFrame, list[str]]:
    """With the values of an ordered categorical of numbers, where its ranks would mislead."""
    outcome = table[name]
    if not ranks_numbers(outcome):
        return table, []
    try:
        values, placed = levels.as_numbers(outcome, bool(meanings_for(recode, name, True)))
    except levels.UnreadableLevelsError:
        if whole_or_ranks:
            return table, []
        raise
    stated = values.dropna()
    if whole_or_ranks and ((stated < 0) | (stated % 1 != 0)).any():
        return table, []
    table = table.assign(**{name: values.array})
    tops = {open_end(str(level)): str(level) for level in outcome.cat.categories}
    tops.pop(None, None)
    # The label shows that a pile on 99 is a top code.
    table.attrs[codebook.OTHER_LABELS] = {**table.attrs.get(codebook.OTHER_LABELS, {}), name: tops}
    if not placed:
        return table, []
    readings = ", ".join(f"{word!r} as {value:g}" for word, value in placed.items())
    return table, [
        f"Among the numbers of {name!r}, words are read by their place: {readings}. If that is "
        f"wrong, give the value, or None, as in {written({next(iter(placed)): None})}."
    ]


def recoded_outcome(
    table: pd.DataFrame,
    roles: Roles,
    recode: Recode,
    formulas: Sequence[Formula] = (),
    whole_or_ranks: bool = False,
) -> tuple[pd.DataFrame, list[str]]:
    """With codes replaced, and without the records that gave no answer; and warnings.

    An ordered categorical of numbers becomes those numbers. With `whole_or_ranks`, one that does
    not give whole numbers stays as it is, and will count by rank.
    """
    others = [roles.event, roles.treatment, roles.entry]
    uses = Uses([roles.outcome], formulas, others, roles.weights, roles.counts)
    table, warnings = Decoded(table, recode, uses).answered()
    table, readings = _outcome_as_numbers(table, roles.outcome, recode, whole_or_ranks)
    if roles.counts is not None:
        refuse_stacked_total(table[roles.outcome], table[roles.counts])
    return table, warnings + readings


def _unexplained(
    find: Callable[[np.ndarray, np.ndarray], dict[Code, int]],
    reports: Reports,
    options: Mapping[str, Any],
) -> dict[Code, int]:
    """What `find` picks out, less what the user or a label shows to be real."""
    values, which = np.unique(reports.value[reports.ended], return_inverse=True)
    counts = np.bincount(which, reports.counts[reports.ended])
    suspects = find(np.round(values * options["resolution"], 9), counts)
    real = (*options["spikes"], options["censor"], options["maximum"], *reports.top_codes)
    meanings = meanings_for(options["recode"], reports.name, is_outcome=True)
    return {
        code: count
        for code, count in suspects.items()
        if code not in real and not is_settled(code, meanings)
    }


def codes_among(reports: Reports, options: Mapping[str, Any]) -> dict[Any, int]:
    """The people with each value, or range in `recode=`'s form, that stands apart like a code."""
    return _unexplained(suspected_codes, reports, options)


def code_warnings(outcome: pd.Series, reports: Reports, options: Mapping[str, Any]) -> list[str]:
    warnings = []
    if codes := codes_among(reports, options):
        warnings.append(
            f"{outcome.name!r} has values that stand apart like codes, and they are fitted as "
            f"answers: {codes_in_words(codes)}. {remedy_for(codes)}"
        )
    block = _unexplained(far_block, reports, options)
    if block.keys() - codes.keys():
        warnings.append(
            f"{outcome.name!r} has a block of values far above the rest, and they are fitted as "
            f"answers: {codes_in_words(block)}. {remedy_for(block)}"
        )
    return warnings
