"""JPEG. The pixels go through Pillow; the other segments, and a motion photo's video, are copied."""

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import JpegImagePlugin

from ...arrays.header import Pixels
from ..convert import LOSSY_QUALITY
from ..formats import FormatError
from ..metadata import cleanup, exif
from ..source import Capacity, Destination, Picture, Writer
from .pillow_formats import PillowSource, save

# Segments that Pillow writes anew, or that point into the old file.
_UNCOPIED_SEGMENTS = (b"JFIF\0", exif.PREFIX, b"http://ns.adobe.com/xap/", b"ICC_PROFILE", b"Adobe", b"MPF\0")
_OUTDATED_SEGMENTS = {b"JFXX\0": cleanup.PREVIEW, b"JP": "content credentials"}
_PHOTOSHOP_PREFIX = b"Photoshop 3.0\0"
_MAX_SEGMENT_BYTES = 65500  # the payload of one segment, which must stay under 64 KB
# Matches any marker except those that have no length field, and those that occur within a scan. The
# end-of-image marker does match.
_MARKER = re.compile(rb"\xff[^\0\1\xd0-\xd8\xff]")
_END_OF_IMAGE, _COMMENT = 0xD9, 0xFE
_ARITHMETIC_FRAMES = (0xC9, 0xCA)
_MAX_PIXELS_PER_BYTE = 512  # Huffman codes spend at least one bit on each block of 8 × 8.
_VIDEO_DESCRIPTION = "the motion photo's video"


class JpegSource(PillowSource):
    plugin = JpegImagePlugin.JpegImageFile

    def read_headers(self) -> None:
        # Pillow's list of segments ends at the first scan, and comments may follow it.
        data = self.path.read_bytes()
        segments = list(_segments(data, 0))
        self._comments = [data[start:end] for code, start, end in segments if code == _COMMENT]
        super().read_headers()
        if not any(code in _ARITHMETIC_FRAMES for code, *_ in segments):
            self.check_pixel_count(_MAX_PIXELS_PER_BYTE)

    def dpi(self) -> tuple[float, float] | None:
        # Without a JFIF unit Pillow makes up 72 dpi.
        return super().dpi() if self.image.info.get("jfif_unit") else None

    def format_specific(self) -> tuple[str, ...]:
        comments = "the JPEG comments" if len(self._comments) > 1 else "the JPEG comment"
        kinds = [comments] if self._comments else []
        kinds += ["IPTC data" if name == "APP13" else "vendor data" for name, _ in self._segments_to_copy([])]
        return (
            *dict.fromkeys(kinds),
            *[_VIDEO_DESCRIPTION] * cleanup.declares_video(self.image.info.get("xmp")),
        )

    def _segments_to_copy(self, removed: list[str]) -> list[tuple[str, bytes]]:
        """Return the name and data of the APP segments to copy. Add the outdated ones to `removed`."""
        kept = []
        for name, data in self.image.applist:
            if name == "COM":
                continue
            if outdated := [label for start, label in _OUTDATED_SEGMENTS.items() if data.startswith(start)]:
                removed += outdated
            elif data.startswith(_PHOTOSHOP_PREFIX):
                resources = cleanup.clean_photoshop(data.removeprefix(_PHOTOSHOP_PREFIX), removed)
                kept.append((name, _PHOTOSHOP_PREFIX + resources))
            elif not data.startswith(_UNCOPIED_SEGMENTS):
                kept.append((name, data))
        return kept

    def read(self) -> list[Pixels]:
        data = self.path.read_bytes()
        pixels = self.decode(data)
        # If the data stop early at an end marker, libjpeg fills the rest with mid-grey. To tell that from a
        # corner that really is grey, insert bytes before the marker: only a truncated picture changes.
        if np.isin(pixels[-1, -1], (127, 128)).all() and not self.image.info.get("progressive"):
            end = _end_of_picture(data, 0) - 2
            padded = data[:end] + bytes(range(1, 250)) + data[end:]
            if data.startswith(b"\xff\xd9", end) and not np.array_equal(pixels, self.decode(padded)):
                raise FormatError("the file is truncated")
        return [pixels]

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        info, data, removed = self.image.info, self.path.read_bytes(), list[str]()
        end = first_end = _end_of_picture(data, 0)
        while data.startswith(b"\xff\xd8", end):
            end = _end_of_picture(data, end)
        trailer = data[end:]
        # The video's offset counts from the end of the file, so it stays valid.
        has_video = b"ftyp" in trailer
        picture = self.result_picture(arrays, removed, keep_video=has_video)
        segments = [(int(name[3:]), body) for name, body in self._segments_to_copy(removed)]
        if len(block := picture.metadata.exif or b"") > _MAX_SEGMENT_BYTES:
            starts = range(0, len(block), _MAX_SEGMENT_BYTES)
            segments = [(1, exif.PREFIX + block[i : i + _MAX_SEGMENT_BYTES]) for i in starts] + segments
            picture = replace(picture, metadata=replace(picture.metadata, exif=None))
        extra = b"".join(
            struct.pack(">HH", 0xFFE0 + number, len(body) + 2) + body for number, body in segments
        )
        write(file, picture, extra=extra + b"".join(self._comments), progressive="progressive" in info)
        notes = cleanup.removal_notes(removed)
        if "mp" in info or end > first_end:
            notes.append("lost: the further pictures in the file (previews, depth or gain maps)")
        if has_video:
            file.write(trailer)
            notes.append(f"{_VIDEO_DESCRIPTION} is kept as it was")
        elif trailer.strip(b"\0\xff\r\n"):
            notes.append(f"lost: {len(trailer):,} bytes of vendor data after the picture")
        return notes


def _segments(data: bytes, offset: int) -> Iterator[tuple[int, int, int]]:
    """Yield the marker's code, the start and the end of each segment, up to the next end of an image."""
    while marker := _MARKER.search(data, offset):
        code, offset = marker[0][1], marker.end()
        if code == _END_OF_IMAGE:
            yield code, marker.start(), offset
            return
        offset += int.from_bytes(data[offset : offset + 2])
        yield code, marker.start(), offset


def _end_of_picture(data: bytes, offset: int) -> int:
    """Return the offset just after the next end-of-image marker, or the data's length if there is none."""
    return next((end for code, _, end in _segments(data, offset) if code == _END_OF_IMAGE), len(data))


def write(file: IO[bytes], picture: Picture, **options: Any) -> None:
    if picture.metadata.dpi:
        options["dpi"] = picture.metadata.dpi
    save(file, picture, "JPEG", quality=LOSSY_QUALITY, subsampling="4:4:4", **options)


# The longest side is libjpeg's limit.
WRITER = Writer(
    write, Capacity(8, ("grey", "RGB", "CMYK"), alpha=False, block_bytes=_MAX_SEGMENT_BYTES, side=65500)
)
