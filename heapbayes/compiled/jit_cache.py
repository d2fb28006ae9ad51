"""The compiled code that is kept on disk. Whatever befalls a file costs a compile, and no more.

Numba's own cache raises on a file that it cannot read or write, and runs damaged machine code
if it can still unpickle it. It also writes its index before the code, so that after an upgrade on
a full disk the new index leads to the old code. Here there is no index: each signature has one
file, which starts with a checksum of the code and of what it was compiled from.

Numba has no public way to give a function another cache, so this sets the private `_cache`.
This module imports Numba, so import it where it is needed.
"""

import hashlib
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.serialize import dumps

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class CheckedCache(NullCache):
    """The files of one function, in the folder that Numba would choose."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._storage = CompileResultCacheImpl(function)
        source = self._storage.locator.get_source_stamp()
        # The bytecode counts too, since the file may have changed after it was imported.
        self._origin = repr((numba.__version__, source, function.__code__.co_code))

    @property
    def cache_path(self) -> str:
        return self._storage.locator.get_cache_path()

    def _file(self, signature: Any, codegen: Any) -> Path:
        """The file of a signature on this kind of processor, since machines may share a folder."""
        variant = repr((signature, codegen.magic_tuple()))
        digest = hashlib.sha256(variant.encode()).hexdigest()[:16]
        return Path(self.cache_path) / f"{self._storage.filename_base}.{digest}.nbc"

    def _checksum(self, file: Path, code: bytes) -> bytes:
        return hashlib.sha256((self._origin + file.name).encode() + code).digest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled function, or None if it must be compiled."""
        target_context.refresh()
        file = self._file(sig, target_context.codegen())
        try:
            content = file.read_bytes()
        except OSError:
            return None
        code = content[_CHECKSUM_BYTES:]
        if content[:_CHECKSUM_BYTES] != self._checksum(file, code):
            return None
        return self._storage.rebuild(target_context, pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep the compiled function if the disk allows. Otherwise the next process compiles."""
        if not self._storage.check_cachable(cres):
            return
        file = self._file(sig, cres.codegen)
        code = dumps(self._storage.reduce(cres))
        # Another process may be reading the file, or writing it too.
        temporary = file.with_name(f".{uuid.uuid4().hex}.part")
        try:
            self._storage.locator.ensure_cache_path()
            temporary.write_bytes(self._checksum(file, code) + code)
            temporary.replace(file)
        except OSError:
            with suppress(OSError):
                temporary.unlink()


def keep_on_disk(compiled: Any, function: Callable[..., Any]) -> None:
    """Give a cache to Numba's dispatcher or C callback for `function`, before it compiles."""
    # Numba raises RuntimeError where no folder can be written. Each process then compiles.
    with suppress(RuntimeError):
        compiled._cache = CheckedCache(function)  # noqa: SLF001
