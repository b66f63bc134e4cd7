"""NumPy's .npy files, whole or by column."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from inverse._shared.safe_output import UserError

from ...arrays.header import Header, Pixels
from ..formats import FormatError
from ..source import Capacity, ChunkedTarget, Destination, Levels, Metadata, Source, Writer, check_real
from ..stores import RawArray, Scratch, Store, write_at
from ..table.columns import choose_columns

_MAX_TABLE_WIDTH = 8  # A 2D array that is no wider is as likely to be a table as an image.


class NpySource(Source):
    def read_headers(self) -> None:
        path, columns = self.path, self.options.columns
        with path.open("rb") as file:
            with self.decoding():
                if (version := npy_format.read_magic(file)) not in ((1, 0), (2, 0), (3, 0)):
                    raise FormatError(f".npy version {version[0]}.{version[1]} is not supported, only 1 to 3")
                read_header = (
                    npy_format.read_array_header_1_0 if version[0] == 1 else npy_format.read_array_header_2_0
                )
                shape, fortran, dtype = read_header(file)
            if dtype.hasobject:
                raise FormatError("the array holds Python objects, not numbers")
            if file.tell() + math.prod(shape) * dtype.itemsize > path.stat().st_size:
                raise FormatError("the file is truncated")
            self._stored = RawArray(path.absolute(), file.tell(), shape, dtype, fortran)
        self._keys: list[Any] = [...]
        if dtype.names:
            if not columns:
                raise UserError(f"choose a field with --column: {', '.join(dtype.names)}")
            self._keys = [dtype.names[i] for i in choose_columns(columns, [[n] for n in dtype.names])]
            self.headers = [guess_header(shape + dtype[key].shape, dtype[key].base) for key in self._keys]
        elif columns and len(shape) == 2:
            self._keys = [(slice(None), i) for i in choose_columns(columns, [[]] * shape[1])]
            self.headers = [guess_header(shape[:1], dtype)] * len(self._keys)
        elif columns and (len(shape) != 1 or set(columns) != {"1"}):
            raise UserError(f"--column needs a table, but the array has shape {shape}")
        else:
            self.headers = [guess_header(shape, np.dtype(np.uint8) if self._is_mask(dtype) else dtype)]
        self.streams = self._keys == [...]
        if not self.streams:
            self.metadata = Metadata(format_specific=("the other columns",))

    def _is_mask(self, dtype: np.dtype[Any]) -> bool:
        """Return whether the array is Boolean and is read as it stands. Booleans cannot be restored."""
        return dtype.kind == "b" and self.options.columns is None

    def read(self) -> list[Pixels]:
        with self.decoding():
            array = np.load(self.path)
        return [array[key] for key in self._keys]

    def matrix(self) -> Pixels:
        return self.read()[0]

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        array = arrays[0]
        if not self.streams:
            array = np.load(self.path)
            for key, column in zip(self._keys, arrays, strict=True):
                array[key] = column
        _save(file, array)
        return []

    def stores(self, scratch: Scratch) -> list[Store]:
        return [self._stored] if self.streams else super().stores(scratch)

    @contextmanager
    def rewrite_by_chunks(self, target: ChunkedTarget) -> Iterator[list[Levels]]:
        yield [[_create(target.path, self.headers[0], self._stored.fortran)]]


def _save(file: IO[bytes], values: Pixels) -> None:
    """Write a .npy file. `np.save` would copy the values, as our output files hide their descriptors."""
    if values.dtype.names:  # A structured array's header may need a later version of the format.
        np.save(file, values)
        return
    fields = npy_format.header_data_from_array_1_0(values)
    npy_format.write_array_header_1_0(file, fields)
    write_at(file, file.tell(), values.T if fields["fortran_order"] else values, values.dtype)


def _create(path: Path, header: Header, fortran: bool = False) -> RawArray:
    """Create a .npy file whose values are still to be filled in, and return its store."""
    fields = {"descr": npy_format.dtype_to_descr(header.dtype), "fortran_order": fortran}
    with path.open("wb") as file:
        npy_format.write_array_header_1_0(file, fields | {"shape": header.shape})
    return RawArray(path, path.stat().st_size, header.shape, header.dtype, fortran).allocate()


WRITER = Writer(
    lambda file, picture: _save(file, picture.pixels),
    Capacity(blocks=(), axis_labels=False, holds_complex=True),
    lambda target, headers, metadata: [[_create(target.path, headers[0])]],
)


def guess_header(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Header:
    """Guess a bare array's axes as the Python functions do. Further leading axes are independent."""
    check_real(dtype, or_complex=True)
    if not shape:
        raise FormatError("the array is a single number")
    has_colour = len(shape) > 2 and shape[-1] in (3, 4)
    other_axes = len(shape) - has_colour
    axes = "Q" * (other_axes - 3) + "ZYX"[-other_axes:] + "S" * has_colour
    guessed = len(shape) > 2 or (len(shape) == 2 and 1 < shape[1] <= _MAX_TABLE_WIDTH)
    return Header(shape, dtype, axes, "RGB" if has_colour else "grey", guessed=guessed)
