"""Loops that Numba compiles on first use and keeps on disk. None depends on a model's shape."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from heapbayes.core.progress import notice

COMPILING = (
    "heapbayes is compiling its arithmetic. This may take 20 seconds, once after installing."
)
_compiling = threading.RLock()
_announced = threading.Event()


@contextmanager
def announcing() -> Iterator[None]:
    """Tell the user if Numba finds nothing on disk and starts to compile."""
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, event: Any) -> None:
            if not _announced.is_set():
                _announced.set()
                stack.enter_context(notice(COMPILING))

        def on_end(self, event: Any) -> None:
            pass

    with _compiling, ExitStack() as stack, event.install_listener("numba:run_pass", Announcer()):
        yield


def cached(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Where the package's folder is read-only, Numba takes the user's cache folder."""
    try:
        return compiler(cache=True, error_model="numpy")(function)
    except RuntimeError:  # no folder can be written, so each process compiles
        return compiler(error_model="numpy")(function)


class Compiled:
    """Numba is imported only when the function is first called."""

    def __init__(
        self, function: Callable[..., Any], helpers: tuple[Callable[..., Any], ...]
    ) -> None:
        self._function, self._helpers = function, helpers
        self._dispatcher: Any = None
        self._has_run = False

    @property
    def dispatcher(self) -> Any:
        """Numba's own object, which other compiled code can call."""
        import numba
        from numba.extending import register_jitable

        with _compiling:
            if self._dispatcher is None:
                for helper in self._helpers:
                    register_jitable(error_model="numpy", forceinline=True)(helper)
                self._dispatcher = cached(lambda **o: numba.njit(nogil=True, **o), self._function)
        return self._dispatcher

    def __call__(self, *arguments: Any) -> Any:
        if self._has_run:
            return self._dispatcher(*arguments)
        with announcing():
            found = self.dispatcher(*arguments)
        self._has_run = True
        return found


def compiled(*helpers: Callable[..., Any]) -> Callable[[Callable[..., Any]], Compiled]:
    """`helpers` are the plain functions that it calls. They must be in its own file, since
    Numba's cache watches only that one."""
    return lambda function: Compiled(function, helpers)
