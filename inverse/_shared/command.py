"""What the three commands share: argument parsing, common flags, signals, exit statuses and summaries."""

import argparse
import json
import math
import re
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from ..descent.names import method_for
from .compiled import NO_CACHE, on_compiling
from .safe_output import describe_error, printable
from .terminal import notice, say

_STOP_SIGNALS = ("SIGTERM", "SIGHUP")
_COMPILING = "note: compiling for this machine, as a first run must; later runs start at once"


class _Version(argparse.Action):
    """Prints the version. It is looked up only on demand, because the look-up is slow."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(parser.prog, version("denoise-inverse"))
        parser.exit()


class Parser(argparse.ArgumentParser):
    """An argument parser whose errors take one line, and whose help keeps its examples as typed."""

    def __init__(self, prog: str, description: str, examples: str) -> None:
        super().__init__(
            prog,
            description=description,
            epilog=f"examples:\n{examples}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation would stop working when a flag is added
        )
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # argparse takes -3.4e38 for a flag
        self.add_argument("--version", action=_Version, nargs=0, help="show the version")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


def flag_type(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    """Wrap `convert` as a flag's type, keeping its ValueError's message, which argparse would replace."""

    def parse(text: str) -> Any:
        try:
            return convert(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def positive_number(kind: type = float, *, allow_zero: bool = False) -> Callable[[str], Any]:
    """Return the type of a flag that takes a positive number, or also zero if `allow_zero`."""

    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (0 < value < math.inf or (allow_zero and value == 0)):
            noun = "whole number" if kind is int else "number"
            raise ValueError(f"must be {'zero or ' * allow_zero}a positive {noun}, not {text}")
        return value

    return flag_type(convert)


def _step_rule(text: str) -> str:
    method_for(text)
    return text


_SHARED_FLAGS: dict[str, dict[str, Any]] = {
    "--output": {"metavar": "PATH"},  # Not a Path, which would drop the trailing slash that means a folder.
    "--plot": {"type": Path, "metavar": "PATH"},
    "--json": {"action": "store_true"},
    "--step": {"type": flag_type(_step_rule), "metavar": "RULE"},
    "--max-iter": {"type": positive_number(int), "metavar": "N"},
    "--seed": {"type": positive_number(int, allow_zero=True), "default": 0, "metavar": "N"},
}


def add_shared_flag(group: Any, flag: str, help: str, **changes: Any) -> None:
    """Add one of the flags that all commands share to a parser or a group, with this command's help."""
    names = ("-o", flag) if flag == "--output" else (flag,)
    group.add_argument(*names, **{**_SHARED_FLAGS[flag], **changes}, help=help)


@contextmanager
def _stopped_by_signals() -> Iterator[None]:
    """Treat `kill` and a closed terminal like Ctrl-C, unless their signals are ignored, as under `nohup`."""
    previous_handlers: dict[int, Any] = {}

    def stop(number: int, _: object) -> None:
        if number == signal.SIGTERM:
            raise KeyboardInterrupt
        signal.signal(number, signal.SIG_IGN)  # The shell sends it again during the clean-up.
        raise KeyboardInterrupt(" by SIGHUP: the terminal or the connection closed")

    if threading.current_thread() is threading.main_thread():
        for number in (getattr(signal, name) for name in _STOP_SIGNALS if hasattr(signal, name)):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                previous_handlers[number] = signal.signal(number, stop)
    try:
        yield
    finally:
        for number, handler in previous_handlers.items():
            if signal.getsignal(number) is stop:
                signal.signal(number, handler)


def run(prog: str, command: Callable[[], int]) -> int:
    """Run `command` and return its exit status, with bad input as one line instead of a traceback."""

    def announce(is_cached: bool) -> None:
        notice(_COMPILING if is_cached else f"note: {NO_CACHE}")

    try:
        with _stopped_by_signals(), on_compiling(announce):
            return command()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        return 1
    except (ValueError, TypeError, OSError, MemoryError) as error:
        notice(f"{prog}: error: {describe_error(error)}")
        return 1
    except KeyboardInterrupt as stop:
        notice(f"{prog}: interrupted{stop}")
        return 130


def aligned(rows: Iterable[tuple[str, str]]) -> str:
    """Format the (label, text) rows of a summary as two columns."""
    return "\n".join(f"{label:<8}{printable(text)}" for label, text in rows)


def print_json(record: Mapping[str, Any]) -> None:
    """Print one JSON object on one line. JSON has no infinity or NaN, so they become null."""
    say(json.dumps(json.loads(json.dumps(record), parse_constant=lambda _: None)))
