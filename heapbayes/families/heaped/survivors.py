"""The records that need one survival term each, summed in NumPy for the sampler.

In a census they are nearly all of the data. Numba takes exp and log1p one number at a time;
NumPy vectorises them.
"""

import threading
from collections.abc import Callable

import numpy as np

from heapbayes.core.types import Floats, Ints, Tensor

# Data that fit the processor's cache go in one block, so that chains seldom wait for Python's lock.
# Larger data go in small ones, so that each is fetched from memory once.
_NUMBERS_IN_CACHE = 2_000_000
_NUMBERS_IN_A_BLOCK = 600_000


class Survivors:
    """Σ weight · log S(H[edge] · exp(slopes · x)) under gamma frailty, for sorted edges.

    `inputs` gives the slopes, the frailty variance and H as one vector.
    """

    def __init__(
        self, inputs: Callable[[Tensor], Tensor], edge: Ints, x: Floats, weights: Floats
    ) -> None:
        self.inputs, self._slopes = inputs, len(x)
        width = len(x) + 2
        size = len(edge) if len(edge) * width <= _NUMBERS_IN_CACHE else _NUMBERS_IN_A_BLOCK // width
        self._blocks, self._size, self._thread = [], size, threading.local()
        for first in range(0, len(edge), size):
            run = slice(first, first + size)
            edges = np.unique(edge[run], return_index=True, return_counts=True)
            self._blocks.append((*edges, np.ascontiguousarray(x[:, run]), weights[run]))

    @np.errstate(all="ignore")
    def __call__(self, inputs: Floats) -> tuple[float, Floats]:
        count, value, in_logs = self._slopes, 0.0, np.zeros(len(inputs))
        slopes, variance, total = inputs[:count], float(inputs[count]), inputs[count + 1 :]
        if not hasattr(self._thread, "room"):
            self._thread.room = np.empty((2, self._size))  # fresh arrays would cost page faults
        for edges, starts, sizes, x, weights in self._blocks:
            exposure, work = self._thread.room[:, : len(weights)]
            # Unlike @, dot lets go of Python's lock, which the other chains need.
            np.dot(slopes, x, out=exposure)
            np.exp(exposure, out=exposure)
            level = total[edges] * (variance or 1.0)
            exposure *= level if len(edges) == 1 else level.repeat(sizes)
            value -= np.dot(weights, np.log1p(exposure, out=work) if variance else exposure)
            if variance:
                exposure /= np.add(exposure, 1, out=work)
            exposure *= weights
            in_logs[count + 1 + edges] -= np.add.reduceat(exposure, starts)
            in_logs[:count] -= np.dot(x, exposure)
        # So far each derivative but the slopes' is in a logarithm, and all lack the factor 1 / v.
        in_logs[count] = in_logs[count + 1 :].sum() - value
        in_logs[count:] /= np.where(inputs[count:] > 0, inputs[count:], np.inf)
        return float(value) / (variance or 1.0), in_logs / (variance or 1.0)
