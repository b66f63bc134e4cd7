"""Write an output that is a folder, such as a Zarr store, without destroying a user's files.

Users put their own files in folders. So each output gets a record of its contents, and is replaced only if it
still matches that record.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from inverse._shared.safe_output import UserError, keep_permissions, partial_name, reporting_write_errors
from inverse._shared.signals import uninterrupted

RECORD_NAME = ".denoise-inverse.json"
_RECORD_ATTRIBUTE = "user.denoise-inverse"
_RECORD_VERSION = 1
_NOT_REPLACED = "so it will not be replaced; delete it, or choose another output"


def walk_folder(folder: Path, prefix: str = "") -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Yield the relative name and entry of everything below `folder`, sorted. Links are not followed."""
    with os.scandir(folder) as scan:
        listed = sorted(scan, key=lambda entry: entry.name)
    for entry in listed:
        yield prefix + entry.name, entry
        if entry.is_dir(follow_symlinks=False):
            yield from walk_folder(Path(entry.path), f"{prefix}{entry.name}/")


def _scan_folder(folder: Path) -> tuple[str, str, list[Path]]:
    """Return a digest of the folder's contents, the name of its newest file, and any record files in it.

    The digest covers names, sizes and modification times.
    """
    digest, newest, records = hashlib.sha256(), (0, ""), []
    for name, entry in walk_folder(folder):
        if entry.name == RECORD_NAME:
            records.append(Path(entry.path))
        elif entry.is_dir(follow_symlinks=False):
            digest.update(json.dumps([name]).encode())
        else:
            status = entry.stat(follow_symlinks=False)
            digest.update(json.dumps([name, status.st_size, status.st_mtime_ns]).encode())
            newest = max(newest, (status.st_mtime_ns, name))
    return digest.hexdigest(), newest[1], records


def write_record(folder: Path, fallback_folder: Path) -> None:
    """Record the digest of `folder` in an extended attribute, or failing that in a file.

    The file goes in `fallback_folder`, which must be one where the format's readers ignore it.
    """
    record = json.dumps({"version": _RECORD_VERSION, "sha256": _scan_folder(folder)[0]}).encode()
    try:
        os.setxattr(folder, _RECORD_ATTRIBUTE, record)
    except (AttributeError, OSError):
        (fallback_folder / RECORD_NAME).write_bytes(record)


def check_replaceable(path: Path) -> None:
    """Raise `UserError` unless `path` is absent, an empty folder, or a folder that matches its record."""
    if not os.path.lexists(path):
        return
    if not path.is_dir():
        raise UserError(f"{path}: this is a file, not a store, {_NOT_REPLACED}")
    with reporting_write_errors(path):
        if not os.listdir(path):
            return
        digest, newest, record_files = _scan_folder(path)
        records = [file.read_bytes() for file in record_files]
    with suppress(AttributeError, OSError):
        records.append(os.getxattr(path, _RECORD_ATTRIBUTE))
    if not records:
        raise UserError(f"{path}: there is no record that this command wrote this folder, {_NOT_REPLACED}")
    for record in records:
        with suppress(ValueError):
            if json.loads(record) == {"version": _RECORD_VERSION, "sha256": digest}:
                return
    raise UserError(
        f"{path}: this store has changed since it was written (its newest file is {newest}), {_NOT_REPLACED}"
    )


def _keep_all_permissions(old: Path, new: Path) -> None:
    """Give `new`, and everything in it, the permissions of its counterpart in `old`."""
    for name, entry in walk_folder(new):
        if (old / name).exists() and (old / name).is_dir() == entry.is_dir():
            keep_permissions(old / name, Path(entry.path))
    keep_permissions(old, new)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a temporary folder that is moved to `path` on success, as `atomic_file` does for a file.

    An existing folder is deleted only after the new one has taken its place.
    """
    partial, old = partial_name(path), partial_name(path)
    try:
        with reporting_write_errors(path):
            partial.mkdir(0o700 if path.exists() else 0o777)
            yield partial
            if path.is_dir():
                _keep_all_permissions(path, partial)
            try:
                check_replaceable(path)  # Check again, as the work may have taken hours.
            except UserError as error:
                names = (path.with_name(f"{n}_{path.name}") for n in count(2))
                saved_path = partial.rename(next(name for name in names if not os.path.lexists(name)))
                raise UserError(f"{error}. The result is in {saved_path}") from None
            with uninterrupted():
                if os.path.lexists(path):
                    path.rename(old)
                partial.rename(path)
    finally:
        if os.path.lexists(old) and not os.path.lexists(path):
            old.rename(path)
        for leftover in (partial, old):
            if leftover.is_symlink():
                leftover.unlink()
            shutil.rmtree(leftover, ignore_errors=True)
