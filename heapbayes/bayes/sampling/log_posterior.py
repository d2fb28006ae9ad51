"""The log posterior and its gradient for the sampler, on the likelihood that `fit()` uses.

The priors and the parts are replayed from a tape, so no model waits for a compiler.
"""

import ctypes
import math
from typing import Any

import numpy as np
from numba import carray, types

from heapbayes.compiled import tape
from heapbayes.compiled.routines import (
    FLOATS,
    GRADIENT,
    TABLE,
    CFunction,
    add_multiple,
    c_function,
    call,
    dot,
    matrix,
    vector,
)
from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.priors import from_real, log_kernel
from heapbayes.core.protocol import Differentiable, Reparametrisation
from heapbayes.validate.types import Floats, Tensor

_CHEAP_BELOW = 30_000
_forwards, _backwards = tape.forwards.dispatcher, tape.backwards.dispatcher


@c_function(types.int64(types.int64, FLOATS, FLOATS, FLOATS, TABLE), tape)
def _log_density(size: int, given: Any, slopes: Any, value: Any, table: Any) -> int:
    """As nutpie calls it. To return 1 is to say that the point is impossible."""
    steps = (
        vector(table, 0, np.uint8),
        vector(table, 1, np.uint32),
        vector(table, 2, np.uint32),
        vector(table, 3, np.uint32),
        vector(table, 4, np.float64),
    )
    outputs, likelihood = vector(table, 6, np.int64), vector(table, 7, np.int64)
    point, root = vector(table, 8, np.float64).copy(), matrix(table, 9, np.float64)
    if not len(root):
        add_multiple(point, 1.0, carray(given, size))
    for row in range(len(root)):
        add_multiple(point, given[row], root[row])
    nodes = _forwards(steps, vector(table, 5, np.float64), point)
    inputs, pull = np.empty(len(outputs)), np.zeros(len(outputs))
    for i in range(len(outputs)):
        inputs[i] = nodes[outputs[i]]
    value[0] = inputs[-1] + call(likelihood[0], likelihood[1], GRADIENT, inputs, pull)
    pull[-1] = 1.0
    found, check = _backwards(steps, nodes, outputs, pull)[2 : 2 + size], value[0]
    for i in range(size):
        slopes[i] = dot(root[i], found) if len(root) else found[i]
        check += slopes[i]
    return 0 if math.isfinite(check) else 1


_from_python = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)(
    _log_density.address
)


class Density:
    """Takes the sampled variables, each on the whole line; or the coordinates of `chart`."""

    def __init__(
        self, joint: JointPrior, likelihood: Differentiable, chart: Reparametrisation | None
    ) -> None:
        def values_of(real: Tensor) -> dict[str, Tensor]:
            return {b.name: from_real(b.prior, real[joint.runs[b.name]])[0] for b in joint.blocks}

        def log_prior(real: Tensor, values: dict[str, Tensor]) -> Tensor:
            return sum(
                log_kernel(b.prior, real[joint.runs[b.name]], b.parents_in(values)).sum()
                for b in joint.blocks
            )

        size = sum(block.size for block in joint.blocks)
        origin = np.zeros(size)
        constant = joint.log_density_of_real(origin).sum() - log_prior(origin, values_of(origin))

        def outputs(point: Tensor) -> Tensor:
            real, stretch = (point, 0.0) if chart is None else chart.forward(point)
            values = values_of(real)
            inputs = likelihood.inputs(joint.assemble(np, values, joint.data))
            prior = log_prior(real, values) + stretch + constant
            return np.concatenate([inputs, prior.reshape(1)])

        self._tape, self._size = tape.Tape(outputs, size), size
        self._likelihood, self._of_inputs = likelihood, likelihood.routine()
        self._plain = self.routine(origin, np.zeros((0, 0)))

    @property
    def is_cheap(self) -> bool:
        """Then a long warm-up costs less than finding the mode's Hessian is worth."""
        return self._likelihood.cost + self._tape.length < _CHEAP_BELOW

    def routine(self, centre: Floats, root: Floats) -> CFunction:
        """In coordinates w, for the point centre + w @ root. An empty root is the identity."""
        own = self._tape
        whole = (np.array(one, np.int64) for one in (own.outputs, self._of_inputs.addresses))
        arrays: tuple[Any, ...] = *own.steps, own.given, *whole, centre, root
        return CFunction(_log_density, *arrays, callee=self._of_inputs)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        given, found = np.array(point, dtype=float).reshape(self._size), np.empty(self._size + 1)
        slopes, table = found.ctypes.data, self._plain.addresses[1]
        _from_python(self._size, given.ctypes.data, slopes, slopes + found[:-1].nbytes, table)
        return float(found[-1]), found[:-1]
