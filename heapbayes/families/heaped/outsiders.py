"""Rows of weight zero: outside the subpopulation, but part of the survey's design."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heapbayes.core.types import Ints, Mask
from heapbayes.data import columns
from heapbayes.errors import DataError
from heapbayes.families.heaped.records import Roles, read_counts


@dataclass(frozen=True)
class Outsiders:
    """`table` has every row, and `outside` marks these. Only their clusters are ever read."""

    table: pd.DataFrame
    outside: Mask
    roles: Roles

    @classmethod
    def among(cls, table: pd.DataFrame, roles: Roles) -> "Outsiders":
        outside = np.zeros(len(table), dtype=bool)
        if roles.weights is not None and len(table):
            stated = table[roles.weights].notna().to_numpy()
            outside[stated] = columns.non_negative(table[roles.weights][stated]) == 0
            if outside.all():
                raise DataError(f"Every weight in {roles.weights!r} is zero. Check the column.")
        return cls(table, outside, roles)

    @classmethod
    def checked(
        cls, table: pd.DataFrame, roles: Roles, missing: str
    ) -> tuple["Outsiders", list[str]]:
        """Without the rows that are incomplete, or that count nobody; and a note of the former."""
        excused = dict.fromkeys(table.columns, cls.among(table, roles).outside)
        table, dropped = columns.complete(table, missing, excused)
        found = cls.among(table, roles)
        if roles.counts is None:
            return found, dropped
        kept = found.outside.copy()
        kept[~found.outside] = read_counts(found.insiders, roles.counts) > 0
        if not (kept & ~found.outside).any():
            raise DataError(f"Every count in {roles.counts!r} is zero. Check the column.")
        return cls(table[kept], found.outside[kept], roles), dropped

    @property
    def insiders(self) -> pd.DataFrame:
        return self.table[~self.outside] if self.outside.any() else self.table

    @property
    def empty_clusters(self) -> int:
        if self.roles.cluster is None or not self.outside.any():
            return 0
        cluster = self.table[self.roles.cluster]
        return int(cluster.nunique() - cluster[~self.outside].nunique())

    @property
    def people(self) -> Ints:
        """How many each outsider's row stands for; one, where its count is no count."""
        if self.roles.counts is None:
            return np.ones(self.outside.sum(), dtype=np.int64)
        counts = pd.to_numeric(self.table[self.roles.counts][self.outside], errors="coerce")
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
