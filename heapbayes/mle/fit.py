"""The result of maximum likelihood."""

from collections.abc import Sequence
from dataclasses import asdict, astuple
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from heapbayes.core.protocol import Restriction
from heapbayes.core.replicates import Loop, generator, one_blas_thread
from heapbayes.core.types import Floats, Mask, Quantity, Seed
from heapbayes.data.options import choice, known_keywords, whole_number
from heapbayes.errors import ConvergenceWarning, warn
from heapbayes.mle.bootstrap import (
    Bootstrap,
    Estimator,
    estimate,
    jackknife,
    parametric,
    perturbed,
    reweighted_estimate,
)
from heapbayes.mle.covariance import covariance
from heapbayes.mle.estimate import SCALES, Estimate
from heapbayes.mle.likelihood_ratio import RatioTest
from heapbayes.mle.optimise import maximise, maximum_likelihood
from heapbayes.mle.profile import End, Profile, difference_interval
from heapbayes.mle.recoded_profile import RecodedProfile
from heapbayes.mle.separation import refuse_separation
from heapbayes.results.base import Scale

_NOT_CONVERGED = (
    "The optimiser did not converge, so these are not the maximum-likelihood estimates. "
    "Simplify the model, or use sample()."
)
_FEW_CLUSTERS = 30
_MAX_SKEW = 1.5
_NEAR_BOUND = 3.0
"""In standard errors."""


class Fit(Estimate):
    """Maximum-likelihood estimates."""

    _without_a_maximum = "use sample(), whose prior keeps the slope finite"
    _value: float
    _design: str
    _ends: dict[tuple[int, float, bool], tuple[End, End]]

    @classmethod
    def _maximise(cls, model: Any, start: Floats | None = None) -> Self:
        likelihood, units = model._checked.likelihood, model._checked.units
        with one_blas_thread():
            found = (
                maximum_likelihood(likelihood) if start is None else maximise(likelihood, [start])
            )
            spread = covariance(likelihood, units, found.z, np.nan_to_num(found.hessian))
            refuse_separation(likelihood, found, spread, cls._without_a_maximum)
        if not found.converged:
            warn(_NOT_CONVERGED, ConvergenceWarning)
        design = "" if units.is_simple else "sandwich"
        if units.cluster is not None:
            clusters = units.occupied
            design += f" by {clusters:,} clusters"
            if units.empty_clusters:
                design += f", of {units.size:,} in the design"
            if clusters < _FEW_CLUSTERS:
                warn(f"With only {clusters} clusters, errors and p-values tend to be too small.")
        metadata = {"loglike": found.value, "converged": found.converged, "design": design}
        fit = cls._restore(model, metadata, {"z": found.z, **asdict(spread)}, {})
        for message in fit._overflows():
            warn(message)
        with one_blas_thread():
            fit._set(_findings=tuple(fit._examine()))
        return fit

    @classmethod
    def _restore(
        cls,
        model: Any,
        metadata: dict[str, Any],
        arrays: dict[str, np.ndarray],
        tables: dict[str, pd.DataFrame],
    ) -> Self:
        fit = super()._restore(model, metadata, arrays, tables)
        fit._set(
            _value=float(metadata["loglike"]),
            _design=metadata["design"],
            _findings=tuple(metadata.get("findings", ())),
            _ends={
                tuple(key): tuple(End(value, np.array(z), reliable) for value, z, reliable in ends)
                for key, *ends in metadata.get("profiles", [])
            },
        )
        return fit

    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        metadata, arrays = super()._state(with_records)
        metadata |= {"loglike": self._value, "design": self._design, "findings": self._findings}
        if not with_records:
            # Predictions for new data need these, and they cannot be found without the records.
            metadata["profiles"] = [[key, *map(astuple, ends)] for key, ends in self._ends.items()]
        return metadata, arrays

    @property
    def loglike(self) -> float:
        """The maximised log-likelihood; with weights, they are scaled to a mean of one."""
        return self._value

    @property
    def _free_parameters(self) -> float:
        return self._space.size

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self._free_parameters - 2 * self.loglike

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return float(np.log(self._model._sample_size) * self._free_parameters - 2 * self.loglike)

    def _estimator(self) -> Estimator:
        return partial(reweighted_estimate, self._model._checked.likelihood)

    def _resample(self, method: str, m: int | None, loop: Loop) -> Bootstrap:
        if choice("method", method, ["pairs", "moon", "parametric"]) == "parametric":
            return parametric(self._model._checked, self._z, m, loop)
        return super()._resample(method, m, loop)

    @known_keywords
    def jackknife(
        self, groups: int = 28, seed: Seed = 0, n_jobs: int = 1, *, progress: bool = True
    ) -> Self:
        """A new result whose errors come from leaving out each of `groups` groups in turn.

        Records, or clusters, go into the groups at random. Intervals use Student's t.
        """
        loop = Loop.checked(whole_number("groups", groups, 2), seed, n_jobs, progress)
        return self._resampled(jackknife(self._model._checked, loop))

    def _ratio_test(
        self, restriction: Restriction, null: str, alternative: str, methods: Sequence[str]
    ) -> RatioTest:
        records = self._model._checked
        return RatioTest(records, self._z, self._value, restriction, null, alternative, methods)

    def _pointwise(self) -> Floats:
        return self.model._checked.likelihood.pointwise(self._z)

    def _design_effect(self, j: int) -> float:
        """Sandwich over model-based variance; for an estimate on a bound, the others' mean."""
        regular = self._covariance.regular
        robust, plain = np.diag(self._covariance.matrix), np.diag(self._covariance.model_based)
        if not self._design or not regular.any():
            return 1.0
        return float(
            robust[j] / plain[j] if regular[j] else np.mean(robust[regular] / plain[regular])
        )

    def _profile_target(self, j: int, level: float) -> float:
        return float(ndtri((1 + level) / 2) * np.sqrt(self._design_effect(j)))

    def _profile(self, j: int, level: float, at_mean: bool = False) -> tuple[End, End]:
        key = j, level, at_mean and bool(self._space.centre.any())
        if key not in self._ends:
            likelihood, plain = self._model._checked.likelihood, self._covariance.model_based
            target = self._profile_target(j, level)
            with one_blas_thread():
                profile = Profile(likelihood, self._z, self._value, plain, j, at_mean)
                self._ends[key] = profile.end(-1, target), profile.end(1, target)
        return self._ends[key]

    @property
    @np.errstate(invalid="ignore")
    def _near_bound(self) -> Mask:
        room = np.abs(self._z - self._space.bounds).min(axis=0)
        return room < _NEAR_BOUND * np.sqrt(np.diag(self._covariance.matrix))

    @property
    def _recoded(self) -> Mask:
        """Labels that are functions of several entries of z, one of them on or near a bound."""
        space, found = self._space, np.zeros(self._space.size, dtype=bool)
        # Without the records no profile can be found, so only a bound itself rules out Wald's.
        awkward = self._on_bound | (self._near_bound & self._model._has_records)
        for where, _ in space.recoded:
            found[where] = awkward[where].any()
        return found & ~np.isfinite(space.limits).any(axis=0)

    @property
    def _slopes_are_skewed(self) -> bool:
        return bool(self._on_bound.any())

    def _profiled(self) -> Mask:
        space = self._space
        slopes = np.arange(space.size) < space.n_slopes
        bounded = np.isfinite(space.limits).any(axis=0)
        return bounded | self._on_bound | self._recoded | (slopes & self._slopes_are_skewed)

    def _labelled_ends(self, j: int, level: float) -> tuple[End, End]:
        if not self._recoded[j]:
            return self._profile(j, level)
        profile = RecodedProfile(self._model._checked.likelihood, self._z, self._value, j)
        target = self._profile_target(j, level)
        with one_blas_thread():
            return profile.end(-1, target), profile.end(1, target)

    def _analytic_interval(self, level: float) -> tuple[Floats, Floats]:
        lower, upper = super()._analytic_interval(level)
        doubtful = np.zeros(len(lower), dtype=bool)
        for j in np.flatnonzero(self._profiled()).tolist():
            ends = self._labelled_ends(j, level)
            lower[j], upper[j] = sorted(end.value for end in ends)
            doubtful[j] = not all(end.reliable for end in ends)
        if doubtful.any():
            warn(
                f"The profile intervals of {', '.join(self._labels(doubtful))} did not "
                "converge and may be wrong. Check them with bootstrap() or sample().",
                ConvergenceWarning,
            )
        return lower, upper

    def _delta_method(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        (forward, back, limits), estimates = SCALES[scale], quantity(self._z)
        critical, centre = ndtri((1 + level) / 2), forward(estimates)
        errors = self._delta_errors(quantity, self._z)
        stretch = {"linear": 1, "log": estimates, "logit": estimates * (1 - estimates)}[scale]
        finite = np.isfinite(centre)
        squares = np.tile(np.where(finite, critical * errors / stretch, 0) ** 2, (2, 1))
        hull, plain = np.tile(estimates, (2, 1)), np.zeros_like(squares)
        # The delta method cannot see a parameter on a bound, so its profile interval is added.
        # Near a bound it misjudges one side, so the interval is stretched to hold the profile's.
        for j in np.flatnonzero((self._near_bound | ~self._regular) & ~np.isnan(self._z)).tolist():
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
        space, matrix = self._space, self._covariance.matrix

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
        records, rng = self._model._checked, generator(seed)
        task = partial(estimate, partial(perturbed, records.likelihood, records.units))
        found = Loop(count, rng).run(task, "Drawing parameters").values
        while len(found) < count:
            found = np.vstack([found, Loop(count, rng).run(task, "Drawing parameters").values])
        return found[:count]

    def _heading(self) -> str:
        return "maximum likelihood"

    def _criterion(self) -> str:
        if self._design:
            return f"Log pseudo-likelihood {self.loglike:,.3f}"
        return f"Log-likelihood {self.loglike:,.3f}, AIC {self.aic:,.1f}, BIC {self.bic:,.1f}"

    def _facts(self, level: float) -> list[str]:
        return [self._criterion(), *super()._facts(level)]

    def _analytic_errors(self, level: float) -> str:
        profiled = self._profiled()
        method = "profile likelihood" if profiled.any() else "Wald"
        if profiled.any() and not profiled.all():
            kinds = ["slopes"] * bool(profiled[: self._space.n_slopes].any())
            kinds += ["cuts"] * bool(self._recoded.any())
            method += f" for {' and '.join([*kinds, 'bounded parameters'])}, Wald for the others"
        errors = f"Errors: {self._design}. " if self._design else ""
        return f"{errors}{level * 100:g}% intervals: {method}"

    def _remarks(self) -> np.ndarray:
        return np.select(
            [np.isnan(self._z), np.isinf(self._estimates()), self._on_bound, ~self._regular],
            ["undefined", "infinite", "on bound", "not determined"],
            "",
        )

    def _summary_columns(self) -> dict[str, pd.Series]:
        return {"note": self._space.series(self._remarks())}

    def _overflows(self) -> list[str]:
        space = self._space
        if not space.factors.any() or abs(space.offset(self._z)) < 300:
            return []
        return [
            "Covariates of zero lie so far from the data that the baselines there are beyond "
            "floating point. Slopes and predictions are sound; centre the covariates to read "
            "the baselines."
        ]

    def _notes(self) -> list[str]:
        notes = ([] if self._converged else [_NOT_CONVERGED]) + self._overflows()
        notes += self._findings
        remarks = self._remarks()
        for remark, words in (
            ("on bound", "On a limit of its range, where no Wald error holds"),
            ("infinite", "Infinite, as when everyone still at risk exits or nobody uses a grid"),
            ("undefined", "Undefined, because nobody is still at risk"),
            ("not determined", "Not determined by these data, so other values fit as well"),
        ):
            if labels := self._labels(remarks == remark):
                notes.append(f"{words}: {', '.join(labels)}.")
        return notes + super()._notes()

    def _caveats(self) -> dict[str, str]:
        remarks = self._space.series(self._remarks())
        words = {"on bound": "on a bound"}
        return {
            label: f"the estimate is {words.get(remark, remark)}"
            for label, remark in remarks.items()
            if remark
        }
