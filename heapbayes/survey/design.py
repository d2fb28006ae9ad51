"""A survey's design as every model takes it: `weights=`, `strata=` and `cluster=`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from heapbayes.errors import DataError
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.survey.strata import Strata, degrees_of_freedom
from heapbayes.validate import columns
from heapbayes.validate.types import Floats, Ints

ROLES = ("weights", "strata", "cluster")
_STRATA_SHOWN = 3


def critical_value(level: float, df: float) -> float:
    """Of a two-sided interval: Student's, which is the normal's where `df` is infinite."""
    return float(ndtri((1 + level) / 2) if df == np.inf else stdtrit(df, (1 + level) / 2))


def named_in(options: Mapping[str, Any]) -> list[str]:
    return [options[role] for role in ROLES if options.get(role) is not None]


def in_words(options: Mapping[str, Any]) -> list[str]:
    return [f"{role}: {options[role]}" for role in ROLES if options.get(role) is not None]


def read_weights(column: pd.Series, counts: Ints) -> Floats:
    """Scaled to a mean of one a person."""
    weights = columns.non_negative(column)
    return weights * (counts.sum() / (counts @ weights))


def _units_by_stratum(options: Mapping[str, Any], table: pd.DataFrame, strata: pd.Index) -> Ints:
    """How many sampling units of each of these strata have a row in the table."""
    people = pd.Series(1.0, table.index)
    if options.get("counts") is not None:
        people = pd.to_numeric(table[options["counts"]], errors="coerce").astype(float)
    is_there = ~(people <= 0).to_numpy()
    stratum = strata.get_indexer(pd.Index(table[options["strata"]]))[is_there]
    unit = options.get("cluster") or options.get("unit")
    if unit is None:
        sizes = people[is_there].fillna(1).groupby(stratum).sum()
    else:
        sizes = table[unit][is_there].groupby(stratum).nunique()
    return sizes.loc[0:].to_numpy(np.int64)  # other strata are numbered −1


@dataclass(frozen=True)
class DesignSpec:
    """`options` are the model's. Their "unit", if any, ties together the rows of one person."""

    options: Mapping[str, Any]
    sizes: tuple[int, ...] = ()
    """The sampling units of each stratum that has a fitted row, in order of appearance."""
    occupied: int | None = None
    """The units that have a fitted row, if there are others that have none."""

    @classmethod
    def learn(
        cls, options: Mapping[str, Any], whole: pd.DataFrame, fitted: pd.DataFrame
    ) -> tuple["DesignSpec", list[str]]:
        """With any warning. A unit stays in the design even if none of its rows is fitted."""
        name = options.get("strata")
        if name is None:
            return cls._without_strata(options, whole, fitted), []
        strata = pd.Index(fitted[name].unique())
        sizes = _units_by_stratum(options, whole, strata)
        occupied = int(_units_by_stratum(options, fitted, strata).sum())
        kind = "cluster" if options.get("cluster") or options.get("unit") else "record"
        if (sizes == 1).all():
            raise DataError(
                f"Every stratum of {name!r} has a single {kind}, which gives no standard errors. "
                "Strata are the larger groups, and clusters are drawn within them: check that "
                "strata= and cluster= are not the same, or swapped."
            )
        lonely = [str(one) for one in strata[sizes == 1]]
        shown = ", ".join(lonely[:_STRATA_SHOWN]) + ", ..." * (len(lonely) > _STRATA_SHOWN)
        warning = (
            f"{name!r} has {len(lonely):,} {'stratum' if len(lonely) == 1 else 'strata'} with a "
            f"single {kind} ({shown}). Such a {kind} is centred on the mean of all, which makes "
            "errors a little large. To avoid that, merge its stratum with a similar one. For a "
            "subgroup, keep all rows and use by= or weights of zero."
        )
        design = cls(options, tuple(sizes.tolist()), occupied if occupied < sizes.sum() else None)
        return design, [warning] if lonely else []

    @classmethod
    def _without_strata(
        cls, options: Mapping[str, Any], whole: pd.DataFrame, fitted: pd.DataFrame
    ) -> "DesignSpec":
        name = options.get("cluster")
        if name is None:
            return cls(options)
        occupied = fitted[name].nunique()
        return cls(options, occupied=occupied if occupied < whole[name].nunique() else None)

    @property
    def df(self) -> float:
        """Of Student's t. Without strata, intervals are normal unless some clusters are empty."""
        if not self.sizes and self.occupied is None:
            return np.inf
        return degrees_of_freedom(self.occupied or sum(self.sizes), max(len(self.sizes), 1))

    def critical(self, level: float) -> float:
        return critical_value(level, self.df)

    def widened(self, centre: Floats, ends: Floats, level: float) -> Floats:
        """Percentiles take the variance as known, so they are stretched as t is from the normal."""
        if self.df == np.inf:
            return ends
        with np.errstate(invalid="ignore"):
            wider = centre + (ends - centre) * self.critical(level) / critical_value(level, np.inf)
        return np.where(np.isfinite(wider), wider, ends)

    def facts(self) -> list[str]:
        if self.df == np.inf:
            return []
        sample_design = "clusters" if self.options.get("cluster") else "units"
        parts = []
        if self.sizes:
            strata = "stratum" if len(self.sizes) == 1 else "strata"
            parts.append(f"{sum(self.sizes):,} {sample_design} in {len(self.sizes):,} {strata}")
        if self.occupied is not None:
            parts.append(f"the fitted records lie in {self.occupied:,} of the {sample_design}")
        return [
            f"Design: {'; '.join(parts)}, so intervals take Student's t on {self.df:,.0f} degrees "
            "of freedom"
        ]

    def sample_design(
        self,
        frame: pd.DataFrame,
        empty_clusters: int,
        counts: Ints | None = None,
        person: Ints | None = None,
    ) -> SampleDesign:
        """A pattern for each row; or for each `person`, who are numbered as they appear."""
        weighted, stratified, clustered = (self.options.get(role) for role in ROLES)
        if person is not None:
            first = np.unique(person, return_index=True)[1]
            for name in named_in(self.options):
                codes = pd.factorize(frame[name])[0]
                remedy = "It is fixed at the start, so give it one value for each person."
                unlike = codes != codes[first][person]
                columns.refuse(frame[name], unlike, "unlike the person's first", remedy)
            frame = frame.iloc[first]
        counts = np.ones(len(frame), dtype=np.int64) if counts is None else counts
        weights = None if weighted is None else read_weights(frame[weighted], counts)
        sample_design = SampleDesign(np.arange(len(frame)), counts, weights, design_df=self.df)
        if stratified is None:
            if clustered is None:
                return sample_design
            cluster = columns.clusters(frame[clustered], " with any weight" * (weights is not None))
            return replace(sample_design, cluster=cluster, empty_clusters=empty_clusters)
        stratum, sizes = pd.factorize(frame[stratified])[0], np.array(self.sizes)
        if clustered is None:
            return replace(sample_design, strata=Strata(stratum, counts, sizes))
        cluster, pairs = pd.factorize(pd.factorize(frame[clustered])[0] * len(sizes) + stratum)
        if len(pairs) == 1:
            columns.clusters(frame[clustered], " with any weight")
        strata = Strata(pairs % len(sizes), np.ones(len(pairs), dtype=np.int64), sizes)
        empty = int(sizes.sum()) - len(pairs)
        return replace(sample_design, cluster=cluster, empty_clusters=empty, strata=strata)
