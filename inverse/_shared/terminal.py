"""Writing to the terminal: results, notices and progress bars, from any thread and without garbling."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TextIO

from .progress import Advance, reporting
from .safe_output import UserError, describe_error, printable

_BAR_DELAY = 0.5  # seconds; a command shows no bar for quicker work
_REDRAW_SECONDS = 0.1
_LOG_SECONDS = 2  # the shortest time between two lines of progress in a log

_visible_bars: list[Any] = []
_terminal_lock = threading.Lock()


def say(text: str, stream: TextIO | None = None) -> None:
    """Print lines above any progress bar, escaping control characters and what the encoding cannot show."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    text = "\n".join(map(printable, text.split("\n")))
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    with _terminal_lock, _visible_bars[-1].external_write_mode(stream) if _visible_bars else nullcontext():
        try:
            print(text, file=stream, flush=True)
        except OSError as error:
            with suppress(OSError):  # Otherwise Python would fail to flush the stream again as it exits.
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
            if stream is sys.stderr:
                return  # There is nowhere left to complain, and the work can go on.
            if isinstance(error, BrokenPipeError):
                raise
            raise UserError(f"standard output cannot be written: {describe_error(error)}") from None


def notice(text: str) -> None:
    """Print one line on standard error, which leaves standard output to the results."""
    say(printable(text), sys.stderr)


def command_display(label: str, total: int | None, unit: str) -> AbstractContextManager[Advance]:
    """Show a stage as the commands do: as a bar on a terminal, and otherwise only if it may take hours."""
    if sys.stderr.isatty():
        return _bar(label, total, unit, transient=True)
    return nullcontext(_logger(label, total, unit) if unit == "block" and total else lambda *_: None)


def progress_bars(function: str, enabled: bool) -> AbstractContextManager[None]:
    """Serve the argument `progress` of a public function: show each stage as a bar on standard error."""
    if enabled not in (False, True):
        raise TypeError(f"progress must be True or False, not {enabled!r}")
    if not enabled:
        return nullcontext()
    return reporting(lambda label, total, unit: _bar(f"{function}: {label}", total, unit, transient=False))


@contextmanager
def _bar(label: str, total: int | None, unit: str, *, transient: bool) -> Iterator[Advance]:
    """Show a progress bar. A `transient` one appears only if the work is slow, and is erased at the end."""
    done, start, finished = 0, time.time(), threading.Event()

    def count(*_: Any) -> None:
        nonlocal done
        done += 1

    def draw() -> None:
        if transient and finished.wait(_BAR_DELAY):
            return
        from tqdm import tqdm

        layout = None if total else "{desc}: {unit} {n} [{elapsed}]" if unit else "{desc} [{elapsed}]"
        with _terminal_lock:
            bar = tqdm(
                desc=printable(label),
                total=total,
                unit=unit,
                bar_format=layout,
                leave=not transient,
                smoothing=0,
            )
            bar.start_t = start
            _visible_bars.append(bar)
        while not finished.wait(_REDRAW_SECONDS):
            with _terminal_lock:
                bar.n = done
                bar.refresh()
        with _terminal_lock:
            bar.n = done
            _visible_bars.remove(bar)
            bar.close()

    # A thread of its own keeps the clock running while a file is read or a kernel is compiled.
    painter = threading.Thread(target=draw, daemon=True)
    painter.start()
    try:
        yield count
    finally:
        finished.set()
        painter.join()


def _logger(label: str, total: int, unit: str) -> Advance:
    """Return a counter that prints a line at each tenth of `total`."""
    done, last_logged, last_time = 0, 0, time.monotonic()

    def count(*_: Any) -> None:
        nonlocal done, last_logged, last_time
        done += 1
        if 10 * (done - last_logged) >= total and time.monotonic() - last_time >= _LOG_SECONDS:
            last_logged, last_time = done, time.monotonic()
            notice(f"{label}: {done} of {total} {unit}s")

    return count
