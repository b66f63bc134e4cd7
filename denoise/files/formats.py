"""The table of formats. A format's code is imported only when a file of that format is used."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Literal

from inverse._shared.safe_output import UserError

from . import extras
from .wording import one_of

_SIGNATURE_BYTES = 512  # Some formats put their signature after a preamble.
_TIFF_SIGNATURE = rb"II[*+]\0|MM\0[*+]"
RAW = "camera raw"
# Files of many unrelated kinds have these suffixes.
AMBIGUOUS_SUFFIXES = (".txt", ".dat", ".map", ".hdr", ".rec", ".st")


class FormatError(UserError):
    """The file is damaged, or holds something that cannot be restored."""


@dataclass(frozen=True)
class Format:
    """A row of the table of formats: how to recognise, read and write one format."""

    name: str
    suffixes: str
    """Space-separated suffixes, the usual one first.

    They choose an output's format, and which files of a folder are taken as inputs.
    """
    signature: bytes | None
    """A regular expression for the file's first bytes. If None, files are recognised by their suffix."""
    reader: str | type
    """A subclass of `Source`, or its "module:name" in this package."""
    writer: object = None
    """A `Writer`, or its "module:name". A format without one is only read."""
    needs: extras.Requirement | None = None
    markers: tuple[str, ...] = ()
    """File names, any of which identifies a folder as a store of this format. Stores are read by chunks."""
    holds: Literal["pictures", "arrays", "tables"] = "pictures"
    """In another format, a picture keeps its own axes, whereas a bare array takes the axes the user gave."""
    label: str = ""
    """The name shown in --help, if it differs from `name`."""
    into: str = ""
    """Suffixes to write instead of a read-only format. The first whose format holds the result is used."""
    by_name: bool = False
    """Whether the suffix also identifies the format, because some of its files lack the signature."""
    has_sets: bool = False
    """Whether one array may be spread over a set of files, which may have any names."""
    rewrites: str = ""
    """The name of a read-only format, if this is the one kind of its files that can be written."""

    @property
    def is_store(self) -> bool:
        return bool(self.markers)

    def load(self, entry: object) -> Any:
        """Return the reader or writer that `entry` stands for, importing it if it is given by name."""
        if self.needs:
            self.needs.check(self.name)
        return resolve_name(f"{__package__}.{entry}") if isinstance(entry, str) else entry


# The first signature that matches wins.
FORMATS = [
    Format("PNG", ".png", rb"\x89PNG", "pictures.png:PngSource", "pictures.png:WRITER"),
    Format(
        "JPEG", ".jpg .jpeg .jpe .jfif", rb"\xff\xd8\xff", "pictures.jpeg:JpegSource", "pictures.jpeg:WRITER"
    ),
    # DICOM and camera raw files may have TIFF's signature too, so they come before it.
    Format(
        "DICOM",
        ".dcm .dicom .ima",
        rb".{128}DICM",
        "dicom.source:DicomSource",
        "dicom.write:WRITER",
        extras.DICOM,
        by_name=True,
        has_sets=True,
    ),
    Format("DNG", ".dng", None, "raw.source:CameraSource", "raw.dng:WRITER", extras.RAW, rewrites=RAW),
    Format(
        RAW,
        ".cr2 .cr3 .crw .nef .nrw .arw .sr2 .srf .raf .orf .rw2 .rwl .pef .srw .3fr .fff .iiq .erf .kdc "
        ".dcr .mef .mos .mrw .x3f",
        rb"II\*\0....CR\x02|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0|"
        rb".{8}(IIII.waR|MMMMRaw)|II.{4}HEAPCCDR|\0MRM|FOVb",
        "raw.source:CameraSource",
        needs=extras.RAW,
        into=".tif",
        by_name=True,
    ),
    Format(
        "TIFF",
        ".tif .tiff .btf .tf8 .lsm .svs .stk .qptiff",
        _TIFF_SIGNATURE,
        "tiff.source:TiffSource",
        "tiff.write:WRITER",
    ),
    Format(
        "WebP",
        ".webp",
        rb"RIFF....WEBP",
        "pictures.pillow_formats:WebpSource",
        "pictures.pillow_formats:WEBP",
    ),
    Format("BMP", ".bmp", rb"BM....\0\0", "pictures.pillow_formats:BmpSource", "pictures.pillow_formats:BMP"),
    Format("CZI", ".czi", rb"ZISRAWFILE", "microscopes.czi:CziSource", needs=extras.CZI, into=".ome.tif"),
    Format(
        "ND2",
        ".nd2",
        rb"\xda\xce\xbe\x0a",
        "microscopes.nd2:Nd2Source",
        needs=extras.ND2,
        into=".ome.tif",
        by_name=True,
    ),
    Format(
        "LIF", ".lif", rb"\x70\0\0\0....\x2a", "microscopes.lif:LifSource", needs=extras.LIF, into=".ome.tif"
    ),
    Format(
        "NIfTI",
        ".nii .nii.gz",
        rb".{344}n\+1\0|....n\+2\0",
        "scientific.nifti:NiftiSource",
        "scientific.nifti:WRITER",
        extras.NIFTI,
        by_name=True,
    ),
    Format(
        "NIfTI pair",
        ".hdr .hdr.gz",
        rb".{344}ni1\0|....ni2\0",
        "scientific.nifti:NiftiSource",
        needs=extras.NIFTI,
        into=".nii",
        by_name=True,
        label="NIfTI",
    ),
    Format(
        "MRC",
        ".mrc .mrcs .map .rec .st .ali .ccp4 .mrc.gz .mrcs.gz .map.gz",
        rb".{208}MAP[ \0]",
        "scientific.mrc:MrcSource",
        "scientific.mrc:WRITER",
        extras.MRC,
        by_name=True,
    ),
    Format(
        "FITS",
        ".fits .fit .fts .fz .fits.fz .fits.gz",
        rb"SIMPLE  =",
        "scientific.fits:FitsSource",
        "scientific.fits:WRITER",
        extras.FITS,
        by_name=True,
    ),
    Format(
        "AVIF",
        ".avif",
        rb"....ftyp(avi[fs]|m[is]f1.{4,20}avif)",
        "pictures.heif:AvifSource",
        "pictures.heif:AVIF",
        extras.AVIF,
    ),
    Format(
        "HEIC",
        ".heic .heif .hif",
        rb"....ftyp(he[iv][cxms]|m[is]f1)",
        "pictures.heif:HeicSource",
        needs=extras.HEIC,
        into=".png .tif",
    ),
    Format(
        "Netpbm",
        ".pgm .ppm .pnm .pbm",
        rb"P[1-6]\s+[\d#]",
        "pictures.imageio_formats:NetpbmSource",
        "pictures.imageio_formats:NETPBM",
        label="PGM, PPM",
    ),
    Format("GIF", ".gif", rb"GIF8[79]a", "pictures.imageio_formats:ImageioSource", into=".png .tif"),
    Format(
        "JPEG 2000",
        ".jp2 .j2k",
        rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
        "pictures.imageio_formats:Jpeg2000Source",
        into=".png .tif",
    ),
    Format(
        "NumPy",
        ".npy",
        rb"\x93NUMPY",
        "scientific.npy:NpySource",
        "scientific.npy:WRITER",
        holds="arrays",
        label=".npy",
    ),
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
FALLBACK_FORMAT = Format(
    "this format",
    ".tga .pcx .qoi .psd .sgi .pfm",
    None,
    "pictures.imageio_formats:ImageioSource",
    into=".png .tif",
)
"""The fallback for any other file that imageio reads. In folders, only these suffixes are picked up."""


def split_name(path: Path) -> tuple[str, str]:
    """Return the stem and the suffix. The suffix may have two parts, as in .ome.tif and .nii.gz."""
    stem, inner = path.stem, Path(path.stem).suffix
    if inner.lower() in (".ome", ".companion") or any(
        (inner + path.suffix).lower() in f.suffixes.split() for f in FORMATS
    ):
        stem = stem.removesuffix(inner)
    return stem, path.name.removeprefix(stem)


def format_by_name(name: str) -> Format:
    return next(format for format in FORMATS if format.name == name)


def format_by_suffix(path: Path) -> Format | None:
    """Return the format that the path's suffix stands for, if any."""
    spellings = {path.suffix.lower(), split_name(path)[1].lower()}
    return next(
        (format for format in (*FORMATS, FALLBACK_FORMAT) if spellings & set(format.suffixes.split())), None
    )


def store_format(path: Path) -> Format | None:
    """Return the format of this folder if it is a store, and otherwise None."""
    return next((f for f in FORMATS if any(os.path.isfile(path / name) for name in f.markers)), None)


def format_of(path: Path) -> Format:
    """Identify a file's format by its content, using the suffix only where the content is not enough."""
    if store := store_format(path):
        return store
    if path.is_dir():
        stores = [format for format in FORMATS if format.is_store]
        names, markers = [s.name for s in stores], [name for s in stores for name in s.markers]
        raise FormatError(f"not a {one_of(names)} store: it has no {one_of(markers)}")
    if not path.stat().st_size and path.is_file():
        raise FormatError("the file is empty")
    by_signature, by_suffix = format_by_signature(path), format_by_suffix(path)
    if by_suffix and by_suffix.rewrites:
        by_suffix = format_by_name(by_suffix.rewrites)
    # Most camera raw formats have no signature of their own.
    if by_suffix and by_suffix.name == RAW and (not by_signature or by_signature.name == "TIFF"):
        return by_suffix
    # The oldest ND2 files are JPEG 2000 containers.
    if by_suffix and by_suffix.name == "ND2" and by_signature and by_signature.name == "JPEG 2000":
        return by_suffix
    if (
        by_suffix
        and not by_signature
        and (by_suffix.by_name or not by_suffix.signature)
        and not by_suffix.is_store
    ):
        return by_suffix
    return by_signature or FALLBACK_FORMAT


def format_by_signature(path: Path) -> Format | None:
    """Return the format whose signature the file starts with, if any."""
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    return next((f for f in FORMATS if f.signature and re.match(f.signature, start, re.DOTALL)), None)


def usual_suffixes(*, written: bool = False) -> list[str]:
    """Return each format's usual suffix; if `written`, only for the formats that can be written."""
    return [format.suffixes.split()[0] for format in FORMATS if format.writer or not written]


def suffix_for(name: str) -> str:
    """Return the suffix for a value of --format. Raise `UserError` if no such format can be written."""
    suffix = "." + name.lstrip(".")
    if not ((format := format_by_suffix(Path("name" + suffix))) and format.writer):
        known = [usual[1:] for usual in usual_suffixes(written=True)]
        raise UserError(f"unknown format {name!r}; use {one_of(known)}")
    return suffix
