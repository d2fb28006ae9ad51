"""Compiled functions that are called by their address, so that no Python runs between them.

The sampler calls the log posterior some hundred thousand times, from several threads. Through
Python each call would cost more than its arithmetic, and the threads would queue for Python's
lock. A routine is therefore a C function, and its data are a table, as `slots.py` describes.

This module imports Numba, so import it where it is needed.
"""

import hashlib
import inspect
import itertools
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

from heapbayes.compiled import slots
from heapbayes.compiled.jit import announcing, compiled
from heapbayes.compiled.jit_cache import keep_on_disk
from heapbayes.validate.types import Floats

TOTAL, GRADIENT, POINTWISE = range(3)
"""What a likelihood writes to its output, beside returning its total: nothing, the gradient in
its inputs, or the log-probability of each pattern."""

FLOATS = types.CPointer(types.float64)
TABLE = types.CPointer(types.int64)
LIKELIHOOD = types.float64(types.int64, FLOATS, FLOATS, TABLE)
"""Its arguments are what is wanted, the inputs, the output and the table."""

intrinsic: Any = numba.extending.intrinsic


class _Callback(CFunc):
    """Numba's C callback, which also knows the layout of the table that it reads."""

    layout: type | None


def c_function(
    signature: Any, *callees: ModuleType, reads: type | None = None
) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function to a C callback, or load it from the disk.

    `reads` is the layout of its table, and `callees` are the other modules whose code it calls.
    The cache watches only a function's own file, so a digest of both goes into its name.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        modules = (sys.modules[__name__], slots, *callees)
        text = "".join(inspect.getsource(module) for module in modules)
        if reads is not None:
            text += slots.describe(reads)
        function.__qualname__ += "_" + hashlib.sha256(text.encode()).hexdigest()[:12]
        # `numba.cfunc` would compile at once, before the callback had our cache.
        argument_and_return_types = (signature.args, signature.return_type)
        callback = _Callback(function, argument_and_return_types, {}, {"error_model": "numpy"})
        callback.layout = reads
        keep_on_disk(callback, function)
        with announcing("sampler"):
            callback.compile()
        return callback

    return decorate


class CFunction:
    """A C function together with its data, which are an instance of the layout that it reads.

    `callee` is a routine that it calls, and so keeps alive.
    """

    def __init__(self, function: Any, data: Any, callee: "CFunction | None" = None) -> None:
        self.function = function
        self.table, self._arrays = slots.pack(function.layout, data)
        self._callee = callee

    @property
    def address(self) -> int:
        return self.function.address

    @property
    def table_address(self) -> int:
        """Where the table lies, for as long as this object lives."""
        return self.table.ctypes.data

    def each(self, wanted: int, inputs: Floats, n_outputs: int = 0) -> tuple[Floats, Floats]:
        """A likelihood's total and its output, for each row of `inputs`."""
        inputs = np.require(inputs, float, ["C", "W"])
        totals = np.empty(len(inputs))
        outputs = np.zeros((len(inputs), n_outputs))
        _call_for_rows(self.address, self.table_address, wanted, inputs, totals, outputs)
        return totals, outputs


def _numba_type(kind: Any) -> Any:
    if kind is int:
        return types.int64
    if isinstance(kind, slots.ArraySlot):
        return types.Array(numba.from_dtype(np.dtype(kind.dtype)), kind.ndim, "C")
    members = [_numba_type(inner) for inner in slots.slots_of(kind).values()]
    return types.BaseTuple.from_types(members, kind)


def _array_at(context: Any, builder: Any, array_type: Any, address: Any, shape: list[Any]) -> Any:
    """Generate the code for a contiguous array over memory that it does not own."""
    element = context.get_data_type(array_type.dtype)
    itemsize = context.get_constant(types.intp, context.get_abi_sizeof(element))
    strides = [itemsize]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(array_type)(context, builder)
    data = builder.inttoptr(address, element.as_pointer())
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
    )
    return array._getvalue()  # noqa: SLF001 (the way that Numba documents for extensions)


@intrinsic
def unpack(_: Any, layout: Any, table: Any) -> Any:
    """In compiled code, the instance of `layout` that `slots.pack` wrote into the table."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        positions = itertools.count()

        def next_entry() -> Any:
            position = context.get_constant(types.intp, next(positions))
            return builder.load(builder.gep(arguments[1], [position]))

        def read(kind: Any) -> Any:
            if isinstance(kind, types.Integer):
                return next_entry()
            if isinstance(kind, types.Array):
                address = next_entry()
                shape = [next_entry() for _ in range(kind.ndim)]
                return _array_at(context, builder, kind, address, shape)
            return context.make_tuple(builder, kind, [read(member) for member in kind])

        return read(signature.return_type)

    return _numba_type(layout.instance_class)(layout, TABLE), generate


@intrinsic
def call(_: Any, function: Any, table: Any, wanted: Any, inputs: Any, out: Any) -> Any:
    """Run the likelihood at these two addresses on two contiguous vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_address, table_address, wanted_value, input_array, output_array = arguments
        c_arguments = [
            wanted_value,
            context.make_array(inputs)(context, builder, input_array).data,
            context.make_array(out)(context, builder, output_array).data,
            builder.inttoptr(table_address, context.get_value_type(TABLE)),
        ]
        c_type = ir.FunctionType(ir.DoubleType(), [argument.type for argument in c_arguments])
        return builder.call(builder.inttoptr(function_address, c_type.as_pointer()), c_arguments)

    return types.float64(types.int64, types.int64, types.int64, inputs, out), generate


@compiled()
def _call_for_rows(
    function: int, table: int, wanted: int, inputs: Any, totals: Any, outputs: Any
) -> None:
    for row in range(len(inputs)):
        totals[row] = call(function, table, wanted, inputs[row], outputs[row])


@register_jitable(fastmath={"reassoc", "contract"})
def dot(first: Any, second: Any) -> float:
    """The inner product, summed in any order so that the processor adds several terms at once."""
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
_INVERSE_LOG_TWO = 1.4426950408889634
_LOG_TWO_HIGH = 0.6931471803691238
_LOG_TWO_LOW = 1.9082149292705877e-10
"""log 2 is split in two, so that a whole multiple of the first part is exact."""
_INVERSE_FACTORIALS = tuple(1 / np.cumprod(np.arange(1.0, 14))[::-1])
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52
_LARGEST_ARGUMENT = 708
"""Beyond it 2^k has no floating-point form."""


@register_jitable(fastmath={"contract"})
def exponentiate(out: Any, values: Any) -> None:
    """Write exp of each value to `out`, to the last digit or two, as 2^k exp(r).

    Unlike C's exp, this works on several values at once. C's takes over for extreme values.
    """
    has_extreme = False
    for i in range(len(values)):
        value = values[i]
        rounded = value * _INVERSE_LOG_TWO + _ROUNDER
        k = rounded - _ROUNDER
        r = (value - k * _LOG_TWO_HIGH) - k * _LOG_TWO_LOW
        series = 0.0
        for coefficient in _INVERSE_FACTORIALS:
            series = (series + coefficient) * r
        exponent = np.float64(rounded).view(np.int64) + _EXPONENT_BIAS
        power_of_two = np.int64(exponent << _MANTISSA_BITS).view(np.float64)
        out[i] = (1 + series) * power_of_two
        has_extreme |= abs(value) > _LARGEST_ARGUMENT
    if has_extreme:
        for i in range(len(values)):
            out[i] = np.exp(values[i])
