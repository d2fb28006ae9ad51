"""The logit and GMM fits, and the pseudo-posterior of IntervalPanel."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from heapbayes.bayes.plan import Plan, Run
from heapbayes.bayes.posterior import Posterior
from heapbayes.core.replicates import one_blas_thread
from heapbayes.core.types import Mask
from heapbayes.data.options import known_keywords
from heapbayes.errors import ConvergenceWarning, SpecificationError, warn
from heapbayes.families.panel.coarsening import compare_brackets
from heapbayes.families.panel.gmm import reweighted_two_step, two_step
from heapbayes.mle.bootstrap import Estimator
from heapbayes.mle.covariance import Covariance
from heapbayes.mle.estimate import Estimate
from heapbayes.mle.fit import Fit
from heapbayes.mle.hypothesis import HypothesisTest, chi_square
from heapbayes.results.base import Result

if TYPE_CHECKING:
    from heapbayes.families.panel.model import IntervalPanel

_STEEP_SCALE = 0.7


class PanelResult(Result):
    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the fixed effects are conditioned away, not estimated."""
        raise SpecificationError(
            "IntervalPanel cannot predict or impute an outcome: that needs each unit's fixed "
            "effect, which is conditioned away. Read beta as the change in the unbracketed outcome."
        )

    impute = predict


def _overidentification(statistic: float, df: int) -> HypothesisTest:
    return chi_square(
        "every pair of cuts gives the same parameters, as it does under the model",
        "they differ: the errors are not logistic and independent, or the scale is misspecified",
        statistic,
        df,
        "Hansen's J test across pairs of cuts",
    )


class PanelFit(PanelResult, Fit):
    """The result of `IntervalPanel.fit`: the composite conditional logit."""

    _without_a_maximum = "pool more periods"

    @classmethod
    def _estimate(cls, model: "IntervalPanel") -> Self:
        return cls._maximise(model)

    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        metadata, arrays = super()._state(with_records)
        return metadata | {"method": "logit"}, arrays

    @property
    def _free_parameters(self) -> float:
        """tr(J H⁻¹), the penalty for a composite likelihood (Varin and Vidoni 2005)."""
        spread = self._covariance
        return float(np.trace(np.linalg.pinv(spread.model_based) @ spread.matrix))

    def _profiled(self) -> Mask:
        return np.zeros(len(self._z), dtype=bool)

    def _heading(self) -> str:
        return "composite conditional logit"

    def _notes(self) -> list[str]:
        # Each is the change in log σ for a standard deviation of its variable.
        steep = np.linalg.norm(self._z[len(self._space.spread) + 1 :]) > _STEEP_SCALE
        narrow = (
            "The scale varies so much that a few units carry the slopes, and these intervals tend "
            "to be too narrow. Prefer those of bootstrap()."
        )
        return super()._notes() + [narrow] * bool(steep and self._bootstrap is None)

    def _criterion(self) -> str:
        return f"Composite log-likelihood {self.loglike:,.3f}"

    def test_overidentification(self) -> HypothesisTest:
        """Do all pairs of cuts agree? Hansen's J, from the two-step GMM of `fit("gmm")`."""
        return GmmFit._second_step(self).test_overidentification()

    @known_keywords
    def test_coarsening(
        self, cuts: Sequence[float] | Mapping[Any, Sequence[float]] | None = None
    ) -> HypothesisTest:
        """Do coarser brackets give the same estimates? `cuts` are kept; by default every other."""
        with one_blas_thread():
            return compare_brackets(self._model, self._z, self._covariance.model_based, cuts)


class GmmFit(PanelResult, Estimate):
    """The result of `IntervalPanel.fit("gmm")`."""

    _statistic: float
    _df: int

    @classmethod
    def _estimate(cls, model: "IntervalPanel") -> Self:
        return cls._second_step(PanelFit._estimate(model))

    @classmethod
    def _second_step(cls, first: PanelFit) -> Self:
        with one_blas_thread():
            found, df = two_step(first.model._checked.likelihood, first._z)
        metadata = {"converged": found.converged, "statistic": -2 * found.value, "df": df}
        arrays = {"z": found.z, **Covariance.arrays(np.linalg.inv(-found.hessian))}
        fit = cls._restore(first.model, metadata, arrays, {})
        if not found.converged:
            warn(fit._notes()[0], ConvergenceWarning)
        return fit

    @classmethod
    def _restore(cls, model: Any, metadata: dict[str, Any], *stored: Any) -> Self:
        fit = super()._restore(model, metadata, *stored)
        fit._set(_statistic=metadata["statistic"], _df=metadata["df"])
        return fit

    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        metadata, arrays = super()._state(with_records)
        return metadata | {"method": "gmm", "statistic": self._statistic, "df": self._df}, arrays

    def _estimator(self) -> Estimator:
        return partial(reweighted_two_step, self._model._checked.likelihood, self._z)

    def test_overidentification(self) -> HypothesisTest:
        """Do all pairs of cuts agree? Hansen's J."""
        return _overidentification(self._statistic, self._df)

    def _heading(self) -> str:
        return "two-step GMM across pairs of cuts"

    def _facts(self, level: float) -> list[str]:
        test = self.test_overidentification()
        fit = f"J = {test.statistic:.2f} on {self._df} degrees of freedom, p = {test.pvalue:.3g}"
        return [fit, *super()._facts(level)]

    def _analytic_errors(self, level: float) -> str:
        return f"Errors: efficient GMM, clustered by unit. {level * 100:g}% intervals: Wald"

    def _notes(self) -> list[str]:
        failed = "The second step did not converge, so this is not its minimum. Use fit()."
        optimistic = "Two-step errors leave out the noise in the weights, and tend to be too small."
        own = [failed] * (not self._converged) + [optimistic] * (self._bootstrap is None)
        if self.test_overidentification().pvalue < 0.01:
            own.append("J rejects the model, and then the estimates depend on the weighting.")
        return own + super()._notes()


class PanelPosterior(PanelResult, Posterior):
    """The result of `IntervalPanel.sample`."""

    _without_likelihood = (
        "This is a pseudo-posterior, from a composite likelihood scaled to the sandwich variance."
    )

    @classmethod
    def _run(cls, model: Any, plan: Plan, run: Run, options: dict[str, Any]) -> Any:
        """There is no ridge here, so longer steps are safe."""
        return super()._run(model, plan, run, {"target_accept": 0.8} | options)
