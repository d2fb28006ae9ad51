"""The log posterior and its gradient for the sampler, on the likelihood that `fit()` uses.

The priors and the parts are replayed from a tape, so no model waits for a compiler.
"""

import ctypes
import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray, types

from heapbayes.bayes.sampling.whitening import Whitening
from heapbayes.compiled import replay
from heapbayes.compiled.routines import (
    FLOATS,
    GRADIENT,
    TABLE,
    CFunction,
    add_multiple,
    c_function,
    call,
    dot,
    unpack,
)
from heapbayes.compiled.slots import FloatMatrix, FloatVector, IntVector
from heapbayes.compiled.tape import Tape
from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.priors import log_kernel
from heapbayes.core.protocol import Differentiable, Reparametrisation
from heapbayes.validate.types import Floats, Tensor

_forwards = replay.forwards.dispatcher
_backwards = replay.backwards.dispatcher


class _Data(NamedTuple):
    steps: replay.Steps
    outputs: IntVector
    """The tape's nodes that hold the likelihood's inputs, and last the log prior."""
    likelihood_address: int
    likelihood_table: int
    centre: FloatVector
    root: FloatMatrix
    """These two are a `Whitening`, from the sampler's position to the tape's inputs."""


@c_function(types.int64(types.int64, FLOATS, FLOATS, FLOATS, TABLE), replay, reads=_Data)
def _log_density(size: int, position: Any, gradient: Any, value: Any, table: Any) -> int:
    """Write the log density and its gradient, as nutpie asks. Return 1 at an impossible point."""
    data = unpack(_Data, table)
    is_whitened = len(data.root) > 0
    point = data.centre.copy()
    if is_whitened:
        for row in range(len(data.root)):
            add_multiple(point, position[row], data.root[row])
    else:
        add_multiple(point, 1.0, carray(position, size))

    nodes = _forwards(data.steps, point)
    outputs = np.empty(len(data.outputs))
    for i in range(len(outputs)):
        outputs[i] = nodes[data.outputs[i]]
    in_outputs = np.zeros(len(outputs))
    log_prior = outputs[-1]
    log_likelihood = call(
        data.likelihood_address, data.likelihood_table, GRADIENT, outputs, in_outputs
    )
    value[0] = log_prior + log_likelihood

    in_outputs[-1] = 1.0
    in_nodes = _backwards(data.steps, nodes, data.outputs, in_outputs)
    in_point = in_nodes[replay.FIRST_INPUT : replay.FIRST_INPUT + size]
    sum_of_all = value[0]  # it is finite only if every term is
    for i in range(size):
        gradient[i] = dot(data.root[i], in_point) if is_whitened else in_point[i]
        sum_of_all += gradient[i]
    return 0 if math.isfinite(sum_of_all) else 1


_POINTER = ctypes.c_void_p
_C_TYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, _POINTER, _POINTER, _POINTER, _POINTER)
_log_density_from_python = _C_TYPE(_log_density.address)


def _log_prior_kernel(joint: JointPrior, real: Tensor, values: dict[str, Tensor]) -> Tensor:
    """The log prior on the whole line, up to a constant."""
    return sum(
        log_kernel(block.prior, real[joint.runs[block.name]], block.parents_in(values)).sum()
        for block in joint.blocks
    )


class Density:
    """The log posterior of the sampled variables, each on the whole line.

    With a `reparametrisation`, it is the density of that one's coordinates.
    """

    def __init__(
        self,
        joint: JointPrior,
        likelihood: Differentiable,
        reparametrisation: Reparametrisation | None,
    ) -> None:
        self._size = sum(block.size for block in joint.blocks)
        origin = np.zeros(self._size)
        kernel_at_origin = _log_prior_kernel(joint, origin, joint.values_of(origin))
        constant = joint.log_density_of_real(origin).sum() - kernel_at_origin

        def inputs_and_log_prior(point: Tensor) -> Tensor:
            real = point
            log_jacobian = 0.0
            if reparametrisation is not None:
                real, log_jacobian = reparametrisation.forward(point)
            values = joint.values_of(real)
            inputs = likelihood.inputs(joint.assemble(np, values, joint.data))
            log_prior = _log_prior_kernel(joint, real, values) + log_jacobian + constant
            return np.concatenate([inputs, log_prior.reshape(1)])

        self._tape = Tape(inputs_and_log_prior, self._size)
        self._likelihood = likelihood
        self._likelihood_routine = likelihood.routine()
        self._unwhitened = self.routine(Whitening.shift(origin))

    @property
    def cost(self) -> int:
        """Roughly, the numbers that one gradient touches."""
        return self._likelihood.cost + self._tape.length

    def routine(self, whitening: Whitening) -> CFunction:
        """The density as a C function of the whitened coordinates."""
        data = _Data(
            steps=self._tape.steps,
            outputs=self._tape.outputs,
            likelihood_address=self._likelihood_routine.address,
            likelihood_table=self._likelihood_routine.table_address,
            centre=whitening.centre,
            root=whitening.root,
        )
        return CFunction(_log_density, data, callee=self._likelihood_routine)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The log density and its gradient."""
        point = np.array(point, dtype=float).reshape(self._size)
        gradient = np.empty(self._size)
        value = ctypes.c_double()
        _log_density_from_python(
            self._size,
            point.ctypes.data,
            gradient.ctypes.data,
            ctypes.addressof(value),
            self._unwhitened.table_address,
        )
        return value.value, gradient
