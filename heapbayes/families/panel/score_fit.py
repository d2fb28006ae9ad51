"""The result of the maximum-score estimator, whose errors come from subsamples."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from heapbayes.core.replicates import Loop, generator, one_blas_thread
from heapbayes.core.space import Space
from heapbayes.core.types import Seed
from heapbayes.data.options import known_keywords
from heapbayes.errors import DataError, SpecificationError, warn
from heapbayes.families.panel.max_score import Search
from heapbayes.families.panel.results import PanelResult
from heapbayes.mle.bootstrap import Bootstrap, Estimator, bootstrap
from heapbayes.mle.covariance import Covariance
from heapbayes.mle.estimate import Estimate

if TYPE_CHECKING:
    from heapbayes.families.panel.model import IntervalPanel

_DEFAULT_REPS = 199
_SUBSAMPLE_POWER = 0.6
_FEWEST_DISTINCT_CHANGES = 20


class ScoreFit(PanelResult, Estimate):
    """The result of `IntervalPanel.fit("max_score")`.

    Errors and intervals are found when first asked for, from 199 subsamples with seed 0.
    """

    _score: float
    _remarks: tuple[str, ...]

    @classmethod
    def _estimate(cls, model: "IntervalPanel") -> Self:
        likelihood = model._checked.likelihood
        if not len(changes := likelihood.pairs.change):
            raise SpecificationError("The maximum score estimates slopes. Add a covariate.")
        with one_blas_thread():
            search = Search(likelihood)
            z = search(likelihood.weights)
        if z is None:
            raise DataError(
                "The score is as high at an infinite slope as at any finite one, so there is no "
                "maximum-score estimate. It needs more units, or a covariate that changes more."
            )
        remarks = []
        if max(len(np.unique(row.round(9))) for row in changes) < _FEWEST_DISTINCT_CHANGES:
            remarks.append(
                "No covariate changes by a continuous amount, so the maximum score identifies only "
                "a set of slopes. This is one point of it, and its intervals are not valid."
            )
            warn(remarks[0])
        score = search.score(likelihood.weights)(z[None])[0]
        metadata = {"converged": True, "score": float(score), "remarks": remarks}
        return cls._restore(
            model, metadata, {"z": z, **Covariance.arrays(np.zeros((len(z),) * 2))}, {}
        )

    @classmethod
    def _restore(cls, model: Any, metadata: dict[str, Any], *stored: Any) -> Self:
        fit = super()._restore(model, metadata, *stored)
        fit._set(_score=metadata["score"], _remarks=tuple(metadata["remarks"]))
        return fit

    @classmethod
    def _saved_labels(cls, model: Any) -> list[str]:
        return model._scaling.slopes_only.labels

    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        metadata, arrays = super()._state(with_records)
        own = {"method": "max_score", "score": self._score, "remarks": self._remarks}
        return metadata | own, arrays

    @property
    def _space(self) -> Space:
        return self._model._scaling.slopes_only

    @property
    def _bootstrap(self) -> Bootstrap:  # type: ignore[override]
        if self.__dict__["_bootstrap"] is None:
            self._set(_bootstrap=self._resample("moon", None, Loop(_DEFAULT_REPS, generator(0))))
        return self.__dict__["_bootstrap"]

    @known_keywords
    def bootstrap(
        self,
        reps: int = 999,
        method: str = "moon",
        m: int | None = None,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        progress: bool = True,
    ) -> Self:
        """A new result from `reps` resamples of `m` units, rescaled at the cube-root rate."""
        return super().bootstrap(reps, method, m, seed, n_jobs, progress=progress)

    def _estimator(self) -> Estimator:
        return Search(self._model._checked.likelihood)

    def _resample(self, method: str, m: int | None, loop: Loop) -> Bootstrap:
        if method != "moon":
            raise SpecificationError(
                "The ordinary bootstrap is not valid for the maximum score (Abrevaya and Huang "
                '2005). Use method="moon", which draws fewer units than there are.'
            )
        units = self._model._checked.units
        m = math.ceil(units.size**_SUBSAMPLE_POWER) if m is None else m
        found = bootstrap(self._estimator(), units, self._z, method, m, loop, rate=1 / 3)
        # Subsamples centre on the truth more than on the estimate, so equal tails cover too rarely.
        return replace(found, symmetric=True)

    def _heading(self) -> str:
        return "composite maximum score"

    def _facts(self, level: float) -> list[str]:
        search = "exact" if len(self._z) == 1 else "the best that a global search found"
        return [
            f"Score {self._score:,.0f} ({search})",
            f"{super()._facts(level)[0]}, at the cube-root rate",
        ]

    def _notes(self) -> list[str]:
        return [*self._remarks, *super()._notes()]
