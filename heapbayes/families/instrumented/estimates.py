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
_NO_ROOT = (
    "The rank equations have no root that the search could find, so these are not the "
    "estimates. Use fewer knots, or a stronger instrument."
)


def _doubts(problem: DurationProblem) -> list[str]:
    """What the first stage says against trusting any result of this model."""
    (root, others), statistic = problem.records.roots, problem.records.statistic
    paths, doubts = statistic.paths, []
    if others:
        effects = ", ".join(f"{value:.3g}" for value in others[0].theta[paths.effects])
        doubts.append(
            f"The rank equations have another root, with the effect at {effects}. The data do not "
            "choose between them; use fewer knots."
        )
    if paths.has_baseline:
        own = np.s_[: paths.effects.stop, : paths.effects.stop]
        held = Root(root.theta, 0, True, root.slopes[own], root.variance[own])
        full, plain = (np.linalg.eigvalsh(one.covariance)[-1] for one in (root, held))
        if (ratio := np.sqrt(full / plain)) > _BARELY_IDENTIFIED:
            why = "With covariates constant in time, only its functional form identifies it. "
            doubts.append(
                "The baseline is barely identified: the smallest singular value of the equations' "
                f"Jacobian is {ratio:.1f} times below that without baseline_knots. "
                f"{why * (not len(paths.changing))}The size of every coefficient is in doubt; "
                "compare with a fit without baseline_knots. The sandwich errors of log_baseline "
                "can be a third too small here, so check them with bootstrap()."
            )
            if problem.specification.grouped:
                doubts[-1] += " Whole periods can also bias the first level by most of an error."
    return doubts


class RankEstimate(PointEstimate[DurationProblem]):
    def __init__(self, problem: DurationProblem, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.rank = metadata["rank"]
        step = "one step with optimal weights" if self.rank["efficient"] else "first stage"
        self.heading = f"linear rank estimator, {step}"
        self.stand_in_for_engine = "rank estimate"

    @classmethod
    def of(cls, problem: DurationProblem, efficient: bool) -> Self:
        statistic, first = problem.records.statistic, problem.records.roots[0]
        root = problem.records.first_stage
        if efficient:
            optimal, root = problem.records.second_stage
            with one_blas_thread():
                root = as_sampled(root, optimal, first.theta, problem.records.sample_design)
        doubts = _doubts(problem)
        exits = [
            int(statistic.paths.ended.sum()),
            int(statistic.risk_sets(first.theta)[0].ended.sum()),
        ]
        own = {"efficient": efficient, "distance": first.distance, "exits": exits, "doubts": doubts}
        arrays = {"z": root.theta, **Covariance.arrays(root.covariance)}
        fit = cls(problem, {"converged": first.converged, "rank": own}, arrays)
        for message in fit.notes():
            warn(message, UserWarning if message in doubts else ConvergenceWarning)
        return fit

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        return metadata | {"rank": self.rank}, arrays

    def estimator(self) -> Estimator:
        return partial(replicate, self.problem.records.statistic, self.rank["efficient"])

    def facts(self) -> list[str]:
        (exits, kept), distance = self.rank["exits"], self.rank["distance"]
        return [
            f"Exits: {exits:,}, of which the extra censoring takes {exits - kept:,}",
            f"The first stage's equations came within {distance:.2g} standard errors of zero",
        ]

    def notes(self) -> list[str]:
        return [_NO_ROOT] * (not self.converged) + self.rank["doubts"]


class RankDraws(Draws[DurationProblem]):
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
