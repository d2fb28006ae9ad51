"""What every estimate of `fit()` has: a covariance, Wald's intervals, and resampling."""

from abc import abstractmethod
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Rows
from heapbayes.core.replicates import Replication, generator
from heapbayes.mle.bootstrap import Bootstrap, Estimator, bootstrap
from heapbayes.mle.covariance import Covariance, interior, jacobian
from heapbayes.mle.resampled import Resampled
from heapbayes.results.inference import Arrays, Estimate, Metadata, Scale, Uncertainty
from heapbayes.validate.types import Floats, Mask, Quantity, Seed

SCALES: dict[str, tuple[Any, Any]] = {
    "linear": (np.asarray, np.asarray),
    "log": (np.log, np.exp),
    "logit": (logit, expit),
}


def normal_draws(theta: Floats, spread: Floats, count: int, seed: Seed) -> Floats:
    from scipy.stats import qmc

    return qmc.MultivariateNormalQMC(theta, spread, rng=generator(seed)).random(count)


class PointEstimate[P: Problem[Rows]](Estimate[P]):
    engine = "mle"

    def __init__(self, problem: P, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.theta = self.centre = arrays["z"]
        self.converged = bool(metadata["converged"])
        regular = arrays["regular"].astype(bool)
        self.covariance = Covariance(arrays["matrix"], arrays["model_based"], regular)
        self.on_bound = ~interior(self.theta, self.space.bounds) & ~np.isnan(self.theta)
        for where, _ in self.space.recoded:
            self.on_bound[where] |= np.isinf(self.estimates()[where])
        self.regular = regular & ~self.on_bound

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata = {"converged": self.converged, "findings": self.findings}
        return metadata, {"z": self.theta, **asdict(self.covariance)}

    def uncertainty(self, metadata: Metadata, arrays: Arrays) -> Uncertainty:
        saved = metadata.get("bootstrap")
        return self.resampled(Bootstrap(arrays["replicates"], **saved)) if saved else self

    @abstractmethod
    def estimator(self) -> Estimator: ...

    def require_resampling(self) -> None:
        """Refuse a bootstrap or a jackknife that would not be valid."""

    def resample(self, method: str, m: int | None, loop: Replication) -> Bootstrap:
        return bootstrap(
            self.estimator(), self.problem.records.sample_design, self.theta, method, m, loop
        )

    def resampled(self, replicates: Bootstrap) -> Resampled:
        doubts = self.resampling_doubts()
        if self.on_bound.any() and replicates.method != "moon":
            name = replicates.name
            doubts.append(
                f'The {name} is inconsistent for a parameter on a bound. Use method="moon".'
            )
        return Resampled(self.space, self.theta, replicates, doubts, self.problem.design)

    def resampling_doubts(self) -> list[str]:
        return []

    def labels(self, mask: Mask) -> list[str]:
        return [label for label, i in self.space.shown.items() if mask[i]]

    def estimates(self) -> Floats:
        return self.space.natural(self.theta)

    def parameter_draws(self, count: int, seed: Seed) -> Floats:
        return normal_draws(self.theta, self.covariance.matrix, count, seed)

    def slopes(self, quantity: Quantity, theta: Floats) -> Floats:
        return jacobian(quantity, theta, self.covariance.model_based, self.space.bounds)

    def delta_errors(self, quantity: Quantity) -> Floats:
        slopes = self.slopes(quantity, self.theta)
        return np.sqrt(np.maximum(((slopes @ self.covariance.matrix) * slopes).sum(axis=1), 0))

    @cached_property
    def labelled_covariance(self) -> Floats:
        slopes = self.slopes(self.space.natural, self.theta)
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = slopes @ self.covariance.matrix @ slopes.T
        return np.where(np.outer(self.regular, self.regular), matrix, np.nan)

    @np.errstate(all="ignore")
    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Symmetric; for a positive parameter, on the log scale."""
        estimates = self.estimates()
        half = self.problem.design.critical(level) * self.errors() * np.array([[-1], [1]])
        positive = self.space.limits[0] == 0
        lower, upper = np.where(positive, estimates * np.exp(half / estimates), estimates + half)
        return lower, upper

    def propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        (forward, back), estimates = SCALES[scale], quantity(self.theta)
        spread = self.delta_errors(lambda theta: forward(quantity(theta)))
        ends = back(
            forward(estimates)
            + self.problem.design.critical(level) * spread * np.array([[-1], [1]])
        )
        return estimates, self.delta_errors(quantity), *ends

    def in_words(self) -> list[str]:
        article = "the " * self.heading.startswith(("composite", "linear"))
        return [f"We estimated the model by {article}{self.heading}."]

    def method(self, level: float) -> str:
        return f"Errors: sandwich. {level * 100:g}% intervals: Wald"
