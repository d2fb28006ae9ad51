"""A heaped model's posterior: checks, evidence for heaping, and the policy questions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from heapbayes.core.replicates import generator
from heapbayes.core.types import Floats, Seed
from heapbayes.data.options import known_keywords, whole_number, whole_numbers
from heapbayes.errors import SpecificationError
from heapbayes.families.heaped.frailty import confounding_notes, could_matter
from heapbayes.families.heaped.pictures import HeapedPictures
from heapbayes.families.windowed.evidence import RoundingPosterior
from heapbayes.mle.optimise import maximum_likelihood
from heapbayes.report.tables import Table
from heapbayes.results.checks import PredictiveCheck

if TYPE_CHECKING:
    from heapbayes.families.heaped.model import HeapedModel


class HeapedPosterior(HeapedPictures, RoundingPosterior):
    """The result of `HeapedHazard.sample` or `HeapedOrdinal.sample`."""

    _model: "HeapedModel"

    def _examine(self) -> list[str]:
        if not self._model._frailty_by_default:
            return []
        records, (lower, upper) = self._model._checked, self._interval(0.95)
        if not could_matter(records.likelihood, upper[self._structure.frailty]):
            return []
        found, means = maximum_likelihood(records.likelihood), self._estimates()
        return confounding_notes(
            records, found.z, found.value, self._errors(), lambda j: (means[j], lower[j], upper[j])
        )

    @known_keywords
    def check(
        self,
        draws: int = 1000,
        seed: Seed = None,
        *,
        heaps: Sequence[int] | None = None,
        level: float = 0.95,
        progress: bool = True,
    ) -> PredictiveCheck:
        """Replicated against observed frequencies, and the excess at each heap.

        `heaps` are by default the model's own; give them to check a model without heaping.
        """
        structure, rng = self._structure, generator(seed)
        points = structure.kernel.heaps if heaps is None else whole_numbers("heaps", heaps)
        if any(not structure.start <= point < structure.censor for point in points):
            raise SpecificationError(
                f"heaps must lie from {structure.start} to {structure.censor - 1}, the values "
                "that the model describes."
            )
        z = self._plausible(whole_number("draws", draws, 2), rng)
        return self._model._check("Posterior", z, rng, level, progress, points)

    def _chances(self, z: Floats) -> pd.DataFrame:
        """Draws of p and q, or of the share who use at least each grid at a middling value."""
        structure, space = self._structure, self._model._space
        if structure.kernel.is_linear:
            rounding = np.concatenate([arm.kernel for arm in structure.arms])
            shown = space.shown[space.shown.isin(rounding)]
            return pd.DataFrame(z[:, shown.to_numpy()], columns=shown.index)
        steps = structure.kernel.groups[0].keys or ()
        return pd.DataFrame(
            {
                f"P(step ≥ {step}){end.replace('_', ' ')}": z[:, arm.kernel[: k + 1]].prod(axis=1)
                for end, arm in zip(structure.suffixes, structure.arms, strict=True)
                for k, step in enumerate(steps)
            }
        )

    def policy_probabilities(self) -> Table:
        """Posterior counterparts of the policy tests, such as that the baseline fell throughout."""
        self._require_treatment("policy_probabilities()")
        structure, space = self._structure, self._model._space
        fell = np.array([self._log_ratios(z) < 0 for z in self._z])
        totals = np.array(
            [[structure.cumulative(z, a)[structure.periods] for a in (0, 1)] for z in self._z]
        )
        events = {
            "the baseline fell in every period": fell.all(axis=1),
            "the baseline rose in every period": ~fell.any(axis=1),
            f"cumulative incidence below {structure.censor} fell": totals[:, 1] < totals[:, 0],
        }
        events |= {
            f"baseline[{key}] fell": fell[:, i] for i, key in enumerate(self._baseline_keys())
        }
        before, after = structure.arms
        for i, j in zip(before.kernel, after.kernel, strict=True):
            events[f"{space.labels[i]} fell"] = self._values[:, j] < self._values[:, i]
        frame = pd.DataFrame(events).mean().rename_axis("statement").to_frame("probability")
        notes = [f"Zero means fewer than one in {len(self._z):,} draws.", *self._warnings()]
        return Table._of(frame, "Posterior probabilities, treated against untreated", notes=notes)

    def _report_tables(self) -> dict[str, Table]:
        tables = super()._report_tables()
        if self._structure.n_arms > 1:
            tables["policy_probabilities"] = self.policy_probabilities()
        return tables
