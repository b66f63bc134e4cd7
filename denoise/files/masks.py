"""Missing data: the values that mark them, GDAL's sidecar files, and the file given by --mask."""

import io
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from inverse._shared.memory import check_memory
from inverse._shared.safe_output import UserError

from ..arrays.axes import mask_shape
from ..arrays.field import nodata_limit
from ..arrays.header import Header, Pixels, as_stored, is_sideways
from .source import Source, errors_named, open_as_it_stands
from .stores import PixelMask, Scratch, Store

_MAX_IN_MEMORY_BYTES = 1 << 24  # A larger mask is read by chunks if the image is.


def is_valid(values: Pixels, nodata: Sequence[float] = ()) -> Any:
    """Return where the values are not marked as missing; or just True, if none of them can be."""
    valid = np.abs(values) < nodata_limit(values.dtype) if values.dtype.kind in "fc" else np.True_
    return valid & ~np.isin(values, nodata) if nodata else valid


def apply_gdal_sidecars(source: Source) -> list[str]:
    """Give the source the missing-data values and the mask in GDAL's sidecar files, and return notes."""
    notes, name = list[str](), source.path.name
    if (sidecar := source.path.with_name(f"{name}.aux.xml")).is_file():
        nodata = _nodata_values(sidecar, notes)
        source.headers = [header.with_nodata(nodata) for header in source.headers]
        notes += [f"{sidecar.name} marks missing data, which is kept; that file is not copied"] * bool(nodata)
    if (sidecar := source.path.with_name(f"{name}.msk")).is_file():
        mask = MaskFile(sidecar, str(sidecar))
        source.masks = {i: replace(mask.aligned_with(h), valid=True) for i, h in enumerate(source.headers)}
        notes.append(f"{sidecar.name} marks missing data, which is kept; that file is not copied")
    return notes


def _nodata_values(sidecar: Path, notes: list[str]) -> list[float]:
    """Return the missing-data values in one of GDAL's .aux.xml files, as far as it is well formed."""
    from xml.etree import ElementTree  # This is imported late, as few inputs have such a file.

    data, values = sidecar.read_bytes(), []
    # GDAL copies text in any encoding into these files, which a strict decoder would refuse.
    stream = io.BytesIO(data) if b"\0" in data else io.StringIO(data.decode("utf-8-sig", "replace").strip())
    try:
        for _, element in ElementTree.iterparse(stream):
            with suppress(ValueError):
                values += [float(element.text or "")] if element.tag == "NoDataValue" else []
    except ElementTree.ParseError as error:
        notes.append(
            f"{sidecar.name} is not well-formed XML ({error}); give --missing for any value it marks"
        )
    return values


class MaskFile:
    """A mask image in any format, non-zero where pixels are to be left alone. `name` is used in messages."""

    def __init__(self, path: Path, name: str) -> None:
        self._name, self._pixels = name, None
        with errors_named(name, path):
            self._source = open_as_it_stands(path)
            self._header = header = self._source.headers[0]
            needs_no_conversion = "S" not in header.axes and self._source.metadata.orientation == 1
            if not (self._source.streams and needs_no_conversion and header.nbytes > _MAX_IN_MEMORY_BYTES):
                self._pixels = self._read()

    def _read(self) -> Pixels:
        """Return the mask as an upright Boolean array. A pixel counts if it has any colour and is visible."""
        source, header = self._source, self._header
        check_memory("it", 3 * header.nbytes, "use an 8-bit mask")
        if (matrix := source.matrix()) is not None:
            return matrix != 0
        marked = source.read_upright() != 0
        if "S" not in header.axes:
            return marked
        samples = np.moveaxis(marked, header.axes.index("S"), 0)
        colours = len(samples) - header.extras
        return samples[:colours].any(axis=0) & (samples[colours] if header.alpha else True)

    def aligned_with(self, header: Header, orientation: int = 1, scratch: Scratch | None = None) -> PixelMask:
        """Return the mask aligned with an image that is stored in this EXIF `orientation`.

        If `scratch` is given, a large mask stays on disk.
        """
        values: Store | Pixels | None = self._pixels
        if values is None:
            values = self._source.stores(scratch)[0] if scratch and orientation == 1 else self._read()
        try:
            shape = mask_shape(values.shape, header.displayed(orientation))
        except ValueError as error:
            orientation_hint = ", as it is displayed" * is_sideways(orientation)
            raise UserError(f"{self._name}: the {error}{orientation_hint}") from None
        if isinstance(values, np.ndarray):
            values = as_stored(values.reshape(shape), header.axes, orientation)
            shape = values.shape
        return PixelMask(values, shape)


def parse_missing_values(arguments: Sequence[float | str]) -> tuple[list[float], bool]:
    """Parse --missing. Return its values, and whether the file's own missing-data values apply too."""
    try:
        return [float(value) for value in arguments if value != "none"], "none" not in arguments
    except ValueError:
        raise ValueError(f"must be a number or 'none', not {', '.join(map(str, arguments))}") from None
