"""A family's own simulation of reports as a PyTensor operation, for PyMC's predictive sampling."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify

from heapbayes.core.protocol import Observed
from heapbayes.validate.types import Floats, Tensor


class DrawnReports(Op):
    """Simulates the reports from two inputs: theta and a seed."""

    def __init__(self, observed: Observed) -> None:
        self.observed = observed

    def draw(self, theta: Floats, seed: Any) -> np.ndarray:
        reports = self.observed.draw(theta.ravel(), np.random.default_rng(int(seed)))
        return np.ascontiguousarray(reports, dtype=np.int64)

    def make_node(self, *inputs: Tensor) -> Apply:
        reports = pt.tensor(dtype="int64", shape=self.observed.value.shape)
        return Apply(self, inputs, [reports])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = self.draw(*inputs)


@numba_funcify.register(DrawnReports)
def _call_python(op: DrawnReports, **_: Any) -> Callable[..., np.ndarray]:
    """Let a graph that Numba compiles call the simulation in Python.

    PyTensor would do the same, but warn of a slowness that one call a draw does not have.
    """
    array_type = numba.types.Array(numba.int64, op.observed.value.ndim, "C")
    draw = op.draw

    @numba.njit
    def drawn(theta: Floats, seed: Any) -> np.ndarray:
        with numba.objmode(reports=array_type):
            reports = draw(theta, seed)
        return reports  # noqa: RET504 (the block cannot return)

    return drawn
