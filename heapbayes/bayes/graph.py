"""The PyMC model of any family."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from heapbayes.bayes.drawn_reports import DrawnReports
from heapbayes.core.joint_prior import JointPrior, labelled_groups
from heapbayes.core.parameters import Group, ParameterSpace
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Criterion, Observed, Rows
from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Tensor

OBSERVED_NAME = "reported"


def dims_of(model: pm.Model, group: Group) -> str | None:
    if group.keys is None:
        return None
    model.add_coord(group.dim, group.keys)
    return group.dim


def _natural(space: ParameterSpace, theta: Tensor) -> Tensor:
    """`ParameterSpace.natural` in PyTensor."""
    offset = (theta[: space.n_slopes] * space.centre).sum()
    values = theta / space.units * pt.exp(-offset * space.factors) - offset * space.terms
    for where, recoding in space.recoded:
        values = values[where].set(recoding.natural(theta[where], pt))
    return values


def _observe(model: pm.Model, observed: Observed, theta: Tensor, size: int) -> None:
    def logp(value: Tensor, theta: Tensor) -> Tensor:
        # Which terms a record touches depends on its report, and is worked out in NumPy.
        if not isinstance(value, Constant):
            raise SpecificationError(
                "The log-probability of the reports needs their values as an array, not as a "
                "symbolic variable."
            )
        return observed.logp(theta.reshape((size,)), value.data.astype(int))

    def dist(theta: Tensor, size: Any) -> Tensor:
        return DrawnReports(observed)(theta, pm.Uniform.dist(0, 2.0**53))

    model.add_coords(dict(observed.coords))
    pm.CustomDist(
        OBSERVED_NAME,
        theta,
        logp=logp,
        dist=dist,
        signature="(k)->()",
        dtype="int64",
        observed=observed.value,
        dims=tuple(observed.coords),
    )


def sampled_variables(model: pm.Model, joint: JointPrior) -> dict[str, Tensor]:
    """Adds each to the model, and returns it as a vector."""
    values: dict[str, Tensor] = {}
    for block in joint.parents_first:
        kind = getattr(pm, block.prior.distribution)
        shape = () if block.group.keys is None else (len(block.whole.labels),)
        given = {
            name: model[block.parents[name]]
            if name in block.parents
            else np.broadcast_to(value, shape or (1,)).reshape(shape).copy()
            for name, value in block.prior.parameters.items()
        }
        variable = kind(block.name, **given, shape=shape, dims=dims_of(model, block.whole))
        values[block.name] = variable[:-1] if block.remainder else pt.atleast_1d(variable)
    return values


def build_model(problem: Problem[Rows]) -> pm.Model:
    joint, observed, space = problem.joint_prior(), problem.observed(), problem.space
    with pm.Model() as model:
        values = sampled_variables(model, joint)
        theta = joint.assemble(pt, values, joint.data)
        natural = _natural(space, theta)
        for group, where in labelled_groups(space):
            if group.name not in values:
                value = natural[where[0] if group.keys is None else where]
                pm.Deterministic(group.name, value, dims=dims_of(model, group))
        if isinstance(observed, Criterion):
            pm.Potential("criterion", observed.potential(theta))
        else:
            _observe(model, observed, theta, space.size)
    return model
