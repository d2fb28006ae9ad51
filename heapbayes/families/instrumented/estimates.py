"""The rank estimate and the quasi-posterior of InstrumentedDuration."""

from functools import partial
from typing import Any, Self, cast

import numpy as np

from heapbayes.bayes.draws import Draws
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Chains, Rows
from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import ConvergenceWarning, warn
from heapbayes.families.instrumented.estimator import as_sampled, replicate
from heapbayes.families.instrumented.problem import DurationProblem
from heapbayes.families.instrumented.solver import Root
from heapbayes.mle.bootstrap import Estimator
from heapbayes.mle.covariance import Covariance
from heapbayes.mle.estimate import PointEstimate
from heapbayes.results.inference import Arrays, Metadata

_BARELY_IDENTIFIED = 3.0
"""The baseline draws a warning if it multiplies the largest standard error by more than this."""
_NO_ROOT = (
    "The rank equations have no root that the search could find, so these are not the "
    "estimates. Use fewer knots, or a stronger instrument."
)


def _cost_of_baseline(root: Root, n_others: int) -> float:
    """The largest standard error in any direction, over what it is with the baseline known."""
    others = slice(n_others)
    known = Root(root.theta, 0, True, root.slopes[others, others], root.variance[others, others])
    largest_variance = np.linalg.eigvalsh(root.covariance)[-1]
    largest_if_known = np.linalg.eigvalsh(known.covariance)[-1]
    return float(np.sqrt(largest_variance / largest_if_known))


def _baseline_doubts(problem: DurationProblem, root: Root) -> list[str]:
    paths = problem.records.statistic.paths
    if not paths.has_baseline:
        return []
    ratio = _cost_of_baseline(root, paths.effects.stop)
    is_barely_identified = ratio > _BARELY_IDENTIFIED
    if not is_barely_identified:
        return []
    sentences = [
        "The baseline is barely identified: the smallest singular value of the equations' "
        f"Jacobian is {ratio:.1f} times below that without baseline_knots."
    ]
    if not len(paths.changing):
        sentences.append(
            "With covariates constant in time, only its functional form identifies it."
        )
    sentences.append(
        "The size of every coefficient is in doubt; compare with a fit without baseline_knots. "
        "The sandwich errors of log_baseline can be a third too small here, so check them with "
        "bootstrap()."
    )
    if problem.specification.grouped:
        sentences.append("Whole periods can also bias the first level by most of an error.")
    return [" ".join(sentences)]


def _doubts(problem: DurationProblem) -> list[str]:
    """What the first stage says against trusting any result of this model."""
    root, other_roots = problem.records.roots
    doubts = []
    if other_roots:
        other_effects = other_roots[0].theta[problem.records.statistic.paths.effects]
        effects = ", ".join(f"{value:.3g}" for value in other_effects)
        doubts.append(
            f"The rank equations have another root, with the effect at {effects}. The data do not "
            "choose between them; use fewer knots."
        )
    return doubts + _baseline_doubts(problem, root)


class RankEstimate(PointEstimate[DurationProblem]):
    """The root of the rank equations, or one step from it with optimal weights."""

    stand_in_for_engine = "rank estimate"

    def __init__(self, problem: DurationProblem, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.rank = metadata["rank"]
        step = "one step with optimal weights" if self.rank["efficient"] else "first stage"
        self.heading = f"linear rank estimator, {step}"

    @classmethod
    def of(cls, problem: DurationProblem, efficient: bool) -> Self:
        records = problem.records
        first, _ = records.roots
        if efficient:
            optimal, stepped = records.second_stage
            with one_blas_thread():
                root = as_sampled(stepped, optimal, first.theta, records.sample_design)
        else:
            root = records.first_stage

        doubts = _doubts(problem)
        risk, _ = records.statistic.risk_sets(first.theta)
        n_exits = int(records.statistic.paths.ended.sum())
        n_exits_kept = int(risk.ended.sum())
        rank = {
            "efficient": efficient,
            "distance": first.distance,
            "exits": [n_exits, n_exits_kept],
            "doubts": doubts,
        }
        arrays = {"z": root.theta, **Covariance.arrays(root.covariance)}
        fit = cls(problem, {"converged": first.converged, "rank": rank}, arrays)
        if not first.converged:
            warn(_NO_ROOT, ConvergenceWarning)
        for message in doubts:
            warn(message, UserWarning)
        return fit

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        return metadata | {"rank": self.rank}, arrays

    def estimator(self) -> Estimator:
        return partial(replicate, self.problem.records.statistic, self.rank["efficient"])

    def facts(self) -> list[str]:
        n_exits, n_kept = self.rank["exits"]
        distance = self.rank["distance"]
        return [
            f"Exits: {n_exits:,}, of which the extra censoring takes {n_exits - n_kept:,}",
            f"The first stage's equations came within {distance:.2g} standard errors of zero",
        ]

    def notes(self) -> list[str]:
        notes = [] if self.converged else [_NO_ROOT]
        return notes + self.rank["doubts"]


class RankDraws(Draws[DurationProblem]):
    """Draws from the quasi-posterior, by a random walk that the first stage tunes."""

    stand_in = "quasi-posterior"
    without_likelihood = (
        "This is a quasi-posterior, from the quadratic form of the first stage's rank statistic."
    )

    @classmethod
    def run(cls, problem: Problem[Rows], run: Chains, options: dict[str, Any]) -> Any:
        from heapbayes.bayes.sampling.gradient_free import walk_chains

        problem = cast(DurationProblem, problem)
        root = problem.records.first_stage
        if not root.converged:
            warn(_NO_ROOT, ConvergenceWarning)
        for message in _doubts(problem):
            warn(message)
        return walk_chains(problem, run, options, root.theta, root.covariance)
