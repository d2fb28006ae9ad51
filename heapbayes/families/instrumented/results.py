"""The rank estimate and the quasi-posterior of InstrumentedDuration."""

from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from heapbayes.bayes.plan import Plan, Run
from heapbayes.bayes.posterior import Posterior
from heapbayes.core.replicates import generator, one_blas_thread
from heapbayes.core.types import Floats, Seed
from heapbayes.errors import ConvergenceWarning, warn
from heapbayes.families.instrumented.curves import Curves
from heapbayes.families.instrumented.estimator import as_sampled, replicate
from heapbayes.families.instrumented.solver import Root
from heapbayes.families.instrumented.specification import specification_test
from heapbayes.mle.bootstrap import Estimator
from heapbayes.mle.covariance import Covariance
from heapbayes.mle.estimate import Estimate
from heapbayes.mle.hypothesis import HypothesisTest

if TYPE_CHECKING:
    from heapbayes.families.instrumented.model import InstrumentedDuration

_BARELY_IDENTIFIED = 3.0
_NO_ROOT = (
    "The rank equations have no root that the search could find, so these are not the "
    "estimates. Use fewer knots, or a stronger instrument."
)


def _doubts(model: "InstrumentedDuration") -> list[str]:
    """What the first stage says against trusting any result of this model."""
    (root, others), statistic = model._checked.roots, model._checked.statistic
    paths, doubts = statistic.paths, []
    if others:
        effects = ", ".join(f"{value:.3g}" for value in others[0].z[paths.effects])
        doubts.append(
            f"The rank equations have another root, with the effect at {effects}. The data do not "
            "choose between them; use fewer knots."
        )
    if paths.has_baseline:
        own = np.s_[: paths.effects.stop, : paths.effects.stop]
        held = Root(root.z, 0, True, root.slopes[own], root.variance[own])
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
            if model._options["grouped"]:
                doubts[-1] += " Whole periods can also bias the first level by most of an error."
    return doubts


class RankFit(Curves, Estimate):
    """The result of `InstrumentedDuration.fit`."""

    _facts_of_fit: dict[str, Any]

    @classmethod
    def _estimate(cls, model: "InstrumentedDuration", efficient: bool) -> Self:
        statistic, first = model._checked.statistic, model._checked.roots[0]
        root = model._checked.first_stage
        if efficient:
            optimal, root = model._checked.second_stage
            with one_blas_thread():
                root = as_sampled(root, optimal, first.z, model._checked.units)
        doubts = _doubts(model)
        exits = [int(statistic.paths.ended.sum()), int(statistic.risk_sets(first.z)[0].ended.sum())]
        own = {"efficient": efficient, "distance": first.distance, "exits": exits, "doubts": doubts}
        arrays = {"z": root.z, **Covariance.arrays(root.covariance)}
        fit = cls._restore(model, {"converged": first.converged, "rank": own}, arrays, {})
        for message in fit._notes():
            warn(message, UserWarning if message in doubts else ConvergenceWarning)
        return fit

    @classmethod
    def _restore(cls, model: Any, metadata: dict[str, Any], *stored: Any) -> Self:
        fit = super()._restore(model, metadata, *stored)
        fit._set(_facts_of_fit=metadata["rank"])
        return fit

    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        metadata, arrays = super()._state(with_records)
        return metadata | {"rank": self._facts_of_fit}, arrays

    @property
    def distance(self) -> float:
        """How near the first stage's equations got to zero: √(S′ Ω⁻¹ S), in standard errors."""
        return float(self._facts_of_fit["distance"])

    def test_specification(self) -> HypothesisTest:
        """Whether the first stage and the one step differ by more than chance.

        Both are consistent if the model holds, so a rejection speaks against it: try
        `effect_knots` or `baseline_knots`. It does not test the instrument.
        """
        return specification_test(self._model._current()._checked, self._space)

    def _estimator(self) -> Estimator:
        statistic = self._model._checked.statistic
        return partial(replicate, statistic, self._facts_of_fit["efficient"])

    def _plausible(self, count: int, seed: Seed) -> Floats:
        from scipy.stats import qmc

        spread = self._covariance.matrix
        if self._bootstrap is not None:
            spread = np.atleast_2d(np.cov(self._bootstrap.z.T)) * self._bootstrap.shrink**2
        return qmc.MultivariateNormalQMC(self._z, spread, rng=generator(seed)).random(count)

    def _heading(self) -> str:
        step = "one step with optimal weights" if self._facts_of_fit["efficient"] else "first stage"
        return f"linear rank estimator, {step}"

    def _facts(self, level: float) -> list[str]:
        exits, kept = self._facts_of_fit["exits"]
        return [
            f"Exits: {exits:,}, of which the extra censoring takes {exits - kept:,}",
            f"The first stage's equations came within {self.distance:.2g} standard errors of zero",
            *super()._facts(level),
        ]

    def _notes(self) -> list[str]:
        failed = [_NO_ROOT] * (not self._converged)
        return failed + self._facts_of_fit["doubts"] + super()._notes()


class RankPosterior(Curves, Posterior):
    """The result of `InstrumentedDuration.sample`."""

    _without_likelihood = (
        "This is a quasi-posterior, from the quadratic form of the first stage's rank statistic."
    )
    _plausible = Posterior._plausible

    @classmethod
    def _run(cls, model: Any, plan: Plan, run: Run, options: dict[str, Any]) -> Any:
        from heapbayes.bayes.gradient_free import walk_chains

        root = model._checked.first_stage
        if not root.converged:
            warn(_NO_ROOT, ConvergenceWarning)
        for message in _doubts(model):
            warn(message)
        return walk_chains(model, plan, run, options, root.z, root.covariance)

    def _heading(self) -> str:
        return "quasi-posterior"
