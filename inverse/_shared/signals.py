"""Hold back the signals that would stop the process, while it takes a few steps that belong together."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Batch systems send the last four to warn a job that its time is up.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU")
_lock = threading.RLock()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Deliver signals only after the enclosed steps, which one thread at a time may take.

    Only the main thread handles signals. When it is stopped, it can enter this context to wait for another
    thread that is inside.
    """
    handlers: dict[int, Any] = {}
    received: list[int] = []
    try:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)):
                if (handler := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    handlers[number] = handler
                    signal.signal(number, lambda number, _: received.append(number))
        with _lock:
            yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in received:
            signal.raise_signal(number)
