"""Read and check a DICOM file's header, and work out which files make a series."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pydicom
from pydicom import uid

from ..formats import FormatError
from ..gzip_files import MAX_DEFLATE_RATIO
from .frames import Frame, arrange, frame_count

# Files belong to one volume only if they agree in all of these.
_SERIES_ATTRIBUTES = (
    "SeriesInstanceUID",
    "Rows",
    "Columns",
    "SamplesPerPixel",
    "BitsAllocated",
    "PixelRepresentation",
    "PhotometricInterpretation",
    "EchoNumbers",
    "ImageType",
    "PixelSpacing",
)
_PREFIX_BYTES = 132
_MAX_FRAMES = 10**6
_MIN_COMPRESSED_FRAME_BYTES = 32  # Each frame has an item's header, and a codec's own.
# How many times smaller than its pixels a file can be. The other codecs set no useful bound.
_MAX_RATIOS = {uid.RLELossless: 64, uid.DeflatedExplicitVRLittleEndian: MAX_DEFLATE_RATIO}


def read_without_pixels(path: Path) -> Any:
    """Read a file's data set, without its pixels."""
    return pydicom.dcmread(path, stop_before_pixels=True, force=True)  # Old files have no preamble.


def check_image(data: Any, path: Path) -> None:
    """Refuse a data set that describes no image, an unsupported one, or more than its file can hold."""
    if not data.get("Rows"):
        raise FormatError("the DICOM file is damaged, or holds no image")
    if data.SamplesPerPixel not in (1, 3) or data.BitsAllocated not in (1, 8, 16, 32, 64):
        raise FormatError(
            f"DICOM with {data.SamplesPerPixel} samples of {data.BitsAllocated} bits is not supported"
        )
    if not 0 < (count := frame_count(data)) <= _MAX_FRAMES:
        raise FormatError(f"it claims {count:,} frames, and the limit is {_MAX_FRAMES:,}")
    syntax = data.file_meta.get("TransferSyntaxUID") or uid.ImplicitVRLittleEndian
    samples = 2 if data.PhotometricInterpretation == "YBR_FULL_422" else data.SamplesPerPixel
    frame_bytes = data.Rows * data.Columns * samples * data.BitsAllocated / 8
    if syntax in _MAX_RATIOS or not syntax.is_compressed:
        frame_bytes /= _MAX_RATIOS.get(syntax, 1)
    else:
        frame_bytes = _MIN_COMPRESSED_FRAME_BYTES
    if count * frame_bytes > path.stat().st_size:
        shape = f"{count:,} x {data.Rows} x {data.Columns}"
        raise FormatError(f"the DICOM file is damaged or truncated: it is too short for {shape} pixels")


class _Identity(NamedTuple):
    """The UIDs that tell where a file belongs. In a damaged file, each may be cut short or empty."""

    kind: str = ""
    series: str = ""

    @classmethod
    def of(cls, data: Any) -> "_Identity":
        kind = data.file_meta.get("MediaStorageSOPClassUID") or data.get("SOPClassUID")
        return cls(str(kind or ""), str(data.get("SeriesInstanceUID") or ""))


class _Series(NamedTuple):
    identity: _Identity
    paths: list[Path]
    has_hole: bool


def group_into_series(paths: Sequence[Path]) -> list[list[Path]]:
    """Group files into series of parallel slices, each sorted by time and then by depth.

    A damaged slice goes last in the series that it most likely belongs to, which then fails as a whole. Other
    files that are not single slices of a series are left out.
    """
    groups: dict[object, list[tuple[Frame, Path]]] = defaultdict(list)
    unreadable: dict[Path, _Identity] = {}
    for path in paths:
        identity = _Identity()
        try:
            frame = Frame(data := read_without_pixels(path), 0)
            identity = _Identity.of(data)
            check_image(data, path)
            if frame_count(data) == 1 and frame.depth is not None and identity.series:
                attributes = (str(data.get(name)) for name in _SERIES_ATTRIBUTES)
                groups[path.parent, frame.orientation, *attributes].append((frame, path))
        except Exception:  # The job that gets the file reports what is wrong with it.
            unreadable[path] = identity
    found = [_sorted_series(*zip(*members)) for members in groups.values()]
    owners = {path: _likely_series(path, identity, found) for path, identity in unreadable.items()}
    return [[*series.paths, *(path for path in owners if owners[path] is series)] for series in found]


def _sorted_series(frames: Sequence[Frame], paths: Sequence[Path]) -> _Series:
    has_hole = False
    with suppress(TypeError, ValueError):  # The job reports a malformed attribute.
        layout = arrange(frames)
        paths, has_hole = [paths[i] for i in layout.planes if i is not None], bool(layout.note)
    return _Series(_Identity.of(frames[0].data), list(paths), has_hole)


def _shared_start(first: str, second: str) -> int:
    """Return how many letters two names have in common at their start."""
    return next((i for i, (a, b) in enumerate(zip(first, second)) if a != b), min(len(first), len(second)))


def _may_belong(path: Path, identity: _Identity, series: _Series) -> bool:
    """Return whether an unreadable file may be a slice of the series, going by what is left of it.

    Reports, indexes and makers' private objects lie beside the slices, and may even share their series' UID.
    """
    is_same_kind = series.identity.kind.startswith(identity.kind)
    if path.parent != series.paths[0].parent or path.name.startswith("._") or not is_same_kind:
        return False
    if identity.series == series.identity.series:
        return True
    if len(series.paths) == 1 or not series.identity.series.startswith(identity.series):
        return False
    if identity.kind or series.has_hole:
        return True
    # Nothing in the file says what it is, so it must be named like a slice, or start as one does.
    patterns = {re.sub(r"\d+", "0", other.name) for other in series.paths}
    return re.sub(r"\d+", "0", path.name) in patterns or _start(series.paths[0]).startswith(_start(path))


def _start(path: Path) -> bytes:
    """Return as much as a file has of its preamble and signature."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(_PREFIX_BYTES)
    return b""


def _likely_series(path: Path, identity: _Identity, found: Sequence[_Series]) -> _Series | None:
    """Return the series of an unreadable file, or None if it has none."""

    def evidence(series: _Series) -> tuple[bool, bool, int]:
        shared_start = max(_shared_start(path.name, other.name) for other in series.paths)
        return series.identity.series == identity.series, series.has_hole, shared_start

    return max((s for s in found if _may_belong(path, identity, s)), key=evidence, default=None)
