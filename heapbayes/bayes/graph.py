"""The PyMC model of any family."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from heapbayes.bayes.plan import Criterion, Observed, Plan, arrays_of, labelled_groups
from heapbayes.core.space import Group, Space
from heapbayes.core.types import Floats, Tensor
from heapbayes.errors import SpecificationError

OBSERVED_NAME = "reported"


def prior_arrays(plan: Plan) -> dict[str, Floats]:
    """Numbers that the graph holds as data, so that changing them compiles nothing."""
    arrays = dict(plan.data)
    for block in plan.blocks:
        for name, value in block.prior.parameters.items():
            full = value + np.zeros(len(block.whole.labels))
            arrays[f"{block.name}_{name}"] = full.reshape(()) if block.group.keys is None else full
    return arrays


def shared_arrays(arrays: Mapping[str, np.ndarray], fixed_shape: bool) -> dict[str, Tensor]:
    return {
        name: pytensor.shared(array, name=name, shape=array.shape if fixed_shape else None)
        for name, array in arrays.items()
    }


def _dims(model: pm.Model, group: Group) -> str | None:
    if group.keys is None:
        return None
    model.add_coord(group.dim, group.keys)
    return group.dim


def _natural(space: Space, z: Tensor) -> Tensor:
    """`Space.natural` in PyTensor."""
    slopes = len(space.spread)
    offset = (z[:slopes] * space.centre).sum()
    spread = np.concatenate([space.spread, np.ones(space.size - slopes)])
    values = z / spread * pt.exp(-offset * space.mask(*space.tilted))
    values -= offset * space.mask(*space.shifted)
    for where, recoding in space.recoded:
        values = values[where].set(recoding.natural(z[where], pt))
    return values


def _observe(
    model: pm.Model, observed: Observed, z: Tensor, index: dict[str, Tensor], size: int
) -> None:
    def logp(value: Tensor, z: Tensor) -> Tensor:
        # Which terms a record touches depends on its report, and is worked out in NumPy.
        if not isinstance(value, Constant):
            raise SpecificationError(
                "The log-probability of the reports needs their values as an array, not as a "
                "symbolic variable."
            )
        same = np.array_equal(value.data, observed.value)
        arrays = index if same else shared_arrays(observed.index(value.data.astype(int)), False)
        return observed.logp(z.reshape((size,)), arrays, observed.value.shape)

    def random(z: Floats, rng: Any = None, size: Any = None) -> np.ndarray:
        return observed.draw(z.ravel(), rng)

    model.add_coords(dict(observed.coords))
    pm.CustomDist(
        OBSERVED_NAME,
        z,
        logp=logp,
        random=random,
        signature="(k)->()",
        dtype="int64",
        observed=observed.value,
        dims=tuple(observed.coords),
    )


def build_model(plan: Plan, observed: Observed | Criterion, space: Space) -> pm.Model:
    numbers = shared_arrays(prior_arrays(plan), fixed_shape=True)
    index = shared_arrays(arrays_of(observed), fixed_shape=False)
    with pm.Model() as model:
        values = {}
        for block in plan.blocks:
            given = {name: numbers[f"{block.name}_{name}"] for name in block.prior.parameters}
            kind = getattr(pm, block.prior.distribution)
            shape = () if block.group.keys is None else (len(block.whole.labels),)
            variable = kind(block.name, **given, shape=shape, dims=_dims(model, block.whole))
            values[block.name] = variable[:-1] if block.remainder else pt.atleast_1d(variable)
        z = plan.assemble(pt, values, numbers)
        natural = _natural(space, z)
        for group, where in labelled_groups(space):
            if group.name not in values:
                value = natural[where[0] if group.keys is None else where]
                pm.Deterministic(group.name, value, dims=_dims(model, group))
        if isinstance(observed, Criterion):
            pm.Potential("criterion", observed.potential(z, index))
        else:
            _observe(model, observed, z, index, space.size)
    return model
