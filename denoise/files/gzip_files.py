"""Gzip compression, which is common for NIfTI, MRC and FITS files."""

import gzip
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..arrays.header import Pixels
from .formats import FormatError
from .stores import RawArray

_COMPRESSION_LEVEL = 1  # This is nibabel's default. A higher level takes longer than the denoising does.
MAX_DEFLATE_RATIO = 1032  # Deflate can do no better.
PIECE_BYTES = 1 << 20  # how much is decompressed at a time


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def has_gzip_suffix(name: str) -> bool:
    return name.lower().endswith(".gz")


def gzip_if_named(file: IO[bytes], name: str) -> AbstractContextManager[Any]:
    """Return a context manager for the stream to write to, which compresses if `name` ends in .gz."""
    if not has_gzip_suffix(name):
        return nullcontext(file)
    return gzip.GzipFile("", "wb", _COMPRESSION_LEVEL, file, mtime=0)


def check_length(path: Path, needed: int) -> None:
    """Refuse a file that is too short to hold the `needed` bytes, before memory is reserved for them."""
    if needed > path.stat().st_size * (MAX_DEFLATE_RATIO if is_gzipped(path) else 1):
        raise FormatError("the file is truncated")


def open_decompressed(path: Path) -> Any:
    """Open a file that may be compressed, without verifying its checksum."""
    return gzip.open(path) if is_gzipped(path) else path.open("rb")


@contextmanager
def open_verified(path: Path) -> Iterator[Any]:
    """Open a file that may be compressed. If it is, read on afterwards to the checksum at its end."""
    with open_decompressed(path) as file:
        yield file
        while isinstance(file, gzip.GzipFile) and file.read(PIECE_BYTES):
            pass


def read_array(stored: RawArray) -> Pixels:
    """Read a whole array from a file that may be compressed. It takes memory only as its values arrive."""
    data = np.empty(stored.nbytes, np.uint8)
    with open_verified(stored.path) as file:
        file.seek(stored.offset)
        for start in range(0, len(data), PIECE_BYTES):
            if file.readinto(piece := data[start : start + PIECE_BYTES]) < len(piece):
                raise FormatError("the file is truncated")
    return data.view(stored.dtype).reshape(stored.shape)
