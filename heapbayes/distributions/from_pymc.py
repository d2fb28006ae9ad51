"""Any distribution of a true value, through the `logp` and `logcdf` that PyMC has for it."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import DisconnectedType
from pytensor.graph.replace import graph_replace

from heapbayes.distributions.latent import Latent, Probability
from heapbayes.distributions.recipe import Recipe, is_discrete
from heapbayes.distributions.tensors import (
    as_whole,
    in_front,
    is_finite,
    log_complement,
    log_mixture,
    without_gradient,
)
from heapbayes.validate.types import Tensor

_LEAST_GAP = 1e-9
"""Two logs of a cdf that differ by less may have under seven digits in their difference."""
_NEARLY_UNDERFLOWING = (-746.0, -690.0)
"""If such a log was taken of a number, that has few digits and its reciprocal may overflow."""
_NEARLY_CERTAIN = -1e-300
"""Above this log, the opposite tail is about to underflow."""
_SMALL_SHARE = 1e-6
"""Of a window: the step of a finite difference, and the least fall of the log density."""
_FLATTENED_SHARE = 0.25
"""The share of a tail's fall that is flattened. The rest takes the integrand smoothly to zero."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class FromPyMC(Latent):
    """A window is a difference of the cdf or, where that has lost its digits, a quadrature.

    PyMC's gradients may be NaN where a probability is zero or one. So each function is evaluated
    twice: once to find those points, and once with a typical value in their place.
    """

    def __init__(self, dist: Tensor) -> None:
        self._dist = dist
        self.is_discrete = is_discrete(dist)

    def _evaluate(self, log: Callable[..., Tensor], points: Tensor) -> Tensor:
        """Evaluate `pm.logp`, `pm.logcdf` or `pm.logccdf`, with a gradient where that is safe."""
        if self.is_discrete:
            points = as_whole(points)
        probe = without_gradient(log(self._dist, points, warn_rvs=False))
        is_safe = is_finite(probe)
        if log is not pm.logp:
            lowest, highest = _NEARLY_UNDERFLOWING
            is_safe = is_safe & (probe < _NEARLY_CERTAIN) & ((probe < lowest) | (probe > highest))
        typical = without_gradient(support_point(self._dist))
        logs = log(self._dist, pt.switch(is_safe, points, typical), warn_rvs=False)
        return pt.switch(is_safe, logs, pt.switch(is_finite(probe), probe, -np.inf))

    def log_mass(self, whole: Tensor) -> Tensor:
        if self.is_discrete:
            return self._evaluate(pm.logp, whole)
        return super().log_mass(whole)

    def log_up_to(self, point: Tensor) -> Tensor:
        return self._evaluate(pm.logcdf, point)

    def log_above(self, point: Tensor) -> Tensor:
        return self._evaluate(pm.logccdf, point)

    def between(self, low: Tensor, high: Tensor) -> Probability:
        if self.is_discrete:
            low = pt.floor(low)
            high = pt.floor(high)
        low, high = pt.broadcast_arrays(pt.atleast_Nd(low, n=self._dist.ndim), high)
        ends = self.log_up_to(pt.stack([low, high]))
        is_sound = (ends[1] > _NEARLY_UNDERFLOWING[1]) & (ends[0] < ends[1] - _LEAST_GAP)
        log_share = log_complement(pt.switch(is_sound, ends[0] - ends[1], 0.0))
        is_open = high > low
        # An empty window takes no part, but the quadrature needs it to have a width.
        far = self._far_tail(pt.any(is_open & ~is_sound), low, pt.switch(is_open, high, low + 1))
        return Probability(is_open, pt.switch(is_sound, ends[1] + log_share, far))

    def _far_tail(self, is_needed: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Give the quadrature. It and its gradient are computed only if it is needed."""
        recipe = Recipe(self._dist)
        inputs = [is_needed.type(), low.type(), high.type(), *recipe.placeholders]
        logs = FromPyMC(recipe.dist).log_integral(inputs[1], inputs[2])
        return _only_if(inputs, logs)(is_needed, low, high, *recipe.arguments)

    def log_integral(self, low: Tensor, high: Tensor) -> Tensor:
        """Apply Gauss's rule to the density, in the variable that flattens an exponential tail."""
        width = high - low
        step = pt.ones_like(width) if self.is_discrete else _SMALL_SHARE * width
        nudge = step / 2
        probes = pt.stack([low + nudge, low + nudge + step, high - nudge, high - nudge - step])
        probed = self._log_density(probes)
        if not self.is_discrete:  # A density's integral does not depend on the rate.
            probed = without_gradient(probed)
        is_falling = probed[0] > probed[2]
        fall = pt.switch(is_falling, probed[0] - probed[1], probed[2] - probed[3]) / step
        fall = pt.maximum(pt.switch(is_finite(fall), fall, 0.0), _SMALL_SHARE / width)

        rate = _FLATTENED_SHARE * fall
        total = -pt.expm1(-rate * width)
        distances = -pt.log1p(-total * in_front((_NODES + 1) / 2, total)) / rate
        weights = in_front(_WEIGHTS / 2, total) * total / rate * pt.exp(rate * distances)
        if self.is_discrete:
            # Each mass is spread over its unit as the tail falls, which smooths the jumps away.
            weights = weights * fall * pt.exp(-fall * (distances % 1)) / -pt.expm1(-fall)
        points = pt.switch(is_falling, low + distances, high - distances)
        return log_mixture(weights, self._log_density(points))

    def _log_density(self, points: Tensor) -> Tensor:
        """Give the log density, or the log mass of the whole number whose unit holds the point."""
        return self._evaluate(pm.logp, pt.ceil(points) if self.is_discrete else points)


def _is_real(given: Tensor) -> bool:
    return isinstance(given, pt.TensorVariable) and given.dtype.startswith("float")


def _only_if(inputs: list[Tensor], result: Tensor) -> OpFromGraph:
    """Make an operation that gives the result if its first input is true, and otherwise zeros.

    `ifelse` alone would skip the result, but work through its gradient with zeros.
    """

    def pullback(given: list[Tensor], outputs: list[Tensor], slopes: list[Tensor]) -> list[Tensor]:
        copy = graph_replace(result, dict(zip(inputs, given, strict=True)), strict=False)
        gradients = []
        for argument in given:
            if not _is_real(argument):
                gradients.append(DisconnectedType()())
                continue
            gradient = pt.grad(
                None, argument, known_grads={copy: slopes[0]}, disconnected_inputs="ignore"
            )
            gradients.append(pytensor.ifelse(given[0], gradient, pt.zeros_like(argument)))
        return gradients

    connections = [[_is_real(given)] for given in inputs]
    return OpFromGraph(
        inputs,
        [pytensor.ifelse(inputs[0], result, pt.zeros_like(result))],
        inline=True,
        pullback=pullback,
        connection_pattern=connections,
        on_unused_input="ignore",
    )
