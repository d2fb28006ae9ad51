"""The data of a C function, declared once and found by name.

A C function receives one table of whole numbers. Its *layout* is a NamedTuple whose annotations
say what the table holds: an `int`, an array of one of the kinds below, or another layout. `pack`
writes the table from that declaration, and `routines.unpack` reads it from the same one, so the
two sides cannot disagree on a position, an element type or a number of dimensions.
"""

from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, get_args, get_type_hints

import numpy as np


@dataclass(frozen=True)
class ArraySlot:
    """A contiguous array. In the table it is its address, and then the length of each axis."""

    dtype: type[np.generic]
    ndim: int


FloatVector = Annotated[np.ndarray, ArraySlot(np.float64, 1)]
FloatMatrix = Annotated[np.ndarray, ArraySlot(np.float64, 2)]
IntVector = Annotated[np.ndarray, ArraySlot(np.int64, 1)]
IntMatrix = Annotated[np.ndarray, ArraySlot(np.int64, 2)]
BoolVector = Annotated[np.ndarray, ArraySlot(np.bool_, 1)]
UInt8Vector = Annotated[np.ndarray, ArraySlot(np.uint8, 1)]
UInt32Vector = Annotated[np.ndarray, ArraySlot(np.uint32, 1)]


@cache
def slots_of(layout: type) -> dict[str, Any]:
    """Each field of a layout, in order, with its kind: `int`, an `ArraySlot` or a layout."""
    slots = {}
    for name, annotation in get_type_hints(layout, include_extras=True).items():
        if annotation is int or hasattr(annotation, "_fields"):
            slots[name] = annotation
            continue
        arrays = [extra for extra in get_args(annotation) if isinstance(extra, ArraySlot)]
        if not arrays:
            raise TypeError(
                f"{layout.__name__}.{name} cannot go into a table. Declare it as an int, as an "
                "array such as FloatVector, or as another layout."
            )
        slots[name] = arrays[0]
    return slots


def describe(kind: Any) -> str:
    """A text that changes whenever a layout does, for the name of its compiled code."""
    if kind is int or isinstance(kind, ArraySlot):
        return repr(kind)
    return repr({name: describe(inner) for name, inner in slots_of(kind).items()})


def pack(layout: type, data: Any) -> tuple[np.ndarray, list[np.ndarray]]:
    """The table of `data`, and the arrays that must live for as long as it is used.

    Nothing is converted: a value of another type than the declared one raises a TypeError.
    """
    entries: list[int] = []
    arrays: list[np.ndarray] = []

    def add(name: str, kind: Any, value: Any) -> None:
        if kind is int:
            if not isinstance(value, int | np.integer):
                raise TypeError(f"{name} must be a whole number, not {_in_words(value)}.")
            entries.append(int(value))
        elif isinstance(kind, ArraySlot):
            array = _checked_array(name, kind, value)
            arrays.append(array)
            entries.append(array.ctypes.data)
            entries.extend(array.shape)
        elif isinstance(value, kind):
            for field, inner in slots_of(kind).items():
                add(f"{name}.{field}", inner, getattr(value, field))
        else:
            raise TypeError(f"{name} must be a {kind.__name__}, not {_in_words(value)}.")

    add(layout.__name__, layout, data)
    return np.array(entries, dtype=np.int64), arrays


def _checked_array(name: str, slot: ArraySlot, value: Any) -> np.ndarray:
    if isinstance(value, np.ndarray) and value.dtype == slot.dtype and value.ndim == slot.ndim:
        return np.ascontiguousarray(value)
    raise TypeError(
        f"{name} must be a {slot.ndim}-dimensional array of {np.dtype(slot.dtype)}, "
        f"not {_in_words(value)}."
    )


def _in_words(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"a {value.ndim}-dimensional array of {value.dtype}"
    return f"a {type(value).__name__}"
