"""The distributions that a prior may have: PyMC's parameters, SciPy's law and the log density."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from heapbayes.validate.types import Floats, Tensor

_REAL, _POSITIVE = (-np.inf, np.inf), (0.0, np.inf)


@dataclass(frozen=True)
class Distribution:
    """Its functions take the parameters in the order of `defaults`, and may be traced."""

    defaults: dict[str, float | None]
    support: tuple[float, float]
    scipy_name: str
    scipy_arguments: Callable[..., tuple[Any, ...]]
    widens: dict[str, int]
    """The power of a factor by which each parameter changes when the spread grows by it."""
    log_kernel: Callable[..., Tensor]
    """Of a value on the whole line, after PyMC's transform."""
    log_constant: Callable[..., Tensor] | None
    """The rest of the log density, as far as it depends on the parameters."""
    signed: tuple[str, ...] = ("mu", "lower", "upper")
    others: Mapping[tuple[str, ...], Callable[..., tuple[Any, ...]]] = field(default_factory=dict)
    """PyMC's other parameterisations, each with its map to the parameters of `defaults`."""
    location_and_scale: tuple[str, str] | None = None
    """On the whole line."""


def log_expit(real: Tensor) -> Tensor:
    return -np.logaddexp(0, -real)


def log_shares(real: Tensor) -> Tensor:
    logs = np.concatenate([real, -real.sum(-1, keepdims=True)], axis=-1)
    return logs - reduce(np.logaddexp, (logs[..., [i]] for i in range(logs.shape[-1])))


def log_gamma(x: Tensor) -> Tensor:
    """Stirling's series at x + 10, in arithmetic that a tape can follow. It is good to 1e-12."""
    far = x + 10
    s = 1 / (far * far)
    series = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680))) / far
    stirling = (far - 0.5) * np.log(far) - far + 0.5 * np.log(2 * np.pi) + series
    return stirling - sum(np.log(x + i) for i in range(10))


def _normal(real: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    return -0.5 * np.square((real - mu) / sigma)


def _per_scale(*parameters: Tensor) -> Tensor:
    return -np.log(parameters[-1])


def _gamma_constant(alpha: Tensor, beta: Tensor) -> Tensor:
    return alpha * np.log(beta) - log_gamma(alpha)


def _beta_of_mean(mu: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    return mu * nu, (1 - mu) * nu


def _normal_family(support: tuple[float, float], name: str, arguments: Any) -> Distribution:
    return Distribution(
        {"mu": 0, "sigma": 1},
        support,
        name,
        arguments,
        {"sigma": 1},
        _normal,
        _per_scale,
        others={("mu", "tau"): lambda mu, tau: (mu, tau**-0.5)},
        location_and_scale=("mu", "sigma"),
    )


DISTRIBUTIONS = {
    "Normal": _normal_family(_REAL, "norm", lambda mu, sigma: (mu, sigma)),
    "StudentT": Distribution(
        {"nu": None, "mu": 0, "sigma": 1},
        _REAL,
        "t",
        lambda nu, mu, sigma: (nu, mu, sigma),
        {"sigma": 1},
        lambda r, nu, mu, sigma: -(nu + 1) / 2 * np.log1p(np.square((r - mu) / sigma) / nu),
        lambda nu, mu, sigma: (
            log_gamma((nu + 1) / 2) - log_gamma(nu / 2) - np.log(nu) / 2 - np.log(sigma)
        ),
        others={("nu", "mu", "lam"): lambda nu, mu, lam: (nu, mu, lam**-0.5)},
        location_and_scale=("mu", "sigma"),
    ),
    "Cauchy": Distribution(
        {"alpha": None, "beta": None},
        _REAL,
        "cauchy",
        lambda alpha, beta: (alpha, beta),
        {"beta": 1},
        lambda r, alpha, beta: -np.log1p(np.square((r - alpha) / beta)),
        _per_scale,
        signed=("alpha",),
        location_and_scale=("alpha", "beta"),
    ),
    "Laplace": Distribution(
        {"mu": None, "b": None},
        _REAL,
        "laplace",
        lambda mu, b: (mu, b),
        {"b": 1},
        lambda r, mu, b: -abs(r - mu) / b,
        _per_scale,
        location_and_scale=("mu", "b"),
    ),
    "HalfNormal": Distribution(
        {"sigma": 1},
        _POSITIVE,
        "halfnorm",
        lambda sigma: (0, sigma),
        {"sigma": 1},
        lambda r, sigma: r - 0.5 * np.square(np.exp(r) / sigma),
        _per_scale,
        others={("tau",): lambda tau: (tau**-0.5,)},
    ),
    "HalfCauchy": Distribution(
        {"beta": None},
        _POSITIVE,
        "halfcauchy",
        lambda beta: (0, beta),
        {"beta": 1},
        lambda r, beta: r - np.logaddexp(0, 2 * (r - np.log(beta))),
        _per_scale,
    ),
    "Exponential": Distribution(
        {"lam": 1},
        _POSITIVE,
        "expon",
        lambda lam: (0, 1 / lam),
        {"lam": -1},
        lambda r, lam: r - lam * np.exp(r),
        np.log,
        others={("scale",): lambda scale: (1 / scale,)},
    ),
    "Gamma": Distribution(
        {"alpha": None, "beta": None},
        _POSITIVE,
        "gamma",
        lambda alpha, beta: (alpha, 0, 1 / beta),
        {"alpha": -2, "beta": -2},
        lambda r, alpha, beta: alpha * r - beta * np.exp(r),
        _gamma_constant,
        signed=(),
        others={("mu", "sigma"): lambda mu, sigma: ((mu / sigma) ** 2, mu / sigma**2)},
    ),
    "InverseGamma": Distribution(
        {"alpha": None, "beta": None},
        _POSITIVE,
        "invgamma",
        lambda alpha, beta: (alpha, 0, beta),
        {"beta": 1},
        lambda r, alpha, beta: -alpha * r - beta * np.exp(-r),
        _gamma_constant,
        signed=(),
        others={
            ("mu", "sigma"): lambda mu, sigma: (2 + (mu / sigma) ** 2, mu * (1 + (mu / sigma) ** 2))
        },
    ),
    "LogNormal": _normal_family(_POSITIVE, "lognorm", lambda mu, sigma: (sigma, 0, np.exp(mu))),
    "Beta": Distribution(
        {"alpha": None, "beta": None},
        (0, 1),
        "beta",
        lambda alpha, beta: (alpha, beta),
        {},
        lambda r, alpha, beta: (alpha + beta) * log_expit(r) - beta * r,
        lambda alpha, beta: log_gamma(alpha + beta) - log_gamma(alpha) - log_gamma(beta),
        signed=(),
        others={
            ("mu", "nu"): _beta_of_mean,
            ("mu", "sigma"): lambda mu, sigma: _beta_of_mean(mu, mu * (1 - mu) / sigma**2 - 1),
        },
    ),
    "Dirichlet": Distribution(
        {"a": None}, (0, 1), "dirichlet", lambda a: (a,), {}, lambda r, a: a * log_shares(r), None
    ),
    "Uniform": Distribution(
        {"lower": 0, "upper": 1},
        _REAL,
        "uniform",
        lambda lower, upper: (lower, upper - lower),
        {},
        lambda r, lower, upper: 2 * log_expit(r) - r,
        None,
    ),
}


def with_remainder(shares: Floats) -> Floats:
    return np.concatenate([shares, 1 - shares.sum(axis=-1, keepdims=True)], axis=-1)


@dataclass(frozen=True)
class _Shares:
    """A Dirichlet with the methods of SciPy's univariate laws, on all shares but the last."""

    a: Floats

    def logpdf(self, values: Floats) -> Floats:
        constant = gammaln(self.a.sum()) - gammaln(self.a).sum()
        joint = constant + xlogy(self.a - 1, with_remainder(values)).sum(axis=-1, keepdims=True)
        return joint / values.shape[-1] + np.zeros_like(values)

    def rvs(self, size: tuple[int, int], random_state: np.random.Generator) -> Floats:
        return random_state.dirichlet(self.a, size[0])[:, :-1]

    def ppf(self, level: float) -> Floats:
        """Stands in for a quantile, which only sizes the chains' starting points."""
        return (self.a / self.a.sum())[:-1] * level


def frozen(name: str, parameters: Mapping[str, Floats]) -> Any:
    """SciPy's law with these parameters."""
    from scipy import stats

    if name == "Dirichlet":
        return _Shares(parameters["a"])
    kind = DISTRIBUTIONS[name]
    return getattr(stats, kind.scipy_name)(*kind.scipy_arguments(*parameters.values()))
