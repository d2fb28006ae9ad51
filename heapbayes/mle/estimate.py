"""What every estimate of `fit()` has: a covariance, Wald's intervals, and resampling."""

from abc import abstractmethod
from dataclasses import asdict
from functools import cached_property

import numpy as np

from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Rows
from heapbayes.core.replicates import Replication, generator
from heapbayes.mle.bootstrap import SURVEY_REPLICATES, Bootstrap, Estimator, bootstrap
from heapbayes.mle.covariance import Covariance, interior, jacobian
from heapbayes.mle.delta_method import TRANSFORMS
from heapbayes.mle.resampled import Resampled
from heapbayes.results.inference import Arrays, Estimate, Metadata, Uncertainty
from heapbayes.results.interval import Scale
from heapbayes.validate.types import Floats, Mask, Quantity, Seed


def normal_draws(theta: Floats, covariance: Floats, count: int, seed: Seed) -> Floats:
    """Quasi-random draws from a multivariate normal distribution, one to a row."""
    from scipy.stats import qmc

    return qmc.MultivariateNormalQMC(theta, covariance, rng=generator(seed)).random(count)


class PointEstimate[P: Problem[Rows]](Estimate[P]):
    """One parameter vector with its covariance. Saved files call the vector "z"."""

    engine = "mle"

    def __init__(self, problem: P, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.theta = arrays["z"]
        self.centre = self.theta
        self.converged = bool(metadata["converged"])
        self.covariance = Covariance(
            arrays["matrix"], arrays["model_based"], arrays["regular"].astype(bool)
        )
        self.on_bound = ~interior(self.theta, self.space.bounds) & ~np.isnan(self.theta)
        # A recoded label may be infinite although its own entry of theta is off its bounds.
        for entries, _ in self.space.recoded:
            self.on_bound[entries] |= np.isinf(self.estimates()[entries])
        self.regular = self.covariance.regular & ~self.on_bound
        """The labels that have a standard error."""

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata = {"converged": self.converged, "findings": self.findings}
        return metadata, {"z": self.theta, **asdict(self.covariance)}

    def labels(self, mask: Mask) -> list[str]:
        """The labels that users see, of the parameters in a mask."""
        return [label for label, i in self.space.shown.items() if mask[i]]

    def estimates(self) -> Floats:
        return self.space.natural(self.theta)

    # Resampling

    def uncertainty(self, metadata: Metadata, arrays: Arrays) -> Uncertainty:
        saved = metadata.get("bootstrap")
        if not saved:
            return self
        return self.resampled(Bootstrap(arrays["replicates"], **saved))

    @abstractmethod
    def estimator(self) -> Estimator:
        """The function that repeats this estimate under other weights."""

    def require_resampling(self) -> None:
        """Refuse a bootstrap or a jackknife that would not be valid."""

    def resampling_doubts(self) -> list[str]:
        """Reasons to distrust a bootstrap or a jackknife that is allowed."""
        return []

    def resample(self, method: str, m: int | None, loop: Replication) -> Bootstrap:
        """Repeat the estimate on resampled data."""
        estimator = self.estimator()
        sample_design = self.problem.records.sample_design
        return bootstrap(estimator, sample_design, self.theta, method, m, loop)

    def resampled(self, replicates: Bootstrap) -> Resampled:
        """The uncertainty that these replicates give to this estimate."""
        doubts = self.resampling_doubts()
        if self.on_bound.any() and replicates.method != "moon":
            remedy = 'Use method="moon".'
            if replicates.method == SURVEY_REPLICATES:
                remedy = "Prefer the profile intervals of fit()."
            doubts.append(
                f"The {replicates.name} is inconsistent for a parameter on a bound. {remedy}"
            )
        return Resampled(self.space, self.theta, replicates, doubts, self.problem.design)

    def parameter_draws(self, count: int, seed: Seed) -> Floats:
        return normal_draws(self.theta, self.covariance.matrix, count, seed)

    # The delta method

    def slopes(self, quantity: Quantity, theta: Floats) -> Floats:
        """The Jacobian of a quantity: a row for each of its values, a column for each parameter."""
        return jacobian(quantity, theta, self.covariance.model_based, self.space.bounds)

    def delta_errors(self, quantity: Quantity) -> Floats:
        """The standard errors of a quantity, by the delta method."""
        slopes = self.slopes(quantity, self.theta)
        variances = ((slopes @ self.covariance.matrix) * slopes).sum(axis=1)
        return np.sqrt(np.maximum(variances, 0))

    def covariance_of(self, quantity: Quantity) -> Floats:
        slopes = self.slopes(quantity, self.theta)
        return slopes @ self.covariance.matrix @ slopes.T

    @cached_property
    def labelled_covariance(self) -> Floats:
        slopes = self.slopes(self.space.natural, self.theta)
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = slopes @ self.covariance.matrix @ slopes.T
        return np.where(np.outer(self.regular, self.regular), matrix, np.nan)

    @np.errstate(all="ignore")
    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Wald's intervals, which for a positive parameter are symmetric on the log scale."""
        estimates = self.estimates()
        half_width = self.problem.design.critical(level) * self.errors()
        log_half_width = half_width / estimates
        positive = self.space.limits[0] == 0
        lower = np.where(positive, estimates * np.exp(-log_half_width), estimates - half_width)
        upper = np.where(positive, estimates * np.exp(log_half_width), estimates + half_width)
        return lower, upper

    def propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        transform = TRANSFORMS[scale]
        estimates = quantity(self.theta)
        centre = transform.forward(estimates)
        transformed_errors = self.delta_errors(lambda theta: transform.forward(quantity(theta)))
        half_width = self.problem.design.critical(level) * transformed_errors
        lower = transform.back(centre - half_width)
        upper = transform.back(centre + half_width)
        return estimates, self.delta_errors(quantity), lower, upper

    # Words

    def in_words(self) -> list[str]:
        article = "the " if self.heading.startswith(("composite", "linear")) else ""
        return [f"We estimated the model by {article}{self.heading}."]

    def method(self, level: float) -> str:
        return f"Errors: sandwich. {level * 100:g}% intervals: Wald"
