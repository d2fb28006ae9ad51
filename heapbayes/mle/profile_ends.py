"""The ends of one fit's profile intervals, each found once and then kept."""

from dataclasses import astuple, dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Box, FullLikelihood, Profiled, SmoothRecords, Surrogate
from heapbayes.core.replicates import in_threads, one_blas_thread
from heapbayes.mle.covariance import Covariance
from heapbayes.mle.penalised import Penalised
from heapbayes.mle.profile import End, Profile
from heapbayes.mle.recoded_profile import RecodedProfile
from heapbayes.validate.types import Floats, Mask

_MANY_PATTERNS = 20_000
"""With fewer distinct records, the exact likelihood is too cheap for a surrogate to pay."""
_AGREEMENT = 0.5
"""Where the two log-likelihoods differ by more, the surrogate's curvature is not trusted."""
_SIDES = (-1, 1)


class _Key(NamedTuple):
    parameter: int
    level: float
    at_mean: bool


@dataclass(eq=False)
class ProfileEnds:
    """The profile intervals around a maximum, each as its lower end and its upper end."""

    problem: Problem[SmoothRecords]
    theta: Floats
    value: float
    covariance: Covariance
    is_penalised: bool
    is_sandwich: bool
    _kept: dict[_Key, list[End]] = field(default_factory=dict)

    def state(self) -> list[list[Any]]:
        """For the saved file, a row for each interval found so far: its key, then its ends."""
        return [[tuple(key), *map(astuple, ends)] for key, ends in self._kept.items()]

    def restore(self, state: list[list[Any]]) -> None:
        """Keep the intervals of a saved `state`."""
        for key, *ends in state:
            self._kept[_Key(*key)] = [
                End(value, np.array(theta), reliable) for value, theta, reliable in ends
            ]

    def of(self, j: int, level: float, at_mean: bool = False) -> list[End]:
        """The interval of parameter j; for a baseline, at covariates zero unless `at_mean`."""
        # Without centred covariates the two baselines are the same, and share a key.
        is_centred = bool(self.problem.space.centre.any())
        key = _Key(j, level, at_mean and is_centred)
        if key not in self._kept:
            with one_blas_thread():
                self._kept[key] = self._search(j, level, at_mean)
        return self._kept[key]

    def of_recoded(self, j: int, level: float) -> list[End]:
        """The interval of a label that is a function of several entries of theta."""
        objective, maximum = self._objective()
        profile = RecodedProfile(objective, self.theta, maximum, j)
        target = self._target(j, level)
        with one_blas_thread():
            return [profile.end(side, target) for side in _SIDES]

    def find_ahead(self, wanted: Mask, level: float, at_mean: bool = False) -> None:
        """Find several intervals in threads, if the likelihood is large.

        Only a large likelihood frees Python's lock for long enough that threads pay.
        """
        if wanted.any() and self.problem.has_records and self.surrogate is not None:
            find = partial(self.of, level=level, at_mean=at_mean)
            with one_blas_thread():
                list(in_threads(find, np.flatnonzero(wanted).tolist()))

    @cached_property
    def surrogate(self) -> Surrogate | None:
        """A cheap stand-in for a large likelihood, whose profiles show where the exact ones end."""
        if self.is_penalised or len(self.problem.records.likelihood.weights) < _MANY_PATTERNS:
            return None
        with one_blas_thread():
            return self.problem.surrogate(self.theta, self.covariance.model_based)

    def _objective(self) -> tuple[Profiled, float]:
        """The function that a profile maximises, and its value at the estimate."""
        likelihood = self.problem.records.likelihood
        if not self.is_penalised:
            return likelihood, self.value
        objective = Penalised(likelihood, self.theta)
        return objective, objective.value(self.theta)

    def _target(self, j: int, level: float) -> float:
        """The root of the likelihood ratio at which an interval ends."""
        design_effect = self.covariance.design_effect(j) if self.is_sandwich else 1.0
        return float(self.problem.design.critical(level) * np.sqrt(design_effect))

    def _search(self, j: int, level: float, at_mean: bool) -> list[End]:
        theta = self.theta
        covariance = self.covariance.model_based
        target = self._target(j, level)
        objective, maximum = self._objective()
        guesses = {}
        surrogate = self.surrogate
        if surrogate is not None:
            rough = Profile(surrogate, theta, surrogate.value(theta), covariance, j, at_mean)
            guesses = {side: rough.end(side, target, rough=True) for side in _SIDES}
            objective = _SurrogateHessian(cast(FullLikelihood, objective), surrogate)
        profile = Profile(objective, theta, maximum, covariance, j, at_mean)
        return [profile.end(side, target, guesses.get(side)) for side in _SIDES]


class _SurrogateHessian:
    """A large likelihood for Newton's method, with a surrogate's Hessian in place of its own.

    The value and the gradient stay exact, so the maximum is the same and is found as precisely.
    """

    def __init__(self, exact: FullLikelihood, surrogate: Surrogate) -> None:
        self.exact = exact
        self.surrogate = surrogate
        self.space = exact.space
        self._routine = exact.routine()

    def box(self) -> Box:
        return self.exact.box()

    def starts(self) -> list[Floats]:
        return self.exact.starts()

    def feasible(self, theta: Floats) -> Floats:
        return self.exact.feasible(theta)

    def value(self, theta: Floats) -> float:
        value, _ = self.exact.value_and_gradient(self._routine, theta)
        return -np.inf if np.isnan(value) else value

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        value, gradient = self.exact.value_and_gradient(self._routine, theta)
        surrogate_value, _, hessian = self.surrogate.derivatives(theta)
        if abs(surrogate_value - value) < _AGREEMENT:
            return value, gradient, hessian
        return self.exact.derivatives(theta)
