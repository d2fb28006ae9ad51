"""What users can ask of the fits and the pseudo-posterior of IntervalPanel."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Self, cast

from heapbayes.bayes.posterior import Posterior
from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import SpecificationError
from heapbayes.families.panel.coarsening import compare_brackets
from heapbayes.families.panel.estimates import CompositeLogit, TwoStepGmm
from heapbayes.families.panel.problem import PanelProblem
from heapbayes.families.panel.score_estimate import MaximumScore
from heapbayes.mle.fit import Fit, LikelihoodFit
from heapbayes.mle.hypothesis import HypothesisTest
from heapbayes.results.base import Result
from heapbayes.results.methods import covariates_in_words
from heapbayes.validate.options import known_keywords
from heapbayes.validate.types import Seed


class PanelResult[M](Result[M]):
    """What the fits and the pseudo-posterior share."""

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the fixed effects are conditioned away, not estimated.

        Parameters
        ----------
        *args
            Ignored.
        **kwargs
            Ignored.

        Raises
        ------
        SpecificationError
            Always.
        """
        raise SpecificationError(
            "IntervalPanel cannot predict or impute an outcome: that needs each unit's fixed "
            "effect, which is conditioned away. Read beta as the change in the unbracketed outcome."
        )

    impute = predict

    def _model_in_words(self) -> list[str]:
        problem = cast(PanelProblem, self._inference.problem)
        specification = problem.specification
        errors = "logistic and independent over time"
        if isinstance(self._inference.estimate, MaximumScore):
            errors = "alike in distribution in all periods of a unit"
        elif specification.scale is not None:
            errors += f", with a log scale that is linear in {specification.scale.strip('~ ')}"
        return [
            f"The outcome was recorded only as a bracket, in {problem.nobs:,} rows. We estimated a "
            f"linear model of the unbracketed outcome{covariates_in_words(problem)}, and a fixed "
            f"effect for each value of {specification.unit} (Abrevaya and Muris 2019).",
            f"The errors were taken to be {errors}.",
        ]

    def _slopes_in_words(self) -> str:
        return "A beta is the change in the unbracketed outcome, on the scale of the cuts."


class PanelFit[M](PanelResult[M], LikelihoodFit[M]):
    """The result of `IntervalPanel.fit`: the composite conditional logit."""

    _estimate: CompositeLogit

    def test_overidentification(self) -> HypothesisTest:
        """Do all pairs of cuts agree? Hansen's J, from the two-step GMM of `fit("gmm")`.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value and its critical values.
        """
        return TwoStepGmm.after(self._estimate).hansen_test()

    @known_keywords
    def test_coarsening(
        self, cuts: Sequence[float] | Mapping[Any, Sequence[float]] | None = None
    ) -> HypothesisTest:
        """Do coarser brackets give the same estimates? `cuts` are kept; by default every other.

        Parameters
        ----------
        cuts : sequence of float, or dict, optional
            Some of the model's cuts, for all periods or by period.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value and its critical values.
        """
        with one_blas_thread():
            return compare_brackets(self._estimate, cuts)


class GmmFit[M](PanelResult[M], Fit[M]):
    """The result of `IntervalPanel.fit("gmm")`."""

    _estimate: TwoStepGmm

    def test_overidentification(self) -> HypothesisTest:
        """Do all pairs of cuts agree? Hansen's J.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value and its critical values.
        """
        return self._estimate.hansen_test()


class ScoreFit[M](PanelResult[M], Fit[M]):
    """The result of `IntervalPanel.fit("max_score")`.

    Errors and intervals are found when first asked for, from 199 subsamples with seed 0.
    """

    @known_keywords
    def bootstrap(
        self,
        reps: int = 999,
        method: str = "moon",
        m: int | None = None,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        progress: bool = True,
    ) -> Self:
        """A new result from `reps` resamples of `m` units, rescaled at the cube-root rate.

        Parameters
        ----------
        reps : int, default 999
            The number of replicates.
        method : str, default "moon"
            Only "moon" is valid for this estimator.
        m : int, optional
            The number of units in a resample; by default N to the power 0.6.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        n_jobs : int, default 1
            The number of worker processes; -1 means one a core.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        ScoreFit
            With the same estimates.
        """
        return super().bootstrap(reps, method, m, seed, n_jobs, progress=progress)


class PanelPosterior[M](PanelResult[M], Posterior[M]):
    """The result of `IntervalPanel.sample`."""
