"""Checks on the arguments of a call."""

import difflib
import functools
import inspect
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from heapbayes.errors import SpecificationError
from heapbayes.validate.types import FLOATS_EXACT_BELOW

MOST_SUGGESTED = 15
"""The names that an error lists when none is near."""


def first_few(items: Sequence[Any] | np.ndarray, most: int) -> str:
    """List up to `most` items with commas, and end with "..." if there are more."""
    shown = ", ".join(map(str, items[:most]))
    if len(items) > most:
        return f"{shown}, ..."
    return shown


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    spellings = {str(candidate).casefold(): str(candidate) for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), spellings, n=1)
    if nearest:
        return f"Did you mean {spellings[nearest[0]]!r}?"
    quoted = [repr(spelling) for spelling in spellings.values()]
    sentence = f"Choose from {first_few(quoted, MOST_SUGGESTED)}"
    if len(quoted) > MOST_SUGGESTED:
        return sentence
    return f"{sentence}."


def choice[T](name: str, value: T, allowed: Sequence[T]) -> T:
    """Check that the argument `name` is one of the allowed words."""
    if not isinstance(value, str | None) or value not in allowed:
        raise SpecificationError(f"{name}={value!r} is not known. {suggest(value, allowed)}")
    return value


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_whole(value: Any) -> bool:
    if not _is_real(value):
        return False
    # A Python integer may be too large to become a float.
    if isinstance(value, int):
        return True
    return bool(np.isfinite(float(value)) and value == int(value))


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    """Check that the argument `name` is a whole number. 3.0 will do, but True will not."""
    if not _is_whole(value) or value < minimum:
        raise SpecificationError(
            f"{name} must be a whole number, {minimum} or more, but {value!r} was given."
        )
    return int(value)


def listed(values: Any) -> list[Any]:
    """Make a list of one value or of several. A string is one value."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    return list(values)


def whole_numbers(name: str, values: Any, minimum: int = 0) -> tuple[int, ...]:
    """Check one whole number or a list of them, and give a tuple."""
    return tuple(whole_number(f"Each value of {name}", value, minimum) for value in listed(values))


def positive_numbers(name: str, values: Any) -> tuple[float, ...]:
    """Check one positive number or a list of them, and give a tuple. Whole ones become integers."""
    checked: list[float] = []
    for value in listed(values):
        if not (_is_real(value) and 0 < value < FLOATS_EXACT_BELOW):
            raise SpecificationError(f"{name} must be above zero, but {value!r} was given.")
        checked.append(int(value) if value % 1 == 0 else float(value))
    return tuple(checked)


def flag(name: str, value: Any) -> bool:
    """Check that the argument `name` is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise SpecificationError(f"{name} must be true or false, but {value!r} was given.")
    return bool(value)


def fraction(name: str, value: Any) -> float:
    """Check that the argument `name` lies strictly between 0 and 1."""
    if not (isinstance(value, float | np.floating) and 0 < value < 1):
        raise SpecificationError(
            f"{name} must lie between 0 and 1 (write 95% as 0.95), but {value!r} was given."
        )
    return float(value)


def known_keywords[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Make a function answer a misspelt keyword with the nearest real one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]
    owner = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known:
                raise SpecificationError(f"{owner} has no option {name!r}. {suggest(name, known)}")
        return function(*args, **kwargs)

    return checked
