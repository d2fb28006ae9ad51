"""What the two engines find for a heaped model, and what they check in it."""

import numpy as np

from heapbayes.bayes.draws import Draws
from heapbayes.core.protocol import Restriction
from heapbayes.core.types import Floats
from heapbayes.data.options import choice
from heapbayes.errors import warn
from heapbayes.families.heaped.frailty import (
    FRAILTY_WIDENS,
    confounding_notes,
    could_matter,
    rough_ceiling,
)
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.windowed.estimate import WindowedEstimate
from heapbayes.mle.intersection_union import signed_root
from heapbayes.mle.optimise import maximum_likelihood

_ABSURD_ERROR = 30.0
"""On the logit scale, for a standard deviation of the covariate."""


class HeapedEstimate(WindowedEstimate[HeapedProblem]):
    def examine(self) -> list[str]:
        def slope(j: int) -> tuple[float, float, float]:
            lower, upper = self.profile(j, 0.95)
            return self.estimates()[j], lower.value, upper.value

        notes, records = super().examine(), self.problem.records
        notes += self._runaway_rounding()
        if self.problem.frailty_by_default and self.converged:
            ceiling = rough_ceiling(records.likelihood, self.z)
            if could_matter(records.likelihood, ceiling):
                notes += confounding_notes(records, self.z, self.value, self.errors(), slope)
        return notes

    def _runaway_rounding(self) -> list[str]:
        is_slope = self.space.mask("rounding")
        absurd = ~(self.errors() * self.space.units < _ABSURD_ERROR)
        if not (labels := self.labels(is_slope & absurd)):
            return []
        note = (
            f"These data do not determine {', '.join(labels)}: in some group nobody seems to "
            "round, or everybody does. The chances at the mean covariates mean little then. Merge "
            "levels, shorten rounding=, or use sample()."
        )
        warn(note)
        return [note]

    @property
    def slopes_are_skewed(self) -> bool:
        confounded = any(note.startswith(FRAILTY_WIDENS) for note in self.findings)
        return confounded or super().slopes_are_skewed

    def one_sided(
        self, method: str, estimates: Floats, errors: Floats, nulls: list[Restriction]
    ) -> tuple[Floats, list[str]]:
        """Wald statistics, or signed roots where those are asked for or there is no error."""
        choice("method", method, ["wald", "lr"])
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = np.where(estimates == 0, 0.0, estimates / errors)
        by_ratio = np.flatnonzero(~np.isfinite(statistics) | (method == "lr"))
        likelihood = self.problem.records.likelihood
        for i in by_ratio:
            tested = next(iter({**nulls[i].fixed, **nulls[i].tied}))
            root = signed_root(likelihood, self.z, self.value, nulls[i], estimates[i])
            statistics[i] = root / np.sqrt(self.design_effect(tested))
        note = "Where a bound leaves no standard error, the likelihood ratio's signed root is used."
        return statistics, [note] * bool(method == "wald" and len(by_ratio))


class HeapedDraws(Draws[HeapedProblem]):
    def examine(self) -> list[str]:
        if not self.problem.frailty_by_default:
            return []
        records, (lower, upper) = self.problem.records, self.interval(0.95)
        if not could_matter(records.likelihood, upper[self.space.index("frailty_var")[0]]):
            return []
        found, means = maximum_likelihood(records.likelihood), self.estimates()
        return confounding_notes(
            records, found.z, found.value, self.errors(), lambda j: (means[j], lower[j], upper[j])
        )
