"""The maximum-score estimate, whose errors come from subsamples."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Rows
from heapbayes.core.replicates import Replication, generator, one_blas_thread
from heapbayes.errors import DataError, SpecificationError, warn
from heapbayes.families.panel.max_score import Search
from heapbayes.families.panel.problem import PanelProblem
from heapbayes.mle.bootstrap import Bootstrap, Estimator, bootstrap
from heapbayes.mle.covariance import Covariance
from heapbayes.mle.estimate import PointEstimate
from heapbayes.mle.resampled import Resampled
from heapbayes.results.inference import Arrays, Metadata, Uncertainty

_DEFAULT_REPS = 199
_SUBSAMPLE_POWER = 0.6
"""By default a subsample has N to this power of the units."""
_FEWEST_DISTINCT_CHANGES = 20
"""A covariate with fewer is taken as discrete. The estimator needs one that is continuous."""
_ONLY_A_SET = (
    "No covariate changes by a continuous amount, so the maximum score identifies only "
    "a set of slopes. This is one point of it, and its intervals are not valid."
)


class MaximumScore(PointEstimate[PanelProblem]):
    """The slopes with the highest composite score. There is no σ, and no analytic variance."""

    heading = "composite maximum score"
    stand_in_for_engine = "maximum score"

    def __init__(self, problem: PanelProblem, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.score = metadata["score"]
        self.remarks = list(metadata["remarks"])

    @classmethod
    def of(cls, problem: PanelProblem) -> Self:
        problem.records.sample_design.require_units("The maximum score")
        likelihood = problem.records.likelihood
        changes = likelihood.pairs.change
        if not len(changes):
            raise SpecificationError("The maximum score estimates slopes. Add a covariate.")
        with one_blas_thread():
            search = Search(likelihood)
            theta = search(likelihood.weights)
        if theta is None:
            raise DataError(
                "The score is as high at an infinite slope as at any finite one, so there is no "
                "maximum-score estimate. It needs more units, or a covariate that changes more."
            )
        remarks = []
        most_distinct = max(len(np.unique(change.round(9))) for change in changes)
        if most_distinct < _FEWEST_DISTINCT_CHANGES:
            remarks.append(_ONLY_A_SET)
            warn(_ONLY_A_SET)
        score = search.score(likelihood.weights).at(theta)
        metadata = {"converged": True, "score": score, "remarks": remarks}
        no_variance = np.zeros((len(theta), len(theta)))
        return cls(problem, metadata, {"z": theta, **Covariance.arrays(no_variance)})

    @classmethod
    def saved_labels(cls, problem: Problem[Rows]) -> list[str]:
        return cast(PanelProblem, problem).scaling.slopes_only.labels

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        of_score = {"method": "max_score", "score": self.score, "remarks": self.remarks}
        return metadata | of_score, arrays

    @property
    def space(self) -> ParameterSpace:
        return self.problem.scaling.slopes_only

    def uncertainty(self, metadata: Metadata, arrays: Arrays) -> Uncertainty:
        if metadata:
            return super().uncertainty(metadata, arrays)
        return Subsamples(self, None)

    def resampled(self, replicates: Bootstrap) -> Resampled:
        return Subsamples(self, replicates)

    def estimator(self) -> Estimator:
        return Search(self.problem.records.likelihood)

    def resample(self, method: str, m: int | None, loop: Replication) -> Bootstrap:
        if method != "moon":
            raise SpecificationError(
                "The ordinary bootstrap is not valid for the maximum score (Abrevaya and Huang "
                '2005). Use method="moon", which draws fewer units than there are.'
            )
        sample_design = self.problem.records.sample_design
        if m is None:
            m = math.ceil(sample_design.size**_SUBSAMPLE_POWER)
        replicates = bootstrap(
            self.estimator(), sample_design, self.theta, method, m, loop, rate=1 / 3
        )
        # Subsamples centre on the truth more than on the estimate, so equal tails cover too rarely.
        return replace(replicates, symmetric=True)

    def facts(self) -> list[str]:
        search = "exact" if len(self.theta) == 1 else "the best that a global search found"
        return [f"Score {self.score:,.0f} ({search})"]

    def notes(self) -> list[str]:
        return list(self.remarks)


class Subsamples(Resampled):
    """Errors and intervals from subsamples. The default ones are drawn when first needed."""

    def __init__(self, estimate: MaximumScore, replicates: Bootstrap | None) -> None:
        self.estimate = estimate
        self.given = replicates
        self.space = estimate.space
        self.theta = estimate.theta
        self.doubts = []
        self.design = estimate.problem.design

    @cached_property
    def replicates(self) -> Bootstrap:  # type: ignore[override]
        if self.given is not None:
            return self.given
        return self.estimate.resample("moon", None, Replication(_DEFAULT_REPS, generator(0)))

    def method(self, level: float) -> str:
        return f"{super().method(level)}, at the cube-root rate"
