"""What every model does with its likelihood and its priors."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from heapbayes.bayes.plan import Observed, Plan, Straightening
from heapbayes.bayes.posterior import Posterior
from heapbayes.bayes.priors import Prior, read_priors
from heapbayes.core.protocol import Records
from heapbayes.core.space import Space
from heapbayes.core.types import Seed
from heapbayes.errors import DataError
from heapbayes.mle.fit import Fit

if TYPE_CHECKING:
    import pymc as pm

type Params = Mapping[str, float] | pd.Series


class Model[R: Records, F: Fit, P: Posterior](ABC):
    _fit_class: type[F]
    _posterior_class: type[P]

    _records: R | None
    _priors: dict[str, Prior]
    nobs: int
    notes: tuple[str, ...]

    @property
    @abstractmethod
    def space(self) -> Space: ...

    @abstractmethod
    def describe(self) -> list[str]:
        """The specification in a few lines of words."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Plain values from which `hb.load` builds the model again."""

    @classmethod
    @abstractmethod
    def _restore(
        cls, arguments: dict[str, Any], learnt: dict[str, Any], frame: pd.DataFrame | None
    ) -> Self: ...

    @abstractmethod
    def _plan(self) -> Plan: ...

    @abstractmethod
    def _observed(self) -> Observed: ...

    def _straightening(self) -> Straightening | None:
        return None

    @property
    def records(self) -> R:
        if self._records is None:
            raise DataError(
                "This needs the records, but the result was saved with data=False. Load a file "
                "that was saved with data=True, or fit the model again."
            )
        return self._records

    @property
    def has_records(self) -> bool:
        return self._records is not None

    @property
    def labels(self) -> list[str]:
        """The names of the parameters."""
        return list(self.space.shown.index)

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

    def loglike(self, params: Params) -> float:
        """The log-likelihood at values given by label."""
        return self.records.likelihood.value(self.space.read(params))

    def fit(self) -> F:
        """Maximum likelihood, from several starts and within the parameters' bounds."""
        return self._fit_class._maximise(self)

    def to_pymc(self) -> "pm.Model":
        """The PyMC model: the priors, and the reports as an observed distribution."""
        from heapbayes.bayes.graph import build_model

        return build_model(self._plan(), self._observed(), self.space)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        progress: bool = True,
        **pm_sample_kwargs: Any,
    ) -> P:
        """Draw from the posterior with NUTS, and warn if the chains have not converged.

        `tune`, `target_accept` and `cores` go to nutpie, which reuses compiled models. With any
        other keyword, `pm.sample` runs instead and receives them all.
        """
        return self._posterior_class._sample(self, draws, chains, seed, progress, pm_sample_kwargs)

    def __repr__(self) -> str:
        return "\n  ".join([type(self).__name__, *self.describe()])
