"""New TIFF files, for pixels that come from another format."""

import math
import os
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import IO, Any

import tifffile

from .. import exif
from ..source import Capacity, Header, Levels, Metadata, Pixels, Target, Writer
from ..stores import RawArray
from .header import ALPHAS, COLOURS

_PHOTOMETRIC: dict[str, int] = {name: code for code, (name, _) in COLOURS.items() if name != "grey"}
_ALPHA = {name: code for code, name in ALPHAS.items()}
_CLASSIC_BYTES = 2**32 - 2**25  # as in tifffile, which leaves that much for metadata
_DIRECTORY_BYTES = 256  # about, for each plane
_OME_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")


def create(target: Target, headers: Sequence[Header], metadata: Metadata) -> list[Levels]:
    """A file with its pixels still to be filled in."""
    with target.path.open("w+b") as file:
        places = write(file, headers, metadata, [None] * len(headers))
    return [
        [RawArray(target.path, offset, header.shape, header.dtype.newbyteorder(order)).allocate()]
        for header, (offset, order) in zip(headers, places, strict=True)
    ]


def write(
    file: IO[bytes], headers: Sequence[Header], metadata: Metadata, arrays: Sequence[Pixels | None]
) -> list[tuple[int, Any]]:
    """Write uncompressed arrays. Returns where each array starts, and its byte order."""
    block = exif.Directory.of_block(metadata.exif)
    tags = {code: tag for code, tag in block.tags.items() if code in exif.DESCRIPTIVE}
    directories = {code: tag for code, tag in tags.items() if isinstance(tag, exif.Directory)}
    options: dict[str, Any] = {"software": False, "iccprofile": metadata.icc}
    if metadata.dpi:
        options |= {"resolution": metadata.dpi, "resolutionunit": "inch"}
    extra: list[Any] = [(code, *tag, True) for code, tag in tags.items() if isinstance(tag, tuple)]
    # tifffile refuses tags that point to directories, so their unused neighbours hold the place.
    extra += [(code + 1, "I", 1, 0, True) for code in directories]
    if metadata.xmp:
        extra.append((exif.XMP, "B", len(metadata.xmp), metadata.xmp, True))
    if metadata.orientation != 1:
        extra.append((exif.ORIENTATION, "H", 1, metadata.orientation, False))
    planes = sum(math.prod(h.shape) // (h.length("Y") * h.length("X")) for h in headers)
    big = sum(header.nbytes for header in headers) + _DIRECTORY_BYTES * planes > _CLASSIC_BYTES
    order: Any = ">" if block.order == ">" else "<"
    ome = len(headers) == 1 and _needs_ome(headers[0])
    places = []
    with tifffile.TiffWriter(file, bigtiff=big, byteorder=order, ome=ome) as writer:
        for header, pixels in zip(headers, arrays, strict=True):
            form: Any = {"shape": header.shape, "dtype": header.dtype} if pixels is None else {}
            form |= _layout(header, ome)
            place: Any = writer.write(pixels, extratags=extra, returnoffset=True, **form, **options)
            places.append((place[0], order))
    if directories and not big:
        _append_directories(file, directories)
    return places


def _needs_ome(header: Header) -> bool:
    """Whether there are voxel sizes to keep, and OME-TIFF can hold the array."""
    held = header.dtype.name in _OME_TYPES and re.fullmatch("[TCZ]*YX", header.axes)
    return bool(header.spacing and header.micrometres and held and len(set(header.axes)) == len(header.axes))


def _layout(header: Header, ome: bool) -> dict[str, Any]:
    if "S" in header.axes[:-3] + header.axes[-2]:  # A TIFF's samples come just before or after Y and X.
        header = replace(header, axes=header.axes.replace("S", "C"), colour="grey", extras=0)
    layout: dict[str, Any] = {"photometric": _PHOTOMETRIC.get(header.colour, "minisblack")}
    layout["metadata"] = None if header.axes in ("YX", "YXS") else {"axes": header.axes}
    if ome:
        sizes = {f"PhysicalSize{axis}": size for axis, size in header.spacing.items()}
        layout["metadata"] = {"axes": header.axes} | sizes
    if header.length("S") > 1:
        layout["planarconfig"] = "contig" if header.axes[-1] == "S" else "separate"
    if header.extras:
        others = ["unspecified"] * (header.extras - 1)
        layout["extrasamples"] = [_ALPHA.get(header.alpha, "unspecified"), *others]
    return layout


def _append_directories(file: IO[bytes], directories: dict[int, exif.Directory]) -> None:
    file.seek(0)
    with tifffile.TiffFile(file, name="new.tif") as written:
        entries = [written.pages.first.tags[code + 1].offset for code in directories]
    for (code, directory), entry in zip(directories.items(), entries, strict=True):
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        offset = file.tell()
        file.write(directory.to_bytes(offset))
        file.seek(entry)
        file.write(struct.pack(directory.order + "HHII", code, 4, 1, offset))


WRITER = Writer(
    lambda file, picture: write(file, [picture.header], picture.metadata, [picture.pixels]),
    Capacity(dimensions=tuple(range(2, 33))),
    create,
)
