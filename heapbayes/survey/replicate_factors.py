"""Replicate weights, which a survey publishes in place of its strata and clusters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from heapbayes.errors import DataError
from heapbayes.survey.columns import ReplicateColumns
from heapbayes.validate import columns
from heapbayes.validate.types import Floats, Ints, Mask

_RANK_TOLERANCE = 1e-5
"""A direction that is shorter than this share of a column is rounding, as in R's `degf`."""
_ONE_CLUSTER_VARIANCE = 0.01
"""Rows whose factors differ by less than this share of one row's variance move as one."""
_MOST_TOTAL_RATIO = 2.0
"""Replicates estimate the same population, so on average their totals are near the sample's."""
_LEAST_MISMATCH = 0.05
"""Weights that are nearer than this to their replicates' mean go with those replicates."""
_MOST_VARIANCE_RATIO = 2.5
"""Calibration moves a row's variance off 1 by less, and most wrong methods move it by 4 or more."""


@dataclass(frozen=True)
class ReplicateFactors:
    """What each replicate multiplies each row's weight by.

    Every replicate is scaled to the full sample's total weight, on which no estimate depends.
    """

    changes: Floats
    """The factors less one, with a row for each row and a column for each replicate."""
    scale: float
    """The factor c of the variance c Σ_r (θ_r − θ)²."""

    @classmethod
    def read(
        cls, frame: pd.DataFrame, weights: str, names: ReplicateColumns, counts: Ints
    ) -> "ReplicateFactors":
        """From the rows of a table that have weight."""
        full = columns.non_negative(frame[weights])
        return cls.of(read_replicates(frame, names), full, counts, names.scale)

    @classmethod
    def of(cls, replicates: Floats, full: Floats, counts: Ints, scale: float) -> "ReplicateFactors":
        """From the replicate weights and the full sample's, in the same units."""
        totals = counts @ replicates / (counts @ full)
        is_empty = totals <= 0
        changes = replicates / full[:, None]
        changes /= np.where(is_empty, 1, totals)
        changes -= 1
        changes[:, is_empty] = 0  # it has no estimate, and so adds nothing to a variance
        return cls(changes, scale)

    @property
    def count(self) -> int:
        """The number of replicates."""
        return self.changes.shape[1]

    def take(self, rows: Ints) -> "ReplicateFactors":
        return replace(self, changes=self.changes[rows])

    @cached_property
    def variances(self) -> Floats:
        """By row, the variance of its factor. Each method's scale makes it about one."""
        return self.scale * np.einsum("ir,ir->i", self.changes, self.changes)

    def rank(self) -> int:
        """The rank of the weights. Less one, it gives the degrees of freedom, as in R's survey."""
        factors = 1 + self.changes
        squared_lengths = np.linalg.eigvalsh(factors.T @ factors)
        return int((squared_lengths > _RANK_TOLERANCE**2 * squared_lengths.mean()).sum())

    def move_as_one(self, group: Ints) -> Mask:
        """By group of rows, whether every replicate treats them alike, as it does a cluster."""
        sizes = np.maximum(np.bincount(group), 1)
        membership = sparse.csr_array((1 / sizes[group], (group, np.arange(len(group)))))
        mean_changes = membership @ self.changes
        variance_within = membership @ self.variances - self.scale * (mean_changes**2).sum(axis=1)
        return variance_within < _ONE_CLUSTER_VARIANCE

    def random_factors(self, rng: np.random.Generator) -> Floats:
        """Random factors of zero or more, with a mean of one and each row's own variance.

        A normal mixture of the replicates has their covariance, but is often negative. So it only
        chooses between a low and a high value for each row. That keeps correlations of 0 and ±1,
        as in clusters and their pairs, and weakens the others by up to a third.
        """
        mixture = np.sqrt(self.scale) * self.changes @ rng.normal(size=self.count)
        variances = np.maximum(self.variances, np.finfo(float).tiny)
        sd = np.sqrt(variances)
        fall = np.minimum(sd, 1)
        rise = variances / fall
        probability_of_fall = rise / (rise + fall)
        return np.where(mixture < sd * ndtri(probability_of_fall), 1 - fall, 1 + rise)


def read_replicates(frame: pd.DataFrame, names: ReplicateColumns) -> Floats:
    """The replicate weights, with a column for each. They may be negative, as in the ACS."""
    return np.column_stack([columns.numbers(frame[name]) for name in names.names])


def check_replicates(
    frame: pd.DataFrame, weights: str, names: ReplicateColumns
) -> tuple[int, list[str]]:
    """Refuse columns that are no replicates of `weights`. Returns their rank, and any warnings."""
    full = columns.non_negative(frame[weights])
    replicates = read_replicates(frame, names)
    _require_full_weights(replicates, full, weights, names)
    factors = ReplicateFactors.of(replicates, full, np.ones(len(full), np.int64), names.scale)
    if factors.move_as_one(np.zeros(len(full), np.int64)).item():
        raise DataError(
            f"The replicate weights {_span(names)} are all nearly proportional to {weights!r} "
            "among the fitted rows, which gives no standard errors. Check the columns, and that "
            "the rows come from more than one cluster."
        )
    warnings = _of_empty_replicates(replicates, names) + _of_another_method(factors, names)
    return factors.rank(), warnings


def _span(names: ReplicateColumns) -> str:
    return f"{names.names[0]!r} to {names.names[-1]!r}"


def _require_full_weights(
    replicates: Floats, full: Floats, weights: str, names: ReplicateColumns
) -> None:
    """Over its replicates, a row's weight averages about its full weight, and a factor about 1."""
    row_means = replicates.mean(axis=1)
    from_weights = np.abs(row_means - full).mean()
    from_one = np.abs(row_means - 1).mean()
    is_mismatched = from_weights > _LEAST_MISMATCH * full.mean()
    if is_mismatched and from_one < min(from_weights, 1) / 2:
        raise DataError(
            f"The replicate weights {_span(names)} look like factors: each row's average about 1, "
            f"whatever its {weights!r}. Multiply each of these columns by {weights!r}."
        )
    if not 1 / _MOST_TOTAL_RATIO < row_means.mean() / full.mean() < _MOST_TOTAL_RATIO:
        raise DataError(
            f"The replicate weights {_span(names)} average {row_means.mean():.4g}, but {weights!r} "
            f"averages {full.mean():.4g}. Check that they are replicates of that very weight, and "
            "give them its scale, with the same implied decimals."
        )


def _of_empty_replicates(replicates: Floats, names: ReplicateColumns) -> list[str]:
    is_empty = replicates.sum(axis=0) <= 0
    if not is_empty.any():
        return []
    return [
        f"In {is_empty.sum():,} of the {len(is_empty):,} replicates the fitted rows have no "
        f"weight, as in {names.names[is_empty.argmax()]!r}. Those add nothing to a variance, so "
        "errors may be too small."
    ]


def _of_another_method(factors: ReplicateFactors, names: ReplicateColumns) -> list[str]:
    """A warning if the weights vary much more or less than their method implies.

    Rows that were sampled with certainty do not vary, and are left aside.
    """
    variances = factors.variances
    typical = np.median(variances[variances >= _ONE_CLUSTER_VARIANCE])
    if 1 / _MOST_VARIANCE_RATIO < typical < _MOST_VARIANCE_RATIO:
        return []
    return [
        f"The replicate weights {_span(names)} vary {np.sqrt(typical):.2g} times as much as is "
        f"usual under {names.method}. If the method or its rho is wrong, or columns are left out, "
        "standard errors are off by about that factor. Check the survey's documentation."
    ]
