"""The interface of every format: read the headers first, decode pixels on demand, and write them back."""

import errno
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from inverse._shared.safe_output import UserError, describe_error

from ..arrays.boxes import whole
from ..arrays.header import Colour, Header, Pixels, upright
from .formats import Format, FormatError, format_by_name, format_of
from .output_folders import walk_folder
from .stores import PixelMask, Scratch, Store

Columns = Sequence[str] | None
"""The table columns to read. An empty sequence means the table's only signal.

None means all its numbers as they stand, for a file that is used (as a mask, say) rather than restored.
"""
Levels = list[Store]
"""The full-resolution store to fill, followed by the coarser levels of its pyramid."""

PLAIN_TYPES = (*(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", "")), "float32", "float64")
UNEVEN_TIMES = "the uneven times of its time points"  # an entry of `Metadata.format_specific`
MAX_VALUES = 10**13  # The limit for one array. At this size, the list of its blocks alone takes gigabytes.
# A shape that exceeds both of these limits is taken to be false, as next to no data are stored for it.
_MAX_UNCHECKED_VALUES = 10**10
_MAX_VALUES_PER_STORED_BYTE = 10**5
_MAX_UNCHECKED_PIXELS = 10**7  # A false claim of so few costs little time and memory.


def flat_header(height: int, width: int, dtype: Any, colour: Colour, *, alpha: bool = False) -> Header:
    """Return the header of an ordinary 2D picture, with its colour samples on the last axis."""
    samples = {"RGB": 3, "CMYK": 4}.get(colour, 1) + alpha
    shape = (height, width, samples) if samples > 1 else (height, width)
    axes = "YXS"[: len(shape)]
    return Header(shape, np.dtype(dtype), axes, colour, int(alpha), "straight" if alpha else None)


@dataclass(frozen=True)
class Metadata:
    """The metadata that several formats can hold, and that can therefore survive a conversion."""

    icc: bytes | None = None
    exif: bytes | None = None
    """A TIFF structure, without the prefix that it has in a JPEG file."""
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    orientation: int = 1
    format_specific: tuple[str, ...] = ()
    """Descriptions of the metadata that only the file's own format can hold, for the note on losses."""
    instrument: bool = False
    """Whether the file is in a microscope maker's format, so that a TIFF of it should be an OME-TIFF."""
    affine: Any = None
    """The 4 × 4 matrix from voxel indices (X, Y, Z) to millimetres to a patient's right, front and top."""


@dataclass(frozen=True)
class Picture:
    """An array with its header and metadata, as a format's writer takes it."""

    pixels: Pixels
    header: Header
    metadata: Metadata
    name: str = ""
    """The name of the output file."""
    history: str = ""
    """A line of ASCII on how it was made, for a format that has a customary place for that."""


@dataclass(frozen=True)
class Capacity:
    """What a format can hold. The defaults are those of a container for any array."""

    bits: int | None = None
    """The largest bit depth of a format that holds only 2D pictures of unsigned integers; otherwise None."""
    colours: tuple[Colour, ...] = ("grey", "RGB")
    alpha: bool = True
    grey_alpha: bool = True
    blocks: tuple[str, ...] = ("icc", "exif", "xmp", "dpi")
    """The fields of `Metadata` that the format can store."""
    block_bytes: int = 2**31
    """The size limit for an EXIF or XMP block."""
    side: int = 2**31 - 1
    """The largest length of any axis."""
    dimensions: tuple[int, ...] = tuple(range(1, 33))
    """The numbers of axes that an array may have."""
    axis_labels: bool = True
    types: tuple[str, ...] | None = None
    """The supported dtypes, or None for all. Any other is converted to the first that holds its values."""
    marks: bool = False
    """Whether the format can record which value stands for missing data."""
    calibration: bool = False
    """Whether the format can record voxel sizes."""
    several: bool = False
    """Whether one file can hold more than one array."""
    time_step: bool = False
    """Whether the format can record the interval between time points."""
    calibrates: Callable[[Header], bool] = lambda header: True
    """Whether `calibration` and `time_step` apply to an array of this type and these axes."""
    holds_complex: bool = False
    """Whether the format can hold complex values."""


@dataclass(frozen=True)
class Destination:
    """Where, and in which type, a source is to write its result."""

    path: Path
    dtype: np.dtype[Any] | None
    """The type that the user asked for, if any."""
    output_for: Callable[[Path], Path]
    """Maps another input file of the same set to its output path."""
    open: Callable[[Path], IO[bytes]]
    """Opens a further output file, which will appear together with this one."""
    history: str = ""
    """As for a `Picture`."""


class ChunkedTarget(NamedTuple):
    """An output that is written by chunks at the temporary `path`, and then moved to `to`."""

    path: Path
    to: Destination
    scratch: Scratch
    notes: list[str]


@dataclass(frozen=True)
class Writer:
    """How to make a new file of a format. The pictures that it gets are already fitted to its `capacity`."""

    write: Callable[..., object] | None
    """Called with the open file and its pictures.

    None for a store, and for a format that can be written only from a source of the same format.
    """
    capacity: Capacity = Capacity()
    create: Callable[[ChunkedTarget, Sequence[Header], Metadata], list[Levels]] | None = None
    """Creates a file to be written by chunks, and returns the stores to fill for each header."""
    finish: Callable[[list[Levels]], None] = lambda levels: None
    """Completes the file that `create` made, once its stores are filled."""


class WrongFormat(Exception):
    """The file has this format's signature but is in another format, whose name is the argument."""


class ReadOptions(NamedTuple):
    """Options for reading a file."""

    columns: Columns = ()
    decimal: str | None = None
    members: Sequence[Path] = ()
    """All the files that make up the array, if it is spread over several."""
    developed: bool = False
    """Whether to read a camera raw file as a developed picture, rather than as the sensor's mosaic."""
    undeveloped: bool = False
    """Whether a camera raw file must stay a mosaic, whatever its colour filters, as it will become a DNG."""


class Source(ABC):
    """An input file. The constructor reads only its headers. A bad file raises `FormatError`."""

    headers: list[Header]
    """Most files hold one array; a TIFF may hold several."""
    metadata = Metadata()
    streams = False
    """Whether the file can be read by chunks, without being in memory whole."""
    can_change_dtype = False
    """Whether `rewrite` can change the dtype. If not, the format's writer makes a new file instead."""
    may_be_copied = True
    """Whether a byte-for-byte copy is a valid output when no value has changed."""
    holds_mosaic = False
    """Whether `read` returns sensor data that `develop` must turn into a picture; see also `results`."""
    masks: Mapping[int, PixelMask] = {}
    """The masks that the file itself provides, keyed by the index of the header."""

    def __init__(self, path: Path, format: Format, options: ReadOptions) -> None:
        self.path, self.format, self.options = path, format, options
        self.members = options.members or [path]
        self.notes: list[str] = []
        """Notes for the user on how the file was interpreted."""
        self.read_headers()

    @abstractmethod
    def read_headers(self) -> None:
        """Set `headers`, and `metadata` if there is any."""

    @abstractmethod
    def read(self) -> list[Pixels]:
        """Decode one new, writable array for each header."""

    @contextmanager
    def decoding(self, *errors: type[Exception]) -> Iterator[None]:
        """Turn these exceptions into `FormatError`; by default all, as decoders raise every class.

        Wrap only the decoder's calls in this, or it would hide our own bugs.
        """
        damage_errors = errors or (Exception,)
        try:
            yield
        except (UserError, MemoryError):
            raise
        except damage_errors as error:
            if isinstance(error, OSError) and (error.filename or error.errno == errno.ENOSPC):
                raise
            raise FormatError(
                f"the {self.format.name} file is damaged, truncated or of an unknown kind: "
                f"{describe_error(error)}"
            ) from error

    def check_pixel_count(self, most_per_byte: float) -> None:
        """Refuse a file that is too short for one plane, if each byte of the format holds at most so many.

        This is for formats whose decoders fill in, or allocate in advance, what a header claims.
        """
        pixels, size = max(h.length("Y") * h.length("X") for h in self.headers), self.path.stat().st_size
        if pixels > max(most_per_byte * size, _MAX_UNCHECKED_PIXELS):
            raise FormatError(
                f"the {self.format.name} file is damaged or truncated: it claims {pixels:,} pixels, "
                f"which {size:,} bytes cannot hold"
            )

    def refuse_labels(self) -> None:
        """Refuse to restore this file, which holds labels. It may still be read as it stands, as a mask."""
        if self.options.columns is not None:
            raise FormatError("it holds labels, which must not be smoothed")

    @classmethod
    def group_into_sets(cls, paths: Sequence[Path]) -> list[list[Path]]:
        """Group files into ordered sets, one for each array. Needed only if the format `has_sets`."""
        raise NotImplementedError

    @property
    def results(self) -> list[Header]:
        """The headers of the arrays that are written. They differ from `headers` if it `holds_mosaic`."""
        return self.headers

    def develop(self, arrays: Sequence[Pixels]) -> Sequence[Pixels]:
        """Turn the restored arrays into the arrays to write in another format."""
        return arrays

    def streams_to(self, name: str) -> bool:
        """Return whether `rewrite_by_chunks` can write an output of this name."""
        return self.streams

    def matrix(self) -> Pixels | None:
        """Return the file's numbers as one array, exactly as they stand; or None if the file is a picture."""
        return None

    def read_upright(self) -> Pixels:
        """Decode the first array, and turn it as a viewer displays it."""
        return upright(self.read()[0], self.headers[0].axes, self.metadata.orientation)

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        """Write this file again with new pixels, and return notes on what else changed.

        A format overrides this to keep the parts of a file that its `Writer` does not know of.
        """
        (pixels,) = arrays
        self.format.load(self.format.writer).write(
            file, Picture(pixels, self.headers[0], self.metadata, to.path.name)
        )
        return [f"lost: {what}" for what in self.metadata.format_specific]

    def stores(self, scratch: Scratch) -> list[Store]:
        """Return a readable store for each header. By default, the file is decoded into scratch files."""
        stores: list[Store] = [scratch.array(header.shape, header.dtype) for header in self.headers]
        for store, pixels in zip(stores, self.read(), strict=True):
            store[whole(store.shape)] = pixels
        return stores

    def rewrite_by_chunks(self, target: ChunkedTarget) -> AbstractContextManager[list[Levels]]:
        """Do as `rewrite` for a source that `streams`: yield, for each header, the stores to fill."""
        raise NotImplementedError


def check_real(dtype: np.dtype[Any], *, or_complex: bool = False) -> np.dtype[Any]:
    """Return the dtype in native byte order. Raise `FormatError` unless it holds real numbers."""
    if dtype.kind not in "uif" + "c" * or_complex:
        raise FormatError(f"the array holds {dtype} values, not real numbers")
    return dtype.newbyteorder("=")


def open_source(path: Path, **options: Any) -> Source:
    """Open a file and read its headers, which give each array's shape, type and axes.

    `options` are the fields of `ReadOptions`.
    """
    read_options, format = ReadOptions(**options), format_of(path)
    if read_options.columns and (format.holds == "pictures" or format.is_store):
        raise UserError(f"--column is for tables, and this is a {format.name} image")
    try:
        source: Source = format.load(format.reader)(path, format, read_options)
    except WrongFormat as other:
        format = format_by_name(str(other))
        source = format.load(format.reader)(path, format, read_options)
    if not source.headers:
        raise FormatError(f"the {format.name} file holds no image")
    for header in source.headers:
        _check_size(header.shape, source)
    return source


def open_as_it_stands(path: Path) -> Source:
    """Open a file that is used rather than restored, such as a mask, a PSF or a map of the noise."""
    return open_source(path, columns=None, developed=True)


@contextmanager
def errors_named(name: str, path: Path) -> Iterator[None]:
    """Turn a failure to read the file at `path` into a `UserError` that calls the file `name`."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise UserError(f"{name}: {describe_error(error).removeprefix(f'{path}: ')}") from None


def _check_size(shape: tuple[int, ...], source: Source) -> None:
    """Refuse a shape that is empty, too large, or implausible for the number of bytes on disk."""
    values, path = math.prod(shape), source.path
    if min(shape) < 1:
        raise FormatError(f"the image is empty: its shape is {shape}")
    if values > MAX_VALUES:
        raise FormatError(f"its shape {shape} has {values:.1e} values, and the limit is {MAX_VALUES:.0e}")
    # Free memory limits the sources that do not stream.
    if values > _MAX_UNCHECKED_VALUES and source.streams:
        files = (entry for _, entry in walk_folder(path) if entry.is_file()) if path.is_dir() else [path]
        if not any(
            size * _MAX_VALUES_PER_STORED_BYTE > values
            for size in accumulate(file.stat().st_size for file in files)
        ):
            raise FormatError(
                f"its shape {shape} has {values:.1e} values, but next to none are stored; the limit for "
                f"such an array is {_MAX_UNCHECKED_VALUES:.0e}"
            )
