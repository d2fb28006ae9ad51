"""Our graphs are in double precision, whatever a user has set for PyTensor."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_lock = threading.Lock()
_setting = ExitStack()
_open_blocks = 0


@contextmanager
def double_precision() -> Iterator[None]:
    """Set PyTensor to 64-bit floats for the length of a block.

    Small hazards are differences of survival terms near one, which 32 bits cannot hold. The
    setting is global, so it lasts until the last thread has left. Use this only around a graph:
    PyTensor cannot be imported where its own cache folder cannot be written.
    """
    import pytensor

    global _open_blocks
    with _lock:
        if _open_blocks == 0:
            _setting.enter_context(pytensor.config.change_flags(floatX="float64"))
        _open_blocks += 1
    try:
        yield
    finally:
        with _lock:
            _open_blocks -= 1
            if _open_blocks == 0:
                _setting.close()
