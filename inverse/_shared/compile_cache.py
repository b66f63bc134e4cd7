"""Numba's cache of compiled kernels, made to survive damage, a full disk and a read-only install."""

import os
import pickle
import stat
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import config
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

# Kernels are built from these modules too, but Numba watches only the file that a kernel is defined in.
_SHARED_SOURCES = "compiled.py", "simd.py", "matrix_product.py"


@cache
def _shared_stamp() -> int:
    return zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _SHARED_SOURCES))


class _CheckedFiles:
    """Numba's index and data files, with a check on each entry.

    Damaged machine code would crash the process. Also, Numba writes the index first, so on a full disk the
    index can end up pointing to the code of an older source, or of another signature.
    """

    def __init__(self, files: Any, stamp: object) -> None:
        self._files, self._stamp = files, stamp
        self.flush = files.flush

    def _fingerprint(self, key: Any, code: bytes) -> tuple[object, ...]:
        return repr(key), self._stamp, zlib.crc32(code)

    def save(self, key: Any, data: Any) -> None:
        code = dumps(data)
        self._files.save(key, (self._fingerprint(key, code), code))

    def load(self, key: Any) -> Any:
        if (entry := self._files.load(key)) is None:
            return None
        fingerprint, code = entry
        return pickle.loads(code) if fingerprint == self._fingerprint(key, code) else None


class CompileCache(FunctionCache):
    """A cache that treats every failure as a miss: it calls `on_miss`, and the kernel is compiled again."""

    _cache_file: Any
    _impl: Any

    def __init__(self, function: Callable[..., Any], on_miss: Callable[[], None]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(
            self._cache_file, (self._impl.locator.get_source_stamp(), _shared_stamp())
        )
        self._on_miss = on_miss

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        compiled = None
        try:
            compiled = super().load_overload(sig, target_context)
        except Exception:  # A damaged pickle raises errors of every class.
            with suppress(Exception):
                self.flush()
        if compiled is None:
            self._on_miss()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # The disk is full, or a damaged index could not be replaced.
            super().save_overload(sig, data)


class _NoCache(NullCache):
    def __init__(self, on_miss: Callable[[], None]) -> None:
        self._on_miss = on_miss

    def load_overload(self, sig: Any, target_context: Any) -> None:
        self._on_miss()


def _private_temporary_folder() -> Path:
    """Return this user's folder for kernels. It must be private, because its contents will run as code."""
    user = (
        os.getuid() if hasattr(os, "getuid") else None
    )  # On Windows, temporary folders are personal anyway.
    folder = Path(tempfile.gettempdir(), f"denoise-kernels-{user or 0}")
    folder.mkdir(0o700, exist_ok=True)
    found = folder.lstat()
    is_private = user is None or (found.st_uid == user and not found.st_mode & 0o077)
    if not (stat.S_ISDIR(found.st_mode) and is_private):
        raise PermissionError(f"{folder} is not this user's private folder")
    return folder


def cache_for(function: Callable[..., Any], on_miss: Callable[[bool], None]) -> Any:
    """Return a function's cache. Before each compilation, it tells `on_miss` whether the result is kept."""
    # Numba tries NUMBA_CACHE_DIR, the package and the user's cache, and raises if it can write to none.
    with suppress(RuntimeError, OSError):
        return CompileCache(function, lambda: on_miss(True))
    settings = vars(config)
    users_folder = settings["CACHE_DIR"]
    try:
        settings["CACHE_DIR"] = str(_private_temporary_folder())
        return CompileCache(function, lambda: on_miss(True))
    except (RuntimeError, OSError):
        return _NoCache(lambda: on_miss(False))
    finally:
        settings["CACHE_DIR"] = users_folder
