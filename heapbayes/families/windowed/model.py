"""What windowed models share: their likelihood, their priors and their checks."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.bayes.plan import Plan
from heapbayes.bayes.posterior import Posterior
from heapbayes.core.protocol import Records
from heapbayes.core.replicates import generator
from heapbayes.core.space import Space
from heapbayes.core.types import Floats, Seed
from heapbayes.data.options import whole_number
from heapbayes.errors import SpecificationError
from heapbayes.families.model import Model, Params
from heapbayes.families.windowed.priors import make_plan
from heapbayes.families.windowed.structure import Structure
from heapbayes.mle.fit import Fit
from heapbayes.results.checks import PredictiveCheck


class WindowedModel[R: Records, F: Fit, P: Posterior](Model[R, F, P]):
    _structure: Structure
    _crude: float
    _heaping_arguments = "heaping="

    @abstractmethod
    def _shape(self, mean: Floats, spread: Floats) -> None:
        """Set `_structure`, given the moments of the outcome's covariates."""

    def _scaled(self, frame: pd.DataFrame, with_rounding: bool = True) -> Floats:
        """Covariates as the likelihood takes them."""
        return self._structure.outcome.scaled(self._covariates.matrix(frame))

    def _differentiable(self) -> Any:
        return self._checked.likelihood

    @abstractmethod
    def _attach(self, frame: pd.DataFrame, x: Floats) -> None:
        """Set `_records` from a table that was checked before."""

    @property
    def _space(self) -> Space:
        return self._structure.space

    def loglike(self, params: Params) -> float:
        """The log-likelihood at values given by label."""
        return self._checked.likelihood.value(self._space.read(params))

    def fit(self) -> F:
        """Maximum likelihood, from several starts and within the parameters' bounds."""
        return self._fit_class._maximise(self)

    @property
    def _is_heaped(self) -> bool:
        return bool(self._structure.kernel.groups)

    def _require_heaping(self, what: str) -> None:
        if not self._is_heaped:
            raise SpecificationError(
                f"{what} is about rounding, and this model has none. "
                f"Build it with {self._heaping_arguments}."
            )

    def _proof_of_heaping(self) -> str | None:
        """Why the reports could not have arisen without rounding, if that is so."""
        return None

    @abstractmethod
    def _check(
        self, kind: str, z: Floats, rng: np.random.Generator, level: float, progress: bool
    ) -> PredictiveCheck:
        """One data set for each row of z, beside the observed one."""

    def prior_predictive(
        self, draws: int = 1000, seed: Seed = None, *, level: float = 0.95, progress: bool = True
    ) -> PredictiveCheck:
        """Data sets drawn from the priors alone, beside the observed one."""
        plan, rng = self._plan(), generator(seed)
        z = plan.z(plan.draw(whole_number("draws", draws, 2), rng))
        return self._check("Prior", z, rng, level, progress)

    def _plan(self) -> Plan:
        return make_plan(self._structure, self._crude, self._priors)

    def _learnt(self) -> dict[str, Any]:
        outcome = self._structure.outcome
        return {"mean": outcome.mean, "spread": outcome.spread, "crude_hazard": self._crude}

    def _resume(self, learnt: dict[str, Any], frame: pd.DataFrame | None) -> None:
        self._shape(np.array(learnt["mean"], float), np.array(learnt["spread"], float))
        self._crude = learnt["crude_hazard"]
        if frame is not None:
            self._attach(frame, self._scaled(frame))
