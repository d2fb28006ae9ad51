"""How rows were sampled: their counts, survey weights, strata and clusters."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from heapbayes.survey.strata import Strata, degrees_of_freedom
from heapbayes.validate.types import Floats, Ints

type PatternVectors = Iterable[tuple[slice, Floats]]
"""Runs of patterns, each with a matrix that has a row for every pattern in the run."""

_KEPT = 0.01
"""The share of its weight that a record keeps in a perturbation of a stratified design."""


def merge_rows(keys: Ints, matrix: Floats) -> tuple[Ints, Ints]:
    """Number the distinct (key, column of matrix) pairs in order of key.

    Returns one representative of each, and the number of every column.
    """
    # Sorting by one number a column brings equal columns together, and is far faster than by all.
    digest = np.zeros(len(keys))
    for i, row in enumerate(matrix):
        digest += row * np.sqrt(i + np.pi)
    by_digest = np.argsort(digest)
    short_keys = keys.astype(np.min_scalar_type(keys.max()))  # NumPy radix-sorts short integers
    order = by_digest[np.argsort(short_keys[by_digest], kind="stable")]

    is_new = np.ones(len(keys), dtype=bool)
    is_new[1:] = (np.diff(keys[order]) != 0) | (np.diff(digest[order]) != 0)
    # Equal digests prove nothing, so those neighbours are compared in full.
    alike = np.flatnonzero(~is_new)
    later = order[alike]
    earlier = order[alike - 1]
    for row in matrix:
        differs = row[later] != row[earlier]
        is_new[alike[differs]] = True

    number = np.empty(len(keys), dtype=np.int64)
    number[order] = np.cumsum(is_new) - 1
    return order[is_new], number


@dataclass(frozen=True)
class SampleDesign:
    """The rows of the data, each standing for `counts` people with one pattern.

    A pattern is a distinct record, as the likelihood sees it. A unit is what was drawn
    independently: a cluster, or else a person.
    """

    pattern: Ints
    counts: Ints
    weights: Floats | None = None
    """Survey weights, scaled to a mean of one a person."""
    cluster: Ints | None = None
    empty_clusters: int = 0
    """Clusters of the design in which nobody has any weight. They are numbered last."""
    strata: Strata | None = None
    design_df: float = np.inf
    """The degrees of freedom of all these rows together."""

    @cached_property
    def nobs(self) -> int:
        """The number of people."""
        return int(self.counts.sum())

    @property
    def is_simple(self) -> bool:
        """Whether people are independent and of equal weight, so that the likelihood is true."""
        return self.weights is None and self.cluster is None and self.strata is None

    @cached_property
    def size(self) -> int:
        """The number of independent units: clusters, or else people."""
        if self.cluster is None:
            return self.nobs
        return int(self.cluster.max()) + 1 + self.empty_clusters

    @property
    def occupied(self) -> int:
        """The number of units that hold anyone."""
        return self.size - self.empty_clusters

    @cached_property
    def row_weights(self) -> Floats:
        """The total weight of each row's people."""
        if self.weights is None:
            return self.counts.astype(float)
        return self.counts * self.weights

    @cached_property
    def kish(self) -> float:
        """Kish's factor, by which unequal weights inflate a variance."""
        if self.weights is None:
            return 1.0
        return float(self.row_weights @ self.weights / self.nobs)

    @cached_property
    def pattern_weights(self) -> Floats:
        """The total weight of each pattern's people."""
        return np.bincount(self.pattern, self.row_weights).astype(float)

    @property
    def independent(self) -> "SampleDesign":
        """The same people and weights, as if drawn one by one."""
        return replace(self, cluster=None, empty_clusters=0, strata=None, design_df=np.inf)

    @property
    def description(self) -> list[np.ndarray | int | None]:
        """What is equal for two samples of one design."""
        description: list[np.ndarray | int | None] = [
            self.counts,
            self.weights,
            self.cluster,
            self.empty_clusters,
        ]
        if self.strata is not None:
            description += [self.strata.of, self.strata.sizes]
        return description

    @property
    def _entry(self) -> Ints:
        """The entry of `strata` to which each row belongs."""
        return np.arange(len(self.counts)) if self.cluster is None else self.cluster

    @property
    def _entry_weights(self) -> sparse.csr_array:
        """The total weight by entry and pattern."""
        return sparse.csr_array((self.row_weights, (self._entry, self.pattern)))

    def df(self, rows: Ints | None = None) -> float:
        """The degrees of freedom of a subgroup: the units that hold it, less the strata that do.

        They are infinite for people who were drawn one by one, without strata.
        """
        if rows is None or len(rows) == len(self.counts):
            return self.design_df
        if self.cluster is None and self.strata is None:
            return np.inf
        entries = np.unique(self._entry[rows])
        if self.strata is None:
            return degrees_of_freedom(len(entries), strata=1)
        units = int(self.strata.copies[entries].sum())
        strata = len(np.unique(self.strata.of[entries]))
        return degrees_of_freedom(units, strata)

    def _reweighted(self, row_factors: Floats) -> Floats:
        """The pattern weights when each row's weight is multiplied by its factor."""
        return np.bincount(self.pattern, row_factors * self.row_weights).astype(float)

    def resample(self, size: int, rng: np.random.Generator) -> Floats:
        """Pattern weights of `size` units drawn with replacement.

        A full sample keeps to the strata. A smaller one cannot, where they have two units each.
        """
        if self.strata is not None and size == self.size:
            return self._reweighted(self.strata.rao_wu(rng)[self._entry])
        if self.is_simple:
            return rng.multinomial(size, self.pattern_weights / self.nobs).astype(float)
        if self.cluster is None:
            people_drawn = rng.multinomial(size, self.counts / self.nobs)
            return self._reweighted(people_drawn / self.counts)
        times_drawn = np.bincount(rng.integers(self.size, size=size), minlength=self.size)
        return self._reweighted(times_drawn[self.cluster].astype(float))

    def partition(self, groups: int, rng: np.random.Generator) -> sparse.csr_array:
        """The pattern weights of each of `groups` random parts, equal in their number of units."""
        if self.strata is not None:
            return self.strata.left_out(self._entry_weights, groups, rng)
        unit_group = rng.permutation(np.arange(self.size) % groups)
        if self.cluster is not None:
            row_group = unit_group[self.cluster]
            shape = groups, len(self.pattern_weights)
            return sparse.csr_array((self.row_weights, (row_group, self.pattern)), shape)
        person_weights = (self.row_weights / self.counts).repeat(self.counts)
        person_pattern = self.pattern.repeat(self.counts)
        return sparse.csr_array((person_weights, (unit_group, person_pattern)))

    def perturb(self, rng: np.random.Generator) -> Floats:
        """Pattern weights of a Bayesian bootstrap, which leaves no record out."""
        if self.strata is not None:
            row_factors = _KEPT + (1 - _KEPT) * self.strata.rao_wu(rng)[self._entry]
        elif self.cluster is None:
            row_factors = rng.gamma(self.counts) / self.counts
        else:
            row_factors = rng.exponential(size=self.size)[self.cluster]
        return self._reweighted(row_factors)

    def variance_of_total(self, parts: PatternVectors) -> Floats:
        """The sampling variance of a weighted sum of vectors that are given by pattern.

        With G clusters it carries the usual factor G / (G − 1).
        """
        if self.strata is None:
            if self.cluster is None:
                return self._variance_of_people(parts)
            return self._variance_of_clusters(self.cluster, parts)
        if self.cluster is None:
            return self._variance_of_people_in_strata(self.strata, parts)
        return self._variance_of_clusters_in_strata(self.strata, parts)

    def _variance_of_people(self, parts: PatternVectors) -> Floats:
        """Σ w² (x − m)(x − m)′ about the weighted mean m, multiplied out to read `parts` once."""
        squared_weights = np.bincount(self.pattern, self.row_weights**2 / self.counts)
        products = np.zeros(())  # Σ w² x x′
        total = np.zeros(())  # Σ w x
        total_by_squares = np.zeros(())  # Σ w² x
        for run, vectors in parts:
            products = products + (vectors.T * squared_weights[run]) @ vectors
            total = total + self.pattern_weights[run] @ vectors
            total_by_squares = total_by_squares + squared_weights[run] @ vectors
        mean = total / self.nobs
        cross = np.outer(total_by_squares, mean)
        return products - cross - cross.T + squared_weights.sum() * np.outer(mean, mean)

    def _variance_of_clusters(self, cluster: Ints, parts: PatternVectors) -> Floats:
        shape = self.size, len(self.pattern_weights)
        cluster_weights = sparse.csc_array((self.row_weights, (cluster, self.pattern)), shape)
        cluster_totals = _weighted_totals(cluster_weights, parts)
        deviations = cluster_totals - cluster_totals.mean(axis=0)
        return deviations.T @ deviations * (self.size / (self.size - 1))

    def _variance_of_people_in_strata(self, strata: Strata, parts: PatternVectors) -> Floats:
        row_factors = strata.factors[strata.of]
        squared_weights = np.bincount(self.pattern, row_factors * self.row_weights**2 / self.counts)
        stratum_weights = strata.sums(self._entry_weights).tocsc()
        products = np.zeros(())
        stratum_totals = np.zeros(())
        for run, vectors in parts:
            products = products + (vectors.T * squared_weights[run]) @ vectors
            stratum_totals = stratum_totals + stratum_weights[:, run] @ vectors
        return strata.variance(products, stratum_totals)

    def _variance_of_clusters_in_strata(self, strata: Strata, parts: PatternVectors) -> Floats:
        cluster_totals = _weighted_totals(self._entry_weights.tocsc(), parts)
        products = (cluster_totals.T * strata.factors[strata.of]) @ cluster_totals
        stratum_totals = strata.sums(sparse.csr_array(cluster_totals)).toarray()
        return strata.variance(products, stratum_totals)


def _weighted_totals(weights: sparse.csc_array, parts: PatternVectors) -> Floats:
    """For each row of pattern weights, the weighted sum of the patterns' vectors."""
    return np.asarray(sum(weights[:, run] @ vectors for run, vectors in parts))
