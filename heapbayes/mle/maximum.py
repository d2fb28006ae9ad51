"""The maximum of a likelihood, with profile intervals where Wald's would not hold."""

from dataclasses import asdict, astuple
from functools import cached_property, partial
from typing import Self, cast

import numpy as np
import pandas as pd

from heapbayes.core.problem import Problem
from heapbayes.core.protocol import FullLikelihood, Profiled, SmoothRecords, Surrogate
from heapbayes.core.replicates import Replication, generator, in_threads, one_blas_thread
from heapbayes.errors import ConvergenceWarning, warn
from heapbayes.mle.bootstrap import (
    Bootstrap,
    Estimator,
    estimate,
    parametric,
    perturbed,
    reweighted_estimate,
)
from heapbayes.mle.covariance import Covariance, covariance, effective_parameters
from heapbayes.mle.estimate import SCALES, PointEstimate
from heapbayes.mle.optimise import Maximum, maximum_likelihood
from heapbayes.mle.penalised import Penalised
from heapbayes.mle.profile import End, Profile, difference_interval
from heapbayes.mle.recoded_profile import RecodedProfile
from heapbayes.mle.separation import refuse_separation
from heapbayes.mle.surrogate_hessian import SurrogateHessian
from heapbayes.results.inference import RANGES, Arrays, Metadata, Scale
from heapbayes.validate.options import choice
from heapbayes.validate.types import Floats, Mask, Quantity, Seed

_NOT_CONVERGED = (
    "The optimiser did not converge, so these are not the maximum-likelihood estimates. "
    "Simplify the model, or use sample()."
)
_FEW_CLUSTERS = 30
_MANY_PATTERNS = 20_000
_MAX_SKEW = 1.5
_NEAR_BOUND = 3.0
"""In standard errors."""


class MaximumLikelihood[P: Problem[SmoothRecords]](PointEstimate[P]):
    heading = "maximum likelihood"
    without_a_maximum = "use sample(), whose prior keeps the slope finite"

    def __init__(self, problem: P, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.loglike = float(metadata["loglike"])
        self.penalised: dict[str, float] = metadata.get("penalised", {})
        """Under penalties: the marginal likelihood, and the effective parameters."""
        self.value = self.penalised.get("marginal", self.loglike)
        if self.penalised:
            self.heading = f"penalised {self.heading.removeprefix('maximum ')}"
        self.design: str = metadata["design"]
        if not self.stand_in_for_engine and (self.penalised or self.design):
            self.stand_in_for_engine = (
                "penalised fit" if self.penalised else "pseudo-likelihood fit"
            )
        self._ends = {
            tuple(key): [End(value, np.array(theta), reliable) for value, theta, reliable in ends]
            for key, *ends in metadata.get("profiles", [])
        }

    @classmethod
    def of(cls, problem: Problem[SmoothRecords], found: Maximum | None = None) -> Self:
        likelihood, sample_design = problem.records.likelihood, problem.records.sample_design
        with one_blas_thread():
            found = found or maximum_likelihood(likelihood)
            spread = cls.covariance_at(problem, found)
            refuse_separation(likelihood, found, spread, cls.without_a_maximum)
        if not found.converged:
            warn(_NOT_CONVERGED, ConvergenceWarning)
        design = "" if sample_design.is_simple else "sandwich"
        if sample_design.cluster is not None:
            clusters = sample_design.occupied
            design += f" by {clusters:,} clusters"
            if sample_design.empty_clusters:
                design += f", of {sample_design.size:,} in the design"
            if clusters < _FEW_CLUSTERS and sample_design.strata is None:
                warn(f"With only {clusters} clusters, errors and p-values tend to be too small.")
        design += ", within strata" * (sample_design.strata is not None)
        metadata: Metadata = {
            "loglike": found.value,
            "converged": found.converged,
            "design": design,
        }
        if likelihood.space.is_penalised:
            own = {
                "marginal": found.value,
                "df": effective_parameters(likelihood, found.theta, found.hessian),
            }
            metadata |= {"loglike": likelihood.value(found.theta), "penalised": own}
        fit = cls(cast(P, problem), metadata, {"z": found.theta, **asdict(spread)})
        for message in fit.overflows():
            warn(message)
        with one_blas_thread():
            fit.findings = tuple(fit.diagnose())
        return fit

    @classmethod
    def covariance_at(cls, problem: Problem[SmoothRecords], found: Maximum) -> Covariance:
        records = problem.records
        return covariance(
            records.likelihood, records.sample_design, found.theta, np.nan_to_num(found.hessian)
        )

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        metadata |= {"loglike": self.value, "design": self.design}
        if self.penalised:
            metadata |= {"loglike": self.loglike, "penalised": self.penalised}
        if not with_records:
            # Predictions for new data need these, and they cannot be found without the records.
            metadata["profiles"] = [[key, *map(astuple, ends)] for key, ends in self._ends.items()]
        return metadata, arrays

    def estimator(self) -> Estimator:
        return partial(reweighted_estimate, self.problem.records.likelihood)

    def resample(self, method: str, m: int | None, loop: Replication) -> Bootstrap:
        if choice("method", method, ["pairs", "moon", "parametric"]) == "parametric":
            return parametric(self.problem.records, self.theta, m, loop)
        return super().resample(method, m, loop)

    def design_effect(self, j: int) -> float:
        """Sandwich over model-based variance; for an estimate on a bound, the others' mean."""
        regular = self.covariance.regular
        robust, plain = np.diag(self.covariance.matrix), np.diag(self.covariance.model_based)
        if not self.design or not regular.any():
            return 1.0
        return float(
            robust[j] / plain[j] if regular[j] else np.mean(robust[regular] / plain[regular])
        )

    def _objective(self) -> tuple[Profiled, Floats, float]:
        """What a profile maximises, where its maximum is, and how high."""
        likelihood = self.problem.records.likelihood
        if not self.penalised:
            return likelihood, self.theta, self.value
        objective = Penalised(likelihood, self.theta)
        return objective, self.theta, objective.value(self.theta)

    @cached_property
    def _surrogate(self) -> Surrogate | None:
        """Of a large likelihood. Its profiles show where to look for the exact ones' ends."""
        if self.penalised or len(self.problem.records.likelihood.weights) < _MANY_PATTERNS:
            return None
        with one_blas_thread():
            return self.problem.surrogate(self.theta, self.covariance.model_based)

    def _profile_target(self, j: int, level: float) -> float:
        return float(self.problem.design.critical(level) * np.sqrt(self.design_effect(j)))

    def profile(self, j: int, level: float, at_mean: bool = False) -> list[End]:
        key = j, level, at_mean and bool(self.space.centre.any())
        if key not in self._ends:
            plain, target = self.covariance.model_based, self._profile_target(j, level)
            with one_blas_thread():
                (objective, theta, value), guesses = self._objective(), {}
                if near := self._surrogate:
                    traced = Profile(near, theta, near.value(theta), plain, j, at_mean)
                    guesses = {side: traced.end(side, target, rough=True) for side in (-1, 1)}
                    objective = SurrogateHessian(cast(FullLikelihood, objective), near)
                profile = Profile(objective, theta, value, plain, j, at_mean)
                self._ends[key] = [profile.end(s, target, guesses.get(s)) for s in (-1, 1)]
        return self._ends[key]

    def _profile_ahead(self, which: Mask, level: float, at_mean: bool = False) -> None:
        """A large likelihood frees Python's lock for long enough that threads pay."""
        if which.any() and self.problem.has_records and self._surrogate:
            each = partial(self.profile, level=level, at_mean=at_mean)
            with one_blas_thread():
                list(in_threads(each, np.flatnonzero(which).tolist()))

    @property
    @np.errstate(invalid="ignore")
    def _near_bound(self) -> Mask:
        room = np.abs(self.theta - self.space.bounds).min(axis=0)
        near = room < _NEAR_BOUND * np.sqrt(np.diag(self.covariance.matrix))
        return near & ~self.space.is_spread

    @property
    def _recoded(self) -> Mask:
        """Labels that are functions of several entries of z, one of them on or near a bound."""
        space, found = self.space, np.zeros(self.space.size, dtype=bool)
        # Without the records no profile can be found, so only a bound itself rules out Wald's.
        awkward = self.on_bound | (self._near_bound & self.problem.has_records)
        for where, _ in space.recoded:
            found[where] = awkward[where].any()
        return found & ~np.isfinite(space.limits).any(axis=0)

    @property
    def slopes_are_skewed(self) -> bool:
        return bool(self.on_bound.any())

    def profiled(self) -> Mask:
        space = self.space
        slopes = np.arange(space.size) < space.n_slopes
        bounded = np.isfinite(space.limits).any(axis=0) & ~space.is_spread
        return bounded | self.on_bound | self._recoded | (slopes & self.slopes_are_skewed)

    def _labelled_ends(self, j: int, level: float) -> list[End]:
        if not self._recoded[j]:
            return self.profile(j, level)
        profile = RecodedProfile(*self._objective(), j)
        target = self._profile_target(j, level)
        with one_blas_thread():
            return [profile.end(side, target) for side in (-1, 1)]

    def interval(self, level: float) -> tuple[Floats, Floats]:
        lower, upper = super().interval(level)
        doubtful = np.zeros(len(lower), dtype=bool)
        self._profile_ahead(self.profiled() & ~self._recoded, level)
        for j in np.flatnonzero(self.profiled()).tolist():
            ends = self._labelled_ends(j, level)
            lower[j], upper[j] = sorted(end.value for end in ends)
            doubtful[j] = not all(end.reliable for end in ends)
        if doubtful.any():
            warn(
                f"The profile intervals of {', '.join(self.labels(doubtful))} did not "
                "converge and may be wrong. Check them with bootstrap() or sample().",
                ConvergenceWarning,
            )
        return lower, upper

    def propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        (forward, back), limits, estimates = SCALES[scale], RANGES[scale], quantity(self.theta)
        critical, centre = self.problem.design.critical(level), forward(estimates)
        errors = self.delta_errors(quantity)
        stretch = {"linear": np.ones(1), "log": estimates, "logit": estimates * (1 - estimates)}[
            scale
        ]
        finite = np.isfinite(centre)
        squares = np.tile(np.where(finite, critical * errors / stretch, 0) ** 2, (2, 1))
        hull, plain = np.tile(estimates, (2, 1)), np.zeros_like(squares)
        # The delta method cannot see a parameter on a bound, so its profile interval is added.
        # Near a bound it misjudges one side, so the interval is stretched to hold the profile's.
        awkward = (self._near_bound | ~self.regular) & ~np.isnan(self.theta)
        self._profile_ahead(awkward, level, at_mean=True)
        for j in np.flatnonzero(awkward).tolist():
            for end in self.profile(j, level, at_mean=True):
                there = quantity(end.theta)
                hull = np.array([np.fmin(hull[0], there), np.fmax(hull[1], there)])
                if not self.regular[j]:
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
    def contrast_interval(self, after: int, before: int, level: float, log: bool) -> Floats:
        """For a difference or a log ratio, from both profile intervals."""
        space, matrix = self.space, self.covariance.matrix

        def triple(j: int) -> Floats:
            if np.isnan(self.theta[j]):
                values = np.r_[np.nan, space.bounds[:, j]]
            else:
                ends = self.profile(j, level, at_mean=True)
                at_limit = [end.value in space.limits[:, j] for end in ends]
                values = np.where(at_limit, [e.value for e in ends], [e.theta[j] for e in ends])
                values = np.r_[self.theta[j], values]
            return np.log(values) if log else values

        together = matrix[after, before] / np.sqrt(matrix[after, after] * matrix[before, before])
        return difference_interval(triple(after), triple(before), np.nan_to_num(together))

    def parameter_draws(self, count: int, seed: Seed) -> Floats:
        if self.penalised and not self._near_bound.any():  # refits would miss the penalty's part
            spread = self.covariance.matrix * np.outer(*[~self.space.is_spread] * 2)
            return generator(seed).multivariate_normal(self.theta, spread, count, method="eigh")
        records, rng = self.problem.records, generator(seed)
        task = partial(estimate, partial(perturbed, records.likelihood, records.sample_design))
        found = Replication(count, rng).run(task, "Drawing parameters").values
        while len(found) < count:
            found = np.vstack(
                [found, Replication(count, rng).run(task, "Drawing parameters").values]
            )
        return found[:count]

    @property
    def free_parameters(self) -> float:
        return self.penalised.get("df", self.space.size)

    @property
    def aic(self) -> float:
        return 2 * self.free_parameters - 2 * self.loglike

    @property
    def bic(self) -> float:
        return float(np.log(self.problem.sample_size) * self.free_parameters - 2 * self.loglike)

    def facts(self) -> list[str]:
        used = f"; {self.free_parameters:.1f} effective parameters" * bool(self.penalised)
        if self.design:
            return [f"Log pseudo-likelihood {self.loglike:,.3f}{used}"]
        return [
            f"Log-likelihood {self.loglike:,.3f}, AIC {self.aic:,.1f}, BIC {self.bic:,.1f}{used}"
        ]

    def in_words(self) -> list[str]:
        if not self.penalised:
            return super().in_words()
        return [
            "The model was fitted by penalised likelihood, with the penalties learnt from the data "
            "(Wood and Fasiolo 2017)."
        ]

    def method(self, level: float) -> str:
        profiled = self.profiled()
        method = "profile likelihood" if profiled.any() else "Wald"
        if profiled.any() and not profiled.all():
            kinds = ["slopes"] * bool(profiled[: self.space.n_slopes].any())
            kinds += ["cuts"] * bool(self._recoded.any())
            method += f" for {' and '.join([*kinds, 'bounded parameters'])}, Wald for the others"
        errors = f"Errors: {self.design}. " if self.design else ""
        return f"{errors}{level * 100:g}% intervals: {method}"

    def _remarks(self) -> np.ndarray:
        return np.select(
            [np.isnan(self.theta), np.isinf(self.estimates()), self.on_bound, ~self.regular],
            ["undefined", "infinite", "on bound", "not determined"],
            "",
        )

    def summary_columns(self) -> dict[str, pd.Series]:
        return {"note": self.space.series(self._remarks())}

    def overflows(self) -> list[str]:
        space = self.space
        if not space.factors.any() or abs(space.offset(self.theta)) < 300:
            return []
        return [
            "Covariates of zero lie so far from the data that the baselines there are beyond "
            "floating point. Slopes and predictions are sound; centre the covariates to read "
            "the baselines."
        ]

    def notes(self) -> list[str]:
        notes = ([] if self.converged else [_NOT_CONVERGED]) + self.overflows()
        notes += self.findings
        remarks = self._remarks()
        for remark, words in (
            ("on bound", "On a limit of its range, where no Wald error holds"),
            ("infinite", "Infinite, as when everyone still at risk exits or nobody uses a grid"),
            ("undefined", "Undefined, because nobody is still at risk"),
            ("not determined", "Not determined by these data, so other values fit as well"),
        ):
            if labels := self.labels(remarks == remark):
                notes.append(f"{words}: {', '.join(labels)}.")
        return notes

    def caveats(self) -> dict[str, str]:
        remarks = self.space.series(self._remarks())
        words = {"on bound": "on a bound"}
        return {
            label: f"the estimate is {words.get(remark, remark)}"
            for label, remark in remarks.items()
            if remark
        }
