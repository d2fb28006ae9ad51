"""Standard errors and intervals from the estimates of resampled data."""

from dataclasses import asdict

import numpy as np

from heapbayes.core.parameters import ParameterSpace
from heapbayes.mle.bootstrap import Bootstrap
from heapbayes.results.inference import Arrays, Metadata, Uncertainty
from heapbayes.results.interval import RANGES, Scale
from heapbayes.survey.design import DesignSpec
from heapbayes.validate.types import Floats, Quantity


class Resampled(Uncertainty):
    """The uncertainty of an estimate, as a bootstrap or a jackknife measures it."""

    def __init__(
        self,
        space: ParameterSpace,
        theta: Floats,
        replicates: Bootstrap,
        doubts: list[str],
        design: DesignSpec,
    ) -> None:
        self.space = space
        self.theta = theta
        self.replicates = replicates
        self.doubts = doubts
        self.design = design

    def _ends(self, estimates: Floats, values: Floats, level: float) -> Floats:
        """The lower and upper ends, as two rows, from a quantity's value in each replicate."""
        ends = np.array(self.replicates.interval(estimates, values, level, self.design.df))
        if not self.replicates.has_percentiles:
            return ends  # Student's t has allowed for the design's degrees of freedom already
        return self.design.widened(estimates, ends, level)

    @property
    def values(self) -> Floats:
        """The labelled parameters, with a row for each replicate."""
        return self.space.natural(self.replicates.theta)

    @property
    def labelled_covariance(self) -> Floats:
        estimates = self.space.natural(self.theta)
        values = self.values
        matrix = self.replicates.covariance(estimates, values)
        np.fill_diagonal(matrix, self.replicates.errors(estimates, values) ** 2)
        return matrix

    def interval(self, level: float) -> tuple[Floats, Floats]:
        lower, upper = self._ends(self.space.natural(self.theta), self.values, level)
        return lower, upper

    def propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        estimates = quantity(self.theta)
        values = np.array([quantity(theta) for theta in self.replicates.theta])
        lowest, highest = RANGES[scale]
        lower, upper = np.clip(self._ends(estimates, values, level), lowest, highest)
        return estimates, self.replicates.errors(estimates, values), lower, upper

    def covariance_of(self, quantity: Quantity) -> Floats:
        values = np.array([quantity(theta) for theta in self.replicates.theta])
        return self.replicates.covariance(quantity(self.theta), values)

    def method(self, level: float) -> str:
        replicates = self.replicates
        is_subsampled = replicates.method == "moon"
        method = replicates.name
        if is_subsampled:
            method += f" with M = {replicates.m:,}"
        method += f", {len(replicates.theta):,} replicates"
        if self.design.sizes:
            method += ", across strata" if is_subsampled else ", within strata"
        return f"Errors and {level * 100:g}% intervals: {method}"

    def degrees_of_freedom(self) -> float:
        if not self.replicates.has_percentiles:
            return len(self.replicates.theta) - 1
        return np.inf

    def error_notes(self) -> list[str]:
        return self.replicates.notes(self.space) + self.doubts

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        saved = asdict(self.replicates)
        thetas = saved.pop("theta")
        return {"bootstrap": saved}, {"replicates": thetas}
