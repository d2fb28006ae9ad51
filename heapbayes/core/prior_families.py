"""The distributions that a prior may have: their parameters in PyMC and SciPy, and log density.

A log density here is that of r, the value on the whole line after PyMC's default transform: the
log of a positive value, or the logit of a bounded one. It includes the transform's Jacobian.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from heapbayes.validate.types import Floats, Tensor

_REAL = (-np.inf, np.inf)
_POSITIVE = (0.0, np.inf)
_UNIT_INTERVAL = (0, 1)
_STIRLING_SHIFT = 10
"""From here up, four terms of Stirling's series are good to 1e-12."""


@dataclass(frozen=True, kw_only=True)
class Distribution:
    """A family of priors.

    Its functions take the parameters in the order of `defaults`, and may be traced.
    """

    defaults: dict[str, float | None]
    """PyMC's parameters, with None for each that must be given."""
    signed: tuple[str, ...] = ()
    """The parameters that need not be positive."""
    alternatives: Mapping[tuple[str, ...], Callable[..., tuple[Any, ...]]] = field(
        default_factory=dict
    )
    """PyMC's other parameterisations, each with its map to the parameters of `defaults`."""
    support: tuple[float, float]
    scipy_name: str
    scipy_arguments: Callable[..., tuple[Any, ...]]
    widening_powers: Mapping[str, int] = field(default_factory=dict)
    """The power of a factor by which each parameter changes when the spread grows by it."""
    log_kernel: Callable[..., Tensor]
    """The terms of the log density that depend on r, which is its first argument."""
    log_constant: Callable[..., Tensor] | None = None
    """The other terms that depend on the parameters. Without them, no parameter can be a prior."""
    location_and_scale: tuple[str, str] | None = None
    """The parameters that shift and stretch r, if there are such."""


def log_expit(real: Tensor) -> Tensor:
    """The log of the logistic function, without overflow."""
    return -np.logaddexp(0, -real)


def log_shares(real: Tensor) -> Tensor:
    """The logs of shares that sum to one, from PyMC's transform of them, which has one fewer."""
    logits = np.concatenate([real, -real.sum(-1, keepdims=True)], axis=-1)
    log_total = logits[..., [0]]
    for i in range(1, logits.shape[-1]):
        log_total = np.logaddexp(log_total, logits[..., [i]])
    return logits - log_total


def log_gamma(x: Tensor) -> Tensor:
    """log Γ(x) in arithmetic that a tape can follow.

    It is Stirling's series at y = x + 10, less log x + log(x + 1) + ... + log(x + 9).
    """
    y = x + _STIRLING_SHIFT
    s = 1 / (y * y)
    series = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680))) / y
    stirling = (y - 0.5) * np.log(y) - y + 0.5 * np.log(2 * np.pi) + series
    return stirling - sum(np.log(x + i) for i in range(_STIRLING_SHIFT))


def _normal_kernel(r: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    return -0.5 * np.square((r - mu) / sigma)


def _student_kernel(r: Tensor, nu: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    return -(nu + 1) / 2 * np.log1p(np.square((r - mu) / sigma) / nu)


def _student_constant(nu: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    return log_gamma((nu + 1) / 2) - log_gamma(nu / 2) - np.log(nu) / 2 - np.log(sigma)


def _scale_constant(*parameters: Tensor) -> Tensor:
    """The log constant of a family whose last parameter is its scale, and which has no shape."""
    return -np.log(parameters[-1])


def _gamma_constant(alpha: Tensor, beta: Tensor) -> Tensor:
    return alpha * np.log(beta) - log_gamma(alpha)


def _beta_constant(alpha: Tensor, beta: Tensor) -> Tensor:
    return log_gamma(alpha + beta) - log_gamma(alpha) - log_gamma(beta)


def _gamma_of_moments(mu: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    return (mu / sigma) ** 2, mu / sigma**2


def _inverse_gamma_of_moments(mu: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    return 2 + (mu / sigma) ** 2, mu * (1 + (mu / sigma) ** 2)


def _beta_of_mean(mu: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    return mu * nu, (1 - mu) * nu


def _beta_of_moments(mu: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    return _beta_of_mean(mu, nu=mu * (1 - mu) / sigma**2 - 1)


def _normal_on_the_line(
    support: tuple[float, float], scipy_name: str, scipy_arguments: Callable[..., tuple[Any, ...]]
) -> Distribution:
    """A family under which r is normal."""
    return Distribution(
        defaults={"mu": 0, "sigma": 1},
        signed=("mu",),
        alternatives={("mu", "tau"): lambda mu, tau: (mu, tau**-0.5)},
        support=support,
        scipy_name=scipy_name,
        scipy_arguments=scipy_arguments,
        widening_powers={"sigma": 1},
        log_kernel=_normal_kernel,
        log_constant=_scale_constant,
        location_and_scale=("mu", "sigma"),
    )


DISTRIBUTIONS = {
    "Normal": _normal_on_the_line(_REAL, "norm", lambda mu, sigma: (mu, sigma)),
    "StudentT": Distribution(
        defaults={"nu": None, "mu": 0, "sigma": 1},
        signed=("mu",),
        alternatives={("nu", "mu", "lam"): lambda nu, mu, lam: (nu, mu, lam**-0.5)},
        support=_REAL,
        scipy_name="t",
        scipy_arguments=lambda nu, mu, sigma: (nu, mu, sigma),
        widening_powers={"sigma": 1},
        log_kernel=_student_kernel,
        log_constant=_student_constant,
        location_and_scale=("mu", "sigma"),
    ),
    "Cauchy": Distribution(
        defaults={"alpha": None, "beta": None},
        signed=("alpha",),
        support=_REAL,
        scipy_name="cauchy",
        scipy_arguments=lambda alpha, beta: (alpha, beta),
        widening_powers={"beta": 1},
        log_kernel=lambda r, alpha, beta: -np.log1p(np.square((r - alpha) / beta)),
        log_constant=_scale_constant,
        location_and_scale=("alpha", "beta"),
    ),
    "Laplace": Distribution(
        defaults={"mu": None, "b": None},
        signed=("mu",),
        support=_REAL,
        scipy_name="laplace",
        scipy_arguments=lambda mu, b: (mu, b),
        widening_powers={"b": 1},
        log_kernel=lambda r, mu, b: -abs(r - mu) / b,
        log_constant=_scale_constant,
        location_and_scale=("mu", "b"),
    ),
    "HalfNormal": Distribution(
        defaults={"sigma": 1},
        alternatives={("tau",): lambda tau: (tau**-0.5,)},
        support=_POSITIVE,
        scipy_name="halfnorm",
        scipy_arguments=lambda sigma: (0, sigma),
        widening_powers={"sigma": 1},
        log_kernel=lambda r, sigma: r - 0.5 * np.square(np.exp(r) / sigma),
        log_constant=_scale_constant,
    ),
    "HalfCauchy": Distribution(
        defaults={"beta": None},
        support=_POSITIVE,
        scipy_name="halfcauchy",
        scipy_arguments=lambda beta: (0, beta),
        widening_powers={"beta": 1},
        log_kernel=lambda r, beta: r - np.logaddexp(0, 2 * (r - np.log(beta))),
        log_constant=_scale_constant,
    ),
    "Exponential": Distribution(
        defaults={"lam": 1},
        alternatives={("scale",): lambda scale: (1 / scale,)},
        support=_POSITIVE,
        scipy_name="expon",
        scipy_arguments=lambda lam: (0, 1 / lam),
        widening_powers={"lam": -1},
        log_kernel=lambda r, lam: r - lam * np.exp(r),
        log_constant=np.log,
    ),
    "Gamma": Distribution(
        defaults={"alpha": None, "beta": None},
        alternatives={("mu", "sigma"): _gamma_of_moments},
        support=_POSITIVE,
        scipy_name="gamma",
        scipy_arguments=lambda alpha, beta: (alpha, 0, 1 / beta),
        widening_powers={"alpha": -2, "beta": -2},
        log_kernel=lambda r, alpha, beta: alpha * r - beta * np.exp(r),
        log_constant=_gamma_constant,
    ),
    "InverseGamma": Distribution(
        defaults={"alpha": None, "beta": None},
        alternatives={("mu", "sigma"): _inverse_gamma_of_moments},
        support=_POSITIVE,
        scipy_name="invgamma",
        scipy_arguments=lambda alpha, beta: (alpha, 0, beta),
        widening_powers={"beta": 1},
        log_kernel=lambda r, alpha, beta: -alpha * r - beta * np.exp(-r),
        log_constant=_gamma_constant,
    ),
    "LogNormal": _normal_on_the_line(
        _POSITIVE, "lognorm", lambda mu, sigma: (sigma, 0, np.exp(mu))
    ),
    "Beta": Distribution(
        defaults={"alpha": None, "beta": None},
        alternatives={("mu", "nu"): _beta_of_mean, ("mu", "sigma"): _beta_of_moments},
        support=_UNIT_INTERVAL,
        scipy_name="beta",
        scipy_arguments=lambda alpha, beta: (alpha, beta),
        log_kernel=lambda r, alpha, beta: (alpha + beta) * log_expit(r) - beta * r,
        log_constant=_beta_constant,
    ),
    "Dirichlet": Distribution(
        defaults={"a": None},
        support=_UNIT_INTERVAL,
        scipy_name="dirichlet",
        scipy_arguments=lambda a: (a,),
        log_kernel=lambda r, a: a * log_shares(r),
    ),
    "Uniform": Distribution(
        defaults={"lower": 0, "upper": 1},
        signed=("lower", "upper"),
        support=_REAL,
        scipy_name="uniform",
        scipy_arguments=lambda lower, upper: (lower, upper - lower),
        log_kernel=lambda r, lower, upper: 2 * log_expit(r) - r,
    ),
}


def with_remainder(shares: Floats) -> Floats:
    """Append the share that brings their sum to one, along the last axis."""
    return np.concatenate([shares, 1 - shares.sum(axis=-1, keepdims=True)], axis=-1)


@dataclass(frozen=True)
class _Shares:
    """A Dirichlet with the methods of a univariate SciPy distribution, on all shares but one."""

    a: Floats

    def logpdf(self, values: Floats) -> Floats:
        """The joint log density, split equally among the shares."""
        constant = gammaln(self.a.sum()) - gammaln(self.a).sum()
        joint = constant + xlogy(self.a - 1, with_remainder(values)).sum(axis=-1, keepdims=True)
        return joint / values.shape[-1] + np.zeros_like(values)

    def rvs(self, size: tuple[int, int], random_state: np.random.Generator) -> Floats:
        count, _ = size
        return random_state.dirichlet(self.a, count)[:, :-1]

    def ppf(self, level: float) -> Floats:
        """A stand-in for a quantile, which only sizes the chains' starting points."""
        means = self.a / self.a.sum()
        return means[:-1] * level


def frozen(name: str, parameters: Mapping[str, Floats]) -> Any:
    """SciPy's distribution with these parameters."""
    from scipy import stats

    if name == "Dirichlet":
        return _Shares(parameters["a"])
    family = DISTRIBUTIONS[name]
    scipy_family = getattr(stats, family.scipy_name)
    return scipy_family(*family.scipy_arguments(*parameters.values()))
