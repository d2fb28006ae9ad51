"""What users can ask of the fits and the pseudo-posterior of IntervalPanel."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Self

from heapbayes.bayes.posterior import Posterior
from heapbayes.core.replicates import one_blas_thread
from heapbayes.core.types import Seed
from heapbayes.data.options import known_keywords
from heapbayes.errors import SpecificationError
from heapbayes.families.panel.coarsening import compare_brackets
from heapbayes.families.panel.estimates import CompositeLogit, TwoStepGmm
from heapbayes.mle.fit import Fit, LikelihoodFit
from heapbayes.mle.hypothesis import HypothesisTest
from heapbayes.results.base import Result


class PanelResult[M](Result[M]):
    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the fixed effects are conditioned away, not estimated."""
        raise SpecificationError(
            "IntervalPanel cannot predict or impute an outcome: that needs each unit's fixed "
            "effect, which is conditioned away. Read beta as the change in the unbracketed outcome."
        )

    impute = predict


class PanelFit[M](PanelResult[M], LikelihoodFit[M]):
    """The result of `IntervalPanel.fit`: the composite conditional logit."""

    _estimate: CompositeLogit

    def test_overidentification(self) -> HypothesisTest:
        """Do all pairs of cuts agree? Hansen's J, from the two-step GMM of `fit("gmm")`."""
        return TwoStepGmm.after(self._estimate).hansen_test()

    @known_keywords
    def test_coarsening(
        self, cuts: Sequence[float] | Mapping[Any, Sequence[float]] | None = None
    ) -> HypothesisTest:
        """Do coarser brackets give the same estimates? `cuts` are kept; by default every other."""
        with one_blas_thread():
            return compare_brackets(self._estimate, cuts)


class GmmFit[M](PanelResult[M], Fit[M]):
    """The result of `IntervalPanel.fit("gmm")`."""

    _estimate: TwoStepGmm

    def test_overidentification(self) -> HypothesisTest:
        """Do all pairs of cuts agree? Hansen's J."""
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
        """A new result from `reps` resamples of `m` units, rescaled at the cube-root rate."""
        return super().bootstrap(reps, method, m, seed, n_jobs, progress=progress)


class PanelPosterior[M](PanelResult[M], Posterior[M]):
    """The result of `IntervalPanel.sample`."""
