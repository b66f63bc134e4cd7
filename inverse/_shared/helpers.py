"""The threads that help a caller with its work. They sleep in between, and start only as they are needed."""

import ctypes
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from queue import SimpleQueue

_idle: list["_Helper"] = []
if hasattr(os, "register_at_fork"):  # A forked child inherits the list, but not the threads.
    os.register_at_fork(after_in_child=_idle.clear)
_current_core = getattr(ctypes.CDLL(None), "sched_getcpu", None) if hasattr(os, "sched_setaffinity") else None


class _Helper(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="denoise", daemon=True)
        self._jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self.start()

    def run(self) -> None:
        while True:
            self._jobs.get()()

    def wake(self, job: Callable[[], None]) -> None:
        """Start `job`, on another core than the caller's.

        In a virtual machine, Linux takes a sleeping core for a busy one. It then queues the helper behind
        the caller for some milliseconds, which is as long as the whole job.
        """
        if _current_core is None:
            self._jobs.put(job)
            return
        cores = os.sched_getaffinity(0)
        self._allow(cores - {_current_core()})
        self._jobs.put(lambda: self._allow(cores))
        self._jobs.put(job)

    def _allow(self, cores: set[int]) -> None:
        with suppress(OSError):  # There is no other core, or a sandbox forbids the call.
            os.sched_setaffinity(self.native_id or 0, cores)


def run_with_helpers(job: Callable[[], None], count: int) -> None:
    """Call `job` in this thread and in `count` others, wait for them, and raise the first error.

    A helper that wakes only after this thread has finished still calls `job`, which must then do nothing.
    """
    errors: list[BaseException] = []

    def help_out(busy: threading.Lock) -> None:
        with busy:
            try:
                job()
            except BaseException as error:
                errors.append(error)

    helpers = {_idle_helper(): threading.Lock() for _ in range(count)}
    try:
        for helper, busy in helpers.items():
            # The context carries the progress channel to the other threads.
            helper.wake(partial(copy_context().run, help_out, busy))
        job()
    finally:
        for helper, busy in helpers.items():
            with busy:
                _idle.append(helper)
    if errors:
        raise errors.pop(0)


def _idle_helper() -> _Helper:
    try:
        return _idle.pop()
    except IndexError:
        return _Helper()
