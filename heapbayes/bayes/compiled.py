"""The PyMC model's log density and gradient as one compiled function.

nutpie can compile a PyMC model itself, but it links the whole graph again in every process.
Compiled here, the graph comes from PyTensor's cache on disk, and one copy in memory serves
all data sets and prior values of the same shape.
"""

import threading
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.graph.replace import graph_replace

from heapbayes.bayes.graph import OBSERVED_NAME, build_model, prior_arrays, shared_arrays
from heapbayes.bayes.plan import (
    Bulk,
    Criterion,
    Divisible,
    Observed,
    Plan,
    Straightening,
    arrays_of,
)
from heapbayes.core.space import Space
from heapbayes.core.types import Floats, Tensor

_KEPT_GRAPHS = 32
_CHEAP_BELOW = 30_000
_compiled: dict[Hashable, list["_Function"]] = {}
_compiling = threading.Lock()


@dataclass(frozen=True)
class _Function:
    """Compiled code, and the arrays that it takes after its own arguments."""

    jitted: Any
    names: tuple[str, ...]
    arrays: tuple[np.ndarray, ...] = ()

    @classmethod
    def compile(cls, inputs: list[Tensor], outputs: list[Tensor]) -> "_Function":
        function = pm.compile(inputs, outputs, mode="NUMBA")
        function.vm.jit_fn.targetoptions["nogil"] = True  # chains are threads
        return cls(function.vm.jit_fn, tuple(shared.name for shared in function.get_shared()))

    def given(self, arrays: Mapping[str, np.ndarray]) -> "_Function":
        return replace(self, arrays=tuple(np.array(arrays[n], order="C") for n in self.names))

    def __call__(self, *arguments: Floats) -> Any:
        return self.jitted(*arguments, *self.arrays)


@dataclass(frozen=True)
class Density:
    """Takes the sampled variables, each on the whole line, side by side."""

    functions: list[_Function]
    bulk: Bulk | None

    @property
    def is_cheap(self) -> bool:
        """Threads that make very short calls spend their time waiting for Python's lock."""
        size = sum(array.size for array in self.functions[0].arrays)
        return self.bulk is None and size < _CHEAP_BELOW

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        if self.bulk is None:
            value, gradient = self.functions[0](point)
            return float(value), gradient
        rest, inputs = self.functions
        part, pull = self.bulk(*inputs(point))
        value, gradient = rest(point, pull)
        return float(value) + part, gradient


def compile_model(
    model: pm.Model, chart: Straightening | None, bulk: Bulk | None
) -> list[_Function]:
    """The density; with a bulk, the rest of the density and then the bulk's inputs."""
    model.check_bounds = False  # Prior has checked its parameters
    point = {value.name: np.zeros(value.type.shape) for value in model.value_vars}
    outputs = [model.logp()]
    if bulk is not None:
        z = model[OBSERVED_NAME].owner.inputs[-1].ravel()
        outputs += model.replace_rvs_by_values([bulk.inputs(z)])
    outputs, joined = join_nonshared_inputs(point, outputs, model.value_vars)
    if chart is not None:
        real, joined = joined, pt.vector("w", shape=(sum(value.size for value in point.values()),))
        moved, stretch = chart.forward(pt, joined, shared_arrays(chart.data, fixed_shape=True))
        outputs = graph_replace(outputs, {real: moved})
        outputs[0] += stretch
    logp, *inputs = map(rewrite_pregrad, outputs)
    with model:
        if bulk is None:
            return [_Function.compile([joined], [logp, pt.grad(logp, joined)])]
        pull = pt.vector("pull")
        gradient = pt.grad(logp + (pull * inputs[0]).sum(), joined)
        rest = _Function.compile([joined, pull], [logp, gradient])
        return [rest, _Function.compile([joined], inputs)]


def compile_density(
    plan: Plan, observed: Observed | Criterion, space: Space, chart: Straightening | None
) -> Density:
    divided = observed.divide() if isinstance(observed, Divisible) else None
    observed, bulk = divided or (observed, None)
    shapes = tuple((block.name, block.prior.distribution, block.size) for block in plan.blocks)
    key = observed.signature, shapes, chart is None, bulk is None
    with _compiling:
        if key not in _compiled:
            if len(_compiled) >= _KEPT_GRAPHS:
                del _compiled[next(iter(_compiled))]
            _compiled[key] = compile_model(build_model(plan, observed, space), chart, bulk)
        arrays = prior_arrays(plan) | dict(arrays_of(observed))
        arrays |= {} if chart is None else chart.data
        density = Density([function.given(arrays) for function in _compiled[key]], bulk)
        density(np.zeros(sum(block.size for block in plan.blocks)))  # Numba compiles on first use
    return density
