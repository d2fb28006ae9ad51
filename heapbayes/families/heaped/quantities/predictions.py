"""The curves of a heaped model: of the true value, and of its report."""

from functools import partial

import numpy as np
import pandas as pd

from heapbayes.families.heaped.building import conventions
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.quantities.new_groups import Curves, NewGroups
from heapbayes.families.heaped.simulation.report_mass import average_reports, reported_mass
from heapbayes.families.shared.predictions import Predictions, curve
from heapbayes.io.readers import Data
from heapbayes.likelihood.averaging import Sample
from heapbayes.likelihood.mass import average_mass, true_mass
from heapbayes.report.captioned import captioned
from heapbayes.validate.options import fraction
from heapbayes.validate.types import Floats, Ints, Quantity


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
        self, kind: str, theta: Floats, sample: Sample, everyone_in: int | None = None
    ) -> Floats:
        """People are in their own arms, or `everyone_in` one."""
        structure, total = self.structure, np.zeros(())
        for own, subsample in enumerate(sample):
            arm = own if everyone_in is None else everyone_in
            if kind == "reported":
                total = total + average_reports(structure, theta, arm, subsample)
            else:
                total = total + average_mass(
                    structure, theta, arm, subsample.index, subsample.shares
                )
        return curve(structure, kind, total)[:, 0]

    def predict(
        self, newdata: Data | None = None, kind: str = "true", level: float = 0.95
    ) -> pd.DataFrame:
        table = super().predict(newdata, kind, level)
        return captioned(table, conventions.in_words(self.problem.specification))

    def new_columns(self, kind: str = "true") -> list[str]:
        model = self.problem
        who = model.specification.rounding_formula.columns if kind == "reported" else []
        return [*model.formula.columns, *who, *filter(None, [self.structure.groups.column])]

    def _curves(self, frame: pd.DataFrame, x: Floats, kind: str) -> Curves:
        structure, arms = self.structure, self.problem.group_of(frame)

        def curves(theta: Floats, added: Floats) -> Floats:
            found = np.empty((len(frame), len(self.values_of(kind))))
            for arm in np.unique(arms).tolist():
                own, (to_index, to_shift) = x[:, arms == arm], added[:, arms == arm]
                mass = true_mass(structure, theta, arm, structure.index(theta, own) + to_index)
                if kind == "reported":
                    shift = structure.shift(theta, own)
                    mass = reported_mass(
                        structure, theta, arm, mass, None if shift is None else shift + to_shift
                    )
                found[arms == arm] = curve(structure, kind, mass).T
            return found.ravel()

        return curves

    def for_rows(self, frame: pd.DataFrame, x: Floats, kind: str) -> Quantity:
        curves, new = self._curves(frame, x, kind), NewGroups(self.structure, x)
        nothing = np.zeros((2, len(frame)))
        return (
            partial(new.average, curves) if new.rows.any() else lambda theta: curves(theta, nothing)
        )

    def of_rows(self, frame: pd.DataFrame, x: Floats, kind: str, level: float) -> pd.DataFrame:
        if not self.structure.intercepts:
            return super().of_rows(frame, x, kind, level)
        new, centre = NewGroups(self.structure, x), self.inference.estimate.centre
        with np.errstate(all="ignore"):
            between = new.sampling(self._curves(frame, x, kind), centre, fraction("level", level))
        found = self.inference.derived(self.for_rows(frame, x, kind), level, "logit", between)
        found["new_group"] = new.rows.repeat(len(self.values_of(kind)))
        return found
