"""Judging whether Markov chains have converged, by the limits of Vehtari et al. (2021)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from heapbayes.validate.types import Floats

_MAX_RHAT = 1.01
_MIN_ESS = 400


@dataclass(frozen=True)
class Convergence:
    """R-hat and the effective sample sizes of each parameter, and the number of divergences."""

    r_hat: Floats
    ess_bulk: Floats
    ess_tail: Floats
    divergences: int

    @classmethod
    def of(cls, draws: Floats, divergences: int) -> Self:
        """Measure draws that are given as chains by draws by parameters."""
        from arviz_stats.base import array_stats

        n_chains, n_draws, n_parameters = draws.shape
        series = draws.transpose(2, 0, 1)
        compared = series
        if n_chains == 1:  # a lone chain is compared with itself, half against half
            even_length = n_draws - n_draws % 2
            compared = series[:, 0, :even_length].reshape(n_parameters, 2, -1)
        with np.errstate(all="ignore"):
            return cls(
                r_hat=array_stats.rhat(compared),
                ess_bulk=array_stats.ess(series, method="bulk"),
                ess_tail=array_stats.ess(series, method="tail", prob=(0.05, 0.95)),
                divergences=divergences,
            )

    @property
    def effective_draws(self) -> float:
        """The smallest effective sample size of any parameter, in the bulk or in the tails."""
        return float(np.fmin(self.ess_bulk.min(), self.ess_tail.min()))

    @property
    def chains_agree(self) -> bool:
        return bool(self.r_hat.max() <= _MAX_RHAT)

    @property
    def has_enough_draws(self) -> bool:
        return self.effective_draws >= _MIN_ESS

    @property
    def has_mixed(self) -> bool:
        return self.chains_agree and self.has_enough_draws

    def worst(self) -> dict[str, float]:
        """The worst of each measure over the parameters."""
        return {
            "max_rhat": float(self.r_hat.max()),
            "min_ess_bulk": float(self.ess_bulk.min()),
            "min_ess_tail": float(self.ess_tail.min()),
            "divergences": self.divergences,
        }

    def warnings(self, labels: Sequence[str]) -> list[str]:
        """One message on all that is wrong, or none. `labels` name the parameters."""
        problems = []
        remedies = []
        if not self.chains_agree:
            worst = labels[int(self.r_hat.argmax())]
            problems.append(f"they disagree on {worst} (R-hat {self.r_hat.max():.3f})")
        if not self.has_enough_draws:
            problems.append(f"they are worth only {self.effective_draws:.0f} independent draws")
        if not self.has_mixed:
            remedies.append("more draws and a longer tune")
        if self.divergences:
            problems.append(f"{self.divergences} of their transitions diverged")
            remedies.append("target_accept=0.99")
        if not problems:
            return []
        return [
            f"The chains have not converged: {'; '.join(problems)}. The estimates may be off. "
            f"Try {', '.join(remedies)}, or firmer priors."
        ]
