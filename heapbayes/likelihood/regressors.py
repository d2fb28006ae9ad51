"""The chain rule from each record's index and shift to the slopes and the varying intercepts.

Those parameters come in the order of `Structure.linear`. A record's group is one number, so
nothing of size N × groups is built.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from heapbayes.likelihood.structure import Structure
from heapbayes.validate.types import Floats, Ints

_RECORDS_AT_ONCE = 8192
"""So many records' weighted covariates stay in the processor's cache."""


class Regressors:
    """The covariates `x` and the intercepts' `codes` of both predictors, the outcome's first.

    Each has a column for each record.
    """

    def __init__(self, structure: Structure, x: Floats) -> None:
        """`x` has the rows of the outcome's `Predictor`, and then perhaps the rounding's."""
        outcome = structure.outcome
        rounding = structure.rounding
        self.n_outcome_slopes = len(outcome.covariates)
        self.n_outcome_terms = len(outcome.intercepts)
        self.has_shift = len(x) > outcome.rows

        is_code = np.zeros(len(x), dtype=bool)
        is_code[self.n_outcome_slopes : outcome.rows] = True
        is_code[outcome.rows + len(rounding.covariates) :] = True
        self.x = x[~is_code] if is_code.any() else x

        term_sizes = [term.count for term in structure.intercepts]
        term_indptr = len(self.x) + np.cumsum([0, *term_sizes], dtype=np.int64)
        self.size = int(term_indptr[-1])
        """The number of slopes and varying intercepts."""
        self.codes = x[is_code].astype(np.int64) + term_indptr[:-1, None]
        """For each term and record, the place of its intercept among the parameters."""

    def _predictor(self, params: Floats, slopes: slice, terms: slice) -> Floats:
        total = np.dot(params[slopes], self.x[slopes])  # unlike @, dot frees Python's lock
        for codes in self.codes[terms]:
            total += params[codes]
        return total

    def index(self, params: Floats) -> Floats:
        """The outcome's linear predictor."""
        return self._predictor(params, slice(self.n_outcome_slopes), slice(self.n_outcome_terms))

    def shift(self, params: Floats) -> Floats:
        """The rounding's linear predictor."""
        slopes = slice(self.n_outcome_slopes, len(self.x))
        return self._predictor(params, slopes, slice(self.n_outcome_terms, None))

    def gradient(self, in_index: Floats, in_shift: Floats, weights: Floats) -> Floats:
        """The weighted sum of the scores, from each record's slopes in its two predictors."""
        n_outcome = self.n_outcome_slopes
        gradient = np.zeros(self.size)
        weighted = in_index * weights
        gradient[:n_outcome] = np.dot(self.x[:n_outcome], weighted)
        for codes in self.codes[: self.n_outcome_terms]:
            gradient += np.bincount(codes, weighted, self.size)
        if self.has_shift:
            weighted = in_shift * weights
            gradient[n_outcome : len(self.x)] = np.dot(self.x[n_outcome:], weighted)
            for codes in self.codes[self.n_outcome_terms :]:
                gradient += np.bincount(codes, weighted, self.size)
        return gradient

    def scores(self, run: slice, in_index: Floats, in_shift: Floats) -> Floats:
        """A row of scores for each record of the run."""
        n_outcome = self.n_outcome_slopes
        x = self.x[:, run]
        rows = np.zeros((x.shape[1], self.size))
        rows[:, :n_outcome] = (x[:n_outcome] * in_index).T
        if self.has_shift:
            rows[:, n_outcome : len(x)] = (x[n_outcome:] * in_shift).T
        for term, codes in enumerate(self.codes[:, run]):
            is_of_outcome = term < self.n_outcome_terms
            rows[np.arange(len(rows)), codes] = in_index if is_of_outcome else in_shift
        return rows

    def _indicators(self, codes: Ints) -> sparse.csr_array:
        """Parameters by records, with a one where the record has that intercept."""
        n_records = self.x.shape[1]
        record = np.tile(np.arange(n_records), len(codes))
        entries = (np.ones(codes.size), (codes.ravel(), record))
        return sparse.csr_array(entries, (self.size, n_records))

    @cached_property
    def _outcome_indicators(self) -> sparse.csr_array:
        return self._indicators(self.codes[: self.n_outcome_terms])

    @cached_property
    def _rounding_indicators(self) -> sparse.csr_array:
        return self._indicators(self.codes[self.n_outcome_terms :])

    def hessian(self, index_index: Floats, index_shift: Floats, shift_shift: Floats) -> Floats:
        """The Hessian, from each record's weighted second derivatives in its two predictors."""
        n_slopes = len(self.x)
        outcome = slice(self.n_outcome_slopes)
        rounding = slice(self.n_outcome_slopes, n_slopes)
        hessian = np.zeros((self.size, self.size))
        for first in range(0, len(index_index), _RECORDS_AT_ONCE):
            run = slice(first, first + _RECORDS_AT_ONCE)
            x_outcome = self.x[outcome, run]
            x_rounding = self.x[rounding, run]
            hessian[outcome, outcome] += (x_outcome * index_index[run]) @ x_outcome.T
            if len(x_rounding):
                hessian[outcome, rounding] += x_outcome @ (x_rounding * index_shift[run]).T
                hessian[rounding, rounding] += (x_rounding * shift_shift[run]) @ x_rounding.T
        hessian[rounding, outcome] = hessian[outcome, rounding].T
        if not len(self.codes):
            return hessian

        # A varying intercept is a slope on an indicator.
        of_outcome = self._outcome_indicators
        of_rounding = self._rounding_indicators
        with_index = of_outcome * index_index + of_rounding * index_shift
        with_shift = of_outcome * index_shift + of_rounding * shift_shift
        with_slopes = np.hstack([with_index @ self.x[outcome].T, with_shift @ self.x[rounding].T])
        hessian[n_slopes:, :n_slopes] = with_slopes[n_slopes:]
        hessian[:n_slopes, n_slopes:] = with_slopes[n_slopes:].T
        hessian += (with_index @ of_outcome.T + with_shift @ of_rounding.T).toarray()
        return hessian
