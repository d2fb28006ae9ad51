"""What the two engines find for a heaped model, and what they check in it."""

from typing import Self, cast

import numpy as np

from heapbayes.bayes.draws import Draws
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Restriction, SmoothRecords
from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import SpecificationError, warn
from heapbayes.families.heaped.building.intercepts import thin_groups
from heapbayes.families.heaped.building.reports import MOST_PEOPLE
from heapbayes.families.heaped.checking.diagnosis import Diagnosis
from heapbayes.families.heaped.checking.frailty import (
    FRAILTY_WIDENS,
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
    """Varying intercepts tell groups apart, and do not bend the table of all reports."""
    found, among = problem.mode, ~problem.space.is_intercept
    return effective_parameters(problem.records.likelihood, found.theta, found.hessian, among)


def _misfit(problem: HeapedProblem) -> Misfit:
    return Misfit.of(problem.records, problem.mode.theta, _shape_parameters(problem))


def _discounted(problem: HeapedProblem) -> HeapedProblem:
    """With its records counted for at most `MOST_PEOPLE`, and for more if the fit is close."""
    records = problem.records
    discount = records.reports.people_below(problem.values) / MOST_PEOPLE
    if discount <= 1:
        return problem
    starts = records.likelihood.starts()
    for _ in range(_MOST_REFITS):
        likelihood = records.discounted(discount).likelihood
        rough = maximise(likelihood, starts, _ROUGH)
        starts = [rough.theta]
        parameters = effective_parameters(likelihood, rough.theta, rough.hessian)
        overdispersion = Misfit.of(records, rough.theta, parameters).overdispersion
        if overdispersion > discount / _WORTH_A_REFIT:
            break
        discount = overdispersion
    problem = problem.discounted(discount)
    mode_of(problem.records.likelihood, starts)
    return problem


class HeapedEstimate(WindowedEstimate[HeapedProblem]):
    def __init__(self, problem: HeapedProblem, metadata: Metadata, arrays: Arrays) -> None:
        self.diagnosis = Diagnosis(metadata.get("diagnosis", {}))
        if self.diagnosis.discount > 1:
            problem = problem.discounted(self.diagnosis.discount)
        super().__init__(problem, metadata, arrays)

    @classmethod
    def of(cls, problem: Problem[SmoothRecords], found: Maximum | None = None) -> Self:
        """In a census, records count only for as much as their scatter about the model allows.

        At their full weight, the penalised terms would chase every flaw of the model.
        """
        if not problem.space.is_penalised:
            return super().of(problem, found)
        problem = cast(HeapedProblem, problem)
        # Discounting the likelihood would shrink varying intercepts too far.
        if not problem.structure.intercepts:
            with one_blas_thread():
                problem = _discounted(problem)
        return super().of(problem, problem.mode)

    @classmethod
    def covariance_at(cls, problem: Problem[SmoothRecords], found: Maximum) -> Covariance:
        if not cast(HeapedProblem, problem).structure.has_penalised_shape:
            return super().covariance_at(problem, found)
        records, scatter = problem.records, _misfit(cast(HeapedProblem, problem)).overdispersion
        hessian = np.nan_to_num(found.hessian)
        return penalised_covariance(
            records.likelihood, records.sample_design, found.theta, hessian, scatter
        )

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        return metadata | self.diagnosis.state(), arrays

    def facts(self) -> list[str]:
        return super().facts() + self.diagnosis.facts(self.problem.is_heaped)

    def diagnose(self) -> list[str]:
        def slope(j: int) -> tuple[float, float, float]:
            lower, upper = self.profile(j, 0.95)
            return self.estimates()[j], lower.value, upper.value

        notes, records = super().diagnose(), self.problem.records
        used = _shape_parameters(self.problem) if self.penalised else float(self.regular.sum())
        widens = self.problem.structure.has_penalised_shape
        notes = (
            self.diagnosis.judge(self.problem.specification, records, self.theta, used, widens)
            + notes
            + thin_groups(records)
            + self._runaway_rounding()
        )
        if self.problem.frailty_by_default and self.converged:
            ceiling = rough_ceiling(records.likelihood, self.theta)
            if could_matter(records.likelihood, ceiling):
                notes += confounding_notes(records, self.theta, self.value, self.errors(), slope)
        return notes

    def require_resampling(self) -> None:
        if self.problem.structure.intercepts:
            raise SpecificationError(
                "A resample has other groups, or the same ones with less to go by, so it does not "
                "repeat a fit with varying intercepts. Use the fit's own intervals, or sample()."
            )

    def _runaway_rounding(self) -> list[str]:
        if not (is_slope := self.space.mask("rounding")).any():
            return []
        absurd = ~(self.errors() * self.space.units < _ABSURD_ERROR)
        if not (labels := self.labels(is_slope & absurd)):
            return []
        note = (
            f"These data do not determine {', '.join(labels)}: in some group nobody seems to "
            "round, or everybody does. The chances at the mean covariates mean little then. Merge "
            "levels, shorten rounding=, or use sample()."
        )
        warn(note)
        return [note]

    @property
    def slopes_are_skewed(self) -> bool:
        confounded = any(note.startswith(FRAILTY_WIDENS) for note in self.findings)
        return confounded or super().slopes_are_skewed

    def one_sided(
        self, method: str, estimates: Floats, errors: Floats, nulls: list[Restriction]
    ) -> tuple[Floats, list[str]]:
        """Wald statistics, or signed roots where those are asked for or there is no error."""
        choice("method", method, ["wald", "lr"])
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = np.where(estimates == 0, 0.0, estimates / errors)
        by_ratio = np.flatnonzero(~np.isfinite(statistics) | (method == "lr"))
        likelihood = self.problem.records.likelihood
        for i in by_ratio:
            tested = next(iter({**nulls[i].fixed, **nulls[i].tied}))
            root = signed_root(likelihood, self.theta, self.value, nulls[i], estimates[i])
            statistics[i] = root / np.sqrt(self.design_effect(tested))
        note = "Where a bound leaves no standard error, the likelihood ratio's signed root is used."
        return statistics, [note] * bool(method == "wald" and len(by_ratio))


class HeapedDraws(Draws[HeapedProblem]):
    def __init__(self, problem: HeapedProblem, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.diagnosis = Diagnosis(metadata.get("diagnosis", {}))

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        return metadata | self.diagnosis.state(), arrays

    def facts(self) -> list[str]:
        return super().facts() + self.diagnosis.facts(self.problem.is_heaped)

    def diagnose(self) -> list[str]:
        problem, used = self.problem, float(self.space.size)
        if self.space.is_penalised:
            used = _shape_parameters(problem)
        return (
            self.diagnosis.judge(problem.specification, problem.records, self.centre, used)
            + self._frailty_notes()
        )

    def _frailty_notes(self) -> list[str]:
        if not self.problem.frailty_by_default:
            return []
        records, (lower, upper) = self.problem.records, self.interval(0.95)
        if not could_matter(records.likelihood, upper[self.space.index("frailty_var")[0]]):
            return []
        found, means = maximum_likelihood(records.likelihood), self.estimates()
        return confounding_notes(
            records,
            found.theta,
            found.value,
            self.errors(),
            lambda j: (means[j], lower[j], upper[j]),
        )


def diagnosis_of(inference: Inference[HeapedProblem]) -> Diagnosis:
    return cast(HeapedEstimate | HeapedDraws, inference.estimate).diagnosis
