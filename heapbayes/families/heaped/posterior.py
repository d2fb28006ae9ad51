"""A heaped model's posterior: checks, evidence for heaping, and the policy questions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from heapbayes.core.replicates import generator
from heapbayes.errors import SpecificationError
from heapbayes.families.heaped.estimates import HeapedDraws
from heapbayes.families.heaped.quantities.policy import policy_probabilities
from heapbayes.families.heaped.results import HeapedResult
from heapbayes.families.shared.results import WindowedPosterior
from heapbayes.parts.kernel import ValueKernel
from heapbayes.parts.values import counted
from heapbayes.report.tables import Table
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
        rng = generator(seed)
        counted_heaps = self._heaps_to_check(heaps)
        theta = self._estimate.parameter_draws(whole_number("draws", draws, 2), rng)
        return self._estimate.problem.check("Posterior", theta, rng, level, progress, counted_heaps)

    def _heaps_to_check(self, heaps: Sequence[int] | None) -> Sequence[int]:
        """The user's heaps, or else the model's, in counts of the resolution."""
        values = self._structure.values
        counted_heaps: Sequence[int] = self._structure.kernel.heaps
        if heaps is not None:
            counted_heaps = [
                counted("Each value of heaps", heap, values.resolution) for heap in listed(heaps)
            ]
        last = values.censor if values.is_bounded else values.censor - 1
        if not all(values.start <= heap <= last for heap in counted_heaps):
            raise SpecificationError(
                f"heaps must lie from {values.labels[0]} to {values.label(last)}, the values "
                "that the model describes."
            )
        return counted_heaps

    def _chances(self, theta: Floats) -> pd.DataFrame:
        """Draws of p and q, or of the share who use at least each grid at a middling value."""
        structure = self._structure
        kernel = structure.kernel
        if kernel.parameters_are_chances:
            positions = structure.space.shown
            of_rounding = np.concatenate([group.kernel for group in structure.by_group])
            positions = positions[positions.isin(of_rounding)]
            return pd.DataFrame(theta[:, positions.to_numpy()], columns=positions.index)
        assert isinstance(kernel, ValueKernel)
        columns = {}
        for number, group in enumerate(structure.by_group):
            for name, draws in kernel.summaries(theta[:, group.kernel]).items():
                columns[structure.groups.qualified(name, number)] = draws
        return pd.DataFrame(columns)

    def policy_probabilities(self) -> Table:
        """Posterior counterparts of the policy tests, such as that the baseline fell throughout.

        `prior` is the same probability before the data. A statement about many periods starts
        out improbable, so read the two together.

        Returns
        -------
        Table
            A row for each statement, with its `probability` and its `prior`.
        """
        return policy_probabilities(self._estimate)

    def _report_tables(self) -> dict[str, Table]:
        tables = super()._report_tables()
        if self._structure.groups.are_arms:
            tables["policy_probabilities"] = self.policy_probabilities()
        return tables
