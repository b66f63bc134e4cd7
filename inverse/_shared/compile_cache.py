"""Numba's cache of compiled kernels, made to survive damage and a full disk."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps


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
        self._cache_file = _CheckedFiles(self._cache_file, self._impl.locator.get_source_stamp())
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


def cache_for(function: Callable[..., Any], on_miss: Callable[[bool], None]) -> Any:
    """Return a function's cache. Before each compilation, it tells `on_miss` whether the result is kept."""
    try:
        return CompileCache(function, lambda: on_miss(True))
    except (RuntimeError, OSError):  # Numba found no folder that it can write to.
        return _NoCache(lambda: on_miss(False))
