"""Parse OME-XML, and update it for new pixels. It is edited as text, so that the rest stays byte for byte."""

import math
import os
import re
import uuid
from collections.abc import Iterable
from html import escape, unescape
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from inverse._shared.safe_output import printable

from ..source import Destination
from ..wording import first_few

TYPES = {name: name for name in ("uint8", "int8", "uint16", "int16", "uint32", "int32")}
TYPES |= {"float32": "float", "float64": "double"}
_ATTRIBUTE_VALUE = r"""\s*=\s*["']((?<=")[^"]*|[^']*)["']"""
_ROOT_UUID = re.compile(rf"<(?:\w+:)?OME\b[^>]*?\sUUID{_ATTRIBUTE_VALUE}")
_FILE_REFERENCE = re.compile(r"<(?:\w+:)?(?:UUID\b[^>]*>[^<]*|BinaryOnly\b[^>]*>)")
_FILE_NAME = re.compile(rf"\s(?:FileName|MetadataFile){_ATTRIBUTE_VALUE}")
_UUID = re.compile(r"urn:uuid:[^\s\"'<]*")
_HASH = re.compile(r"<((?:\w+:)?HashSHA1)\b[^>]*>[^<]*</\1>")


def parse(xml: str) -> ElementTree.Element | None:
    """Return the root element, or None if the text is not XML, in which case the file is a plain TIFF."""
    try:
        return ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return None


def planned_planes(root: ElementTree.Element) -> int:
    """Return how many planes the XML claims, by its images' sizes or by the places that it gives them."""
    by_sizes = sum(
        math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT")
        for pixels in root.iterfind(".//{*}Pixels")
    )
    counts = (
        item.get("PlaneCount") or item.get("NumPlanes") or 0 for item in root.iterfind(".//{*}TiffData")
    )
    return max(by_sizes, sum(map(int, counts)))


def plane_hashes(root: ElementTree.Element) -> set[str]:
    """Return the SHA-1 hashes that the XML states for planes."""
    stated = ((item.text or "").strip().lower() for item in root.iterfind(".//{*}Plane/{*}HashSHA1"))
    return {text for text in stated if re.fullmatch("[0-9a-f]{40}", text)}


def referenced_files(xml: str) -> set[str]:
    """Return the names of the files that the XML refers to for planes or metadata."""
    return {
        unescape(name) for reference in _FILE_REFERENCE.findall(xml) for name in _FILE_NAME.findall(reference)
    }


def is_set(xml: str) -> bool:
    """Return whether the XML belongs to an image that is spread over a set of files."""
    return len(referenced_files(xml)) > 1 or bool(re.search(r"<(\w+:)?BinaryOnly", xml))


def _replace_group(match: re.Match[str], value: str) -> str:
    """Return the matched text, with its first group replaced by `value`."""
    return match.string[match.start() : match.start(1)] + value + match.string[match.end(1) : match.end()]


def update_for_output(xml: str, source: Path, to: Destination, notes: list[str]) -> str:
    """Return the XML with new UUIDs, the outputs' file names, and no hashes of the old planes.

    If the set has a companion .ome file, an updated copy of that is written too.
    """
    in_set, own_uuid = is_set(xml), next(iter(_ROOT_UUID.findall(xml)), None)
    random_uuid = f"urn:uuid:{uuid.uuid4()}"

    def new_uuid(old: str, output: Path) -> str:
        # The files of a set are written separately, perhaps by separate commands, so their UUIDs must be
        # reproducible.
        derived = uuid.uuid5(uuid.NAMESPACE_URL, f"{old} {os.path.realpath(output)!a}")
        return f"urn:uuid:{derived}" if in_set else random_uuid

    def redirect(reference: re.Match[str]) -> str:
        text, output = reference[0], to.path
        if in_set and (name := _FILE_NAME.search(text)) and own_uuid not in _UUID.findall(text):
            output = to.output_for(source.parent / unescape(name[1]))
        text = _FILE_NAME.sub(
            lambda name: _replace_group(name, escape(printable(os.path.relpath(output, to.path.parent)))),
            text,
        )
        return _UUID.sub(lambda old: new_uuid(old[0], output), text)

    others = sorted(referenced_files(xml) - {source.name}) if in_set else []
    for companion in (source.parent / name for name in others if name.lower().endswith(".ome")):
        if companion.is_file() and not source.name.lower().endswith(".ome"):
            companion_output = Destination(to.output_for(companion), to.dtype, to.output_for, to.open)
            text = update_for_output(
                companion.read_text("utf-8", "surrogateescape"), companion, companion_output, []
            )
            with to.open(companion_output.path) as file:
                file.write(with_pixel_type(text, to.dtype).encode("utf-8", "surrogateescape"))
    if others:
        listed = first_few([to.output_for(source.parent / name).name for name in others])
        notes.append(f"the result is one file of a new OME set, which also needs {listed}")
    xml = _FILE_REFERENCE.sub(redirect, _HASH.sub("", xml))
    return _ROOT_UUID.sub(lambda root: _replace_group(root, new_uuid(root[1], to.path)), xml, count=1)


def with_pixel_type(xml: str, dtype: np.dtype[Any] | None) -> str:
    """Return the XML with its pixel type set to `dtype`, if that is given."""

    def replacement(pixels: re.Match[str]) -> str:
        text = re.sub(rf"\sSignificantBits{_ATTRIBUTE_VALUE}", "", pixels[0])
        return re.sub(
            rf"\s(?:Pixel)?Type{_ATTRIBUTE_VALUE}", lambda old: _replace_group(old, TYPES[str(dtype)]), text
        )

    return xml if dtype is None else re.sub(r"<(?:\w+:)?Pixels\s[^>]*>", replacement, xml)


def renumber_pages(xml: str, counts: Iterable[int]) -> str:
    """Return the XML with one TiffData element for each image.

    `counts` gives each image's number of pages. The images must follow one another in the file, each with its
    pages in its own dimension order.
    """
    page_counts, start = iter(counts), 0
    tiff_data = r"<((?:\w+:)?TiffData)\b(?:[^>]*/>|.*?</\1>)\s*"

    def replacement(pixels: re.Match[str]) -> str:
        nonlocal start
        count, is_first = next(page_counts, 0), iter([True])
        span, start = f'IFD="{start}" PlaneCount="{count}"', start + count
        return re.sub(
            tiff_data, lambda old: f"<{old[1]} {span}/>" * next(is_first, False), pixels[0], flags=re.DOTALL
        )

    return re.sub(r"<((?:\w+:)?Pixels)\s.*?</\1>", replacement, xml, flags=re.DOTALL)
