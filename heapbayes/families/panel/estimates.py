"""The logit and GMM estimates of a panel, and its pseudo-posterior."""

from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import stdtrit

from heapbayes.bayes.draws import Draws
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import SmoothRecords
from heapbayes.core.replicates import Replication, one_blas_thread
from heapbayes.errors import ConvergenceWarning, DataError, warn
from heapbayes.families.panel.gmm import reweighted_two_step, second_step
from heapbayes.families.panel.gmm_errors import design_effects, influence, skewness_effects
from heapbayes.families.panel.problem import LogitMaximum, PanelProblem
from heapbayes.families.panel.score_interval import ScoreTest
from heapbayes.families.panel.student import effective_units, student_interval
from heapbayes.mle.bootstrap import Bootstrap, Estimator
from heapbayes.mle.covariance import Covariance
from heapbayes.mle.estimate import PointEstimate
from heapbayes.mle.hypothesis import HypothesisTest, chi_square
from heapbayes.mle.optimise import Maximum
from heapbayes.results.inference import Arrays, Metadata
from heapbayes.validate.types import Floats, Mask

_FEW_CARRY = "The scale varies so much that a few units carry the slopes"
_TOO_NARROW = (
    f"{_FEW_CARRY}, and these intervals tend to be too narrow. Prefer those of model.fit()."
)
_NOT_CONVERGED = "The second step did not converge, so this is not its minimum. Use fit()."
_SAVED_LEVEL = 0.95
"""A file without records keeps the intervals of this level."""
_J_LEVEL = 0.01
"""A p-value of J below this gets a note."""


def _degrees_of_freedom(problem: PanelProblem, by_unit: Floats) -> list[float]:
    """By parameter, the clusters that carry it, from each unit's influence."""
    carrying = effective_units(problem.records.by_cluster(by_unit))
    return np.minimum(carrying, problem.design.df).tolist()


def _steepness_notes(problem: PanelProblem, theta: Floats) -> list[str]:
    return [_TOO_NARROW] if problem.is_steep(theta) else []


class CompositeLogit(LogitMaximum):
    """The composite conditional logit. Where σ varies, its slopes get score intervals."""

    heading = "composite conditional logit"
    stand_in_for_engine = "composite fit"

    def __init__(self, problem: PanelProblem, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.effective = metadata.get("effective")
        """By parameter, the units that carry it. None where intervals are Wald's, with a normal."""
        self.saved_intervals = metadata.get("intervals")
        """Those of a file without records."""

    @classmethod
    def of(cls, problem: Problem[SmoothRecords], maximum: Maximum | None = None) -> Self:
        fit = super().of(problem, maximum)
        if fit.problem.scaling.scale_names:
            with one_blas_thread():
                jacobian = fit.slopes(fit.space.natural, fit.theta)
                fit.effective = _degrees_of_freedom(fit.problem, fit.influence() @ jacobian.T)
        return fit

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        if self.effective is not None and not with_records:
            metadata["intervals"] = np.array(self.interval(_SAVED_LEVEL)).tolist()
        return metadata | {"method": "logit", "effective": self.effective}, arrays

    def influence(self) -> Floats:
        """The derivative of theta in the weight of each unit, as rows."""
        likelihood = self.problem.records.likelihood
        unit_scores = likelihood.pairs.by_unit(likelihood.pair_scores(self.theta))
        return unit_scores @ self.covariance.model_based

    @property
    def free_parameters(self) -> float:
        """tr(J H⁻¹), the penalty for a composite likelihood (Varin and Vidoni 2005)."""
        information = np.linalg.pinv(self.covariance.model_based)
        return float(np.trace(information @ self.covariance.matrix))

    def degrees_of_freedom(self) -> float | Floats:
        return np.inf if self.effective is None else np.array(self.effective)

    def profiled(self) -> Mask:
        return np.zeros(len(self.theta), dtype=bool)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        if self.effective is None:
            return super().interval(level)
        estimates = self.estimates()
        n_slopes = self.space.n_slopes
        df = np.array(self.effective)
        critical = stdtrit(df, (1 + level) / 2)
        ends = student_interval(self.space, estimates, self.errors(), df, level)
        if self.problem.has_records:
            for j in range(n_slopes):
                ends[:, j] = self._score_interval(j, critical[j])
        elif level == _SAVED_LEVEL:
            ends = np.array(self.saved_intervals)
        elif n_slopes:
            warn(
                "Without the records, the slopes' intervals at this level are approximate: they "
                "are scaled from those at 95%. Save with data=True for exact ones."
            )
            half_widths = np.array(self.saved_intervals) - estimates
            scaled = estimates + half_widths * critical / stdtrit(df, (1 + _SAVED_LEVEL) / 2)
            ends[:, :n_slopes] = scaled[:, :n_slopes]
        lower, upper = ends
        return lower, upper

    def _score_interval(self, j: int, critical: float) -> Floats:
        """The values of slope j that the score test does not reject, in the user's units."""
        records = self.problem.records
        wald_half_width = critical * np.sqrt(self.covariance.matrix[j, j])
        test = ScoreTest(records.likelihood, records.sample_design, self.theta, j)
        with one_blas_thread():
            lower = test.end(-wald_half_width, critical)
            upper = test.end(wald_half_width, critical)
        if not test.converged:
            warn(
                f"The interval of {self.space.labels[j]} did not converge and may be wrong. "
                "Check it with bootstrap().",
                ConvergenceWarning,
            )
        return np.array([lower, upper]) / self.space.units[j]

    def method(self, level: float) -> str:
        words = super().method(level)
        if self.effective is None:
            return words
        return words.replace("Wald", "score test for slopes, Wald for the scale, with Student's t")

    def resampling_doubts(self) -> list[str]:
        return _steepness_notes(self.problem, self.theta)

    def error_notes(self) -> list[str]:
        if not self.problem.is_steep(self.theta):
            return []
        if self.effective is None:
            return [_TOO_NARROW]
        return [f"{_FEW_CARRY}. Their errors run small: go by the intervals."]

    def facts(self) -> list[str]:
        return [f"Composite log-likelihood {self.loglike:,.3f}"]


class TwoStepGmm(PointEstimate[PanelProblem]):
    """Two-step GMM, with errors, intervals and a J test that allow for the noise in its weights."""

    heading = "two-step GMM across pairs of cuts"
    stand_in_for_engine = "GMM"
    j_correction = ", corrected for skewness"

    def __init__(self, problem: PanelProblem, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.statistic = metadata["statistic"]
        self.df = metadata["df"]
        self.correction = metadata["correction"]
        """The "bias" of theta, and the "effective" number of units that carry each parameter."""

    @classmethod
    def of(cls, problem: PanelProblem) -> Self:
        fit = cls.after(CompositeLogit.of(problem))
        if problem.is_steep(fit.theta):
            warn(_TOO_NARROW)
        return fit

    @classmethod
    def after(cls, first: CompositeLogit) -> Self:
        """The second step, from the composite logit as the first."""
        problem = first.problem
        with one_blas_thread():
            second, moments = second_step(problem.records.likelihood, first.theta)
            if moments.df < 1:
                raise DataError(
                    "No single pair of cuts has enough switchers for moments of its own, so there "
                    "is nothing to weight or to test. This needs more units; use fit()."
                )
            by_unit = influence(moments, second.theta, first.influence())
            bias, inflation = skewness_effects(moments, second.theta)
            jacobian = first.slopes(first.space.natural, second.theta)
            effective = _degrees_of_freedom(problem, by_unit @ jacobian.T)
            if problem.has_design:
                people = problem.records.people
                variance = people.variance_of_total([(slice(None), by_unit)])
                design_effect, df = design_effects(moments, second.theta, people)
                inflation *= design_effect
            else:
                variance = by_unit.T @ by_unit
                df = moments.df
            arrays = {"z": second.theta, **Covariance.arrays(variance)}
        metadata = {
            "converged": second.converged,
            "statistic": -2 * second.value / inflation,
            "df": df,
            "correction": {"bias": bias.tolist(), "effective": effective},
        }
        fit = cls(problem, metadata, arrays)
        if not second.converged:
            warn(_NOT_CONVERGED, ConvergenceWarning)
        return fit

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        of_gmm = {
            "method": "gmm",
            "statistic": self.statistic,
            "df": self.df,
            "correction": self.correction,
        }
        return metadata | of_gmm, arrays

    def estimator(self) -> Estimator:
        return partial(reweighted_two_step, self.problem.records.likelihood)

    def resample(self, method: str, m: int | None, loop: Replication) -> Bootstrap:
        # Replicates repeat the estimate's bias, so their percentiles would double it.
        return replace(super().resample(method, m, loop), symmetric=True)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Student's interval about the estimate less its bias, widened to hold the estimate."""
        estimates = self.estimates()
        centre = self.space.natural(self.theta - self.correction["bias"])
        # The standard error of σ moves in proportion to σ.
        is_sigma = self.space.limits[0] == 0
        errors = self.errors() * np.where(is_sigma, centre / estimates, 1)
        df = np.array(self.correction["effective"])
        lower, upper = student_interval(self.space, centre, errors, df, level)
        return np.minimum(lower, estimates), np.maximum(upper, estimates)

    def degrees_of_freedom(self) -> float | Floats:
        return np.array(self.correction["effective"])

    def hansen_test(self) -> HypothesisTest:
        description = f"Hansen's J test across pairs of cuts{self.j_correction}"
        if self.problem.has_design:
            description += " and, after Rao and Scott, for the design"
        return chi_square(
            "every pair of cuts gives the same parameters, as it does under the model",
            "they differ: the errors are not logistic and independent, or the scale is "
            "misspecified",
            self.statistic,
            self.df,
            description,
        )

    def facts(self) -> list[str]:
        test = self.hansen_test()
        return [f"J = {test.statistic:.2f} on {self.df} degrees of freedom, p = {test.pvalue:.3g}"]

    def method(self, level: float) -> str:
        return (
            f"Errors: {self.problem.errors_in_words}, with the noise in the weights. "
            f"{level * 100:g}% intervals: Student's t, about the estimate less its bias"
        )

    def notes(self) -> list[str]:
        notes = []
        if not self.converged:
            notes.append(_NOT_CONVERGED)
        notes += _steepness_notes(self.problem, self.theta)
        if self.hansen_test().pvalue < _J_LEVEL:
            notes.append("J rejects the model, and then the estimates depend on the weighting.")
        return notes


class PanelDraws(Draws[PanelProblem]):
    """Draws from the pseudo-posterior."""

    without_likelihood = (
        "This is a pseudo-posterior, from a composite likelihood scaled to the sandwich variance."
    )

    def diagnose(self) -> list[str]:
        if self.problem.is_steep(self.centre):
            warn(_TOO_NARROW)
        return []

    def notes(self) -> list[str]:
        return super().notes() + _steepness_notes(self.problem, self.centre)
