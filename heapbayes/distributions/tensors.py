"""Steps on tensors that the distributions share, with gradients that are never NaN.

PyTensor differentiates both branches of a switch, and 0 · NaN is NaN. So wherever a formula does
not apply, its input is replaced by a harmless one, and its result is masked afterwards.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad

from heapbayes.validate.types import Tensor

LARGEST_VALUE = 2.0**50
"""It stands in for an infinite bound. Up to it, a double holds every whole number and its half."""
_LARGEST_GAP = 300.0
"""Only a term of weight zero can exceed the largest by this log. More could overflow."""


def as_double(given: Any) -> Tensor:
    """Convert to a tensor of doubles. PyTensor keeps a constant in the least type that holds it."""
    return pt.as_tensor(given).astype("float64")


def as_whole(points: Tensor) -> Tensor:
    """Round down to integers."""
    if points.dtype.startswith("float"):
        points = pt.floor(pt.clip(points, -LARGEST_VALUE, LARGEST_VALUE))
    return points.astype("int64")


def in_front(values: np.ndarray, like: Tensor) -> Tensor:
    """Put the values on a new first axis, before all of those of `like`."""
    return pt.constant(values.reshape(-1, *[1] * like.ndim))


def pick(table: Tensor, index: Tensor) -> Tensor:
    """Index the table's last axis, with its other axes broadcast against the index."""
    if table.ndim == 1:
        return table[index]
    offsets = pt.arange(0, table.size, table.shape[-1])
    offsets = offsets.reshape(table.shape[:-1], ndim=table.ndim - 1)
    single_axes = [axis for axis, flag in enumerate(table.type.broadcastable[:-1]) if flag]
    return table.ravel()[pt.specify_broadcastable(offsets, *single_axes) + index]


def is_finite(logs: Tensor) -> Tensor:
    return abs(logs) < np.inf


def without_gradient(tensor: Tensor) -> Tensor:
    """Give the same values, which a gradient takes as constants.

    A bare `disconnected_grad` will not do: nutpie simplifies a graph before it differentiates it,
    and that removes the operation. Inside a graph of its own, it lasts until the gradient is made.
    """
    inner = tensor.type()
    return OpFromGraph([inner], [disconnected_grad(inner)], inline=True)(tensor)


def log_or_minus_infinity(probability: Tensor) -> Tensor:
    """Take the log, with a gradient of zero where that is −inf."""
    is_positive = probability > 0
    return pt.switch(is_positive, pt.log(pt.switch(is_positive, probability, 1.0)), -np.inf)


def log_complement(log: Tensor) -> Tensor:
    """Give log(1 − exp(log)), with a gradient of zero where that is −inf."""
    return pt.switch(log < 0, pt.log1mexp(pt.switch(log < 0, log, -1.0)), -np.inf)


def log_mixture(weights: Tensor, logs: Tensor, axis: int = 0) -> Tensor:
    """Give log Σ weights · exp(logs) over an axis. Any weight may be zero, and any log −inf."""
    largest = pt.switch(weights > 0, logs, -np.inf).max(axis=axis)
    scale = without_gradient(pt.switch(largest > -np.inf, largest, 0.0))
    gaps = pt.minimum(logs - pt.expand_dims(scale, axis), _LARGEST_GAP)
    return scale + log_or_minus_infinity((weights * pt.exp(gaps)).sum(axis=axis))
