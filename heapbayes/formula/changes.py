"""The change in each variable of a formula whose effect is worth reporting."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from heapbayes.errors import DataError, SpecificationError
from heapbayes.formula.covariates import Covariates


@dataclass(frozen=True)
class Change:
    """The model's columns before and after it. `per` turns a difference into a derivative."""

    name: str
    before: NDArray[np.floating]
    after: NDArray[np.floating]
    per: float = 1.0
    is_unit_step: bool = False


class _Variable:
    def __init__(self, covariates: Covariates, frame: pd.DataFrame, name: str) -> None:
        self.covariates, self.frame, self.name = covariates, frame, name
        self.column = covariates.types[name].impose(frame[name])

    def at(self, values: object) -> NDArray[np.floating]:
        changed = self.frame.copy(deep=False)
        changed[self.name] = values
        return self.covariates.matrix(changed)

    def between_levels(self) -> Iterator[Change]:
        levels = self.column.drop_duplicates()
        levels = levels.iloc[levels.astype("category").cat.codes.argsort()]  # as the model has them
        everyone = np.zeros(len(self.frame), dtype=int)
        base = self.at(levels.array[everyone])
        words = [self.covariates.level_in_words(self.name, level) for level in levels]
        is_plain = self.column.dtype.kind in "iufb" and list(levels) == [0, 1]
        for i in range(1, len(levels)):
            name = self.name if is_plain else f"{self.name}: {words[i]} vs {words[0]}"
            yield Change(name, base, self.at(levels.array[everyone + i]))

    def one_more(self) -> Change:
        values = self.column.to_numpy()
        try:
            return Change(self.name, self.at(values), self.at(values + 1), is_unit_step=True)
        except (DataError, SpecificationError):
            # Bins and splines end where the data do, so those at the top take the step below.
            top = np.minimum(values + 1, values.max())
            return Change(self.name, self.at(top - 1), self.at(top), is_unit_step=True)

    def derivative(self, counts: NDArray[np.int64]) -> Change:
        values = self.column.to_numpy(float)
        step = 1e-3 * float(np.sqrt(np.cov(values, fweights=counts)))
        # One-sided at the ends, where a spline or a root may not reach further.
        lower, upper = (np.clip(values + s, values.min(), values.max()) for s in (-step, step))
        # Carry every record's own slope over the same distance about its own value.
        half = (self.at(upper) - self.at(lower)) * (step / (upper - lower))
        own = self.at(values)
        return Change(self.name, own - half, own + half, 1 / (2 * step))


def changes(
    covariates: Covariates, frame: pd.DataFrame, counts: NDArray[np.int64]
) -> Iterator[Change]:
    for name in covariates.formula.variables:
        variable = _Variable(covariates, frame, name)
        if covariates.is_factor(name) or variable.column.nunique() <= 2:
            yield from variable.between_levels()
        elif covariates.jumps_in(name):
            yield variable.one_more()
        else:
            yield variable.derivative(counts)
