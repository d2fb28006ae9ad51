"""Priors, named as in PyMC. SciPy evaluates them, so reweighting needs no graph."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.special import logit

from heapbayes.core.prior_families import (
    DISTRIBUTIONS,
    frozen,
    log_expit,
    log_shares,
    with_remainder,
)
from heapbayes.errors import SpecificationError
from heapbayes.validate.options import choice
from heapbayes.validate.types import Floats, Tensor

type Parents = Mapping[str, Tensor]
"""The values of those parameters of a prior that are priors themselves."""

_NO_PARENTS: Parents = MappingProxyType({})


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Prior:
    """A distribution with PyMC's name and parameters, such as `Prior("Beta", alpha=1, beta=3)`.

    A parameter is one number; a list with one for each label that the prior covers; or another
    `Prior`, which is then one variable that those labels share. Any of PyMC's parameterisations
    will do, such as `Prior("Beta", mu=0.3, nu=10)`.

    Parameters
    ----------
    distribution : str
        PyMC's name for it, such as "Normal".
    **parameters
        Its parameters, by PyMC's names.

    Examples
    --------
    >>> float(hb.Prior("Beta", alpha=1, beta=3).to_scipy().mean())
    0.25
    """

    distribution: str
    _parameters: dict[str, Any]

    def __init__(self, distribution: str, **parameters: Any) -> None:
        kind = DISTRIBUTIONS[choice("distribution", distribution, list(DISTRIBUTIONS))]
        values = {
            name: _checked(distribution, name, parameters.get(name, kind.defaults.get(name)))
            for name in _parameterisation(distribution, parameters)
        }
        numbers = [value for value in values.values() if not isinstance(value, Prior)]
        if len({value.size for value in numbers} - {1}) > 1:
            raise SpecificationError(f"The lists of a {distribution} prior must have one length.")
        if distribution == "Beta" and "sigma" in values:
            mu, sigma = values.values()
            if len(numbers) < 2 or (sigma**2 >= mu * (1 - mu)).any():
                raise SpecificationError(
                    "A Beta prior with mu and sigma needs numbers with sigma² below mu (1 − mu). "
                    "Lower sigma, or give mu and nu."
                )
        if len(numbers) == len(values):
            usual = _usual_parameters(distribution, values)
            values = {name: _checked(distribution, name, value) for name, value in usual.items()}
        if distribution == "Uniform" and (values["lower"] >= values["upper"]).any():
            raise SpecificationError("A Uniform prior needs lower below upper.")
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "_parameters", values)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """By name, with the defaults filled in: arrays, or priors."""
        return MappingProxyType(self._parameters)

    def arguments(self) -> dict[str, Any]:
        """The keywords that build it again, as plain values and priors.

        Returns
        -------
        dict
            Plain values by keyword.
        """
        values = {n: v if isinstance(v, Prior) else v.tolist() for n, v in self._parameters.items()}
        return {"distribution": self.distribution, **values}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.arguments() == other.arguments()

    def __hash__(self) -> int:
        return hash(self.distribution)

    def __repr__(self) -> str:
        def short(value: Floats | Prior) -> str:
            if isinstance(value, Prior):
                return repr(value)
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
        return DISTRIBUTIONS[self.distribution].support

    def to_scipy(self) -> Any:
        """The same law as a frozen SciPy distribution.

        Returns
        -------
        scipy.stats.rv_continuous
            Frozen at the prior's parameters.
        """
        if nested_in(self):
            raise SpecificationError(
                f"{self} has a prior as a parameter, and SciPy has no such law. For draws from it, "
                "use pm.sample_prior_predictive on the model's to_pymc()."
            )
        return frozen(self.distribution, self._parameters)


def _parameterisation(distribution: str, given: Mapping[str, Any]) -> tuple[str, ...]:
    kind = DISTRIBUTIONS[distribution]
    ways = [tuple(kind.defaults), *kind.others]
    for names in ways:
        if given.keys() <= set(names):
            return names
    odd = [name for name in given if not any(name in names for names in ways)]
    wrong = repr(odd[0]) if odd else f"{' and '.join(given)} together"
    raise SpecificationError(
        f"A {distribution} prior takes {', or '.join(map(' and '.join, ways))}, not {wrong}."
    )


def _checked(distribution: str, name: str, given: Any) -> Any:
    """A parameter as an array, or as a prior."""
    kind = DISTRIBUTIONS[distribution]
    is_positive, is_share = name not in kind.signed, (distribution, name) == ("Beta", "mu")
    low, high = 0 if is_positive else -np.inf, 1 if is_share else np.inf
    if (prior := as_prior(given, is_parameter=True)) is not None:
        if kind.log_constant is None:
            raise SpecificationError(
                f"A {distribution} prior needs numbers, not a prior, as {name}."
            )
        if np.any(prior.support[0] < low) or np.any(prior.support[1] > high):
            raise SpecificationError(
                f"{name} of a {distribution} prior lies between {low:g} and {high:g}, but {prior} "
                f"reaches outside that range. Use {'Beta' if is_share else 'HalfNormal or Gamma'}."
            )
        return prior
    try:
        value = np.array(given, dtype=float)
    except (TypeError, ValueError):
        value = np.array(np.nan)
    if value.ndim > 1 or not ((value > low) & (value < high)).all():
        raise SpecificationError(
            f"A {distribution} prior needs {name}=, as a {'positive ' * is_positive}number"
            f"{' below 1' * is_share} or a list of them; got {given!r}."
        )
    value.flags.writeable = False
    return value


def as_prior(given: Any, is_parameter: bool = False) -> Prior | None:
    """Ours as it is, and one of pymc-extras by its distribution and parameters."""
    if isinstance(given, Prior):
        return given
    if not (hasattr(given, "distribution") and hasattr(given, "parameters")):
        return None
    if getattr(given, "transform", None):
        raise SpecificationError(
            f"The prior {given} has a transform, which cannot be followed. State the law of the "
            "value itself, such as LogNormal for the exp of a Normal."
        )
    if is_parameter and getattr(given, "dims", None):
        raise SpecificationError(
            f"The prior {given} is a parameter of another, so it is one variable. Leave out dims."
        )
    return Prior(given.distribution, **given.parameters)


def nested_in(prior: Prior) -> dict[str, Prior]:
    """Its parameters that are priors."""
    return {name: value for name, value in prior.parameters.items() if isinstance(value, Prior)}


def _usual_parameters(distribution: str, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    kind = DISTRIBUTIONS[distribution]
    if (convert := kind.others.get(tuple(values))) is None:
        return dict(values)
    return dict(zip(kind.defaults, convert(**values), strict=True))


def parameters_given(prior: Prior, parents: Parents) -> dict[str, Tensor]:
    """In PyMC's first parameterisation. It may be traced."""
    return _usual_parameters(prior.distribution, {**prior.parameters, **parents})


def entry_of(prior: Prior, entry: int) -> Prior:
    """The prior of one of the labels that it covers."""
    values = {
        name: value if isinstance(value, Prior) else value.flat[entry % value.size]
        for name, value in prior.parameters.items()
    }
    return Prior(prior.distribution, **values)


def to_real(prior: Prior, values: Floats) -> Floats:
    """PyMC's default transform to the whole line."""
    if is_joint(prior):
        logs = np.log(with_remainder(values))
        return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]
    lower, upper = prior.support
    if np.isfinite(upper).all():
        return logit((values - lower) / (upper - lower))
    return np.log(values) if np.isfinite(lower) else values


def from_real(prior: Prior, real: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `to_real`, and the log of its derivative. It may be traced."""
    if is_joint(prior):
        logs = log_shares(real)
        stretch = np.log(logs.shape[-1]) + logs.sum(axis=-1, keepdims=True)
        return np.exp(logs[..., :-1]), stretch / real.shape[-1] + np.zeros(real.shape)
    lower, upper = prior.support
    if np.isfinite(upper).all():
        log_share = log_expit(real)
        stretch = np.log(upper - lower) + 2 * log_share - real
        return lower + (upper - lower) * np.exp(log_share), stretch
    return (np.exp(real), real) if np.isfinite(lower) else (real, np.zeros(real.shape))


def log_kernel(prior: Prior, real: Tensor, parents: Parents = _NO_PARENTS) -> Tensor:
    """Terms that sum to the log density of `to_real`, up to a constant. It may be traced."""
    kind, values = DISTRIBUTIONS[prior.distribution], parameters_given(prior, parents).values()
    terms = kind.log_kernel(real, *values)
    return terms + kind.log_constant(*values) if parents and kind.log_constant else terms


def read_priors(priors: Mapping[str, Any] | None) -> dict[str, Prior]:
    if priors is None:
        return {}
    if isinstance(priors, Mapping):
        found = {str(name): prior for name, one in priors.items() if (prior := as_prior(one))}
        if len(found) == len(priors):
            return found
    raise SpecificationError(
        'priors must map names to priors, as in {"p": hb.Prior("Beta", alpha=1, beta=3)}.'
    )


def is_joint(prior: Prior) -> bool:
    """A Dirichlet covers shares that sum to one. The last is implied, and is not stored."""
    return prior.distribution == "Dirichlet"


def widened(prior: Prior, factor: float) -> Prior:
    powers = DISTRIBUTIONS[prior.distribution].widens
    values = {name: v * factor ** powers.get(name, 0) for name, v in prior.parameters.items()}
    return Prior(prior.distribution, **values)
