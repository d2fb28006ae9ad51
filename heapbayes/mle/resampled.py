"""Errors and intervals from the estimates of resampled data."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from heapbayes.core.parameters import ParameterSpace
from heapbayes.mle.bootstrap import Bootstrap
from heapbayes.results.inference import RANGES, Arrays, Metadata, Scale, Uncertainty
from heapbayes.survey.design import DesignSpec
from heapbayes.validate.types import Floats, Quantity


class Resampled(Uncertainty):
    def __init__(
        self,
        space: ParameterSpace,
        theta: Floats,
        replicates: Bootstrap,
        doubts: list[str],
        design: DesignSpec,
    ) -> None:
        self.space, self.theta, self.replicates, self.doubts = space, theta, replicates, doubts
        self.design = design

    def _ends(self, estimates: Floats, values: Floats, level: float) -> Floats:
        found = self.replicates
        ends = np.array(found.interval(estimates, values, level, self.design.df))
        return ends if found.method == "jackknife" else self.design.widened(estimates, ends, level)

    @property
    def values(self) -> Floats:
        return self.space.natural(self.replicates.theta)

    @property
    def labelled_covariance(self) -> Floats:
        values = self.values
        finite = pd.DataFrame(np.where(np.isfinite(values), values, np.nan))
        matrix = finite.cov().to_numpy() * self.replicates.shrink**2
        np.fill_diagonal(matrix, self.replicates.errors(values) ** 2)
        return matrix

    def interval(self, level: float) -> tuple[Floats, Floats]:
        lower, upper = self._ends(self.space.natural(self.theta), self.values, level)
        return lower, upper

    def propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        estimates, values = (
            quantity(self.theta),
            np.array([quantity(theta) for theta in self.replicates.theta]),
        )
        ends = self._ends(estimates, values, level)
        return estimates, self.replicates.errors(values), *np.clip(ends, *RANGES[scale])

    def method(self, level: float) -> str:
        found = self.replicates
        size = f" with M = {found.m:,}" if found.method == "moon" else ""
        method = f"{found.name}{size}, {len(found.theta):,} replicates"
        if self.design.sizes:
            method += ", across strata" if found.method == "moon" else ", within strata"
        return f"Errors and {level * 100:g}% intervals: {method}"

    def degrees_of_freedom(self) -> float:
        return len(self.replicates.theta) - 1 if self.replicates.method == "jackknife" else np.inf

    def error_notes(self) -> list[str]:
        return self.replicates.notes(self.space) + self.doubts

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        saved = asdict(self.replicates)
        return {"bootstrap": saved}, {"replicates": saved.pop("theta")}
