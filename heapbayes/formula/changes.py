"""The change in each variable of a formula whose effect is worth reporting."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, SpecificationError
from heapbayes.formula.covariates import Covariates
from heapbayes.validate.types import Floats, Ints

_DERIVATIVE_STEP = 1e-3
"""In standard deviations: too short for curvature to show, and far above rounding error."""


@dataclass(frozen=True)
class Change:
    """The model's columns before and after a change in one variable."""

    name: str
    before: Floats
    after: Floats
    per: float = 1.0
    """The factor that turns the difference into a derivative."""
    is_unit_step: bool = False


class _Variable:
    """One column of the data, which is changed while the others stay as they are."""

    def __init__(self, covariates: Covariates, frame: pd.DataFrame, name: str) -> None:
        self.covariates = covariates
        self.frame = frame
        self.name = name
        self.column = covariates.types[name].impose(frame[name])

    def matrix_at(self, values: object) -> Floats:
        """The model's columns, had the variable these values."""
        changed = self.frame.copy(deep=False)
        changed[self.name] = values
        return self.covariates.matrix(changed)

    def between_levels(self) -> Iterator[Change]:
        """Move everyone from the first level to each of the others."""
        levels = self.column.drop_duplicates()
        model_order = levels.astype("category").cat.codes.argsort()
        levels = levels.iloc[model_order]
        words = [self.covariates.level_in_words(self.name, level) for level in levels]
        is_indicator = self.column.dtype.kind in "iufb" and list(levels) == [0, 1]

        def everyone_at(position: int) -> Floats:
            return self.matrix_at(levels.array[np.full(len(self.frame), position)])

        reference = everyone_at(0)
        for i in range(1, len(levels)):
            name = self.name if is_indicator else f"{self.name}: {words[i]} vs {words[0]}"
            yield Change(name, reference, everyone_at(i))

    def unit_step(self) -> Change:
        """Add one to everyone's value."""
        values = self.column.to_numpy()
        try:
            before = self.matrix_at(values)
            after = self.matrix_at(values + 1)
        except (DataError, SpecificationError):
            # Bins and splines end where the data do, so those at the top take the step below.
            capped = np.minimum(values + 1, values.max())
            before = self.matrix_at(capped - 1)
            after = self.matrix_at(capped)
        return Change(self.name, before, after, is_unit_step=True)

    def derivative(self, counts: Ints) -> Change:
        """Move everyone's value a little either way, for a central difference."""
        values = self.column.to_numpy(float)
        standard_deviation = float(np.sqrt(np.cov(values, fweights=counts)))
        step = _DERIVATIVE_STEP * standard_deviation
        # One-sided at the ends, where a spline or a root may not reach further.
        lower = np.clip(values - step, values.min(), values.max())
        upper = np.clip(values + step, values.min(), values.max())
        # Carry every record's slope over the same distance about its value.
        rise = self.matrix_at(upper) - self.matrix_at(lower)
        half_change = rise * (step / (upper - lower))
        centre = self.matrix_at(values)
        return Change(self.name, centre - half_change, centre + half_change, per=1 / (2 * step))


def changes(covariates: Covariates, frame: pd.DataFrame, counts: Ints) -> Iterator[Change]:
    """Give contrasts for a factor, a unit step where a term jumps, and otherwise a derivative."""
    for name in covariates.formula.variables:
        variable = _Variable(covariates, frame, name)
        if covariates.is_factor(name) or variable.column.nunique() <= 2:
            yield from variable.between_levels()
        elif covariates.jumps_in(name):
            yield variable.unit_step()
        else:
            yield variable.derivative(counts)
