"""The logit and GMM fits, and the pseudo-posterior of IntervalPanel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
from scipy.special import stdtrit

from heapbayes.bayes.plan import Plan, Run
from heapbayes.bayes.posterior import Posterior
from heapbayes.core.replicates import Loop, one_blas_thread
from heapbayes.core.types import Floats, Mask
from heapbayes.data.options import known_keywords
from heapbayes.errors import ConvergenceWarning, DataError, SpecificationError, warn
from heapbayes.families.panel.coarsening import compare_brackets
from heapbayes.families.panel.gmm import reweighted_two_step, second_step
from heapbayes.families.panel.gmm_errors import influence, skewness_effects
from heapbayes.families.panel.score_interval import ScoreTest
from heapbayes.families.panel.student import effective_units, student_interval
from heapbayes.mle.bootstrap import Bootstrap, Estimator
from heapbayes.mle.covariance import Covariance
from heapbayes.mle.estimate import Estimate
from heapbayes.mle.fit import Fit
from heapbayes.mle.hypothesis import HypothesisTest, chi_square
from heapbayes.results.base import Result

if TYPE_CHECKING:
    from heapbayes.families.panel.model import IntervalPanel

_STEEP_SCALE = 0.7
_FEW_CARRY = "The scale varies so much that a few units carry the slopes"
_TOO_NARROW = (
    f"{_FEW_CARRY}, and these intervals tend to be too narrow. Prefer those of model.fit()."
)


class PanelResult(Result):
    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the fixed effects are conditioned away, not estimated."""
        raise SpecificationError(
            "IntervalPanel cannot predict or impute an outcome: that needs each unit's fixed "
            "effect, which is conditioned away. Read beta as the change in the unbracketed outcome."
        )

    impute = predict

    def _is_steep(self, z: Floats) -> bool:
        # Each is the change in log σ for a standard deviation of its variable.
        changes = z[self._space.n_slopes + 1 :]
        return bool(self._space.n_slopes and np.linalg.norm(changes) > _STEEP_SCALE)


class PanelFit(PanelResult, Fit):
    """The result of `IntervalPanel.fit`: the composite conditional logit."""

    _without_a_maximum = "pool more periods"
    _effective: Floats | None
    """By parameter, the units that carry it. None where intervals are Wald's, with a normal."""

    @classmethod
    def _estimate(cls, model: "IntervalPanel") -> Self:
        fit = cls._maximise(model)
        if model._scaling.scale_names:
            with one_blas_thread():
                slopes = fit._slopes(fit._space.natural, fit._z)
                fit._set(_effective=effective_units(fit._influence() @ slopes.T))
        return fit

    @classmethod
    def _restore(cls, model: Any, metadata: dict[str, Any], *stored: Any) -> Self:
        fit, effective = super()._restore(model, metadata, *stored), metadata.get("effective")
        fit._set(_effective=None if effective is None else np.array(effective))
        return fit

    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        metadata, arrays = super()._state(with_records)
        effective = None if self._effective is None else self._effective.tolist()
        return metadata | {"method": "logit", "effective": effective}, arrays

    def _influence(self) -> Floats:
        """The derivative of z in the weight of each unit, as rows."""
        likelihood = self._model._checked.likelihood
        ((_, scores),) = likelihood.scores(self._z)
        return likelihood.pairs.by_unit(scores) @ self._covariance.model_based

    @property
    def _free_parameters(self) -> float:
        """tr(J H⁻¹), the penalty for a composite likelihood (Varin and Vidoni 2005)."""
        spread = self._covariance
        return float(np.trace(np.linalg.pinv(spread.model_based) @ spread.matrix))

    def _profiled(self) -> Mask:
        return np.zeros(len(self._z), dtype=bool)

    def _heading(self) -> str:
        return "composite conditional logit"

    def _analytic_interval(self, level: float) -> tuple[Floats, Floats]:
        if self._effective is None:
            return super()._analytic_interval(level)
        estimates, count = self._estimates(), self._space.n_slopes
        critical = stdtrit(self._effective, (1 + level) / 2)
        ends = student_interval(self._space, estimates, self._errors(), self._effective, level)
        if self._model._has_records:
            for j in range(count):
                ends[:, j] = self._score_interval(j, critical[j])
        elif count:
            warn(
                "Without the records, the slopes' intervals at this level are approximate: they "
                "are scaled from those at 95%. Save with data=True for exact ones."
            )
            reach = self._kept["conf_int 0.95"].to_numpy().T - estimates
            scaled = estimates + reach * critical / stdtrit(self._effective, 0.975)
            ends[:, :count] = scaled[:, :count]
        return ends[0], ends[1]

    def _score_interval(self, j: int, critical: float) -> Floats:
        records, wald = self._model._checked, critical * np.sqrt(self._covariance.matrix[j, j])
        test = ScoreTest(records.likelihood, records.units, self._z, j)
        with one_blas_thread():
            ends = np.array([test.end(-wald, critical), test.end(wald, critical)])
        if not test.converged:
            warn(
                f"The interval of {self._space.labels[j]} did not converge and may be wrong. "
                "Check it with bootstrap().",
                ConvergenceWarning,
            )
        return ends / self._space.units[j]

    def _analytic_errors(self, level: float) -> str:
        words = super()._analytic_errors(level)
        if self._effective is None:
            return words
        return words.replace("Wald", "score test for slopes, Wald for the scale, with Student's t")

    def _resampled(self, resampled: Bootstrap) -> Self:
        if self._is_steep(self._z):
            warn(_TOO_NARROW)
        return super()._resampled(resampled)

    def _notes(self) -> list[str]:
        held = self._bootstrap is None and self._effective is not None
        steep = (
            f"{_FEW_CARRY}. Their errors run small: go by the intervals." if held else _TOO_NARROW
        )
        return super()._notes() + [steep] * self._is_steep(self._z)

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
    _correction: dict[str, list[float]] | None
    """The bias of z, and the units that carry each parameter. Files may have been saved without."""

    @classmethod
    def _estimate(cls, model: "IntervalPanel") -> Self:
        fit = cls._second_step(PanelFit._estimate(model))
        if fit._is_steep(fit._z):
            warn(_TOO_NARROW)
        return fit

    @classmethod
    def _second_step(cls, first: PanelFit) -> Self:
        with one_blas_thread():
            found, moments = second_step(first.model._checked.likelihood, first._z)
            if moments.df < 1:
                raise DataError(
                    "No single pair of cuts has enough switchers for moments of its own, so there "
                    "is nothing to weight or to test. This needs more units; use fit()."
                )
            moves = influence(moments, found.z, first._influence())
            bias, inflation = skewness_effects(moments, found.z)
            effective = effective_units(moves @ first._slopes(first._space.natural, found.z).T)
            arrays = {"z": found.z, **Covariance.arrays(moves.T @ moves)}
        metadata = {
            "converged": found.converged,
            "statistic": -2 * found.value / inflation,
            "df": moments.df,
            "correction": {"bias": bias.tolist(), "effective": effective.tolist()},
        }
        fit = cls._restore(first.model, metadata, arrays, {})
        if not found.converged:
            warn(fit._notes()[0], ConvergenceWarning)
        return fit

    @classmethod
    def _restore(cls, model: Any, metadata: dict[str, Any], *stored: Any) -> Self:
        fit = super()._restore(model, metadata, *stored)
        fit._set(_statistic=metadata["statistic"], _df=metadata["df"])
        fit._set(_correction=metadata.get("correction"))
        return fit

    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        metadata, arrays = super()._state(with_records)
        own = {"statistic": self._statistic, "df": self._df, "correction": self._correction}
        return metadata | {"method": "gmm"} | own, arrays

    def _estimator(self) -> Estimator:
        return partial(reweighted_two_step, self._model._checked.likelihood)

    def _resample(self, method: str, m: int | None, loop: Loop) -> Bootstrap:
        # Replicates repeat the estimate's bias, so their percentiles would double it.
        return replace(super()._resample(method, m, loop), symmetric=True)

    def _analytic_interval(self, level: float) -> tuple[Floats, Floats]:
        if self._correction is None:
            return super()._analytic_interval(level)
        space, estimates = self._space, self._estimates()
        centre = space.natural(self._z - self._correction["bias"])
        errors = self._errors() * np.where(space.limits[0] == 0, centre / estimates, 1)
        df = np.array(self._correction["effective"])
        lower, upper = student_interval(space, centre, errors, df, level)
        return np.minimum(lower, estimates), np.maximum(upper, estimates)

    def test_overidentification(self) -> HypothesisTest:
        """Do all pairs of cuts agree? Hansen's J."""
        corrected = "" if self._correction is None else ", corrected for skewness"
        return chi_square(
            "every pair of cuts gives the same parameters, as it does under the model",
            "they differ: the errors are not logistic and independent, or the scale is "
            "misspecified",
            self._statistic,
            self._df,
            f"Hansen's J test across pairs of cuts{corrected}",
        )

    def _heading(self) -> str:
        return "two-step GMM across pairs of cuts"

    def _facts(self, level: float) -> list[str]:
        test = self.test_overidentification()
        fit = f"J = {test.statistic:.2f} on {self._df} degrees of freedom, p = {test.pvalue:.3g}"
        return [fit, *super()._facts(level)]

    def _analytic_errors(self, level: float) -> str:
        if self._correction is None:
            return f"Errors: efficient GMM, clustered by unit. {level * 100:g}% intervals: Wald"
        return (
            "Errors: clustered by unit, with the noise in the weights. "
            f"{level * 100:g}% intervals: Student's t, about the estimate less its bias"
        )

    def _notes(self) -> list[str]:
        failed = "The second step did not converge, so this is not its minimum. Use fit()."
        own = [failed] * (not self._converged) + [_TOO_NARROW] * self._is_steep(self._z)
        if self._correction is None and self._bootstrap is None:
            own.append("These errors leave out the noise in the weights, and run small. Fit again.")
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

    @classmethod
    def _sample(cls, *arguments: Any, **options: Any) -> Self:
        posterior = super()._sample(*arguments, **options)
        if posterior._is_steep(posterior._z.mean(axis=0)):
            warn(_TOO_NARROW)
        return posterior

    def _notes(self) -> list[str]:
        return super()._notes() + [_TOO_NARROW] * self._is_steep(self._z.mean(axis=0))
