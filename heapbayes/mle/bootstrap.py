"""Resampled estimates, and the standard errors and intervals that follow from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.protocol import Likelihood, Records, SmoothRecords
from heapbayes.core.replicates import Replicates, Replication, replicate_number
from heapbayes.errors import SpecificationError
from heapbayes.mle.optimise import maximum_likelihood
from heapbayes.survey.replicate_factors import ReplicateFactors
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.options import choice, whole_number
from heapbayes.validate.types import Floats

type Draw = Callable[[np.random.Generator], Likelihood]
"""A function that draws one data set, and gives its likelihood."""
type Estimator = Callable[[Floats], Floats | None]
"""A function from the weights of the patterns to theta, or to None if the search failed."""

_PILOT_REPS = 200
_CANDIDATE_POWERS = (0.9, 0.84, 0.78, 0.72, 0.66)
"""The subsample sizes that are tried, as powers of N. They are geometric, and all o(N)."""
_ROUNDING = 1e-9
"""Slack, so that rounding neither moves a whole rank nor leaves a weight just above zero."""
SURVEY_REPLICATES = "replicate weights"
"""The `method` of refits on a survey's own replicates."""


@dataclass(frozen=True)
class Bootstrap:
    """The estimates of a bootstrap's or a jackknife's replicates.

    The names of its fields, apart from `theta`, are keys of saved files.
    """

    theta: Floats
    """One row for each replicate that converged."""
    method: str
    failed: int
    m: int
    """The size of a resample, or the number of the jackknife's groups or a survey's replicates."""
    shrink: float
    """The factor that turns the replicates' spread into a standard error, as √(M / N) does."""
    symmetric: bool = False
    """Whether an interval is the estimate plus or minus a percentile of the absolute error."""

    @property
    def name(self) -> str:
        if self.method == SURVEY_REPLICATES:
            return "refitting on the replicate weights"
        return self.method if self.method == "jackknife" else f"{self.method} bootstrap"

    @property
    def has_percentiles(self) -> bool:
        """Whether the replicates mimic the estimate's distribution, and not only its variance."""
        return self.method not in ("jackknife", SURVEY_REPLICATES)

    def notes(self, space: ParameterSpace) -> list[str]:
        """Notes on the replicates that failed, or that have an infinite or undefined value."""
        notes = Replicates(self.theta, self.failed).notes
        values = space.natural(self.theta)
        flaws = {
            "infinite": np.isinf(values),
            "undefined, and left out for that parameter": np.isnan(values),
        }
        for flaw, is_flawed in flaws.items():
            if is_flawed.any():
                count = is_flawed.any(axis=1).sum()
                labels = ", ".join(np.array(space.labels)[is_flawed.any(axis=0)])
                notes.append(f"In {count} replicates a value was {flaw}: {labels}.")
        return notes

    @np.errstate(invalid="ignore")
    def errors(self, estimate: Floats, values: Floats) -> Floats:
        """Standard errors: infinite where a replicate is, and without the undefined replicates.

        A survey's replicates are measured from the estimate, and all others from their own mean.
        """
        if self.method == SURVEY_REPLICATES:
            spread = np.ma.sqrt((np.ma.masked_invalid(values - estimate) ** 2).mean(axis=0))
        else:
            spread = np.ma.masked_invalid(values).std(axis=0, ddof=1)
        errors = np.ma.filled(spread, np.nan) * self.shrink
        return np.where(np.isinf(values).any(axis=0), np.inf, errors)

    @np.errstate(invalid="ignore")
    def covariance(self, estimate: Floats, values: Floats) -> Floats:
        """The covariance that goes with `errors`, each entry from its pair's finite replicates."""
        if self.method == SURVEY_REPLICATES:
            is_finite = np.isfinite(values - estimate)
            deviations = np.where(is_finite, values - estimate, 0)
            pairs = is_finite.T.astype(float) @ is_finite
            products = deviations.T @ deviations / pairs
        else:
            products = pd.DataFrame(np.where(np.isfinite(values), values, np.nan)).cov().to_numpy()
        return products * self.shrink**2

    def interval(
        self, estimate: Floats, values: Floats, level: float, df: float = np.inf
    ) -> tuple[Floats, Floats]:
        """Percentiles; for M out of N, those of the rescaled error, taken from the estimate.

        Replicates without percentiles take Student's t, on at most the design's `df`.
        """
        if not self.has_percentiles:
            critical = stdtrit(min(len(values) - 1, df), (1 + level) / 2)
            half_width = critical * self.errors(estimate, values)
            with np.errstate(invalid="ignore"):
                return estimate - half_width, estimate + half_width

        if self.symmetric:
            rank = min(math.ceil(level * (len(values) + 1) - _ROUNDING), len(values))
            half_width = self.shrink * np.sort(np.abs(values - estimate), axis=0)[rank - 1]
            return estimate - half_width, estimate + half_width

        low, high = _percentiles(values, level)
        if self.method != "moon":
            return low, high
        finite = np.isfinite(estimate)
        with np.errstate(invalid="ignore"):
            lower = np.where(finite, estimate - self.shrink * (high - estimate), low)
            upper = np.where(finite, estimate - self.shrink * (low - estimate), high)
        return lower, upper


def _percentiles(values: Floats, level: float) -> tuple[Floats, Floats]:
    """In each column, the two order statistics that hold `level` of the defined values."""
    defined = (~np.isnan(values)).sum(axis=0)
    rank = np.floor((defined + 1) * (1 - level) / 2 + _ROUNDING).astype(int)
    rank = np.maximum(rank, 1)
    ordered = np.sort(values, axis=0)  # undefined values go last
    columns = np.arange(values.shape[1])
    return ordered[rank - 1, columns], ordered[defined - rank, columns]


# One replicate. These are functions of the module, so that worker processes can receive them.


def resampled(
    likelihood: Likelihood, sample_design: SampleDesign, size: int, rng: np.random.Generator
) -> Likelihood:
    """The likelihood of `size` units, drawn with replacement."""
    return likelihood.reweighted(sample_design.resample(size, rng))


def _perturbed(
    likelihood: Likelihood, sample_design: SampleDesign, rng: np.random.Generator
) -> Likelihood:
    """The likelihood with a random weight on each unit."""
    return likelihood.reweighted(sample_design.perturb(rng))


def _without_group(
    likelihood: Likelihood, group_weights: Any, rng: np.random.Generator
) -> Likelihood:
    """The likelihood without this replicate's row of the sparse `group_weights`."""
    left_out = group_weights[[replicate_number(rng)]].toarray()[0]
    weights = likelihood.weights - left_out
    return likelihood.reweighted(np.where(weights > _ROUNDING * likelihood.weights, weights, 0.0))


def _converged_estimate(likelihood: Likelihood) -> Floats | None:
    maximum = maximum_likelihood(likelihood)
    return maximum.theta if maximum.converged else None


def _drawn_estimate(draw: Draw, rng: np.random.Generator) -> Floats | None:
    return _converged_estimate(draw(rng))


def reweighted_estimate(likelihood: Likelihood, weights: Floats) -> Floats | None:
    """The maximum-likelihood estimate under other weights, or None if the search failed."""
    return _converged_estimate(likelihood.reweighted(weights))


def _resampled_estimate(
    estimator: Estimator, sample_design: SampleDesign, size: int, rng: np.random.Generator
) -> Floats | None:
    return estimator(sample_design.resample(size, rng))


def _replicate_estimate(
    estimator: Estimator, sample_design: SampleDesign, rng: np.random.Generator
) -> Floats | None:
    return estimator(sample_design.replicate(replicate_number(rng)))


# The size of a subsample


def require_moon(method: str, m: int | None) -> None:
    """Refuse an `m` that the method would ignore."""
    if m is not None and method != "moon":
        raise SpecificationError('m is the size of a subsample, so it needs method="moon".')


def _kolmogorov_distance(first: Floats, second: Floats) -> float:
    """Kolmogorov's distance between two samples, averaged over their columns."""
    first_columns = first.reshape(len(first), -1).T
    second_columns = second.reshape(len(second), -1).T
    distances = []
    for first_column, second_column in zip(first_columns, second_columns, strict=True):
        points = np.concatenate([first_column, second_column])
        gaps = _empirical_cdf(first_column, points) - _empirical_cdf(second_column, points)
        distances.append(np.abs(gaps).max())
    return float(np.mean(distances))


def _empirical_cdf(sample: Floats, points: Floats) -> Floats:
    return np.searchsorted(np.sort(sample), points, "right") / len(sample)


def subsample_size(
    m: int | None,
    sample_design: SampleDesign,
    loop: Replication,
    statistics: Callable[[int, Replication], Floats],
) -> int:
    """The user's m, or the one at which the distribution moves least (Bickel and Sakov 2008)."""
    sample_design.require_units("Subsampling")
    if m is not None:
        if whole_number("m", m, 2) > sample_design.size:
            kind = "records" if sample_design.cluster is None else "clusters"
            raise SpecificationError(f"m={m} exceeds the {sample_design.size:,} {kind}. Lower it.")
        return int(m)
    sizes = [max(math.floor(sample_design.size**power), 2) for power in _CANDIDATE_POWERS]
    pilot = replace(loop, reps=_PILOT_REPS)
    samples = [statistics(size, pilot) for size in sizes]
    distances = [_kolmogorov_distance(larger, smaller) for larger, smaller in pairwise(samples)]
    return sizes[int(np.argmin(distances))]


# The ways of resampling


def bootstrap(
    estimator: Estimator,
    sample_design: SampleDesign,
    theta: Floats,
    method: str,
    m: int | None,
    loop: Replication,
    rate: float = 1 / 2,
) -> Bootstrap:
    """Resample units, or refit on a survey's own replicates.

    The estimator's error shrinks as N to the power of minus `rate`.
    """
    choice("method", method, ["pairs", "moon"])
    require_moon(method, m)
    whole_number("reps", loop.reps, 2)
    if method == "pairs" and sample_design.replicates is not None:
        return _on_survey_replicates(estimator, sample_design, sample_design.replicates, loop)

    def run(size: int, loop: Replication) -> Replicates:
        return loop.run(partial(_resampled_estimate, estimator, sample_design, size), "Bootstrap")

    def rescaled_errors(size: int, loop: Replication) -> Floats:
        with np.errstate(invalid="ignore"):
            return size**rate * (run(size, loop).values - theta)

    size = sample_design.size
    if method == "moon":
        size = subsample_size(m, sample_design, loop, rescaled_errors)
    replicates = run(size, loop)
    shrink = (size / sample_design.size) ** rate
    return Bootstrap(replicates.values, method, replicates.failed, size, shrink)


def _on_survey_replicates(
    estimator: Estimator, sample_design: SampleDesign, factors: ReplicateFactors, loop: Replication
) -> Bootstrap:
    """Refit once on each replicate weight. The others make up for any refit that fails."""
    count = factors.count
    negative = sum((sample_design.replicate(number) < 0).any() for number in range(count))
    if negative:
        raise SpecificationError(
            f"In {negative:,} of the {count:,} replicates a record has a negative weight, so a "
            "refit of every parameter may have no maximum. The errors of fit() allow for negative "
            "weights and already follow the design: use those."
        )
    task = partial(_replicate_estimate, estimator, sample_design)
    refits = replace(loop, reps=count).run(task, "Replicate weights")
    shrink = math.sqrt(factors.scale * count)
    return Bootstrap(refits.values, SURVEY_REPLICATES, refits.failed, count, shrink)


def parametric(
    records: SmoothRecords, theta: Floats, m: int | None, loop: Replication
) -> Bootstrap:
    """Refit to data simulated at `theta`."""
    require_moon("parametric", m)
    sample_design = records.sample_design
    sample_design.require_units("The parametric bootstrap")
    if sample_design.is_clustered:
        raise SpecificationError(
            "The parametric bootstrap draws independent records, so it would ignore the clusters. "
            'Use method="pairs" or "moon", which resample whole clusters.'
        )
    if sample_design.strata is not None:
        raise SpecificationError(
            "The parametric bootstrap draws independent records, so it would ignore the strata. "
            'Use method="pairs", which resamples within them.'
        )
    whole_number("reps", loop.reps, 2)
    draw = partial(cast(Records, records).simulator, theta)
    replicates = loop.run(partial(_drawn_estimate, draw), "Bootstrap")
    return Bootstrap(replicates.values, "parametric", replicates.failed, sample_design.size, 1.0)


def jackknife(records: SmoothRecords, loop: Replication) -> Bootstrap:
    """Leave out each of `loop.reps` groups in turn."""
    sample_design = records.sample_design
    sample_design.require_units("The jackknife")
    groups = loop.reps
    if not 2 <= groups <= sample_design.size:
        raise SpecificationError(
            f"groups must be from 2 to {sample_design.size:,}, the number of units."
        )
    group_weights = sample_design.partition(groups, loop.rng)
    draw = partial(_without_group, records.likelihood, group_weights)
    replicates = loop.run(partial(_drawn_estimate, draw), "Jackknife")
    shrink = (groups - 1) / groups**0.5
    return Bootstrap(replicates.values, "jackknife", replicates.failed, groups, shrink)


def perturbed_estimates(records: SmoothRecords, count: int, rng: np.random.Generator) -> Floats:
    """Exactly `count` estimates under random weights. Searches that fail are made up for."""
    draw = partial(_perturbed, records.likelihood, records.sample_design)
    task = partial(_drawn_estimate, draw)

    def batch() -> Floats:
        return Replication(count, rng).run(task, "Drawing parameters").values

    thetas = batch()
    while len(thetas) < count:
        thetas = np.vstack([thetas, batch()])
    return thetas[:count]
