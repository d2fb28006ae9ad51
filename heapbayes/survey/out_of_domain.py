"""Rows of weight zero: outside the subpopulation, but part of the survey's design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError
from heapbayes.validate import columns
from heapbayes.validate.types import Ints, Mask


def read_counts(frame: pd.DataFrame, name: str) -> Ints:
    return columns.whole(
        frame[name],
        "Counts are numbers of people. If a table is in thousands, multiply it by 1,000 and round; "
        "if in percent, by its sample's size over 100. For rows that are single people with survey "
        "weights, use weights=.",
    )


@dataclass(frozen=True)
class OutOfDomain:
    """`table` has every row, and `outside` marks these. Only their clusters are ever read."""

    table: pd.DataFrame
    outside: Mask
    options: Mapping[str, Any]
    """The model's, of which "weights", "counts" and "cluster" name columns."""

    @classmethod
    def none_in(cls, table: pd.DataFrame) -> "OutOfDomain":
        return cls(table, np.zeros(len(table), dtype=bool), {})

    @classmethod
    def among(cls, table: pd.DataFrame, options: Mapping[str, Any]) -> "OutOfDomain":
        if (name := options.get("weights")) is None or not len(table):
            return cls.none_in(table)
        outside, stated = np.zeros(len(table), dtype=bool), table[name].notna().to_numpy()
        outside[stated] = columns.non_negative(table[name][stated]) == 0
        if outside.all():
            raise DataError(f"Every weight in {name!r} is zero. Check the column.")
        if (unit := options.get("unit")) is not None:  # a person is in or out with all rows
            outside &= ~table[unit].isin(table[unit][~outside]).to_numpy()
        return cls(table, outside, options)

    @classmethod
    def checked(
        cls,
        table: pd.DataFrame,
        options: Mapping[str, Any],
        missing: str,
        blanks: Mapping[str, Mask] | None = None,
    ) -> tuple["OutOfDomain", list[str]]:
        """Without the rows that are incomplete, or that count nobody; and a note of the former.

        `blanks` gives, by column, other rows that need no value.
        """
        outside = cls.among(table, options).outside
        excused = {name: outside | (blanks or {}).get(name, False) for name in table.columns}
        table, dropped = columns.complete(table, missing, excused)
        found = cls.among(table, options)
        if (name := options.get("counts")) is None:
            return found, dropped
        kept = found.outside.copy()
        kept[~found.outside] = read_counts(found.in_domain, name) > 0
        if not (kept & ~found.outside).any():
            raise DataError(f"Every count in {name!r} is zero. Check the column.")
        return cls(table[kept], found.outside[kept], options), dropped

    @property
    def in_domain(self) -> pd.DataFrame:
        return self.table[~self.outside] if self.outside.any() else self.table

    @property
    def empty_clusters(self) -> int:
        if self.options.get("cluster") is None or not self.outside.any():
            return 0
        cluster = self.table[self.options["cluster"]]
        return int(cluster.nunique() - cluster[~self.outside].nunique())

    @property
    def people(self) -> Ints:
        """How many each outsider's row stands for; one, where its count is no count."""
        if self.options.get("counts") is None:
            return np.ones(self.outside.sum(), dtype=np.int64)
        counts = pd.to_numeric(self.table[self.options["counts"]][self.outside], errors="coerce")
        return counts.where(counts >= 0).fillna(1).to_numpy(np.int64)

    def put_back(
        self, new: pd.DataFrame, rows: Ints, own: pd.DataFrame, times: Ints
    ) -> pd.DataFrame:
        """`new` comes from these `rows` of the insiders, and `own` has a row for each outsider."""
        if not self.outside.any():
            return new
        places = np.r_[
            np.flatnonzero(~self.outside)[rows], np.flatnonzero(self.outside).repeat(times)
        ]
        joined = pd.concat([new, own.iloc[np.arange(len(own)).repeat(times)]])
        return joined.iloc[np.argsort(places, kind="stable")]
