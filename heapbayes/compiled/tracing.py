"""Running a NumPy function on stand-ins, which write down each scalar operation as a node."""

import operator
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from heapbayes.compiled import replay
from heapbayes.compiled.replay import ADD, GIVEN, LINEAR, MULTIPLY, POWER, SOFTPLUS, SUBTRACT
from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Floats, Ints

_ARITHMETIC = {
    "add": ADD,
    "subtract": SUBTRACT,
    "multiply": MULTIPLY,
    "divide": replay.DIVIDE,
}
_FUNCTIONS = {
    "minimum": replay.MINIMUM,
    "maximum": replay.MAXIMUM,
    "sqrt": replay.SQRT,
    "exp": replay.EXP,
    "expm1": replay.EXPM1,
    "log": replay.LOG,
    "log1p": replay.LOG1P,
}
_OPERATIONS = _ARITHMETIC | _FUNCTIONS

_ZERO, _ONE = range(2)
"""The first nodes are 0 and 1. Sums with 0 and products with 0 or 1 get no node."""
_NEW = -1
"""Stands for a node that has yet to be recorded."""


class Nodes(NamedTuple):
    """All that a function did, with an entry for each node. Operands come before their results."""

    operation: Ints
    left: Ints
    right: Ints
    """The two operands; or, for a linear node, where its terms begin and end."""
    constant: Floats
    """The value of each node that is a constant, and zero for the others."""
    batch: Ints
    """Nodes that one call made together share a number, and do not depend on each other."""
    term_nodes: Ints
    term_numbers: Floats
    """These two have an entry for each term of the linear nodes."""


class _Record:
    """The nodes that a function has made so far."""

    def __init__(self) -> None:
        self.size = 0
        self._operations: list[np.ndarray] = []
        self._lefts: list[Ints] = []
        self._rights: list[Ints] = []
        self._constants: list[Floats] = []
        self._term_count = 0
        self._term_nodes: list[Ints] = [np.zeros(0, dtype=int)]
        self._term_numbers: list[Floats] = [np.zeros(0)]
        self.append(GIVEN, np.zeros(2, dtype=int), 0, np.array([0.0, 1.0]))

    def append(self, operation: int, left: Ints, right: Any, constant: Any = 0.0) -> Ints:
        """Record a node for each entry of `left`, and return their numbers."""
        count = len(left)
        self._operations.append(np.full(count, operation))
        self._lefts.append(left)
        self._rights.append(np.full(count, right))
        self._constants.append(np.full(count, constant))
        self.size += count
        return np.arange(self.size - count, self.size)

    def nodes_of(self, operand: Any) -> Ints:
        """The nodes of a traced array, or new ones for an array of numbers."""
        if isinstance(operand, Traced):
            return operand.nodes
        values = np.asarray(operand, dtype=float)
        nodes = np.where(values == 0, _ZERO, _ONE)
        is_new = (values != 0) & (values != 1)
        nodes[is_new] = self.append(GIVEN, nodes[is_new], 0, values[is_new])
        return nodes

    def apply(self, operation: int, left: Any, right: Any = 0) -> "Traced":
        """Record an elementwise operation, wherever its result is not a node already."""
        a, b = np.broadcast_arrays(self.nodes_of(left), self.nodes_of(right))
        if operation == ADD:
            nodes = np.where(b == _ZERO, a, np.where(a == _ZERO, b, _NEW))
        elif operation == SUBTRACT:
            nodes = np.where(b == _ZERO, a, _NEW)
        elif operation == MULTIPLY:
            is_zero = (a == _ZERO) | (b == _ZERO)
            nodes = np.select([is_zero, a == _ONE, b == _ONE], [_ZERO, b, a], _NEW)
        else:
            nodes = np.full(a.shape, _NEW)
        is_new = nodes == _NEW
        nodes[is_new] = self.append(operation, a[is_new], b[is_new])
        return Traced(self, nodes)

    def combine(self, nodes: Ints, numbers: Floats) -> "Traced":
        """Record the sums of nodes times numbers, along the last axis."""
        nodes, numbers = np.broadcast_arrays(nodes, numbers)
        is_used = (numbers != 0) & (nodes != _ZERO)
        counts = is_used.sum(axis=-1).ravel()
        ends = self._term_count + np.cumsum(counts)
        starts = ends - counts
        has_terms = counts > 0
        sums = np.full(len(counts), _ZERO)
        sums[has_terms] = self.append(LINEAR, starts[has_terms], ends[has_terms])
        self._term_nodes.append(nodes[is_used])
        self._term_numbers.append(numbers[is_used])
        self._term_count += int(counts.sum())
        return Traced(self, sums.reshape(nodes.shape[:-1]))

    def nodes(self) -> Nodes:
        sizes = [len(batch) for batch in self._operations]
        return Nodes(
            operation=np.concatenate(self._operations),
            left=np.concatenate(self._lefts),
            right=np.concatenate(self._rights),
            constant=np.concatenate(self._constants),
            batch=np.arange(len(sizes)).repeat(sizes),
            term_nodes=np.concatenate(self._term_nodes),
            term_numbers=np.concatenate(self._term_numbers),
        )


class Traced(NDArrayOperatorsMixin):
    """Stands for an array of floats, in the arithmetic and the few functions listed here."""

    def __init__(self, record: _Record, nodes: Ints) -> None:
        self.record = record
        self.nodes = np.asarray(nodes)
        self.shape = self.nodes.shape
        self.ndim = self.nodes.ndim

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
        nodes = [part.nodes for part in parts]
        return Traced(self.record, np.stack(nodes, 0 if axis is None else axis))

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Traced":
        nodes = self.nodes.ravel() if axis is None else np.moveaxis(self.nodes, axis, -1)
        total = self.record.combine(nodes, np.ones(1))
        if keepdims:
            return total.reshape(self.nodes.sum(axis, keepdims=True).shape)
        return total

    def mean(self) -> "Traced":
        return self.sum() / self.nodes.size

    def cumsum(self, axis: int | None = None) -> "Traced":
        return self._stacked(list(accumulate(self._along(axis), operator.add)), axis)

    def cumprod(self, axis: int | None = None) -> "Traced":
        return self._stacked(list(accumulate(self._along(axis), operator.mul)), axis)

    def sorted(self) -> "Traced":
        """A bubble sort, whose steps do not depend on the values."""
        parts = self._along(0)
        for last in reversed(range(len(parts))):
            for i in range(last):
                smaller = np.minimum(parts[i], parts[i + 1])
                larger = np.maximum(parts[i], parts[i + 1])
                parts[i] = smaller
                parts[i + 1] = larger
        return self._stacked(parts, 0)

    def _power(self, base: Any, exponent: Any) -> "Traced":
        if isinstance(exponent, Traced):
            return self.record.apply(POWER, base, exponent)
        if np.ndim(exponent) == 0 and exponent == 2:
            return self.record.apply(MULTIPLY, base, base)
        return self.record.apply(replay.FIXED_POWER, base, exponent)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if options:
            raise _cannot_follow(f"{name}, in place")
        if method != "__call__":
            raise _cannot_follow(f"{name}.{method}")
        if name in _OPERATIONS:
            return self.record.apply(_OPERATIONS[name], *operands)
        composed: dict[str, Callable[..., Any]] = {
            "negative": lambda x: 0 - x,
            "square": lambda x: x * x,
            "power": self._power,
            "absolute": lambda x: np.maximum(x, -x),
            "logaddexp": lambda x, y: x + self.record.apply(SOFTPLUS, y - x),
            "matmul": _matrix_product,
        }
        if name not in composed:
            raise _cannot_follow(name)
        return composed[name](*operands)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        name = function.__name__
        first, *others = arguments
        if name in ("concatenate", "stack"):
            nodes = [self.record.nodes_of(part) for part in first]
            return Traced(self.record, function(nodes, *others, **options))
        if name == "dot":
            return _matrix_product(*arguments)
        if name == "sort":
            return self.sorted(*others, **options)
        if name in ("sum", "mean", "cumsum", "cumprod"):
            return getattr(self, name)(*others, **options)
        raise _cannot_follow(name)


def _matrix_product(left: Any, right: Any) -> Any:
    if isinstance(left, Traced) and isinstance(right, Traced):
        if right.ndim == 1:
            return (left * right).sum(-1)
        return (left[..., None] * right).sum(-2)
    if isinstance(left, Traced):
        nodes, numbers = _aligned(left.nodes, np.asarray(right, float))
        return left.record.combine(nodes, numbers)
    numbers, nodes = _aligned(np.asarray(left, float), right.nodes)
    return right.record.combine(nodes, numbers)


def _aligned(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors of a matrix product, arranged so that it sums along the last axis of both."""
    if right.ndim > 1:
        return left[..., None, :], right.T
    return left, right


def _cannot_follow(name: str) -> SpecificationError:
    return SpecificationError(
        f"The sampler cannot follow {name} in a part of the model. Write it with arithmetic, "
        f"indexing, sums, concatenate and {', '.join(_FUNCTIONS)}."
    )


def trace(function: Callable[[Any], Any], size: int) -> tuple[Nodes, Ints]:
    """The nodes of a function of `size` numbers, and which of them are its outputs."""
    record = _Record()
    inputs = record.append(GIVEN, np.zeros(size, dtype=int), 0)
    outputs = record.nodes_of(function(Traced(record, inputs)))
    return record.nodes(), outputs
