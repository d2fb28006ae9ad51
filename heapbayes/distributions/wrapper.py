"""Random variables that are made from the draws of another, as `pm.Censored` is."""

from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pymc.pytensorf import collect_default_updates
from pytensor.tensor.random.utils import normalize_size_param

from heapbayes.distributions.recipe import Recipe
from heapbayes.validate.types import Tensor


class WrapperRV(pm.SymbolicRandomVariable):
    """An operation whose parameters are an inner distribution, and then tensors.

    `pm.Truncated` draws again until a value falls within its bounds, so the operation cannot use
    the one draw of the inner distribution that it is given. That serves the log-probability and
    printing. Draws come from a copy inside the operation, whose inputs follow the parameters.
    """

    core_axes: ClassVar[tuple[int, ...]]
    """For each tensor, the number of its last axes that do not run over the records."""

    @staticmethod
    def draw(inner: Tensor, uniform: Tensor, *parameters: Tensor) -> Tensor:
        """Make a value from a draw of the inner distribution and two uniform numbers."""
        raise NotImplementedError

    @classmethod
    def _implied_size(cls, dist: Tensor, parameters: tuple[Tensor, ...]) -> Tensor:
        by_record = []
        for parameter, axes in zip(parameters, cls.core_axes, strict=True):
            by_record.append(parameter[(..., *[0] * axes)])
        return normalize_size_param(pt.broadcast_shape(dist, *by_record))

    @classmethod
    def rv_op(cls, dist: Tensor, *parameters: Tensor, size: Any = None, rng: Any = None) -> Tensor:
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = cls._implied_size(dist, parameters)
        if rng is None:
            rng = pt.random.shared_rng(seed=None)
        dist = change_dist_size(dist, size)
        recipe = Recipe(dist)

        inner = pt.specify_shape(recipe.dist, dist.type.shape) if dist.ndim else recipe.dist
        inner_rng = rng.type()
        inner_parameters = [parameter.type() for parameter in parameters]
        next_rng, uniform = pt.random.uniform(
            size=(2, *inner.shape), rng=inner_rng, return_next_rng=True
        )
        uniform = pt.specify_shape(uniform, (2, *dist.type.shape))
        drawn = cls.draw(inner, uniform, *inner_parameters)
        other_rngs = collect_default_updates(recipe.dist, must_be_shared=False).values()

        op = cls(
            inputs=[inner_rng, size.type(), dist.type(), *inner_parameters, *recipe.placeholders],
            outputs=[next_rng, drawn, *other_rngs],
        )
        return op(rng, size, dist, *parameters, *recipe.arguments)

    @staticmethod
    def resized(rv: Tensor, new_size: Any, expand: bool) -> Tensor:
        op = rv.owner.op
        if expand:
            new_size = (*new_size, *op.size_param(rv.owner))
        return op.rv_op(*op.dist_params(rv.owner), size=new_size)


def require_real_distribution(dist: Tensor) -> None:
    """Refuse the placeholder with which `pm.Truncated` asks for a cdf, so that it draws again."""
    if dist.owner is None:
        raise NotImplementedError("A rounded report cannot be drawn by inverting its cdf.")
