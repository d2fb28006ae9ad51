"""How a survey holds its reports: with a weight on each row, and in a unit of its own."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from heapbayes.distributions.latent import Latent
from heapbayes.distributions.wrapper import WrapperRV
from heapbayes.validate.types import Tensor


class WeightedRV(WrapperRV):
    name = "weighted"
    extended_signature = "[rng],(),()->[rng],()"
    core_axes = (0,)
    _print_name = "Weighted", "\\operatorname{Weighted}"

    @staticmethod
    def draw(inner: Tensor, uniform: Tensor, *parameters: Tensor) -> Tensor:
        return inner.copy()


class Weighted(pm.Distribution):
    """Each log-probability counts `weight` times. A draw is one person's."""

    rv_type, rv_op, change_dist_size = WeightedRV, WeightedRV.rv_op, WeightedRV.resized

    @classmethod
    def dist(cls, dist: Tensor, weight: Tensor, **kwargs: Any) -> Tensor:
        return super().dist([dist, pt.as_tensor(weight)], **kwargs)

    def support_point(rv: Tensor, dist: Tensor, weight: Tensor) -> Tensor:
        return Latent(dist).typical

    def logp(value: Tensor, dist: Tensor, weight: Tensor) -> Tensor:
        return weight * pm.logp(dist, value, warn_rvs=False)


class InUnitRV(WrapperRV):
    name = "in_unit"
    extended_signature = "[rng],(),(v)->[rng],()"
    core_axes = (1,)
    _print_name = "InUnit", "\\operatorname{InUnit}"

    @staticmethod
    def draw(inner: Tensor, uniform: Tensor, *parameters: Tensor) -> Tensor:
        return parameters[0][inner]


class InUnit(pm.Distribution):
    """Period k of `dist` is shown as `values[k]`. The values rise."""

    rv_type, rv_op, change_dist_size = InUnitRV, InUnitRV.rv_op, InUnitRV.resized

    @classmethod
    def dist(cls, dist: Tensor, values: np.ndarray, **kwargs: Any) -> Tensor:
        return super().dist([dist, pt.constant(values)], **kwargs)

    def support_point(rv: Tensor, dist: Tensor, values: Tensor) -> Tensor:
        return values[Latent(dist).typical.astype("int64")]

    def logp(value: Tensor, dist: Tensor, values: Tensor) -> Tensor:
        between = (values.data[1:] + values.data[:-1]) / 2
        return pm.logp(dist, pt.searchsorted(between, value.astype("float64")), warn_rvs=False)
