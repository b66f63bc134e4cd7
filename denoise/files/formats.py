"""The table of formats. A format's code is imported only when one of its files turns up."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Literal

from inverse._safe_output import UserError

from . import extras

_START = 512  # bytes that a signature may look at; some formats put theirs after a preamble


class FormatError(UserError):
    """The file is damaged, or holds something that cannot be restored."""


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: str
    """With spaces between, the usual one first. They choose an output's format, and a folder's files."""
    signature: bytes | None
    """A regular expression for the file's first bytes. Without one, the suffix tells."""
    reader: str | type
    """A subclass of `Source`, or its "module:name" in this package."""
    writer: object = None
    """A `Writer`, or its "module:name". A format without one is only read."""
    needs: extras.Requirement | None = None
    markers: tuple[str, ...] = ()
    """For a store, which is a folder and goes by chunks: any of these files in it tells."""
    holds: Literal["pictures", "arrays", "tables"] = "pictures"
    """A picture keeps its own axes in another format; a bare array takes the user's."""
    label: str = ""
    """What --help calls it, if not by its name."""

    @property
    def is_store(self) -> bool:
        return bool(self.markers)

    def load(self, entry: object) -> Any:
        """The reader or the writer itself."""
        if self.needs:
            self.needs.check(self.name)
        return resolve_name(f"{__package__}.{entry}") if isinstance(entry, str) else entry


# The first signature that matches wins.
FORMATS = [
    Format("PNG", ".png", rb"\x89PNG", "png:PngSource", "png:WRITER"),
    Format("JPEG", ".jpg .jpeg .jpe .jfif", rb"\xff\xd8\xff", "photo:JpegSource", "photo:JPEG"),
    Format(
        "TIFF", ".tif .tiff .btf .tf8", rb"II[*+]\0|MM\0[*+]", "tiff.source:TiffSource", "tiff.write:WRITER"
    ),
    Format("WebP", ".webp", rb"RIFF....WEBP", "photo:WebpSource", "photo:WEBP"),
    Format("BMP", ".bmp", rb"BM....\0\0", "photo:BmpSource", "photo:BMP"),
    Format("NumPy", ".npy", rb"\x93NUMPY", "npy:NpySource", "npy:WRITER", holds="arrays", label=".npy"),
    Format(
        "Zarr",
        ".zarr",
        None,
        "zarr.source:ZarrSource",
        "zarr.write:WRITER",
        needs=extras.ZARR,
        markers=("zarr.json", ".zarray", ".zgroup"),
        holds="arrays",
    ),
    Format(
        "CSV", ".csv .tsv .txt .dat", None, "table.source:TableSource", "table.source:WRITER", holds="tables"
    ),
]


def format_named(path: Path) -> Format | None:
    return next((format for format in FORMATS if path.suffix.lower() in format.suffixes.split()), None)


def store_at(path: Path) -> Format | None:
    """The format of this folder, if it is a store."""
    return next((f for f in FORMATS if any(os.path.isfile(path / name) for name in f.markers)), None)


def format_of(path: Path) -> Format:
    """The format by the file's content, whatever it is called."""
    if store := store_at(path):
        return store
    if path.is_dir():
        stores = [format for format in FORMATS if format.is_store]
        names, markers = [s.name for s in stores], [name for s in stores for name in s.markers]
        raise FormatError(f"not a {one_of(names)} store: it has no {one_of(markers)}")
    with path.open("rb") as file:
        start = file.read(_START)
    if not start:
        raise FormatError("the file is empty")
    for format in FORMATS:
        if format.signature and re.match(format.signature, start, re.DOTALL):
            return format
    if (named := format_named(path)) and not named.signature and not named.is_store:
        return named
    raise FormatError(f"not an image or a table that can be read ({', '.join(usual_suffixes())})")


def usual_suffixes(*, written: bool = False) -> list[str]:
    return [format.suffixes.split()[0] for format in FORMATS if format.writer or not written]


def suffix_for(name: str) -> str:
    """The suffix that --format asks for."""
    suffix = "." + name.lstrip(".")
    if not ((format := format_named(Path("name" + suffix))) and format.writer):
        known = [usual[1:] for usual in usual_suffixes(written=True)]
        raise UserError(f"unknown format {name!r}; use {one_of(known)}")
    return suffix


def one_of(words: list[str]) -> str:
    return " or ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def first_few(words: list[str], most: int = 3) -> str:
    return ", ".join(words[:most]) + ", ..." * (len(words) > most)
