"""The composite likelihood for PyMC, stretched so that its curvature is the sandwich's.

A unit enters many switches, so the plain sum claims too much information, and would also drown
the prior. As in Chandler and Bate (2007) and Ribatet, Cooley and Davison (2012), it is evaluated
at ẑ + C (z − ẑ), where C′ H C is the inverse of the sandwich variance.
"""

from functools import cached_property
from types import ModuleType

import numpy as np

from heapbayes.core.matrices import matrix_power
from heapbayes.core.types import Floats, Ints, Tensor
from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.families.panel.pairs import Switches


class AdjustedLikelihood:
    def __init__(
        self, likelihood: CompositeLikelihood, z: Floats, model_based: Floats, sandwich: Floats
    ) -> None:
        self._likelihood, self._centre = likelihood, z
        root = matrix_power(model_based, 0.5)
        inverse = np.linalg.inv(root)
        self._stretch = root @ matrix_power(inverse @ sandwich @ inverse, -0.5) @ inverse

    @cached_property
    def _switches(self) -> tuple[Ints, Switches]:
        """The pair of each; and its sign, its gap and how often it counts."""
        pair, found = self._likelihood.pairs.terms()
        return pair, found._replace(times=found.times * self._likelihood.weights[pair])

    def _terms(self, xp: ModuleType, z: Tensor) -> tuple[Tensor, Tensor]:
        """For each switch, the argument of the logistic function, and its slope in the index."""
        pairs, (pair, (sign, gap, _)) = self._likelihood.pairs, self._switches
        slopes = len(pairs.change)
        index = xp.dot(z[:slopes], pairs.change)[pair] if slopes else 0.0
        rate = sign * xp.exp(-xp.dot(z[slopes:], pairs.scale))[pair]
        return (index - gap) * rate, rate

    def inputs(self, z: Tensor) -> Tensor:
        return self._centre + ((z - self._centre) * self._stretch).sum(axis=1)

    def potential(self, z: Tensor) -> Tensor:
        import pytensor.tensor as pt

        return -(self._switches[1][2] * pt.softplus(-self._terms(pt, self.inputs(z))[0])).sum()

    @property
    def cost(self) -> int:
        return self._likelihood.pairs.change.size + 4 * len(self._switches[0])

    def value_and_gradient(self, inputs: Floats) -> tuple[float, Floats]:
        pairs, (pair, (_, _, count)) = self._likelihood.pairs, self._switches
        v, rate = self._terms(np, inputs)
        small = np.exp(-np.abs(v))
        pull = count * np.where(v > 0, small, 1) / (1 + small)
        in_index, in_scale = (
            np.bincount(pair, pull * by, pairs.scale.shape[1]) for by in (rate, -v)
        )
        value = count @ (np.minimum(v, 0) - np.log1p(small))
        return float(value), np.concatenate([pairs.change @ in_index, pairs.scale @ in_scale])

    def value_at(self, z: Floats) -> float:
        return self._likelihood.value(self.inputs(z))
