"""Compiled functions that are called by their address, so that no Python runs between them.

The sampler calls the log posterior some hundred thousand times, from several threads. Through
Python each call would cost more than its arithmetic, and the threads would queue for Python's
lock. A routine is therefore a C function, and its data are a table of addresses and shapes.

This module imports Numba, so import it where it is needed.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.ccallback import CFunc
from numba.extending import register_jitable

from heapbayes.compiled.jit import announcing, compiled
from heapbayes.compiled.jit_cache import keep_on_disk
from heapbayes.validate.types import Floats

TOTAL, GRADIENT, POINTWISE = range(3)
"""What a likelihood writes to its output, beside returning its total: nothing, the gradient in
its inputs, or the log-probability of each pattern."""

FLOATS, TABLE = types.CPointer(types.float64), types.CPointer(types.int64)
LIKELIHOOD = types.float64(types.int64, FLOATS, FLOATS, TABLE)
"""Its arguments are what is wanted, the inputs, the output and the table."""

intrinsic: Any = numba.extending.intrinsic


def c_function(signature: Any, *callees: ModuleType) -> Callable[[Callable[..., Any]], Any]:
    """`callees` are the other modules whose code it calls.

    The cache watches only a function's own file, so their text goes into its name.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        text = "".join(map(inspect.getsource, (sys.modules[__name__], *callees)))
        function.__qualname__ += "_" + hashlib.sha256(text.encode()).hexdigest()[:12]
        # `numba.cfunc` would compile at once, before the callback had our cache.
        argument_and_return_types = (signature.args, signature.return_type)
        callback = CFunc(function, argument_and_return_types, {}, {"error_model": "numpy"})
        keep_on_disk(callback, function)
        with announcing("sampler"):
            callback.compile()
        return callback

    return decorate


class CFunction:
    """A C function with its arrays. It reads them by their places in this list, and must name
    the same types. `callee` is a routine that it calls, and so keeps alive."""

    def __init__(
        self, function: Any, *arrays: np.ndarray, callee: "CFunction | None" = None
    ) -> None:
        self.function, self._callee = function, callee
        self._arrays = [np.ascontiguousarray(one) for one in arrays]
        rows = [(one.ctypes.data, one.shape[0], one.shape[-1]) for one in self._arrays]
        self.table = np.array(rows, dtype=np.int64).ravel()

    @property
    def addresses(self) -> tuple[int, int]:
        """Valid for as long as this object lives."""
        return self.function.address, self.table.ctypes.data

    def each(self, wanted: int, inputs: Floats, outputs: int = 0) -> tuple[Floats, Floats]:
        """A likelihood's total and its output, for each row of `inputs`."""
        totals, found = np.empty(len(inputs)), np.zeros((len(inputs), outputs))
        _each(*self.addresses, wanted, np.require(inputs, float, ["C", "W"]), totals, found)
        return totals, found


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@intrinsic
def call(_: Any, function: Any, table: Any, wanted: Any, inputs: Any, out: Any) -> Any:
    """Run the likelihood at these two addresses on two contiguous vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = zip(signature.args[3:], arguments[3:], strict=True)
        data = [context.make_array(kind)(context, builder, one).data for kind, one in vectors]
        given = [arguments[2], *data, builder.inttoptr(arguments[1], context.get_value_type(TABLE))]
        kind = ir.FunctionType(ir.DoubleType(), [one.type for one in given])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), given)

    return types.float64(types.int64, types.int64, types.int64, inputs, out), generate


@register_jitable
def vector(table: Any, place: int, dtype: Any) -> Any:
    return numba.carray(_pointer(table[3 * place]), table[3 * place + 1], dtype)


@register_jitable
def matrix(table: Any, place: int, dtype: Any) -> Any:
    shape = table[3 * place + 1], table[3 * place + 2]
    return numba.carray(_pointer(table[3 * place]), shape, dtype)


@register_jitable(fastmath={"reassoc", "contract"})
def dot(first: Any, second: Any) -> float:
    """In any order, so that the processor can add several terms at once."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@register_jitable(fastmath={"contract"})
def add_multiple(total: Any, factor: float, values: Any) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


_ROUNDER = 1.5 * 2.0**52
"""Adding it rounds a number to a whole one, which then stands in the last bits."""
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10
_INVERSE_FACTORIALS = tuple(1 / np.cumprod(np.arange(1.0, 14))[::-1])


@register_jitable(fastmath={"contract"})
def exponentiate(found: Any, values: Any) -> None:
    """exp to the last digit or two, as 2^k exp(r). Unlike C's, it works on several values at
    once. Beyond ±708, where 2^k has no floating-point form, C's takes over."""
    beyond = False
    for i in range(len(values)):
        value = values[i]
        rounded = value * 1.4426950408889634 + _ROUNDER
        whole = rounded - _ROUNDER
        rest, series = (value - whole * _LOG_TWO_HIGH) - whole * _LOG_TWO_LOW, 0.0
        for coefficient in _INVERSE_FACTORIALS:
            series = (series + coefficient) * rest
        power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
        found[i] = (1 + series) * power
        beyond |= abs(value) > 708
    for i in range(len(values) if beyond else 0):
        found[i] = np.exp(values[i])


@compiled()
def _each(function: int, table: int, wanted: int, inputs: Any, totals: Any, found: Any) -> None:
    for row in range(len(inputs)):
        totals[row] = call(function, table, wanted, inputs[row], found[row])
