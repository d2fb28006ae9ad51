"""A random variable that is made from the draws of another, as `pm.Censored` is."""

from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pymc.util import check_dist_not_registered
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import normalize_size_param

from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Tensor


class WrapperRV(pm.SymbolicRandomVariable):
    """Its parameters are the inner distribution, and then tensors with `core_axes` each."""

    core_axes: ClassVar[tuple[int, ...]]

    @staticmethod
    def draw(inner: Tensor, uniform: Tensor, *parameters: Tensor) -> Tensor:
        """From a draw of the inner distribution and two uniform numbers, on a first axis."""
        raise NotImplementedError

    @classmethod
    def rv_op(cls, dist: Tensor, *parameters: Tensor, size: Any = None) -> Tensor:
        if rv_size_is_none(size := normalize_size_param(size)):
            pairs = zip(parameters, cls.core_axes, strict=True)
            size = pt.broadcast_shape(dist, *(one[(..., *[0] * axes)] for one, axes in pairs))
        dist, rng = change_dist_size(dist, size), pt.random.shared_rng(seed=None)
        inputs = [one.type() for one in (rng, dist, *parameters)]
        shape = 2, *(inputs[1].shape[axis] for axis in range(dist.ndim))
        next_rng, uniform = pt.random.uniform(size=shape, rng=inputs[0], return_next_rng=True)
        single = [axis + 1 for axis, flag in enumerate(dist.type.broadcastable) if flag]
        drawn = cls.draw(inputs[1], pt.specify_broadcastable(uniform, *single), *inputs[2:])
        return cls(inputs=inputs, outputs=[next_rng, drawn])(rng, dist, *parameters)

    @staticmethod
    def resized(rv: Tensor, new_size: Any, expand: bool) -> Tensor:
        _, dist, *parameters = rv.owner.inputs
        size = (*new_size, *dist.shape) if expand else new_size
        return rv.owner.op.rv_op(dist, *parameters, size=size)


def require_distribution(dist: Any) -> None:
    op = getattr(getattr(dist, "owner", None), "op", None)
    if not isinstance(op, RandomVariable | pm.SymbolicRandomVariable) or op.ndim_supp:
        raise SpecificationError(
            "The law of the true value must be a univariate distribution from .dist(), such as "
            "pm.NegativeBinomial.dist(mu=mu, alpha=alpha)."
        )
    check_dist_not_registered(dist)
