"""What the posterior of any model with rounding says about the rounding itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from heapbayes.bayes.draws import Draws
from heapbayes.bayes.evidence import log_marginal_likelihood
from heapbayes.core.replicates import generator, one_blas_thread
from heapbayes.families.shared.problem import WindowedProblem, WindowedRecords
from heapbayes.report.tables import Printed, Table, titled
from heapbayes.validate.options import fraction
from heapbayes.validate.types import Floats, Seed

# Kass and Raftery (1995), on the scale of the log Bayes factor.
_STRENGTHS = {5: "very strong", 3: "strong", 1: "positive", 0: "barely any"}


@dataclass(frozen=True, repr=False, eq=False)
class HeapingEvidence(Printed):
    """The Bayes factor for heaping against none.

    Attributes
    ----------
    log_bayes_factor, mc_error : float
        The natural log of the Bayes factor, and its Monte Carlo error.
    below_threshold : pandas.DataFrame
        The posterior and the prior probability that each probability of rounding is negligible.
    threshold : float
        What counts as negligible.
    notes : tuple of str
        What limits the result.
    """

    log_bayes_factor: float
    mc_error: float
    below_threshold: pd.DataFrame
    threshold: float
    notes: tuple[str, ...]

    @property
    def bayes_factor(self) -> float:
        """Infinite where it is beyond floating point."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bayes_factor))

    def _tables(self) -> list[Table]:
        size = self.log_bayes_factor
        strength = next(words for least, words in _STRENGTHS.items() if abs(size) >= least)
        direction = "for" if size > 0 else "against"
        facts = [
            f"Log Bayes factor {size:.2f} (Monte Carlo error {self.mc_error:.2f}): {strength} "
            f"evidence {direction} heaping",
            f"The probability that each chance of rounding is below {self.threshold:g}:",
        ]
        return [titled(self.below_threshold, "Evidence for heaping", facts, self.notes)]


def _log_evidence(
    draws: Draws[WindowedProblem[WindowedRecords]], rng: np.random.Generator
) -> tuple[float, float]:
    """The log marginal likelihood, and its Monte Carlo error."""
    likelihood = draws.problem.records.likelihood
    with one_blas_thread():
        return log_marginal_likelihood(draws.sampled, draws.joint, likelihood, rng)


def heaping_evidence(
    draws: Draws[WindowedProblem[WindowedRecords]],
    probabilities_at: Callable[[Floats], pd.DataFrame],
    threshold: float,
    seed: Seed,
    progress: bool,
) -> HeapingEvidence:
    """Compare the posterior with that of the same model without heaping.

    `probabilities_at` gives each probability of rounding, by label, for rows of theta.
    """
    draws.require_true_posterior("A Bayes factor")
    draws.problem.require_heaping("heaping_evidence()")
    threshold = fraction("threshold", threshold)
    rng = generator(seed)
    shares_below = {
        "posterior": (probabilities_at(draws.theta) < threshold).mean(),
        "prior": (probabilities_at(draws.prior_z) < threshold).mean(),
    }
    below = pd.DataFrame(shares_below).rename_axis("parameter")
    if proof := draws.problem.proof_of_heaping():
        return HeapingEvidence(np.inf, 0.0, below, threshold, (proof, *draws.warnings()))

    null = draws.again(draws.problem.without_heaping(), rng, progress)
    with_heaping, error_with = _log_evidence(draws, rng)
    without_heaping, error_without = _log_evidence(null, rng)
    notes = (
        "A Bayes factor depends on the priors of the rounding, however large the sample.",
        *draws.warnings(),
        *(f"Without heaping: {warning}" for warning in null.warnings()),
    )
    mc_error = float(np.hypot(error_with, error_without))
    return HeapingEvidence(with_heaping - without_heaping, mc_error, below, threshold, notes)
