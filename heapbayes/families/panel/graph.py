"""The composite likelihood for PyMC, stretched so that its curvature is the sandwich's.

A unit enters many switches, so the plain sum claims too much information, and would also drown
the prior. As in Chandler and Bate (2007) and Ribatet, Cooley and Davison (2012), it is evaluated
at θ₀ + C (θ − θ₀), where θ₀ is its maximum and C′ H C is the inverse of the sandwich variance.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from heapbayes.core.matrices import matrix_power
from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.families.panel.pairs import Switches
from heapbayes.validate.types import Floats, Ints, Tensor

if TYPE_CHECKING:
    from heapbayes.compiled.routines import CFunction


class AdjustedLikelihood:
    """The stretched composite likelihood, as a graph and as a C function."""

    def __init__(
        self, likelihood: CompositeLikelihood, theta: Floats, model_based: Floats, sandwich: Floats
    ) -> None:
        self._likelihood = likelihood
        self._centre = theta
        root = matrix_power(model_based, 0.5)
        inverse_root = np.linalg.inv(root)
        relative_variance = inverse_root @ sandwich @ inverse_root
        self._stretch = root @ matrix_power(relative_variance, -0.5) @ inverse_root

    @cached_property
    def _weighted_switches(self) -> tuple[Ints, Switches]:
        """The pair of each switch, and the switches with their pairs' weights in `times`."""
        pair, switches = self._likelihood.pairs.all_switches()
        return pair, switches._replace(times=switches.times * self._likelihood.weights[pair])

    def inputs(self, theta: Tensor) -> Tensor:
        """Where the plain likelihood is evaluated."""
        return self._centre + ((theta - self._centre) * self._stretch).sum(axis=1)

    def potential(self, theta: Tensor) -> Tensor:
        import pytensor.tensor as pt

        pairs = self._likelihood.pairs
        pair, switches = self._weighted_switches
        stretched = self.inputs(theta)
        n_slopes = len(pairs.change)
        index = pt.dot(stretched[:n_slopes], pairs.change)[pair] if n_slopes else 0.0
        inverse_sigma = pt.exp(-pt.dot(stretched[n_slopes:], pairs.scale))[pair]
        v = (index - switches.gap) * (switches.sign * inverse_sigma)
        return -(switches.times * pt.softplus(-v)).sum()

    @property
    def cost(self) -> int:
        pair, _ = self._weighted_switches
        return self._likelihood.pairs.change.size + 4 * len(pair)

    def routine(self) -> "CFunction":
        from heapbayes.families.panel.routine import routine_of

        pair, switches = self._weighted_switches
        return routine_of(self._likelihood.pairs, pair, switches)

    def value_at(self, theta: Floats) -> float:
        return self._likelihood.value(self.inputs(theta))
