"""Loops that Numba compiles on first use and keeps on disk. None depends on a model's shape."""

import threading
from collections.abc import Callable
from typing import Any

_compiling = threading.Lock()


class Compiled:
    """Numba is imported only when the function is first called."""

    def __init__(
        self, function: Callable[..., Any], helpers: tuple[Callable[..., Any], ...]
    ) -> None:
        self._function, self._helpers = function, helpers
        self._dispatcher: Callable[..., Any] | None = None

    def _compile(self) -> Callable[..., Any]:
        import numba
        from numba.extending import register_jitable

        for helper in self._helpers:
            register_jitable(error_model="numpy", forceinline=True)(helper)
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}  # chains are threads
        try:
            # Where the package's folder is read-only, Numba takes the user's cache folder.
            return numba.njit(self._function, cache=True, **options)
        except RuntimeError:  # no folder can be written, so each process compiles
            return numba.njit(self._function, **options)

    def __call__(self, *arguments: Any) -> Any:
        if self._dispatcher is None:
            with _compiling:
                self._dispatcher = self._dispatcher or self._compile()
        return self._dispatcher(*arguments)


def compiled(*helpers: Callable[..., Any]) -> Callable[[Callable[..., Any]], Compiled]:
    """`helpers` are the plain functions that it calls. They must be in its own file, since
    Numba's cache watches only that one."""
    return lambda function: Compiled(function, helpers)
