"""The PyMC model's log density and gradient as one compiled function.

nutpie can compile a PyMC model itself, but it links the whole graph again in every process.
Compiled here, the graph comes from PyTensor's cache on disk, and one copy in memory serves
all data sets and prior values of the same shape.
"""

import threading
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.graph.replace import graph_replace

from heapbayes.bayes.graph import build_model, prior_arrays, shared_arrays
from heapbayes.bayes.plan import Observed, Plan, Straightening
from heapbayes.core.space import Space
from heapbayes.core.types import Floats

_KEPT_GRAPHS = 32
_CHEAP_BELOW = 30_000
_compiled: dict[Hashable, tuple[Any, list[str]]] = {}
_compiling = threading.Lock()


@dataclass(frozen=True)
class Density:
    """Takes the sampled variables, each on the whole line, side by side."""

    function: Any
    arrays: tuple[np.ndarray, ...]

    @property
    def is_cheap(self) -> bool:
        """Threads that make very short calls spend their time waiting for Python's lock."""
        return sum(array.size for array in self.arrays) < _CHEAP_BELOW

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        value, gradient = self.function(point, *self.arrays)
        return float(value), gradient


def compile_model(model: pm.Model, chart: Straightening | None = None) -> tuple[Any, list[Any]]:
    """A function of the joined value variables and of the shared ones, which are returned too."""
    model.check_bounds = False  # Prior has checked its parameters
    point = {value.name: np.zeros(value.type.shape) for value in model.value_vars}
    [logp], joined = join_nonshared_inputs(point, [model.logp()], model.value_vars)
    if chart is not None:
        real, joined = joined, pt.vector("w", shape=(sum(value.size for value in point.values()),))
        moved, stretch = chart.forward(pt, joined, shared_arrays(chart.data, fixed_shape=True))
        logp = graph_replace(logp, {real: moved}) + stretch
    logp = rewrite_pregrad(logp)
    with model:
        function = pm.compile([joined], [logp, pt.grad(logp, joined)], mode="NUMBA")
    jitted = function.vm.jit_fn
    jitted.targetoptions["nogil"] = True  # chains are threads
    return jitted, function.get_shared()


def compile_density(
    plan: Plan, observed: Observed, space: Space, chart: Straightening | None
) -> Density:
    shapes = tuple((block.name, block.prior.distribution, block.size) for block in plan.blocks)
    key = observed.signature, shapes, chart is None
    with _compiling:
        if key not in _compiled:
            if len(_compiled) >= _KEPT_GRAPHS:
                del _compiled[next(iter(_compiled))]
            function, shared = compile_model(build_model(plan, observed, space), chart)
            _compiled[key] = function, [variable.name for variable in shared]
        function, names = _compiled[key]
        arrays = prior_arrays(plan) | dict(observed.index(observed.value))
        arrays |= {} if chart is None else chart.data
        density = Density(function, tuple(np.array(arrays[name], order="C") for name in names))
        density(np.zeros(sum(block.size for block in plan.blocks)))  # Numba compiles on first use
    return density
