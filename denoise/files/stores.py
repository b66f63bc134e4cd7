"""Arrays on disk that are read and written a box at a time."""

import errno
import math
import mmap
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import IO, Any, Protocol, Self

import numpy as np

from inverse._shared.safe_output import partial_name, reporting_write_errors

from ..arrays.boxes import Box, extent
from ..arrays.header import Header, as_stored, inverse_orientation, upright, upright_box

# Mapped pages count as the process's memory, so only this much is mapped at a time.
_MAX_MAPPED_BYTES = 1 << 24


class Store(Protocol):
    """An array on disk, indexed by a box: one slice for each axis, with both of its ends given.

    A store can be pickled, and used from any thread.
    """

    @property
    def path(self) -> Path: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def strided(self) -> bool:
        """Whether this pyramid level subsamples the finer one, rather than averaging blocks of it."""

    @property
    def chunks(self) -> tuple[int, ...] | None:
        """The shape of the chunks that must be decoded whole, or None if there are none."""

    @property
    def file_chunks(self) -> tuple[int, ...] | None:
        """The shape of the pieces that have a file each, or None. Several machines may write such pieces."""

    def __getitem__(self, box: Box) -> np.ndarray: ...

    def __setitem__(self, box: Box, values: np.ndarray) -> None: ...


def split_in_half(box: Box, axis: int) -> list[Box]:
    """Split a box in two along `axis`."""
    start, stop = box[axis].start, box[axis].stop
    middle = (start + stop) // 2
    return [(*box[:axis], s, *box[axis + 1 :]) for s in (slice(start, middle), slice(middle, stop))]


def write_at(file: IO[bytes], offset: int, values: np.ndarray, dtype: np.dtype[Any]) -> None:
    """Write `values` as `dtype` at `offset`, in C order, without copying the whole array."""
    file.seek(offset)
    for piece in np.nditer(
        values,
        ["external_loop", "buffered", "grow_inner"],
        ["readonly"],
        dtype,
        "C",
        buffersize=_MAX_MAPPED_BYTES // 16,
    ):
        file.write(np.ascontiguousarray(piece).view(np.uint8).data)


@dataclass(frozen=True)
class RawArray:
    """A store of uncompressed values that lie contiguously in a file, starting at `offset`."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran: bool = False
    chunks = file_chunks = None
    strided = False

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def allocate(self) -> Self:
        """Reserve the disk space in advance: a full disk kills a process that writes through a memory map."""
        size = self.nbytes
        with self.path.open("ab") as file:
            if size > shutil.disk_usage(self.path).free:
                raise OSError(errno.ENOSPC, f"the disk has no room for another {size / 1e9:,.1f} GB")
            file.truncate(max(file.tell(), self.offset + size))
            try:
                os.posix_fallocate(file.fileno(), self.offset, size)
            except (AttributeError, OSError) as error:  # Not every system or file system supports it.
                if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                    raise
        return self

    def reshape(self, *shape: int) -> Self:
        return replace(self, shape=shape)

    def __getitem__(self, box: Box) -> np.ndarray:
        values = np.empty(extent(box), self.dtype.newbyteorder("="))
        with self.path.open("rb") as file:
            self._transfer(file, box, values)
        return values

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            self._transfer(file, box, values)

    def _transfer(self, file: Any, box: Box, values: np.ndarray) -> None:
        """Copy `values` into the box if the file is writable, and otherwise the box into `values`."""
        strides = [
            self.dtype.itemsize * math.prod(self.shape[:axis] if self.fortran else self.shape[axis + 1 :])
            for axis in range(len(box))
        ]
        byte_spans = [(n - 1) * stride for n, stride in zip(values.shape, strides)]
        if sum(byte_spans) > _MAX_MAPPED_BYTES:
            axis = byte_spans.index(max(byte_spans))
            for half, half_values in zip(
                split_in_half(box, axis), np.split(values, [values.shape[axis] // 2], axis)
            ):
                self._transfer(file, half, half_values)
            return
        start = self.offset + sum(s.start * stride for s, stride in zip(box, strides))
        misalignment = start % mmap.ALLOCATIONGRANULARITY
        access = mmap.ACCESS_WRITE if file.writable() else mmap.ACCESS_READ
        length = misalignment + sum(byte_spans) + self.dtype.itemsize
        window = mmap.mmap(file.fileno(), length, access=access, offset=start - misalignment)
        mapped = np.ndarray(values.shape, self.dtype, window, misalignment, strides)
        np.copyto(*((mapped, values) if file.writable() else (values, mapped)))


class Readable(Protocol):
    """Anything that is read as a store is. A mask may return boxes that only broadcast to the full size."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, box: Box) -> np.ndarray: ...


@dataclass(frozen=True)
class Upright:
    """An upright view of a store, or of its mask, that has this `header` and EXIF `orientation`."""

    store: Any
    header: Header
    orientation: int
    strided = False

    @classmethod
    def of(cls, store: Any, header: Header, orientation: int) -> Any:
        """Return the view, or the store itself if that is upright already."""
        return store if orientation == 1 else cls(store, header, orientation)

    @property
    def path(self) -> Path:
        return self.store.path

    @property
    def shape(self) -> tuple[int, ...]:
        return self.header.displayed(self.orientation).shape

    @property
    def chunks(self) -> tuple[int, ...] | None:
        return self._turned(self.store.chunks)

    @property
    def file_chunks(self) -> tuple[int, ...] | None:
        return self._turned(self.store.file_chunks)

    def _turned(self, shape: tuple[int, ...] | None) -> tuple[int, ...] | None:
        return shape and replace(self.header, shape=shape).displayed(self.orientation).shape

    def _stored_box(self, box: Box) -> Box:
        return upright_box(
            box, self.header.displayed(self.orientation), inverse_orientation(self.orientation)
        )

    def __getitem__(self, box: Box) -> np.ndarray:
        return upright(self.store[self._stored_box(box)], self.header.axes, self.orientation)

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        self.store[self._stored_box(box)] = as_stored(values, self.header.axes, self.orientation)


@dataclass(frozen=True)
class PixelMask:
    """The pixels to leave alone: where `values` is non-zero or, if `valid` is true, where it is zero.

    `shape` is the shape of `values` with axes of length 1 inserted, so that it broadcasts over the image.
    """

    values: Readable
    shape: tuple[int, ...]
    valid: bool = False

    def __getitem__(self, box: Box) -> np.ndarray:
        spans = iter([s for s, n in zip(box, self.shape, strict=True) if n > 1])
        stored = self.values[tuple(next(spans) if n > 1 else slice(0, 1) for n in self.values.shape)]
        masked = stored == 0 if self.valid else stored.astype(bool, copy=False)
        return masked.reshape([m if n > 1 else 1 for m, n in zip(extent(box), self.shape)])


@dataclass(frozen=True)
class Masked:
    """A wrapper round a store or an array that returns boxes as masked arrays, if there are any `masks`."""

    source: Readable
    masks: Sequence[Readable]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        values = self.source[box]
        if not self.masks:
            return values
        masked = reduce(np.logical_or, (mask[box] for mask in self.masks))
        return np.ma.MaskedArray(values, np.broadcast_to(masked, values.shape))


class Scratch:
    """A folder for working files, kept beside the output.

    The system's temporary folder is often small, and is not shared between machines.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def array(self, shape: Sequence[int], dtype: np.dtype[Any]) -> RawArray:
        """Allocate a store in a new working file."""
        return RawArray(self.folder / os.urandom(6).hex(), 0, tuple(shape), dtype).allocate()

    def has_room(self, size: int) -> bool:
        return size <= shutil.disk_usage(self.folder).free


@contextmanager
def scratch_beside(output: Path) -> Iterator[Scratch]:
    """Make a scratch folder beside `output`, and delete it afterwards."""
    folder = partial_name(output.with_suffix(".scratch")).absolute()
    try:
        with reporting_write_errors(output):
            folder.mkdir(0o700)
            yield Scratch(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
