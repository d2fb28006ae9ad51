"""The result of maximum likelihood."""

import copy
from dataclasses import asdict, astuple
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from heapbayes.core.protocol import Model
from heapbayes.core.replicates import Loop, generator, one_blas_thread
from heapbayes.core.types import Floats, Mask, Quantity, Seed
from heapbayes.data.options import known_keywords, whole_number
from heapbayes.errors import ConvergenceWarning, warn
from heapbayes.mle.bootstrap import Bootstrap, bootstrap, estimate, jackknife, perturbed
from heapbayes.mle.covariance import Covariance, covariance, interior, jacobian
from heapbayes.mle.optimise import maximise
from heapbayes.mle.profile import End, Profile, difference_interval
from heapbayes.mle.separation import refuse_separation
from heapbayes.results.base import Result, Scale

_SCALES: dict[str, tuple[Any, Any, tuple[float, float]]] = {
    "linear": (np.asarray, np.asarray, (-np.inf, np.inf)),
    "log": (np.log, np.exp, (0, np.inf)),
    "logit": (logit, expit, (0, 1)),
}
_NOT_CONVERGED = (
    "The optimiser did not converge, so these are not the maximum-likelihood estimates. "
    "Simplify the model, or use sample()."
)
_FEW_CLUSTERS = 30
_MAX_SKEW = 1.5
_NEAR_BOUND = 3.0
"""In standard errors."""


class Fit(Result):
    """Maximum-likelihood estimates."""

    _engine = "mle"
    _z: Floats
    _value: float
    _converged: bool
    _covariance: Covariance
    _design: str
    _bootstrap: Bootstrap | None
    _ends: dict[tuple[int, float, bool], tuple[End, End]]

    @classmethod
    def _maximise(cls, model: Model, start: Floats | None = None) -> Self:
        likelihood, units = model.records.likelihood, model.records.units
        with one_blas_thread():
            found = maximise(likelihood, likelihood.starts() if start is None else [start])
            spread = covariance(likelihood, units, found.z, np.nan_to_num(found.hessian))
            refuse_separation(likelihood, found, spread)
        if not found.converged:
            warn(_NOT_CONVERGED, ConvergenceWarning)
        design = "" if units.is_simple else "sandwich"
        if units.cluster is not None:
            design += f" by {units.size:,} clusters"
            if units.size < _FEW_CLUSTERS:
                warn(f"With only {units.size} clusters, errors and p-values tend to be too small.")
        metadata = {"loglike": found.value, "converged": found.converged, "design": design}
        fit = cls._restore(model, metadata, {"z": found.z, **asdict(spread)}, {})
        if fit._overflows():
            warn(fit._overflows()[0])
        return fit

    @classmethod
    def _restore(
        cls,
        model: Model,
        metadata: dict[str, Any],
        arrays: dict[str, np.ndarray],
        tables: dict[str, pd.DataFrame],
    ) -> Self:
        fit = cls()
        resampling = metadata.get("bootstrap")
        fit._set(
            _model=model,
            _z=arrays["z"],
            _value=float(metadata["loglike"]),
            _converged=bool(metadata["converged"]),
            _design=metadata["design"],
            _covariance=Covariance(
                arrays["matrix"], arrays["model_based"], arrays["regular"].astype(bool)
            ),
            _bootstrap=Bootstrap(arrays["replicates"], **resampling) if resampling else None,
            _kept=tables,
            _ends={
                tuple(key): tuple(End(value, np.array(z), reliable) for value, z, reliable in ends)
                for key, *ends in metadata.get("profiles", [])
            },
        )
        return fit

    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        metadata = {"loglike": self._value, "converged": self._converged, "design": self._design}
        arrays = {"z": self._z, **asdict(self._covariance)}
        if self._bootstrap is not None:
            resampling = asdict(self._bootstrap)
            arrays["replicates"] = resampling.pop("z")
            metadata["bootstrap"] = resampling
        if not with_records:
            # Predictions for new data need these, and they cannot be found without the records.
            metadata["profiles"] = [[key, *map(astuple, ends)] for key, ends in self._ends.items()]
        return metadata, arrays

    @property
    def loglike(self) -> float:
        """The maximised log-likelihood; with weights, they are scaled to a mean of one."""
        return self._value

    @property
    def converged(self) -> bool:
        """Whether the Karush–Kuhn–Tucker conditions hold at the estimate."""
        return self._converged

    @property
    def aic(self) -> float:
        return 2 * self._model.space.size - 2 * self.loglike

    @property
    def bic(self) -> float:
        return float(np.log(self.nobs) * self._model.space.size - 2 * self.loglike)

    @property
    def on_boundary(self) -> list[str]:
        """The labels whose estimate is at a limit of its range, infinity included."""
        return self._labels(self._on_bound)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`; NaN for a parameter that has no standard error."""
        shown = self._model.space.shown
        matrix = self._labelled_covariance[np.ix_(shown, shown)]
        return pd.DataFrame(matrix, index=shown.index, columns=shown.index)

    @property
    def replicates(self) -> pd.DataFrame | None:
        """After `bootstrap` or `jackknife`, the estimates of each replicate that converged."""
        if self._bootstrap is None:
            return None
        space = self._model.space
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
        return self._resampled(bootstrap(self._model.records, self._z, method, m, loop))

    @known_keywords
    def jackknife(
        self, groups: int = 28, seed: Seed = 0, n_jobs: int = 1, *, progress: bool = True
    ) -> Self:
        """A new result whose errors come from leaving out each of `groups` groups in turn.

        Records, or clusters, go into the groups at random. Intervals use Student's t.
        """
        loop = Loop.checked(whole_number("groups", groups, 2), seed, n_jobs, progress)
        return self._resampled(jackknife(self._model.records, self._z, loop))

    def _resampled(self, resampled: Bootstrap) -> Self:
        result = copy.copy(self)
        result.__dict__.pop("_labelled_covariance", None)
        result._set(_bootstrap=resampled, _kept={})
        return result

    def _labels(self, mask: Mask) -> list[str]:
        return [label for label, i in self._model.space.shown.items() if mask[i]]

    def _pointwise(self) -> Floats:
        return self.model.records.likelihood.pointwise(self._z)

    def _estimates(self) -> Floats:
        return self._model.space.natural(self._z)

    @cached_property
    def _on_bound(self) -> Mask:
        space = self._model.space
        at_limit = ~interior(self._z, space.bounds) & ~np.isnan(self._z)
        for where, _ in space.recoded:
            at_limit[where] |= np.isinf(self._estimates()[where])
        return at_limit

    @property
    def _regular(self) -> Mask:
        return self._covariance.regular & ~self._on_bound

    def _slopes(self, quantity: Quantity, z: Floats) -> Floats:
        return jacobian(quantity, z, self._covariance.model_based, self._model.space.bounds)

    def _delta_errors(self, quantity: Quantity, z: Floats) -> Floats:
        slopes = self._slopes(quantity, z)
        return np.sqrt(np.maximum(((slopes @ self._covariance.matrix) * slopes).sum(axis=1), 0))

    @cached_property
    def _labelled_covariance(self) -> Floats:
        natural = self._model.space.natural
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

    def _design_effect(self, j: int) -> float:
        """Sandwich over model-based variance; for an estimate on a bound, the others' mean."""
        regular = self._covariance.regular
        robust, plain = np.diag(self._covariance.matrix), np.diag(self._covariance.model_based)
        if not self._design or not regular.any():
            return 1.0
        return float(
            robust[j] / plain[j] if regular[j] else np.mean(robust[regular] / plain[regular])
        )

    def _profile(self, j: int, level: float, at_mean: bool = False) -> tuple[End, End]:
        key = j, level, at_mean and bool(self._model.space.centre.any())
        if key not in self._ends:
            likelihood, plain = self._model.records.likelihood, self._covariance.model_based
            target = ndtri((1 + level) / 2) * np.sqrt(self._design_effect(j))
            with one_blas_thread():
                profile = Profile(likelihood, self._z, self._value, plain, j, at_mean)
                self._ends[key] = profile.end(-1, target), profile.end(1, target)
        return self._ends[key]

    def _profiled(self) -> Mask:
        """Bounded parameters, and the slopes too once any estimate lies on a bound."""
        space = self._model.space
        slopes = np.arange(space.size) < len(space.spread)
        bounded = np.isfinite(space.limits).any(axis=0)
        return bounded | self._on_bound | (slopes & self._on_bound.any())

    def _interval(self, level: float) -> tuple[Floats, Floats]:
        space, estimates = self._model.space, self._estimates()
        if self._bootstrap is not None:
            lower, upper = self._bootstrap.interval(
                estimates, space.natural(self._bootstrap.z), level
            )
        else:
            half = ndtri((1 + level) / 2) * self._errors()
            lower, upper = estimates - half, estimates + half
            doubtful = np.zeros(space.size, dtype=bool)
            for j in np.flatnonzero(self._profiled()).tolist():
                ends = self._profile(j, level)
                lower[j], upper[j] = sorted(end.value for end in ends)
                doubtful[j] = not all(end.reliable for end in ends)
            if doubtful.any():
                warn(
                    f"The profile intervals of {', '.join(self._labels(doubtful))} did not "
                    "converge and may be wrong. Check them with bootstrap() or sample().",
                    ConvergenceWarning,
                )
        low, high = space.limits
        return np.fmin(np.fmax(lower, low), high), np.fmax(np.fmin(upper, high), low)

    def _propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        forward, back, limits = _SCALES[scale]
        estimates = quantity(self._z)
        if self._bootstrap is not None:
            values = np.array([quantity(z) for z in self._bootstrap.z])
            ends = self._bootstrap.interval(estimates, values, level)
            return estimates, self._bootstrap.errors(values), *np.clip(ends, *limits)

        critical, centre = ndtri((1 + level) / 2), forward(estimates)
        errors = self._delta_errors(quantity, self._z)
        stretch = {"linear": 1, "log": estimates, "logit": estimates * (1 - estimates)}[scale]
        finite = np.isfinite(centre)
        squares = np.tile(np.where(finite, critical * errors / stretch, 0) ** 2, (2, 1))
        hull, plain = np.tile(estimates, (2, 1)), np.zeros_like(squares)
        # The delta method cannot see a parameter on a bound, so its profile interval is added.
        # Near a bound it misjudges one side, so the interval is stretched to hold the profile's.
        room = np.abs(self._z - self._model.space.bounds).min(axis=0)
        near = room < _NEAR_BOUND * np.sqrt(np.diag(self._covariance.matrix))
        for j in np.flatnonzero((near | ~self._regular) & ~np.isnan(self._z)).tolist():
            for end in self._profile(j, level, at_mean=True):
                there = quantity(end.z)
                hull = np.array([np.fmin(hull[0], there), np.fmax(hull[1], there)])
                if not self._regular[j]:
                    gap = forward(there) - centre
                    squares += np.where([gap < 0, gap > 0] & np.isfinite(gap), gap**2, 0)
                    plain += np.where([gap < 0, gap > 0], (there - estimates) ** 2, 0)
        # Next to zero a log scale blows an error up without limit, so the skew is capped.
        farthest = _MAX_SKEW * np.sqrt((critical * errors) ** 2 + plain)
        lower = np.fmin(
            np.fmax(back(centre - np.sqrt(squares[0])), estimates - farthest[0]), hull[0]
        )
        upper = np.fmax(
            np.fmin(back(centre + np.sqrt(squares[1])), estimates + farthest[1]), hull[1]
        )
        undefined = np.isnan(estimates)
        return (
            estimates,
            np.where(finite, errors, np.nan),
            np.where(undefined, limits[0], lower),
            np.where(undefined, limits[1], upper),
        )

    @np.errstate(all="ignore")
    def _contrast_interval(self, after: int, before: int, level: float, log: bool) -> Floats:
        """For a difference or a log ratio, from both profile intervals."""
        space, matrix = self._model.space, self._covariance.matrix

        def triple(j: int) -> Floats:
            if np.isnan(self._z[j]):
                values = np.r_[np.nan, space.bounds[:, j]]
            else:
                ends = self._profile(j, level, at_mean=True)
                at_limit = [end.value in space.limits[:, j] for end in ends]
                values = np.where(at_limit, [e.value for e in ends], [e.z[j] for e in ends])
                values = np.r_[self._z[j], values]
            return np.log(values) if log else values

        together = matrix[after, before] / np.sqrt(matrix[after, after] * matrix[before, before])
        return difference_interval(triple(after), triple(before), np.nan_to_num(together))

    def _plausible(self, count: int, seed: Seed) -> Floats:
        records, rng = self._model.records, generator(seed)
        task = partial(estimate, partial(perturbed, records.likelihood, records.units), self._z)
        found = Loop(count, rng).run(task, "Drawing parameters").values
        while len(found) < count:
            found = np.vstack([found, Loop(count, rng).run(task, "Drawing parameters").values])
        return found[:count]

    def _heading(self) -> str:
        return "maximum likelihood"

    def _facts(self, level: float) -> list[str]:
        fit = f"Log-likelihood {self.loglike:,.3f}, AIC {self.aic:,.1f}, BIC {self.bic:,.1f}"
        if self._design:
            fit = f"Log pseudo-likelihood {self.loglike:,.3f}"
        if (resampled := self._bootstrap) is not None:
            size = f" with M = {resampled.m:,}" if resampled.method == "moon" else ""
            method = f"{resampled.name}{size}, {len(resampled.z):,} replicates"
            return [fit, f"Errors and {level * 100:g}% intervals: {method}"]
        profiled = self._profiled()
        method = "profile likelihood" if profiled.any() else "Wald"
        if profiled.any() and not profiled.all():
            method += " for bounded parameters, Wald for the others"
        errors = f"Errors: {self._design}. " if self._design else ""
        return [fit, f"{errors}{level * 100:g}% intervals: {method}"]

    def _remarks(self) -> np.ndarray:
        return np.select(
            [np.isnan(self._z), np.isinf(self._estimates()), self._on_bound, ~self._regular],
            ["undefined", "infinite", "on bound", "not determined"],
            "",
        )

    def _summary_columns(self) -> dict[str, pd.Series]:
        return {"note": self._model.space.series(self._remarks())}

    def _overflows(self) -> list[str]:
        space = self._model.space
        if not space.tilted or abs(space.offset(self._z)) < 300:
            return []
        return [
            "Covariates of zero lie so far from the data that the baselines there are beyond "
            "floating point. Slopes and predictions are sound; centre the covariates to read "
            "the baselines."
        ]

    def _notes(self) -> list[str]:
        notes = ([] if self._converged else [_NOT_CONVERGED]) + self._overflows()
        remarks = self._remarks()
        for remark, words in (
            ("on bound", "On a limit of its range, where no Wald error holds"),
            ("infinite", "Infinite, as when everyone still at risk exits or nobody uses a grid"),
            ("undefined", "Undefined, because nobody is still at risk"),
            ("not determined", "Not determined by these data, so other values fit as well"),
        ):
            if labels := self._labels(remarks == remark):
                notes.append(f"{words}: {', '.join(labels)}.")
        if self._bootstrap is not None:
            notes += self._bootstrap.notes(self._model.space, bool(self._on_bound.any()))
        return notes

    def _caveats(self) -> dict[str, str]:
        remarks = self._model.space.series(self._remarks())
        words = {"on bound": "on a bound"}
        return {
            label: f"the estimate is {words.get(remark, remark)}"
            for label, remark in remarks.items()
            if remark
        }
