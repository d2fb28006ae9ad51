"""Likelihood-ratio tests, with each way of finding the statistic's null distribution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from heapbayes.core.protocol import Box, FullLikelihood, Records, Restriction, outer_information
from heapbayes.core.replicates import Replicates, Replication
from heapbayes.errors import ConvergenceWarning, SpecificationError, warn
from heapbayes.mle.bootstrap import require_moon, resampled, subsample_size
from heapbayes.mle.covariance import interior, invert_information
from heapbayes.mle.hypothesis import LEVELS, HypothesisTest, critical_values, simulated_reference
from heapbayes.mle.optimise import Maximum, maximise, maximum_likelihood, newton
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.options import choice
from heapbayes.validate.types import Floats

_PAPER_SHARE = 0.8


def restricted_maximum(
    likelihood: FullLikelihood, restriction: Restriction, theta: Floats
) -> Maximum:
    null = likelihood.restricted(restriction)
    found = maximise(null, [*null.starts(), null.feasible(theta)])
    return replace(found, theta=restriction.impose(found.theta))


def _ratio(
    draw: Callable[[np.random.Generator], Any], restriction: Restriction, rng: np.random.Generator
) -> float | None:
    likelihood = draw(rng)
    full = maximum_likelihood(likelihood)
    null = restricted_maximum(likelihood, restriction, full.theta)
    converged = null.converged and full.converged
    return _statistic(likelihood, full.value, null.value) if converged else None


def _statistic(likelihood: FullLikelihood, full: float, null: float) -> float:
    """Marginal likelihoods charge for parameters, so their ratio may rightly be negative."""
    return 2 * (full - null) if likelihood.space.is_penalised else max(2 * (full - null), 0.0)


def _noise(df: float, count: int, rng: np.random.Generator) -> Floats:
    """Draws of a true mean design effect over its estimate.

    Its `df` are the design's times the number of restrictions (Thomas and Rao 1987).
    """
    return np.ones(count) if df == np.inf else df / rng.chisquare(df, count)


@dataclass(frozen=True)
class _Quadratic:
    """score · d − d′ · information · d / 2, with d the distance from the null estimate."""

    score: Floats
    information: Floats

    def value(self, theta: Floats) -> float:
        return float(theta @ (self.score - 0.5 * self.information @ theta))

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        return self.value(theta), self.score - self.information @ theta, -self.information


class _Limit:
    """The large-sample law of the ratio: a normal score, maximised within the bounds.

    With the information as the score's variance this is the chi-bar-square; with the variance
    from the survey design it is Rao and Scott's adjustment, carried over to bounds. In a
    stratified design that variance has few degrees of freedom, so the law is an F's.
    """

    def __init__(
        self,
        likelihood: FullLikelihood,
        sample_design: SampleDesign,
        restriction: Restriction,
        theta: Floats,
    ) -> None:
        self.information, self.df = (
            outer_information(likelihood, theta),
            sample_design.df() * restriction.size,
        )
        variance = self.information
        if not sample_design.is_simple:
            variance = sample_design.variance_of_total(likelihood.scores(theta))
        scale = np.sqrt(np.diag(variance)) + 1e-150
        sizes, directions = np.linalg.eigh(variance / scale / scale[:, None])
        self.root = directions * np.sqrt(np.maximum(sizes, 0)) * scale[:, None]
        self.ties = np.eye(len(theta))
        for follower, leader in restriction.tied.items():
            self.ties[follower] = self.ties[leader]
        with np.errstate(invalid="ignore"):
            room = np.where(np.isfinite(theta), likelihood.space.bounds - theta, 0.0)
        never = np.zeros(len(theta), dtype=bool)
        self.full = Box(room[0], room[1], 100 * likelihood.box().stride, never, never)
        room = room.copy()
        room[:, [*restriction.fixed, *restriction.tied]] = 0
        self.null = replace(self.full, lower=room[0], upper=room[1])

    def __call__(self, rng: np.random.Generator) -> float | None:
        score, origin = self.root @ rng.normal(size=len(self.root)), np.zeros(len(self.root))
        tied = _Quadratic(score @ self.ties, self.ties.T @ self.information @ self.ties)
        null = newton(tied, origin, self.null)
        full = newton(_Quadratic(score, self.information), origin, self.full)
        if not (null.converged and full.converged):
            return None
        return max(2 * (full.value - null.value), 0) * float(_noise(self.df, 1, rng)[0])


@dataclass(frozen=True)
class RatioTest:
    """One hypothesis about one fit. `methods` lists those that apply."""

    records: Records
    theta: Floats
    value: float
    restriction: Restriction
    null: str
    alternative: str
    methods: Sequence[str]

    @cached_property
    def _null(self) -> Maximum:
        return restricted_maximum(self.records.likelihood, self.restriction, self.theta)

    @property
    def statistic(self) -> float:
        return _statistic(self.records.likelihood, self.value, self._null.value)

    @property
    def _frees_a_penalty(self) -> bool:
        space = self.records.likelihood.space
        shrunk = space.mask(*(group.name for group in space.groups if group.shrinkage))
        return bool(shrunk[[*self.restriction.fixed, *self.restriction.tied]].any())

    def run(self, method: str, m: int | None, loop: Replication) -> HypothesisTest:
        choice("method", method, self.methods)
        require_moon(method, m)
        is_penalised = self.records.likelihood.space.is_penalised
        if is_penalised and method in ("chi2", "chibar") and self._frees_a_penalty:
            raise SpecificationError(
                f'method="{method}" does not apply to penalised terms. Use method="parametric".'
            )
        if method.startswith("moon"):
            test = self._subsampled(method, m, loop)
        elif not self.records.sample_design.is_simple:
            test = self._adjusted(loop)
        elif method == "parametric":
            test = self._parametric(loop)
        elif method == "chibar" and self.restriction.size > 1:
            test = self._from_limit("chibar", "chi-bar-square distribution, simulated", loop)
        else:
            test = self._tabulated(method)
        if not self._null.converged or (self._null.value > self.value + 1e-4 and not is_penalised):
            problem = "A fit behind this test did not reach its maximum; do not rely on the result."
            warn(problem, ConvergenceWarning)
            return replace(test, notes=(*test.notes, problem))
        return test

    def _simulated(self, method: str, words: str, found: Replicates, *notes: str) -> HypothesisTest:
        pvalue, critical = simulated_reference(self.statistic, found.values)
        if pvalue * (len(found.values) + 1) < 1.5:
            notes = (*notes, "No replicate was as large, so the p-value is an upper limit.")
        return HypothesisTest(
            self.null,
            self.alternative,
            self.statistic,
            pvalue,
            critical,
            method,
            f"Likelihood-ratio test; {words} ({len(found.values):,} replicates)",
            (*notes, *found.notes),
            replicates=found.values,
            failed=found.failed,
        )

    def _tabulated(self, method: str) -> HypothesisTest:
        notes, statistic = [], max(self.statistic, 0.0)
        if method == "chibar":
            words = "an equal mixture of zero and chi-square(1)"
            pvalue = chdtrc(1, statistic) / 2 if statistic > 1e-7 else 1.0
            critical = chdtri(1, 2 * LEVELS)
        else:
            tied = self.restriction.tied
            df = int(np.sum(~np.isnan(self.theta[list(tied)] - self.theta[list(tied.values())])))
            df = max(df + len(self.restriction.fixed), 1)
            words, pvalue = f"chi-square({df})", chdtrc(df, statistic)
            critical = chdtri(df, LEVELS)
            if not interior(self.theta, self.records.likelihood.space.bounds).all():
                notes.append(
                    "An estimate lies on a bound, where chi-square does not hold. "
                    'Prefer method="parametric".'
                )
        return HypothesisTest(
            self.null,
            self.alternative,
            self.statistic,
            float(pvalue),
            critical_values(critical),
            method,
            f"Likelihood-ratio test; {words}",
            tuple(notes),
        )

    def _null_replicates(self, loop: Replication) -> Replicates:
        draw = partial(self.records.simulator, self._null.theta)
        return loop.run(partial(_ratio, draw, self.restriction), "Testing")

    def _parametric(self, loop: Replication) -> HypothesisTest:
        words = "parametric bootstrap from the null fit"
        return self._simulated("parametric", words, self._null_replicates(loop))

    def _from_limit(
        self, method: str, words: str, loop: Replication, *notes: str
    ) -> HypothesisTest:
        limit = _Limit(
            self.records.likelihood, self.records.sample_design, self.restriction, self._null.theta
        )
        return self._simulated(method, words, loop.run(limit, "Testing"), *notes)

    def _adjusted(self, loop: Replication) -> HypothesisTest:
        why = "With a survey design the plain likelihood ratio is not valid, so it is adjusted."
        if self.restriction.regular and not self.records.likelihood.space.is_penalised:
            words = "Rao-Scott adjustment, simulated from the design's score variance"
            return self._from_limit("rao-scott", words, loop, why)
        found, effect = self._null_replicates(loop), self._cluster_effect()
        words = f"weighted parametric bootstrap times a Rao-Scott design effect of {effect:.2f}"
        df = self.records.sample_design.df() * self.restriction.size
        values = found.values * effect * _noise(df, len(found.values), loop.rng)
        return self._simulated("rao-scott", words, replace(found, values=values), why)

    def _cluster_effect(self) -> float:
        """The mean factor by which clusters and strata scale the tested parameters' variance."""
        likelihood, sample_design = self.records.likelihood, self.records.sample_design
        tested = [*self.restriction.fixed, *self.restriction.tied]
        inverse, _ = invert_information(
            outer_information(likelihood, self.theta), np.isfinite(self.theta)
        )
        clustered, independent = (
            np.diag(inverse @ design.variance_of_total(likelihood.scores(self.theta)) @ inverse)[
                tested
            ]
            for design in (sample_design, sample_design.independent)
        )
        known = independent > 0
        return float(np.mean(clustered[known] / independent[known])) if known.any() else 1.0

    def _subsampled(self, method: str, m: int | None, loop: Replication) -> HypothesisTest:
        likelihood, sample_design = self.records.likelihood, self.records.sample_design

        def run(size: int, loop: Replication) -> Replicates:
            draw = partial(resampled, likelihood, sample_design, size)
            return loop.run(partial(_ratio, draw, self.restriction), "Testing")

        if method == "moon":
            size = subsample_size(
                m, sample_design, loop, lambda size, pilot: run(size, pilot).values
            )
            note = "Subsamples keep part of any true effect, so this test is conservative."
        else:
            size = round(_PAPER_SHARE * sample_design.size)
            note = (
                "This is the published procedure, for comparing with Stata. Its critical values "
                "follow the statistic, so it has little power."
            )
        words = f"M-out-of-N bootstrap with M = {size:,} of {sample_design.size:,}"
        return self._simulated(method, words, run(size, loop), note)
