"""What windowed models share inside: their structure, their priors and their checks."""

from abc import abstractmethod
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.parts import DefaultPrior, Part
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Records
from heapbayes.errors import SpecificationError
from heapbayes.families.model import Params
from heapbayes.families.shared.mode import mode_of
from heapbayes.likelihood.priors import Variables, own_defaults
from heapbayes.likelihood.structure import Structure
from heapbayes.likelihood.surrogate import Surrogate, may_have_surrogate, surrogate_of
from heapbayes.likelihood.windowed import WindowedLikelihood
from heapbayes.mle.covariance import covariance
from heapbayes.mle.optimise import Maximum
from heapbayes.results.checks import PredictiveCheck
from heapbayes.validate.types import Floats


class WindowedRecords(Records, Protocol):
    @property
    def likelihood(self) -> WindowedLikelihood: ...


class WindowedProblem[R: WindowedRecords](Problem[R]):
    structure: Structure
    crude: float
    heaping_arguments = "heaping="

    def scaled(self, frame: pd.DataFrame, with_rounding: bool = True) -> Floats:
        """Covariates as the likelihood takes them."""
        outcome = self.structure.outcome
        return outcome.with_groups(outcome.scaled(self.covariates.matrix(frame)), frame)

    def differentiable(self) -> WindowedLikelihood:
        return self.records.likelihood

    @property
    def may_have_surrogate(self) -> bool:
        return may_have_surrogate(self.records.likelihood)

    def surrogate(self, theta: Floats, covariance: Floats) -> Surrogate | None:
        likelihood = self.records.likelihood
        return surrogate_of(likelihood, theta, covariance) if self.may_have_surrogate else None

    @property
    def space(self) -> ParameterSpace:
        return self.structure.space

    @property
    def mode(self) -> Maximum:
        return mode_of(self.records.likelihood)

    def start(self) -> Floats:
        if not self.space.is_penalised:
            return super().start()
        return self._inside(self.mode.theta)

    def _inside(self, theta: Floats) -> Floats:
        """A chain cannot start on a bound, nor at infinity."""
        is_regular = (theta > self.space.bounds[0]) & (theta < self.space.bounds[1])
        return np.where(is_regular, theta, self.records.likelihood.start())

    def normal_approximation(self) -> tuple[Floats, Floats]:
        """The mean and the covariance of theta at the mode, with the learnt variances held."""
        records, theta = self.records, self.mode.theta
        spread = covariance(
            records.likelihood, records.sample_design, theta, self.mode.hessian
        ).model_based
        spread *= np.outer(*[~self.space.is_spread] * 2) / records.likelihood.dispersion
        return np.nan_to_num(self._inside(theta), posinf=1.0), spread

    def read(self, params: Params) -> Floats:
        return self.space.read(params)

    @abstractmethod
    def without_heaping(self) -> Self: ...

    @abstractmethod
    def simulate(self, theta: Floats, rng: np.random.Generator) -> pd.DataFrame: ...

    @property
    def is_heaped(self) -> bool:
        return bool(self.structure.kernel.groups)

    def require_heaping(self, what: str) -> None:
        if not self.is_heaped:
            raise SpecificationError(
                f"{what} is about rounding, and this model has none. "
                f"Build it with {self.heaping_arguments}."
            )

    def proof_of_heaping(self) -> str | None:
        """Why the reports could not have arisen without rounding, if that is so."""
        return None

    @abstractmethod
    def check(
        self, kind: str, theta: Floats, rng: np.random.Generator, level: float, progress: bool
    ) -> PredictiveCheck:
        """One data set for each row of z, beside the observed one."""

    def default_priors(self, part: Part) -> list[DefaultPrior]:
        return own_defaults(self.structure, self.structure.reference(self.crude), part)

    def variables(self) -> Variables:
        return Variables(self.structure, self.default_priors, self.priors)

    def joint_prior(self) -> JointPrior:
        return self.variables().joint()

    def fitted_state(self) -> dict[str, Any]:
        outcome = self.structure.outcome
        return {"mean": outcome.mean, "spread": outcome.spread, "crude_hazard": self.crude}
