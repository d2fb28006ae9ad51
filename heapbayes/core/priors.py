"""Priors, named as in PyMC. SciPy evaluates them, so reweighting needs no graph."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.special import gammaln, logit, xlogy

from heapbayes.core.types import Floats, Tensor
from heapbayes.data.options import choice, suggest
from heapbayes.errors import SpecificationError


@dataclass(frozen=True)
class _Distribution:
    defaults: dict[str, float | None]
    support: tuple[float, float]
    scipy_name: str
    scipy_arguments: Callable[..., tuple[Any, ...]]
    widens: dict[str, int]
    """The power of a factor by which each parameter changes when the spread grows by it."""
    signed: tuple[str, ...] = ("mu", "lower", "upper")


_REAL, _POSITIVE = (-np.inf, np.inf), (0.0, np.inf)
_KINDS = {
    "Normal": _Distribution(
        {"mu": 0, "sigma": 1}, _REAL, "norm", lambda m, s: (m, s), {"sigma": 1}
    ),
    "StudentT": _Distribution(
        {"nu": None, "mu": 0, "sigma": 1}, _REAL, "t", lambda n, m, s: (n, m, s), {"sigma": 1}
    ),
    "Cauchy": _Distribution(
        {"alpha": None, "beta": None}, _REAL, "cauchy", lambda a, b: (a, b), {"beta": 1}, ("alpha",)
    ),
    "Laplace": _Distribution(
        {"mu": None, "b": None}, _REAL, "laplace", lambda m, b: (m, b), {"b": 1}
    ),
    "HalfNormal": _Distribution(
        {"sigma": 1}, _POSITIVE, "halfnorm", lambda s: (0, s), {"sigma": 1}
    ),
    "HalfCauchy": _Distribution(
        {"beta": None}, _POSITIVE, "halfcauchy", lambda b: (0, b), {"beta": 1}
    ),
    "Exponential": _Distribution({"lam": 1}, _POSITIVE, "expon", lambda r: (0, 1 / r), {"lam": -1}),
    "Gamma": _Distribution(
        {"alpha": None, "beta": None},
        _POSITIVE,
        "gamma",
        lambda a, b: (a, 0, 1 / b),
        {"alpha": -2, "beta": -2},
    ),
    "InverseGamma": _Distribution(
        {"alpha": None, "beta": None}, _POSITIVE, "invgamma", lambda a, b: (a, 0, b), {"beta": 1}
    ),
    "LogNormal": _Distribution(
        {"mu": 0, "sigma": 1}, _POSITIVE, "lognorm", lambda m, s: (s, 0, np.exp(m)), {"sigma": 1}
    ),
    "Beta": _Distribution({"alpha": None, "beta": None}, (0, 1), "beta", lambda a, b: (a, b), {}),
    "Dirichlet": _Distribution({"a": None}, (0, 1), "dirichlet", lambda a: (a,), {}),
    "Uniform": _Distribution(
        {"lower": 0, "upper": 1}, _REAL, "uniform", lambda a, b: (a, b - a), {}
    ),
}


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Prior:
    """A distribution with PyMC's name and parameters, such as `Prior("Beta", alpha=1, beta=3)`.

    A parameter is one number, or a list with one for each label that the prior covers.
    """

    distribution: str
    _parameters: dict[str, Floats]

    def __init__(self, distribution: str, **parameters: Any) -> None:
        kind = _KINDS[choice("distribution", distribution, list(_KINDS))]
        for name in parameters.keys() - kind.defaults.keys():
            raise SpecificationError(
                f"A {distribution} prior takes {' and '.join(kind.defaults)}, not {name!r}."
            )
        values = {}
        for name, given in (kind.defaults | parameters).items():
            try:
                value = np.array(given, dtype=float)
            except (TypeError, ValueError):
                value = np.array(np.nan)
            positive = name not in kind.signed
            if value.ndim > 1 or not np.isfinite(value).all() or (positive and (value <= 0).any()):
                raise SpecificationError(
                    f"A {distribution} prior needs {name}=, as a {'positive ' * positive}number "
                    f"or a list of them; got {given!r}."
                )
            value.flags.writeable = False
            values[name] = value
        if len({value.size for value in values.values()} - {1}) > 1:
            raise SpecificationError(f"The lists of a {distribution} prior must have one length.")
        if distribution == "Uniform" and (values["lower"] >= values["upper"]).any():
            raise SpecificationError("A Uniform prior needs lower below upper.")
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "_parameters", values)

    @property
    def parameters(self) -> Mapping[str, Floats]:
        """By name, with the defaults filled in."""
        return MappingProxyType(self._parameters)

    def arguments(self) -> dict[str, Any]:
        """The keywords that build it again, as plain values."""
        values = {name: value.tolist() for name, value in self._parameters.items()}
        return {"distribution": self.distribution, **values}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.arguments() == other.arguments()

    def __hash__(self) -> int:
        return hash(self.distribution)

    def __repr__(self) -> str:
        def short(value: Floats) -> str:
            if np.ptp(value) <= 1e-9 * np.abs(value).max():
                return f"{value.flat[0]:.3g}"
            return f"[{', '.join(f'{x:.3g}' for x in value[:4])}{', ...' * (value.size > 4)}]"

        listed = ", ".join(f"{name}={short(value)}" for name, value in self._parameters.items())
        return f"{self.distribution}({listed})"

    @property
    def support(self) -> tuple[Any, Any]:
        """The lowest and the highest possible value."""
        if self.distribution == "Uniform":
            return self._parameters["lower"], self._parameters["upper"]
        return _KINDS[self.distribution].support

    def to_scipy(self) -> Any:
        """The same law as a frozen SciPy distribution."""
        from scipy import stats

        if is_joint(self):
            return _Shares(self._parameters["a"])
        kind = _KINDS[self.distribution]
        return getattr(stats, kind.scipy_name)(*kind.scipy_arguments(*self._parameters.values()))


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


def with_remainder(shares: Floats) -> Floats:
    return np.concatenate([shares, 1 - shares.sum(axis=-1, keepdims=True)], axis=-1)


def to_real(prior: Prior, values: Floats) -> Floats:
    """PyMC's default transform to the whole line."""
    if is_joint(prior):
        logs = np.log(with_remainder(values))
        return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]
    lower, upper = prior.support
    if np.isfinite(upper).all():
        return logit((values - lower) / (upper - lower))
    return np.log(values) if np.isfinite(lower) else values


def _log_expit(real: Tensor) -> Tensor:
    return -np.logaddexp(0, -real)


def _log_shares(real: Tensor) -> Tensor:
    logs = np.concatenate([real, -real.sum(-1, keepdims=True)], axis=-1)
    return logs - reduce(np.logaddexp, (logs[..., [i]] for i in range(logs.shape[-1])))


def from_real(prior: Prior, real: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `to_real`, and the log of its derivative. It may be traced."""
    if is_joint(prior):
        logs = _log_shares(real)
        stretch = np.log(logs.shape[-1]) + logs.sum(axis=-1, keepdims=True)
        return np.exp(logs[..., :-1]), stretch / real.shape[-1] + np.zeros(real.shape)
    lower, upper = prior.support
    if np.isfinite(upper).all():
        log_share = _log_expit(real)
        stretch = np.log(upper - lower) + 2 * log_share - real
        return lower + (upper - lower) * np.exp(log_share), stretch
    return (np.exp(real), real) if np.isfinite(lower) else (real, np.zeros(real.shape))


_LOG_KERNELS: dict[str, Callable[..., Tensor]] = {
    "Normal": lambda r, mu, sigma: -0.5 * np.square((r - mu) / sigma),
    "StudentT": lambda r, nu, mu, sigma: -(nu + 1) / 2 * np.log1p(np.square((r - mu) / sigma) / nu),
    "Cauchy": lambda r, alpha, beta: -np.log1p(np.square((r - alpha) / beta)),
    "Laplace": lambda r, mu, b: -abs(r - mu) / b,
    "HalfNormal": lambda r, sigma: r - 0.5 * np.square(np.exp(r) / sigma),
    "HalfCauchy": lambda r, beta: r - np.logaddexp(0, 2 * (r - np.log(beta))),
    "Exponential": lambda r, lam: r - lam * np.exp(r),
    "Gamma": lambda r, alpha, beta: alpha * r - beta * np.exp(r),
    "InverseGamma": lambda r, alpha, beta: -alpha * r - beta * np.exp(-r),
    "LogNormal": lambda r, mu, sigma: -0.5 * np.square((r - mu) / sigma),
    "Beta": lambda r, alpha, beta: (alpha + beta) * _log_expit(r) - beta * r,
    "Dirichlet": lambda r, a: a * _log_shares(r),
    "Uniform": lambda r, lower, upper: 2 * _log_expit(r) - r,
}


def log_kernel(prior: Prior, real: Tensor) -> Tensor:
    """Terms that sum to the log density of `to_real`, up to a constant. It may be traced."""
    return _LOG_KERNELS[prior.distribution](real, **prior.parameters)


def read_priors(priors: Mapping[str, Prior] | None) -> dict[str, Prior]:
    if priors is None:
        return {}
    if not isinstance(priors, Mapping) or not all(isinstance(p, Prior) for p in priors.values()):
        raise SpecificationError(
            'priors must map names to priors, as in {"p": hb.Prior("Beta", alpha=1, beta=3)}.'
        )
    return dict(priors)


def refuse_unknown(priors: Mapping[str, Prior], known: list[str]) -> None:
    for name in priors:
        if name not in known:
            raise SpecificationError(
                f"The model has no prior named {name!r}. The names are labels without their "
                f"brackets, and a list gives each label its own value. {suggest(name, known)}"
            )


def is_joint(prior: Prior) -> bool:
    """A Dirichlet covers shares that sum to one. The last is implied, and is not stored."""
    return prior.distribution == "Dirichlet"


def widened(prior: Prior, factor: float) -> Prior:
    powers = _KINDS[prior.distribution].widens
    values = {name: v * factor ** powers.get(name, 0) for name, v in prior.parameters.items()}
    return Prior(prior.distribution, **values)
