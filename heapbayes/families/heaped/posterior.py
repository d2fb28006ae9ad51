"""A heaped model's posterior: checks, evidence for heaping, and the policy questions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from heapbayes.core.replicates import generator
from heapbayes.errors import SpecificationError
from heapbayes.families.heaped.building import conventions
from heapbayes.families.heaped.estimates import HeapedDraws
from heapbayes.families.heaped.quantities.effects import baseline_keys, log_ratios
from heapbayes.families.heaped.results import HeapedResult
from heapbayes.families.shared.results import WindowedPosterior
from heapbayes.likelihood.shift_prior import SHIFT
from heapbayes.parts.kernel import ValueKernel
from heapbayes.parts.values import counted
from heapbayes.report.tables import Table, titled
from heapbayes.results.checks import PredictiveCheck
from heapbayes.validate.options import known_keywords, listed, whole_number
from heapbayes.validate.types import Floats, Seed


class HeapedPosterior[M](HeapedResult[M], WindowedPosterior[M]):
    """The result of `HeapedHazard.sample` or `HeapedOrdinal.sample`."""

    _estimate: HeapedDraws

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

        Parameters
        ----------
        draws : int, default 1000
            The number of data sets to simulate.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        heaps : sequence of float, optional
            The values whose excess over their neighbours is checked.
        level : float, default 0.95
            The coverage of the intervals.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        PredictiveCheck
            The observed and the simulated frequencies, with a `plot`.
        """
        structure, rng = self._structure, generator(seed)
        values, points = structure.values, structure.kernel.heaps
        if heaps is not None:
            points = tuple(
                counted("Each value of heaps", h, values.resolution) for h in listed(heaps)
            )
        last = values.censor - (not values.is_bounded)
        if any(not values.start <= point <= last for point in points):
            raise SpecificationError(
                f"heaps must lie from {values.labels[0]} to {values.label(last)}, the values "
                "that the model describes."
            )
        theta = self._estimate.parameter_draws(whole_number("draws", draws, 2), rng)
        return self._estimate.problem.check("Posterior", theta, rng, level, progress, points)

    def _chances(self, theta: Floats) -> pd.DataFrame:
        """Draws of p and q, or of the share who use at least each grid at a middling value."""
        structure, space = self._structure, self._estimate.problem.space
        if structure.kernel.parameters_are_chances:
            rounding = np.concatenate([arm.kernel for arm in structure.by_group])
            shown = space.shown[space.shown.isin(rounding)]
            return pd.DataFrame(theta[:, shown.to_numpy()], columns=shown.index)
        kernel = structure.kernel
        assert isinstance(kernel, ValueKernel)
        return pd.DataFrame(
            {
                name + end.replace("_", " "): chances
                for end, arm in zip(structure.suffixes, structure.by_group, strict=True)
                for name, chances in kernel.summaries(theta[:, arm.kernel]).items()
            }
        )

    def _policy_chances(self, theta: Floats, is_prior: bool) -> pd.Series:
        structure, space, values = (
            self._structure,
            self._estimate.problem.space,
            self._estimate.space.natural(theta),
        )
        fell = np.array([log_ratios(self._structure, one) < 0 for one in theta])
        with np.errstate(over="ignore"):
            totals = np.array(
                [
                    [structure.latent.summed_baseline(one, a)[structure.periods] for a in (0, 1)]
                    for one in theta
                ]
            )
        each, both = fell.mean(axis=0), [fell.all(axis=1).mean(), 1 - fell.any(axis=1).mean()]
        if is_prior and self._periods_are_independent:
            # Draws would seldom meet an event so rare.
            both = [each.prod(), (1 - each).prod()]
        chances = {
            "the baseline fell in every period": both[0],
            "the baseline rose in every period": both[1],
            f"cumulative incidence below {structure.values.labels[-1]} fell": np.mean(
                totals[:, 1] < totals[:, 0]
            ),
        }
        chances |= {
            f"baseline[{key}] fell": each[i] for i, key in enumerate(baseline_keys(self._structure))
        }
        before, after = structure.by_group
        for i, j in zip(before.kernel, after.kernel, strict=True):
            chances[f"{space.labels[i]} fell"] = np.mean(values[:, j] < values[:, i])
        return pd.Series(chances)

    @property
    def _periods_are_independent(self) -> bool:
        """Under the prior: each period has variables of its own, at the same covariates."""
        joint = self._estimate.joint
        names = {block.name.partition("[")[0] for block in joint.blocks}
        pairs = [{name, f"{name}_treated"} for name in ("baseline", "baseline_at_mean")]
        is_free = self._structure.baseline.is_stepped and not joint.is_parent.any()
        return is_free and any(pair <= names for pair in [*pairs, {SHIFT}])

    def policy_probabilities(self) -> Table:
        """Posterior counterparts of the policy tests, such as that the baseline fell throughout.

        `prior` is the same probability before the data. A statement about many periods starts
        out improbable, so read the two together.

        Returns
        -------
        Table
            A row for each statement, with its `probability` and its `prior`.
        """
        self._estimate.problem.require_treatment("policy_probabilities()")
        frame = pd.DataFrame(
            {
                "probability": self._policy_chances(self._estimate.theta, is_prior=False),
                "prior": self._policy_chances(self._estimate.prior_z, is_prior=True),
            }
        ).rename_axis("statement")
        notes = [
            "The data favour a statement whose probability is above its prior, however small "
            "both are.",
            f"Zero means fewer than one in {len(self._estimate.theta):,} draws.",
            *self._estimate.warnings(),
            *conventions.in_words(self._estimate.problem.specification),
        ]
        return titled(frame, "Posterior probabilities, treated against untreated", notes=notes)

    def _report_tables(self) -> dict[str, Table]:
        tables = super()._report_tables()
        if self._structure.n_groups > 1:
            tables["policy_probabilities"] = self.policy_probabilities()
        return tables
