"""FITS, through Astropy. Every science image in the file is restored, and everything else is copied."""

import io
import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
from astropy.io import fits

from inverse._shared.memory import available_memory

from ...arrays.header import Header, Pixels
from ..formats import FormatError
from ..gzip_files import PIECE_BYTES, gzip_if_named, is_gzipped, open_verified
from ..masks import is_valid
from ..metadata import cleanup
from ..scaling import Scaling
from ..source import PLAIN_TYPES, Capacity, Destination, Metadata, Picture, Source, Writer
from ..wording import first_few
from .fits_checks import check_units

# Words in the names of extensions that describe the science image. These count as any word of a name,
_FLAGS = r"\w*DQ|\w*(?<!NO)(?<!UN)MASK|\w*FLAGS?|BPM|BADPIX\w*|QUAL|QUALITY|SEGMAP|SEGMENTATION|CTX|CONTEXT"
_ERRORS = r"ERR|ERRORS?|(I|INV)?VAR(IANCE)?|UNC|UNCERT\w*|STDDEV|RMS"
_WEIGHTS_AND_WAVELENGTHS = r"WHT|WEIGHTS?|WMAP|WAVELENGTH"
# these only between underscores or dots, as they occur in "LONG EXPOSURE" and "SIGMA ORI" too,
_AMBIGUOUS_WORDS = r"QUAL\w*|ERR\w*|I?VAR\w*|SIGMA|STAT|CON|SAMP|TIME|AREA|EXP\w*|PSF|WCSDVARR|D2IMARR"
# and these only at the end.
_LAST_WORDS = r"SEG|SEGMENTS?|NOISE|COV|COVERAGE|WAVE"
_AUXILIARY_NAMES = (
    rf"(.*[_. -])?({_FLAGS}|{_ERRORS}|{_WEIGHTS_AND_WAVELENGTHS})([_. -].*|\d+)?",
    rf"(.*[_.])?({_AMBIGUOUS_WORDS})([_.].*)?",
    rf"(.*[_.])?({_LAST_WORDS})",
)
# ESO's and the Rubin Observatory's files also say what an extension is in a card of its own.
_AUXILIARY_KINDS = {"HDUCLAS2": ("ERROR", "QUALITY"), "EXTTYPE": ("MASK", "VARIANCE")}
_HISTORY_WIDTH = 72
_STATISTICS = ("DATAMEAN", "DATARMS", "DATAMD5", "IRAF-MIN", "IRAF-MAX", "GOODMIN", "GOODMAX", "GOODMEAN")


class FitsSource(Source):
    can_change_dtype = True

    def _stream(self) -> IO[bytes]:
        return self.path.open("rb") if self._unpacked is None else io.BytesIO(self._unpacked)

    def _open(self) -> Any:
        with self.decoding():
            return fits.open(self._stream(), memmap=False, lazy_load_hdus=False, do_not_scale_image_data=True)

    def read_headers(self) -> None:
        with self.decoding():
            # Astropy seeks back and forth, and each step back would decompress the file anew.
            self._unpacked = _unpack(self.path) if is_gzipped(self.path) else None
            with self._stream() as stream:
                check_units(stream)
        with self._open() as units, self.decoding():
            images = [i for i, unit in enumerate(units) if unit.is_image and unit.shape and all(unit.shape)]
            self._image_indices = [i for i in images if not _is_auxiliary(units[i])] or images
            if auxiliary := [units[i].name for i in images if i not in self._image_indices]:
                self.notes.append(f"not restored, as they describe the image: {first_few(auxiliary, 6)}")
            self._scalings = [_scaling(units[i].header) for i in self._image_indices]
            self.headers = [
                _header(units[i], units[0].header, scaling)
                for i, scaling in zip(self._image_indices, self._scalings)
            ]
            has_other_units = len(units) > len(self._image_indices) + (not units[0].shape)
        self.metadata = Metadata(
            format_specific=("the FITS header", *["its other extensions"] * has_other_units)
        )

    def read(self) -> list[Pixels]:
        with self._open() as units, self.decoding():
            stored = [units[i].data for i in self._image_indices]
        return [scaling.to_physical(values) for scaling, values in zip(self._scalings, stored)]

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        notes, removed = list[str](), list[str]()
        with self._open() as units:
            for i, pixels, header, scaling in zip(self._image_indices, arrays, self.headers, self._scalings):
                cards = units[i].header.copy()
                _update_statistics(cards, pixels, header, removed)
                _add_history(cards, to.history)
                if to.dtype is not None:
                    for key in ("BSCALE", "BZERO", "BLANK"):
                        cards.remove(key, ignore_missing=True)
                    units[i] = _mark_missing(_rebuild_unit(units[i], pixels, cards), pixels, header.nodata)
                    continue
                if not scaling.is_identity:
                    with self.decoding():
                        old = units[i].data if scaling.dtype.kind == "f" else pixels
                    pixels = scaling.to_stored(pixels, old, notes, _blank_value(cards))
                units[i] = _rebuild_unit(units[i], pixels, cards)
                # Astropy drops BSCALE and BZERO, as it takes the values to be physical.
                if not scaling.is_identity:
                    units[i].header.update({key: cards[key] for key in ("BSCALE", "BZERO") if key in cards})
            _write(units, file, to.path.name)
        return notes + cleanup.removal_notes(removed)


def _unpack(path: Path) -> bytes:
    """Return the contents of a compressed file, if memory has room for them and for the arrays in them."""
    contents, limit = io.BytesIO(), available_memory() / 3
    with open_verified(path) as file:
        while contents.write(file.read(PIECE_BYTES)):
            if contents.tell() > limit:
                raise FormatError("it does not fit in memory once it is decompressed")
    return contents.getvalue()


def _is_auxiliary(unit: Any) -> bool:
    kinds = (str(unit.header.get(key)).upper() in values for key, values in _AUXILIARY_KINDS.items())
    return any(re.fullmatch(name, unit.name.upper()) for name in _AUXILIARY_NAMES) or any(kinds)


def _is_tiled(unit: Any) -> bool:
    return isinstance(unit, fits.CompImageHDU)


def _blank_value(cards: Any) -> int | None:
    """Return the stored integer that marks missing data, if there is one."""
    return cards["BLANK"] if cards["BITPIX"] > 0 and isinstance(cards.get("BLANK"), int) else None


def _scaling(cards: Any) -> Scaling:
    stored = np.dtype(fits.BITPIX2DTYPE[cards["BITPIX"]])
    return Scaling(stored, cards.get("BSCALE", 1) or 1, cards.get("BZERO", 0))


def _header(unit: Any, primary_cards: Any, scaling: Scaling) -> Header:
    """Return a unit's header.

    A cube's third axis is usually wavelength, time or colour, so by default each plane is restored
    separately.
    """
    shape, cards = tuple(unit.shape), unit.header
    kinds = [str(cards.get(f"CTYPE{n}", "")).upper() for n in range(len(shape), 2, -1)]
    outer_axes = "".join({"": "Q", "TIME": "T", "UTC": "T", "Z": "Z"}.get(kind, "C") for kind in kinds)
    outer_axes = "C" if shape[:-2] == (3,) and outer_axes == "Q" else outer_axes
    guessed = any(axis == "Q" and n > 1 for axis, n in zip(outer_axes, shape))
    header = Header(
        shape, scaling.dtype, outer_axes + "YX"[-len(shape) :], guessed=guessed, name=cards.get("EXTNAME", "")
    )
    pattern = str(cards.get("BAYERPAT", primary_cards.get("BAYERPAT"))).strip().upper()
    # Programs that develop a mosaic into a cube of three colours often leave the card in.
    is_mosaic = bool(re.fullmatch("[RGBCMY]{4}", pattern)) and len(shape) > 1 and shape[:-2] != (3,)
    header = replace(header, bayer=is_mosaic and min(shape[-2:]) > 1)
    blank = _blank_value(cards)
    return header.with_nodata(
        [] if blank is None else [scaling.to_physical(np.array([blank]).astype(scaling.stored))[0]]
    )


def _update_statistics(cards: Any, pixels: Pixels, header: Header, removed: list[str]) -> None:
    """Update DATAMIN and DATAMAX for the new pixels, and remove the other statistics."""
    if "DATAMIN" in cards or "DATAMAX" in cards:
        valid = pixels[is_valid(pixels, header.nodata)]
        for key, pick in (("DATAMIN", np.min), ("DATAMAX", np.max)):
            if key in cards and valid.size:
                cards[key] = pick(valid).item()
    for key in filter(cards.__contains__, _STATISTICS):
        del cards[key]
        removed.append(key)


def _add_history(cards: Any, history: str) -> None:
    for line in textwrap.wrap(history, _HISTORY_WIDTH, break_on_hyphens=False):
        cards.add_history(line)


def _rebuild_unit(unit: Any, pixels: Pixels, cards: Any) -> Any:
    """Return a unit of the same kind as `unit`, with these pixels and header cards."""
    if not _is_tiled(unit):
        return type(unit)(pixels, cards)
    # Compress floats losslessly: they would be quantised to a fraction of their noise, which is gone.
    use_gzip = pixels.dtype.kind == "f" or pixels.itemsize == 8
    return fits.CompImageHDU(
        pixels, cards, compression_type="GZIP_2" if use_gzip else "RICE_1", quantize_level=0
    )


def _mark_missing(unit: Any, pixels: Pixels, nodata: Sequence[float]) -> Any:
    """Mark missing data in the unit: floats by NaN, and integers by BLANK, which is a stored value."""
    if nodata and pixels.dtype.kind == "f":
        unit.data = np.where(np.isin(pixels, nodata), np.nan, pixels)
    elif nodata:
        unit.header["BLANK"] = int(nodata[0]) - int(unit.header.get("BZERO", 0))
    return unit


def _write(units: Any, file: IO[bytes], name: str) -> None:
    has_checksums = any(key in unit.header for unit in units for key in ("CHECKSUM", "DATASUM"))
    with gzip_if_named(file, name) as stream:
        # Given a real file object, Astropy would bypass it and use its descriptor.
        wrapper = SimpleNamespace(write=stream.write, tell=stream.tell, flush=stream.flush)
        units.writeto(wrapper, output_verify="ignore", checksum=has_checksums)


def write(file: IO[bytes], *pictures: Picture) -> None:
    units = fits.HDUList()
    for picture in pictures:
        header, pixels = picture.header, picture.pixels
        if "S" in header.axes:  # FITS stores colour as a cube with one plane for each colour.
            pixels = np.moveaxis(pixels, header.axes.index("S"), 0)
        units.append(
            _mark_missing((fits.ImageHDU if units else fits.PrimaryHDU)(pixels), pixels, header.nodata)
        )
        _add_history(units[-1].header, picture.history)
    _write(units, file, pictures[0].name)


WRITER = Writer(write, Capacity(blocks=(), axis_labels=False, types=PLAIN_TYPES, marks=True, several=True))
