"""How a survey holds its reports: with a weight on each row, and in a unit of its own."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point

from heapbayes.distributions.wrapper import WrapperRV
from heapbayes.validate.types import Tensor


class WeightedRV(WrapperRV):
    name = "weighted"
    extended_signature = "[rng],[size],(),()->[rng],()"
    core_axes = (0,)
    _print_name = "Weighted", "\\operatorname{Weighted}"

    @staticmethod
    def draw(inner: Tensor, uniform: Tensor, *parameters: Tensor) -> Tensor:
        return inner.copy()


class Weighted(pm.Distribution):
    """Each log-probability counts `weight` times. A draw is one person's."""

    rv_type = WeightedRV
    rv_op = WeightedRV.rv_op
    change_dist_size = WeightedRV.resized

    @classmethod
    def dist(cls, dist: Tensor, weight: Tensor, **kwargs: Any) -> Tensor:
        return super().dist([dist, pt.as_tensor(weight)], **kwargs)

    def support_point(rv: Tensor, size: Tensor, dist: Tensor, weight: Tensor) -> Tensor:
        return support_point(dist)

    def logp(value: Tensor, dist: Tensor, weight: Tensor) -> Tensor:
        return weight * pm.logp(dist, value, warn_rvs=False)


class InUnitRV(WrapperRV):
    name = "in_unit"
    extended_signature = "[rng],[size],(),(v)->[rng],()"
    core_axes = (1,)
    _print_name = "InUnit", "\\operatorname{InUnit}"

    @staticmethod
    def draw(inner: Tensor, uniform: Tensor, *parameters: Tensor) -> Tensor:
        (values,) = parameters
        return values[inner]


class InUnit(pm.Distribution):
    """Period k of `dist` is shown as `values[k]`. The values rise."""

    rv_type = InUnitRV
    rv_op = InUnitRV.rv_op
    change_dist_size = InUnitRV.resized

    @classmethod
    def dist(cls, dist: Tensor, values: np.ndarray, **kwargs: Any) -> Tensor:
        return super().dist([dist, pt.constant(values)], **kwargs)

    def support_point(rv: Tensor, size: Tensor, dist: Tensor, values: Tensor) -> Tensor:
        return values[support_point(dist).astype("int64")]

    def logp(value: Tensor, dist: Tensor, values: Tensor) -> Tensor:
        midpoints = (values.data[1:] + values.data[:-1]) / 2
        period = pt.searchsorted(midpoints, value.astype("float64"))
        return pm.logp(dist, period, warn_rvs=False)
