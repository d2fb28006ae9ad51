"""Our graphs are in double precision, whatever a user has set for PyTensor."""

from contextlib import AbstractContextManager


def double_precision() -> AbstractContextManager[None]:
    """Small hazards are differences of survival terms near one, which 32 bits cannot hold."""
    import pytensor

    return pytensor.config.change_flags(floatX="float64")
