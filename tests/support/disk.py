"""A stand-in for a full disk or a spent quota."""

from contextlib import contextmanager

import pytest


@contextmanager
def full_disk(room=0):
    """Within the block, no file can grow past `room` bytes."""
    resource = pytest.importorskip("resource")
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
