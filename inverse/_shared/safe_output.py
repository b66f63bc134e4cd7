"""Errors that a user can put right, and outputs that appear whole or not at all. Nothing here prints."""

import io
import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from .progress import checkpoint
from .signals import uninterrupted

_ACL_ATTRIBUTES = ("system.posix_acl_access", "system.posix_acl_default")
# Control characters, marks that break or reverse a line, and the bytes of a name that could not be decoded.
_UNPRINTABLE = r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"


class UserError(ValueError):
    """Something that the user can put right. The message names the file or argument, and the cause."""


def printable(text: str) -> str:
    """Escape the characters that a terminal would obey, or that XML cannot hold, as Python's literals do."""
    if text.isprintable():
        return text
    return re.sub(_UNPRINTABLE, lambda match: ascii(match[0])[1:-1], text)


def describe_error(error: BaseException) -> str:
    """Return a one-line message for an error that the input or the machine caused."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory"
    return " ".join(str(error).split())


def check_output(path: Path, inputs: Iterable[Path] = (), *, folder: bool = False) -> None:
    """Refuse, before any long work, an output that cannot be written or that is one of `inputs`."""
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise UserError(f"{path}: this is an input, and inputs are never overwritten; choose another output")
    if path.is_dir() and not folder:
        raise UserError(f"{path}: is a folder")
    if path.exists() and not (path.is_dir() or path.is_file()):
        raise UserError(f"{path}: is a device or a pipe, not a file")
    if path.exists() and not os.access(path, os.W_OK):
        raise UserError(f"{path}: is write-protected, so it will not be replaced")
    if not path.parent.is_dir():
        raise UserError(f"{path}: the folder {path.parent} does not exist")
    with reporting_write_errors(path):
        probe = partial_name(path)
        probe.touch()
        probe.unlink()


@contextmanager
def reporting_write_errors(path: Path) -> Iterator[None]:
    """Turn an `OSError` within the context into a `UserError` that names the output `path`."""
    try:
        yield
    except OSError as error:
        raise UserError(f"{path}: cannot be written: {error.strerror or error}") from None


def partial_name(path: Path) -> Path:
    """Return a random hidden name beside `path`, under which to write it until it is complete."""
    return path.with_name(f".{os.urandom(6).hex()}.partial{path.suffix}")


def keep_permissions(old: Path, new: Path) -> None:
    """Give `new` the mode of `old`, and its owner and access lists as far as this process is permitted."""
    status = old.stat()
    mode = stat.S_IMODE(status.st_mode)
    if hasattr(os, "chown"):
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, *owner)
        # The group could not be kept, so give the new group no more access than everyone had.
        if new.stat().st_gid != status.st_gid:
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    for name in _ACL_ATTRIBUTES:
        with suppress(AttributeError, OSError):
            os.setxattr(new, name, os.getxattr(old, name))
    with suppress(OSError):  # Not every file system has modes.
        new.chmod(mode)


@contextmanager
def atomic_files() -> Iterator[Callable[[Path], Path]]:
    """Yield a function that returns a hidden file to write for an output.

    The files take their outputs' names together, and only when all of them are complete.
    """
    partials: dict[Path, Path] = {}

    def add(path: Path) -> Path:
        partial = partials.setdefault(path, partial_name(path))
        with reporting_write_errors(path):
            partial.touch(0o600 if path.exists() else 0o666)  # The file to replace may be private.
        return partial

    try:
        yield add
        for path, partial in partials.items():
            with reporting_write_errors(path):
                with open(partial, "rb+") as file:
                    os.fsync(file.fileno())
                if path.exists():
                    keep_permissions(path, partial)
        with uninterrupted():
            checkpoint()
            _rename_all(partials)
    except BaseException:
        with uninterrupted():
            for partial in partials.values():
                partial.unlink(missing_ok=True)
        raise


def _rename_all(partials: Mapping[Path, Path]) -> None:
    """Move each hidden file to its output. If one cannot be moved, put back what the others replaced."""
    replaced = []
    with ExitStack() as undo:
        for path, partial in partials.items():
            with reporting_write_errors(path):
                if len(partials) > 1 and path.is_file():
                    replaced.append(path.rename(partial_name(path)))
                    undo.callback(os.replace, replaced[-1], path)
                os.replace(partial, path)
                undo.callback(path.unlink)
        undo.pop_all()
    for old in replaced:
        old.unlink()


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a hidden file to write, which takes the name `path` only when it is complete."""
    with atomic_files() as add, reporting_write_errors(path):
        yield add(path)


class _CheckedFile(io.BufferedRandom):
    """A file that hides its descriptor. NumPy and Pillow would write to that, and overlook a short write."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def open_checked(path: Path) -> IO[bytes]:
    """Open an existing file for reading and writing, so that every failed write raises an error."""
    return _CheckedFile(io.FileIO(os.fspath(path), "r+"))


@contextmanager
def atomic_stream(path: Path) -> Iterator[IO[bytes]]:
    """Yield an open binary file, which takes the name `path` only when it is complete."""
    with atomic_file(path) as partial, open_checked(partial) as file:
        yield file
