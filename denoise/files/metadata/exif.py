"""Read and edit EXIF blocks: their orientation and resolution, and copying them to and from TIFF files."""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import IO, Any

PREFIX = b"Exif\0\0"
ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 274, 282, 283, 296
DESCRIPTION, SOFTWARE, XMP = 270, 305, 700
EXIF_DIRECTORY, GPS_DIRECTORY = 34665, 34853
_POINTER_TAGS = (EXIF_DIRECTORY, GPS_DIRECTORY, 40965)  # The last points to the interoperability directory.
# The tags that describe the picture rather than its storage. The numbers are make, model, date, artist,
# copyright and rating, and the title, comment, author, keywords and subject that Windows writes.
DESCRIPTIVE = {DESCRIPTION, SOFTWARE, 271, 272, 306, 315, 33432, 18246, *range(40091, 40096), *_POINTER_TAGS}
_FIRST_DIRECTORY_TAGS = {ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT, *DESCRIPTIVE}
BYTE, ASCII, SHORT, LONG, RATIONAL, SIGNED_RATIONAL = 1, 2, 3, 4, 5, 10  # types of tags
_STRUCT_CODES = {BYTE: "B", ASCII: "B", SHORT: "H", LONG: "I", RATIONAL: "I", SIGNED_RATIONAL: "i"}
_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8), start=1))  # in bytes
_MAX_TAGS = 4096  # A directory that claims more is damaged.
_UNIQUE_ID = 42016
_THUMBNAIL_OFFSET, _THUMBNAIL_BYTES = 513, 514
_STRIP_OFFSETS, _STRIP_BYTES = 273, 279


def _find_orientation(block: bytes) -> tuple[str, int] | None:
    """Return the struct format and offset of the orientation value, or None.

    These let the value be changed in place, so that maker notes, which hold offsets, do not move.
    """
    order = "<" if block[:2] == b"II" else ">"
    try:
        (start,) = struct.unpack_from(order + "I", block, 4)
        (count,) = struct.unpack_from(order + "H", block, start)
        for entry in range(start + 2, start + 2 + 12 * count, 12):
            code, kind, _, _ = struct.unpack_from(order + "HHII", block, entry)
            if code == ORIENTATION:
                return order + ("H" if kind == SHORT else "I"), entry + 8
    except struct.error:
        pass  # Viewers ignore a broken block too.
    return None


def orientation_of(block: bytes | None) -> int:
    location = _find_orientation(block) if block else None
    return int(struct.unpack_from(location[0], block, location[1])[0]) if block and location else 1


def reset_orientation(block: bytes) -> bytes:
    """Return the EXIF block with its orientation set to 1, which means upright."""
    changed = bytearray(block)
    if location := _find_orientation(block):
        struct.pack_into(location[0], changed, location[1], 1)
    return bytes(changed)


def reset_xmp_orientation(packet: bytes) -> bytes:
    """Return the XMP packet with its orientation set to 1, which means upright."""
    return re.sub(rb"(tiff:Orientation(?:=[\"']|>))\d", rb"\g<1>1", packet)


class DirectoryEditor:
    """Read and edit in place the TIFF directory at `offset`, by default the first.

    A damaged directory raises `struct.error`.
    """

    def __init__(self, file: IO[bytes], offset: int | None = None) -> None:
        self._file, self.size = file, file.seek(0, io.SEEK_END)
        file.seek(0)
        start = file.read(16)
        self.order = "<" if start[:2] == b"II" else ">"
        self._count, self.word = (struct.Struct(self.order + c) for c in ("QQ" if 43 in start[2:4] else "HI"))
        self._entry = struct.Struct(f"{self.order}HH{self.word.format[1]}{self.word.size}s")
        first = self.word.unpack_from(start, self.word.size)[0]
        self._offset = file.seek(min(self.size, first if offset is None else offset))
        (length,) = self._count.unpack(file.read(self._count.size))
        self.rows = list(self._entry.iter_unpack(file.read(min(length, _MAX_TAGS) * self._entry.size)))
        """Each tag's code, type and count, and its value or the offset of its value."""
        self._next = file.read(self.word.size).ljust(self.word.size, b"\0")

    def number(self, code: int) -> int:
        """Return the value of a tag that holds one offset or length, or 0 if there is no such tag."""
        for row_code, kind, count, inline in self.rows:
            if row_code == code and count == 1 and kind in (3, 4, 13, 16, 18):
                return struct.unpack_from(self.order + {3: "H", 4: "I", 13: "I"}.get(kind, "Q"), inline)[0]
        return 0

    def erase(self, start: int, size: int) -> None:
        """Overwrite a range of the file with zeros, if it lies within the file."""
        if start and start + size <= self.size:
            self._file.seek(start)
            self._file.write(bytes(size))

    def remove(self, codes: Collection[int]) -> bool:
        """Remove these tags and erase their values, moving no other data. Return whether there were any."""
        removed = [row for row in self.rows if row[0] in codes]
        for _, kind, count, inline in removed:
            if (size := count * _TYPE_SIZES.get(kind, 0)) > self.word.size:
                self.erase(self.word.unpack(inline)[0], size)
        if removed:
            self.rows = [row for row in self.rows if row[0] not in codes]
            self._write(bytes(len(removed) * self._entry.size))
        return bool(removed)

    def unlink_next(self) -> int:
        """End the chain of directories here. Return the offset of the directory that was next, or 0."""
        (offset,), self._next = self.word.unpack(self._next), bytes(self.word.size)
        if offset:
            self._write()
        return offset

    def _write(self, padding: bytes = b"") -> None:
        table = b"".join(self._entry.pack(*row) for row in self.rows)
        self._file.seek(self._offset)
        self._file.write(self._count.pack(len(self.rows)) + table + self._next + padding)


def remove_unique_id(file: IO[bytes], offset: int | None = None) -> bool:
    """Remove ImageUniqueID from the EXIF tags of the directory at `offset`. Return whether it was there."""
    exif_offset = DirectoryEditor(file, offset).number(EXIF_DIRECTORY)
    return bool(exif_offset) and DirectoryEditor(file, exif_offset).remove([_UNIQUE_ID])


def remove_thumbnail(file: IO[bytes]) -> bool:
    """Remove an EXIF block's thumbnail, which is its second directory. Return whether there was one."""
    if not (offset := DirectoryEditor(file).unlink_next()):
        return False
    second = DirectoryEditor(file, offset)
    start = second.number(_THUMBNAIL_OFFSET) or second.number(_STRIP_OFFSETS)
    size = second.number(_THUMBNAIL_BYTES) or second.number(_STRIP_BYTES)
    second.erase(start, size)
    if start and 0 <= second.size - start - size < 2:
        file.truncate(start)
    return True


@dataclass
class Directory:
    """A TIFF directory in memory.

    Tags are held as raw (type, count, bytes), which preserves those that Pillow would retype or refuse to
    write.
    """

    order: str = "<"
    tags: dict[int, tuple[int, int, bytes] | Directory] = field(default_factory=dict)

    @classmethod
    def from_block(cls, block: bytes | None) -> Directory:
        return cls.from_file(io.BytesIO(block)) if block else cls()

    @classmethod
    def from_file(
        cls,
        file: IO[bytes],
        offset: int | None = None,
        depth: int = 0,
        keep: Collection[int] = _FIRST_DIRECTORY_TAGS,
    ) -> Directory:
        """Read as much as possible of the directory at `offset` in a TIFF structure, by default the first.

        Only the tags in `keep` are read from it, and all those of the directories that it points to.
        """
        self = cls()
        with suppress(struct.error, OverflowError):
            editor = DirectoryEditor(file, offset)
            self.order, word, size = editor.order, editor.word, editor.size
            for code, kind, n, inline in editor.rows:
                nbytes, (value_offset,) = n * _TYPE_SIZES.get(kind, 0), word.unpack(inline)
                if code in _POINTER_TAGS:
                    if depth < 2:
                        self.tags[code] = cls.from_file(file, editor.number(code) or value_offset, depth + 1)
                elif not nbytes or not (depth or code in keep):
                    continue
                elif nbytes <= word.size:
                    self.tags[code] = (kind, n, inline[:nbytes])
                elif value_offset + nbytes <= size:
                    file.seek(value_offset)
                    self.tags[code] = (kind, n, file.read(nbytes))
        return self

    def numbers(self, code: int) -> tuple[int, ...]:
        """Return a tag's values if they are unsigned integers. A fraction gives two numbers."""
        tag = self.tags.get(code)
        if not isinstance(tag, tuple) or tag[0] not in (BYTE, SHORT, LONG, RATIONAL):
            return ()
        return tuple(n for (n,) in struct.iter_unpack(self.order + _STRUCT_CODES[tag[0]], tag[2]))

    def text(self, code: int) -> bytes:
        tag = self.tags.get(code)
        return tag[2].partition(b"\0")[0].strip() if isinstance(tag, tuple) else b""

    def set(self, code: int, kind: int, values: Sequence[Any]) -> None:
        """Give a tag these values. For a rational type, each becomes the nearest fraction that fits."""
        numbers = values
        if kind in (RATIONAL, SIGNED_RATIONAL):
            fractions = (Fraction(v).limit_denominator(max(int(2**30 / (abs(v) + 1)), 1)) for v in values)
            numbers = [part for fraction in fractions for part in fraction.as_integer_ratio()]
        data = struct.pack(f"{self.order}{len(numbers)}{_STRUCT_CODES[kind]}", *numbers)
        self.tags[code] = (kind, len(values), data)

    def to_bytes(self, offset: int) -> bytes:
        """Serialise the directory and its values, for writing at `offset`."""
        table, values = struct.pack(self.order + "H", len(self.tags)), b""
        for code, tag in sorted(self.tags.items()):
            value_offset = offset + 6 + 12 * len(self.tags) + len(values)
            kind, count, data = (LONG, 1, tag.to_bytes(value_offset)) if isinstance(tag, Directory) else tag
            if len(data) > 4:
                values += data + bytes(len(data) % 2)
                data = struct.pack(self.order + "I", value_offset)
            table += struct.pack(self.order + "HHI4s", code, kind, count, data)
        return table + bytes(4) + values

    def to_block(self) -> bytes:
        """Serialise the directory as a whole EXIF block."""
        byte_order_mark = b"II" if self.order == "<" else b"MM"
        return byte_order_mark + struct.pack(self.order + "HI", 42, 8) + self.to_bytes(8)


def read_descriptive_tags(
    file: IO[bytes], offset: int | None = None, without: Collection[int] = ()
) -> bytes | None:
    """Return an EXIF block of a TIFF file's `DESCRIPTIVE` tags, less those in `without`; or None."""
    directory = Directory.from_file(file, offset)
    directory.tags = {c: tag for c, tag in directory.tags.items() if c in DESCRIPTIVE and c not in without}
    return directory.to_block() if directory.tags else None


def dpi_of(block: bytes | None) -> tuple[float, float] | None:
    directory = Directory.from_block(block)
    x, y = directory.numbers(X_RESOLUTION), directory.numbers(Y_RESOLUTION)
    per_inch = {(): 1.0, (2,): 1.0, (3,): 2.54}.get(directory.numbers(RESOLUTION_UNIT))
    if not (per_inch and len(x) == len(y) == 2 and all(x + y)):
        return None
    return per_inch * x[0] / x[1], per_inch * y[0] / y[1]


def with_dpi(block: bytes | None, dpi: tuple[float, float]) -> bytes:
    """Return an EXIF block with its resolution set to `dpi`."""
    if block and dpi_of(block) == dpi:
        return block
    directory = Directory.from_block(block)
    for code, dots in zip((X_RESOLUTION, Y_RESOLUTION), dpi):
        directory.set(code, RATIONAL, [min(Fraction(round(dots * 1000), 1000), 2**32 - 1)])
    directory.set(RESOLUTION_UNIT, SHORT, [2])
    return directory.to_block()
