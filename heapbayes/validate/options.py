"""Checks on the arguments of a call."""

import difflib
import functools
import inspect
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from heapbayes.errors import SpecificationError


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    names = {str(candidate).casefold(): str(candidate) for candidate in known}
    close = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    some = ", ".join(map(repr, list(names.values())[:15]))
    return f"Choose from {some}{', ...' if len(names) > 15 else '.'}"


def choice[T](name: str, value: T, allowed: Sequence[T]) -> T:
    if not isinstance(value, str | None) or value not in allowed:
        raise SpecificationError(f"{name}={value!r} is not known. {suggest(value, allowed)}")
    return value


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    finite = real and (isinstance(value, int) or np.isfinite(float(value)))
    if not (finite and value == int(value) and value >= minimum):
        raise SpecificationError(
            f"{name} must be a whole number, {minimum} or more, but {value!r} was given."
        )
    return int(value)


def listed(values: Any) -> list[Any]:
    """One value, or several."""
    return [values] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)


def whole_numbers(name: str, values: Any, minimum: int = 0) -> tuple[int, ...]:
    """One number or a list of them, as a tuple."""
    return tuple(whole_number(f"Each value of {name}", one, minimum) for one in listed(values))


def positive_numbers(name: str, values: Any) -> tuple[float, ...]:
    """One number or a list of them, as a tuple. Whole numbers become integers."""
    for value in (values := listed(values)):
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and 0 < value < 2**53):
            raise SpecificationError(f"{name} must be above zero, but {value!r} was given.")
    return tuple(float(value) if value % 1 else int(value) for value in values)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SpecificationError(f"{name} must be true or false, but {value!r} was given.")
    return bool(value)


def fraction(name: str, value: Any) -> float:
    if not (isinstance(value, float | np.floating) and 0 < value < 1):
        raise SpecificationError(
            f"{name} must lie between 0 and 1 (write 95% as 0.95), but {value!r} was given."
        )
    return float(value)


def known_keywords[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Answer a misspelt keyword with the nearest real one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]
    owner = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known:
                raise SpecificationError(f"{owner} has no option {name!r}. {suggest(name, known)}")
        return function(*args, **kwargs)

    return checked
