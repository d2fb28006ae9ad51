"""A survey's design as every model takes it: weights, with strata and clusters or replicates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from heapbayes.errors import DataError
from heapbayes.survey.columns import DesignColumns
from heapbayes.survey.replicate_factors import ReplicateFactors, check_replicates
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.survey.strata import Strata, degrees_of_freedom
from heapbayes.validate import columns
from heapbayes.validate.types import Floats, Ints

_STRATA_SHOWN = 3


def critical_value(level: float, df: float) -> float:
    """Of a two-sided interval: Student's, which is the normal's where `df` is infinite."""
    upper_tail = (1 + level) / 2
    return float(ndtri(upper_tail) if df == np.inf else stdtrit(df, upper_tail))


def read_weights(column: pd.Series, counts: Ints) -> Floats:
    """Survey weights, scaled to a mean of one a person."""
    weights = columns.non_negative(column)
    return weights * (counts.sum() / (counts @ weights))


def _units_by_stratum(names: DesignColumns, table: pd.DataFrame, strata: pd.Index) -> Ints:
    """How many sampling units of each of these strata have a row in the table."""
    people = pd.Series(1.0, table.index)
    if names.counts is not None:
        people = pd.to_numeric(table[names.counts], errors="coerce").astype(float)
    is_there = ~(people <= 0).to_numpy()
    stratum = strata.get_indexer(pd.Index(table[names.strata]))[is_there]
    if names.sampling_unit is None:
        sizes = people[is_there].fillna(1).groupby(stratum).sum()
    else:
        sizes = table[names.sampling_unit][is_there].groupby(stratum).nunique()
    return sizes.loc[0:].to_numpy(np.int64)  # other strata are numbered −1


def _lonely_warning(name: str, lonely: list[str], kind: str) -> str:
    shown = ", ".join(lonely[:_STRATA_SHOWN])
    if len(lonely) > _STRATA_SHOWN:
        shown += ", ..."
    return (
        f"{name!r} has {len(lonely):,} {'stratum' if len(lonely) == 1 else 'strata'} with a "
        f"single {kind} ({shown}). Such a {kind} is centred on the mean of all, which makes "
        "errors a little large. To avoid that, merge its stratum with a similar one. For a "
        "subgroup, keep all rows and use by= or weights of zero."
    )


@dataclass(frozen=True)
class DesignSpec:
    """The design's columns, and the sizes that its degrees of freedom rest on."""

    names: DesignColumns
    sizes: tuple[int, ...] = ()
    """The sampling units of each stratum that has a fitted row, in order of appearance."""
    occupied: int | None = None
    """The units that have a fitted row, if there are others that have none.

    Replicate weights hide the units, and their rank among the fitted rows stands for the number.
    """

    @classmethod
    def learn(
        cls, names: DesignColumns, whole: pd.DataFrame, fitted: pd.DataFrame
    ) -> tuple["DesignSpec", list[str]]:
        """With any warning. A unit stays in the design even if none of its rows is fitted."""
        if names.weights is not None and names.replicates is not None:
            rank, warnings = check_replicates(fitted, names.weights, names.replicates)
            return cls(names, occupied=rank), warnings
        if names.strata is None:
            return cls._without_strata(names, whole, fitted), []
        strata = pd.Index(fitted[names.strata].unique())
        sizes = _units_by_stratum(names, whole, strata)
        kind = "record" if names.sampling_unit is None else "cluster"
        if (sizes == 1).all():
            raise DataError(
                f"Every stratum of {names.strata!r} has a single {kind}, which gives no standard "
                "errors. Strata are the larger groups, and clusters are drawn within them: check "
                "that strata= and cluster= are not the same, or swapped."
            )
        occupied = int(_units_by_stratum(names, fitted, strata).sum())
        design = cls(names, tuple(sizes.tolist()), occupied if occupied < sizes.sum() else None)
        lonely = [str(stratum) for stratum in strata[sizes == 1]]
        if not lonely:
            return design, []
        return design, [_lonely_warning(names.strata, lonely, kind)]

    @classmethod
    def _without_strata(
        cls, names: DesignColumns, whole: pd.DataFrame, fitted: pd.DataFrame
    ) -> "DesignSpec":
        if names.cluster is None:
            return cls(names)
        occupied = fitted[names.cluster].nunique()
        has_empty_clusters = occupied < whole[names.cluster].nunique()
        return cls(names, occupied=occupied if has_empty_clusters else None)

    @property
    def df(self) -> float:
        """Of Student's t. Without strata, intervals are normal unless some clusters are empty."""
        if not self.sizes and self.occupied is None:
            return np.inf
        n_units = sum(self.sizes) if self.occupied is None else self.occupied
        return degrees_of_freedom(n_units, max(len(self.sizes), 1))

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
        return [
            f"Design: {self._sizes_in_words()}, so intervals take Student's t on {self.df:,.0f} "
            "degrees of freedom"
        ]

    def _sizes_in_words(self) -> str:
        if self.names.replicates is not None:
            return f"{len(self.names.replicates.names):,} replicates of rank {self.occupied:,}"
        units = "units" if self.names.cluster is None else "clusters"
        parts = []
        if self.sizes:
            strata = "stratum" if len(self.sizes) == 1 else "strata"
            parts.append(f"{sum(self.sizes):,} {units} in {len(self.sizes):,} {strata}")
        if self.occupied is not None:
            parts.append(f"the fitted records lie in {self.occupied:,} of the {units}")
        return "; ".join(parts)

    def _first_rows(self, frame: pd.DataFrame, person: Ints) -> pd.DataFrame:
        """One row for each person, whose other rows must have the same place in the design."""
        first = np.unique(person, return_index=True)[1]
        for name in self.names.names:
            codes = pd.factorize(frame[name])[0]
            remedy = "It is fixed at the start, so give it one value for each person."
            is_unlike = codes != codes[first][person]
            columns.refuse(frame[name], is_unlike, "unlike the person's first", remedy)
        return frame.iloc[first]

    def sample_design(
        self,
        frame: pd.DataFrame,
        empty_clusters: int,
        counts: Ints | None = None,
        person: Ints | None = None,
    ) -> SampleDesign:
        """A pattern for each row; or for each `person`, who are numbered as they appear."""
        names = self.names
        if person is not None:
            frame = self._first_rows(frame, person)
        if counts is None:
            counts = np.ones(len(frame), dtype=np.int64)
        weights = None if names.weights is None else read_weights(frame[names.weights], counts)
        design = SampleDesign(np.arange(len(frame)), counts, weights, design_df=self.df)
        if names.weights is not None and names.replicates is not None:
            factors = ReplicateFactors.read(frame, names.weights, names.replicates, counts)
            return replace(design, replicates=factors)
        if names.strata is not None:
            return self._stratified(design, frame)
        if names.cluster is None:
            return design
        which = "" if weights is None else " with any weight"
        cluster = columns.clusters(frame[names.cluster], which)
        return replace(design, cluster=cluster, empty_clusters=empty_clusters)

    def _stratified(self, design: SampleDesign, frame: pd.DataFrame) -> SampleDesign:
        stratum = pd.factorize(frame[self.names.strata])[0]
        sizes = np.array(self.sizes)
        if self.names.cluster is None:
            return replace(design, strata=Strata(stratum, design.counts, sizes))
        # A cluster's number may repeat across strata, so a cluster is a pair of the two.
        number = pd.factorize(frame[self.names.cluster])[0]
        cluster, pairs = pd.factorize(number * len(sizes) + stratum)
        if len(pairs) == 1:
            columns.clusters(frame[self.names.cluster], " with any weight")
        strata = Strata(pairs % len(sizes), np.ones(len(pairs), dtype=np.int64), sizes)
        empty_clusters = int(sizes.sum()) - len(pairs)
        return replace(design, cluster=cluster, empty_clusters=empty_clusters, strata=strata)
