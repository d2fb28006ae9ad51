"""How rows were sampled: their counts, survey weights, strata and clusters."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from heapbayes.survey.strata import Strata, degrees_of_freedom
from heapbayes.validate.types import Floats, Ints

_KEPT = 0.01
"""The share of its weight that a record keeps in a perturbation of a stratified design."""


def merge_rows(keys: Ints, matrix: Floats) -> tuple[Ints, Ints]:
    """Number the distinct (key, column of matrix) pairs in order of key.

    Returns one representative of each, and the number of every column.
    """
    digest = np.zeros(len(keys))
    for i, row in enumerate(matrix):
        digest += row * np.sqrt(i + np.pi)
    by_digest = np.argsort(digest)
    small = keys.astype(np.min_scalar_type(keys.max()))  # NumPy radix-sorts short integers
    order = by_digest[np.argsort(small[by_digest], kind="stable")]
    new = np.ones(len(keys), dtype=bool)
    new[1:] = (np.diff(keys[order]) != 0) | (np.diff(digest[order]) != 0)
    # Equal digests prove nothing, so those neighbours are compared in full.
    alike = np.flatnonzero(~new)
    later, earlier = order[alike], order[alike - 1]
    for row in matrix:
        new[alike[row[later] != row[earlier]]] = True
    number = np.empty(len(keys), dtype=np.int64)
    number[order] = np.cumsum(new) - 1
    return order[new], number


@dataclass(frozen=True)
class SampleDesign:
    """The rows of the data, each standing for `counts` people with one pattern."""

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
        return int(self.counts.sum())

    @property
    def is_simple(self) -> bool:
        """True for independent people of equal weight, where the likelihood is a true one."""
        return self.weights is None and self.cluster is None and self.strata is None

    @cached_property
    def size(self) -> int:
        """The number of independent units: clusters, or else people."""
        if self.cluster is None:
            return self.nobs
        return int(self.cluster.max()) + 1 + self.empty_clusters

    @property
    def occupied(self) -> int:
        """The units that hold anyone."""
        return self.size - self.empty_clusters

    @cached_property
    def row_weights(self) -> Floats:
        return self.counts * (1.0 if self.weights is None else self.weights)

    @cached_property
    def kish(self) -> float:
        """Kish's factor, by which unequal weights inflate a variance."""
        return 1.0 if self.weights is None else float(self.row_weights @ self.weights / self.nobs)

    @cached_property
    def pattern_weights(self) -> Floats:
        return np.bincount(self.pattern, self.row_weights).astype(float)

    @property
    def independent(self) -> "SampleDesign":
        """The same people and weights, as if drawn one by one."""
        return replace(self, cluster=None, empty_clusters=0, strata=None, design_df=np.inf)

    @property
    def description(self) -> list[np.ndarray | int | None]:
        """Equal for two samples of one design."""
        strata = [] if self.strata is None else [self.strata.of, self.strata.sizes]
        return [self.counts, self.weights, self.cluster, self.empty_clusters, *strata]

    @property
    def _entry(self) -> Ints:
        """Of each row, among those of `strata`."""
        return np.arange(len(self.counts)) if self.cluster is None else self.cluster

    @property
    def _entry_weights(self) -> sparse.csr_array:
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
        sample_design = int(self.strata.copies[entries].sum())
        return degrees_of_freedom(sample_design, strata=len(np.unique(self.strata.of[entries])))

    def _scaled(self, by_row: Floats) -> Floats:
        return np.bincount(self.pattern, by_row * self.row_weights).astype(float)

    def resample(self, size: int, rng: np.random.Generator) -> Floats:
        """Pattern weights of `size` units drawn with replacement.

        A full sample keeps to the strata. A smaller one cannot, where they have two units each.
        """
        if self.strata is not None and size == self.size:
            return self._scaled(self.strata.rao_wu(rng)[self._entry])
        if self.is_simple:
            return rng.multinomial(size, self.pattern_weights / self.nobs).astype(float)
        if self.cluster is None:
            drawn = rng.multinomial(size, self.counts / self.nobs) / self.counts
        else:
            times = np.bincount(rng.integers(self.size, size=size), minlength=self.size)
            drawn = times[self.cluster].astype(float)
        return self._scaled(drawn)

    def partition(self, groups: int, rng: np.random.Generator) -> sparse.csr_array:
        """The pattern weights of each of `groups` random parts, equal in their number of units."""
        if self.strata is not None:
            return self.strata.left_out(self._entry_weights, groups, rng)
        part = rng.permutation(np.arange(self.size) % groups)
        if self.cluster is not None:
            places = part[self.cluster], self.pattern
            return sparse.csr_array((self.row_weights, places), (groups, len(self.pattern_weights)))
        weights = (self.row_weights / self.counts).repeat(self.counts)
        return sparse.csr_array((weights, (part, self.pattern.repeat(self.counts))))

    def perturb(self, rng: np.random.Generator) -> Floats:
        """Pattern weights of a Bayesian bootstrap, which leaves no record out."""
        if self.strata is not None:
            drawn = _KEPT + (1 - _KEPT) * self.strata.rao_wu(rng)[self._entry]
        elif self.cluster is None:
            drawn = rng.gamma(self.counts) / self.counts
        else:
            drawn = rng.exponential(size=self.size)[self.cluster]
        return self._scaled(drawn)

    def variance_of_total(self, parts: Iterable[tuple[slice, Floats]]) -> Floats:
        """The sampling variance of a weighted sum of vectors that are given by pattern.

        With G clusters it carries the usual factor G / (G − 1).
        """
        if self.strata is not None:
            return self._variance_within(self.strata, parts)
        if self.cluster is not None:
            shape = self.size, len(self.pattern_weights)
            share = sparse.csc_array((self.row_weights, (self.cluster, self.pattern)), shape)
            totals: Floats = np.asarray(sum(share[:, run] @ rows for run, rows in parts))
            totals = totals - totals.mean(axis=0)
            return totals.T @ totals * (self.size / (self.size - 1))
        squares = np.bincount(self.pattern, self.row_weights**2 / self.counts)
        outer, total, cross = np.zeros(()), np.zeros(()), np.zeros(())
        for run, rows in parts:
            outer = outer + (rows.T * squares[run]) @ rows
            total = total + self.pattern_weights[run] @ rows
            cross = cross + squares[run] @ rows
        mean = total / self.nobs
        mixed = np.outer(cross, mean)
        return outer - mixed - mixed.T + squares.sum() * np.outer(mean, mean)

    def _variance_within(self, strata: Strata, parts: Iterable[tuple[slice, Floats]]) -> Floats:
        factors, entries = strata.factors[strata.of], self._entry_weights
        if self.cluster is not None:
            share = entries.tocsc()
            totals: Floats = np.asarray(sum(share[:, run] @ rows for run, rows in parts))
            by_stratum = strata.sums(sparse.csr_array(totals)).toarray()
            return strata.variance((totals.T * factors) @ totals, by_stratum)
        squares = np.bincount(self.pattern, factors * self.row_weights**2 / self.counts)
        share, outer, totals = strata.sums(entries).tocsc(), np.zeros(()), np.zeros(())
        for run, rows in parts:
            outer = outer + (rows.T * squares[run]) @ rows
            totals = totals + share[:, run] @ rows
        return strata.variance(outer, totals)
