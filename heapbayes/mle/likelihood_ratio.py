"""Likelihood-ratio tests, with each way of finding the statistic's null distribution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from heapbayes.core.protocol import FullLikelihood, Records, Restriction, outer_information
from heapbayes.core.replicates import Replicates, Replication
from heapbayes.errors import ConvergenceWarning, SpecificationError, warn
from heapbayes.mle.bootstrap import require_moon, resampled, subsample_size
from heapbayes.mle.covariance import interior, invert_information, penalised_mask
from heapbayes.mle.hypothesis import LEVELS, HypothesisTest, critical_values, simulated_reference
from heapbayes.mle.optimise import Maximum, maximise, maximum_likelihood
from heapbayes.mle.ratio_limit import RatioLimit, design_effect_noise
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.options import choice
from heapbayes.validate.types import Floats

_PAPER_SHARE = 0.8
"""M / N in the published procedure."""
_ZERO_STATISTIC = 1e-7
"""A smaller statistic is zero but for the optimiser's tolerance."""
_MAX_OVERSHOOT = 1e-4
"""If the null fit is higher than the full one by more, the full one was no maximum."""


def restricted_maximum(
    likelihood: FullLikelihood, restriction: Restriction, theta: Floats
) -> Maximum:
    """The maximum under a null hypothesis. The full estimate `theta` is one more start."""
    null = likelihood.restricted(restriction)
    maximum = maximise(null, [*null.starts(), null.feasible(theta)])
    return replace(maximum, theta=restriction.impose(maximum.theta))


def _statistic(likelihood: FullLikelihood, full: float, null: float) -> float:
    """Twice the log of the ratio of two maxima."""
    statistic = 2 * (full - null)
    # Marginal likelihoods charge for parameters, so theirs may rightly be negative.
    return statistic if likelihood.space.is_penalised else max(statistic, 0.0)


def _drawn_statistic(
    draw: Callable[[np.random.Generator], Any], restriction: Restriction, rng: np.random.Generator
) -> float | None:
    """The statistic of one drawn data set, or None if a search failed."""
    likelihood = draw(rng)
    full = maximum_likelihood(likelihood)
    null = restricted_maximum(likelihood, restriction, full.theta)
    if not (null.converged and full.converged):
        return None
    return _statistic(likelihood, full.value, null.value)


@dataclass(frozen=True)
class RatioTest:
    """One hypothesis about the fit with maximum `value` at `theta`."""

    records: Records
    theta: Floats
    value: float
    restriction: Restriction
    null: str
    alternative: str
    methods: Sequence[str]
    """Those that apply to this hypothesis."""

    @cached_property
    def _null_fit(self) -> Maximum:
        return restricted_maximum(self.records.likelihood, self.restriction, self.theta)

    @property
    def statistic(self) -> float:
        return _statistic(self.records.likelihood, self.value, self._null_fit.value)

    @property
    def _tested(self) -> list[int]:
        """The positions in theta that the null hypothesis fixes or ties."""
        return [*self.restriction.fixed, *self.restriction.tied]

    @property
    def _is_penalised(self) -> bool:
        return self.records.likelihood.space.is_penalised

    @property
    def _tests_a_penalised_term(self) -> bool:
        space = self.records.likelihood.space
        return self._is_penalised and bool(penalised_mask(space)[self._tested].any())

    def run(self, method: str, m: int | None, loop: Replication) -> HypothesisTest:
        """Make the test. Under a survey design, every method but subsampling is adjusted."""
        choice("method", method, self.methods)
        require_moon(method, m)
        if method in ("chi2", "chibar") and self._tests_a_penalised_term:
            raise SpecificationError(
                f'method="{method}" does not apply to penalised terms. Use method="parametric".'
            )

        if method.startswith("moon"):
            test = self._subsampled(method, m, loop)
        elif not self.records.sample_design.is_simple:
            test = self._adjusted(loop)
        elif method == "parametric":
            test = self._parametric(loop)
        elif method == "chibar":
            test = self._chi_bar_square(loop)
        else:
            test = self._chi_square(method)

        null_is_higher = self._null_fit.value > self.value + _MAX_OVERSHOOT
        if not self._null_fit.converged or (null_is_higher and not self._is_penalised):
            note = "A fit behind this test did not reach its maximum; do not rely on the result."
            warn(note, ConvergenceWarning)
            return replace(test, notes=(*test.notes, note))
        return test

    def _outcome(
        self, method: str, reference: str, pvalue: float, critical: Floats, notes: Sequence[str]
    ) -> HypothesisTest:
        """The result, with the `reference` distribution in words."""
        return HypothesisTest(
            null=self.null,
            alternative=self.alternative,
            statistic=self.statistic,
            pvalue=float(pvalue),
            critical_values=critical_values(critical),
            method=method,
            description=f"Likelihood-ratio test; {reference}",
            notes=tuple(notes),
        )

    def _simulated_outcome(
        self, method: str, reference: str, replicates: Replicates, notes: Sequence[str] = ()
    ) -> HypothesisTest:
        count = len(replicates.values)
        pvalue, critical = simulated_reference(self.statistic, replicates.values)
        notes = list(notes)
        if round(pvalue * (count + 1)) == 1:
            notes.append("No replicate was as large, so the p-value is an upper limit.")
        notes += replicates.notes
        reference += f" ({count:,} replicates)"
        test = self._outcome(method, reference, pvalue, critical.to_numpy(), notes)
        return replace(test, replicates=replicates.values, failed=replicates.failed)

    def _chi_square(self, method: str) -> HypothesisTest:
        # A tie to or from an undefined parameter restricts nothing.
        tied = self.restriction.tied
        differences = self.theta[list(tied)] - self.theta[list(tied.values())]
        df = max(int(np.sum(~np.isnan(differences))) + len(self.restriction.fixed), 1)
        notes = []
        if not interior(self.theta, self.records.likelihood.space.bounds).all():
            notes.append(
                "An estimate lies on a bound, where chi-square does not hold. "
                'Prefer method="parametric".'
            )
        pvalue = chdtrc(df, max(self.statistic, 0.0))
        return self._outcome(method, f"chi-square({df})", pvalue, chdtri(df, LEVELS), notes)

    def _chi_bar_square(self, loop: Replication) -> HypothesisTest:
        if self.restriction.size > 1:
            reference = "chi-bar-square distribution, simulated"
            return self._simulated_outcome("chibar", reference, self._limit_replicates(loop))
        pvalue = chdtrc(1, self.statistic) / 2 if self.statistic > _ZERO_STATISTIC else 1.0
        reference = "an equal mixture of zero and chi-square(1)"
        return self._outcome("chibar", reference, pvalue, chdtri(1, 2 * LEVELS), ())

    def _parametric(self, loop: Replication) -> HypothesisTest:
        reference = "parametric bootstrap from the null fit"
        return self._simulated_outcome("parametric", reference, self._null_replicates(loop))

    def _adjusted(self, loop: Replication) -> HypothesisTest:
        """Rao and Scott's test: from the quadratic limit where that holds, or else by refits."""
        if self.restriction.regular and not self._is_penalised:
            replicates = self._limit_replicates(loop)
            reference = "Rao-Scott adjustment, simulated from the design's score variance"
        else:
            replicates = self._null_replicates(loop)
            effect = self._cluster_effect()
            df = self.records.sample_design.df() * self.restriction.size
            noise = design_effect_noise(df, len(replicates.values), loop.rng)
            replicates = replace(replicates, values=replicates.values * effect * noise)
            reference = (
                f"weighted parametric bootstrap times a Rao-Scott design effect of {effect:.2f}"
            )
        note = "With a survey design the plain likelihood ratio is not valid, so it is adjusted."
        return self._simulated_outcome("rao-scott", reference, replicates, [note])

    def _subsampled(self, method: str, m: int | None, loop: Replication) -> HypothesisTest:
        sample_design = self.records.sample_design
        sample_design.require_units("Subsampling")

        def statistics(size: int, pilot: Replication) -> Floats:
            return self._subsample_replicates(size, pilot).values

        if method == "moon":
            size = subsample_size(m, sample_design, loop, statistics)
            note = "Subsamples keep part of any true effect, so this test is conservative."
        else:
            size = round(_PAPER_SHARE * sample_design.size)
            note = (
                "This is the published procedure, for comparing with Stata. Its critical values "
                "follow the statistic, so it has little power."
            )
        reference = f"M-out-of-N bootstrap with M = {size:,} of {sample_design.size:,}"
        replicates = self._subsample_replicates(size, loop)
        return self._simulated_outcome(method, reference, replicates, [note])

    def _null_replicates(self, loop: Replication) -> Replicates:
        """The statistics of data simulated from the null fit."""
        draw = partial(self.records.simulator, self._null_fit.theta)
        return loop.run(partial(_drawn_statistic, draw, self.restriction), "Testing")

    def _subsample_replicates(self, size: int, loop: Replication) -> Replicates:
        """The statistics of resamples with `size` units."""
        draw = partial(resampled, self.records.likelihood, self.records.sample_design, size)
        return loop.run(partial(_drawn_statistic, draw, self.restriction), "Testing")

    def _limit_replicates(self, loop: Replication) -> Replicates:
        """Draws from the statistic's large-sample distribution."""
        records = self.records
        limit = RatioLimit(
            records.likelihood, records.sample_design, self.restriction, self._null_fit.theta
        )
        return loop.run(limit, "Testing")

    def _cluster_effect(self) -> float:
        """The mean factor by which clusters and strata scale the tested parameters' variance."""
        likelihood = self.records.likelihood
        information = outer_information(likelihood, self.theta)
        bread, _ = invert_information(information, np.isfinite(self.theta))

        def variances_under(design: SampleDesign) -> Floats:
            meat = design.variance_of_total(likelihood.scores(self.theta))
            return np.diag(bread @ meat @ bread)[self._tested]

        clustered = variances_under(self.records.sample_design)
        independent = variances_under(self.records.sample_design.independent)
        is_determined = independent > 0
        if not is_determined.any():
            return 1.0
        return float(np.mean(clustered[is_determined] / independent[is_determined]))
