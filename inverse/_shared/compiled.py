"""Compiled kernels and the threads that run them.

Numba's own thread pools abort when they are entered from several threads or after a fork. Kernels
here release the GIL instead, and run on bands of the array in an ordinary pool.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from itertools import pairwise
from typing import Any, TypeVar

from .progress import checkpoint

T = TypeVar("T")

NO_CACHE = "compiling, as every run must while the cache cannot be written; set NUMBA_CACHE_DIR to a folder"

_MIN_BAND = 1 << 16  # elements; a smaller band costs more to hand to a thread than to compute
_MAX_BAND = 1 << 24  # elements; Ctrl-C is noticed only between bands
# On fewer values, threads that run NumPy lose more in waiting for the interpreter than they gain.
_MIN_NUMPY_VALUES = 1 << 20
# NumPy is as quick as a kernel on arrays of up to this many elements.
_numpy_limit = ContextVar("numpy_limit", default=1 << 11)
_thread_state = threading.local()
_pools: dict[int, Any] = {}  # by process ID, since a forked child inherits the pool but not its threads

_REORDER = {"reassoc", "contract", "arcp", "nsz"}
_MATHS = {
    "exact": False,  # an element's value does not depend on its place in a vectorised loop
    "reordered": _REORDER,  # sums vectorise; NaN and infinity keep their meaning
    "finite": _REORDER | {"afn", "ninf", "nnan"},  # 1/√x may start from the processor's estimate
}


def kernel(
    function: Callable[..., Any],
    *,
    inline: bool = False,
    maths: str = "reordered",
    allocates: bool = True,
    is_entry: bool = True,
) -> Any:
    """Decorate `function` to be compiled at its first call. This imports Numba, which is slow.

    Compiling is far quicker for a kernel that `allocates` no array, as it need not count references, and for
    one that is no entry, which only other kernels may call.
    """
    import numba

    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": _MATHS[maths],
        "inline": "always" if inline else "never",
        "_nrt": allocates,
        "no_cpython_wrapper": not is_entry,
        "no_cfunc_wrapper": True,
    }
    compiled = numba.njit(**options)(function)
    if not is_entry:  # Its code is kept with that of its callers.
        return compiled
    # The cache is built on Numba's private classes, which a new release may move or change. The kernel then
    # still runs, and is compiled anew in each process.
    with suppress(Exception):
        from .compile_cache import cache_for

        compiled._cache = cache_for(function, _announce_compiling)
    return compiled


def _announce_compiling(is_cached: bool) -> None:
    with suppress(IndexError):
        _compile_listeners.pop()(is_cached)


def _log_if_uncached(is_cached: bool) -> None:
    """Tell a program that has no listener of its own. A warning could be an error there, so this logs."""
    if not is_cached:
        import logging

        logging.getLogger("inverse").warning(NO_CACHE)


# Each is called once at most.
_compile_listeners: list[Callable[[bool], None]] = [_log_if_uncached]


@contextmanager
def on_compiling(listener: Callable[[bool], None]) -> Iterator[None]:
    """Call `listener` once, before the first kernel that is not in the cache is compiled.

    Its argument says whether there is a cache to keep the kernel in.
    """
    _compile_listeners[:] = [listener]
    try:
        yield
    finally:
        _compile_listeners.clear()


@contextmanager
def prefer_numpy() -> Iterator[None]:
    """Use NumPy for up to two million values, which it finishes before Numba would have started up.

    This suits a process that has only one job to do.
    """
    token = _numpy_limit.set(1 << 21)
    try:
        yield
    finally:
        _numpy_limit.reset(token)


def worth_compiling(size: int) -> bool:
    """Whether an array of `size` elements should go to a compiled kernel instead of NumPy."""
    return size > _numpy_limit.get()


def thread_count() -> int:
    """Return DENOISE_THREADS, or else the number of cores that this process may use."""
    if getattr(_thread_state, "serial", False):
        return 1
    if setting := os.environ.get("DENOISE_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"DENOISE_THREADS must be a positive whole number, not {setting!r}")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def serial() -> Iterator[None]:
    """Keep kernels on the calling thread, for a caller that already has a job for each core."""
    before, _thread_state.serial = getattr(_thread_state, "serial", False), True
    try:
        yield
    finally:
        _thread_state.serial = before


def in_threads(work: Callable[[Any], T], items: Sequence[Any], values: float = math.inf) -> list[T]:
    """Return `[work(item) for item in items]`, sharing the work between the calling thread and the pool.

    If the work is a few passes of NumPy, give the number of `values` in all the items together.
    """
    checkpoint()
    helpers = min(thread_count(), len(items)) - 1 if values >= _MIN_NUMPY_VALUES else 0
    if helpers < 1:
        return [work(item) for item in items]
    if os.getpid() not in _pools:
        from concurrent.futures import ThreadPoolExecutor  # late, as it imports logging

        _pools[os.getpid()] = ThreadPoolExecutor(256, "denoise")  # it starts threads only as needed
    # A cancelled `drain` stays in the pool until a thread wakes, so it must not hold on to any array.
    results: dict[int, T] = {}
    queue = [(index, work, item) for index, item in enumerate(items)][::-1]

    def drain() -> None:
        try:
            with serial():
                while True:
                    try:
                        index, task, item = queue.pop()
                    except IndexError:
                        return
                    results[index] = task(item)
        finally:
            queue.clear()  # after an error or Ctrl-C the others stop too

    # The context carries the progress channel to the other threads.
    futures = [_pools[os.getpid()].submit(copy_context().run, drain) for _ in range(helpers)]
    drain()
    for future in futures:
        if not future.cancel():
            future.result()
    return [results.pop(index) for index in range(len(items))]


def in_bands(work: Callable[[int, int], T], rows: int, size: int) -> list[T]:
    """Run `work(start, stop)` over bands that cover `rows` rows of an array of `size` elements.

    The bands depend on the number of threads. To get sums that do not, let the kernel write one sum for
    each row, and add those up afterwards.
    """
    if size < 2 * _MIN_BAND:
        return [work(0, rows)]
    threads = max(min(thread_count(), size // _MIN_BAND), 1)
    bands = min(threads * -(-size // (threads * _MAX_BAND)), rows)
    edges = [rows * band // bands for band in range(bands + 1)]
    return in_threads(lambda band: work(*band), list(pairwise(edges)))
