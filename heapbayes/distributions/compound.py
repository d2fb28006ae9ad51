"""Mixed and truncated true values, and the choice of a way to evaluate any PyMC distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from heapbayes.distributions import closed_forms
from heapbayes.distributions.from_pymc import FromPyMC
from heapbayes.distributions.latent import Latent, Probability
from heapbayes.distributions.recipe import is_discrete, signature_of
from heapbayes.distributions.tensors import LARGEST_VALUE, as_double, log_mixture
from heapbayes.validate.types import Tensor

_CLOSED_FORMS: dict[Any, Callable[..., Latent]] = {
    pm.DiracDelta: closed_forms.PointMass,
    pm.Exponential: closed_forms.Exponential,
    pm.Gamma: closed_forms.Gamma,
    pm.LogNormal: closed_forms.LogNormal,
    pm.NegativeBinomial: closed_forms.NegativeBinomial,
    pm.Normal: closed_forms.Normal,
    pm.Poisson: closed_forms.Poisson,
    pm.Weibull: closed_forms.Weibull,
}
"""Each takes the parameters of PyMC's operation, in their order."""
_MIXTURE_SIGNATURE = "[rng],(w),"
"""How the signature of each mixture starts. PyMC has no public class that includes its hurdles."""


def latent_of(dist: Tensor) -> Latent:
    """Choose the most exact way to evaluate a distribution from `.dist()`."""
    op = dist.owner.op
    for family, closed_form in _CLOSED_FORMS.items():
        if isinstance(op, family):
            return closed_form(*op.dist_params(dist.owner))
    if isinstance(op, pm.TruncatedNormal):
        mu, sigma, lower, upper = op.dist_params(dist.owner)
        return _Truncated(closed_forms.Normal(mu, sigma), lower, upper)
    if isinstance(op, pm.Truncated):
        *inputs, lower, upper = dist.owner.inputs
        untruncated = op.base_rv_op.make_node(*inputs).default_output()
        return _Truncated(latent_of(untruncated), lower, upper)
    if signature_of(dist).startswith(_MIXTURE_SIGNATURE):
        return _Mixture(dist)
    return FromPyMC(dist)


class _Mixture(Latent):
    """A mixture, a hurdle or a zero-inflated distribution, from its components."""

    def __init__(self, dist: Tensor) -> None:
        weights, *components = dist.owner.op.dist_params(dist.owner)
        self._weights = as_double(weights)
        self._components = [latent_of(component) for component in components]
        self.is_discrete = is_discrete(dist)
        self.conditions = (weights >= 0, pt.isclose(weights.sum(axis=-1), 1))
        for component in self._components:
            self.conditions += component.conditions

    def _mixed(self, log: Callable[..., Tensor], *points: Tensor) -> Tensor:
        """Mix `log(component, *points)`. A lone component holds them all on its last axis."""
        if len(self._components) == 1:
            logs = log(self._components[0], *[point[..., None] for point in points])
        else:
            by_component = [log(component, *points) for component in self._components]
            logs = pt.stack(pt.broadcast_arrays(*by_component), axis=-1)
        return log_mixture(self._weights, logs, axis=-1)

    def between(self, low: Tensor, high: Tensor) -> Probability:
        logs = self._mixed(lambda component, *ends: component.between(*ends).log(), low, high)
        return Probability(pt.constant(1.0), logs)

    def log_mass(self, whole: Tensor) -> Tensor:
        return self._mixed(lambda component, point: component.log_mass(point), whole)

    def log_up_to(self, point: Tensor) -> Tensor:
        return self._mixed(lambda component, end: component.log_up_to(end), point)

    def log_above(self, point: Tensor) -> Tensor:
        return self._mixed(lambda component, end: component.log_above(end), point)


def _is_unbounded(bound: Tensor) -> bool:
    # A distribution with a size gives its parameters further axes.
    while bound.owner is not None and isinstance(bound.owner.op, pt.elemwise.DimShuffle):
        bound = bound.owner.inputs[0]
    return isinstance(bound, Constant) and bool(np.isinf(bound.data).all())


class _Truncated(Latent):
    """Another distribution, given that it lies from `lower` to `upper`, both included."""

    def __init__(self, untruncated: Latent, lower: Tensor, upper: Tensor) -> None:
        self._untruncated = untruncated
        self.is_discrete = untruncated.is_discrete
        self.conditions = (*untruncated.conditions, lower <= upper)
        self._has_lower = not _is_unbounded(lower)
        self._has_upper = not _is_unbounded(upper)
        below = pt.ceil(as_double(lower)) - 1 if self.is_discrete else as_double(lower)
        self._below = pt.maximum(below, -LARGEST_VALUE)
        self._upper = pt.minimum(as_double(upper), LARGEST_VALUE)
        if self._has_lower:
            self._log_total = self._log_from(self._below)
        else:
            self._log_total = self._log_until(self._upper)

    def _inside(self, point: Tensor) -> Tensor:
        return pt.clip(point, self._below, self._upper)

    def _log_from(self, point: Tensor) -> Tensor:
        """Give the untruncated log probability from the point to the upper bound."""
        if self._has_upper:
            return self._untruncated.between(point, self._upper).log()
        return self._untruncated.log_above(point)

    def _log_until(self, point: Tensor) -> Tensor:
        """Give the untruncated log probability from the lower bound to the point."""
        if self._has_lower:
            return self._untruncated.between(self._below, point).log()
        return self._untruncated.log_up_to(point)

    def between(self, low: Tensor, high: Tensor) -> Probability:
        window = self._untruncated.between(self._inside(low), self._inside(high))
        return Probability(window.factor, window.log_scale - self._log_total)

    def log_mass(self, whole: Tensor) -> Tensor:
        if not self.is_discrete:
            return super().log_mass(whole)
        is_inside = (whole > self._below) & (whole <= self._upper)
        return pt.switch(is_inside, self._untruncated.log_mass(whole) - self._log_total, -np.inf)

    def log_up_to(self, point: Tensor) -> Tensor:
        return self._log_until(self._inside(point)) - self._log_total

    def log_above(self, point: Tensor) -> Tensor:
        return self._log_from(self._inside(point)) - self._log_total
