"""What every format provides: headers at once, pixels on demand, and a way to write them back."""

import errno
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from inverse._safe_output import UserError, describe

from .formats import Format, FormatError, format_of
from .stores import Scratch, Store, whole

Pixels = NDArray[Any]
Columns = Sequence[str] | None
"""Those of a table to take; with none named its one signal, and with None all its numbers."""
Levels = list[Store]
"""An array to fill, and then the coarser levels of its pyramid."""
# "inverted" is grey with 0 for white; "channels" are samples that each measure something else.
Colour = Literal["grey", "inverted", "RGB", "CMYK", "Lab", "YCbCr", "channels"]


@dataclass(frozen=True)
class Header:
    """The meaning of one array in a file, known without decoding it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    axes: str
    """A letter an axis: Z, Y, X space; S a pixel's samples; T, C independent; Q unlabelled."""
    colour: Colour = "grey"
    extras: int = 0
    """How many samples at the end of S are not colour: alpha first, if there is one."""
    alpha: Literal["straight", "premultiplied"] | None = None
    spacing: Mapping[str, float] = field(default_factory=dict)
    """The voxel's size along those axes that are calibrated, in one unit."""
    no_data: float | None = None
    """The value that marks a missing pixel."""
    guessed: bool = False
    """The file does not say what `axes` says."""
    micrometres: bool = False
    """That is the unit of `spacing`."""
    across: str = ""
    """The axis of time, if it is to be smoothed along as well."""

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def length(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1


def flat_header(height: int, width: int, dtype: Any, colour: Colour, *, alpha: bool = False) -> Header:
    """The header of an ordinary picture, with its samples last."""
    samples = {"RGB": 3, "CMYK": 4}.get(colour, 1) + alpha
    shape = (height, width, samples) if samples > 1 else (height, width)
    axes = "YXS"[: len(shape)]
    return Header(shape, np.dtype(dtype), axes, colour, int(alpha), "straight" if alpha else None)


@dataclass(frozen=True)
class Metadata:
    """What several formats can hold, and so can cross from one to another."""

    icc: bytes | None = None
    exif: bytes | None = None
    """A TIFF structure, without the prefix that it has in a JPEG file."""
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    orientation: int = 1
    private: tuple[str, ...] = ()
    """Descriptions of what only the file's own format can hold."""


@dataclass(frozen=True)
class Picture:
    """An array on its way to a format other than its own."""

    pixels: Pixels
    header: Header
    metadata: Metadata


@dataclass(frozen=True)
class Capacity:
    """What a format can hold. The defaults are those of a container for any array."""

    bits: int | None = None
    """The deepest unsigned samples of a format that holds only flat pictures."""
    colours: tuple[Colour, ...] = ("grey", "RGB")
    alpha: bool = True
    grey_alpha: bool = True
    blocks: tuple[str, ...] = ("icc", "exif", "xmp", "dpi")
    """The fields of `Metadata`."""
    block_bytes: int = 2**31
    side: int = 2**31 - 1
    dimensions: tuple[int, ...] = tuple(range(1, 33))
    axis_labels: bool = True


class Target(NamedTuple):
    """A file to write by chunks at `path`, which will then be called `name`."""

    path: Path
    name: str
    scratch: Scratch
    notes: list[str]


@dataclass(frozen=True)
class Writer:
    """How to make a new file of a format. Pictures come already fitted to its `capacity`."""

    write: Callable[[IO[bytes], Picture], object] | None
    """None for a store, which is only written by chunks."""
    capacity: Capacity = Capacity()
    create: Callable[[Target, Sequence[Header], Metadata], list[Levels]] | None = None
    """For writing by chunks: makes the file, and returns the stores to fill for each header."""


class Source(ABC):
    """An input file. Making one reads its headers only. A bad file raises `FormatError`."""

    headers: list[Header]
    """Most files hold one array; a TIFF may hold several."""
    metadata = Metadata()
    streams = False
    """It can be read and written again without being in memory whole."""

    def __init__(self, path: Path, format: Format, columns: Columns, decimal: str | None) -> None:
        self.path, self.format, self.columns, self.decimal = path, format, columns, decimal
        self.notes: list[str] = []
        """What the user should know about how the file was understood."""
        self.read_headers()

    @abstractmethod
    def read_headers(self) -> None:
        """Set `headers`, and `metadata` if there is any."""

    @abstractmethod
    def read(self) -> list[Pixels]:
        """Decode one new, writable array for each header."""

    @contextmanager
    def decoding(self, *errors: type[Exception]) -> Iterator[None]:
        """Take these errors for damage in the file; by default any, as decoders raise every class.

        Put it around the decoder's calls alone, or it would hide our own bugs.
        """
        damage = errors or (Exception,)
        try:
            yield
        except (UserError, MemoryError):
            raise
        except damage as error:
            if isinstance(error, OSError) and (error.filename or error.errno == errno.ENOSPC):
                raise
            raise FormatError(
                f"the {self.format.name} file is damaged, truncated or of an unknown kind: {describe(error)}"
            ) from error

    def matrix(self) -> Pixels | None:
        """The file's numbers just as they stand, if it is not a picture."""
        return None

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], name: str) -> list[str]:
        """Write this file again with other pixels, to be called `name`; say what else changed.

        A format overrides this to keep what its writer does not know of.
        """
        (pixels,) = arrays
        self.format.load(self.format.writer).write(file, Picture(pixels, self.headers[0], self.metadata))
        return [f"lost: {what}" for what in self.metadata.private]

    def stores(self, scratch: Scratch) -> list[Store]:
        """A store to read for each header."""
        stores: list[Store] = [scratch.array(header.shape, header.dtype) for header in self.headers]
        for store, pixels in zip(stores, self.read(), strict=True):
            store[whole(store.shape)] = pixels
        return stores

    def rewriting(self, target: Target) -> AbstractContextManager[list[Levels]]:
        """As `rewrite`, for a source that `streams`: the caller fills the stores for each header."""
        raise NotImplementedError


def open_source(path: Path, *, columns: Columns = (), decimal: str | None = None) -> Source:
    """Read the file's headers, which give each array's shape, type and axes, but no pixels."""
    format = format_of(path)
    if columns and (format.holds == "pictures" or format.is_store):
        raise UserError(f"--column is for tables, and this is a {format.name} image")
    source: Source = format.load(format.reader)(path, format, columns, decimal)
    for header in source.headers:
        if not header.nbytes:
            raise FormatError(f"the image is empty: its shape is {header.shape}")
    return source
