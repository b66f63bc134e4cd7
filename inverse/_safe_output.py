"""Errors that a user can put right, and outputs that appear whole or not at all. Nothing here prints."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class UserError(ValueError):
    """Something that the user can put right. The message names the file or argument, and the cause."""


def describe(error: BaseException) -> str:
    """One line for an error that is the input's or the machine's fault."""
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
    if not path.parent.is_dir():
        raise UserError(f"{path}: the folder {path.parent} does not exist")
    try:
        probe = partial_name(path)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise UserError(f"{path}: cannot be written: {error.strerror}") from None


def partial_name(path: Path) -> Path:
    return path.with_name(f".{os.urandom(6).hex()}.partial{path.suffix}")


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a hidden file to write, which takes the name `path` only when it is complete."""
    partial = partial_name(path)
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise UserError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def whole_folder(path: Path) -> Iterator[Path]:
    """As `whole_file`, for a folder. What had the name is deleted, once the new one is in its place."""
    partial, old = partial_name(path), partial_name(path)
    try:
        partial.mkdir()
        yield partial
        if os.path.lexists(path):
            path.rename(old)
        partial.rename(path)
    except OSError as error:
        raise UserError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        if os.path.lexists(old) and not os.path.lexists(path):
            old.rename(path)
        for leftover in (partial, old):
            if leftover.is_dir() and not leftover.is_symlink():
                shutil.rmtree(leftover, ignore_errors=True)
            else:
                leftover.unlink(missing_ok=True)
