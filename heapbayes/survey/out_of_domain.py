"""Rows of weight zero: outside the subpopulation, but part of the survey's design."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from heapbayes.errors import DataError
from heapbayes.survey.columns import DesignColumns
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
    names: DesignColumns

    @classmethod
    def none_in(cls, table: pd.DataFrame) -> "OutOfDomain":
        return cls(table, np.zeros(len(table), dtype=bool), DesignColumns())

    @classmethod
    def among(cls, table: pd.DataFrame, names: DesignColumns) -> "OutOfDomain":
        if names.weights is None or not len(table):
            return cls.none_in(table)
        weights = table[names.weights]
        is_stated = weights.notna().to_numpy()
        outside = np.zeros(len(table), dtype=bool)
        outside[is_stated] = columns.non_negative(weights[is_stated]) == 0
        if outside.all():
            raise DataError(f"Every weight in {names.weights!r} is zero. Check the column.")
        if names.unit is not None:
            # A person is in or out with all rows.
            person = table[names.unit]
            outside &= ~person.isin(person[~outside]).to_numpy()
        return cls(table, outside, names)

    @classmethod
    def checked(
        cls,
        table: pd.DataFrame,
        names: DesignColumns,
        missing: str,
        blanks: Mapping[str, Mask] | None = None,
    ) -> tuple["OutOfDomain", list[str]]:
        """Without the rows that are incomplete, or that count nobody; and a note of the former.

        `blanks` gives, by column, other rows that need no value.
        """
        outside = cls.among(table, names).outside
        blanks = {} if blanks is None else blanks
        excused = {name: outside | blanks.get(name, False) for name in table.columns}
        table, dropped = columns.complete(table, missing, excused)
        complete = cls.among(table, names)
        if names.counts is None:
            return complete, dropped
        counts_someone = read_counts(complete.in_domain, names.counts) > 0
        if not counts_someone.any():
            raise DataError(f"Every count in {names.counts!r} is zero. Check the column.")
        is_kept = complete.outside.copy()
        is_kept[~complete.outside] = counts_someone
        return cls(table[is_kept], complete.outside[is_kept], names), dropped

    @cached_property
    def in_domain(self) -> pd.DataFrame:
        return self.table[~self.outside] if self.outside.any() else self.table

    @property
    def empty_clusters(self) -> int:
        if self.names.cluster is None or not self.outside.any():
            return 0
        cluster = self.table[self.names.cluster]
        return int(cluster.nunique() - cluster[~self.outside].nunique())

    @property
    def people(self) -> Ints:
        """How many each row outside stands for; one, where its count is no count."""
        if self.names.counts is None:
            return np.ones(self.outside.sum(), dtype=np.int64)
        counts = pd.to_numeric(self.table[self.names.counts][self.outside], errors="coerce")
        return counts.where(counts >= 0).fillna(1).to_numpy(np.int64)

    def put_back(
        self, inside: pd.DataFrame, rows: Ints, outside: pd.DataFrame, times: Ints
    ) -> pd.DataFrame:
        """Both tables in the data's order.

        `inside` comes from these `rows` of the domain. `outside` has a row for each row that lies
        outside it, which is repeated so many `times`.
        """
        if not self.outside.any():
            return inside
        inside_places = np.flatnonzero(~self.outside)[rows]
        outside_places = np.flatnonzero(self.outside).repeat(times)
        repeated = outside.iloc[np.arange(len(outside)).repeat(times)]
        order = np.argsort(np.r_[inside_places, outside_places], kind="stable")
        return pd.concat([inside, repeated]).iloc[order]
