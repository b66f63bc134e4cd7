"""OME-XML for other pixels. It is edited as text, so that all else stays to the byte."""

import os
import re
import uuid
from collections.abc import Iterable
from html import escape, unescape
from pathlib import Path
from typing import Any

import numpy as np

from ..formats import first_few
from ..source import Destination

TYPES = {name: name for name in ("uint8", "int8", "uint16", "int16", "uint32", "int32")}
TYPES |= {"float32": "float", "float64": "double"}
_VALUE = r"""\s*=\s*["']((?<=")[^"]*|[^']*)["']"""
_OWN = re.compile(rf"<(?:\w+:)?OME\b[^>]*?\sUUID{_VALUE}")
_REFERENCE = re.compile(r"<(?:\w+:)?(?:UUID\b[^>]*>[^<]*|BinaryOnly\b[^>]*>)")
_FILE = re.compile(rf"\s(?:FileName|MetadataFile){_VALUE}")
_IDENTIFIER = re.compile(r"urn:uuid:[^\s\"'<]*")
_HASH = re.compile(r"<((?:\w+:)?HashSHA1)\b[^>]*>[^<]*</\1>")


def files_in(xml: str) -> set[str]:
    """The names of those that hold its planes or its metadata."""
    return {unescape(name) for reference in _REFERENCE.findall(xml) for name in _FILE.findall(reference)}


def is_set(xml: str) -> bool:
    return len(files_in(xml)) > 1 or bool(re.search(r"<(\w+:)?BinaryOnly", xml))


def _put(found: re.Match[str], value: str) -> str:
    """The match, with this for its first group."""
    return found.string[found.start() : found.start(1)] + value + found.string[found.end(1) : found.end()]


def renewed(xml: str, source: Path, to: Destination, notes: list[str]) -> str:
    """With identifiers of its own, the names of the outputs, and no hash of an old plane."""
    several, own = is_set(xml), next(iter(_OWN.findall(xml)), None)
    alone = f"urn:uuid:{uuid.uuid4()}"

    def identifier(old: str, output: Path) -> str:
        # The files of a set are written apart, perhaps by separate commands, and must agree.
        made = uuid.uuid5(uuid.NAMESPACE_URL, f"{old} {os.path.realpath(output)!a}")
        return f"urn:uuid:{made}" if several else alone

    def redirected(reference: re.Match[str]) -> str:
        text, output = reference[0], to.path
        if several and (name := _FILE.search(text)) and own not in _IDENTIFIER.findall(text):
            output = to.output_for(source.parent / unescape(name[1]))
        text = _FILE.sub(lambda name: _put(name, escape(os.path.relpath(output, to.path.parent))), text)
        return _IDENTIFIER.sub(lambda old: identifier(old[0], output), text)

    others = sorted(files_in(xml) - {source.name}) if several else []
    for companion in (source.parent / name for name in others if name.lower().endswith(".ome")):
        if companion.is_file() and not source.name.lower().endswith(".ome"):
            beside = Destination(to.output_for(companion), to.dtype, to.output_for, to.open)
            text = renewed(companion.read_text("utf-8", "surrogateescape"), companion, beside, [])
            with to.open(beside.path) as file:
                file.write(retyped(text, to.dtype).encode("utf-8", "surrogateescape"))
    if others:
        listed = first_few([to.output_for(source.parent / name).name for name in others])
        notes.append(f"the result is one file of a new OME set, which also needs {listed}")
    xml = _REFERENCE.sub(redirected, _HASH.sub("", xml))
    return _OWN.sub(lambda root: _put(root, identifier(root[1], to.path)), xml, count=1)


def retyped(xml: str, dtype: np.dtype[Any] | None) -> str:
    def changed(pixels: re.Match[str]) -> str:
        text = re.sub(rf"\sSignificantBits{_VALUE}", "", pixels[0])
        return re.sub(rf"\s(?:Pixel)?Type{_VALUE}", lambda old: _put(old, TYPES[str(dtype)]), text)

    return xml if dtype is None else re.sub(r"<(?:\w+:)?Pixels\s[^>]*>", changed, xml)


def renumbered(xml: str, counts: Iterable[int]) -> str:
    """For a file whose images have so many pages each, one after another, in their dimensions' order."""
    pages, start = iter(counts), 0
    one = r"<((?:\w+:)?TiffData)\b(?:[^>]*/>|.*?</\1>)\s*"

    def changed(pixels: re.Match[str]) -> str:
        nonlocal start
        count, marks = next(pages, 0), iter([True])
        span, start = f'IFD="{start}" PlaneCount="{count}"', start + count
        return re.sub(one, lambda old: f"<{old[1]} {span}/>" * next(marks, False), pixels[0], flags=re.DOTALL)

    return re.sub(r"<((?:\w+:)?Pixels)\s.*?</\1>", changed, xml, flags=re.DOTALL)
