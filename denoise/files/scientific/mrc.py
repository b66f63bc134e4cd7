"""MRC and CCP4 maps, through mrcfile."""

import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import mrcfile
import numpy as np
from mrcfile import utils
from mrcfile.mrcinterpreter import MrcInterpreter

from inverse._shared.safe_output import open_checked

from ...arrays.boxes import box_shape, boxes
from ...arrays.header import Header, Pixels
from ..formats import FormatError, split_name
from ..gzip_files import (
    check_length,
    gzip_if_named,
    has_gzip_suffix,
    is_gzipped,
    open_decompressed,
    read_array,
)
from ..source import (
    Capacity,
    ChunkedTarget,
    Destination,
    Levels,
    Metadata,
    Picture,
    Source,
    Writer,
    check_real,
)
from ..stores import RawArray, Scratch, Store, write_at

_ANGSTROM = 1e-4  # micrometres
_IMAGE_STACK = 0  # the space group that means a stack of images rather than a volume
_STACK_SUFFIXES = (".mrcs", ".st", ".ali")  # particles and tilt series, whatever their space group says
_HEADER_BYTES = 1024
_EXTENDED_LENGTH = slice(92, 96)  # where the header gives the length of the extended header
_IMOD_STAMP = 1146047817
_IMOD_STAMP_OFFSET = 152  # in bytes; IMOD's flags follow its stamp
_IMOD_SIGNED_BYTES = 1  # one of those flags
_STATISTICS_BATCH = 1 << 17  # Statistics are computed on this many values at a time, which fit in the cache.
_TYPES = ("int8", "uint16", "int16", "float16", "float32")


def _read_header(path: Path) -> tuple[Any, bytes]:
    """Return the header and the extended header, whose length mrcfile would allocate without a check."""
    with open_decompressed(path) as file:
        start = bytearray(file.read(_HEADER_BYTES))
        length, start[_EXTENDED_LENGTH] = start[_EXTENDED_LENGTH], bytes(4)
        # Read permissively: many programs leave out the stamps that a strict reader requires.
        mrc_header = MrcInterpreter(io.BytesIO(start), permissive=True, header_only=True).header.copy()
        mrc_header.nsymbt = np.frombuffer(length, mrc_header.nsymbt.dtype)[0]
        if mrc_header.nsymbt < 0:
            raise FormatError("the MRC file is damaged: its extended header has a negative length")
        check_length(path, _HEADER_BYTES + int(mrc_header.nsymbt))
        return mrc_header, file.read(int(mrc_header.nsymbt))


def _imod_fields(header_bytes: bytes | bytearray, mrc_header: Any) -> np.ndarray:
    """Return a view of IMOD's stamp and flags."""
    return np.frombuffer(header_bytes, mrc_header.mode.dtype, 2, _IMOD_STAMP_OFFSET)


def _has_unsigned_bytes(mrc_header: Any) -> bool:
    """Return whether mode 0 means unsigned bytes, as it did to many programs before the standard of 2014."""
    stamp, flags = _imod_fields(mrc_header.tobytes(), mrc_header)
    if stamp == _IMOD_STAMP:
        return not flags & _IMOD_SIGNED_BYTES
    return bool(mrc_header.dmin >= 0 and 127 < mrc_header.dmax <= 255)


def _add_history(mrc_header: Any, history: str) -> None:
    """Put the history into the labels that are free. With all ten in use, it is left out."""
    labels = mrc_header.label
    used = max((i + 1 for i, label in enumerate(labels) if label.strip(b" \0")), default=0)
    if lines := textwrap.wrap(history, labels.itemsize, break_on_hyphens=False)[: len(labels) - used]:
        labels[used : used + len(lines)] = lines
        mrc_header.nlabl = used + len(lines)


def _is_named_as_stack(name: str) -> bool:
    return split_name(Path(name))[1].lower().removesuffix(".gz") in _STACK_SUFFIXES


class MrcSource(Source):
    can_change_dtype = True

    def read_headers(self) -> None:
        with self.decoding():
            mrc_header, self._extended_header = _read_header(self.path)
            self._mrc_header, stored = mrc_header, utils.data_dtype_from_header(mrc_header)
            shape = tuple(map(int, utils.data_shape_from_header(mrc_header)))
            cell = [
                float(mrc_header.cella[axis]) / (int(mrc_header["m" + axis]) or math.inf) for axis in "xyz"
            ]
        if mrc_header.mode == 0 and _has_unsigned_bytes(mrc_header):
            stored = np.dtype(np.uint8)
        self._stored = RawArray(
            self.path.absolute(), mrc_header.nbytes + int(mrc_header.nsymbt), shape, stored
        )
        check_length(self.path, self._stored.offset + self._stored.nbytes)
        # Sections, rows and columns may each run along any axis of the cell.
        order = [int(mrc_header[key]) for key in ("maps", "mapr", "mapc")]
        order = order if sorted(order) == [1, 2, 3] else [3, 2, 1]
        header = Header(shape, check_real(stored), "TZYX"[-len(shape) :])
        header = header.with_spacing({axis: cell[i - 1] for axis, i in zip("ZYX", order)}, _ANGSTROM)
        # Tomograms are often marked as stacks too, so the axes count as a guess, which tells the user how to
        # set them.
        is_stack = len(shape) == 3 and (mrc_header.ispg == _IMAGE_STACK or _is_named_as_stack(self.path.name))
        self.headers = [replace(header, axes="QYX", guessed=True) if is_stack else header]
        self.metadata, self.streams = Metadata(format_specific=("the MRC header",)), not is_gzipped(self.path)

    def read(self) -> list[Pixels]:
        with self.decoding():
            return [read_array(self._stored)]

    def stores(self, scratch: Scratch) -> list[Store]:
        return [self._stored] if self.streams else super().stores(scratch)

    def _output_dtype(self, to: Destination) -> np.dtype[Any]:
        """Return the dtype to write, in the byte order of the input's header."""
        return (to.dtype or self._stored.dtype).newbyteorder(self._mrc_header.mode.dtype.byteorder)

    def _header_bytes(self, pixels: Pixels | RawArray, history: str) -> bytes:
        """Return the header and extended header, with the mode and statistics of these pixels."""
        mrc_header, shape = self._mrc_header.copy(), pixels.shape
        sums, low, high, centre = np.zeros(2), math.inf, -math.inf, None
        row = [1] * (len(shape) - 1) + [shape[-1]]
        for box in boxes(shape, box_shape(shape, row, [len(shape) - 2], _STATISTICS_BATCH)):
            values = pixels[box].astype(float).ravel()
            low, high = min(low, values.min()), max(high, values.max())
            centre = values[0] if centre is None else centre
            values -= centre
            sums += values.sum(), np.einsum("i,i", values, values)
        mean, mean_square = sums / math.prod(shape)
        statistics = low, high, centre + mean, math.sqrt(max(mean_square - mean**2, 0))
        mrc_header.dmin, mrc_header.dmax, mrc_header.dmean, mrc_header.rms = (
            statistics if np.isfinite(statistics).all() else (0, -1, -2, -1)
        )
        if pixels.dtype.name != self._stored.dtype.name:
            mrc_header.mode = utils.mode_from_dtype(pixels.dtype)
        _add_history(mrc_header, history)
        header_bytes = bytearray(mrc_header.tobytes())
        imod = _imod_fields(header_bytes, mrc_header)
        if imod[0] == _IMOD_STAMP and pixels.dtype == np.int8:
            imod[1] |= _IMOD_SIGNED_BYTES
        return (bytes(header_bytes) + self._extended_header).ljust(self._stored.offset, b"\0")

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        with gzip_if_named(file, to.path.name) as stream:
            stream.write(self._header_bytes(arrays[0], to.history))
            write_at(stream, self._stored.offset, arrays[0], self._output_dtype(to))
        return []

    def streams_to(self, name: str) -> bool:
        return self.streams and not has_gzip_suffix(name)

    @contextmanager
    def rewrite_by_chunks(self, target: ChunkedTarget) -> Iterator[list[Levels]]:
        store = replace(self._stored, path=target.path, dtype=self._output_dtype(target.to)).allocate()
        yield [[store]]
        with open_checked(target.path) as file:
            file.write(self._header_bytes(store, target.to.history))


def write(file: IO[bytes], picture: Picture) -> None:
    header = picture.header
    compression = "gzip" if has_gzip_suffix(picture.name) else None
    # mrcfile takes only a file name, not an open file.
    with mrcfile.new(file.name, picture.pixels, compression, overwrite=True) as mrc:
        if len(header.shape) == 3 and (header.axes[0] != "Z" or _is_named_as_stack(picture.name)):
            mrc.set_image_stack()
        _add_history(mrc.header, picture.history)
        if header.micrometres:
            mrc.voxel_size = tuple(header.spacing.get(axis, 0) / _ANGSTROM for axis in "XYZ")


WRITER = Writer(
    write, Capacity(colours=("grey",), blocks=(), dimensions=(2, 3, 4), types=_TYPES, calibration=True)
)
