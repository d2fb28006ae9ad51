"""The composite likelihood for PyMC, stretched so that its curvature is the sandwich's.

A unit enters many switches, so the plain sum claims too much information, and would also drown
the prior. As in Chandler and Bate (2007) and Ribatet, Cooley and Davison (2012), it is evaluated
at ẑ + C (z − ẑ), where C′ H C is the inverse of the sandwich variance.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from heapbayes.core.matrices import matrix_power
from heapbayes.core.types import Floats, Tensor
from heapbayes.families.panel.likelihood import CompositeLikelihood


class AdjustedLikelihood:
    def __init__(
        self, likelihood: CompositeLikelihood, z: Floats, model_based: Floats, sandwich: Floats
    ) -> None:
        self._likelihood, self._centre = likelihood, z
        root = matrix_power(model_based, 0.5)
        inverse = np.linalg.inv(root)
        self._stretch = root @ matrix_power(inverse @ sandwich @ inverse, -0.5) @ inverse
        self.signature = "panel", len(likelihood.pairs.change), len(likelihood.pairs.scale)

    @cached_property
    def arrays(self) -> Mapping[str, np.ndarray]:
        pairs = self._likelihood.pairs
        pair, (sign, gap, count) = pairs.terms()
        return {
            "estimate": self._centre,
            "stretch": self._stretch,
            "change": pairs.change,
            "scale_variables": pairs.scale,
            "switch_pair": pair,
            "switch_sign": sign,
            "switch_gap": gap,
            "switch_count": count,
        }

    def potential(self, z: Tensor, arrays: Mapping[str, Tensor]) -> Tensor:
        import pytensor.tensor as pt

        _, slopes, scales = self.signature
        z = arrays["estimate"] + pt.dot(arrays["stretch"], z - arrays["estimate"])
        pair = arrays["switch_pair"]
        index = pt.dot(z[:slopes], arrays["change"])[pair] if slopes else 0.0
        rate = pt.exp(-z[slopes])
        if scales > 1:
            rate = pt.exp(-pt.dot(z[slopes:], arrays["scale_variables"]))[pair]
        v = arrays["switch_sign"] * (index - arrays["switch_gap"]) * rate
        return -(arrays["switch_count"] * pt.softplus(-v)).sum()

    def value_at(self, z: Floats) -> float:
        return self._likelihood.value(self._centre + self._stretch @ (z - self._centre))
