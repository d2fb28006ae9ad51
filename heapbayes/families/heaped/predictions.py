"""The curves of a heaped model: of the true value, and of its report."""

import numpy as np
import pandas as pd

from heapbayes.core.types import Floats, Ints, Quantity
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.records import read_arm
from heapbayes.families.heaped.reports import average_reports, reported_mass
from heapbayes.families.windowed.averaging import Sample
from heapbayes.families.windowed.mass import average_mass, true_mass
from heapbayes.families.windowed.predictions import Predictions, curve


class HeapedPredictions(Predictions[HeapedProblem]):
    def people(self) -> list[tuple[Floats, Floats]]:
        return [
            (x, weights / self.problem.nobs)
            for _, x, weights in self.problem.records.simulator.by_arm
        ]

    def rows(self) -> tuple[Floats, Ints]:
        rows = self.problem.records.by_row
        return rows.x, rows.arm

    def curve_of(
        self, kind: str, z: Floats, sample: Sample, everyone_in: int | None = None
    ) -> Floats:
        """People are in their own arms, or `everyone_in` one."""
        structure, total = self.structure, np.zeros(())
        for own, subsample in enumerate(sample):
            arm = own if everyone_in is None else everyone_in
            if kind == "reported":
                total = total + average_reports(structure, z, arm, subsample)
            else:
                total = total + average_mass(structure, z, arm, subsample.index, subsample.shares)
        return curve(structure, kind, total)[:, 0]

    def new_columns(self, kind: str = "true") -> list[str]:
        model = self.problem
        who = model.rounding.variables if kind == "reported" else []
        return [*model.formula.variables, *who, *filter(None, [model.roles.treatment])]

    def for_rows(self, frame: pd.DataFrame, x: Floats, kind: str) -> Quantity:
        structure, arms = self.structure, read_arm(frame, self.problem.roles.treatment)

        def curves(z: Floats) -> Floats:
            found = np.empty((len(frame), len(self.values_of(kind))))
            for arm in np.unique(arms).tolist():
                own = x[:, arms == arm]
                mass = true_mass(structure, z, arm, structure.index(z, own))
                if kind == "reported":
                    mass = reported_mass(structure, z, arm, mass, structure.shift(z, own))
                found[arms == arm] = curve(structure, kind, mass).T
            return found.ravel()

        return curves
