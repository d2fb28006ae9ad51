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
_GAIN = 1e-7


def _rounding_step(kernel: DateKernel, params: Floats, pairs: Floats) -> Floats:
    """The trinomial shares and the trend, given the expected number of each pair of months."""
    calendar, new = kernel.calendar, params.copy()
    for date, gives in enumerate(kernel.gives):
        # On a heap, or at a censored end, every choice gives the report and none is seen.
        seen = (pairs > 0) & ~gives.all(axis=1)
        if calendar.heaps[date] and seen.any():
            chosen = gives[seen] * calendar.choices(np, params, date)
            counts = pairs[seen] @ (chosen / chosen.sum(axis=1, keepdims=True))
            new[calendar.runs[date]] = counts[:2] / counts.sum()
    if calendar.trend:
        leaving = np.bincount(kernel.last_seen, pairs, calendar.months)
        for _ in range(4):  # Newton's method on a concave function, from close by
            mean, covariance = calendar.trend_moments(new)
            score = pairs @ calendar.basis[kernel.begin] - leaving @ mean
            new[calendar.runs[2]] += np.linalg.solve(np.tensordot(leaving, covariance, 1), score)
    return new


def expectation_maximisation(records: SpellRecords) -> tuple[Floats, list[float]]:
    """Where EM stops, and the objective before each of its steps."""
    complete, weights = records.completions, records.likelihood.weights
    theta, path = records.likelihood.start(), list[float]()
    for _ in range(MAX_STEPS):
        total, shares, within = complete.posterior(theta)
        path.append(float(weights @ np.log(total)))
        if len(path) > 1 and path[-1] - path[-2] < _GAIN:
            break
        expected = shares * weights[complete.pattern]
        predicted = complete.likelihood.reweighted(expected)
        hazard = newton(
            predicted, predicted.feasible(theta[: complete.size]), predicted.box()
        ).theta
        pairs = np.bincount(complete.slot, expected, complete.slots)[complete.slot_of_pair] * within
        theta = np.concatenate(
            [hazard, _rounding_step(complete.kernel, theta[complete.size :], pairs)]
        )
    return theta, path


class SpellsEstimate(WindowedEstimate[SpellsProblem]):
    """With Breslow's ties, `value` is the objective that was maximised, and `loglike` is exact."""

    def __init__(self, problem: SpellsProblem, metadata: Metadata, arrays: Arrays) -> None:
        self.path, self.exact = tuple(metadata.get("em_path", ())), metadata.get("exact_loglike")
        super().__init__(
            problem if self.exact is None else problem.with_breslow(), metadata, arrays
        )
        self.heading += ", by EM" * bool(self.path)
        if self.exact is not None:
            self.loglike, self.heading = self.exact, "Cox regression with Breslow's ties, by EM"

    @classmethod
    def by_em(cls, problem: SpellsProblem, breslow: bool) -> Self:
        if problem.space.is_penalised:
            raise SpecificationError(
                'EM has no step for the penalty of Smooth("auto"). Use fit() with its defaults.'
            )
        own = problem.with_breslow() if breslow else problem
        with one_blas_thread():
            theta, path = expectation_maximisation(own.records)
            likelihood = own.records.likelihood
            found = cls.of(own, maximise(likelihood, [likelihood.feasible(theta)]))
        metadata, arrays = found.state(True)
        exact = problem.records.likelihood.value(found.theta) if breslow else None
        return cls(problem, metadata | {"em_path": path, "exact_loglike": exact}, arrays)

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        return metadata | {"em_path": self.path, "exact_loglike": self.exact}, arrays
