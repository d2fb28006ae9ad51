"""How rows were sampled: their counts, survey weights, and strata and clusters or replicates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from heapbayes.errors import SpecificationError
from heapbayes.survey.replicate_factors import ReplicateFactors
from heapbayes.survey.strata import Strata, degrees_of_freedom
from heapbayes.validate.types import Floats, Ints, Mask

type PatternVectors = Iterable[tuple[slice, Floats]]
"""Runs of patterns, each with a matrix that has a row for every pattern in the run."""

_KEPT = 0.01
"""The share of its weight that a record keeps in a perturbation of strata or replicates."""
_NO_WEIGHT = 1e-9
"""A smaller share of a subgroup's weight is zero but for rounding."""
_FEW_CLUSTERS = 30
"""With fewer, the sandwich is noticeably biased downwards."""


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
    independently: a cluster, or else a person. Replicate weights hide the units. They give every
    variance, and what needs the units themselves is refused.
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
    replicates: ReplicateFactors | None = None

    @cached_property
    def nobs(self) -> int:
        """The number of people."""
        return int(self.counts.sum())

    @property
    def is_simple(self) -> bool:
        """Whether people are independent and of equal weight, so that the likelihood is true."""
        return self.weights is None and self.is_independent

    @property
    def is_independent(self) -> bool:
        """Whether people were drawn one by one from the whole population, with any weights."""
        return not self.is_clustered and self.strata is None

    @property
    def is_clustered(self) -> bool:
        """Whether people may have been drawn in groups, as replicate weights allow."""
        return self.cluster is not None or self.replicates is not None

    @property
    def has_few_clusters(self) -> bool:
        """Whether errors rest on few clusters, while intervals take no account of that."""
        if self.cluster is None or self.strata is not None or self.replicates is not None:
            return False
        return self.occupied < _FEW_CLUSTERS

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
        return SampleDesign(self.pattern, self.counts, self.weights)

    def take(self, rows: Ints) -> "SampleDesign":
        """A pattern for each of these rows, which may repeat. Only for a design with clusters."""
        assert self.cluster is not None
        return replace(
            self,
            pattern=np.arange(len(rows)),
            counts=self.counts[rows],
            weights=None if self.weights is None else self.weights[rows],
            cluster=self.cluster[rows],
            replicates=None if self.replicates is None else self.replicates.take(rows),
        )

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
        if self.replicates is not None:
            description += [self.replicates.changes, np.array(self.replicates.scale)]
        return description

    @property
    def sort_keys(self) -> list[np.ndarray]:
        """Values by row, all of which agree only for rows that the design treats alike."""
        keys: list[np.ndarray] = [self.row_weights]
        if self.cluster is not None:
            keys.append(self.cluster)
        if self.replicates is not None:
            # Scaling the replicates adds a rounding error that depends on the order of the rows.
            keys += list(self.replicates.changes.T.round(9))
        return keys

    def sandwich_in_words(self) -> str:
        """The kind of sandwich that gives the standard errors; empty for a simple random sample."""
        if self.is_simple:
            return ""
        if self.replicates is not None:
            return f"sandwich by {self.replicates.count:,} replicate weights"
        words = "sandwich"
        if self.cluster is not None:
            words += f" by {self.occupied:,} clusters"
            if self.empty_clusters:
                words += f", of {self.size:,} in the design"
        if self.strata is not None:
            words += ", within strata"
        return words

    def subgroup_df_in_words(self) -> str:
        """What `df` counts for a subgroup."""
        if self.replicates is not None:
            return "the rank of its replicate weights, less one"
        units = "units" if self.cluster is None else "clusters"
        return f"the {units} that hold it, less their strata"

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

        They are infinite for people who were drawn one by one, without strata. Under replicate
        weights they are the rank of the subgroup's weights, less one.
        """
        if rows is None or len(rows) == len(self.counts):
            return self.design_df
        if self.is_independent:
            return np.inf
        if self.replicates is not None:
            return degrees_of_freedom(self.replicates.take(rows).rank(), strata=1)
        entries = np.unique(self._entry[rows])
        if self.strata is None:
            return degrees_of_freedom(len(entries), strata=1)
        units = int(self.strata.copies[entries].sum())
        strata = len(np.unique(self.strata.of[entries]))
        return degrees_of_freedom(units, strata)

    @property
    def variance_df(self) -> float:
        """The degrees of freedom of an estimated variance, which bound its rank. Never infinite."""
        return min(self.occupied - 1, self.design_df)

    def lie_in_one_cluster(self, group: Ints, rows: Ints | None = None) -> Mask:
        """By group, whether it does. `group` numbers these `rows`, or else all, from zero."""
        if self.replicates is not None:
            replicates = self.replicates if rows is None else self.replicates.take(rows)
            return replicates.move_as_one(group)
        count = int(group.max()) + 1
        if self.cluster is None:
            return np.zeros(count, dtype=bool)
        cluster = self.cluster if rows is None else self.cluster[rows]
        group_of_pair = np.unique(cluster * count + group) % count
        return np.bincount(group_of_pair) < 2

    def misses_replicates(self, rows: Ints) -> bool:
        """Whether some replicate gives these rows no weight, and so has no estimate for them."""
        if self.replicates is None:
            return False
        weights = self.row_weights[rows]
        ratios = 1 + weights @ self.replicates.changes[rows] / weights.sum()
        return bool((ratios < _NO_WEIGHT).any())

    # Resampling

    def _reweighted(self, row_factors: Floats) -> Floats:
        """The pattern weights when each row's weight is multiplied by its factor."""
        return np.bincount(self.pattern, row_factors * self.row_weights).astype(float)

    def require_units(self, purpose: str) -> None:
        """Refuse a `purpose` that draws, drops or simulates units, if the design hides them."""
        if self.replicates is not None:
            raise SpecificationError(
                f"{purpose} needs the survey's sampling units, which replicate weights hide. Use "
                "fit() and its tests with their defaults, which follow the design. bootstrap() "
                "with no arguments refits on the replicates themselves."
            )

    def replicate(self, number: int) -> Floats:
        """The pattern weights of one of the survey's own replicates. Some may be negative."""
        assert self.replicates is not None
        return self._reweighted(1 + self.replicates.changes[:, number])

    def resample(self, size: int, rng: np.random.Generator) -> Floats:
        """Pattern weights of `size` units drawn with replacement.

        A full sample keeps to the strata. A smaller one cannot, where they have two units each.
        """
        self.require_units("Resampling")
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
        if self.replicates is not None:
            row_factors = _KEPT + (1 - _KEPT) * self.replicates.random_factors(rng)
        elif self.strata is not None:
            row_factors = _KEPT + (1 - _KEPT) * self.strata.rao_wu(rng)[self._entry]
        elif self.cluster is None:
            row_factors = rng.gamma(self.counts) / self.counts
        else:
            row_factors = rng.exponential(size=self.size)[self.cluster]
        return self._reweighted(row_factors)

    # Variances

    def variance_of_total(self, parts: PatternVectors) -> Floats:
        """The sampling variance of a weighted sum of vectors that are given by pattern.

        With G clusters it carries the usual factor G / (G − 1).
        """
        if self.replicates is not None:
            deviations = self.replicate_deviations(parts)
            return self.replicates.scale * deviations.T @ deviations
        if self.strata is None:
            if self.cluster is None:
                return self._variance_of_people(parts)
            return self._variance_of_clusters(self.cluster, parts)
        if self.cluster is None:
            return self._variance_of_people_in_strata(self.strata, parts)
        return self._variance_of_clusters_in_strata(self.strata, parts)

    def variance_of_means(self, influence: Floats, is_member: Mask) -> Floats:
        """The sampling variance of means over subgroups, from each pattern's `influence` on them.

        Both have a column for each mean. A replicate divides by the weight that it gives the
        subgroup itself, which makes its deviation exact and not only linear.
        """
        if self.replicates is None:
            return self.variance_of_total([(slice(None), influence)])
        changes = self._replicate_changes()
        ratios = 1 + changes @ is_member / (self.pattern_weights @ is_member)
        deviations = changes @ influence / np.where(ratios < _NO_WEIGHT, np.inf, ratios)
        return self.replicates.scale * deviations.T @ deviations

    def _replicate_changes(self) -> Floats:
        """What each replicate adds to each pattern's weight, with a row for each replicate."""
        assert self.replicates is not None
        rows = np.arange(len(self.pattern))
        by_pattern = sparse.csr_array((self.row_weights, (self.pattern, rows)))
        return (by_pattern @ self.replicates.changes).T

    def replicate_deviations(self, parts: PatternVectors) -> Floats:
        """Each replicate's weighted sum of the vectors, less the full sample's, as a row."""
        changes = self._replicate_changes()
        return np.asarray(sum(changes[:, run] @ vectors for run, vectors in parts))

    def clustering_effect(self, cell: Ints) -> float:
        """The mean factor by which the design scales the variance of a cell's share.

        It is beyond that of unequal weights, and only for a clustered design. `cell` goes by row.
        """
        share = np.bincount(cell, self.row_weights) / self.row_weights.sum()
        if self.replicates is not None:
            changes = replace(self, pattern=cell)._replicate_changes()  # noqa: SLF001
            by_design = self.replicates.scale * (changes**2).sum(axis=0)
        else:
            by_design = self._cell_variances_of_clusters(cell, share)
        squares = self.row_weights**2 / self.counts
        if_independent = np.bincount(cell, squares) * (1 - 2 * share) + share**2 * squares.sum()
        return float(np.mean(by_design[share > 0] / if_independent[share > 0]))

    def _cell_variances_of_clusters(self, cell: Ints, share: Floats) -> Floats:
        """Σ (t − share · T)² over clusters, with t their weight in a cell and T their whole weight.

        It is multiplied out, so that only the pairs of a cluster and a cell that occur are held.
        """
        assert self.cluster is not None
        pairs, pair = np.unique(self.cluster * len(share) + cell, return_inverse=True)
        pair_cluster, pair_cell = np.divmod(pairs, len(share))
        in_pair = np.bincount(pair, self.row_weights)
        in_cluster = np.bincount(self.cluster, self.row_weights)
        strata = self.strata
        factor = np.ones(len(in_cluster))
        if strata is not None:
            factor = np.where(strata.is_lonely, 1.0, strata.factors)[strata.of]

        expected = share[pair_cell] * in_cluster[pair_cluster]
        variances = np.bincount(
            pair_cell, factor[pair_cluster] * in_pair * (in_pair - 2 * expected)
        )
        variances += share**2 * (factor @ in_cluster**2)
        if strata is not None:
            stratum_totals = -np.outer(np.bincount(strata.of, in_cluster), share)
            np.add.at(stratum_totals, (strata.of[pair_cluster], pair_cell), in_pair)
            variances -= strata.factors / strata.sizes @ stratum_totals**2
        return variances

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
