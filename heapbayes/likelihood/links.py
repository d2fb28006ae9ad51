"""The law of the true value, as a survival function S(u) of the exposure u = H(τ) · exp(η).

Gamma frailty of variance v gives S = (1 + v u)^(−1/v). The complementary log-log link is that
law at v = 0 and the logit link is that law at v = 1, so only the probit needs code of its own.
`loglike` has each law's derivatives.
"""

from abc import abstractmethod
from types import ModuleType

import numpy as np
from scipy.special import log_ndtr, ndtri

from heapbayes.core.parameters import Group
from heapbayes.core.parts import DefaultPrior, Part
from heapbayes.core.priors import Prior
from heapbayes.likelihood import loglike
from heapbayes.validate.types import Floats, Tensor

# Far above any variance that data can tell from infinity; a fit that reaches it says so.
MAX_FRAILTY_VAR = 1000.0
_TINY = 1e-300


class Link(Part):
    """Its one value is the frailty variance."""

    groups: tuple[Group, ...] = ()
    variance: float | None = 0.0
    """None where it is a parameter."""
    code: int

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        return params if self.variance is None else np.array([self.variance])

    @abstractmethod
    def log_survival(self, xp: ModuleType, u: Tensor, v: Tensor) -> Tensor: ...

    @abstractmethod
    def cumulative_hazard(self, log_survival: Floats, v: float) -> Floats:
        """The inverse of `log_survival`."""

    @abstractmethod
    def exposure_at(self, xp: ModuleType, logit: Tensor) -> Tensor:
        """The exposure at which the share who have left has this logit, or nearly so."""

    def log_ends(
        self, pt: ModuleType, low: Tensor, high: Tensor, v: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Two logs, the larger first, whose numbers differ by S(low) − S(high)."""
        return self.log_survival(pt, low, v), self.log_survival(pt, high, v)


class Gamma(Link):
    def __init__(self, variance: float | None) -> None:
        self.variance = variance
        self.code = loglike.FRAILTY if variance is None else loglike.GAMMA
        if variance is None:
            self.groups = (Group("frailty_var", None, "", (0, np.inf), (0, MAX_FRAILTY_VAR)),)

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        return [DefaultPrior.of(group, Prior("Exponential", lam=1)) for group in self.groups]

    def log_survival(self, xp: ModuleType, u: Tensor, v: Tensor) -> Tensor:
        # A variance that is sampled is never zero.
        return -u if isinstance(v, float) and v < 1e-200 else xp.log1p(v * u) * (-1 / v)

    def cumulative_hazard(self, log_survival: Floats, v: float) -> Floats:
        return -log_survival if v < 1e-200 else np.expm1(-v * log_survival) / v

    def exposure_at(self, xp: ModuleType, logit: Tensor) -> Tensor:
        return xp.exp(logit) if self.variance == 1 else xp.log1p(xp.exp(logit))


def log_normal_cdf(pt: ModuleType, score: Tensor) -> Tensor:
    depth = pt.abs(score) / np.sqrt(2)
    log_tail = pt.log(pt.erfcx(depth) / 2) - depth * depth
    return pt.switch(score < 0, log_tail, pt.log1p(-pt.erfc(score / np.sqrt(2)) / 2 * (score >= 0)))


class Probit(Link):
    """S = 1 − Φ(log u)."""

    code = loglike.PROBIT

    def log_survival(self, xp: ModuleType, u: Tensor, v: Tensor) -> Tensor:
        if xp is not np:
            return log_normal_cdf(xp, -xp.log(u + _TINY))
        with np.errstate(divide="ignore"):
            return log_ndtr(-np.log(u))

    def cumulative_hazard(self, log_survival: Floats, v: float) -> Floats:
        return np.exp(-ndtri(np.exp(log_survival)))

    def exposure_at(self, xp: ModuleType, logit: Tensor) -> Tensor:
        """A smooth stand-in for the normal quantile, within 1% of it for shares of 1 to 99%."""
        return xp.exp(logit * (6.485 + 0.41 * logit * logit) ** -0.25)

    def log_ends(
        self, pt: ModuleType, low: Tensor, high: Tensor, v: Tensor
    ) -> tuple[Tensor, Tensor]:
        """In the nearer tail, where a difference keeps its digits."""
        start, stop = pt.log(low + _TINY), pt.log(high + _TINY)
        return (
            log_normal_cdf(pt, pt.switch(stop < 0, stop, -start)),
            log_normal_cdf(pt, pt.switch(stop < 0, start, -stop)),
        )


LINKS: dict[str, Link] = {"probit": Probit(), "logit": Gamma(1.0), "cloglog": Gamma(0.0)}
