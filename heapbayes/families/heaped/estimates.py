"""What the two engines find for a heaped model, and what they check in it."""

from typing import Self, cast

import numpy as np

from heapbayes.bayes.draws import Draws
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Restriction, SmoothRecords
from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import MisfitWarning, SpecificationError, warn
from heapbayes.families.heaped.building.intercepts import thin_groups
from heapbayes.families.heaped.building.reports import MOST_PEOPLE
from heapbayes.families.heaped.checking.diagnosis import Diagnosis
from heapbayes.families.heaped.checking.frailty import (
    FRAILTY_WIDENS,
    SlopeInterval,
    confounding_notes,
    could_matter,
    rough_ceiling,
)
from heapbayes.families.heaped.checking.misfit import Misfit
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.shared.estimate import WindowedEstimate
from heapbayes.families.shared.mode import mode_of
from heapbayes.mle.covariance import Covariance, effective_parameters, penalised_covariance
from heapbayes.mle.intersection_union import signed_root
from heapbayes.mle.optimise import Maximum, maximise, maximum_likelihood
from heapbayes.results.inference import Arrays, Inference, Metadata
from heapbayes.validate.options import choice
from heapbayes.validate.types import Floats

_MOST_REFITS = 4
_WORTH_A_REFIT = 1.2
"""The factor by which a discount must fall."""
_ROUGH = 0.1
"""In log units, the tolerance of a fit that only shows how close the model is."""
_ABSURD_ERROR = 30.0
"""On the logit scale, for a standard deviation of the covariate."""


def _shape_parameters(problem: HeapedProblem) -> float:
    """The effective number of parameters that bend the table of all reports.

    Varying intercepts only tell their groups apart, so they do not count.
    """
    mode = problem.mode
    is_counted = ~problem.space.is_intercept
    return effective_parameters(problem.records.likelihood, mode.theta, mode.hessian, is_counted)


def _discounted(problem: HeapedProblem) -> HeapedProblem:
    """The problem with its records counted as `MOST_PEOPLE`, or as more if the fit is close."""
    records = problem.records
    discount = records.reports.people_below(problem.values) / MOST_PEOPLE
    if discount <= 1:
        return problem
    starts = records.likelihood.starts()
    for _ in range(_MOST_REFITS):
        likelihood = records.discounted(discount).likelihood
        rough = maximise(likelihood, starts, _ROUGH)
        starts = [rough.theta]
        n_parameters = effective_parameters(likelihood, rough.theta, rough.hessian)
        overdispersion = Misfit.of(records, rough.theta, n_parameters).overdispersion
        if overdispersion > discount / _WORTH_A_REFIT:
            break
        discount = overdispersion
    problem = problem.discounted(discount)
    # The mode is remembered, so find it now, from the last rough fit.
    mode_of(problem.records.likelihood, starts)
    return problem


def _warn_of_misfit(diagnosis: Diagnosis) -> list[str]:
    """Issue a diagnosis's warnings, and return them as notes."""
    for message in diagnosis.warnings:
        warn(message, MisfitWarning)
    return list(diagnosis.warnings)


class HeapedEstimate(WindowedEstimate[HeapedProblem]):
    """The maximum of a heaped model's likelihood, with its diagnosis."""

    def __init__(self, problem: HeapedProblem, metadata: Metadata, arrays: Arrays) -> None:
        self.diagnosis = Diagnosis.from_state(metadata)
        if self.diagnosis.discount > 1:
            problem = problem.discounted(self.diagnosis.discount)
        super().__init__(problem, metadata, arrays)

    @classmethod
    def of(cls, problem: Problem[SmoothRecords], maximum: Maximum | None = None) -> Self:
        """Fit the problem. In a census, records count only as far as their overdispersion allows.

        At their full weight, the penalised terms would chase every flaw of the model.
        """
        if not problem.space.is_penalised:
            return super().of(problem, maximum)
        problem = cast(HeapedProblem, problem)
        # Discounting the likelihood would shrink varying intercepts too far.
        if not problem.structure.intercepts:
            with one_blas_thread():
                problem = _discounted(problem)
        return super().of(problem, problem.mode)

    @classmethod
    def covariance_at(cls, problem: Problem[SmoothRecords], maximum: Maximum) -> Covariance:
        """The covariance, whose penalised terms allow for overdispersion."""
        problem = cast(HeapedProblem, problem)
        if not problem.structure.has_penalised_shape:
            return super().covariance_at(problem, maximum)
        records = problem.records
        misfit = Misfit.of(records, problem.mode.theta, _shape_parameters(problem))
        hessian = np.nan_to_num(maximum.hessian)
        return penalised_covariance(
            records.likelihood, records.sample_design, maximum.theta, hessian, misfit.overdispersion
        )

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        return metadata | self.diagnosis.state(), arrays

    def facts(self) -> list[str]:
        return super().facts() + self.diagnosis.facts(self.problem.is_heaped)

    def diagnose(self) -> list[str]:
        problem = self.problem
        baseline_notes = super().diagnose()
        n_parameters = _shape_parameters(problem) if self.penalised else float(self.regular.sum())
        self.diagnosis = Diagnosis.of(
            problem.specification,
            problem.records,
            self.theta,
            n_parameters,
            widens_errors=problem.structure.has_penalised_shape,
        )
        return [
            *_warn_of_misfit(self.diagnosis),
            *baseline_notes,
            *thin_groups(problem.records),
            *self._runaway_rounding_notes(),
            *self._frailty_notes(),
        ]

    def _runaway_rounding_notes(self) -> list[str]:
        """Warn of slopes of the rounding that have run off towards infinity."""
        is_slope = self.space.mask("rounding")
        if not is_slope.any():
            return []
        is_determined = self.errors() * self.space.units < _ABSURD_ERROR
        labels = self.labels(is_slope & ~is_determined)
        if not labels:
            return []
        note = (
            f"These data do not determine {', '.join(labels)}: in some group nobody seems to "
            "round, or everybody does. The chances at the mean covariates mean little then. Merge "
            "levels, shorten rounding=, or use sample()."
        )
        warn(note)
        return [note]

    def _frailty_notes(self) -> list[str]:
        if not (self.problem.frailty_by_default and self.converged):
            return []
        records = self.problem.records
        if not could_matter(records.likelihood, rough_ceiling(records.likelihood, self.theta)):
            return []

        def interval_of(j: int) -> SlopeInterval:
            lower, upper = self.profile(j, 0.95)
            return SlopeInterval(self.estimates()[j], lower.value, upper.value)

        return confounding_notes(records, self.theta, self.value, self.errors(), interval_of)

    def require_resampling(self) -> None:
        if self.problem.structure.intercepts:
            raise SpecificationError(
                "A resample has other groups, or the same ones with less to go by, so it does not "
                "repeat a fit with varying intercepts. Use the fit's own intervals, or sample()."
            )

    @property
    def slopes_are_skewed(self) -> bool:
        is_confounded = any(note.startswith(FRAILTY_WIDENS) for note in self.findings)
        return is_confounded or super().slopes_are_skewed

    def one_sided(
        self, method: str, estimates: Floats, errors: Floats, nulls: list[Restriction]
    ) -> tuple[Floats, list[str]]:
        """Wald statistics, or signed roots where those are asked for or there is no error."""
        choice("method", method, ["wald", "lr"])
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = np.where(estimates == 0, 0.0, estimates / errors)
        if method == "lr":
            by_ratio = np.arange(len(statistics))
        else:
            by_ratio = np.flatnonzero(~np.isfinite(statistics))
        likelihood = self.problem.records.likelihood
        for i in by_ratio:
            restricted = [*nulls[i].fixed, *nulls[i].tied]
            root = signed_root(likelihood, self.theta, self.value, nulls[i], estimates[i])
            statistics[i] = root / np.sqrt(self.design_effect(restricted[0]))
        notes = []
        if method == "wald" and len(by_ratio):
            notes.append(
                "Where a bound leaves no standard error, the likelihood ratio's signed root is "
                "used."
            )
        return statistics, notes


class HeapedDraws(Draws[HeapedProblem]):
    """The posterior draws of a heaped model, with the diagnosis at their centre."""

    def __init__(self, problem: HeapedProblem, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.diagnosis = Diagnosis.from_state(metadata)

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        return metadata | self.diagnosis.state(), arrays

    def facts(self) -> list[str]:
        return super().facts() + self.diagnosis.facts(self.problem.is_heaped)

    def diagnose(self) -> list[str]:
        problem = self.problem
        if self.space.is_penalised:
            n_parameters = _shape_parameters(problem)
        else:
            n_parameters = float(self.space.size)
        self.diagnosis = Diagnosis.of(
            problem.specification, problem.records, self.centre, n_parameters
        )
        return [*_warn_of_misfit(self.diagnosis), *self._frailty_notes()]

    def _frailty_notes(self) -> list[str]:
        if not self.problem.frailty_by_default:
            return []
        records = self.problem.records
        lower, upper = self.interval(0.95)
        if not could_matter(records.likelihood, upper[self.space.index("frailty_var")[0]]):
            return []
        maximum = maximum_likelihood(records.likelihood)
        means = self.estimates()

        def interval_of(j: int) -> SlopeInterval:
            return SlopeInterval(means[j], lower[j], upper[j])

        return confounding_notes(records, maximum.theta, maximum.value, self.errors(), interval_of)


def diagnosis_of(inference: Inference[HeapedProblem]) -> Diagnosis:
    return cast(HeapedEstimate | HeapedDraws, inference.estimate).diagnosis
