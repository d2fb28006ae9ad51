"""The user's own table behind a heaped model: its codes, and the columns that were not used."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.core.outsiders import Outsiders, read_counts
from heapbayes.data import columns
from heapbayes.data.codes import codes_in_words, recoded, remedy_for, suspected_codes
from heapbayes.data.readers import Data, as_frame
from heapbayes.errors import DataError
from heapbayes.families.heaped.records import Reports, Roles

_ROW = "\0row"


class Source:
    """It is not saved. `table` carries each row's position until `keep` has read it."""

    def __init__(self, data: Data, frame: pd.DataFrame, names: list[str]) -> None:
        # With copy on write, a shallow copy does not follow the user's later changes.
        self._data = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
        self.index = frame.index
        self.table = columns.select(frame, names).assign(**{_ROW: np.arange(len(frame))})

    def keep(self, kept: Outsiders) -> None:
        self.rows = kept.table.pop(_ROW).to_numpy()[~kept.outside]
        """The position of each fitted row."""
        del self.table

    def column(self, name: str) -> pd.Series:
        """Of the fitted rows."""
        found = columns.select(as_frame(self._data, [name]), [name])
        if len(found) != len(self.index):
            raise DataError("The data file has changed since the model was built. Build it again.")
        labels = found.attrs.get("value_labels", {}).get(name, {})
        column = found[name].iloc[self.rows]
        if not labels:
            return column
        words = {
            code: labels.get(code, code) for code in column.dropna().drop_duplicates().sort_values()
        }
        return column.map(words).astype(pd.CategoricalDtype(list(dict.fromkeys(words.values()))))


def recoded_outcome(
    table: pd.DataFrame, roles: Roles, recode: Mapping[Any, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """Without the records whose code means no answer; and a note that counts them."""
    if not recode:
        return table, []
    outcome, gone = recoded(table[roles.outcome], recode)
    if gone.all() and len(gone):
        raise DataError(f"recode= leaves out every record of {roles.outcome!r}. Check its codes.")
    people = np.ones(gone.sum(), dtype=np.int64)
    if roles.counts is not None:
        people = read_counts(table[gone].fillna({roles.counts: 0}), roles.counts)
    codes = [f"{c:.12g}" if isinstance(c, float) else str(c) for c in table[roles.outcome][gone]]
    counted = codes_in_words(pd.Series(people).groupby(np.array(codes)).sum().to_dict())
    note = f"Left out for a code in {roles.outcome!r}: {counted}."
    return table.assign(**{roles.outcome: outcome.array})[~gone], [note] * bool(gone.any())


def codes_among(reports: Reports, options: Mapping[str, Any]) -> dict[int, int]:
    """Those that the user has not spoken for, in `recode=` or as the top or a spike."""
    if reports.value.max() * options["resolution"] < 77:
        return {}
    values, which = np.unique(reports.value[reports.ended], return_inverse=True)
    counts = np.bincount(which, reports.counts[reports.ended])
    found = suspected_codes(np.round(values * options["resolution"], 9), counts)
    known = (*options["recode"].values(), *options["spikes"], options["censor"], options["maximum"])
    return {code: count for code, count in found.items() if code not in known}


def code_warnings(outcome: pd.Series, reports: Reports, options: Mapping[str, Any]) -> list[str]:
    if not (codes := codes_among(reports, options)):
        return []
    return [
        f"{outcome.name!r} has values that stand apart like codes, and they are fitted as answers: "
        f"{codes_in_words(codes)}. {remedy_for(codes)}"
    ]
