"""The composite likelihood for PyMC, stretched so that its curvature is the sandwich's.

A unit enters many switches, so the plain sum claims too much information, and would also drown
the prior. As in Chandler and Bate (2007) and Ribatet, Cooley and Davison (2012), it is evaluated
at ẑ + C (z − ẑ), where C′ H C is the inverse of the sandwich variance.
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
    def __init__(
        self, likelihood: CompositeLikelihood, theta: Floats, model_based: Floats, sandwich: Floats
    ) -> None:
        self._likelihood, self._centre = likelihood, theta
        root = matrix_power(model_based, 0.5)
        inverse = np.linalg.inv(root)
        self._stretch = root @ matrix_power(inverse @ sandwich @ inverse, -0.5) @ inverse

    @cached_property
    def _switches(self) -> tuple[Ints, Switches]:
        """The pair of each; and its sign, its gap and how often it counts."""
        pair, found = self._likelihood.pairs.terms()
        return pair, found._replace(times=found.times * self._likelihood.weights[pair])

    def inputs(self, theta: Tensor) -> Tensor:
        return self._centre + ((theta - self._centre) * self._stretch).sum(axis=1)

    def potential(self, theta: Tensor) -> Tensor:
        import pytensor.tensor as pt

        pairs, (pair, (sign, gap, times)) = self._likelihood.pairs, self._switches
        theta, slopes = self.inputs(theta), len(pairs.change)
        index = pt.dot(theta[:slopes], pairs.change)[pair] if slopes else 0.0
        rate = sign * pt.exp(-pt.dot(theta[slopes:], pairs.scale))[pair]
        return -(times * pt.softplus(-(index - gap) * rate)).sum()

    @property
    def cost(self) -> int:
        return self._likelihood.pairs.change.size + 4 * len(self._switches[0])

    def routine(self) -> "CFunction":
        from heapbayes.families.panel.routine import routine_of

        return routine_of(self._likelihood.pairs, *self._switches)

    def value_at(self, theta: Floats) -> float:
        return self._likelihood.value(self.inputs(theta))
