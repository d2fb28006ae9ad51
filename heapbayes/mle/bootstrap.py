"""Resampled estimates, and the errors and intervals that follow from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
from scipy.special import stdtrit

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.protocol import Likelihood, Records, SmoothRecords
from heapbayes.core.replicates import Replicates, Replication, replicate_number
from heapbayes.errors import SpecificationError
from heapbayes.mle.optimise import maximum_likelihood
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.options import choice, whole_number
from heapbayes.validate.types import Floats

type Draw = Callable[[np.random.Generator], Likelihood]
type Estimator = Callable[[Floats], Floats | None]
"""From the weights of the patterns to z; None if the search failed."""

_PILOT_REPS = 200
_CANDIDATE_POWERS = (0.9, 0.84, 0.78, 0.72, 0.66)


def resampled(
    likelihood: Likelihood, sample_design: SampleDesign, size: int, rng: np.random.Generator
) -> Likelihood:
    return likelihood.reweighted(sample_design.resample(size, rng))


def perturbed(
    likelihood: Likelihood, sample_design: SampleDesign, rng: np.random.Generator
) -> Likelihood:
    return likelihood.reweighted(sample_design.perturb(rng))


def estimate(draw: Draw, rng: np.random.Generator) -> Floats | None:
    found = maximum_likelihood(draw(rng))
    return found.theta if found.converged else None


def reweighted_estimate(likelihood: Likelihood, weights: Floats) -> Floats | None:
    found = maximum_likelihood(likelihood.reweighted(weights))
    return found.theta if found.converged else None


def _distance(first: Floats, second: Floats) -> float:
    """Kolmogorov's distance between two samples, averaged over their columns."""
    gaps = []
    for a, b in zip(
        first.reshape(len(first), -1).T, second.reshape(len(second), -1).T, strict=True
    ):
        points = np.concatenate([a, b])
        below = [np.searchsorted(np.sort(x), points, "right") / len(x) for x in (a, b)]
        gaps.append(np.abs(below[0] - below[1]).max())
    return float(np.mean(gaps))


def subsample_size(
    m: int | None,
    sample_design: SampleDesign,
    loop: Replication,
    statistics: Callable[[int, Replication], Floats],
) -> int:
    """The user's m, or the one at which the distribution moves least (Bickel and Sakov 2008).

    The candidates are a geometric sequence from N^0.9 down, so that M = o(N).
    """
    if m is not None:
        if whole_number("m", m, 2) > sample_design.size:
            kind = "records" if sample_design.cluster is None else "clusters"
            raise SpecificationError(f"m={m} exceeds the {sample_design.size:,} {kind}. Lower it.")
        return int(m)
    sizes = [max(math.floor(sample_design.size**power), 2) for power in _CANDIDATE_POWERS]
    pilot = replace(loop, reps=_PILOT_REPS)
    samples = [statistics(size, pilot) for size in sizes]
    return sizes[int(np.argmin([_distance(a, b) for a, b in pairwise(samples)]))]


@dataclass(frozen=True)
class Bootstrap:
    theta: Floats
    """One row for each replicate that converged."""
    method: str
    failed: int
    m: int
    shrink: float
    """Turns the replicates' spread into a standard error, as √(M / N) does."""
    symmetric: bool = False
    """Whether an interval is the estimate plus or minus a percentile of the absolute error."""

    @property
    def name(self) -> str:
        return self.method if self.method == "jackknife" else f"{self.method} bootstrap"

    def notes(self, space: ParameterSpace) -> list[str]:
        notes, values = Replicates(self.theta, self.failed).notes, space.natural(self.theta)
        for found, words in (
            (np.isinf(values), "infinite"),
            (np.isnan(values), "undefined, and left out for that parameter"),
        ):
            if found.any():
                labels = ", ".join(np.array(space.labels)[found.any(axis=0)])
                notes.append(
                    f"In {found.any(axis=1).sum()} replicates a value was {words}: {labels}."
                )
        return notes

    def errors(self, values: Floats) -> Floats:
        """Infinite where a replicate is; undefined replicates are left out."""
        finite = np.ma.masked_invalid(values)
        spread = np.ma.filled(finite.std(axis=0, ddof=1), np.nan) * self.shrink
        return np.where(np.isinf(values).any(axis=0), np.inf, spread)

    def interval(
        self, estimate: Floats, values: Floats, level: float, df: float = np.inf
    ) -> tuple[Floats, Floats]:
        """Percentiles; for M out of N, those of the rescaled error, taken from the estimate.

        The jackknife has no percentiles, and takes Student's t, on at most the design's `df`.
        """
        if self.method == "jackknife":
            half = stdtrit(min(len(values) - 1, df), (1 + level) / 2) * self.errors(values)
            with np.errstate(invalid="ignore"):
                return estimate - half, estimate + half
        if self.symmetric:
            rank = min(math.ceil(level * (len(values) + 1) - 1e-9), len(values))
            half = self.shrink * np.sort(np.abs(values - estimate), axis=0)[rank - 1]
            return estimate - half, estimate + half
        defined = (~np.isnan(values)).sum(axis=0)
        rank = np.maximum(np.floor((defined + 1) * (1 - level) / 2 + 1e-9).astype(int), 1)
        ordered, columns = np.sort(values, axis=0), np.arange(values.shape[1])
        low, high = ordered[rank - 1, columns], ordered[defined - rank, columns]
        if self.method != "moon":
            return low, high
        finite = np.isfinite(estimate)
        with np.errstate(invalid="ignore"):
            return (
                np.where(finite, estimate - self.shrink * (high - estimate), low),
                np.where(finite, estimate - self.shrink * (low - estimate), high),
            )


def require_moon(method: str, m: int | None) -> None:
    if m is not None and method != "moon":
        raise SpecificationError('m is the size of a subsample, so it needs method="moon".')


def _replicate(
    estimator: Estimator, sample_design: SampleDesign, size: int, rng: np.random.Generator
) -> Any:
    return estimator(sample_design.resample(size, rng))


def bootstrap(
    estimator: Estimator,
    sample_design: SampleDesign,
    theta: Floats,
    method: str,
    m: int | None,
    loop: Replication,
    rate: float = 1 / 2,
) -> Bootstrap:
    """Resample units. The estimator's error shrinks as N to the power of minus `rate`."""
    require_moon(choice("method", method, ["pairs", "moon"]), m)

    def run(size: int, loop: Replication) -> Bootstrap:
        found = loop.run(partial(_replicate, estimator, sample_design, size), "Bootstrap")
        return Bootstrap(
            found.values, method, found.failed, size, (size / sample_design.size) ** rate
        )

    def roots(size: int, loop: Replication) -> Floats:
        with np.errstate(invalid="ignore"):
            return size**rate * (run(size, loop).theta - theta)

    whole_number("reps", loop.reps, 2)
    return run(
        subsample_size(m, sample_design, loop, roots) if method == "moon" else sample_design.size,
        loop,
    )


def parametric(
    records: SmoothRecords, theta: Floats, m: int | None, loop: Replication
) -> Bootstrap:
    require_moon("parametric", m)
    if records.sample_design.cluster is not None:
        raise SpecificationError(
            "The parametric bootstrap draws independent records, so it would ignore the clusters. "
            'Use method="pairs" or "moon", which resample whole clusters.'
        )
    if records.sample_design.strata is not None:
        raise SpecificationError(
            "The parametric bootstrap draws independent records, so it would ignore the strata. "
            'Use method="pairs", which resamples within them.'
        )
    whole_number("reps", loop.reps, 2)
    found = loop.run(
        partial(estimate, partial(cast(Records, records).simulator, theta)), "Bootstrap"
    )
    return Bootstrap(found.values, "parametric", found.failed, records.sample_design.size, 1.0)


def _without_part(likelihood: Likelihood, parts: Any, rng: np.random.Generator) -> Likelihood:
    left = likelihood.weights - parts[[replicate_number(rng)]].toarray()[0]
    return likelihood.reweighted(np.where(left > 1e-9 * likelihood.weights, left, 0.0))


def jackknife(records: SmoothRecords, loop: Replication) -> Bootstrap:
    """Leave out each of `loop.reps` groups in turn."""
    sample_design, groups = records.sample_design, loop.reps
    if not 2 <= groups <= sample_design.size:
        raise SpecificationError(
            f"groups must be from 2 to {sample_design.size:,}, the number of units."
        )
    draw = partial(_without_part, records.likelihood, sample_design.partition(groups, loop.rng))
    found = loop.run(partial(estimate, draw), "Jackknife")
    return Bootstrap(found.values, "jackknife", found.failed, groups, (groups - 1) / groups**0.5)
