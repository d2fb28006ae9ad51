"""The EM algorithm of Petoussis, Gill and Zeelenberg (1995), section 4.5."""

from typing import Self

import numpy as np

from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import SpecificationError
from heapbayes.families.shared.estimate import WindowedEstimate
from heapbayes.families.spells.problem import SpellsProblem
from heapbayes.families.spells.records import SpellRecords
from heapbayes.mle.optimise import maximise, newton
from heapbayes.parts.dates import DateKernel
from heapbayes.results.inference import Arrays, Metadata
from heapbayes.validate.types import Floats

MAX_STEPS = 2000
_SMALLEST_GAIN = 1e-7
"""In the log-likelihood. EM hands over to Newton's method when a step gains less."""
_TREND_STEPS = 4
"""Newton's method needs few, on a concave function and from the last step's trend."""


def _maximise_dates(kernel: DateKernel, parameters: Floats, pair_counts: Floats) -> Floats:
    """The M-step for the rounding and the trend, from the expected count of each pair of months."""
    calendar = kernel.calendar
    updated = parameters.copy()
    for date, gives_report in enumerate(kernel.gives):
        # On a heap, or at a censored end, every choice gives the report and none is seen.
        is_informative = (pair_counts > 0) & ~gives_report.all(axis=1)
        if calendar.heaps[date] and is_informative.any():
            joint = gives_report[is_informative] * calendar.choices(np, parameters, date)
            posterior = joint / joint.sum(axis=1, keepdims=True)
            choice_counts = pair_counts[is_informative] @ posterior
            updated[calendar.runs[date]] = choice_counts[:2] / choice_counts.sum()

    if calendar.trend:
        _, _, trend = calendar.runs
        by_last_month = np.bincount(kernel.last_seen, pair_counts, calendar.months)
        for _ in range(_TREND_STEPS):
            mean, covariance = calendar.trend_moments(updated)
            score = pair_counts @ calendar.basis[kernel.begin] - by_last_month @ mean
            information = np.tensordot(by_last_month, covariance, 1)
            updated[trend] += np.linalg.solve(information, score)
    return updated


def expectation_maximisation(records: SpellRecords) -> tuple[Floats, list[float]]:
    """Where EM stops, and the objective before each of its steps."""
    completions = records.completions
    weights = records.likelihood.weights
    theta = records.likelihood.start()
    path: list[float] = []
    for _ in range(MAX_STEPS):
        posterior = completions.posterior(theta)
        path.append(float(weights @ np.log(posterior.of_pattern)))
        if len(path) > 1 and path[-1] - path[-2] < _SMALLEST_GAIN:
            break
        completion_counts = posterior.completion_given_pattern * weights[completions.pattern]
        slot_counts = np.bincount(completions.slot, completion_counts, completions.n_slots)
        pair_counts = slot_counts[completions.slot_of_pair] * posterior.pair_given_slot

        hazard, dates = completions.split(theta)
        complete = completions.likelihood.reweighted(completion_counts)
        hazard = newton(complete, complete.feasible(hazard), complete.box()).theta
        dates = _maximise_dates(completions.kernel, dates, pair_counts)
        theta = np.concatenate([hazard, dates])
    return theta, path


class SpellsEstimate(WindowedEstimate[SpellsProblem]):
    """The maximum likelihood estimate of HeapedSpells, found directly or by EM.

    With Breslow's ties, `value` is the objective that was maximised, and `loglike` is exact.
    """

    def __init__(self, problem: SpellsProblem, metadata: Metadata, arrays: Arrays) -> None:
        self.path = tuple(metadata.get("em_path", ()))
        self.exact_loglike = metadata.get("exact_loglike")
        """Only with Breslow's ties."""
        if self.exact_loglike is not None:
            problem = problem.with_breslow()
        super().__init__(problem, metadata, arrays)
        if self.exact_loglike is not None:
            self.loglike = self.exact_loglike
            self.heading = "Cox regression with Breslow's ties, by EM"
        elif self.path:
            self.heading += ", by EM"

    @classmethod
    def by_em(cls, problem: SpellsProblem, breslow: bool) -> Self:
        """EM's estimate, with Newton's method for the last steps."""
        if problem.space.is_penalised:
            raise SpecificationError(
                'EM has no step for the penalty of Smooth("auto"). Use fit() with its defaults.'
            )
        maximised = problem.with_breslow() if breslow else problem
        with one_blas_thread():
            theta, path = expectation_maximisation(maximised.records)
            likelihood = maximised.records.likelihood
            estimate = cls.of(maximised, maximise(likelihood, [likelihood.feasible(theta)]))
        metadata, arrays = estimate.state(with_records=True)
        exact_loglike = problem.records.likelihood.value(estimate.theta) if breslow else None
        return cls(problem, metadata | {"em_path": path, "exact_loglike": exact_loglike}, arrays)

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        return metadata | {"em_path": self.path, "exact_loglike": self.exact_loglike}, arrays
