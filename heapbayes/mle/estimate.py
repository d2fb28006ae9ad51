"""What every result of `fit()` has: estimates, their covariance, and the bootstrap."""

import copy
from abc import abstractmethod
from dataclasses import asdict
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

from heapbayes.core.replicates import Loop
from heapbayes.core.types import Floats, Mask, Quantity, Seed
from heapbayes.data.options import known_keywords
from heapbayes.mle.bootstrap import Bootstrap, Estimator, bootstrap
from heapbayes.mle.covariance import Covariance, interior, jacobian
from heapbayes.results.base import Result, Scale

SCALES: dict[str, tuple[Any, Any, tuple[float, float]]] = {
    "linear": (np.asarray, np.asarray, (-np.inf, np.inf)),
    "log": (np.log, np.exp, (0, np.inf)),
    "logit": (logit, expit, (0, 1)),
}


class Estimate(Result):
    """Point estimates. Intervals are Wald's, or after `bootstrap` those of the replicates."""

    _engine = "mle"
    _model: Any
    _z: Floats
    _converged: bool
    _covariance: Covariance
    _bootstrap: Bootstrap | None

    @classmethod
    def _restore(
        cls,
        model: Any,
        metadata: dict[str, Any],
        arrays: dict[str, np.ndarray],
        tables: dict[str, pd.DataFrame],
    ) -> Self:
        result, resampling = cls(), metadata.get("bootstrap")
        result._set(
            _model=model,
            _z=arrays["z"],
            _converged=bool(metadata["converged"]),
            _covariance=Covariance(
                arrays["matrix"], arrays["model_based"], arrays["regular"].astype(bool)
            ),
            _bootstrap=Bootstrap(arrays["replicates"], **resampling) if resampling else None,
            _kept=tables,
        )
        return result

    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        metadata: dict[str, Any] = {"converged": self._converged}
        arrays = {"z": self._z, **asdict(self._covariance)}
        if self._bootstrap is not None:
            metadata["bootstrap"] = asdict(self._bootstrap)
            arrays["replicates"] = metadata["bootstrap"].pop("z")
        return metadata, arrays

    @property
    def converged(self) -> bool:
        """Whether the search reached a solution."""
        return self._converged

    @property
    def on_boundary(self) -> list[str]:
        """The labels whose estimate is at a limit of its range, infinity included."""
        return self._labels(self._on_bound)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`; NaN for a parameter that has no standard error."""
        shown = self._space.shown
        matrix = self._labelled_covariance[np.ix_(shown, shown)]
        return pd.DataFrame(matrix, index=shown.index, columns=shown.index)

    @property
    def replicates(self) -> pd.DataFrame | None:
        """After `bootstrap` or `jackknife`, the estimates of each replicate that converged."""
        if self._bootstrap is None:
            return None
        space = self._space
        values = space.natural(self._bootstrap.z)[:, space.shown.to_numpy()]
        return pd.DataFrame(values, columns=space.shown.index)

    @known_keywords
    def bootstrap(
        self,
        reps: int = 999,
        method: str = "pairs",
        m: int | None = None,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        progress: bool = True,
    ) -> Self:
        """A new result whose errors and intervals come from refits on resampled data.

        "pairs" resamples records, or clusters. "moon" draws `m` of them, by default as many as
        the rule of Bickel and Sakov picks, and stays valid on a bound. "parametric" simulates
        from the fit. A seed gives the same numbers for any `n_jobs`.
        """
        loop = Loop.checked(reps, seed, n_jobs, progress)
        return self._resampled(self._resample(method, m, loop))

    @abstractmethod
    def _estimator(self) -> Estimator: ...

    def _resample(self, method: str, m: int | None, loop: Loop) -> Bootstrap:
        return bootstrap(self._estimator(), self._model._checked.units, self._z, method, m, loop)

    def _resampled(self, resampled: Bootstrap) -> Self:
        result = copy.copy(self)
        result.__dict__.pop("_labelled_covariance", None)
        result._set(_bootstrap=resampled, _kept={})
        return result

    def _labels(self, mask: Mask) -> list[str]:
        return [label for label, i in self._space.shown.items() if mask[i]]

    @property
    def _centre(self) -> Floats:
        return self._z

    def _estimates(self) -> Floats:
        return self._space.natural(self._z)

    @cached_property
    def _on_bound(self) -> Mask:
        space = self._space
        at_limit = ~interior(self._z, space.bounds) & ~np.isnan(self._z)
        for where, _ in space.recoded:
            at_limit[where] |= np.isinf(self._estimates()[where])
        return at_limit

    @property
    def _regular(self) -> Mask:
        return self._covariance.regular & ~self._on_bound

    def _slopes(self, quantity: Quantity, z: Floats) -> Floats:
        return jacobian(quantity, z, self._covariance.model_based, self._space.bounds)

    def _delta_errors(self, quantity: Quantity, z: Floats) -> Floats:
        slopes = self._slopes(quantity, z)
        return np.sqrt(np.maximum(((slopes @ self._covariance.matrix) * slopes).sum(axis=1), 0))

    @cached_property
    def _labelled_covariance(self) -> Floats:
        natural = self._space.natural
        if self._bootstrap is not None:
            values = natural(self._bootstrap.z)
            finite = pd.DataFrame(np.where(np.isfinite(values), values, np.nan))
            matrix = finite.cov().to_numpy() * self._bootstrap.shrink**2
            np.fill_diagonal(matrix, self._bootstrap.errors(values) ** 2)
            return matrix
        slopes = self._slopes(natural, self._z)
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = slopes @ self._covariance.matrix @ slopes.T
        return np.where(np.outer(self._regular, self._regular), matrix, np.nan)

    def _errors(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self._labelled_covariance), 0))

    def _z_tests(self) -> list[pd.Series]:
        ratio = self.params / self.std_errors
        return [ratio.rename("z"), (2 * ndtr(-ratio.abs())).rename("P>|z|")]

    def _interval(self, level: float) -> tuple[Floats, Floats]:
        space, estimates = self._space, self._estimates()
        if self._bootstrap is None:
            lower, upper = self._analytic_interval(level)
        else:
            values = space.natural(self._bootstrap.z)
            lower, upper = self._bootstrap.interval(estimates, values, level)
        low, high = space.limits
        return np.fmin(np.fmax(lower, low), high), np.fmax(np.fmin(upper, high), low)

    @np.errstate(all="ignore")
    def _analytic_interval(self, level: float) -> tuple[Floats, Floats]:
        """Symmetric; for a positive parameter, on the log scale."""
        estimates = self._estimates()
        half = ndtri((1 + level) / 2) * self._errors() * np.array([[-1], [1]])
        positive = self._space.limits[0] == 0
        lower, upper = np.where(positive, estimates * np.exp(half / estimates), estimates + half)
        return lower, upper

    def _propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        if self._bootstrap is None:
            return self._delta_method(quantity, level, scale)
        estimates, values = quantity(self._z), np.array([quantity(z) for z in self._bootstrap.z])
        ends = self._bootstrap.interval(estimates, values, level)
        return estimates, self._bootstrap.errors(values), *np.clip(ends, *SCALES[scale][2])

    def _delta_method(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        forward, back, _ = SCALES[scale]
        estimates = quantity(self._z)
        spread = self._delta_errors(lambda z: forward(quantity(z)), self._z)
        ends = back(forward(estimates) + ndtri((1 + level) / 2) * spread * np.array([[-1], [1]]))
        return estimates, self._delta_errors(quantity, self._z), *ends

    def _analytic_errors(self, level: float) -> str:
        return f"Errors: sandwich. {level * 100:g}% intervals: Wald"

    def _facts(self, level: float) -> list[str]:
        if (resampled := self._bootstrap) is None:
            return [self._analytic_errors(level)]
        size = f" with M = {resampled.m:,}" if resampled.method == "moon" else ""
        method = f"{resampled.name}{size}, {len(resampled.z):,} replicates"
        return [f"Errors and {level * 100:g}% intervals: {method}"]

    def _notes(self) -> list[str]:
        if self._bootstrap is None:
            return []
        return self._bootstrap.notes(self._space, bool(self._on_bound.any()))
