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
_MOST_SHOWN = 4
"""The entries of a list of parameters that a prior prints."""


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
        family = DISTRIBUTIONS[choice("distribution", distribution, list(DISTRIBUTIONS))]
        given = family.defaults | parameters
        values = {
            name: _checked(distribution, name, given.get(name))
            for name in _parameterisation(distribution, parameters)
        }
        arrays = [value for value in values.values() if not isinstance(value, Prior)]
        list_lengths = {array.size for array in arrays} - {1}
        if len(list_lengths) > 1:
            raise SpecificationError(f"The lists of a {distribution} prior must have one length.")
        if distribution == "Beta" and "sigma" in values:
            _check_beta_moments(values["mu"], values["sigma"])
        # With a prior among them, the parameters can be converted only once it has a value.
        if len(arrays) == len(values):
            usual = _usual_parameters(distribution, values)
            values = {name: _checked(distribution, name, value) for name, value in usual.items()}
        if distribution == "Uniform" and (values["lower"] >= values["upper"]).any():
            raise SpecificationError("A Uniform prior needs lower below upper.")
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "_parameters", values)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The parameters by name, with the defaults filled in: arrays, or priors."""
        return MappingProxyType(self._parameters)

    def arguments(self) -> dict[str, Any]:
        """The keywords that build it again, as plain values and priors.

        Returns
        -------
        dict
            Plain values by keyword.
        """
        arguments: dict[str, Any] = {"distribution": self.distribution}
        for name, value in self._parameters.items():
            arguments[name] = value if isinstance(value, Prior) else value.tolist()
        return arguments

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.arguments() == other.arguments()

    def __hash__(self) -> int:
        return hash(self.distribution)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={_short(value)}" for name, value in self._parameters.items())
        return f"{self.distribution}({listed})"

    @property
    def support(self) -> tuple[Any, Any]:
        """The lowest and the highest possible value."""
        if self.distribution == "Uniform":
            return self._parameters["lower"], self._parameters["upper"]
        return DISTRIBUTIONS[self.distribution].support

    def to_scipy(self) -> Any:
        """The same prior as a frozen SciPy distribution.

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


def _short(parameter: Floats | Prior) -> str:
    """A parameter as it prints. A list whose entries are all but equal prints as one number."""
    if isinstance(parameter, Prior):
        return repr(parameter)
    if np.ptp(parameter) <= 1e-9 * np.abs(parameter).max():
        return f"{parameter.flat[0]:.3g}"
    shown = [f"{entry:.3g}" for entry in parameter[:_MOST_SHOWN]]
    if parameter.size > _MOST_SHOWN:
        shown.append("...")
    return f"[{', '.join(shown)}]"


def _parameterisation(distribution: str, given: Mapping[str, Any]) -> tuple[str, ...]:
    """The names in the first of the family's parameterisations that has all the given ones."""
    family = DISTRIBUTIONS[distribution]
    parameterisations = [tuple(family.defaults), *family.alternatives]
    for names in parameterisations:
        if given.keys() <= set(names):
            return names
    known = {name for names in parameterisations for name in names}
    unknown = [name for name in given if name not in known]
    wrong = repr(unknown[0]) if unknown else f"{' and '.join(given)} together"
    accepted = ", or ".join(" and ".join(names) for names in parameterisations)
    raise SpecificationError(f"A {distribution} prior takes {accepted}, not {wrong}.")


def _parameter_limits(distribution: str, name: str) -> tuple[float, float]:
    if distribution == "Beta" and name == "mu":
        return 0, 1
    if name in DISTRIBUTIONS[distribution].signed:
        return -np.inf, np.inf
    return 0, np.inf


def _checked(distribution: str, name: str, given: Any) -> Any:
    """A parameter as an array, or as a prior."""
    prior = as_prior(given, is_parameter=True)
    if prior is None:
        return _checked_numbers(distribution, name, given)
    if DISTRIBUTIONS[distribution].log_constant is None:
        raise SpecificationError(f"A {distribution} prior needs numbers, not a prior, as {name}.")
    low, high = _parameter_limits(distribution, name)
    lowest, highest = prior.support
    if np.any(lowest < low) or np.any(highest > high):
        example = "Beta" if high == 1 else "HalfNormal or Gamma"
        raise SpecificationError(
            f"{name} of a {distribution} prior lies between {low:g} and {high:g}, but {prior} "
            f"reaches outside that range. Use {example}."
        )
    return prior


def _checked_numbers(distribution: str, name: str, given: Any) -> Floats:
    low, high = _parameter_limits(distribution, name)
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim > 1 or not ((numbers > low) & (numbers < high)).all():
        wanted = "a positive number" if low == 0 else "a number"
        if high == 1:
            wanted += " below 1"
        raise SpecificationError(
            f"A {distribution} prior needs {name}=, as {wanted} or a list of them; got {given!r}."
        )
    numbers.flags.writeable = False
    return numbers


def _check_beta_moments(mu: Floats | Prior, sigma: Floats | Prior) -> None:
    if isinstance(mu, Prior) or isinstance(sigma, Prior) or (sigma**2 >= mu * (1 - mu)).any():
        raise SpecificationError(
            "A Beta prior with mu and sigma needs numbers with sigma² below mu (1 − mu). "
            "Lower sigma, or give mu and nu."
        )


def as_prior(given: Any, is_parameter: bool = False) -> Prior | None:
    """A `Prior` as it is, or one of pymc-extras converted; None for anything else."""
    if isinstance(given, Prior):
        return given
    # That package is no dependency, so its priors are known by their attributes.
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


def read_priors(priors: Mapping[str, Any] | None) -> dict[str, Prior]:
    """Check what a user gave as `priors`."""
    if priors is None:
        return {}
    if isinstance(priors, Mapping):
        converted = {str(name): as_prior(given) for name, given in priors.items()}
        valid = {name: prior for name, prior in converted.items() if prior is not None}
        if len(valid) == len(priors):
            return valid
    raise SpecificationError(
        'priors must map names to priors, as in {"p": hb.Prior("Beta", alpha=1, beta=3)}.'
    )


def is_joint(prior: Prior) -> bool:
    """Whether it covers shares that sum to one, of which the last is implied and not stored."""
    return prior.distribution == "Dirichlet"


def nested_in(prior: Prior) -> dict[str, Prior]:
    """Those of its parameters that are priors."""
    return {name: value for name, value in prior.parameters.items() if isinstance(value, Prior)}


def _usual_parameters(distribution: str, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The same distribution's parameters in PyMC's first parameterisation."""
    family = DISTRIBUTIONS[distribution]
    convert = family.alternatives.get(tuple(values))
    if convert is None:
        return dict(values)
    return dict(zip(family.defaults, convert(**values), strict=True))


def parameters_given(prior: Prior, parents: Parents) -> dict[str, Tensor]:
    """Its usual parameters, given the values of those that are priors. It may be traced."""
    return _usual_parameters(prior.distribution, {**prior.parameters, **parents})


def entry_of(prior: Prior, entry: int) -> Prior:
    """The prior of one of the labels that it covers."""
    values = {}
    for name, value in prior.parameters.items():
        if isinstance(value, Prior):
            values[name] = value
        else:
            values[name] = value.flat[entry % value.size]  # one number serves every label
    return Prior(prior.distribution, **values)


def widened(prior: Prior, factor: float) -> Prior:
    """The prior with its spread multiplied by `factor`. A bounded one stays as it is."""
    powers = DISTRIBUTIONS[prior.distribution].widening_powers
    values = {
        name: value * factor ** powers.get(name, 0) for name, value in prior.parameters.items()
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
    if np.isfinite(lower):
        return np.log(values)
    return values


def from_real(prior: Prior, real: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `to_real`, and the log of its derivative. It may be traced."""
    if is_joint(prior):
        logs = log_shares(real)
        log_jacobian = np.log(logs.shape[-1]) + logs.sum(axis=-1, keepdims=True)
        # The entries share it equally.
        return np.exp(logs[..., :-1]), log_jacobian / real.shape[-1] + np.zeros(real.shape)
    lower, upper = prior.support
    if np.isfinite(upper).all():
        log_share = log_expit(real)
        log_jacobian = np.log(upper - lower) + 2 * log_share - real
        return lower + (upper - lower) * np.exp(log_share), log_jacobian
    if np.isfinite(lower):
        return np.exp(real), real
    return real, np.zeros(real.shape)


def log_kernel(prior: Prior, real: Tensor, parents: Parents = _NO_PARENTS) -> Tensor:
    """Terms that sum to the log density of `to_real`, up to a constant. It may be traced."""
    family = DISTRIBUTIONS[prior.distribution]
    parameters = parameters_given(prior, parents).values()
    terms = family.log_kernel(real, *parameters)
    # The normalising constant is constant only while no parameter is sampled.
    if parents and family.log_constant is not None:
        return terms + family.log_constant(*parameters)
    return terms
