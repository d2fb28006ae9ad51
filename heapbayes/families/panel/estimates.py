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


def _degrees_of_freedom(problem: PanelProblem, influence: Floats) -> list[float]:
    """By parameter, the clusters that carry it, from each unit's influence."""
    carrying = effective_units(problem.records.by_cluster(influence))
    return np.minimum(carrying, problem.design.df).tolist()


class CompositeLogit(LogitMaximum):
    heading = "composite conditional logit"
    stand_in_for_engine = "composite fit"

    def __init__(self, problem: PanelProblem, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.effective = metadata.get("effective")
        """By parameter, the units that carry it. None where intervals are Wald's, with a normal."""
        self.usual = metadata.get("intervals")
        """The 95% intervals of a file without records."""

    @classmethod
    def of(cls, problem: Problem[SmoothRecords], found: Maximum | None = None) -> Self:
        fit = super().of(problem, found)
        if fit.problem.scaling.scale_names:
            with one_blas_thread():
                slopes = fit.slopes(fit.space.natural, fit.theta)
                fit.effective = _degrees_of_freedom(fit.problem, fit.influence() @ slopes.T)
        return fit

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        if self.effective is not None and not with_records:
            metadata["intervals"] = np.array(self.interval(0.95)).tolist()
        return metadata | {"method": "logit", "effective": self.effective}, arrays

    def influence(self) -> Floats:
        """The derivative of z in the weight of each unit, as rows."""
        likelihood = self.problem.records.likelihood
        ((_, scores),) = likelihood.scores(self.theta)
        return likelihood.pairs.by_unit(scores) @ self.covariance.model_based

    @property
    def free_parameters(self) -> float:
        """tr(J H⁻¹), the penalty for a composite likelihood (Varin and Vidoni 2005)."""
        spread = self.covariance
        return float(np.trace(np.linalg.pinv(spread.model_based) @ spread.matrix))

    def degrees_of_freedom(self) -> float | Floats:
        return np.inf if self.effective is None else np.array(self.effective)

    def profiled(self) -> Mask:
        return np.zeros(len(self.theta), dtype=bool)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        if self.effective is None:
            return super().interval(level)
        estimates, count = self.estimates(), self.space.n_slopes
        critical = stdtrit(self.effective, (1 + level) / 2)
        ends = student_interval(
            self.space, estimates, self.errors(), np.array(self.effective), level
        )
        if self.problem.has_records:
            for j in range(count):
                ends[:, j] = self._score_interval(j, critical[j])
        elif level == 0.95:
            ends = np.array(self.usual)
        elif count:
            warn(
                "Without the records, the slopes' intervals at this level are approximate: they "
                "are scaled from those at 95%. Save with data=True for exact ones."
            )
            reach = np.array(self.usual) - estimates
            scaled = estimates + reach * critical / stdtrit(self.effective, 0.975)
            ends[:, :count] = scaled[:, :count]
        return ends[0], ends[1]

    def _score_interval(self, j: int, critical: float) -> Floats:
        records, wald = self.problem.records, critical * np.sqrt(self.covariance.matrix[j, j])
        test = ScoreTest(records.likelihood, records.sample_design, self.theta, j)
        with one_blas_thread():
            ends = np.array([test.end(-wald, critical), test.end(wald, critical)])
        if not test.converged:
            warn(
                f"The interval of {self.space.labels[j]} did not converge and may be wrong. "
                "Check it with bootstrap().",
                ConvergenceWarning,
            )
        return ends / self.space.units[j]

    def method(self, level: float) -> str:
        words = super().method(level)
        if self.effective is None:
            return words
        return words.replace("Wald", "score test for slopes, Wald for the scale, with Student's t")

    def resampling_doubts(self) -> list[str]:
        return [_TOO_NARROW] * self.problem.is_steep(self.theta)

    def error_notes(self) -> list[str]:
        held = f"{_FEW_CARRY}. Their errors run small: go by the intervals."
        return [_TOO_NARROW if self.effective is None else held] * self.problem.is_steep(self.theta)

    def facts(self) -> list[str]:
        return [f"Composite log-likelihood {self.loglike:,.3f}"]


class TwoStepGmm(PointEstimate[PanelProblem]):
    heading = "two-step GMM across pairs of cuts"
    stand_in_for_engine = "GMM"

    def __init__(self, problem: PanelProblem, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.statistic, self.df = metadata["statistic"], metadata["df"]
        self.correction = metadata.get("correction")
        """The bias of z, and the units that carry each parameter. A file may be without."""

    @classmethod
    def of(cls, problem: PanelProblem) -> Self:
        fit = cls.after(CompositeLogit.of(problem))
        if problem.is_steep(fit.theta):
            warn(_TOO_NARROW)
        return fit

    @classmethod
    def after(cls, first: CompositeLogit) -> Self:
        with one_blas_thread():
            found, moments = second_step(first.problem.records.likelihood, first.theta)
            if moments.df < 1:
                raise DataError(
                    "No single pair of cuts has enough switchers for moments of its own, so there "
                    "is nothing to weight or to test. This needs more units; use fit()."
                )
            moves = influence(moments, found.theta, first.influence())
            bias, inflation = skewness_effects(moments, found.theta)
            labelled = moves @ first.slopes(first.space.natural, found.theta).T
            effective = _degrees_of_freedom(first.problem, labelled)
            variance: Floats = moves.T @ moves
            df = moments.df
            if first.problem.has_design:
                people = first.problem.records.people
                variance = people.variance_of_total([(slice(None), moves)])
                effect, df = design_effects(moments, found.theta, people)
                inflation *= effect
            arrays = {"z": found.theta, **Covariance.arrays(variance)}
        metadata = {
            "converged": found.converged,
            "statistic": -2 * found.value / inflation,
            "df": df,
            "correction": {"bias": bias.tolist(), "effective": effective},
        }
        fit = cls(first.problem, metadata, arrays)
        if not found.converged:
            warn(fit.notes()[0], ConvergenceWarning)
        return fit

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata, arrays = super().state(with_records)
        own = {"statistic": self.statistic, "df": self.df, "correction": self.correction}
        return metadata | {"method": "gmm"} | own, arrays

    def estimator(self) -> Estimator:
        return partial(reweighted_two_step, self.problem.records.likelihood)

    def resample(self, method: str, m: int | None, loop: Replication) -> Bootstrap:
        # Replicates repeat the estimate's bias, so their percentiles would double it.
        return replace(super().resample(method, m, loop), symmetric=True)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        if self.correction is None:
            return super().interval(level)
        space, estimates = self.space, self.estimates()
        centre = space.natural(self.theta - self.correction["bias"])
        errors = self.errors() * np.where(space.limits[0] == 0, centre / estimates, 1)
        df = np.array(self.correction["effective"])
        lower, upper = student_interval(space, centre, errors, df, level)
        return np.minimum(lower, estimates), np.maximum(upper, estimates)

    def degrees_of_freedom(self) -> float | Floats:
        return np.inf if self.correction is None else np.array(self.correction["effective"])

    def hansen_test(self) -> HypothesisTest:
        corrected = "" if self.correction is None else ", corrected for skewness"
        corrected += " and, after Rao and Scott, for the design" * self.problem.has_design
        return chi_square(
            "every pair of cuts gives the same parameters, as it does under the model",
            "they differ: the errors are not logistic and independent, or the scale is "
            "misspecified",
            self.statistic,
            self.df,
            f"Hansen's J test across pairs of cuts{corrected}",
        )

    def facts(self) -> list[str]:
        test = self.hansen_test()
        return [f"J = {test.statistic:.2f} on {self.df} degrees of freedom, p = {test.pvalue:.3g}"]

    def method(self, level: float) -> str:
        if self.correction is None:
            return f"Errors: efficient GMM, clustered by unit. {level * 100:g}% intervals: Wald"
        return (
            f"Errors: {self.problem.errors_in_words}, with the noise in the weights. "
            f"{level * 100:g}% intervals: Student's t, about the estimate less its bias"
        )

    def notes(self) -> list[str]:
        failed = "The second step did not converge, so this is not its minimum. Use fit()."
        own = [failed] * (not self.converged) + [_TOO_NARROW] * self.problem.is_steep(self.theta)
        if self.hansen_test().pvalue < 0.01:
            own.append("J rejects the model, and then the estimates depend on the weighting.")
        return own

    def error_notes(self) -> list[str]:
        small = "These errors leave out the noise in the weights, and run small. Fit again."
        return [small] * (self.correction is None)


class PanelDraws(Draws[PanelProblem]):
    without_likelihood = (
        "This is a pseudo-posterior, from a composite likelihood scaled to the sandwich variance."
    )

    def diagnose(self) -> list[str]:
        if self.problem.is_steep(self.centre):
            warn(_TOO_NARROW)
        return []

    def notes(self) -> list[str]:
        return super().notes() + [_TOO_NARROW] * self.problem.is_steep(self.centre)
