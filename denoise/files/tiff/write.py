"""New TIFF files, for pixels that come from another format."""

import math
import os
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np
import tifffile

from inverse._shared.safe_output import open_checked, printable

from ...arrays.header import Header
from ..metadata import exif
from ..source import Capacity, ChunkedTarget, Levels, Metadata, Picture, Writer
from ..stores import RawArray, write_at
from .header import ALPHAS, COLOURS, GDAL_NO_DATA
from .ome import TYPES

_PHOTOMETRIC: dict[str, int] = {name: code for code, (name, _) in COLOURS.items() if name != "grey"}
_ALPHA_CODES = {name: code for code, name in ALPHAS.items()}
_MAX_CLASSIC_BYTES = 2**32 - 2**25  # Like tifffile, leave 32 MB of a classic TIFF's 4 GB for metadata.
_DIRECTORY_BYTES = 256  # a rough size for each plane's directory
_MAX_SAMPLE_VALUE_TAG = 281


class CarriedTags(NamedTuple):
    """What a series keeps from the input TIFF: raw tags, options for tifffile, and the byte order."""

    tags: list[Any]
    options: dict[str, Any]
    byteorder: str


def create(
    target: ChunkedTarget, headers: Sequence[Header], metadata: Metadata, carried: Sequence[CarriedTags] = ()
) -> list[Levels]:
    """Create a TIFF whose pixels are still to be filled in, and return a store for each header."""
    with open_checked(target.path) as file:
        locations = _write_structure(file, headers, metadata, target.to.path.name, carried)
    return [
        [RawArray(target.path, offset, header.shape, dtype).allocate()]
        for header, (offset, dtype) in zip(headers, locations, strict=True)
    ]


def write(file: IO[bytes], *pictures: Picture, carried: Sequence[CarriedTags] = ()) -> None:
    """Write an uncompressed TIFF. The pixels are written directly, as tifffile would copy them first."""
    headers, first = [picture.header for picture in pictures], pictures[0]
    locations = _write_structure(file, headers, first.metadata, first.name, carried)
    for picture, (offset, dtype) in zip(pictures, locations, strict=True):
        write_at(file, offset, picture.pixels, dtype)


def _write_structure(
    file: IO[bytes], headers: Sequence[Header], metadata: Metadata, name: str, carried: Sequence[CarriedTags]
) -> list[tuple[int, np.dtype[Any]]]:
    """Write everything but the pixels. Return each array's offset, and its dtype in the file's byte order."""
    block = exif.Directory.from_block(metadata.exif)
    tags = {code: tag for code, tag in block.tags.items() if code in exif.DESCRIPTIVE}
    directories = {code: tag for code, tag in tags.items() if isinstance(tag, exif.Directory)}
    options: dict[str, Any] = {"software": False, "iccprofile": metadata.icc}
    if metadata.dpi:
        options |= {"resolution": metadata.dpi, "resolutionunit": "inch"}
    extra_tags: list[Any] = [(code, *tag, True) for code, tag in tags.items() if isinstance(tag, tuple)]
    # tifffile refuses tags that point to directories, so the unused next code is written as a placeholder.
    extra_tags += [(code + 1, "I", 1, 0, True) for code in directories]
    if metadata.xmp:
        extra_tags.append((exif.XMP, "B", len(metadata.xmp), metadata.xmp, True))
    if metadata.orientation != 1:
        extra_tags.append((exif.ORIENTATION, "H", 1, metadata.orientation, False))
    planes = sum(math.prod(h.shape) // (h.length("Y") * h.length("X")) for h in headers)
    bigtiff = sum(header.nbytes for header in headers) + _DIRECTORY_BYTES * planes > _MAX_CLASSIC_BYTES
    order: Any = carried[0].byteorder if carried else block.order
    has_description = bool(carried) and "description" in carried[0].options
    wants_ome = metadata.instrument or name.lower().endswith((".ome.tif", ".ome.tiff"))
    wants_ome = wants_ome or any((h.spacing and h.micrometres) or h.seconds for h in headers)
    ome = wants_ome and not has_description and all(map(_ome_holds, headers))
    if ome:  # The OME-XML goes in the description tag.
        extra_tags = [tag for tag in extra_tags if tag[0] != exif.DESCRIPTION]
    locations = []
    with tifffile.TiffWriter(file, bigtiff=bigtiff, byteorder=order, ome=ome) as writer:
        for header, kept in zip(headers, carried or [CarriedTags([], {}, order)] * len(headers), strict=True):
            arguments: Any = options | _layout_arguments(header, ome)
            arguments["extratags"] = extra_tags + kept.tags + _value_tags(header)
            arguments |= {
                key: value for key, value in kept.options.items() if not (ome and key == "metadata")
            }
            location: Any = writer.write(
                shape=header.shape, dtype=header.dtype, returnoffset=True, **arguments
            )
            locations.append((location[0], header.dtype.newbyteorder(order)))
    if directories and not bigtiff:
        _append_directories(file, directories)
    return locations


def _ome_holds(header: Header) -> bool:
    """Return whether OME-TIFF can hold an array of this dtype and these axes."""
    axes = header.axes.replace("Q", "T")
    return bool(
        header.dtype.name in TYPES and re.fullmatch("[TCZ]*YXS?", axes) and len(set(axes)) == len(axes)
    )


def _value_tags(header: Header) -> list[Any]:
    """Return the tags for the missing-data value and the white level."""
    tags: list[Any] = [(GDAL_NO_DATA, "s", 0, repr(mark), False) for mark in header.nodata[:1]]
    if header.white and header.white < 2**16:
        tags.append(
            (_MAX_SAMPLE_VALUE_TAG, "H", header.length("S"), [header.white] * header.length("S"), False)
        )
    return tags


def _ome_fields(header: Header) -> dict[str, Any]:
    fields: dict[str, Any] = {"axes": header.axes.replace("Q", "T")}
    if header.micrometres:
        fields |= {f"PhysicalSize{axis}": size for axis, size in header.spacing.items()}
    if header.name:
        fields["Name"] = printable(header.name)
    if header.seconds:
        fields["TimeIncrement"] = header.seconds
    if len(header.channels) == header.length("C"):
        fields["Channel"] = {"Name": list(map(printable, header.channels))}
    return fields


def _layout_arguments(header: Header, ome: bool) -> dict[str, Any]:
    """Return tifffile's arguments for an array's axes, colour model and extra samples."""
    if "S" in header.axes[:-3] + header.axes[-2]:  # A TIFF's samples come just before or after Y and X.
        header = replace(header, axes=header.axes.replace("S", "C"), colour="grey", extras=0)
    layout: dict[str, Any] = {"photometric": _PHOTOMETRIC.get(header.colour, "minisblack")}
    layout["metadata"] = None if header.axes in ("YX", "YXS") else {"axes": header.axes}
    if ome:
        layout["metadata"] = _ome_fields(header)
    if header.length("S") > 1:
        layout["planarconfig"] = "contig" if header.axes[-1] == "S" else "separate"
    if header.extras:
        others = ["unspecified"] * (header.extras - 1)
        layout["extrasamples"] = [_ALPHA_CODES.get(header.alpha, "unspecified"), *others]
    return layout


def _append_directories(file: IO[bytes], directories: dict[int, exif.Directory]) -> None:
    """Append the EXIF and GPS directories, and turn their placeholder tags into pointers to them."""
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
    write,
    Capacity(
        dimensions=tuple(range(2, 33)),
        marks=True,
        calibration=True,
        several=True,
        time_step=True,
        calibrates=_ome_holds,
    ),
    create,
)
