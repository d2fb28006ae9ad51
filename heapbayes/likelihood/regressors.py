"""The chain rule from each record's index and shift to the slopes and the varying intercepts.

Those parameters come in the order of `Structure.linear`. A group is one number a record, so
nothing of size N × groups is built.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from heapbayes.likelihood.structure import Structure
from heapbayes.validate.types import Floats

_AT_ONCE = 8192


class Regressors:
    def __init__(self, structure: Structure, x: Floats) -> None:
        outcome, rounding = structure.outcome, structure.rounding
        self.count, self.terms = len(outcome.covariates), len(outcome.intercepts)
        """How many of the first rows of `x`, and of `codes`, belong to the outcome."""
        self.has_shift = len(x) > outcome.rows
        is_code = np.repeat(
            [False, True, False, True],
            [self.count, self.terms, len(rounding.covariates), len(rounding.intercepts)],
        )[: len(x)]
        self.x = x[~is_code] if is_code.any() else x
        sizes = [one.count for one in structure.intercepts]
        opening = len(self.x) + np.cumsum([0, *sizes], dtype=np.int64)
        self.size = int(opening[-1])
        self.codes = x[is_code].astype(np.int64) + opening[:-1, None]
        """For each term and record, the place of its intercept among the parameters."""

    def _sum(self, params: Floats, rows: slice, terms: slice) -> Floats:
        total = np.dot(params[: len(self.x)][rows], self.x[rows])  # unlike @, dot frees the lock
        for codes in self.codes[terms]:
            total += params[codes]
        return total

    def index(self, params: Floats) -> Floats:
        return self._sum(params, slice(self.count), slice(self.terms))

    def shift(self, params: Floats) -> Floats:
        return self._sum(params, slice(self.count, None), slice(self.terms, None))

    def gradient(self, in_index: Floats, in_shift: Floats, weights: Floats) -> Floats:
        count, x, found = self.count, self.x, np.zeros(self.size)
        pulls = in_index * weights, in_shift * weights if self.has_shift else in_shift
        found[:count] = np.dot(x[:count], pulls[0])
        found[count : len(x)] = np.dot(x[count:], pulls[1])
        for term, codes in enumerate(self.codes):
            found += np.bincount(codes, pulls[term >= self.terms], self.size)
        return found

    def scores(self, run: slice, in_index: Floats, in_shift: Floats) -> Floats:
        """A row for each record of the run."""
        count, x = self.count, self.x[:, run]
        rows = np.zeros((x.shape[1], self.size))
        rows[:, :count], rows[:, count : len(x)] = (
            (x[:count] * in_index).T,
            (x[count:] * in_shift).T,
        )
        for term, codes in enumerate(self.codes[:, run]):
            rows[np.arange(len(rows)), codes] = in_shift if term >= self.terms else in_index
        return rows

    @cached_property
    def _members(self) -> list[sparse.csr_array]:
        """Parameters by records: who has which intercept, in the outcome and in the rounding."""
        people = self.x.shape[1]
        return [
            sparse.csr_array(
                (np.ones(own.size), (own.ravel(), np.tile(np.arange(people), len(own)))),
                (self.size, people),
            )
            for own in np.split(self.codes, [self.terms])
        ]

    def hessian(self, in_index: Floats, in_both: Floats, in_shift: Floats) -> Floats:
        """From each record's weighted second derivatives."""
        count, slopes, bend = self.count, len(self.x), np.zeros((self.size, self.size))
        for first in range(0, len(in_index), _AT_ONCE):
            run = slice(first, first + _AT_ONCE)
            outcome, rounding = self.x[:count, run], self.x[count:, run]
            bend[:count, :count] += (outcome * in_index[run]) @ outcome.T
            if len(rounding):
                bend[:count, count:slopes] += outcome @ (rounding * in_both[run]).T
                bend[count:slopes, count:slopes] += (rounding * in_shift[run]) @ rounding.T
        bend[count:slopes, :count] = bend[:count, count:slopes].T
        if len(self.codes):
            of_outcome, of_rounding = self._members
            with_index = of_outcome * in_index + of_rounding * in_both
            with_shift = of_outcome * in_both + of_rounding * in_shift
            mixed = np.hstack([with_index @ self.x[:count].T, with_shift @ self.x[count:].T])
            bend[slopes:, :slopes], bend[:slopes, slopes:] = mixed[slopes:], mixed[slopes:].T
            bend += (with_index @ of_outcome.T + with_shift @ of_rounding.T).toarray()
        return bend
