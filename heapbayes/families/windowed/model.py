"""What windowed models share: their priors, and how they are saved and built again."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from heapbayes.bayes.plan import Plan
from heapbayes.bayes.posterior import Posterior
from heapbayes.bayes.priors import Prior
from heapbayes.core.protocol import Records
from heapbayes.core.replicates import generator
from heapbayes.core.space import Space
from heapbayes.core.types import Floats, Seed
from heapbayes.data.formula import Covariates, Formula
from heapbayes.data.options import whole_number
from heapbayes.errors import SpecificationError
from heapbayes.families.model import Model
from heapbayes.families.windowed.priors import make_plan
from heapbayes.families.windowed.structure import Structure
from heapbayes.mle.fit import Fit
from heapbayes.results.checks import PredictiveCheck


def arguments_of(scope: dict[str, Any]) -> dict[str, Any]:
    """A constructor's arguments, from its `locals()`."""
    return {name: value for name, value in scope.items() if name != "self"}


class WindowedModel[R: Records, F: Fit, P: Posterior](Model[R, F, P]):
    _formula: Formula
    _options: dict[str, Any]
    _covariates: Covariates
    _structure: Structure
    _crude: float
    _heaping_arguments = "heaping="

    @abstractmethod
    def _configure(self, formula: str, priors: Mapping[str, Prior] | None, **options: Any) -> None:
        """Check the arguments that do not depend on the data."""

    @abstractmethod
    def _shape(self, mean: Floats, spread: Floats) -> None:
        """Set `_structure`."""

    @abstractmethod
    def _attach(self, frame: pd.DataFrame, x: Floats) -> None:
        """Set `_records` from a table that was checked before."""

    @property
    def space(self) -> Space:
        return self._structure.space

    def _require_heaping(self, what: str) -> None:
        if not self._structure.kernel.heaps:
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

    def state(self) -> dict[str, Any]:
        return {
            "class": type(self).__name__,
            "arguments": {"formula": self._formula.text, "priors": self._priors, **self._options},
            "learnt": {
                "covariates": self._covariates.state(),
                "mean": self._structure.mean,
                "spread": self._structure.spread,
                "crude_hazard": self._crude,
                "nobs": self.nobs,
                "notes": self.notes,
            },
        }

    @classmethod
    def _restore(
        cls, arguments: dict[str, Any], learnt: dict[str, Any], frame: pd.DataFrame | None
    ) -> Self:
        model = cls.__new__(cls)
        model._configure(**arguments)
        model._covariates = Covariates.restore(model._formula, learnt["covariates"])
        model._shape(np.array(learnt["mean"], float), np.array(learnt["spread"], float))
        model._crude, model.nobs = learnt["crude_hazard"], learnt["nobs"]
        model.notes, model._records = tuple(learnt["notes"]), None
        if frame is not None:
            model._attach(frame, model._structure.scaled(model._covariates.matrix(frame)))
        return model
