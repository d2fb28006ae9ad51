"""The maximum of a windowed likelihood."""

from collections.abc import Sequence

import numpy as np

from heapbayes.core.protocol import Restriction
from heapbayes.errors import warn
from heapbayes.families.shared.problem import WindowedProblem, WindowedRecords
from heapbayes.mle.likelihood_ratio import RatioTest
from heapbayes.mle.maximum import MaximumLikelihood

_NEGLIGIBLE = 1e-8
"""As a share of the median baseline."""


class WindowedEstimate[P: WindowedProblem[WindowedRecords]](MaximumLikelihood[P]):
    def ratio_test(
        self, restriction: Restriction, null: str, alternative: str, methods: Sequence[str]
    ) -> RatioTest:
        records = self.problem.records
        return RatioTest(records, self.theta, self.value, restriction, null, alternative, methods)

    def diagnose(self) -> list[str]:
        """A spline has its maximum at infinity if it can sink over values that nobody has."""
        structure, theta, regular = self.problem.structure, self.theta, self.regular
        is_curve = structure.baseline.step[: structure.periods] < 0
        sunk = np.zeros(structure.periods, dtype=bool)
        for arm in structure.by_group:
            if (
                is_curve.any()
                and not np.delete(regular[arm.baseline], structure.baseline.steps[0]).all()
            ):
                with np.errstate(over="ignore"):
                    values = structure.baseline.values(np, theta[arm.baseline])[: structure.periods]
                sunk |= is_curve & (values < _NEGLIGIBLE * np.median(values[values > 0]))
        if not sunk.any():
            return []
        first, last = structure.values.shown[np.flatnonzero(sunk)[[0, -1]]]
        note = (
            f"The spline sinks to zero over values from {first} to {last} that nobody reports, so "
            "some of its coefficients have no finite estimate, and intervals at those values are "
            "too narrow. The rest is sound. A lower df avoids this, and so does sample()."
        )
        warn(note)
        return [note]
