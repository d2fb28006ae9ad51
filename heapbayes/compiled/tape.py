"""Reverse-mode derivatives of a small NumPy function, at compiled speed and with no compiling.

The function runs once on `Traced` arrays, which write down each scalar operation. Two fixed
loops then replay that record, forwards for the values and backwards for the gradient. This is
how priors, baselines and kernels reach the sampler, whoever wrote them.
"""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from heapbayes.compiled.jit import compiled
from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Floats, Ints

GIVEN, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MINIMUM, MAXIMUM = range(8)
EXP, EXPM1, LOG, LOG1P, SOFTPLUS = range(8, 13)
LINEAR = 13
"""A sum of nodes times numbers. Its `left` and `right` are where its terms begin and end."""
_OPERATIONS = {
    **{"add": ADD, "subtract": SUBTRACT, "multiply": MULTIPLY, "divide": DIVIDE, "power": POWER},
    **{"minimum": MINIMUM, "maximum": MAXIMUM},
    **{"exp": EXP, "expm1": EXPM1, "log": LOG, "log1p": LOG1P},
}
_ZERO, _ONE = 0, 1
"""The first two nodes. Sums and products with them are not recorded."""


class _Record:
    def __init__(self) -> None:
        self.parts: list[tuple[np.ndarray, ...]] = []
        self.terms: list[tuple[Ints, Floats]] = [(np.zeros(0, dtype=int), np.zeros(0))]
        self.size = self._term_count = 0
        self.append(GIVEN, np.zeros(2, dtype=int), 0, np.array([0.0, 1.0]))

    def append(self, operation: int, left: Ints, right: Any, value: Any = 0.0) -> Ints:
        self.parts.append(tuple(np.broadcast_arrays(operation, left, right, value)))
        self.size += len(left)
        return np.arange(self.size - len(left), self.size)

    def nodes_of(self, operand: Any) -> Ints:
        if isinstance(operand, Traced):
            return operand.nodes
        values = np.asarray(operand, dtype=float)
        nodes = np.where(values == 0, _ZERO, _ONE)
        other = (values != 0) & (values != 1)
        nodes[other] = self.append(GIVEN, nodes[other], 0, values[other])
        return nodes

    def apply(self, operation: int, left: Any, right: Any = 0) -> "Traced":
        a, b = np.broadcast_arrays(self.nodes_of(left), self.nodes_of(right))
        nodes = np.full(a.shape, -1)
        if operation in (ADD, SUBTRACT):
            nodes = np.where(b == _ZERO, a, np.where((a == _ZERO) & (operation == ADD), b, -1))
        elif operation == MULTIPLY:
            nodes = np.select(
                [(a == _ZERO) | (b == _ZERO), a == _ONE, b == _ONE], [_ZERO, b, a], -1
            )
        new = nodes < 0
        nodes[new] = self.append(operation, a[new], b[new])
        return Traced(self, nodes)

    def combine(self, nodes: Ints, numbers: Floats) -> "Traced":
        """The sums of their products along the last axis."""
        nodes, numbers = np.broadcast_arrays(nodes, numbers)
        is_used = (numbers != 0) & (nodes != _ZERO)
        counts = is_used.sum(axis=-1).ravel()
        ends, found = self._term_count + np.cumsum(counts), np.full(len(counts), _ZERO)
        found[counts > 0] = self.append(LINEAR, (ends - counts)[counts > 0], ends[counts > 0])
        self.terms.append((nodes[is_used], numbers[is_used]))
        self._term_count += int(counts.sum())
        return Traced(self, found.reshape(nodes.shape[:-1]))


class Traced(NDArrayOperatorsMixin):
    """Stands for an array of floats, in the arithmetic and the few functions listed here."""

    def __init__(self, record: _Record, nodes: Ints) -> None:
        self.record, self.nodes = record, np.asarray(nodes)
        self.shape, self.ndim = self.nodes.shape, self.nodes.ndim

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, key: Any) -> "Traced":
        return Traced(self.record, self.nodes[key])

    def __iadd__(self, other: Any) -> Any:
        return self + other

    def reshape(self, *shape: Any) -> "Traced":
        return Traced(self.record, self.nodes.reshape(*shape))

    def ravel(self) -> "Traced":
        return self.reshape(-1)

    def _along(self, axis: int | None) -> list[Any]:
        nodes = self.nodes.ravel() if axis is None else np.moveaxis(self.nodes, axis, 0)
        return [Traced(self.record, part) for part in nodes]

    def _stacked(self, parts: Sequence["Traced"], axis: int | None) -> "Traced":
        return Traced(self.record, np.stack([part.nodes for part in parts], axis or 0))

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Traced":
        nodes = self.nodes.ravel() if axis is None else np.moveaxis(self.nodes, axis, -1)
        total = self.record.combine(nodes, np.ones(1))
        return total.reshape(self.nodes.sum(axis, keepdims=True).shape) if keepdims else total

    def mean(self) -> "Traced":
        return self.sum() / self.nodes.size

    def cumsum(self, axis: int | None = None) -> "Traced":
        return self._stacked(list(accumulate(self._along(axis), operator.add)), axis)

    def cumprod(self, axis: int | None = None) -> "Traced":
        return self._stacked(list(accumulate(self._along(axis), operator.mul)), axis)

    def sorted(self) -> "Traced":
        parts = self._along(0)
        for last in reversed(range(len(parts))):
            for i in range(last):
                parts[i : i + 2] = np.minimum(*parts[i : i + 2]), np.maximum(*parts[i : i + 2])
        return self._stacked(parts, 0)

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **options: Any) -> Any:
        name, x, y = ufunc.__name__, given[0], given[-1]
        if method != "__call__" or options:
            raise _unknown(f"{name}.{method}" if not options else f"{name}, in place")
        if name in _OPERATIONS:
            return self.record.apply(_OPERATIONS[name], *given)
        composed: dict[str, Callable[[], Any]] = {
            "negative": lambda: 0 - x,
            "square": lambda: x * x,
            "sqrt": lambda: x**0.5,
            "absolute": lambda: np.maximum(x, -x),
            "logaddexp": lambda: x + self.record.apply(SOFTPLUS, y - x),
            "matmul": lambda: _product(x, y),
        }
        if name not in composed:
            raise _unknown(name)
        return composed[name]()

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        name = function.__name__
        if name in ("concatenate", "stack"):
            nodes = [self.record.nodes_of(part) for part in given[0]]
            return Traced(self.record, function(nodes, *given[1:], **options))
        if name == "dot":
            return _product(*given)
        if name not in ("sum", "mean", "cumsum", "cumprod", "sort"):
            raise _unknown(name)
        return getattr(self, "sorted" if name == "sort" else name)(*given[1:], **options)


def _product(left: Any, right: Any) -> Any:
    if isinstance(left, Traced) and isinstance(right, Traced):
        return (left * right).sum(-1) if right.ndim == 1 else (left[..., None] * right).sum(-2)
    traced = left if isinstance(left, Traced) else right
    a, b = (one.nodes if one is traced else np.asarray(one, float) for one in (left, right))
    if b.ndim > 1:
        a, b = a[..., None, :], b.T
    nodes, numbers = cast(tuple[Ints, Floats], (a, b) if traced is left else (b, a))
    return traced.record.combine(nodes, numbers)


def _unknown(name: str) -> SpecificationError:
    return SpecificationError(
        f"The sampler cannot follow {name} in a part of the model. Write it with arithmetic, "
        f"indexing, sums, concatenate and {', '.join(list(_OPERATIONS)[5:])}."
    )


@compiled()
def forwards(steps: Any, given: Floats, point: Floats) -> Floats:
    operation, left, right, term_nodes, term_numbers = steps
    value = given.copy()
    for i in range(len(point)):
        value[2 + i] = point[i]
    for i in range(len(value)):
        kind = operation[i]
        if kind == LINEAR:
            total = 0.0
            for t in range(left[i], right[i]):
                total += term_numbers[t] * value[term_nodes[t]]
            value[i] = total
            continue
        a, b = value[left[i]], value[right[i]]
        if kind == MULTIPLY:
            value[i] = a * b
        elif kind == ADD:
            value[i] = a + b
        elif kind == SUBTRACT:
            value[i] = a - b
        elif kind == DIVIDE:
            value[i] = a / b
        elif kind == POWER:
            value[i] = a**b
        elif kind == MINIMUM or kind == MAXIMUM:  # noqa: SIM109
            value[i] = a if (a < b) == (kind == MINIMUM) else b
        elif kind == EXP:
            value[i] = math.exp(a)
        elif kind == EXPM1:
            value[i] = math.expm1(a)
        elif kind == LOG:
            value[i] = math.log(a)
        elif kind == LOG1P:
            value[i] = math.log1p(a)
        elif kind == SOFTPLUS:
            value[i] = max(a, 0.0) + math.log1p(math.exp(-abs(a)))
    return value


@compiled()
def backwards(steps: Any, value: Floats, outputs: Ints, pull: Floats) -> Floats:
    operation, left, right, term_nodes, term_numbers = steps
    slope = np.zeros(len(value))
    for i in range(len(outputs)):
        slope[outputs[i]] += pull[i]
    for i in range(len(value) - 1, 1, -1):
        kind, own = operation[i], slope[i]
        if own == 0 or kind == GIVEN:
            continue
        if kind == LINEAR:
            for t in range(left[i], right[i]):
                slope[term_nodes[t]] += own * term_numbers[t]
            continue
        a, b, in_a, in_b = value[left[i]], value[right[i]], 1.0, 0.0
        if kind == MULTIPLY:
            in_a, in_b = b, a
        elif kind <= SUBTRACT:
            in_b = 1.0 if kind == ADD else -1.0
        elif kind == DIVIDE:
            in_a, in_b = 1 / b, -value[i] / b
        elif kind == POWER:
            in_a, in_b = b * a ** (b - 1), value[i] * math.log(a) if a > 0 else 0.0
        elif kind <= MAXIMUM:
            in_a, in_b = (1.0, 0.0) if value[i] == a else (0.0, 1.0)
        elif kind <= EXPM1:
            in_a = value[i] if kind == EXP else math.exp(a)
        elif kind <= LOG1P:
            in_a = 1 / a if kind == LOG else 1 / (1 + a)
        else:
            in_a = -math.expm1(-value[i])
        slope[left[i]] += own * in_a
        slope[right[i]] += own * in_b
    return slope


class Tape:
    """A recorded function from a vector of `size` numbers to another vector."""

    def __init__(self, function: Callable[[Any], Any], size: int) -> None:
        record = _Record()
        inputs = record.append(GIVEN, np.zeros(size, dtype=int), 0)
        self.outputs = record.nodes_of(function(Traced(record, inputs)))
        operation, left, right, given = map(np.concatenate, zip(*record.parts, strict=True))
        nodes, numbers = map(np.concatenate, zip(*record.terms, strict=True))
        places = (one.astype(np.uint32) for one in (left, right, nodes))
        self.steps = operation.astype(np.uint8), *places, numbers
        # A term costs about a third of a node.
        self.given, self._size, self.length = given, size, record.size + len(nodes) // 3

    def __call__(self, point: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """The outputs, and the map from a gradient in them to the gradient in the point."""
        values = forwards(self.steps, self.given, np.array(point, dtype=float))

        def pull_back(gradient: Floats) -> Floats:
            return backwards(self.steps, values, self.outputs, gradient)[2 : 2 + self._size]

        return values[self.outputs], pull_back

    def of_rows(self, points: Floats) -> Floats:
        points = np.require(points, float, ["C", "W"])
        return np.array([forwards(self.steps, self.given, one)[self.outputs] for one in points])
