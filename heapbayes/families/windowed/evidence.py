"""What the posterior of any model with rounding says about the rounding itself."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.bayes.evidence import log_marginal_likelihood
from heapbayes.bayes.posterior import Posterior
from heapbayes.core.replicates import generator, one_blas_thread
from heapbayes.core.types import Floats, Seed
from heapbayes.data.options import fraction, known_keywords
from heapbayes.report.tables import Printed, Table
from heapbayes.results.base import Picture
from heapbayes.results.checks import PredictiveCheck

# Kass and Raftery (1995), on the scale of the log Bayes factor.
_STRENGTHS = {5: "very strong", 3: "strong", 1: "positive", 0: "barely any"}


@dataclass(frozen=True, repr=False, eq=False)
class HeapingEvidence(Printed):
    """The Bayes factor for heaping against none; `mc_error` is that of its natural log."""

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
        facts = [
            f"Log Bayes factor {size:.2f} (Monte Carlo error {self.mc_error:.2f}): {strength} "
            f"evidence {'for' if size > 0 else 'against'} heaping",
            f"The probability that each chance of rounding is below {self.threshold:g}:",
        ]
        return [Table._of(self.below_threshold, "Evidence for heaping", facts, self.notes)]


class RoundingPosterior(Posterior):
    _model: Any

    @abstractmethod
    def check(self, draws: int = 1000, seed: Seed = None) -> PredictiveCheck: ...

    @abstractmethod
    def _chances(self, z: Floats) -> pd.DataFrame:
        """Draws of each chance of rounding, by label."""

    @known_keywords
    def heaping_evidence(
        self, threshold: float = 0.05, *, seed: Seed = 0, progress: bool = True
    ) -> HeapingEvidence:
        """The Bayes factor against no heaping, and how likely each rounding is to be negligible.

        The model without heaping is sampled under the same other priors, and both marginal
        likelihoods come from bridge sampling.
        """
        self._require_true_posterior("A Bayes factor")
        self._model._require_heaping("heaping_evidence()")
        threshold, rng = fraction("threshold", threshold), generator(seed)
        below = pd.DataFrame(
            {
                "posterior": (self._chances(self._z) < threshold).mean(),
                "prior": (self._chances(self._prior_z) < threshold).mean(),
            }
        ).rename_axis("parameter")
        if proof := self._model._proof_of_heaping():
            return HeapingEvidence(np.inf, 0.0, below, threshold, (proof, *self._warnings()))
        null = self._sample_like(self._model.without_heaping(), rng, progress)
        with one_blas_thread():
            (heaped, error), (plain, other_error) = (
                log_marginal_likelihood(one._draws, one._plan, one._model._checked.likelihood, rng)
                for one in (self, null)
            )
        notes = (
            "A Bayes factor depends on the priors of the rounding, however large the sample.",
            *self._warnings(),
            *(f"Without heaping: {warning}" for warning in null._warnings()),
        )
        error = float(np.hypot(error, other_error))
        return HeapingEvidence(heaped - plain, error, below, threshold, notes)

    def _pictures(self) -> dict[str, Picture]:
        pictures = super()._pictures()
        if self._model._has_records:
            pictures["check"] = Picture(
                "Observed reports against data sets replicated from the posterior.",
                lambda **options: self.check(400, seed=0).plot(**options),
            )
        return pictures
