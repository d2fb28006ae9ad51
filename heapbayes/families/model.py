"""What every model shares: its priors, its sampling, and how it is saved and built again."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from heapbayes.bayes.plan import Criterion, Observed, Plan, Straightening
from heapbayes.bayes.posterior import Posterior
from heapbayes.bayes.precision import double_precision
from heapbayes.core.priors import Prior, read_priors
from heapbayes.core.space import Space
from heapbayes.core.types import Seed
from heapbayes.data.covariates import Covariates
from heapbayes.data.formula import Formula, require_safe_formulas
from heapbayes.data.value_labels import other_spelling
from heapbayes.errors import DataError, SpecificationError, warn
from heapbayes.families.outsiders import Outsiders
from heapbayes.mle.estimate import Estimate

if TYPE_CHECKING:
    import pymc as pm

type Params = Mapping[str, float] | pd.Series


def arguments_of(scope: dict[str, Any]) -> dict[str, Any]:
    """A constructor's arguments that a saved model keeps, from its `locals()`."""
    return {name: value for name, value in scope.items() if name not in ("self", "data", "missing")}


class Model[R, F: Estimate, P: Posterior](ABC):
    """R holds the checked records; F and P are the results of `fit` and `sample`."""

    _fit_class: type[F]
    _posterior_class: type[P]

    _formula: Formula
    _options: dict[str, Any]
    _priors: dict[str, Prior]
    _covariates: Covariates
    _records: R | None
    _outsiders = Outsiders.none_in(pd.DataFrame())
    nobs: int
    notes: tuple[str, ...]

    @property
    @abstractmethod
    def _space(self) -> Space: ...

    @abstractmethod
    def describe(self) -> list[str]:
        """The specification in a few lines of words."""

    @abstractmethod
    def fit(self) -> Estimate: ...

    @abstractmethod
    def _configure(self, formula: str, priors: Mapping[str, Prior] | None, **options: Any) -> None:
        """Check the arguments that do not depend on the data."""

    @abstractmethod
    def _learnt(self) -> dict[str, Any]:
        """What the model took from the data and needs without them, as plain values."""

    @abstractmethod
    def _resume(self, learnt: dict[str, Any], frame: pd.DataFrame | None) -> None:
        """Take back `_learnt`, and the records from a table that was checked before."""

    @abstractmethod
    def _plan(self) -> Plan: ...

    @abstractmethod
    def _observed(self) -> Observed | Criterion: ...

    def _differentiable(self) -> Any:
        """What NUTS samples, as a `Differentiable`."""
        return self._observed()

    def _finish(self, warnings: list[str], notes: tuple[str, ...] = ()) -> None:
        """End a constructor: check the priors now, and warn of what the results will note."""
        self.notes = (*warnings, *notes)
        if self._priors:
            self._plan()
        for message in warnings:
            warn(message)
        try:
            require_safe_formulas(self._state()["arguments"])
        except SpecificationError as refusal:
            warn(f"This model can be fitted, but its results cannot be saved. {refusal}")

    def _state(self) -> dict[str, Any]:
        """Plain values from which `hb.load` builds the model again."""
        shared = {"covariates": self._covariates.state(), "nobs": self.nobs, "notes": self.notes}
        shared["has_outsiders"] = self._has_outsiders
        return {
            "class": type(self).__name__,
            "arguments": {"formula": self._formula.text, "priors": self._priors, **self._options},
            "learnt": shared | self._learnt(),
        }

    @classmethod
    def _restore(
        cls, arguments: dict[str, Any], learnt: dict[str, Any], frame: pd.DataFrame | None
    ) -> Self:
        model = cls.__new__(cls)
        model._configure(**arguments)
        model.nobs, model.notes, model._records = learnt["nobs"], tuple(learnt["notes"]), None
        frame = None if frame is None else model._rows_in_use(frame, learnt)
        model._covariates = Covariates.restore(model._formula, learnt["covariates"], frame)
        model._resume(learnt, frame)
        model.notes = tuple(dict.fromkeys([*model.notes, *model._covariates.notes]))
        return model

    def _rows_in_use(self, table: pd.DataFrame, learnt: dict[str, Any]) -> pd.DataFrame:
        """The rows of a saved `_table` that enter the fit."""
        # A result that does not say so counted its rows of weight zero, and must go on doing so.
        apart = learnt.get("has_outsiders", False)
        self._outsiders = Outsiders.among(table, self._options if apart else {})
        return self._outsiders.insiders

    @property
    def _has_outsiders(self) -> bool:
        return bool(self._outsiders.outside.any())

    @property
    def _table(self) -> pd.DataFrame:
        """The rows from which the model can be built again."""
        records: Any = self._checked
        return self._outsiders.table if self._has_outsiders else records.frame

    def _class_of_fit(self, saved: dict[str, Any]) -> type[Estimate]:
        return self._fit_class

    @property
    def _sample_size(self) -> int:
        """The N of the BIC."""
        return self.nobs

    def _straightening(self) -> Straightening | None:
        return None

    @property
    def _checked(self) -> R:
        if self._records is None:
            raise DataError(
                "This needs the records, but the result was saved with data=False. Load a file "
                "that was saved with data=True, or fit the model again."
            )
        return self._records

    @property
    def _has_records(self) -> bool:
        return self._records is not None

    @property
    def labels(self) -> list[str]:
        """The names of the parameters."""
        return [other_spelling(label) for label in self._space.shown.index]

    @property
    def priors(self) -> dict[str, Prior]:
        """The priors in force, defaults included, by the name of each sampled variable."""
        return {block.name: block.prior for block in self._plan().blocks}

    def with_priors(self, priors: Mapping[str, Prior]) -> Self:
        """The same model and data, with these priors laid over the present ones."""
        other = copy.copy(self)
        other._priors = self._priors | read_priors(priors)
        other._plan()
        return other

    def to_pymc(self) -> "pm.Model":
        """The PyMC model: the priors, and the reports as an observed distribution.

        Where there is no full likelihood, a `Potential` stands in for the reports. People
        keep the order of the data's rows, so that ArviZ can pair them across models.
        """
        from heapbayes.bayes.graph import build_model

        with double_precision():
            return build_model(self._plan(), self._observed(), self._space)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        progress: bool = True,
        **pm_sample_kwargs: Any,
    ) -> P:
        """Draw from the posterior with NUTS, and warn if the chains have not converged.

        `tune`, `target_accept` and `cores` go to nutpie, on the likelihood that `fit()` uses. With
        any other keyword, `pm.sample` runs `to_pymc()` instead and receives them all.
        """
        return self._posterior_class._sample(self, draws, chains, seed, progress, pm_sample_kwargs)

    def __repr__(self) -> str:
        return "\n  ".join([type(self).__name__, *self.describe()])
