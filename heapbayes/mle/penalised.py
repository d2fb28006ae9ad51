"""Normal terms whose variance is learnt from the data, by the Laplace marginal likelihood.

A group of parameters with a `Shrinkage` adds a quadratic penalty to the log-likelihood. The
standard deviations sit in z beside the rest, and follow the update of Schall (1991), which Wood
and Fasiolo (2017) generalise. docs/correction.md has the formulas.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.protocol import Box, Likelihood
from heapbayes.validate.types import Floats, Ints, Mask


@dataclass(frozen=True)
class Penalty:
    where: slice
    square: Floats
    """D′D, for the contrasts D of the parameters that are independent normals."""
    rank: int
    usual: float
    sd_at: int | None
    is_half_normal: bool = False
    """Then `usual` is the scale of that prior. It suits a spread that may be of any small size."""

    def prior(self, sd: float) -> tuple[float, float, float]:
        """The log density of log sd; and what that adds to the sum of squares and to its count.

        Either prior keeps an estimate off zero. The other is one observation of the usual size.
        """
        ratio = sd / self.usual
        if self.is_half_normal:
            return np.log(ratio) - (ratio**2 - 1) / 2, sd**2, ratio**2
        return -np.log(ratio) - (ratio**-2 - 1) / 2, self.usual**2, 1.0

    def sd(self, theta: Floats) -> float:
        return self.usual if self.sd_at is None else float(theta[self.sd_at])


def _terms(space: ParameterSpace, held: Mask) -> Iterator[Penalty]:
    runs = space.runs()
    for group in space.groups:
        if (own := group.shrinkage) is not None and not held[where := runs[group.name]].all():
            size = len(group.labels)
            contrasts = np.diff(np.eye(size), own.order, axis=0)
            square = contrasts.T @ contrasts if own.order else contrasts
            sd_at = runs[own.sd_label].start if own.sd_label else None
            yield Penalty(where, square, size - own.order, own.sd, sd_at, own.of_intercepts)
            if own.anchor is not None:
                yield Penalty(
                    where, np.diag(1.0 * (np.arange(size) == size - 2)), 1, own.anchor, None
                )


def inverse_and_log_determinant(matrix: Floats) -> tuple[Floats, float]:
    """Where the matrix is not positive definite, its eigenvalues are mirrored."""
    root, failed = dpotrf(matrix)
    if not failed:
        upper = dpotri(root)[0]
        return upper + np.triu(upper, 1).T, 2 * float(np.log(root.diagonal()).sum())
    sizes, directions = np.linalg.eigh(matrix)
    sizes = np.maximum(np.abs(sizes), 1e-9)
    return (directions / sizes) @ directions.T, float(np.log(sizes).sum())


class Penalised:
    """log-likelihood / dispersion − z′Sz / 2, at the standard deviations of one z."""

    def __init__(self, likelihood: Likelihood, theta: Floats) -> None:
        self.likelihood, self.space = likelihood, likelihood.space
        self._box = likelihood.box()
        self.terms = list(_terms(self.space, self._box.lower == self._box.upper))
        self.fitted_state = [term for term in self.terms if term.sd_at is not None]
        self.sds: Ints = np.array([term.sd_at for term in self.fitted_state], dtype=np.int64)
        self._last: tuple[bytes, Any] = b"", None
        self.hold(theta)

    def hold(self, theta: Floats) -> None:
        self.penalty = np.zeros((len(theta), len(theta)))
        for term in self.terms:
            self.penalty[term.where, term.where] += term.square / term.sd(theta) ** 2
        self._held = theta[self.space.is_spread]

    def box(self) -> Box:
        lower, upper = self._box.lower.copy(), self._box.upper.copy()
        lower[self.space.is_spread] = upper[self.space.is_spread] = self._held
        return replace(self._box, lower=lower, upper=upper)

    def starts(self) -> list[Floats]:
        return self.likelihood.starts()

    def feasible(self, theta: Floats) -> Floats:
        return self.likelihood.feasible(theta)

    def value(self, theta: Floats) -> float:
        finite = np.where(np.isfinite(theta), theta, 0)
        own = self.likelihood.value(theta) / self.likelihood.dispersion
        return own - float(finite @ self.penalty @ finite) / 2

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        if (key := theta[~self.space.is_spread].tobytes()) != self._last[0]:
            self._last = key, self.likelihood.derivatives(theta)
        value, gradient, hessian = (one / self.likelihood.dispersion for one in self._last[1])
        finite = np.where(np.isfinite(theta), theta, 0)
        pull = self.penalty @ finite
        return value - finite @ pull / 2, gradient - pull, hessian - self.penalty

    def _given_the_rest(self, hessian: Floats) -> tuple[list[Floats], float]:
        """The covariance of each term, and the log determinant of the information on them all."""
        inside = np.unique(np.r_[*(term.where for term in self.terms)])
        inverse, log_determinant = inverse_and_log_determinant(-hessian[inside][:, inside])
        firsts = np.searchsorted(inside, [term.where.start for term in self.terms])
        pairs = zip(firsts, self.terms, strict=True)
        runs = (slice(first, first + len(term.square)) for first, term in pairs)
        return [inverse[run, run] for run in runs], log_determinant

    def information_on_log_sds(self, theta: Floats, hessian: Floats) -> Floats:
        """Fisher's: twice the sum of the squares of the data's shares in a term's contrasts."""
        found = []
        for term, spread in zip(self.terms, self._given_the_rest(hessian)[0], strict=True):
            if term.sd_at is not None:
                held = spread @ term.square / term.sd(theta) ** 2
                squares = max(term.rank - 2 * held.trace() + (held * held.T).sum(), 0)
                of_prior = (term.sd(theta) / term.usual) ** (2 if term.is_half_normal else -2)
                found.append(2 * (squares + of_prior))
        return np.array(found)

    def laplace(self, theta: Floats, hessian: Floats) -> tuple[float, Floats, Floats]:
        """What integrating the penalised parameters out adds to the log-likelihood at a mode.

        Then, for each learnt term, one more than its effective degrees of freedom, and its next sd.
        """
        spreads, log_determinant = self._given_the_rest(hessian)
        total, found = -log_determinant / 2, []
        for term, spread in zip(self.terms, spreads, strict=True):
            sd, own = term.sd(theta), theta[term.where]
            total -= term.rank * np.log(sd)
            if term.sd_at is not None:
                used = max(term.rank - np.vdot(spread, term.square) / sd**2, 0)
                log_prior, square, count = term.prior(sd)
                squares = own @ term.square @ own + square
                found.append((used + 1, np.sqrt(squares / (used + count))))
                total += log_prior
        used, following = np.array(found).reshape(-1, 2).T
        return float(total), used, following
